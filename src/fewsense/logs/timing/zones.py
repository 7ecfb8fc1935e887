"""Local clocks. Twice a year they skip or repeat an hour, and neither is a gap or a duplicate."""

import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.timing.times import DAY, EPOCH

_HOUR = 3600.0
# One zone for each common rule of when the clocks change.
_RULES = (
    "Europe/Paris",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def utc_offsets(clock: Floats, stated: Floats, sensors: Indices, timezone: str | None) -> Floats:
    """How far each row's clock was ahead of UTC; NaN for a time that the zone skipped."""
    local = np.isnan(stated) & ~np.isnan(clock)
    offsets = np.nan_to_num(stated)
    if timezone is not None:
        zone = zone_named(timezone)
        offsets[local] = _resolve(clock[local], sensors[local], *_both_offsets(clock[local], zone))
    elif local.any() and not np.isnan(stated).all():
        if offsets.any():
            raise InputError("some times state their zone and some do not. Give --timezone for the latter.")
    elif local.any():
        offsets[local] = _summer_shifts(clock[local], sensors[local])
    return offsets


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone {name!r} is not known. Give a name such as Europe/Paris or UTC."
        ) from None


def _both_offsets(clock: Floats, zone: ZoneInfo) -> tuple[Floats, Floats]:
    """Each time's offset by the rule before a change and by the rule after it. Mostly they are the same."""

    def look_up(seconds: Floats, fold: int) -> Floats:
        moments, back = np.unique(np.clip(seconds, -6e10, 2.5e11), return_inverse=True)
        times = (EPOCH + datetime.timedelta(0, second) for second in moments.tolist())
        found = (zone.utcoffset(time.replace(fold=1) if fold else time) for time in times)
        return np.array([offset.total_seconds() if offset else 0.0 for offset in found])[back]

    midnight = clock // DAY * DAY
    before, after = look_up(midnight - 1, 0), look_up(midnight + DAY, 1)
    changing = before != after
    before[changing], after[changing] = look_up(clock[changing], 0), look_up(clock[changing], 1)
    return before, after


def _resolve(clock: Floats, sensors: Indices, before: Floats, after: Floats) -> Floats:
    """In the repeated hour, a sensor's rows belong to the second pass from where its clock steps back."""
    offsets = np.where(before < after, np.nan, before)
    newest_first = len(clock) > 1 and np.median(np.sign(np.diff(clock[sensors == sensors[0]]))) < 0
    latest: dict[tuple[int, float], float] = {}
    for row in np.flatnonzero(before > after)[:: -1 if newest_first else 1]:
        night = sensors[row], clock[row] // DAY
        second_pass = clock[row] <= latest.get(night, -np.inf)
        latest[night] = np.inf if second_pass else clock[row]
        offsets[row] = after[row] if second_pass else before[row]
    return offsets


def _summer_shifts(clock: Floats, sensors: Indices) -> Floats:
    """An hour for rows in summer time, if the log skips and repeats hours just where some rule does."""
    moments = np.unique(clock)
    spacing = np.median(np.diff(moments)) if len(moments) > 1 else np.inf
    for name in _RULES if spacing <= 1.1 * _HOUR else ():
        before, after = _both_offsets(clock, zone_named(name))
        if (before < after).any() or np.ptp(np.concatenate([before, after])) != _HOUR:
            continue
        offsets = _resolve(clock, sensors, before, after)
        if _mends(clock, offsets, before > after):
            notice(
                f"The log's clock follows daylight saving as {name} does, so the change of hour was undone. "
                "Give --timezone to state the zone, or --timezone UTC to take the times as they stand."
            )
            return np.asarray(offsets - offsets.min())
    return np.zeros(len(clock))


def _mends(clock: Floats, offsets: Floats, repeated: Mask) -> bool:
    """Whether, with these offsets, the log runs on without a break through every change."""
    moments, rows = np.unique(clock - offsets, return_index=True)
    gaps = np.diff(moments)
    usual = 1.5 * np.median(gaps)
    changes = np.flatnonzero(np.diff(offsets[rows]))
    # A change that falls in a long pause tells nothing.
    seen = changes[gaps[changes] < 2 * _HOUR + usual]
    if not seen.size or (gaps[seen] > max(usual, _HOUR / 2)).any():
        return False
    # In a log full of holes, or of doubled rows, one of them may fall on the night of a change by chance.
    doubled = 1 - len(np.unique(clock[~repeated])) / max(1, (~repeated).sum())
    if repeated.any():
        doubled_then = 1 - len(np.unique(clock[repeated])) / repeated.sum()
        return bool(seen.size > 1 or 1 - doubled_then < 0.6 * (1 - doubled))
    return bool(seen.size > 1 or np.mean(gaps > _HOUR + usual / 3) < 0.02)
