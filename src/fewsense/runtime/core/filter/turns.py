"""A step's extra readings, from rotating or doubted sensors: each is scored, and only then fused."""

from collections.abc import Container

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.spread import Estimate
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.open_step import OpenStep
from fewsense.runtime.core.step import Turn

TURN_GATE = 4.5
"""In calibrated deviations. It is narrow, since a sensor seldom heard has no past to contradict it."""


def fuse_turn(
    roster: Roster,
    own: Estimate,
    u: Floats | None,
    sensors: Indices,
    taken: OpenStep,
    gates: Floats | float,
    barred: Container[int],
    together_with: tuple[Estimate, Floats],
) -> tuple[Estimate, Turn]:
    """Add these sensors' readings to `own`, the estimate from the roster's members.

    `gates` are in the deviations that the model states. `together_with` is the members' prior and fused
    readings, since correlated noise allows no two stages.
    """
    model, listed = roster.source, sensors.tolist()
    values, noise = np.array([_one(roster, taken, sensor) for sensor in listed]).reshape(-1, 2).T
    rows = model.C[sensors]
    errors = values - rows @ own.x - (model.level(u) if model.p else model.offset)[sensors]
    deviations = np.sqrt(own.spread.variances(rows) + noise)
    within = np.abs(errors) <= deviations * gates
    fused = within & np.array([sensor not in barred for sensor in listed], dtype=bool)
    outcome = Turn(sensors, values, errors, deviations, within, fused, own)
    if not (count := int(np.count_nonzero(fused))):
        return own, outcome
    y, variances = np.full(model.m, np.nan), model.variances.copy()
    y[sensors[fused]], variances[sensors] = values[fused], noise
    prior = own
    if model.correlated:
        prior, y[roster.indices] = together_with
    joined = roster.everyone.estimator.update(Estimate(prior.x, prior.spread), y, u, variances)
    return Estimate(joined.x, joined.spread, own.used + count), outcome


def _one(roster: Roster, taken: OpenStep, sensor: int) -> tuple[float, float]:
    """A sensor's value in the step, and its variance."""
    model = roster.source
    noise = float(model.variances[sensor])
    if sensor not in taken.offsets:
        return taken.values[sensor], noise
    moved, facts = float(roster.everyone.movement[sensor]), model.facts
    one = taken.readings_of(sensor).combined(float(facts.movement[sensor]) or moved / noise)
    if model.fitted:  # its R already holds the timing error of its log
        return one.value, noise + moved * max(0.0, one.distance - 2 * float(facts.timing[sensor]))
    return one.value, noise * one.variance
