"""Rotating sensors' scores, z = (reading − virtual value) / its deviation: unit normals if all is well."""

import math
from collections import deque
from collections.abc import Container, Sequence
from statistics import median

import numpy as np

from fewsense.models.model import Model
from fewsense.runtime.core.diagnosis.filter_check import PATIENCE
from fewsense.runtime.core.diagnosis.levels import Level
from fewsense.runtime.core.faults import Fault
from fewsense.runtime.core.filter.gate import MEDIAN_OF_NORMAL
from fewsense.runtime.core.step import Turn

_VISITS_KEPT = 6
_CLIP, _NAMING, _GOOD = 4.5, 6.0, 2.5
_GOOD_VISITS = 3
_KEPT_PER_READING = 0.9


class RotationCheck:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.level = Level(PATIENCE)
        self.named: dict[int, Fault] = {}
        self.sums: dict[int, tuple[float, float, float]] = {}
        """Per sensor, with fading weights: readings, squared real errors, and their predictions."""
        self._visits: dict[int, deque[tuple[float, bool]]] = {}
        self._recent: deque[float] = deque(maxlen=30)

    def add(self, turns: Sequence[Turn], wander: float, faulty: Container[int], *, may_name: bool) -> None:
        """No sensor is named unless `may_name`: while a chosen one is in doubt, all scores may be off."""
        powers = []
        for turn in turns:
            scores = turn.errors / turn.deviations
            counted = [at for at, sensor in enumerate(turn.sensors.tolist()) if sensor not in faulty]
            if counted:
                powers.append(np.minimum(scores[counted] ** 2, _CLIP**2).mean())
                self._recent.extend(np.abs(scores[counted]).tolist())
            calm = may_name and (not self._recent or median(self._recent) < 2 * MEDIAN_OF_NORMAL)
            columns = turn.sensors, turn.errors, turn.deviations, turn.within
            for sensor, error, deviation, within in zip(
                *(column.tolist() for column in columns), strict=True
            ):
                self._visit(sensor, error, deviation, within=within, calm=bool(calm))
        self.level.add_white(np.array(powers), max(1, len(powers)), max(wander, self.level.wander.deviation))

    def _visit(self, sensor: int, error: float, deviation: float, *, within: bool, calm: bool) -> None:
        count, errors, predictions = (_KEPT_PER_READING * total for total in self.sums.get(sensor, (0, 0, 0)))
        self.sums[sensor] = count + 1, errors + error**2, predictions + deviation**2
        visits = self._visits.setdefault(sensor, deque(maxlen=_VISITS_KEPT))
        visits.append((error / deviation, within))
        scores, passed = zip(*visits, strict=True)
        if sensor in self.named:
            if len(scores) >= _GOOD_VISITS and max(map(abs, scores[-_GOOD_VISITS:])) < _GOOD:
                del self.named[sensor], self._visits[sensor]
            return
        # A fitted model's sensors stray for long spells of their own, so for those only the gate speaks.
        total = float(np.clip(scores, -_CLIP, _CLIP).sum()) * (not self._model.fitted)
        if calm and (passed[-2:] == (False, False) or abs(total) > _NAMING * math.sqrt(len(scores))):
            self.named[sensor] = Fault(error / math.sqrt(self._model.variances[sensor]), 1.0)
            visits.clear()
