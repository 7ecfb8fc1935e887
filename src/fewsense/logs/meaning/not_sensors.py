"""Columns of numbers that measure nothing at the site: counters, stamps, parts of the date, diagnostics."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from fewsense.arrays import Floats
from fewsense.logs.cells.series import Series
from fewsense.logs.timing import date_parts
from fewsense.logs.timing.stamps import TIME_NAME
from fewsense.logs.timing.times import DAY
from fewsense.readings.habits import not_sensors as habits
from fewsense.readings.habits.quality import judged_by
from fewsense.readings.payloads.field_roles import names_a_quantity, why_no_reading
from fewsense.readings.payloads.found import UNREAD

_DIAGNOSTIC, _CONSTANT = "a diagnostic", "constant"
_OWN_SUPPLY = re.compile(
    r"(^|[\W_])(v_?bat+|bat+(ery)?[ _]?(v|volts?|voltage|level|ok|low|mv)?|signal[ _]strength)"
    r"(_(min|avg|max))?( ?[\[(].*)?$",
    re.IGNORECASE,
)
_RECORD = re.compile(r"rec(ord)?([ _]?(no|num|nbr|number))?|row|scan|sample|no\.?|#", re.IGNORECASE)
_METERED = re.compile(r"energ|meter|total|cumul|(?<![a-z])([kmg]?wh|m³|m3)(?![a-z/])", re.IGNORECASE)
_TICKS_A_SECOND = np.array([1e9, 1e6, 1e3, 1, 1 / 60, 1 / 3600, 1 / DAY])
_FEWEST = 10


def find_not_sensors(
    series: Sequence[Series], seconds: Floats | None, kept: Collection[str]
) -> dict[str, str]:
    """Their names, each with the reason. Those in `kept` are sensors whatever they look like."""
    names = {one.name for one in series}
    reasons = {
        one.name: why
        for one in series
        if (one.name not in kept or one.left_out == UNREAD) and (why := _reason(one, seconds, names))
    }
    # A log that is mostly of batteries, or of meters, is about them.
    for kind, share in ((_DIAGNOSTIC, 1 / 6), (habits.TOTAL, 1), (_CONSTANT, 0)):
        guessed = [
            one.name for one in series if reasons.get(one.name, "").startswith(kind) and not one.left_out
        ]
        if len(series) - len(reasons) < max(2, share * len(guessed) + (kind == habits.TOTAL)):
            for name in guessed:
                del reasons[name]
    return reasons


def _reason(one: Series, seconds: Floats | None, names: Collection[str]) -> str:
    if one.left_out:
        return one.left_out
    if habits.is_echo(one.name, names):
        return habits.ECHO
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
    judges = judged_by(one.name) in names and values.min() >= 0 and values.max() <= 1
    if re.search(r"[\W_](flags?|qc|qa|quality)$", own, re.IGNORECASE) and (
        judges or (whole and "qual" not in own.lower())
    ):
        return _DIAGNOSTIC
    if habits.names_a_coordinate(own) and habits.stands_still(values):
        return habits.POSITION
    rising = np.mean(steps > 0) > 0.9
    clock_like = values[0] > 1e4 or TIME_NAME.search(own)
    if rising and (by_name == "a stamp" or (clock_like and times is not None and _keeps_time(values, times))):
        return "a stamp"
    if times is None and re.fullmatch(r"s\d+", own):  # bare columns go by their places, so all must stay
        return ""
    measured = any(one.units) or names_a_quantity(own)
    if whole and not (steps.any() or measured or re.fullmatch(r"s\d+", one.name)):
        return f"{_CONSTANT}, always {values[0]:g}"
    named = by_name == "a counter" or bool(_RECORD.fullmatch(own))
    why = habits.why_it_only_rises(values, named=named, measured=measured)
    # With no such hint, a total may be what the log is about, and is left for `fit` to judge.
    metered = named or _METERED.search(f"{own} {' '.join(one.units)}")
    return "" if why == habits.TOTAL and not metered else why


def _keeps_time(values: Floats, seconds: Floats) -> bool:
    """Whether they run with the clock, in some unit of time."""
    rate = np.ptp(values) / (np.ptp(seconds) or 1.0)
    ticks = _TICKS_A_SECOND[np.abs(np.log(_TICKS_A_SECOND / rate)).argmin()]
    return bool(np.ptp(values / ticks - seconds) < 0.01 * np.ptp(seconds))
