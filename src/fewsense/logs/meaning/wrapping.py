"""Which of a log's sensors are angles, and in what range."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError, notice
from fewsense.logs.cells.series import Series
from fewsense.logs.cells.table import clean_name
from fewsense.models.model import Model
from fewsense.readings.habits import angles
from fewsense.readings.payloads.field_roles import names_a_quantity
from fewsense.text import listing


def mark_angles(
    series: Sequence[Series], seconds: Floats | None, patterns: Sequence[str], model: Model | None
) -> None:
    """A model has the last word on its own sensors. Otherwise `patterns` add to what the readings show."""
    if model is not None:
        ranges = dict(zip(map(clean_name, model.sensors), model.facts.wraps.tolist(), strict=True))
        for one in series:
            low, high = ranges.get(one.name, angles.NO_RANGE)
            _set_range(one, (low, high))
        return
    if list(patterns) == ["none"]:
        return
    for pattern in patterns:
        if not any(_fits(one.name, pattern) for one in series):
            raise InputError(f"--angle {pattern!r} fits none of {listing([one.name for one in series])}.")
    found = []
    for one in series:
        if any(_fits(one.name, pattern) for pattern in patterns):
            _set_range(one, _stated_range(one))
        elif angles.names_a_direction(one.name) or not names_a_quantity(one.name.rpartition("/")[2]):
            values = (
                one.values if seconds is None else one.values[np.argsort(seconds[one.rows], kind="stable")]
            )
            one.wraps = angles.find_range(values, one.name, one.unit)
            found += [one.name] * (one.wraps != angles.NO_RANGE)
    if found:
        notice(f"Took {listing(found, 3)} for angles, which wrap round. If not, give --angle none.")


def _fits(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def _stated_range(one: Series) -> angles.Range:
    ends = angles.range_of(one.values)
    if ends == angles.NO_RANGE:
        raise InputError(
            f"--angle names {one.name!r}, which spans {np.nanmin(one.values):g} to {np.nanmax(one.values):g}."
            " An angle lies from 0 to 360, from -180 to 180, or likewise in radians."
            " Give a code as --missing."
        )
    in_degrees = one.unit in ("°", "deg") and ends[1] < 180
    return (ends[0] and -180.0, 180.0 if ends[0] else 360.0) if in_degrees else ends


def _set_range(one: Series, ends: angles.Range) -> None:
    """What lies far outside it is a code, as it is live."""
    one.wraps = ends
    if ends != angles.NO_RANGE:
        low, high = angles.may_be_read(ends)
        one.values[(one.values < low) | (one.values > high)] = np.nan
