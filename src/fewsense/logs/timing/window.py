"""The stretch of time that --since and --until leave."""

import math
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.errors import InputError
from fewsense.logs.cells.table import Moment, Options
from fewsense.logs.timing.zones import zone_named


class Window(NamedTuple):
    """In unix seconds. The end itself is outside."""

    since: float
    until: float
    zoned: tuple[bool, bool]
    """Whether each names a moment. If not, it is a time on the log's own clock."""

    @classmethod
    def of(cls, options: Options) -> "Window":
        since, since_zoned = _read("--since", options.since, options.timezone, -math.inf)
        until, until_zoned = _read("--until", options.until, options.timezone, math.inf)
        if since >= until:
            raise InputError("--since must be earlier than --until.")
        return cls(since, until, (since_zoned, until_zoned))

    @property
    def given(self) -> bool:
        return math.isfinite(self.since) or math.isfinite(self.until)

    def holds(self, seconds: Floats, as_written: Floats | None = None) -> Mask:
        first, last = (seconds if zoned or as_written is None else as_written for zoned in self.zoned)
        return np.asarray((first >= self.since) & (last < self.until))

    def empty(self) -> InputError:
        return InputError("no readings lie between --since and --until. Widen them, or leave them out.")


def _read(flag: str, given: Moment | None, timezone: str | None, default: float) -> tuple[float, bool]:
    if given is None:
        return default, True
    text = given.isoformat() if isinstance(given, date) else str(given).strip()
    try:
        moment = datetime.fromisoformat(text + "-01" * (len(text) == len("2031-03") and text[4] == "-"))
    except ValueError:
        moment = None
    if (
        moment is None
        or isinstance(given, int | float)
        or (text.isdecimal() and len(text) != len("20310314"))
    ):
        try:
            if math.isfinite(float(text)):
                return float(text), True
        except ValueError:
            pass
        raise InputError(
            f"{flag} is {text!r}. Write it like 2031-03-14, '2031-03-14 06:00+01:00' or in unix seconds."
        )
    zone = moment.tzinfo or (zone_named(timezone) if timezone else None)
    return moment.replace(tzinfo=zone or UTC).timestamp(), zone is not None
