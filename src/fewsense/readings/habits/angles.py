"""Readings that wrap, such as a wind's direction: how they are found, and laid on a line for a linear model.

Each reading is moved by whole turns to lie within half a turn of where its sensor last pointed. Sensors that
turn together share that place, so they never disagree by a turn. When they have gone three quarters of a turn
from their means, they are all moved back by one, between two steps.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats

Range = tuple[float, float]
NO_RANGE: Range = (0.0, 0.0)
_RANGES: tuple[Range, ...] = ((0.0, math.tau), (-math.pi, math.pi), (0.0, 360.0), (-180.0, 180.0))

_DIRECTION = re.compile(
    r"(?<![a-z])(w(ind)?)?(gust)?(dir|direction)(?![a-z])|^(wd|dd)$|"
    r"heading|bearing(?![ _]?[a-z])|azimuth|richtung"
)
_ANGLE_UNITS = ("°", "deg", "rad")
# The rest are in turns: how far rounding may take a reading out of its range,
_SLACK = 0.002
# how far a sensor goes from its mean before it is moved back,
_FURTHEST = 0.75
# and the least change that is a jump across the ends.
_ACROSS = 0.75
# Sensors turn together if their differences, as unit vectors, have a mean this long.
_TOGETHER = 0.7
_FEWEST_LEVELS = 4


def names_a_direction(name: str) -> bool:
    own = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[/.](?=[^\W\d])", name.removesuffix("/state"))[-1])
    return bool(_DIRECTION.search(own.lower()))


def range_of(values: Floats) -> Range:
    """The narrowest usual range of angles that holds them; NO_RANGE if none does."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return next((each for each in _RANGES if _is_within(low, each) and _is_within(high, each)), NO_RANGE)


def _is_within(value: float, ends: Range) -> bool:
    slack = _SLACK * (ends[1] - ends[0])
    return ends[0] - slack <= value <= ends[1] + slack


def may_be_read(ends: Range) -> Range:
    """Some vanes count on past a full turn, to 540. What lies further out is a code, such as 999."""
    half = (ends[1] - ends[0]) / 2
    return ends[0] - half, ends[1] + half


def find_range(values: Floats, name: str, unit: str) -> Range:
    """Of readings in order of time: NO_RANGE unless they wrap, or are named as a direction and so may."""
    values = values[np.isfinite(values)]
    low, high = ends = range_of(values)
    if ends == NO_RANGE or unit not in ("", *_ANGLE_UNITS) or len(np.unique(values)) < 2 * _FEWEST_LEVELS:
        return NO_RANGE
    direction = names_a_direction(name)
    if direction and high > math.tau:
        return ends
    turns = (values - low) / (high - low)
    changes = np.abs(np.diff(turns))
    across, small = changes > _ACROSS, changes < 1 - _ACROSS
    if not across.any() or not small.any():
        return NO_RANGE
    # What switches between off and full also jumps, but it does not go on from where it left off.
    smooth = np.median(1 - changes[across]) <= 2.5 * np.quantile(changes[small], 0.8)
    near = [len(np.unique(turns[side])) for side in (turns < 1 - _ACROSS, turns > _ACROSS)]
    reaches = max(turns.min(), 1 - turns.max()) <= max(0.03, 2 * np.median(changes[small]))
    plain = across.sum() >= max(2, (~across & ~small).sum() / 3) and min(near) >= _FEWEST_LEVELS
    return ends if smooth and reaches and (plain or direction or unit) else NO_RANGE


def wrapped(values: Floats, ranges: Floats) -> Floats:
    """In their own ranges. The last axis is that of `ranges`, sensors × 2; others stay as they are."""
    low, turn = ranges[..., 0], ranges[..., 1] - ranges[..., 0]
    if not turn.any():
        return values
    return np.where(turn > 0, (values - low) % np.where(turn > 0, turn, 1.0) + low, values)


def shortest(differences: Floats, ranges: Floats) -> Floats:
    """Those of angles the short way round."""
    return wrapped(differences, ranges - ranges.mean(axis=-1, keepdims=True))


def nearest(values: Floats, to: Floats, turn: Floats | float) -> Floats:
    """Moved by whole turns to lie nearest to `to`."""
    return np.asarray(values - turn * np.rint((values - to) / turn))


def centres_and_groups(values: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """For steps × angles: where each points on the whole, and its group's number, from 1."""
    vectors = np.nan_to_num(np.exp(1j * math.tau * np.nan_to_num(values) / turns) * np.isfinite(values))
    centres, groups = np.zeros(len(turns)), np.zeros(len(turns))
    for first in np.argsort(-np.abs(vectors).sum(axis=0), kind="stable"):
        if not groups[first]:
            products = vectors * vectors[:, [first]].conj()
            offsets = products.sum(axis=0) / np.maximum(np.abs(products).sum(axis=0), 1)
            members = (groups == 0) & ((np.abs(offsets) > _TOGETHER) | (np.arange(len(turns)) == first))
            centres[members] = (np.angle(vectors[:, first].sum()) + np.angle(offsets[members])) / math.tau
            groups[members] = groups.max() + 1
    return centres * turns, groups


class Circle:
    """Lays the readings of some sensors that turn together on the line, as they come."""

    def __init__(self) -> None:
        # One tuple, since a shadow's thread shares it: the step, and where its readings point, in turns from
        # their centres, as a mean and a count.
        self._latest: tuple[float, float, int] = -math.inf, 0.0, 0

    def unwrapped(self, value: float, centre: float, turn: float, step: int) -> float:
        latest, at, count = self._latest
        if step > latest:
            at, count = at - round(at) * (abs(at) > _FURTHEST), 0
        off = (value - centre) / turn
        turns = round(off - at)
        self._latest = step, at + (off - turns - at) / (count + 1), count + 1
        return value - turns * turn


class Angle(NamedTuple):
    """How one sensor's readings are laid on the line."""

    ends: Range
    centre: float
    circle: Circle
    dt: float = 1.0

    def unwrapped(self, value: float, time: float) -> float:
        return self.circle.unwrapped(value, self.centre, self.ends[1] - self.ends[0], round(time / self.dt))
