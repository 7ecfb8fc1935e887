"""Slow drift is learnt, as it must be. This tells whose drift it was.

Let d be each sensor's mean estimate of late, less its mean under the fitted model, and Σ = CΠCᵀ + R the
readings' covariance under that model. What the others do not explain of sensor i's move is (Σ⁻¹d)ᵢ / (Σ⁻¹)ᵢᵢ,
with the variance 1 / (Σ⁻¹)ᵢᵢ. A season moves all sensors as the model expects, and leaves little of that.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fewsense.arrays import Floats, median, square_root
from fewsense.models.model import Model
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
        spread = fitted.stationary_covariance
        self._basis = square_root(fitted.P0 if spread is None else spread)
        self.crept: Mapping[int, float] = {}
        """How far each of these sensors has moved on its own, in its own unit."""
        self.moved = 0.0
        """The RMS of d, in each sensor's usual deviations."""

    def add(self, run: Sequence[Step], share: float) -> None:
        """`share` is the run's length, in runs of an hourly log."""
        fitted, model = self._fitted, run[-1].model
        assert model is not None
        x = np.mean([step.estimate.x for step in run], axis=0) - fitted.x_op
        self._moves += _RATE * share * (fitted.C @ x + model.offset - fitted.offset - self._moves)

    def review(self) -> None:
        """One sensor's drift shows on its neighbours too, so each one found is left out of the next look."""
        deviations = np.sqrt(self._fitted.variances)
        rows, moves = self._fitted.C @ self._basis / deviations[:, None], self._moves / deviations
        self.moved = float(np.sqrt(np.mean(moves**2 / (np.vecdot(rows, rows) + 1))))
        crept: dict[int, float] = {}
        left = np.arange(len(moves))
        while len(crept) < _MOST_TOLD and len(left) > 2 * len(crept) + 3:
            own, precision = _unexplained(rows[left], moves[left])
            scores = np.abs(own) * np.sqrt(precision)
            worst = int(scores.argmax())
            sensor, left = int(left[worst]), np.delete(left, worst)
            ease = 0.5 if sensor in self.crept else 1.0
            if not scores[worst] > ease * _CREPT:
                break
            rest, rest_precision = _unexplained(rows[left], moves[left])
            if not scores[worst] > ease * _STANDS_OUT * median(np.abs(rest) * np.sqrt(rest_precision)):
                break
            crept[sensor] = float(own[worst] * deviations[sensor])
        self.crept = crept

    def saved(self) -> dict[str, Any]:
        return {"moves": self._moves.copy(), "crept": list(self.crept.items()), "moved": self.moved}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._moves, self.crept, self.moved = np.array(saved["moves"]), dict(saved["crept"]), saved["moved"]


def _unexplained(rows: Floats, moves: Floats) -> tuple[Floats, Floats]:
    """For Σ = H Hᵀ + I, by Woodbury: what the others leave of each move, and the precision of that."""
    basis = np.linalg.qr(np.vstack([rows, np.eye(rows.shape[1])]))[0][: len(rows)]
    precision = np.maximum(1 - np.vecdot(basis, basis), 1e-12)
    return (moves - basis @ (moves @ basis)) / precision, precision
