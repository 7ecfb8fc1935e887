"""Reloads, restarts, outages, leaps of the clock and pauses, on simulated time."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.verdict.standings import State
from fewsense.simulators.dry_run import DryRun
from tests.runtime.bench import START
from tests.runtime.played import Played, rooms_model, stamped

MODEL = rooms_model()
PLAN = fewsense.select(MODEL, budget=6)
CHOSEN, ALL = int(PLAN.indices[0]), range(MODEL.m)


def unstamped(name, k, value):
    return f"sensors/{name}", repr(float(value)).encode()


@pytest.fixture(params=["reload", "restart"])
def interrupt(request, tmp_path):
    def reload(run):
        run.switch_plan(run.plan, run.settings.replace(virtual="all"))

    return reload if request.param == "reload" else lambda run: run.restart(tmp_path)


def test_a_named_sensor_stays_out_until_it_is_mended(interrupt):
    site = Played(PLAN)
    site.play(40)
    site.play(80, bias={CHOSEN: 1.0})
    before = site.standings.out[CHOSEN]
    interrupt(site.run)
    assert site.standings.out[CHOSEN] == before and before.fault
    after = site.play(60, bias={CHOSEN: 1.0})
    assert all(CHOSEN in step.faulty and CHOSEN not in step.sensors[step.fused] for step in after)
    assert max(site.scores(after, sensor).max(initial=0) for sensor in ALL) < 4
    site.play(60)
    assert site.standings.state(CHOSEN) is State.SOUND


def test_a_dead_sensor_s_alarm_stays_up(interrupt):
    site = Played(PLAN)
    site.play(20)
    site.play(30, silent=[CHOSEN])
    interrupt(site.run)
    site.play(2, silent=[CHOSEN])
    assert list(site.run.judge.board.active) == [f"sensor_silent:{MODEL.sensors[CHOSEN]}"]


def test_an_input_of_the_open_step_lasts(interrupt):
    model = fewsense.Model(0.9, [[1], [1]], 0.01, 1.0, B=1.0, inputs=["heater"])
    run = DryRun(fewsense.plan_for(model, model.sensors), Settings(shadow="off"))
    steps = list(run.send(START, [("inputs/heater", b"0.0")]))
    for k in range(40):
        steps += run.send(START + k, [unstamped(name, k, 0.0) for name in model.sensors])
        if k == 30:
            steps += run.send(START + k + 0.3, [("inputs/heater", b"0.3")])
            interrupt(run)
    assert steps[-1].u.tolist() == [0.3] and steps[-1].trusted


def test_an_input_that_was_never_heard_is_named_and_ends_trust():
    model = fewsense.Model(0.9, [[1], [1]], 0.01, 1.0, B=1.0, inputs=["heater"])
    run = DryRun(fewsense.plan_for(model, model.sensors), Settings(shadow="off"))
    steps = []
    for k in range(20):
        if k == 10:
            assert "heater has never been heard" in run.judge.verdict().reason.replace("'", "")
        messages = [unstamped(name, k, 0.0) for name in model.sensors]
        steps += run.send(START + k, [("inputs/heater", b"0")] * (k == 10) + messages)
    assert [step.trusted for step in steps] == [False] * 10 + [True] * 10


@pytest.mark.parametrize("cause", ["outage", "leap"])
def test_audits_go_on_and_trust_returns(cause):
    site = Played(PLAN)
    site.play(23, message=unstamped)
    assert site.run.shadow.wants_readings
    if cause == "outage":
        site.run.set_connected(False)
        assert not any(step.trusted for step in site.play(120, message=unstamped))
        site.run.set_connected(True)
    else:
        site.run.pause()
        site.k += 3 * 3600
        site.send([])
        site.take(site.run.wake())
    audits, after = site.run.shadow.audits, site.play(600, message=unstamped)
    assert site.run.shadow.audits >= audits + 2
    assert np.mean([step.trusted for step in after[5:]]) > 0.97 and after[5].trusted


def test_trust_returns_soon_after_a_mismatch_that_only_an_audit_could_see():
    site = Played(PLAN)
    bias = {sensor: 1.0 for sensor in ALL if sensor not in PLAN.indices}
    assert not site.play(150, bias=bias)[-1].trusted
    trusted = [step.trusted for step in site.play(100)]
    assert all(trusted[30:])


def test_readings_that_waited_through_a_pause_are_not_new_and_nobody_is_blamed():
    site = Played(PLAN)
    site.play(30, message=unstamped)
    site.run.pause()
    assert not site.play(140, message=unstamped)
    after = site.take(site.run.wake()) + site.play(40, message=unstamped)
    assert max(site.scores(after, sensor).max() for sensor in ALL) < 4
    assert after[-35].trusted and not site.said("sensor_lost") and not site.standings.out


@pytest.mark.parametrize("phase", [0, 0.25, 0.5])
def test_run_and_replay_agree_whenever_in_the_step_a_site_reports(phase):
    hour, rng = 3600.0, np.random.default_rng(0)
    plan = fewsense.plan_for(fewsense.Model(0.98, np.ones((3, 1)), 1.0, 0.01, dt=hour), ["s0", "s1"])
    times = (START // hour + phase + np.arange(100)) * hour
    readings = np.cumsum(rng.normal(size=(100, 1)), axis=0) + 0.1 * rng.normal(size=(100, 3))
    run, steps = DryRun(plan, Settings(shadow="off"), real_waits=True), {}
    for t, row in zip(times, readings, strict=True):
        messages = [(f"sensors/s{at}", json.dumps({"t": t, "v": row[at]}).encode()) for at in (0, 1)]
        steps |= {round(step.t): step for step in run.send(t + 0.05, messages)}
    log = pd.DataFrame(readings, columns=plan.model.sensors).assign(time=times)
    blocks = list(fewsense.Replay(plan, log).run())
    x, std = np.vstack([block.x for block in blocks]), np.vstack([block.x_std for block in blocks])
    live = [steps[round(t)].estimate for t in times[30:-1]]
    assert_allclose([estimate.x for estimate in live], x[30:-1], atol=1e-3)
    assert_allclose([estimate.std for estimate in live], std[30:-1], rtol=0.02)


def test_a_sensor_on_the_half_step_is_in_every_step():
    site = Played(PLAN, shadow="off")
    name = MODEL.sensors[CHOSEN]
    steps = site.play(30, message=lambda sensor, k, value: stamped(sensor, k - 0.5 * (sensor == name), value))
    assert len(steps) > 25 and all(step.fused.all() for step in steps)
