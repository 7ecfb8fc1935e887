"""A plant with an operating point, and a scheduled one, through the whole core."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fewsense
from fewsense.runtime.checkpoint import CheckpointFile
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun, Scenario, Site
from harness import heated_pipe as pipe
from harness.support import random_model


@pytest.fixture(scope="module")
def piped():
    """A plan with a rotation, and the states, readings and inputs of a whole swing of the flow."""
    plan = fewsense.plan_for(pipe.scheduled(), ["water0", "water9"])
    others = [name for name in pipe.SENSORS if name not in plan.names]
    rotation = tuple((others[7 * step % 24],) for step in range(24))
    return replace(plan, rotation=rotation), *pipe.run(420)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors[50:])))


@pytest.mark.parametrize("late", [False, True])
def test_a_heated_pipe_is_trusted_and_as_good_as_an_extended_filter(piped, late):
    plan, X, Y, U = piped
    run = DryRun(plan, Settings(shadow="always"))
    faults = [{"kind": "delay", "steps": 2, "probability": 0.1, "sensors": "chosen"}] * late
    steps = list(run.play(Site(plan.model, Scenario(faults=faults), chosen=plan.names, log=(Y, U))))
    heard = np.full_like(Y, np.nan)
    for k, step in enumerate(steps):
        sensors = [*plan.indices, *plan.turns[round(step.t) % 24]]
        heard[k, sensors] = Y[k, sensors]
    errors = np.array([step.estimate.x for step in steps]) - X
    assert rms(errors) < (1.15 if late else 1.05) * rms(pipe.extended(heard, U) - X)
    assert rms(errors / [step.estimate.std for step in steps]) == pytest.approx(1, abs=0.1)
    assert np.mean([step.trusted for step in steps]) >= 0.95 and not [e for e in run.events if e.warning]


def test_replay_smooths_and_an_input_outside_the_schedule_ends_trust(piped):
    plan, _, Y, U = piped
    log = pd.DataFrame(np.c_[Y, U], columns=pipe.SENSORS + pipe.INPUTS)
    live, hindsight = fewsense.Replay(plan, log), fewsense.Replay(plan, log, smooth=True)
    live.estimates(), hindsight.estimates()
    assert 0.92 < live.scores.coverage < 0.97 and hindsight.scores.rmse < live.scores.rmse
    log.loc[100:, "flow"] = 1.7
    beyond = fewsense.Replay(plan, log[:105])
    beyond.estimates()
    assert beyond.trusted[90:100].all() and not beyond.trusted[100:].any()


def test_a_run_leaves_a_state_that_another_schedule_takes_up(piped, fewsense_rig, tmp_path):
    plan, _, Y, U = piped
    log = pd.DataFrame(np.c_[Y, U], columns=pipe.SENSORS + pipe.INPUTS)
    trial = fewsense_rig(plan, plant=log[:80], state=str(tmp_path))
    trial.assert_error_within(1.3)
    checkpoint, event = CheckpointFile(tmp_path, "main", plan.model.replace(R=0.02), "data").load()
    assert "carried over" in event.message
    np.testing.assert_allclose(checkpoint.belief.estimate.x, trial.steps[-1].estimate.x, atol=0.5)


def test_readings_between_steps_do_not_depend_on_where_zero_is():
    def estimates(x_op):
        model = random_model(
            3, 4, A=np.diag([0.95, 0.8, 0.7]), B=None, D=None, inputs=None, x_op=x_op, x0=x_op
        )
        site = Site(model, Scenario(devices=[{"phase": "random"}]))
        run = DryRun(fewsense.plan_for(model, [0, 1, 2]), Settings(shadow="off"), real_waits=True)
        return np.array([step.estimate.x for step in run.play(site, 60)]) - x_op

    np.testing.assert_allclose(estimates(300.0), estimates(0.0), atol=1e-6)
