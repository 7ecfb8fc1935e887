"""What the fields beside a value say of it: its unit, and whether it is bad."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

from fewsense.readings.habits import quality
from fewsense.readings.payloads import field_roles as roles
from fewsense.readings.payloads.quantities import usual_spelling

_UNIT_OF = re.compile(r"(.+?)[ _.-]?(?:units?|uom)", re.IGNORECASE)
_LONGEST_UNIT, _SHORTEST_STEM = 20, 3
# Tasmota states these once for the message, and their names do not begin alike.
_SHARES_UNIT = {"dewpoint": "temp", "seapressure": "pressure"}


class Siblings(NamedTuple):
    """For one shape of object."""

    marks: dict[str, tuple[str, ...]]
    """By key, the keys that judge it."""
    units: dict[str, str]
    """By key, the key that holds its unit."""
    stems: dict[str, str]
    """Keys such as `TempUnit`, by how the names that they speak for begin. They reach into nested objects."""
    shared_unit: str | None
    """A `unit` that is no one key's: a table by key, or the scale of the temperatures."""
    describing: frozenset[str]
    """The keys that only describe others."""


@lru_cache(maxsize=4096)
def siblings(keys: tuple[Any, ...]) -> Siblings:
    plain = {roles.squeezed(key): key for key in keys if type(key) is str}
    value = min((plain[name] for name in roles.VALUE_NAMES if name in plain), default=None)
    # Without a value beside it, `q` may be a flow or a reactive power.
    shared = tuple(key for key in plain.values() if quality.OWN_NAME.fullmatch(key) and (value or key[1:]))
    vague = tuple(plain[name] for name in (*quality.FAULT_NAMES, *["state"] * bool(value)) if name in plain)
    marks = {key: shared + vague for key in plain.values() if key not in shared}
    describing = set(shared) if value else {key for key in shared if not key.lower().startswith("qual")}
    for key in plain.values():
        if (judged := plain.get(roles.squeezed(quality.judged_by(key) or "?"))) in marks and judged:
            marks[judged] += (key,)
            describing.add(key)
    unit = min((plain[name] for name in roles.UNIT_NAMES if name in plain), default=None)
    quantities = [value] if value else [key for key in marks if roles.names_a_quantity(key)]
    units = {quantities[0]: unit} if unit and len(quantities) == 1 and (value or unit[1:]) else {}
    unit_table = unit if unit and unit[1:] and not units else None
    stems = {roles.squeezed(found[1]): key for key in plain.values() if (found := _UNIT_OF.fullmatch(key))}
    if "linkquality" in plain:  # Zigbee2MQTT's `temperature_unit` is that of the device's display
        stems = {}
    return Siblings(
        {key: own for key, own in marks.items() if own},
        units,
        {stem: key for stem, key in stems.items() if len(stem) >= _SHORTEST_STEM},
        unit_table,
        frozenset(describing | ({unit} if unit and value else set())),
    )


def said_of(holder: dict[Any, Any], key: str, document: Any) -> tuple[bool, str]:
    """Whether `holder[key]` is plainly marked bad, and its unit or "". `holder` is `document`, or in it."""
    marks, units, stems, shared_unit, _ = siblings(tuple(holder))
    bad = key in marks and any(quality.is_plainly_bad(mark, holder[mark]) for mark in marks[key])
    unit = holder[units[key]] if key in units else _by_stem(holder, stems, key) if stems else None
    if type(unit) is dict or (shared_unit and not unit):
        unit = _own_share(unit or holder.get(shared_unit), key)
    if not unit and document is not holder and type(document) is dict:
        unit = (stems := siblings(tuple(document)).stems) and _by_stem(document, stems, key)
    return bad, usual_spelling(unit.strip()[:_LONGEST_UNIT]) if type(unit) is str else ""


def _own_share(stated: Any, key: str) -> Any:
    if type(stated) is dict:
        return stated.get(key)
    is_scale = type(stated) is str and usual_spelling(stated) in ("°C", "°F", "K")
    return stated if is_scale and "temp" in key.lower() else None


def _by_stem(holder: dict[Any, Any], stems: dict[str, str], key: str) -> Any:
    name = roles.squeezed(key)
    name = _SHARES_UNIT.get(name, name)
    return next((holder[unit_key] for stem, unit_key in stems.items() if name.startswith(stem)), None)
