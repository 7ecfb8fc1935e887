"""Columns of numbers that measure nothing at the site: counters, stamps, parts of the date, diagnostics."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from fewsense.arrays import Floats
from fewsense.logs.cells.series import Series
from fewsense.logs.timing import date_parts
from fewsense.logs.timing.stamps import TIME_NAME
from fewsense.logs.timing.times import DAY
from fewsense.readings.payloads.field_roles import why_no_reading

_DIAGNOSTIC = "a diagnostic"
_OWN_SUPPLY = re.compile(
    r"(^|[\W_])(v_?bat+|bat+(ery)?[ _]?(v|volts?|voltage|level|ok|low|mv)?|signal[ _]strength)"
    r"(_(min|avg|max))?( ?[\[(].*)?$",
    re.IGNORECASE,
)
_RECORD = re.compile(r"rec(ord)?([ _]?(no|num|nbr|number))?|row|scan|sample|no\.?|#", re.IGNORECASE)
_TICKS_A_SECOND = np.array([1e9, 1e6, 1e3, 1, 1 / 60, 1 / 3600, 1 / DAY])
_FEWEST = 10


def find_not_sensors(
    series: Sequence[Series], seconds: Floats | None, kept: Collection[str]
) -> dict[str, str]:
    """Their names, each with the reason. Those in `kept` are sensors whatever they look like."""
    reasons = {one.name: why for one in series if one.name not in kept and (why := _reason(one, seconds))}
    # A log that is mostly of batteries or signal strengths is about them.
    guessed = [one.name for one in series if reasons.get(one.name) == _DIAGNOSTIC and not one.left_out]
    if len(series) - len(reasons) < max(2, len(guessed) / 6):
        for name in guessed:
            del reasons[name]
    return reasons


def _reason(one: Series, seconds: Floats | None) -> str:
    if one.left_out:
        return one.left_out
    own = re.split(r"/|\.(?=[^\W\d])", re.sub(r" ?[\[(].*", "", one.name))[-1]
    by_name = why_no_reading(own)
    if by_name == "housekeeping" or _OWN_SUPPLY.search(own):
        return _DIAGNOSTIC
    heard = ~np.isnan(one.values)
    values, times = one.values[heard], None if seconds is None else seconds[one.rows[heard]]
    if len(values) < _FEWEST:
        return ""
    if times is not None and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    steps, whole = np.diff(values), not (values % 1).any()
    if whole and date_parts.is_part(own):
        return "a part of the date"
    if whole and by_name == "an id" and (np.mean(steps > 0) > 0.9 or len(np.unique(values)) < 5):
        return by_name
    if whole and re.search(r"[\W_](flags?|qc)$", own, re.IGNORECASE):
        return _DIAGNOSTIC
    rising = np.mean(steps > 0) > 0.9
    clock_like = values[0] > 1e4 or TIME_NAME.search(own)
    if rising and (by_name == "a stamp" or (clock_like and times is not None and _keeps_time(values, times))):
        return "a stamp"
    named = by_name == "a counter" or _RECORD.fullmatch(own)
    counts = np.mean(steps == 1) > 0.9 and (times is not None or not re.fullmatch(r"s\d+", own))
    return "a counter" if whole and (counts or (named and rising)) else ""


def _keeps_time(values: Floats, seconds: Floats) -> bool:
    """Whether they run with the clock, in some unit of time."""
    rate = np.ptp(values) / (np.ptp(seconds) or 1.0)
    ticks = _TICKS_A_SECOND[np.abs(np.log(_TICKS_A_SECOND / rate)).argmin()]
    return bool(np.ptp(values / ticks - seconds) < 0.01 * np.ptp(seconds))
