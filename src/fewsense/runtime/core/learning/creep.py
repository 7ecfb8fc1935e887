"""Slow drift is learnt, as it must be. This tells whose drift it was.

Let d be each sensor's mean estimate of late, less its mean under the fitted model. A season moves all sensors
as that model expects, and leaves little of d that `checks.parity_check.Parity` cannot explain by the others.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fewsense.arrays import column_sums, median
from fewsense.models.model import Model
from fewsense.runtime.core.checks.parity_check import Parity, long_run_rows
from fewsense.runtime.core.step import Step

# The weight of a run of 48 steps: a memory of about 200.
_RATE = 0.25
# In deviations, and in multiples of the sensors' median.
_CREPT, _STANDS_OUT = 3.0, 5.0
_MOST_TOLD = 5


class Creep:
    def __init__(self, fitted: Model) -> None:
        self._fitted = fitted
        self._moves = np.zeros(fitted.m)
        self._rows = long_run_rows(fitted)
        self.crept: Mapping[int, float] = {}
        """How far each of these sensors has moved on its own, in its own unit."""
        self.moved = 0.0
        """The RMS of d, in each sensor's usual deviations."""

    def add(self, run: Sequence[Step], share: float) -> None:
        """`share` is the run's length, in runs of an hourly log."""
        fitted, model = self._fitted, run[-1].model
        assert model is not None
        x = column_sums(np.array([step.estimate.x for step in run])) / len(run) - fitted.x_op
        self._moves += _RATE * share * (fitted.C @ x + model.offset - fitted.offset - self._moves)

    def review(self) -> None:
        """One sensor's drift shows on its neighbours too, so each one found is left out of the next look."""
        deviations = np.sqrt(self._fitted.variances)
        rows, moves = self._rows, self._moves / deviations
        self.moved = math.sqrt(moves.dot(moves / (np.vecdot(rows, rows) + 1)) / len(moves))
        crept: dict[int, float] = {}
        left = np.arange(len(moves))
        while len(crept) < _MOST_TOLD and len(left) > 2 * len(crept) + 3:
            parity = Parity(rows[left])
            scores = parity.scores(moves[left])
            worst = int(np.abs(scores).argmax())
            sensor, size = int(left[worst]), abs(scores[worst])
            ease = 0.5 if sensor in self.crept else 1.0
            if not size > ease * _CREPT:
                break
            left = np.delete(left, worst)
            if not size > ease * _STANDS_OUT * median(np.abs(Parity(rows[left]).scores(moves[left]))):
                break
            crept[sensor] = float(scores[worst] * parity.deviations[worst] * deviations[sensor])
        self.crept = crept

    def saved(self) -> dict[str, Any]:
        return {"moves": self._moves.copy(), "crept": list(self.crept.items()), "moved": self.moved}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._moves, self.crept, self.moved = np.array(saved["moves"]), dict(saved["crept"]), saved["moved"]
