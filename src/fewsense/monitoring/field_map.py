"""Where sensors lie, so that their estimates can be drawn: at the plan's positions, or on a grid by name."""

import re

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.spread import Spread
from fewsense.models.model import Model
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step
from fewsense.selection.plans.plan import Plan

_LONGEST_SIDE = 100
_MOST_POINTS = 5000


class FieldMap:
    """For sensors named r0c0, r0c1, …"""

    def __init__(self, model: Model, places: list[tuple[int, int]]) -> None:
        rows, columns = (np.array(places) - np.min(places, axis=0)).T
        self.sensors = np.full((rows.max() + 1, columns.max() + 1), -1)
        """The index of the sensor in each cell; −1 where there is none."""
        self.sensors[rows, columns] = np.arange(model.m)
        self._rows = PredictedSensors(model, np.arange(model.m))

    @classmethod
    def of(cls, model: Model) -> "FieldMap | None":
        places = []
        for name in model.sensors:
            if not (match := re.fullmatch(r"r([0-9]{1,3})c([0-9]{1,3})", name)):
                return None
            places.append((int(match[1]), int(match[2])))
        spans = np.ptp(places, axis=0)
        return cls(model, places) if 0 < spans.min() <= spans.max() < _LONGEST_SIDE else None

    def values(self, step: Step) -> Floats:
        return np.where(self.sensors < 0, np.nan, self._rows.virtual(step)[0][self.sensors])


class PointMap:
    """For a plan with positions. `points` are sensor, x and y, with the longer side from 0 to 1."""

    def __init__(self, plan: Plan, positions: Floats) -> None:
        model, placed = plan.model, np.flatnonzero(np.isfinite(positions).all(axis=1))
        thinned = placed[:: 1 + len(placed) // (_MOST_POINTS + 1)]
        self.sensors = np.union1d(thinned, np.intersect1d(placed, plan.indices))
        places = positions[self.sensors] - positions[self.sensors].min(axis=0)
        places /= places.max() or 1.0
        self.points = list(zip(self.sensors.tolist(), *places.round(4).T.tolist(), strict=True))
        self._rows = PredictedSensors(model, self.sensors)
        # Values in different units share no colour scale, but their departures from the usual do.
        self.standardised = len({model.facts.units[sensor] for sensor in self.sensors}) > 1
        self._scale = self._rows.deviations(Spread(model.P0))

    @classmethod
    def of(cls, plan: Plan) -> "PointMap | None":
        positions = plan.positions
        return None if positions is None or not np.isfinite(positions).any() else cls(plan, positions)

    def values(self, step: Step) -> Floats:
        values: Floats = self._rows.virtual(step)[0]
        if not self.standardised:
            return values
        return (values - self._rows.model.usual_readings[self.sensors]) / self._scale
