"""The forecast of a scheduled model: the mean square error over its points, each taken as lasting."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.models.model import Model
from fewsense.selection.analysis.detectability import Detectability
from fewsense.selection.analysis.forecast import Forecast, Steady
from fewsense.selection.constraints.objective import Objective


def forecast_of(
    model: Model, objective: Objective, *, unchosen_only: bool = False, usable: Indices | None = None
) -> Forecast:
    kind = Forecast if len(model.models) == 1 else ScheduledForecast
    return kind(model, objective, unchosen_only=unchosen_only, usable=usable)


class ScheduledForecast(Forecast):
    """A posterior here is a stack, with one for each point. What is not overridden is the middle point's."""

    def __init__(
        self,
        model: Model,
        objective: Objective,
        *,
        unchosen_only: bool = False,
        usable: Indices | None = None,
    ) -> None:
        super().__init__(model, objective, unchosen_only=unchosen_only, usable=usable)
        self._parts = [
            Forecast(own, objective, unchosen_only=unchosen_only, usable=usable) for own in model.models
        ]
        self.detectability = _Everywhere([part.detectability for part in self._parts])
        if objective.normalise:  # by one yardstick, or the points with little spread would count most
            self.spread = _mean([part.spread for part in self._parts])
            for part in self._parts:
                part.spread = self.spread
        for part in self._parts:
            part.effort = self.effort

    def points(self, posterior: Floats) -> list[tuple[Forecast, Floats]]:
        """One covariance, such as a spread, stands for all the points."""
        stack = np.broadcast_to(posterior, (len(self._parts), self.model.n, self.model.n))
        return list(zip(self._parts, stack, strict=True))

    def posterior(self, indices: Indices) -> Floats | None:
        each = [part.posterior(indices) for part in self._parts]
        return None if any(P is None for P in each) else np.array(each)

    def mean_square(self, posterior: Floats) -> float:
        return float(np.mean([part.mean_square(P) for part, P in self.points(posterior)]))

    def state_variances(self, posterior: Floats) -> Floats:
        return _mean([part.state_variances(P) for part, P in self.points(posterior)])

    def reading_variances(self, posterior: Floats) -> Floats:
        return _mean([part.reading_variances(P) for part, P in self.points(posterior)])

    @cached_property
    def with_all(self) -> Forecast:
        same = all(part.with_all is part for part in self._parts)
        return self if same else ScheduledForecast(self.model, self.objective)

    def _solve(self, key: bytes) -> Steady:
        each = [part.steady(np.frombuffer(key, dtype=np.intp)) for part in self._parts]
        middle = each[len(each) // 2]
        hidden, variance = max(one.hidden for one in each), float(np.mean([one.variance for one in each]))
        return Steady(
            hidden, variance, np.array([one.posterior for one in each]), middle.closed_loop, middle.rounds
        )

    def effects(self, indices: Indices, weight: Floats | None = None) -> Floats:
        return _mean([part.effects(indices, weight) for part in self._parts])


class _Everywhere(Detectability):
    """A motion is missed if it is missed at any point."""

    def __init__(self, each: Sequence[Detectability]) -> None:
        vars(self).update(vars(each[len(each) // 2]))
        self._each, self.stable = each, all(one.stable for one in each)

    def count(self, indices: Indices) -> int:
        return max(one.count(indices) for one in self._each)

    def unseen_states(self, indices: Indices) -> list[str]:
        unseen = {name for one in self._each for name in one.unseen_states(indices)}
        return [name for name in self._states if name in unseen]


def _mean(rows: list[Floats]) -> Floats:
    return np.asarray(np.mean(rows, axis=0))
