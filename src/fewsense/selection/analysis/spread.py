"""How widely the states range with no sensors: the yardstick of `--normalise`."""

import numpy as np

from fewsense.arrays import Floats, symmetric
from fewsense.estimators import riccati
from fewsense.models.model import Model
from fewsense.selection.analysis.gramian import spectral_radius, state_clarity

LEAK_STEPS = 1000
_LASTING = 1 - 1e-6
# Rounding splits a chain of three integrators by about 1e-5.
_SPLIT = 1e-4


def long_run_spread(model: Model) -> Floats:
    """Σ = A Σ Aᵀ + Q. Modes that would make it unbounded are first made to fade over 1,000 steps.

    They are parted from the other modes, so a quantity that does not depend on them keeps its true variance.
    """
    if model.stationary_covariance is not None:
        return model.stationary_covariance
    from scipy.linalg import schur, solve_sylvester

    radius = spectral_radius(model.A)
    scale = state_clarity(model.A, model.C, radius)
    A = model.A * scale[:, None] / scale
    sizes = np.abs(np.linalg.eigvals(A))
    edge = 1 - _SPLIT if (sizes >= _LASTING).any() else 1.0
    form, basis, k = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) >= edge)
    # The projector onto the first k modes along the others is [[I, X], [0, 0]], with T₁₁X − XT₂₂ = T₁₂.
    projector = np.diag(np.arange(model.n) < k).astype(float)
    if 0 < k < model.n:
        projector[:k, k:] = solve_sylvester(form[:k, :k], -form[k:, k:], form[:k, k:])
    fade = (1 - 1 / LEAK_STEPS) / max(radius, 1.0)
    faded = basis @ (form - (1 - fade) * form @ projector) @ basis.T
    spread = riccati.summed(faded.T, model.Q * np.outer(scale, scale), 24)
    return symmetric(spread) / np.outer(scale, scale)
