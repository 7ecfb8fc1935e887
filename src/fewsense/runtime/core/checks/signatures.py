"""What a bias on one sensor does to every residual. A filter spreads it, so the largest may be innocent.

A bias b on sensor i shifts the estimate by δ[k] = (A − KCA) δ[k−1] + K b eᵢ. That leaves g = b eᵢ − CAδ[k−1]
in the innovations and q = b eᵢ − Cδ[k] in the residuals r. The likelihood ratio test for it is
gᵀR⁻¹r / √(gᵀR⁻¹q), which is a unit normal while there is no fault.
"""

from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats
from fewsense.runtime.core.predicted_sensors import PredictedSensors

# Steps since the bias began. The filter absorbs more of it as time passes.
_AGES = np.array([1, 4, 30])


class Signature(NamedTuple):
    """A row per age, for residuals in expected deviations."""

    shape: Floats
    """The residuals under a bias of one noise deviation."""
    test: Floats


class Signatures:
    def __init__(
        self, rows: PredictedSensors, P: Floats, presence: Floats, share: Floats, noise: Floats | None = None
    ) -> None:
        """`P` is a recent posterior, `presence` how often each sensor is fused. See also Residuals."""
        model, usual = rows.model, np.sqrt(rows.noise)
        deviations = usual if noise is None else np.sqrt(noise)
        self._A, self._C = model.A, rows.C / deviations[:, None]
        self._presence, self._spread, self._inverse = presence.copy(), np.sqrt(share), None
        if model.correlated:
            correlation = model.noise[np.ix_(rows.sensors, rows.sensors)] / np.outer(usual, usual)
            self._inverse = np.linalg.inv(correlation) * np.sqrt(np.outer(presence, presence))
        self._pull = self._weigh(self._C.T).T
        information, prior = self._C.T @ self._pull, model.A @ P @ model.A.T + model.Q
        self._posterior = np.linalg.solve(np.eye(model.n) + prior @ information, prior)
        self._closed_loop = model.A - self._posterior @ information @ model.A
        self._known: dict[int, Floats] = {}

    def of(self, slot: int) -> Signature:
        return Signature(*self.of_each([slot])[0])

    def of_each(self, slots: list[int]) -> Floats:
        """slots × (shape, test) × ages × sensors."""
        if new := [slot for slot in slots if slot not in self._known]:
            shifts = self.shifts(new, _AGES[-1])
            own = np.zeros((len(new), len(_AGES), len(self._C)))
            own[np.arange(len(new)), :, new] = 1
            residuals = own - shifts[:, _AGES] @ self._C.T
            weights = self._weigh(own - shifts[:, _AGES - 1] @ self._A.T @ self._C.T)
            variances = np.maximum((weights * residuals).sum(axis=-1, keepdims=True), 1e-12)
            # One that is often absent has too few steps in common with the others.
            tests = np.where(
                self._presence[new, None, None] > 0.5, weights * self._spread / np.sqrt(variances), own
            )
            shapes = residuals / np.where(self._spread > 0, self._spread, np.inf)
            self._known.update(zip(new, np.stack([shapes, tests], axis=1), strict=True))
        return np.array([self._known[slot] for slot in slots])

    def shifts(self, slots: list[int], steps: int) -> Floats:
        """δ[0] … δ[steps] for each slot, under a bias of one noise deviation."""
        pushes = self._pull[slots] @ self._posterior.T
        shifts = np.zeros((steps + 1, *pushes.shape))
        for age in range(1, len(shifts)):
            shifts[age] = shifts[age - 1].dot(self._closed_loop.T) + pushes
        return shifts.swapaxes(0, 1)

    def _weigh(self, rows: Floats) -> Floats:
        return rows * self._presence if self._inverse is None else rows @ self._inverse
