"""Whether a device's stamps can be used.

age = arrival − stamp is the clock's error plus a delay, and no delay is negative. So the least age of late is
the error, and a burst of stored readings does not count against the clock. Such a backlog shows by its
stamps, which advance far faster than the time does.
"""

import math

_LEAST_AHEAD, _LEAST_BEHIND, _MOST = 0.25, 2.0, 60.0
_SPAN_SECONDS, _SPAN_MESSAGES = 60.0, 8
# A message this much older than the rest comes from a clock that was reset.
_RESET_SECONDS = 30 * 86400.0
# Stamps that advance this many times as fast as their arrivals, and a second more, are of stored readings.
_CATCHING_UP = 3.0


class DeviceClock:
    __slots__ = (
        "_arrived",
        "_gap",
        "_least",
        "_newest",
        "_since",
        "_taken",
        "_whole",
        "batches",
        "catching_up",
        "lag",
        "lead",
    )

    def __init__(self, lead: int = 0) -> None:
        self._least = [math.inf, math.inf]
        self._since, self._taken = -math.inf, _SPAN_MESSAGES
        self._arrived: float | None = None
        self._newest, self._gap, self._whole = math.inf, 0.0, True
        self.catching_up = False
        """The last message was one of a backlog."""
        self.batches = False
        """It has sent readings of several times in one message."""
        self.lag = 0.0
        """How old a message's oldest reading usually is, in seconds."""
        self.lead = lead
        """By how many messages "sound" is ahead, of late."""

    @property
    def sound(self) -> bool:
        return self.lead >= 0

    def believe(self) -> None:
        """It is known to have been right, so old stamps are a backlog's until it shows otherwise."""
        self._least = [math.inf, 0.0]

    def forget(self) -> None:
        """The listener's own clock has stepped, so the ages seen so far say nothing."""
        self._least, self._arrived, self.lead = [math.inf, math.inf], None, 0

    def judge(self, oldest: float, newest: float, now: float, step: float, *, zoneless: bool) -> bool:
        """Whether this message's stamps can be used, on a site that is read every `step` seconds."""
        since = math.inf if self._arrived is None else now - self._arrived
        old = _LEAST_BEHIND < now - newest < _RESET_SECONDS
        self.catching_up = (
            old and not zoneless and newest - self._newest > _CATCHING_UP * since + (not self.catching_up)
        )
        self._newest = newest
        if self.catching_up:
            self._arrived = now
            return True
        self._note(oldest, newest, now)
        error, half_step = min(self._least), min(step / 2, _MOST)
        # Stamps in whole seconds lag by their rounding, which is no delay.
        behind = max(half_step, _LEAST_AHEAD if self._whole else _LEAST_BEHIND, self._gap * self.batches)
        usable = -max(half_step, _LEAST_AHEAD) <= error <= behind and now - newest < _RESET_SECONDS
        # A time with no zone may shift with the seasons, so it is used only where arrivals will not do.
        if not self.batches and (zoneless or (self._whole and self._gap < 0.9 and not old)):
            usable = False
        if usable and (self.batches or not old):
            self.lag += (now - oldest - self.lag) / 4
        self.lead = max(-100, min(100, self.lead + (1 if usable else -1)))
        return usable

    def _note(self, oldest: float, newest: float, now: float) -> None:
        if self._taken >= _SPAN_MESSAGES and now - self._since >= _SPAN_SECONDS:
            self._least, self._since, self._taken = [self._least[1], math.inf], now, 0
        self._taken += 1
        self._least[1] = min(self._least[1], now - newest)
        if self._arrived is not None and now >= self._arrived:
            self._gap += (now - self._arrived - self._gap) / (4 if self._gap else 1)
        self._arrived = now
        self._whole &= newest.is_integer()
        self.batches |= newest > oldest
