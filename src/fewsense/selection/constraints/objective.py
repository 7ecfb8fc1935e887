"""What a plan was asked to reach, and whose error counts."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """What was asked for. `delta` is the chance of failure that a theorem's sample count allows.

    `within_limits` says that the goal was `max_error`, the rules' tolerances, or both. `readings` is the
    sum that `select` split into `budget` and `rotating` by itself.
    """

    epsilon: float | None = None
    budget: int | None = None
    max_error_ratio: float | None = None
    delta: float | None = None
    max_error: float | None = None
    within_limits: bool = False
    rotating: int | None = None
    readings: int | None = None

    @property
    def by_error(self) -> bool:
        """Whether it is one that `min-error` takes by default."""
        return bool(self.budget or self.max_error_ratio or self.within_limits)


@dataclass(frozen=True)
class Objective:
    """Whose error counts: that of the "states" (all, or those listed by index) or of the "sensors".

    With `normalise`, each error is divided by that quantity's own long-run spread.
    """

    kind: str = "states"
    states: tuple[int, ...] = ()
    normalise: bool = False

    @property
    def counted(self) -> list[int] | slice:
        """An index for the states that count."""
        return list(self.states) or slice(None)
