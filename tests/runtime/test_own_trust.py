"""Trust is each sensor's own: nothing tells a bad sensor from an open door."""

import numpy as np
import pytest

import fewsense
from fewsense.runtime.core.verdict.standings import State
from fewsense.simulators.plants import Plant
from harness.months import Run, quiet_fit, rooms
from tests.runtime.played import Played, rooms_model, stamped

MODEL = rooms_model()
PLAN = fewsense.select(MODEL, budget=6)
CHOSEN = int(PLAN.indices[0])
VIRTUAL = next(sensor for sensor in range(MODEL.m) if sensor not in PLAN.indices)


@pytest.mark.parametrize("room", [CHOSEN, VIRTUAL])
def test_a_contradicted_reading_ends_trust_in_that_value_alone(room):
    site = Played(PLAN, shadow="always")
    site.play(50)
    steps = site.play(80, bias={room: -3.0})
    assert not any(step.trusts(room) for step in steps[6:])
    assert all(step.trusts(other) for step in steps[40:] for other in range(MODEL.m) if other != room)
    assert not steps[-1].virtual[MODEL.sensors[room]].trusted and steps[-1].trusted
    assert any("the sensor, or the plant near it" in message for message in site.said("alarm"))
    assert site.play(100)[-1].trusts(room) and site.standings.state(room) is State.SOUND


@pytest.fixture(scope="module")
def fitted():
    log = rooms(2400, seed=0, period="min")
    return quiet_fit(log[:2000]), log[2000:].to_numpy()


@pytest.mark.parametrize(("budget", "slot"), [(4, 0), (4, 2), (4, None), (12, 5)])
def test_a_door_opens_on_a_fitted_model(fitted, budget, slot):
    """The filter follows a chosen sensor's room, and takes the other rooms along. They are not to blame."""
    model, calm = fitted
    plan, k = fewsense.select(model, budget=budget), np.arange(400)
    room = next(at for at in range(12) if at not in plan.indices) if slot is None else plan.indices[slot]
    readings = calm.copy()
    readings[:, room] -= 3 * np.clip((k - 50) / 10, 0, 1) * np.where(k < 140, 1, np.exp(-(k - 140) / 8))
    run = Run.of(plan, readings, shadow="always" if slot is None else "audit")
    far = np.abs(run.values - readings) > 5 * run.std
    assert np.count_nonzero((far & run.trusted).any(axis=1)) <= 8
    assert run.faulty[100:140, room].all() and np.flatnonzero(run.faulty.any(axis=0)).tolist() == [room]
    assert run.trusted[-50:].mean() > 0.9 and not run.faulty[-1].any()
    assert np.median(run.std[-50:] / run.std[:50]) < 1.3


@pytest.mark.parametrize("fault", ["silent", "frozen", "impossible"])
def test_the_estimate_stands_for_a_sensor_that_is_plainly_broken(fault):
    valid = np.tile([0.0, 40.0], (MODEL.m, 1))
    plan = fewsense.plan_for(MODEL.replace(valid=valid), PLAN.names)
    site, name = Played(plan), MODEL.sensors[CHOSEN]
    site.play(50)
    stuck = {"frozen": round(site.truth[49][CHOSEN], 4), "impossible": 85.0}.get(fault)

    def message(sensor, k, value):
        return stamped(sensor, k, stuck if sensor == name else value)

    steps = site.play(80, silent=[CHOSEN] * (stuck is None), message=message)[40:]
    assert CHOSEN in site.standings.out
    assert len(scores := site.scores(steps, CHOSEN)) > 35 and scores.max() < 4


def test_under_a_mismatch_nobody_is_named():
    site = Played(PLAN, shadow="always")
    site.play(50)
    site.plant = Plant(rooms_model(seed=1), np.random.default_rng(1))
    steps = site.play(200)
    assert "model_mismatch" in site.run.judge.board.active
    assert not any(step.trusted or step.faulty for step in steps[-100:])
