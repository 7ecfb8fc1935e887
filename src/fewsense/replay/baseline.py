"""What a site would do without a filter: read each sensor off the one chosen sensor that is most like it."""

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.logs.log import held
from fewsense.readings.habits.angles import shortest
from fewsense.replay.scores import Scores
from fewsense.selection.plans.plan import Plan


def single_sensor_scores(plan: Plan, readings: Floats, unchosen: Indices) -> Scores:
    """ŷᵢ = mᵢ + (Σᵢⱼ / Σⱼⱼ)(yⱼ − mⱼ), with the model's own means and covariances, and j's last reading."""
    model, chosen = plan.model, plan.indices
    spread = model.stationary_covariance
    spread = model.P0 if spread is None or not spread.any() else spread
    links = model.C[unchosen] @ spread @ model.C[chosen].T
    variances = np.vecdot(model.C[chosen] @ spread, model.C[chosen]) + model.variances[chosen]
    present = np.isfinite(readings[:, chosen]).any(axis=0)
    best = np.where(present, links**2 / variances, -1.0).argmax(axis=1)
    gains = links[np.arange(len(unchosen)), best] / variances[best]
    usual = model.usual_readings
    last = held(shortest(readings[:, chosen] - usual[chosen], model.facts.wraps[chosen]))
    errors = usual[unchosen] + gains * last[:, best] - readings[:, unchosen]
    scores = Scores([model.sensors[sensor] for sensor in unchosen])
    scores.add(shortest(errors, model.facts.wraps[unchosen]), np.full_like(errors, np.nan))
    return scores
