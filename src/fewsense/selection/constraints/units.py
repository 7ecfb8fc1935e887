"""The units that a search takes or leaves: a group, or a sensor on its own.

Searches move whole allowed units, so none can split a group or touch a forbidden sensor.
"""

import copy
import math
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fewsense.arrays import Floats, Indices, Mask
from fewsense.selection.constraints.rules import Rules

Chosen = frozenset[int]

# Costs such as 0.1 + 0.2 must fit a budget of 0.3.
_COST_ROUNDING = 1e-12
# Sensors on a grid of 0.1 must be allowed at a spacing of 0.3.
_ROUNDING = 1e-9


class Units:
    """The units of m sensors, and whether a set of them is within the budgets and the spacing.

    Sensors that are `gone` leave their groups, whose other members stay usable.
    """

    def __init__(self, m: int, rules: Rules, budget: int | None = None, gone: Collection[int] = ()) -> None:
        leader = np.arange(m)
        for group in rules.groups:
            leader[list(group)] = min(group)
        self.unit_of: Indices = np.unique(leader, return_inverse=True)[1]
        self.count = int(self.unit_of.max()) + 1
        self._present = np.ones(m, dtype=bool)
        self._present[list(gone)] = False
        self.sizes = self.totals(np.ones(m))
        self.costs = self.sizes if rules.costs is None else self.totals(np.array(rules.costs))
        self.allowed: Mask = self.sizes > 0
        self.allowed[self.unit_of[list(rules.forbidden)]] = False
        self.required = frozenset(int(unit) for unit in self.unit_of[list(rules.required)])
        self.everything = frozenset(np.flatnonzero(self.allowed).tolist())
        self.most_sensors = math.inf if budget is None else budget
        self.most_cost = math.inf if rules.cost_budget is None else rules.cost_budget * (1 + _COST_ROUNDING)
        self._spacing, self._near = rules.spacing, dict[int, Indices]()

    def near(self, unit: int) -> Indices:
        """The other units that the spacing keeps from being chosen with this one."""
        if self._spacing is not None and unit not in self._near:
            gaps = np.abs(self._places[:, None] - self._places[self.sensors([unit])])
            close = (gaps < self._spacing.least * (1 - _ROUNDING)).any(axis=1) & self._present
            self._near[unit] = np.setdiff1d(self.unit_of[close], [unit])
        return self._near.get(unit, self.unit_of[:0])

    @cached_property
    def _places(self) -> NDArray[np.complex128]:
        assert self._spacing is not None
        return np.array(
            [complex(*place) if place else np.nan for place in self._spacing.places], dtype=complex
        )

    def crowded(self, units: Collection[int]) -> tuple[int, int] | None:
        """Two of these that are too near each other."""
        taken = set(units) if self._spacing else set()
        return next(
            ((one, other) for one in sorted(taken) for other in self.near(one).tolist() if other in taken),
            None,
        )

    def totals(self, per_sensor: Floats) -> Floats:
        return np.bincount(self.unit_of, per_sensor * self._present, self.count).astype(float)

    def sensors(self, units: Iterable[int]) -> Indices:
        return np.flatnonzero(self.mask(units)[self.unit_of] & self._present)

    @property
    def usable(self) -> Indices:
        """The sensors that may be chosen."""
        return self.sensors(self.everything)

    def cost(self, units: Iterable[int]) -> float:
        return math.fsum(self.costs[list(units)])

    def limited(self, sensors: float, cost: float) -> "Units":
        """The same units under other budgets."""
        other = copy.copy(self)
        other.most_sensors, other.most_cost = sensors, cost
        return other

    def unlimited(self) -> "Units":
        return self.limited(math.inf, math.inf)

    def cheaper_than(self, units: Iterable[int]) -> "Units":
        return self.limited(self.most_sensors, self.cost(units) * (1 - 1e3 * _COST_ROUNDING))

    @property
    def prices(self) -> Floats:
        """Each unit's share of the budgets, or its cost if there are none. Never zero, so gains can rank."""
        shares = self.sizes / max(self.most_sensors, 1) + self.costs / (self.most_cost or 1.0)
        prices = shares if shares.any() else self.costs
        positive: Floats = np.maximum(prices, 1e-6 * (prices.max() or 1.0))
        return positive

    def within_budget(self, units: Collection[int]) -> bool:
        taken = list(units)
        fits = self.sizes[taken].sum() <= self.most_sensors and self.costs[taken].sum() <= self.most_cost
        return bool(fits) and not self.crowded(taken)

    def mask(self, units: Iterable[int]) -> Mask:
        taken = np.zeros(self.count, dtype=bool)
        taken[list(units)] = True
        return taken

    def addable(self, units: Collection[int]) -> Mask:
        """The units that may join these within the budgets."""
        taken = self.mask(units)
        free: Mask = self.allowed & ~taken & (self.sizes <= self.most_sensors - self.sizes[taken].sum())
        free &= self.costs <= self.most_cost - self.costs[taken].sum()
        for unit in units if self._spacing else ():
            free[self.near(unit)] = False
        return free

    def extended(self, units: Chosen, candidates: Iterable[int]) -> Chosen:
        """These units and, in order, each candidate that still fits."""
        taken = set(units)
        sensors, cost = self.sizes[list(units)].sum(), self.cost(units)
        for unit in candidates:
            fits = (
                sensors + self.sizes[unit] <= self.most_sensors and cost + self.costs[unit] <= self.most_cost
            )
            if fits and taken.isdisjoint(self.near(unit).tolist()):
                taken.add(unit)
                sensors, cost = sensors + self.sizes[unit], cost + self.costs[unit]
        return frozenset(taken)
