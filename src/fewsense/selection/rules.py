"""What a site allows: costs, required and forbidden sensors, groups, and surviving a loss.

Rules are hard. Searches move whole units, a unit being a group or a sensor on its own, so no search can
split a group or touch a forbidden sensor.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats, Indices, Mask

# Costs such as 0.1 + 0.2 must fit a budget of 0.3.
_COST_ROUNDING = 1e-12


@dataclass(frozen=True)
class Rules:
    """Sensors are given by their index in the model. Without `costs`, each sensor costs 1."""

    costs: tuple[float, ...] | None = None
    cost_budget: float | None = None
    required: tuple[int, ...] = ()
    forbidden: tuple[int, ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()
    survive: int = 0

    def cost(self, indices: Collection[int] | Indices) -> float:
        costs = self.costs
        return float(len(indices)) if costs is None else math.fsum(costs[index] for index in indices)


class Units:
    """The things a search may take or leave, and whether a set of them is within the budgets.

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
        # Free units still need a price, or gain per cost could not rank them.
        self.prices = np.maximum(self.costs, 1e-6 * (self.costs.max() or 1.0))

    def totals(self, per_sensor: Floats) -> Floats:
        return np.bincount(self.unit_of, per_sensor * self._present, self.count).astype(float)

    def sensors(self, units: Iterable[int]) -> Indices:
        taken = np.zeros(self.count, dtype=bool)
        taken[list(units)] = True
        return np.flatnonzero(taken[self.unit_of] & self._present)

    def price(self, units: Iterable[int]) -> float:
        return math.fsum(self.prices[list(units)])

    def within_budget(self, units: Collection[int]) -> bool:
        taken = list(units)
        return bool(self.sizes[taken].sum() <= self.most_sensors and self.costs[taken].sum() <= self.most_cost)

    def addable(self, units: Collection[int], *, budgeted: bool = True) -> Mask:
        """The units that may join these."""
        taken = list(units)
        free = self.allowed.copy()
        free[taken] = False
        if budgeted:
            free &= self.sizes <= self.most_sensors - self.sizes[taken].sum()
            free &= self.costs <= self.most_cost - self.costs[taken].sum()
        return free


def best_first(scores: Floats, among: Mask, count: int) -> list[int]:
    """The indices of the highest scores. Near ties go to the lower index, so rounding decides nothing."""
    indices = np.flatnonzero(among)
    tilted = scores[indices] - np.abs(scores[indices]) * 1e-5 * indices / len(scores)
    if len(indices) > count:
        leading = tilted >= np.partition(tilted, -count)[-count]
        indices, tilted = indices[leading], tilted[leading]
    return [int(index) for index in indices[np.argsort(-tilted, kind="stable")[:count]]]
