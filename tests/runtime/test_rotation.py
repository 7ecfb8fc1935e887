"""Rotating sensors: scored, then fused, alike in the core, in replay and over a broker."""

import asyncio

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.watching.monitor import judge
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.scenario import Scenario
from fewsense.simulators.site import Site
from harness.brokers import Probe, wait_until
from harness.filter_oracles import filterpy_run, trajectory
from harness.logs import frame
from harness.support import random_model
from harness.trials import Trial
from tests.runtime.bench import START, dropped

MODEL = random_model(4, 12, dt=1.0, offset=np.arange(12.0))
PLAN = fewsense.select(MODEL, budget=3, rotating=2)
_, Y = trajectory(MODEL, 60)


def by_filterpy(plan, rows, first):
    heard = np.full_like(rows, np.nan)
    for k, row in enumerate(rows):
        sensors = [*plan.indices, *plan.turns[(first + k) % len(plan.turns)]]
        heard[k, sensors] = row[sensors]
    return filterpy_run(plan.model, heard)[0]


def played(plan, rows, *faults, **settings):
    run = DryRun(plan, Settings(shadow="off", **settings))
    steps = list(run.play(Site(plan.model, Scenario(faults=faults), log=(rows, None))))
    dropped(run.engine)
    return run, steps


@pytest.mark.parametrize("clock", ["wall", "data"])
@pytest.mark.parametrize("correlated", [False, True])
def test_each_step_fuses_its_own_turn(clock, correlated):
    plan = fewsense.select(random_model(4, 12, correlated=True), budget=3, rotating=2) if correlated else PLAN
    rows = trajectory(plan.model, 60)[1]
    _, steps = played(plan, rows, clock=clock)
    assert_allclose([step.estimate.x for step in steps], by_filterpy(plan, rows, START), atol=1e-8)
    assert {step.status for step in steps} == {"ok"}


def test_a_turn_is_scored_against_the_estimate_without_it():
    step = played(PLAN, Y)[1][30]
    rows = Y[:31].copy()
    rows[30, step.turn.sensors] = np.nan
    virtual = MODEL.C @ by_filterpy(PLAN, rows, START)[30] + MODEL.offset
    assert_allclose(step.turn.errors, (Y[30] - virtual)[step.turn.sensors], atol=1e-8)


def test_replay_gives_the_same_and_scores_only_what_was_not_heard():
    replay = fewsense.Replay(PLAN, frame(Y, MODEL.sensors, period="s"))
    x = np.vstack([block.x for block in replay.run()])
    assert_allclose(x, by_filterpy(PLAN, Y, replay.log.first_step), atol=1e-8)
    heard = sum(len(PLAN.turns[(replay.log.first_step + k) % len(PLAN.turns)]) for k in range(60))
    assert replay.scores.counts.sum() == 60 * 9 - heard


def test_a_missing_rotating_sensor_delays_nothing():
    absent = PLAN.rotation[0][0]
    run, steps = played(PLAN, Y, {"kind": "death", "sensors": absent})
    assert max(step.ready_at - step.t for step in steps) <= 0.021
    assert all(step.trusted and step.status == "ok" for step in steps) and not run.events


@pytest.mark.parametrize("size", [8, 500])
def test_a_faulty_rotating_sensor_is_named_and_spoils_nothing(size):
    plan = fewsense.select(random_model(4, 12, Q=0.01), budget=3, rotating=2)
    name = plan.rotation[0][0]
    fault = {"kind": "bias", "sensors": name, "size": size, "start": 30, "stop": 200}
    trial = Trial(plan, shadow="off").play(350, [fault])
    assert trial.names == {f"sensor_faulty:{name}"} and not trial.alarms[-1]
    assert judge(trial.monitor).reason == "The estimate agrees with the sensors that it does not use."
    run = DryRun(plan, Settings(shadow="off"))
    steps = run.play(Site(plan.model, Scenario(faults=[fault])), 200)
    assert np.sqrt(np.mean([((s.estimate.x - run.truth) / s.estimate.std) ** 2 for s in steps])) < 1.25


def test_the_shadow_works_beside_it():
    trial = Trial(PLAN, shadow="always").play(200)
    assert not trial.raised and all(0.5 < level.ratio < 1.6 for level in trial.monitor.levels.values())


def test_a_check_that_is_long_past_is_not_shown_as_current():
    plan = fewsense.select(MODEL.replace(dt=3600), budget=3)
    monitor = Trial(plan).play(175).monitor
    assert "last checked 6 days ago" in judge(monitor).reason and not monitor.evidence_is_current


async def test_over_a_broker_it_subscribes_just_ahead_and_publishes_its_schedule(mosquitto):
    settings = {"broker": mosquitto.url, "clock": "data", "shadow": "off", "max_wait": 20}
    with Probe(mosquitto.url) as probe:
        async with fewsense.Runtime(PLAN, **settings) as runtime:
            steps, x = runtime.steps(), []
            for k, row in enumerate(Y[:30]):
                # A turn is subscribed to a whole step before it is needed.
                await asyncio.to_thread(wait_until, lambda: runtime.link.ready)
                probe.send_rows(MODEL, [row], START + k)
                x.append((await anext(steps)).estimate.x)
            traffic = runtime.vitals().traffic
        schedule = probe.count("rotation", 1)[0]
    assert_allclose(x, by_filterpy(PLAN, Y[:30], START), atol=1e-8)
    assert schedule == {"dt": 1.0, "rotation": [list(turn) for turn in PLAN.rotation]}
    assert traffic.main_messages < 30 * 8 and traffic.subscription_packets > 30
    spent = traffic.main_messages + traffic.subscription_packets
    assert traffic.net_saving == pytest.approx(1 - spent / (30 * 12))
