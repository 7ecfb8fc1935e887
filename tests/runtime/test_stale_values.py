"""A held value is only as good as its evidence."""

import json

import numpy as np
import pytest

import fewsense
from fewsense.readings.reasons import Reason
from tests.runtime.bench import START
from tests.runtime.played import Played, rooms_model, stamped

MODEL = rooms_model(8)
ON_CHANGE = {"on_change": True}


@pytest.mark.parametrize("fate", ["delivered", "stamped ahead", "shed", "garbled", "unavailable"])
def test_a_report_that_is_dropped_ends_the_hold(fate):
    model = fewsense.Model(0.999 * np.eye(2), np.eye(2), 0.01, 0.01, sensors=["valve", "air"])
    site = Played(fewsense.plan_for(model, model.sensors), sensors={"valve": ON_CHANGE})
    site.send([stamped("valve", 0, 0.3)])
    site.play(50, silent=[0])
    if fate == "shed":
        site.run.router.refuse("sensors/valve", Reason.SHED)
    else:
        spoilt = {"garbled": b'{"t": 1', "unavailable": b"unavailable"}.get(fate)
        sent = stamped("valve", 55 if fate == "stamped ahead" else 50, 3.0)
        site.send([(sent[0], spoilt or sent[1])])
    later = site.play(250, silent=[0])[1:]
    if fate == "delivered":
        assert later[-1].estimate.x[0] == pytest.approx(3.0, abs=0.1)
    else:
        assert not any(step.fused[0] for step in later)
        assert later[-1].estimate.std[0] > 1


def test_a_value_that_is_only_retained_makes_no_spare_and_no_witness():
    plan = fewsense.select(MODEL, budget=3)
    unplugged = sorted(set(range(8)) - set(plan.indices))
    site = Played(plan, defaults=ON_CHANGE)
    for sensor in unplugged:
        site.run.retained[f"sensors/s{sensor}"] = b"25.5"
    site.play(45, silent=unplugged)
    site.send([(f"sensors/{plan.names[0]}", b"unavailable")])
    later = site.play(80, silent=[*unplugged, plan.indices[0]])
    assert site.run.shadow.audits
    assert not any(np.isin(step.sensors[step.fused], unplugged).any() for step in later)
    assert max(site.scores(later, sensor).max(initial=0) for sensor in unplugged) < 4
    assert not any(step.faulty for step in site.steps.values())


@pytest.mark.parametrize("state", [b"offline", None])
def test_an_old_value_is_no_rotating_reading(state):
    plan = fewsense.select(MODEL, budget=3, rotating=1)
    dead = MODEL.sensor_index[plan.rotation[0][0]]
    site = Played(plan, shadow="off", defaults=ON_CHANGE | {"availability_topic": "up/{sensor}"})
    site.run.retained |= {f"up/s{sensor}": b"online" for sensor in range(8) if sensor != dead}
    site.run.retained |= dict(
        [stamped(f"s{dead}", -3 * 86400, 21.3), *[(f"up/s{dead}", state)] * bool(state)]
    )
    steps = site.play(60, silent=[dead])
    heard = {sensor for step in steps if step.turn for sensor in step.turn.sensors.tolist()}
    assert heard and dead not in heard


@pytest.mark.parametrize("defaults", [{}, ON_CHANGE])
def test_a_backlog_is_not_the_present(defaults):
    plan = fewsense.select(MODEL, budget=4)
    site = Played(plan, shadow="off", defaults=defaults)
    site.play(20)
    draining = []
    for first in range(-3600, -100, 140):
        site.send([stamped(name, k, 26.0) for k in range(first, first + 140, 20) for name in plan.names])
        draining += site.play(1, silent=range(8))
    live = site.play(30)
    assert all(abs(step.virtual[plan.names[0]].value - 26) > 2 for step in draining)
    assert all(step.trusted for step in live[-15:])
    assert site.scores(live, plan.indices[0]).max() < 4


def test_a_device_that_goes_offline_is_held_no_longer():
    plan = fewsense.select(MODEL, budget=4)
    gone = plan.indices[0]
    site = Played(plan, shadow="off", defaults=ON_CHANGE | {"availability_topic": "up/{sensor}"})
    site.play(20, message=lambda name, k, value: (f"sensors/{name}", json.dumps(value).encode()))
    site.send([(f"up/s{gone}", b"offline")])
    later = site.play(30, silent=[gone])
    assert later[0].t == START + 20
    assert not any(gone in step.sensors[step.fused] for step in later)
