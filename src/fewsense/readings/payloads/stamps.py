"""A payload's stamp as unix seconds."""

from datetime import datetime, tzinfo
from typing import Any

from fewsense.readings.field_paths import ABSENT
from fewsense.readings.payloads.quantities import NUMBER
from fewsense.readings.reasons import Reason, Unusable

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
LATEST_SECONDS = 1e11
"""The year 5138 in seconds, and 1973 in milliseconds, so a present-day stamp's size gives away its unit."""


class Historical(float):
    """The stamp of a value that its device has marked as no longer the present one."""


def unit_by_size(number: float) -> str:
    return next((unit for unit, ticks in PER_SECOND.items() if number < LATEST_SECONDS * ticks), "ns")


def read_stamp(raw: Any, unit: str | None, zone: tzinfo | None, now: float | None = None) -> float | None:
    """None if the device gave no time. `now` settles the hour that comes twice when summer time ends."""
    if raw is ABSENT or raw is None:
        return None
    numeric = type(raw) in (float, int) or (type(raw) is str and len(raw) < 100 and NUMBER.fullmatch(raw))
    if numeric and unit != "iso":
        number = float(raw)
        return number / PER_SECOND[unit or unit_by_size(number)]
    try:
        moment = datetime.fromisoformat(raw)
        if moment.year == 1:  # what programs in Go write for a time that is not set
            return None
        if moment.tzinfo is not None:
            return moment.timestamp()
        if zone is None:
            raise Unusable(Reason.BAD_TIME, "the time has no zone; set `timezone` for this sensor")
        first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        return second if now is not None and abs(second - now) < abs(first - now) else first
    except (TypeError, ValueError, OverflowError):
        raise Unusable(
            Reason.BAD_TIME, f"the time is not in the form that time_unit = {unit or 's'!r} asks"
        ) from None
