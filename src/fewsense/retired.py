"""Released helpers that fewsense itself does not call. `moved` serves them at their released paths."""

import numpy as np

from fewsense.arrays import Floats
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.storage import StrPath


def read_plan(path: StrPath, actuators: bool) -> Plan:
    return load_plan(path, actuators=actuators)


def kalman_update(P: Floats, C: Floats, R: Floats) -> tuple[Floats, Floats]:
    """The transposed gain Kᵀ = (C P Cᵀ + R)⁻¹ C P, and the updated covariance P − K C P."""
    link = C @ P
    gain = np.asarray(np.linalg.solve(link @ C.T + R, link), dtype=float)
    after = P - link.T @ gain
    return gain, 0.5 * (after + after.T)
