"""Numbers that measure nothing at the site, told by how they move: counters, totals, fixed positions, and
fewsense's own estimates when Home Assistant publishes them again."""

import re
from collections.abc import Collection

import numpy as np

from fewsense.arrays import Floats

COUNTER, TOTAL, POSITION, ECHO = "a counter", "a running total", "a fixed position", "fewsense's own output"

# Rises that make a counter: by one or under a counter's name, of other whole numbers, and of any numbers.
_PLAIN_RISES, _WHOLE_RISES, _ANY_RISES = 8, 30, 100
# A fall this many usual rises deep is a restart or a glitch. A quantity falls as gently as it rose.
_DEEP_FALL = 8.0
_RISES_PER_DEEP_FALL, _RISES_PER_GENTLE_FALL = 10, 100

_COORDINATE = re.compile(
    r"(^|[\W_])(gps)?(lat|lon|lng|long|latitude|longitude)(_?(deg|dd|i))?$", re.IGNORECASE
)
# In degrees: about a kilometre, which a receiver that stands still does not stray.
_STANDING_STILL = 0.01
_FEWEST_FIXES = 3

# Home Assistant names an entity after its device, and ours is "fewsense NAME".
_OWN_ENTITY = re.compile(r"(^|/)(sensor[./]|[^/]+/sensor/)fewsense_")


def why_it_only_rises(values: Floats, *, named: bool = False, measured: bool = False) -> str:
    """COUNTER, TOTAL or "" for readings in order of time. The hints say that its name is a counter's, or that
    it has a unit or a quantity's name. A few restarts and glitches change nothing."""
    changes = np.diff(values)
    rises = changes[changes > 0]
    if len(rises) < _PLAIN_RISES or not keeps_rising(values):
        return ""
    whole = not (values % 1).any()
    if whole and (named or np.mean(changes == 1) > (0.7 if changes.all() else 0.9)):
        return COUNTER
    if whole and not measured and len(rises) >= _WHOLE_RISES:
        return COUNTER
    return TOTAL if len(rises) >= _ANY_RISES else ""


def keeps_rising(values: Floats, *, proven: bool = False) -> bool:
    """Whether its falls are no more than a counter's. One that is `proven` may restart often."""
    changes = np.diff(values)
    rises, falls = changes[changes > 0], np.flatnonzero(changes < 0)
    deep = (values[falls + 1] >= 0) & (values[falls + 1] < values[falls] / 4)
    if rises.size and falls.size:
        deep |= -changes[falls] > _DEEP_FALL * np.median(rises)
    allowance = np.where(deep, 0 if proven else _RISES_PER_DEEP_FALL, _RISES_PER_GENTLE_FALL)
    return bool(allowance.sum() <= len(rises))


def names_a_coordinate(name: str) -> bool:
    return bool(_COORDINATE.search(name))


def stands_still(degrees: Floats) -> bool:
    """Whether a latitude or a longitude is that of a fixed place. Zero is what receivers send with no fix."""
    fixes = degrees[degrees != 0]
    if len(fixes) < _FEWEST_FIXES:
        return False
    low, high = np.quantile(fixes, [0.05, 0.95]) / (1e7 if abs(fixes[0]) > 360 else 1)
    return bool(high - low < _STANDING_STILL)


def is_echo(name: str, names: Collection[str] = ()) -> bool:
    """By the entity's name or, if the user has changed that, by the `std` that stands beside its state."""
    entity, _, last = name.rpartition("/")
    if last in ("state", "std") and f"{entity}/state" in names and f"{entity}/std" in names:
        return True
    return bool(_OWN_ENTITY.search(name))
