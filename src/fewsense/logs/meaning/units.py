"""Each sensor's unit: read from its cells, its column or its name, and made the same down the log."""

import re

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.logs.cells.series import Series
from fewsense.logs.cells.table import Table
from fewsense.readings.payloads import field_roles, quantities

COLUMN = re.compile(r"units?|uom|unit[ _]of[ _]measure(ment)?|einheit", re.IGNORECASE)
_IN_NAME = re.compile(r"\[([^\[\]\d][^\[\]]{0,15})\]|\(([^()]{1,12})\)\s*$")
# How dashboards shorten large numbers.
_MULTIPLES = {"K": 1e3, "k": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9}
_SPELLINGS = {
    "deg c": "°C",
    "deg f": "°F",
    "volts": "V",
    "mbar": "mbar",
    "degt": "°",
    "degrees": "°",
    "-": "",
}


def spelled(unit: str) -> str:
    unit = unit.strip().strip("[]()").replace("μ", "µ").replace("° ", "°")
    return _SPELLINGS.get(unit.lower(), quantities.usual_spelling(unit))


def in_name(name: str) -> str:
    """As in `Flow [l/s]`, `Depth (m)` or `temperature_C`."""
    found = _IN_NAME.search(name)
    if found and (found[1] or "/" in found[2] or quantities.is_known(spelled(found[2]))):
        return spelled(found[1] or found[2])
    return field_roles.unit_in_name(re.split("[/.]", name)[-1])


def unify(one: Series, wanted: str, table: Table) -> list[str]:
    """Bring a sensor's readings to `one.unit`, which is `wanted` if given. Returns the other units met."""
    labels, which = one.units, one.which_unit
    used = np.unique(which[~np.isnan(one.values)]).tolist() if len(labels) > 1 else [0]
    stated = list(dict.fromkeys(labels[at] for at in used if labels[at]))
    if not stated:
        return []
    if _are_multiples(one.values, labels, which, used):
        one.values *= np.array([_MULTIPLES.get(label, 1.0) for label in labels])[which]
        return []
    one.unit = wanted or min(stated, key=len)  # the one with no prefix
    for at in (at for at in used if labels[at] not in ("", one.unit)):
        rows = np.flatnonzero(which == at)
        zero, unit = (_convert(value, labels[at], one.unit) for value in (0.0, 1.0))
        if zero is None or unit is None:
            raise InputError(
                f"{one.name!r} is in {labels[at]} on {table.place(one.rows[rows[0]])}, but in {one.unit} "
                f"{'in the model' if wanted else 'elsewhere'}, and one cannot be converted to the other. "
                "Give each quantity a name of its own, or correct the unit."
            )
        one.values[rows] = _tidy(one.values[rows] * (unit - zero) + zero)
    return [label for label in stated if label != one.unit]


def _convert(value: float, unit: str, wanted: str) -> float | None:
    if (known := quantities.convert(value, unit, wanted)) is not None:
        return known
    # A prefix also serves before a unit that is not known, as in kvar/h and Mvar/h.
    for (factor, base), (wanted_factor, wanted_base) in (
        (a, b) for a in _split(unit) for b in _split(wanted)
    ):
        if base == wanted_base:
            return value * factor / wanted_factor
    return None


def _split(unit: str) -> list[tuple[float, str]]:
    prefixes = {"": 1.0, "n": 1e-9, "µ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
    prefixes |= {"Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30, "Ti": 2.0**40}
    return [
        (size, unit[len(mark) :]) for mark, size in prefixes.items() if unit.startswith(mark) and unit != mark
    ]


def _tidy(values: Floats) -> Floats:
    """Rounded to 13 digits, so that 1.07 kW is 1070 W exactly."""
    scale = 10.0 ** (12 - np.ceil(np.log10(np.fmax.reduce(np.abs(values)) or 1.0)))
    return np.asarray(np.round(values * scale) / scale)


def _are_multiples(values: Floats, labels: list[str], which: np.ndarray, used: list[int]) -> bool:
    """Whether K is a thousand, as in 950 and then 1.05 K, and not a kelvin."""
    own = {labels[at] for at in used}
    if len(own) < 2 or not own <= {"", *_MULTIPLES}:
        return False
    if own != {"", "K"}:
        return True
    bare = np.array([not label for label in labels])[which]
    return bool(np.nanmax(np.abs(values[bare])) > 30 * np.nanmin(np.abs(values[~bare])))
