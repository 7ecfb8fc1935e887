"""A device that reports on change says, by its silence, that its value is within a dead band of the last.

The value holds until the device is unavailable, or has been silent for longer than `longest_hold`.
"""

import math
from collections import deque

_SILENCES_ALLOWED = 5.0
FEWEST_SILENCES = 8
# With nothing to go by. Battery devices commonly show themselves once a day.
_DAY_AND_AN_HOUR, _MOST_STEPS = 25 * 3600.0, 1000.0
_CHANGES_KEPT, _CHANGES_TO_LEARN = 16, 3
# In usual changes from one reading to the next: how wide a band that is not known yet may well be.
_WIDE = 6.0


def longest_hold(longest_silence: float, silences: float, dt: float, at_least: float) -> float:
    """In steps, for a device whose `silences` between reports lasted `longest_silence` steps at most."""
    learnt = max(_SILENCES_ALLOWED * longest_silence, at_least)
    return learnt if silences >= FEWEST_SILENCES else max(learnt, min(_DAY_AND_AN_HOUR / dt, _MOST_STEPS))


class DeadBand:
    """The band b, learnt from the smaller changes that a device finds worth reporting."""

    __slots__ = ("_changes", "width")

    def __init__(self) -> None:
        self._changes: deque[float] = deque(maxlen=_CHANGES_KEPT)
        self.width = 0.0

    def add(self, change: float, usual_change: float) -> None:
        """Until a few have been seen, one far beyond `usual_change` is taken for an event, not the band."""
        if change:
            self._changes.append(abs(change))
            self.width = sorted(self._changes)[len(self._changes) // 3]
            if len(self._changes) < _CHANGES_TO_LEARN:
                self.width = min(self.width, 3 * usual_change)

    def at_most(self, usual_change: float) -> float:
        return self.width if len(self._changes) >= _CHANGES_TO_LEARN else _WIDE * usual_change


def lasting_share(band: float, movement: float) -> float:
    """How much of a held value's error lasts. A random walk takes about b² / q steps to leave its band."""
    return min(1.0, max(0.0, band**2 / movement - 3) / 10) if movement else 1.0


def held_variance(band: float, noise: float, movement: float) -> float:
    """The variance to fuse a held value with, for a quantity that moves by `movement` = q per step.

    A random walk that has not left the band is off by V = r + b²/6. That is the same error step after step,
    so fusing with V would average it away on paper. V (1 + V/q) leaves the filter's variance at V.
    """
    held = noise + band**2 / 6
    return held * (1 + held / max(movement, 1e-6 * held))


class Hold:
    """The value that one device holds. Positions are in steps."""

    __slots__ = (
        "band",
        "confirmed",
        "ended",
        "longest_silence",
        "online",
        "seen_at",
        "silences",
        "since",
        "value",
    )

    def __init__(self, longest_silence: float = 0.0) -> None:
        """`longest_silence` is from the sensor's log, if it has one."""
        self.value: float | None = None
        self.since = -math.inf
        """When the value was taken."""
        self.band = DeadBand()
        self.confirmed = False
        """The device has shown life since the value was given. One that a broker kept shows none."""
        self.ended = False
        """The device was said to be unavailable, or a report of its was lost, and none has come since."""
        self.online = False
        """An availability topic vouches for the device, however long it is silent."""
        self.seen_at: float | None = None
        self.longest_silence, self.silences = longest_silence, FEWEST_SILENCES * (longest_silence > 0)

    @property
    def stands(self) -> bool:
        """Whether the value, if there is one, may be taken as the present one."""
        return (self.confirmed or self.online) and not self.ended

    def sign_of_life(self, position: float) -> None:
        if self.seen_at is not None and position > self.seen_at:
            self.longest_silence = max(self.longest_silence, position - self.seen_at)
            self.silences += 1
        self.seen_at = position if self.seen_at is None else max(position, self.seen_at)

    def take(self, value: float, position: float, usual_change: float) -> None:
        if self.value is not None:
            self.band.add(value - self.value, usual_change)
        self.value, self.since = None if self.ended else value, position
        self.confirmed = True

    def forget(self) -> None:
        """Changes may have been missed, so the value no longer holds, and the gap teaches nothing."""
        self.value = self.seen_at = None
        self.online = self.confirmed = False
