"""A sensor's readings within one step, as one reading of the step's own time.

A reading stamped t belongs to step round(t / dt), and lies d = t / dt − step from it. The quantity moves like
a random walk of variance q per step, so a reading's variance about the step's value is r + |d| q, and two on
the same side share q · min(|dᵢ|, |dⱼ|). Their weighted least-squares mean is found by filtering each side
from its far end inward. All variances here are in units of r, and `movement` is q / r.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from typing import NamedTuple

# Past this many, neighbours are merged in pairs, so that memory is bounded and no reading is lost.
_MOST_KEPT = 256
# Above this q / r, a change that a device reports is the quantity's and not noise, so it replaces the last.
_MOSTLY_MOVEMENT = 4.0
Entry = tuple[float, float, float]
"""Offset d, value and variance."""
HALF = 0.5 + 1e-4
"""Halves all go up, also where the stamp's last digit is lost, or a sensor on the half step would be twice in
one step and not in the next."""


def step_of(position: float) -> int:
    """The step of a reading at t / dt."""
    return math.floor(position + HALF)


class Combined(NamedTuple):
    value: float
    offset: float
    """The weighted mean of d: in effect, when the value was taken."""
    variance: float
    noise: float
    """The part of `variance` that is the sensor's own. The rest is the quantity's movement."""
    distance: float
    """The |d| of the nearest reading."""
    rise: tuple[float, float, float] | None = None
    """With readings on both sides: the later side less the earlier, the steps between, and its variance."""


class StepReadings:
    __slots__ = ("count", "entries")

    def __init__(self, offset: float, value: float) -> None:
        self.entries: list[Entry] = [(offset, value, 1.0)]
        self.count = 1

    def add(self, offset: float, value: float, blur: float = 0.0) -> bool:
        """False for a copy: the same value at the same time, give or take `blur`."""
        entries = self.entries
        near = entries[bisect_left(entries, (offset - blur,)) : bisect_right(entries, (offset + blur, 1e308))]
        if any(value == known for _, known, _ in near):
            return False
        insort(entries, (offset, value, 1.0))
        self.count += 1
        if len(entries) > _MOST_KEPT:
            self._thin()
        return True

    def combined(self, movement: float, *, on_change: bool = False) -> Combined:
        entries = self.entries
        split = bisect_right(entries, (0.0, 1e308))
        if on_change and not 0 < movement < _MOSTLY_MOVEMENT:
            return _one_side([entries[max(split - 1, 0)]], movement)
        if split in (0, len(entries)):
            return _one_side(entries if split else reversed(entries), movement)
        before, after = _one_side(entries[:split], movement), _one_side(reversed(entries[split:]), movement)
        share = before.variance / (before.variance + after.variance)
        return Combined(
            before.value + share * (after.value - before.value),
            before.offset + share * (after.offset - before.offset),
            share * after.variance,
            (1 - share) ** 2 * before.noise + share**2 * after.noise,
            min(before.distance, after.distance),
            (after.value - before.value, after.offset - before.offset, before.variance + after.variance),
        )

    def _thin(self) -> None:
        """Merge the neighbours that hold the fewest readings, so that all entries come to weigh alike."""
        least = 1.5 / self.count * _MOST_KEPT / 4
        merged = self.entries[:1]
        for offset, value, variance in self.entries[1:-1]:
            last_offset, last_value, last_variance = merged[-1]
            share = last_variance / (last_variance + variance)
            if share * variance >= least / 2:
                merged[-1] = (
                    last_offset + share * (offset - last_offset),
                    last_value + share * (value - last_value),
                    share * variance,
                )
            else:
                merged.append((offset, value, variance))
        self.entries = [*merged, self.entries[-1]]


def _one_side(inward: Iterable[Entry], movement: float) -> Combined:
    entries = iter(inward)
    at, mean, variance = next(entries)
    centre, own = at, variance
    for offset, value, noise in entries:
        variance += abs(offset - at) * movement
        gain = variance / (variance + noise)
        mean += gain * (value - mean)
        centre += gain * (offset - centre)
        own = (1 - gain) ** 2 * own + gain**2 * noise
        variance, at = gain * noise, offset
    return Combined(mean, centre, variance + abs(at) * movement, own, abs(at))
