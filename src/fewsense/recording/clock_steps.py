"""Steps of this machine's clock, seen against one that nobody sets."""

import time

# Less than this is the slewing of a clock that is being kept right.
_LEAST_STEP_SECONDS = 1.0
# For so long after a step, messages that were stamped before it may still be in the queue.
_QUEUED_SECONDS = 60.0


def steady_time() -> float:
    """Unlike `time.monotonic` on Linux, it goes on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class ClockSteps:
    def __init__(self) -> None:
        self._offset = time.time() - steady_time()
        self._step, self._stepped_at = 0.0, 0.0

    def look(self) -> float:
        """The seconds by which the clock has been moved on since the last look, or 0."""
        before, wall, after = steady_time(), time.time(), steady_time()
        if after - before > _LEAST_STEP_SECONDS / 10:  # the process was held up between the two clocks
            return 0.0
        step, self._offset = wall - after - self._offset, wall - after
        if abs(step) < _LEAST_STEP_SECONDS:
            return 0.0
        self._step, self._stepped_at = step, after
        return step

    def corrected(self, arrival: float) -> float:
        """By the clock as it is now."""
        if not self._step or steady_time() - self._stepped_at > _QUEUED_SECONDS:
            return arrival
        now = time.time()
        return min(arrival, arrival + self._step, key=lambda moment: abs(moment - now))
