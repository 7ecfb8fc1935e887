"""What a check reports. It decides nothing: `verdict.standings` does."""

from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """Of a sensor's causes, a later one in this list says more than an earlier one."""

    BIASED = "biased"
    ERRATIC = "erratic"
    REJECTED = "rejected"
    """The gate keeps rejecting values that the sensor could well read."""
    IMPOSSIBLE = "impossible"
    FROZEN = "frozen"
    SILENT = "silent"

    MISMATCH = "mismatch"
    DIVERGING = "diverging"
    ABOVE_PLAN = "above plan"
    """These three are of the model or the plan, and name no sensor."""

    @property
    def is_contradiction(self) -> bool:
        """Whether the only evidence is that other sensors disagree, which a local event would cause too."""
        return self in (Cause.BIASED, Cause.ERRATIC, Cause.REJECTED)


@dataclass(frozen=True, slots=True)
class Fault:
    """What is wrong with a sensor's readings."""

    bias: float | None
    """In the sensor's noise deviations; None if it is erratic or frozen, and not biased."""
    scatter: float
    frozen_at: float | None = None

    @property
    def cause(self) -> Cause:
        if self.frozen_at is not None:
            return Cause.FROZEN
        return Cause.ERRATIC if self.bias is None else Cause.BIASED

    def describe(self, deviation: float) -> str:
        if self.frozen_at is not None:
            return f"is frozen at {self.frozen_at:g}"
        if self.bias is None:
            return f"scatters {self.scatter:.1f} times as much as it should"
        size, side = abs(self.bias), "high" if self.bias > 0 else "low"
        return f"reads about {size * deviation:.2g} {side} ({size:.1f} deviations)"


@dataclass(frozen=True, slots=True)
class Finding:
    cause: Cause
    firm: bool
    """If not, it is a suspicion, which ends when its check no longer reports it."""
    sensor: int | None = None
    fault: Fault | None = None
    """Given once the error has been isolated to this sensor, and measured."""
    evidence: str = ""
    """A sentence for the operator."""
    excusable: bool = False
    """A silence that says little of the sensor, since it has never been heard or the whole site is silent."""

    @classmethod
    def of(cls, sensor: int, fault: Fault, *, firm: bool) -> "Finding":
        return cls(fault.cause, firm, sensor, fault)
