"""The daily and weekly cycles, carried by the model's own states, so that the filter needs no clock.

Harmonic j is a pair of states that turns by θ = 2π j dt / period each step, and fades very slowly:
c ← ρ [[cos θ, −sin θ], [sin θ, cos θ]] c + w, with w ~ N(0, (1 − ρ²) I). It starts at zero, with covariance
I, so the filter finds the time of day from the readings, and follows when the cycle shifts or changes size.
"""

from dataclasses import dataclass, replace

import numpy as np

from fewsense.arrays import Floats, Indices, block_diag
from fewsense.fitting.dynamics import Dynamics
from fewsense.logs.timing.times import DAY

# A cycle is trusted for several times as long as it was watched, but fading any slower than over this many
# steps could not be told from not fading.
_LOGS_REMEMBERED, _MOST_STEPS_REMEMBERED = 8, 2e5
_HARMONICS, _WEEKLY_HARMONICS = (1, 3, 8), 3
_FEWEST_TURNS = 4


@dataclass(frozen=True)
class Cycle:
    dt: float
    steps: int
    """The length of the log."""
    daily: int = 0
    weekly: int = 0
    """The numbers of harmonics."""

    @property
    def _angles(self) -> Floats:
        turns_a_day = np.concatenate([np.arange(1, self.daily + 1), np.arange(1, self.weekly + 1) / 7])
        return np.asarray(2 * np.pi * self.dt / DAY * turns_a_day)

    def richer_days(self) -> list["Cycle"]:
        """Those that a log of this length shows often enough, with more than two steps to a turn."""
        most = self._most_harmonics(DAY)
        return [replace(self, daily=count) for count in sorted({min(n, most) for n in _HARMONICS} - {0})]

    def richer_weeks(self) -> list["Cycle"]:
        count = min(self._most_harmonics(7 * DAY), _WEEKLY_HARMONICS)
        return [replace(self, weekly=count)] if count else []

    def _most_harmonics(self, period: float) -> int:
        return int(np.ceil(period / self.dt / 2)) - 1 if self.steps * self.dt >= _FEWEST_TURNS * period else 0

    def signals(self, steps: Indices) -> Floats:
        """Steps × states: where the pairs stand at each step, each state of unit variance."""
        turns = np.outer(steps, self._angles)
        pairs: Floats = np.sqrt(2) * np.stack([np.cos(turns), np.sin(turns)], axis=2)
        return pairs.reshape(len(steps), -1)

    def added_to(self, rest: Dynamics, weights: Floats) -> Dynamics:
        """`weights`, states × sensors, are those of the signals."""
        if not self._angles.size:
            return rest
        keep, identity = (
            np.exp(-1 / min(_LOGS_REMEMBERED * self.steps, _MOST_STEPS_REMEMBERED)),
            np.eye(2 * len(self._angles)),
        )
        turns = (keep * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in self._angles)
        return replace(
            rest,
            A=block_diag(rest.A, *turns),
            C=np.hstack([rest.C, weights.T]),
            Q=block_diag(rest.Q, (1 - keep**2) * identity),
            x0=np.pad(rest.x0, (0, len(identity))),
            P0=block_diag(rest.P0, identity),
        )
