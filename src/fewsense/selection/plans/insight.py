"""The figures behind a report: what more or fewer sensors would give, and what each loss would cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.progress import Progress, silent
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.constraints.units import Chosen, Units
from fewsense.selection.plans.assessment import forecast_for, sensor_errors
from fewsense.selection.plans.plan import Plan
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.search import best_first

# Floating-point operations for the table of losses, and the most rows in it.
_LOSS_EFFORT, _MOST_LOSSES = 4e11, 200
_TRADE_OFF_EFFORT, _LARGEST_OFFER = 2e11, 64


@dataclass(frozen=True)
class Loss:
    """The RMS error and ε once these sensors, one or a group, are gone and no spare has joined."""

    indices: Indices
    error: float
    epsilon: float
    unseen: list[str]


@dataclass(frozen=True)
class Deviation:
    """The RMS error of a state, or of a sensor's estimate against its reading. `blind` is with no sensors."""

    name: str
    chosen: float
    full: float
    blind: float
    limit: float = math.inf
    unit: str = ""


@dataclass(frozen=True)
class Offer:
    """What this many sensors give: the RMS error, and that of the worst state or unchosen sensor."""

    sensors: int
    error: float
    worst: float


class _Sweep(ErrorSearch):
    def batch(self, chosen: Chosen, worth: Floats, addable: Mask) -> list[int]:
        """A curve needs a few dozen points, however many sensors it reaches."""
        count = len(chosen) // (4 * self.width)
        return best_first(worth, addable, count) if count > 1 else []


class Insight:
    def __init__(self, plan: Plan, progress: Progress = silent) -> None:
        self._plan, self._progress = plan, progress
        self._forecast = forecast_for(plan, unchosen_only=plan.by_readings)
        self._units = Units(plan.model.m, replace(plan.rules, costs=None, cost_budget=None))

    @cached_property
    def _gramian(self) -> Gramian:
        certificate = self._plan.certificate
        return Gramian(self._plan.model, certificate.horizon, whitened=certificate.whitened)

    def spectrum(self) -> Floats:
        return self._gramian.spectrum(self._plan.indices, self._plan.weights)

    def _offer(self, indices: Indices, posterior: Floats) -> Offer:
        forecast, objective = self._forecast, self._plan.objective
        if objective.kind == "states":
            worst = forecast.state_variances(posterior)[objective.counted].max()
            return Offer(len(indices), forecast.rms(posterior), math.sqrt(worst))
        gaps, error = np.delete(forecast.reading_variances(posterior), indices), forecast.rms(posterior)
        if forecast.unchosen_only:
            error = math.sqrt(gaps @ np.delete(forecast.sensor_weights, indices) / max(len(gaps), 1))
        return Offer(len(indices), error, math.sqrt(gaps.max(initial=0.0)))

    def offers(self, last: int, effort: float = math.inf) -> Iterator[Offer]:
        """As sensors are added greedily under the rules, until there are `last` or the effort is spent."""
        forecast, units = self._forecast, self._units
        forecast.effort.allow(effort)
        for chosen in _Sweep(forecast, units).growth(units.required, units):
            indices = units.sensors(chosen)
            self._progress("Tracing error against sensor count", min(1.0, len(indices) / last))
            if forecast.unchosen_only and len(indices) == forecast.model.m:
                return
            if not (steady := forecast.steady(indices)).hidden:
                yield self._offer(indices, steady.posterior)
            if len(indices) >= last or not forecast.effort.left:
                return

    @cached_property
    def neighbours(self) -> list[Offer]:
        """The offers up to well past the plan's count."""
        count = len(self._plan.sensors)
        return list(self.offers(max(2 * count, count + 10)))

    def curve(self) -> list[tuple[int, float]]:
        return [(offer.sensors, offer.error) for offer in self.neighbours]

    def trade_off(self) -> list[Offer]:
        """The offers of about 1, 2, 4, … sensors, up to half of them all."""
        table: list[Offer] = []
        for offer in self.offers(
            min(_LARGEST_OFFER, 2 ** int(math.log2(self._plan.model.m / 2 + 1))), _TRADE_OFF_EFFORT
        ):
            if not table or offer.sensors >= 2 * table[-1].sensors:
                table.append(offer)
        return table

    def losses(self) -> list[Loss]:
        """Worst first. For a very large plan, only those estimated to be the worst."""
        plan, forecast, units = self._plan, self._forecast, self._units
        owners = units.unit_of[plan.indices]
        count = int(np.clip(_LOSS_EFFORT / (400 * plan.model.n**3), 20, _MOST_LOSSES))
        worst = best_first(units.totals(forecast.effects(plan.indices)), units.mask(owners.tolist()), count)
        losses = []
        for done, unit in enumerate(worst):
            self._progress("Pricing the loss of each sensor", done / len(worst))
            left = owners != unit
            epsilon = self._gramian.epsilon(plan.indices[left], plan.weights[left])
            unseen = forecast.detectability.unseen_states(plan.indices[left])
            posterior = forecast.posterior(plan.indices[left])
            error = math.inf if posterior is None else self._offer(plan.indices[left], posterior).error
            losses.append(Loss(plan.indices[~left], error, epsilon, unseen))
        return sorted(losses, key=lambda loss: -loss.error)

    def poorly_seen(self, kind: str, count: int = 12) -> list[Deviation]:
        """The "states" or "sensors" that keep the largest share of the deviation they have with no sensors.

        In an unstable plant that is unbounded, so they go by the multiple of their deviation with all.
        With limits they go by the share of those, and sensors of one unit by their error as it is.
        """
        plan, model, forecast = self._plan, self._plan.model, self._forecast
        if kind == "sensors":
            names, limits, chosen = model.sensors, plan.limits.sensors, sensor_errors(plan)
            variances, listed = forecast.with_all.reading_variances, plan.heard < 1
        else:
            names, limits, chosen = model.states, plan.limits.states, np.array(plan.predicted.chosen_std)
            variances, listed = forecast.with_all.state_variances, np.isfinite(chosen)
        full, blind = (
            np.full(len(names), np.inf) if P is None else np.sqrt(variances(P))
            for P in (forecast.full_posterior, model.stationary_covariance)
        )
        yardstick = blind if np.isfinite(blind).all() else full
        if np.isfinite(limits).any():
            yardstick = limits
        elif kind == "sensors" and plan.one_scale:
            yardstick = np.ones(model.m)
        with np.errstate(all="ignore"):
            badness = np.nan_to_num(chosen / yardstick, posinf=0.0)
        worst = best_first(badness, listed, count)
        units = model.facts.units if kind == "sensors" else ("",) * model.n
        return [Deviation(names[at], chosen[at], full[at], blind[at], limits[at], units[at]) for at in worst]
