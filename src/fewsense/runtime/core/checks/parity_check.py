"""Has one sensor moved in a way that the step's other readings contradict?

A fitted model gives each sensor slow states of its own. The filter absorbs a bias into those within a few
steps, and leaves no residual. So this check goes by the readings alone. With Σ = CΠCᵀ + R their long-run
covariance and z their change from their fading means, what the others leave unexplained of reading i is
(Σ⁻¹z)ᵢ / (Σ⁻¹)ᵢᵢ, with the variance 1 / (Σ⁻¹)ᵢᵢ.
"""

import math

import numpy as np

from fewsense.arrays import Floats, Indices, any_root, everywhere, largest, median
from fewsense.estimators.kernels import lapack
from fewsense.models.model import Model
from fewsense.runtime.core.checks.bias_check import CLEAR_LEAD, MAJORITY
from fewsense.runtime.core.checks.block import MEDIAN_OF_NORMAL, Block
from fewsense.runtime.core.finding import Fault, Finding
from fewsense.runtime.core.step import Step

# In deviations: the sensor's own calibrated ones, and those of the rest once its bias is taken away.
_FAR = 4.5
# Blocks in a row. On real logs, a local event that lasts two is common.
_FIRM_AFTER = 3
# A block's weight in the fading means and mean squares, and the most that it counts for in the second.
_RATE, _CLIP = 0.1, 9.0


class Parity:
    """For readings in their noise deviations, where Σ = H Hᵀ + I. Σ⁻¹ is applied by Woodbury's identity."""

    def __init__(self, H: Floats) -> None:
        packed, reflectors, _, _ = lapack.dgeqrf(np.concatenate([H, np.eye(H.shape[1])]))
        self._basis = lapack.dorgqr(packed, reflectors)[0][: len(H)].copy()  # Q, of a QR factoring
        self.deviations = np.maximum(1 - np.vecdot(self._basis, self._basis), 1e-12) ** -0.5
        """Of what the others leave unexplained of each reading."""

    def scores(self, z: Floats) -> Floats:
        """That part of each, in its `deviations`."""
        scores: Floats = (z - self._basis.dot(z.dot(self._basis))) * self.deviations
        return scores


def long_run_rows(model: Model) -> Floats:
    """H, for every sensor."""
    spread = model.stationary_covariance
    rows: Floats = model.C @ any_root(model.P0 if spread is None else spread)
    return rows / np.sqrt(model.variances)[:, None]


class ParityCheck:
    """Only for a calibrated model. One that is taken at its word leaves a bias in the residuals."""

    def __init__(self) -> None:
        self._model: Model | None = None
        self._heard = b""
        self.reset()

    def reset(self) -> None:
        self._sensors: Indices | None = None
        self._isolated, self._blocks = -1, 0

    def examine(self, block: Block) -> list[Finding]:
        step, model = block.steps[0], block.model
        for later in block.steps:
            if later.estimate.used >= step.estimate.used:
                step = later
        before, self._isolated = self._isolated, -1
        heard, readings = step.fused, step.aligned
        if block.widths.own is None or model.correlated or (key := heard.tobytes()).count(1) < MAJORITY:
            return []
        if not everywhere(heard):
            readings = np.where(heard, readings, block.rows.values(step))
        if self._sensors is not step.sensors:
            self._sensors, self._means, self._powers = step.sensors, readings, np.ones(len(heard))
            self._heard = b""
            return []
        if model is not self._model:
            self._model, self._rows, self._heard = model, long_run_rows(model), b""
        if self._heard != key:
            self._heard, self._parity = key, Parity(self._rows[step.sensors[heard]])
            self._deviations = np.sqrt(block.rows.noise[heard])
        change, powers = readings - self._means, self._powers[heard]
        scores = self._parity.scores(z := change[heard] / self._deviations)
        squares = scores * scores
        if largest(squares) > _FAR**2 and (found := self._isolate(step, block.mains[-1], z, scores)):
            self._isolated, bias = found
            self._blocks = self._blocks + 1 if self._isolated == before else 1
            return [Finding.of(self._isolated, Fault(bias, 1.0), firm=self._blocks >= _FIRM_AFTER)]
        self._means = self._means + _RATE * change
        self._powers[heard] = np.maximum(powers + _RATE * (np.minimum(squares, _CLIP * powers) - powers), 1.0)
        return []

    def _isolate(self, step: Step, main: Step, z: Floats, scores: Floats) -> tuple[int, float] | None:
        """The sensor whose bias alone explains the scores, and that bias in its noise deviations."""
        worst = int(np.abs(scores).argmax())
        slot, size = np.flatnonzero(step.fused)[worst], abs(float(scores[worst]))
        sensor = int(step.sensors[slot])
        width = max(math.sqrt(self._powers[slot]), _calibrated_width(main, sensor))
        bias = float(scores[worst] * self._parity.deviations[worst])
        rest = np.delete(self._parity.scores(z - bias * (np.arange(len(z)) == worst)), worst)
        lead = size**2 - np.square(np.delete(scores, worst)).max()
        far = size > _FAR * max(width, median(np.abs(rest)) / MEDIAN_OF_NORMAL)
        return (sensor, bias) if far and lead > CLEAR_LEAD * width**2 else None


def _calibrated_width(main: Step, sensor: int) -> float:
    """A fault in a chosen sensor widens the virtual values, so their width would let it hide itself."""
    if main.widths.fused is None or sensor not in main.sensors:
        return main.width(sensor)
    return float(main.widths.fused[sensor]) * max(1.0, main.restlessness)
