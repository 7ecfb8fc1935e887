"""A model that follows its site, and does not follow a fault."""

import numpy as np
import pandas as pd
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose

import fewsense
from fewsense.replay.playback import Playback
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.core import Core
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.site import Site
from harness.months import CASES, Run, quiet_fit, rooms
from harness.support import random_model, real_data

FIT_ROWS = 1000
LOG = rooms(3000)
MODEL = quiet_fit(LOG[:FIT_ROWS])
ROTATING, FIXED = fewsense.select(MODEL, budget=3, rotating=1), fewsense.select(MODEL, budget=4)
STEADY = LOG[FIT_ROWS:].to_numpy()
UNCHOSEN = next(at for at in range(MODEL.m) if at not in ROTATING.indices)


def drifting(readings, by=0.6):
    """Each room wanders off by itself, as the seasons make them."""
    return readings + np.linspace(0, by, len(readings))[:, None] * np.random.default_rng(0).normal(size=12)


def learner_of(run):
    return run.playback.core.learning.learner


@pytest.mark.parametrize(("plan", "most"), [(ROTATING, 0.6), (FIXED, 0.8)], ids=["rotating", "audits"])
def test_a_drifting_site_is_followed_and_the_intervals_hold(plan, most):
    readings = drifting(STEADY)
    run = Run.of(plan, readings)
    assert run.over(Run.of(plan, readings, learn=False)) < most
    assert 0.9 < run.held < 0.975 and run.share_trusted > 0.9
    assert run.faulty.any(axis=1).mean() < 0.1
    assert learner_of(run).creep.moved > 0.2


@pytest.mark.parametrize("period", ["h", "min", "s"])
@pytest.mark.slow
def test_learning_costs_a_steady_site_nothing_at_any_step(period):
    log = rooms(3000, seed=1, period=period)
    plan = fewsense.select(quiet_fit(log[:1500]), budget=3, rotating=1)
    run = Run.of(plan, log[1500:].to_numpy())
    assert learner_of(run).updates > 3
    assert run.over(Run.of(plan, run.readings, learn=False)) < 1.02
    assert 0.92 < run.held < 0.975 and not run.faulty.any()


def test_only_a_model_from_the_new_fit_learns_unasked():
    def learns(model, **settings):
        return Core(fewsense.plan_for(model, model.sensors[:3]), Settings(**settings)).learning.learner

    frozen, brought = quiet_fit(LOG[:300], frozen=True), random_model(2, 5)
    assert learns(MODEL) and not learns(MODEL, learn=False)
    assert not learns(frozen) and not learns(brought)
    assert learns(frozen, learn=True) and learns(brought, learn=True)


def test_a_jump_is_named_and_not_learnt():
    readings = STEADY[:1200].copy()
    readings[300:900, UNCHOSEN] += 2.0
    run = Run.of(ROTATING, readings)
    assert run.faulty[400:900, UNCHOSEN].all() and not run.faulty[-100:].any()
    assert abs(np.mean((run.values - STEADY[:1200])[700:900, UNCHOSEN])) < 0.2
    assert np.median(run.std[700:900, UNCHOSEN]) < 1.5 * np.median(run.std[100:300, UNCHOSEN])


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "rotating", "size"), [(3, 1, 5), (3, 0, 5), (5, 0, 10), (6, 2, -10)])
def test_a_jump_in_a_real_house_with_gaps_names_its_sensor_and_no_other(budget, rotating, size):
    case = CASES["House"]
    real_data(case.file)
    frame = case.frame()
    model = quiet_fit(frame[: case.fit_rows])
    plan = fewsense.select(model, budget=budget, rotating=rotating, normalise=True)
    healthy = frame[list(model.sensors)].to_numpy()[case.fit_rows :][:750]
    for sensor in plan.indices:
        readings = healthy.copy()
        readings[600:, sensor] += size * np.nanstd(healthy[:700, sensor])
        assert np.flatnonzero(Run.of(plan, readings).faulty[600:].any(axis=0)).tolist() == [sensor]


