"""The search behind `--max-error`: the cheapest set that keeps every error within its own limit.

With ρᵢ = (errorᵢ / limitᵢ)² for each limited state and unchosen sensor, a set scores Σ max(0, ln ρᵢ), which
is zero once it is good enough. The logarithm keeps one hopeless sensor from drowning out the others.
"""

import math

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.constraints.limits import Limits
from fewsense.selection.constraints.units import Chosen, Units
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.search import Aim, Score, rounded_up

# Errors within their limits count this much, so that of two sets the one with more slack wins.
_SLACK = 0.01


class LimitSearch(ErrorSearch):
    """Its `error` is the largest error over its limit, so 1 is good enough."""

    def __init__(self, forecast: Forecast, units: Units, aim: Aim, limits: Limits) -> None:
        super().__init__(forecast, units, aim)
        self._limits = np.concatenate([limits.sensors, limits.states])
        self._limited = np.isfinite(self._limits)

    def ratios(self, posterior: Floats, indices: Indices) -> Floats:
        """ρ for the sensors and then the states; zero for those chosen or without a limit.

        A limit holds at every point of a schedule.
        """
        model, points = self.forecast.model, self.forecast.points(posterior)
        self.effort.spent += 4 * model.m * model.n**2 * len(points)
        each = [np.concatenate([point.reading_variances(P), point.state_variances(P)]) for point, P in points]
        variances: Floats = np.max(each, axis=0)
        variances[indices] = 0.0
        return np.where(self._limited, variances, 0.0) / self._limits**2

    def _judge(self, indices: Indices) -> Score:
        steady = self.forecast.steady(indices)
        ratios = self.ratios(steady.posterior, indices)
        slack = (np.minimum(ratios, 1) ** 4).mean()
        return Score(steady.hidden, float(np.log(np.maximum(ratios, 1)).sum() + _SLACK * slack))

    def _exact(self, indices: Indices) -> float:
        posterior = self.forecast.posterior(indices)
        return math.inf if posterior is None else math.sqrt(self.ratios(posterior, indices).max())

    def _promising(self, value: float) -> bool:
        return value <= _SLACK + 1e-4

    def _effects(self, indices: Indices) -> Floats:
        """The score's slope weighs each error by 1 / its mean square, fading out below its limit."""
        forecast, m = self.forecast, self.forecast.model.m
        ratios = self.ratios(forecast.steady(indices).posterior, indices)
        slopes = np.minimum(ratios, 1) ** 4 / np.maximum(ratios, 1) / self._limits**2
        C = forecast.model.C
        effects = forecast.effects(indices, (C.T * slopes[:m]) @ C + np.diag(slopes[m:]))
        # A chosen sensor sheds its own excess, noise and all. One whose noise alone is over can never leave.
        effects += np.log(np.maximum(ratios[:m], 1))
        effects[indices] += 1e3 * (forecast.model.variances > self._limits[:m] ** 2)[indices]
        return effects

    def cheapest(self, chosen: Chosen) -> Chosen:
        """Of the sets that are as cheap, one with slack, since real errors scatter around the predicted."""
        chosen, units = super().cheapest(chosen), self.units
        as_cheap = units.limited(len(units.sensors(chosen)), units.cost(chosen) * (1 + 1e-12))
        self.effort.allow(self.allowance / 4)
        limit, self.limit = self.limit, None
        roomier = self._swapped(chosen, as_cheap)
        self.limit = limit
        return roomier if self.meets(roomier) else chosen

    def attained(self, chosen: Chosen) -> str:
        model = self.forecast.model
        indices = self.units.sensors(max(self._cases(chosen), key=self._plain))
        if (posterior := self.forecast.posterior(indices)) is None:
            return "an unbounded error"
        ratios = self.ratios(posterior, indices)
        at = int(ratios.argmax())
        error, name = math.sqrt(ratios[at]) * self._limits[at], (*model.sensors, *model.states)[at]
        if not math.isfinite(error):
            return f"an unbounded error in {name!r}"
        return f"an error of {rounded_up(error)} in {name!r}, whose limit is {self._limits[at]:g}"
