"""Numbers that stand for "no reading", such as −200, 99.0 or −6999, found by how far apart they stand.

A code is one of the few outermost values of a sensor, and it repeats. Between it and the readings is a gap
that is wide beside their range, and beside their tail on that side. What a machine reads when it is idle,
and a reading at the end of its scale, are let be.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import notice
from fewsense.logs.cells.series import Series
from fewsense.readings.habits.angles import names_a_direction
from fewsense.text import count_text, listing

# Codes that are believed from a single cell.
_SENTINELS = frozenset(
    (
        *(-99.9, -99.99, -999, -999.9, -999.99, -999.25, -6999, -7999, -9999, -9999.9, -9999.99, -99999),
        *(-999999, -32768, 999.9, 9999, 9999.9, 99999, 999999, 1e20, 9.9e37, 9.91e37),
    )
)
_CODE_LIKE = re.compile(r"-?(9{2,}(\.9+)?|[67]999|8888|127|128|255|3276[78]|327\.6[78]|655\.?3\.?5)")
_FULL_SCALES = (100, 1023, 4095)
_OUTERMOST, _FEWEST_LEVELS = 3, 8


def blank_codes(series: Sequence[Series]) -> None:
    """Turn the codes into gaps, and say so. One that is plain in one sensor is suspected in the others."""
    found = [set(_codes(one, frozenset())) for one in series]
    plain = frozenset().union(*found)
    cells: Counter[float] = Counter()
    sensors: dict[float, list[str]] = {}
    for one, codes in zip(series, found, strict=True):
        for code in codes.union(_codes(one, plain) if plain else (), one.codes):
            if (hits := one.values == code).any():
                one.values[hits] = np.nan
                cells[code] += int(hits.sum())
                sensors.setdefault(code, []).append(one.name)
    for code, count in cells.most_common():
        notice(
            f"Took {code:g} to mean missing, in {count_text(count, 'cell')} of {listing(sensors[code], 3)}. "
            "If it is a real reading, give --missing none."
        )


def _codes(one: Series, elsewhere: frozenset[float]) -> Iterator[float]:
    if one.codes:
        return
    levels, counts = np.unique(one.values[~np.isnan(one.values)], return_counts=True)
    if all(level in _SENTINELS or level in elsewhere for level in levels):
        yield from levels.tolist()
        return
    angle = names_a_direction(one.name)
    for sign in (1, -1):
        outward, repeats = sign * levels[::sign], counts[::sign]
        for at in range(max(1, len(levels) - _OUTERMOST), len(levels)):
            code = float(sign * outward[at])
            idle = -1 < code <= max(0.0, 0.1 * levels[min(_OUTERMOST, len(levels) - 1)]) and (
                sign < 0 or not code
            )
            if idle or code in _FULL_SCALES or (angle and 0 <= code <= 360):
                continue
            if angle and code > 360 and repeats[at] > 1 and np.sum(levels > 360) <= _OUTERMOST < len(levels):
                yield code
                continue
            if at < len(levels) - 1 and len(levels) < _FEWEST_LEVELS and outward[-1] * sign not in _SENTINELS:
                continue
            # What lies just inside may be another code, or a glitch.
            inner = range(max(1, len(levels) - _OUTERMOST), at + 1)
            if any(_stands_apart(code, repeats[at], outward[:stop], sign, elsewhere) for stop in inner):
                yield code


def _stands_apart(code: float, count: int, rest: Floats, sign: int, elsewhere: frozenset[float]) -> bool:
    """`rest` are the sensor's other distinct readings times `sign`, rising toward the code."""
    varied = len(rest) >= _FEWEST_LEVELS
    far_end = rest[_OUTERMOST - 1] if varied and rest[2] - rest[0] > 3 * (rest[-1] - rest[2]) else rest[0]
    gap, span, tail = sign * code - rest[-1], rest[-1] - far_end, rest[-1] - np.quantile(rest, 0.9)
    if code in _SENTINELS and gap > (min(-code / 2, 3 * span) if code < 0 else 3 * span):
        return True
    suspected = code in _SENTINELS or code in elsewhere
    code_like = suspected or _CODE_LIKE.fullmatch(f"{code:.10g}")
    out_of_place = code < 0 and sign < 0 and rest[-1] <= 0  # negative, among readings that never are
    if code in elsewhere:  # then it need only stand apart from the outermost readings
        spacing = np.diff(rest[-_FEWEST_LEVELS:]).mean() if len(rest) > 1 else 0.0
        if out_of_place or (varied and count > 2 and gap > 10 * spacing):
            return True
    if count < (1 if suspected else 2) or gap <= 3 * tail:
        return False
    if not varied:  # a switch or a setpoint has few levels too, so only the plainest codes are believed
        return bool((code_like or (out_of_place and code < -50)) and len(rest) > 2 and gap > 10 * span)
    if out_of_place:
        return bool(gap > 0.1 * span if suspected or count > 2 else gap > span)
    if code_like:
        return bool(gap > 0.75 * span)
    return bool(gap > (2 if count > 2 else 10) * span)