@pytest.mark.parametrize(("period", "most"), [("h", 2e-3), ("s", 1e-5)])
def test_a_learning_filter_is_filterpys_under_each_steps_model(period, most):
    log = rooms(3000, period=period)
    plan = fewsense.select(quiet_fit(log[:FIT_ROWS]), budget=4)
    steps = list(Playback(plan, drifting(log[FIT_ROWS:].to_numpy()), gate=0).steps())
    x, P, chosen = steps[0].estimate.x, steps[0].estimate.P, plan.indices
    for step in steps[1:]:
        model = step.model
        x, P = kalman.predict(x, P, model.A, model.Q, model.drift)
        y, R = step.readings - model.offset[chosen], np.diag(model.variances[chosen])
        x, P = kalman.update(x, P, y, R, model.C[chosen])
        std = np.sqrt(P.diagonal())
        assert np.abs((step.estimate.x - x) / std).max() < most
        assert_allclose(step.estimate.std, std, rtol=most)
    assert len({step.model for step in steps}) > 5


def test_a_sensor_that_creeps_gets_a_notice_in_its_unit():
    plan = fewsense.select(MODEL.replace(units=["°C"] * 12), budget=3, rotating=1)
    readings = STEADY.copy()
    readings[:, UNCHOSEN] += np.linspace(0, 1.2, len(readings))
    run = Run.of(plan, readings)
    notices = [event for event in run.playback.events if event.kind == "sensor_crept"]
    assert {event.sensor for event in notices} == {MODEL.sensors[UNCHOSEN]}
    assert "°C higher" in notices[0].message
    assert learner_of(run).creep.crept[UNCHOSEN] == pytest.approx(1.1, abs=0.35)


def test_wider_intervals_do_not_hide_that_the_promise_is_broken():
    noise = np.random.default_rng(0).normal(size=STEADY.shape) * np.linspace(0, 0.6, len(STEADY))[:, None]
    run = Run.of(ROTATING, STEADY + noise)
    assert "error_above_plan" in run.playback.judge.board.active
    assert run.held > 0.88
    assert not Run.of(ROTATING, STEADY[:600]).playback.judge.board.raised["error_above_plan"]


def test_a_limit_that_is_passed_is_named():
    plan = fewsense.select(MODEL, max_error=0.2)
    loosest = int(np.argmax(plan.predicted.sensor_errors))
    readings = STEADY.copy()
    readings[:, loosest] += np.random.default_rng(0).normal(size=len(STEADY)) * np.linspace(0, 0.35, 2000)
    events = Run.of(plan, readings, shadow="always").playback.events
    assert any(f"{MODEL.sensors[loosest]!r}" in e.message and "limit of 0.2" in e.message for e in events)


def played(run, readings):
    return list(run.play(Site(MODEL, log=(readings, None))))


def test_replay_learns_just_as_run_does():
    readings = drifting(STEADY[:500])
    live = DryRun(FIXED, Settings(shadow="off"))
    steps = played(live, readings)
    replay = fewsense.Replay(FIXED, pd.DataFrame(readings, LOG.index[:500], MODEL.sensors))
    assert live.core.learning.learner.updates > 5
    assert_allclose(replay.estimates()[-1], [v.value for v in steps[-1].virtual.values()], atol=1e-6)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_what_was_learnt_lasts(how, tmp_path):
    run = DryRun(ROTATING, Settings())
    played(run, drifting(STEADY[:400]))
    before = run.core.learning
    if how == "reload":
        run.switch_plan(ROTATING, run.settings.replace(virtual="all"))
    else:
        run.restart(tmp_path)
    after = run.core.learning
    assert after is not before and np.abs(before.model.offset - MODEL.offset).max() > 0.05
    assert_allclose(after.model.offset, before.model.offset, atol=1e-6)
    assert_allclose(after.model.C, before.model.C, atol=0.01)
    assert_allclose(after.widths.own, before.widths.own, rtol=1e-3)


def test_the_fitted_model_is_there_to_go_back_to():
    run = DryRun(ROTATING, Settings())
    played(run, drifting(STEADY[:200]))
    assert run.core.learning.model is not MODEL
    run.switch_plan(ROTATING, run.settings.replace(learn=False))
    assert run.engine.roster.source is ROTATING.model
