"""Stand-ins for lost sensors. Pure and deterministic, so the runtime can work them out on any thread."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.models.model import Model
from fewsense.selection.analysis.detectability import Detectability
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.constraints.site_facts import devices_of
from fewsense.selection.constraints.units import Chosen, Units
from fewsense.selection.plans.assessment import forecast_for
from fewsense.selection.plans.plan import Plan
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.limit_search import LimitSearch
from fewsense.selection.searches.search import Aim, best_first

_SHORTLIST = 4
_SCHATTEN = 16


def unseen_states(model: Model, indices: Iterable[int]) -> list[str]:
    """The unstable or marginal states whose error these sensors cannot keep bounded."""
    return Detectability(model).unseen_states(np.fromiter(indices, dtype=np.intp))


def endangered_states(plan: Plan, indices: Iterable[int]) -> list[str]:
    """The same, without the states that the plan leaves to drift anyway."""
    return forecast_for(plan).detectability.unseen_states(np.fromiter(indices, dtype=np.intp))


def choose_spares(plan: Plan, lost: Collection[int], excluded: Collection[int] = ()) -> dict[int, float]:
    """Every unchosen sensor to listen to while `lost` are gone, with its entry of Π.

    One spare joins for each loss, or fewer if the plan is whole again sooner. Up to as many again follow
    while each halves the excess over its ε or error limit, and any number while an unstable state is unseen.
    A whole device may stand in for one sensor, since it is one message, even if that exceeds `--budget`.
    """
    model, planned = plan.model, set(plan.indices.tolist())
    gone = set(lost) | (set(excluded) - planned)
    if not planned & gone:
        return {}
    by_device = plan.rules.groups and devices_of(model)
    units = Units(model.m, plan.rules, None if by_device else plan.goal.budget, gone)
    kept = ~np.isin(plan.indices, list(gone))
    chosen = frozenset(units.unit_of[plan.indices[kept]].tolist())
    losses = len(set(units.unit_of[plan.indices[~kept]].tolist()))
    search = _search(plan, units)
    weighted = plan.method == "certified" or (plan.samples is not None and not plan.unweighted)
    balance = _Rebalancing(plan, units, plan.indices[kept], plan.weights[kept]) if weighted else None

    planned_level, limit = _levels(plan, weighted)
    spares: dict[int, float] = {}
    added, excess = 0, math.inf
    while (addable := units.addable(chosen)).any():
        blind = search.score(chosen).faults
        options = best_first(search.gains(chosen) / units.prices, addable, min(_SHORTLIST, search.width))
        if balance is not None:
            options += best_first(balance.gains() / units.prices, addable, _SHORTLIST)
        if (found := _best_option(search, balance, chosen, list(dict.fromkeys(options)))) is None:
            break
        unit, weight = found
        chosen, added = chosen | {unit}, added + 1
        if balance is not None:
            balance.add(unit, weight)
        now = search.score(chosen)
        level = search.error(chosen) if balance is None else balance.epsilon
        if added > losses and not blind and level - limit > excess / 2:
            break
        spares |= dict.fromkeys(units.sensors([unit]).tolist(), weight)
        excess = level - limit
        whole = level <= planned_level * (1 + 1e-6) if added < losses else excess <= 0
        if not now.faults and (whole or added >= 2 * losses):
            break
    return dict(sorted(spares.items()))


def _search(plan: Plan, units: Units) -> ErrorSearch:
    forecast = forecast_for(plan)
    if not plan.goal.within_limits:
        return ErrorSearch(forecast, units)
    return LimitSearch(forecast, units, Aim(), plan.limits)


def _levels(plan: Plan, weighted: bool) -> tuple[float, float]:
    """The ε or the error that the plan has, and the most that its goal allows."""
    goal = plan.goal
    if weighted:
        return plan.certificate.epsilon, max(plan.certificate.epsilon, goal.epsilon or math.inf)
    if goal.within_limits:
        return 1.0, 1.0
    ratio = goal.max_error_ratio
    return (
        plan.predicted.without_rotation or plan.predicted
    ).chosen, math.inf if ratio is None else ratio * plan.predicted.full


def _best_option(
    search: ErrorSearch, balance: "_Rebalancing | None", chosen: Chosen, options: list[int]
) -> tuple[int, float] | None:
    """Seeing an unstable state comes first, then the Gramian of a weighted plan, then the error."""
    now, best, best_worth = search.score(chosen), None, (0.0, 0.0, 0.0)
    for unit in options:
        then = search.score(chosen | {unit})
        weight, closer = (1.0, 0.0) if balance is None else balance.fit(unit)
        lower = 1 - then.value / now.value if 0 < now.value < np.inf else 0.0
        price = search.units.prices[unit]
        worth = (now.faults - then.faults, round(closer, 4) / price, round(lower, 9) / price)
        if worth > best_worth:
            best, best_worth = (unit, weight), worth
    return best


class _Rebalancing:
    """The whitened Gramian of a weighted plan, as spares join it. The survivors keep their weights."""

    def __init__(self, plan: Plan, units: Units, indices: Indices, weights: Floats) -> None:
        gramian = Gramian(plan.model, plan.certificate.horizon, whitened=plan.certificate.whitened)
        root = gramian.root(indices, weights)
        self._shares, self._units = gramian.shares, units
        self._gap = root.T @ root - np.eye(gramian.rank)

    @property
    def epsilon(self) -> float:
        return float(np.linalg.norm(self._gap, 2))

    def gains(self) -> Floats:
        slope = np.linalg.matrix_power(self._gap / (self.epsilon or 1.0), _SCHATTEN - 1)
        return self._units.totals(-self._shares.products(slope) / np.maximum(self._shares.traces, 1e-20))

    def _matrix(self, unit: int) -> Floats:
        matrix: Floats = self._shares.matrices(self._units.sensors([unit])).sum(axis=0)
        return matrix

    def fit(self, unit: int) -> tuple[float, float]:
        """The unit's best weight, and the share by which that brings G closer to W."""
        matrix = self._matrix(unit)
        size = float(np.linalg.norm(matrix, 2))
        if size < 1e-20:
            return 1.0, 0.0
        # The norm is convex in the squared weight, so bisect on the sign of its slope.
        low, high = 0.0, (1 + self.epsilon) / size
        for _ in range(12):
            middle = (low + high) / 2
            gap = self._gap + middle * matrix
            rising = (
                np.vdot(np.linalg.matrix_power(gap / (np.linalg.norm(gap) or 1.0), _SCHATTEN - 1), matrix) > 0
            )
            low, high = (low, middle) if rising else (middle, high)
        before, after = (
            np.linalg.norm(np.linalg.eigvalsh(gap), _SCHATTEN)
            for gap in (self._gap, self._gap + high * matrix)
        )
        return high**0.5, max(0.0, float(1 - after / before)) if before else 0.0

    def add(self, unit: int, weight: float) -> None:
        self._gap = self._gap + weight**2 * self._matrix(unit)
