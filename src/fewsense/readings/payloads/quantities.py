"""A number with its unit, such as `21.5 °C` or `1.07kW`, and the same quantity in another unit."""

import re

NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
NO_VALUE = frozenset({"", "none", "null", "unknown", "unavailable"})

_WITH_UNIT = re.compile(
    rf"((?a:{NUMBER.pattern}))(\s*)((?:[^\W\d_]|[°º%‰℃℉])[\w°%/·^.]{{0,11}})", re.IGNORECASE
)
_SPELLINGS = {
    "°C": ("℃", "C", "ºC", "Cel", "degC", "deg C", "celsius", "Celsius"),
    "°F": ("℉", "F", "ºF", "degF", "deg F", "fahrenheit", "Fahrenheit"),
    "%": ("%RH", "%rh", "%EL", "percent"),
    "lx": ("lux", "Lux"),
    "µg/m³": ("ug/m3", "µg/m3", "μg/m³"),
    "m³": ("m3",),
    "m³/h": ("m3/h",),
}
_USUAL = {other: usual for usual, others in _SPELLINGS.items() for other in others}
_PREFIXES = {"µ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
# A value v in a unit is v × factor + shift in its base unit.
_UNITS = {
    prefix + base: (base, factor, 0.0)
    for base in ("W", "Wh", "V", "A", "VA", "var", "Pa", "Hz", "m", "g", "l", "L", "J", "N", "s", "Ω")
    for prefix, factor in _PREFIXES.items()
} | {
    "K": ("K", 1.0, 0.0),
    "°C": ("K", 1.0, 273.15),
    "°F": ("K", 5 / 9, 273.15 - 32 * 5 / 9),
    "bar": ("Pa", 1e5, 0.0),
    "mbar": ("Pa", 1e2, 0.0),
    "psi": ("Pa", 6894.757293168, 0.0),
    "m/s": ("m/s", 1.0, 0.0),
    "km/h": ("m/s", 1 / 3.6, 0.0),
    "mph": ("m/s", 0.44704, 0.0),
    "kn": ("m/s", 1852 / 3600, 0.0),
    "inHg": ("Pa", 3386.389, 0.0),
    "mmHg": ("Pa", 133.322387415, 0.0),
    "in": ("m", 0.0254, 0.0),
    "mm/h": ("mm/h", 1.0, 0.0),
    "cm/h": ("mm/h", 10.0, 0.0),
    "in/h": ("mm/h", 25.4, 0.0),
    **{
        unit: (unit, 1.0, 0.0)
        for unit in ("%", "°", "ppm", "ppb", "lx", "rpm", "dB", "dBm", "µg/m³", "m³", "m³/h")
    },
}


def usual_spelling(unit: str) -> str:
    return _USUAL.get(unit, unit)


def is_known(unit: str) -> bool:
    return usual_spelling(unit) in _UNITS


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and its unit, which may be "". An unknown unit needs a space, or `12ab` would be one."""
    if len(text) >= 100:
        return None
    text = text.strip()
    if NUMBER.fullmatch(text):
        return float(text), ""
    found = _WITH_UNIT.fullmatch(text)
    return (float(found[1]), usual_spelling(found[3])) if found and (found[2] or is_known(found[3])) else None


def convert(value: float, unit: str, wanted: str) -> float | None:
    """None if the two are not known to measure the same thing."""
    unit, wanted = usual_spelling(unit), usual_spelling(wanted)
    if unit == wanted:
        return value
    if unit not in _UNITS or wanted not in _UNITS or _UNITS[unit][0] != _UNITS[wanted][0]:
        return None
    (_, factor, shift), (_, wanted_factor, wanted_shift) = _UNITS[unit], _UNITS[wanted]
    return (value * factor + shift - wanted_shift) / wanted_factor


def in_base_unit(value: float, unit: str) -> float:
    """So that readings of one quantity compare, whichever unit each names."""
    _, factor, shift = _UNITS.get(usual_spelling(unit), ("", 1.0, 0.0))
    return value * factor + shift
