"""The sensors that a filter listens to for a time, with their weights Π and their estimator."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fewsense.arrays import Floats, row_variances
from fewsense.estimators.base import Estimator
from fewsense.estimators.kalman import KalmanFilter
from fewsense.estimators.least_squares import LeastSquares
from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.filter.slopes import Slopes
from fewsense.runtime.core.open_step import Counts
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.selection.plans.plan import Plan

# An offset is ignored while it adds less than this share to every reading's variance.
_NEGLIGIBLE = 0.05
# Dividing a unix time by dt is exact to well within this many steps.
_ROUNDING = 1e-3
# The drift of P that is ignored under a learnt model. It is by time, since what is ignored adds up.
_SETTLED_IN_AN_HOUR = 1e-4


def weights_of(plan: Plan) -> dict[int, float]:
    return dict(zip(plan.indices.tolist(), plan.weights.tolist(), strict=True))


class _PassingFilter(KalmanFilter):
    """A learnt model is good to about a per cent. To settle to the last digit would take most of its life."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._settled = _SETTLED_IN_AN_HOUR * min(model.dt / 3600, 1.0)


class Roster:
    def __init__(
        self, model: Model, weights: Mapping[int, float] | None, settings: Settings, *, passing: bool = False
    ) -> None:
        """`weights` maps indices of the full model to Π's entries; None means every sensor, unweighted.

        A `passing` model is a learnt one, which the next will soon replace.
        """
        self.source, self._weights, self._settings = model, weights, settings
        """The full model. `model` is its members' part, weighted."""
        self._variants: dict[Model, Roster] = {}
        self.members = list(range(model.m)) if weights is None else sorted(weights)
        self.indices = np.array(self.members, dtype=np.intp)
        self.slots = {sensor: slot for slot, sensor in enumerate(self.members)}
        self.weights = np.array([1.0 if weights is None else weights[sensor] for sensor in self.members])
        self.model = model if weights is None else model.subset(self.indices, self.weights)
        self.exact = settings.estimator == "kalman" and not self.model.correlated
        """Whether readings between steps can have rows of their own, and need not be moved to the step."""
        self.estimator: Estimator = (
            (_PassingFilter if passing else KalmanFilter)(self.model)
            if settings.estimator == "kalman"
            else LeastSquares(self.model, settings.forgetting)
        )

    def under(self, model: Model, *, passing: bool = False) -> "Roster":
        """The same sensors in another model of the same site."""
        if model is self.source:
            return self
        other = Roster(model, self._weights, self._settings, passing=passing)
        other.members, other.indices, other.slots = self.members, self.indices, self.slots
        return other

    def at(self, u: Floats | None) -> "Roster":
        """For a step whose inputs are u. This is the one place where the core asks for a step's model."""
        if (model := self.source.model_for(u)) is self.source:
            return self
        if model not in self._variants:
            self._variants[model] = self.under(model)
        return self._variants[model]

    @cached_property
    def everyone(self) -> "Roster":
        return self if self._weights is None else Roster(self.source, None, self._settings)

    @cached_property
    def once_each(self) -> Counts:
        return [(sensor, 1) for sensor in self.members]

    @cached_property
    def rows(self) -> PredictedSensors:
        return PredictedSensors(self.source, self.indices)

    @cached_property
    def movement(self) -> Floats:
        """q = cQcᵀ: the variance that a step adds to each sensor's quantity."""
        return row_variances(self.model.C, self.model.Q)

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes.of(self.model)

    @cached_property
    def spread(self) -> Floats | None:
        """The states' long-run covariance, if they have one."""
        spread = self.model.stationary_covariance
        return spread if spread is not None and spread.diagonal().all() else None

    @cached_property
    def long_run(self) -> Floats:
        """The long-run variance of each sensor's quantity; infinite where the plant may wander anywhere."""
        if self.spread is None:
            return np.full(self.model.m, np.inf)
        return row_variances(self.model.C, self.spread)

    @cached_property
    def negligible_offset(self) -> float:
        """How far from a step's time, in steps, a reading still counts as taken at that time."""
        if self.spread is None:
            return _ROUNDING
        slope = self.model.C @ self.model.A - self.model.C
        moved = self.movement + _NEGLIGIBLE * row_variances(slope, self.spread)
        return max(_ROUNDING, _NEGLIGIBLE / max(1.0, float((moved / self.model.variances).max())))
