"""Events to the log, at a bounded rate."""

import logging
import time

from fewsense.runtime.event import Event

log = logging.getLogger("fewsense")

_BURST = 20.0
_LINES_PER_SECOND = 0.5


class Journal:
    """Each kind of event has its own allowance, so a flood of one cannot hide another."""

    def __init__(self) -> None:
        self._allowances: dict[str, tuple[float, float, int]] = {}

    def write(self, event: Event) -> None:
        now = time.monotonic()
        lines, since, withheld = self._allowances.get(event.kind, (_BURST, now, 0))
        lines = min(_BURST, lines + (now - since) * _LINES_PER_SECOND)
        if lines < 1:
            self._allowances[event.kind] = lines, now, withheld + 1
            return
        self._allowances[event.kind] = lines - 1, now, 0
        more = f" ({withheld:,} like this were not logged.)" if withheld else ""
        log.log(logging.WARNING if event.warning else logging.INFO, "%s%s", event.message, more)
