"""A tuned model, and what `fit --model` says of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fewsense.arrays import Floats
from fewsense.models.model import Model
from fewsense.text import count_text

_MOST_ROWS = 12
# Intervals that hold a share outside these are wrong by more than chance, on a log long enough to tune on.
_SOUND_COVERAGE = 0.9, 0.98
# Above this correlation from step to step, the errors have a cause that noise does not explain.
_MOST_MEMORY = 0.3


class Check(NamedTuple):
    """How a model predicts each reading of the log from the steps before it."""

    coverage: float
    """The share within their 95% interval."""
    size: float
    """The RMS of the errors, each in its stated deviations. It should be 1."""
    memory: float
    """The correlation of those from one step to the next. It should be 0."""


@dataclass(frozen=True)
class Tuned:
    """`channels` names the entries of w. `stated` and `found` hold their deviations, then the sensors'."""

    model: Model
    steps: int
    glitches: int
    channels: tuple[str, ...]
    stated: Floats
    found: Floats
    before: Check
    after: Check

    @property
    def doubt(self) -> str:
        """Why the tuned model may still mislead; empty if the log shows no reason."""
        low, high = _SOUND_COVERAGE
        if low <= self.after.coverage <= high and abs(self.after.memory) <= _MOST_MEMORY:
            return ""
        return (
            f"Even tuned, intervals hold {self.after.coverage:.0%} of the readings, and errors have a "
            f"correlation of {self.after.memory:.2f} from step to step. So more than the noise is off: "
            "check the matrices, the offsets, the operating point and the inputs."
        )

    def summary(self) -> dict[str, Any]:
        """For --json."""
        count = len(self.channels)
        return {
            "steps": self.steps,
            "glitches": self.glitches,
            "process_std": dict(zip(self.channels, self.found[:count].tolist(), strict=True)),
            "sensor_std": dict(zip(self.model.sensors, self.found[count:].tolist(), strict=True)),
            "before": self.before._asdict(),
            "after": self.after._asdict(),
        }

    def __str__(self) -> str:
        left_out = f", without {count_text(self.glitches, 'wild reading')}" * bool(self.glitches)
        lines = [
            f"Tuned Q and R on {count_text(self.steps, 'step')}{left_out}. The other matrices are unchanged."
        ]
        count = len(self.channels)
        for title, names, rows in (
            ("process noise", self.channels, slice(count)),
            ("sensor noise", self.model.sensors, slice(count, None)),
        ):
            lines += ["", *_table(title, names, self.stated[rows], self.found[rows])]
        before, after = self.before, self.after
        lines += [
            "",
            f"  {'one step ahead':<34}{'stated':>10}{'tuned':>12}",
            f"  {'readings in their 95% interval':<34}{before.coverage:>10.1%}{after.coverage:>12.1%}",
            f"  {'errors over those stated':<34}{before.size:>10.3g}{after.size:>12.3g}",
        ]
        return "\n".join(lines + ["", self.doubt] * bool(self.doubt))


def _table(title: str, names: tuple[str, ...], stated: Floats, found: Floats) -> list[str]:
    rows = [*zip(names, stated, found, strict=True)]
    if len(rows) > _MOST_ROWS:
        ranked = np.argsort(found, kind="stable")
        picks = {"least": 0, "median": len(rows) // 2, "most": -1}
        rows = [
            (f"{word}: {names[ranked[at]]}", stated[ranked[at]], found[ranked[at]])
            for word, at in picks.items()
        ]
    heading = f"  {title + ', as deviations':<34}{'stated':>10}{'tuned':>12}"
    return [heading, *(f"  {name:<34}{before:>10.3g}{after:>12.3g}" for name, before, after in rows)]
