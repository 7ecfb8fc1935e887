"""Where the Kalman filter settles while every sensor reports."""

from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats, square_root
from fewsense.errors import InputError
from fewsense.estimators import riccati
from fewsense.estimators.updates import Solved
from fewsense.estimators.whitening import Present, Sensors

# An unstable mode that no noise excites is given this share of its prior, until it has settled.
_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class SteadyState:
    """x ← x + `gain` (y − ŷ). `P` is the covariance after that update, and `prior` that before it.

    A predictor, such as that of MATLAB's or python-control's `dlqe`, has the gain A `gain`.
    """

    gain: Floats
    P: Floats
    prior: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.P.diagonal())


def steady_state(sensors: Sensors) -> SteadyState:
    """The solution of P⁻ = A P Aᵀ + Q and P = (I − K C) P⁻, with K = P⁻ Cᵀ (C P⁻ Cᵀ + R)⁻¹."""
    model = sensors.model
    excited = model.Q.diagonal()
    floor = (
        _FLOOR * np.where(excited > 0, excited, model.P0.diagonal()) * (model.stationary_covariance is None)
    )
    if (settled := riccati.steady_covariances(model, np.arange(model.m), floor)) is None:
        raise InputError(
            "the filter never settles, since no sensor sees an unstable or marginal state. Add one that "
            "does; fewsense.select(model) names the state."
        )
    present = Present(sensors, np.ones(model.m, dtype=bool))
    gain = present.raw_gain(Solved(square_root(settled[0]), present.H).gain)
    return SteadyState(gain, settled[1], settled[0])
