"""A real jump is followed without overshoot, and an error code or a frozen value never is."""

import numpy as np
import pytest

import fewsense
from fewsense.replay.playback import play_steps
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.site import Site

PUSH, JERK = np.array([[0.5], [1]]), np.array([[1 / 6], [0.5], [1]])
INTEGRATORS = {
    "constant velocity": ([[1, 1], [0, 1]], 0.01 * PUSH @ PUSH.T),
    "damped velocity": ([[0.999, 1], [0, 0.95]], 0.01 * PUSH @ PUSH.T),
    "constant acceleration": ([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]], 1e-4 * JERK @ JERK.T),
}
ROOMS = fewsense.Model(A=0.995 * np.eye(4), C=np.eye(4), Q=0.01, R=0.01, offset=20.0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("sensors", [1, 3])
@pytest.mark.parametrize("jump", [20, 1e5])
@pytest.mark.parametrize("plant", INTEGRATORS)
def test_following_a_jump_on_integrators_never_overshoots(plant, jump, sensors):
    A, Q = INTEGRATORS[plant]
    model = fewsense.Model(A, np.eye(len(A))[[0] * sensors], Q, 1.0, P0=100)
    truth = np.where(np.arange(160) < 100, 0.0, jump)
    steps = list(play_steps(fewsense.plan_for(model, model.sensors), truth[:, None] + noise(160, sensors)))
    errors = np.abs([step.estimate.x[0] for step in steps] - truth)
    assert errors.max() < 1.2 * jump
    assert not any(step.trusted for step, error in zip(steps, errors, strict=True) if error > 10)
    if plant != "damped velocity" or jump < 1e5:  # it could not stay so far out
        assert errors[110:].max() < 5


def test_a_plant_with_no_prior_is_right_from_its_first_reading_behind_the_gate():
    model = fewsense.Model(*INTEGRATORS["constant velocity"][:1], [[1, 0]], 0.01 * PUSH @ PUSH.T, 100.0)
    steps = play_steps(fewsense.plan_for(model, ["s0"]), 101_325 + 10 * noise(50, 1))
    assert max(abs(step.estimate.x[0] - 101_325) for step in steps) < 40


@pytest.mark.parametrize("code", [85.0, -127.0])
@pytest.mark.parametrize(("heard", "broken"), [(1, 1), (4, 1), (3, 2), (4, 4)])
@pytest.mark.parametrize("onset", [0, 30])
def test_an_error_code_is_never_adopted(code, heard, broken, onset):
    rows = 20 + 0.1 * noise(120, 4)
    rows[onset:, :broken] = code
    steps = list(play_steps(fewsense.plan_for(ROOMS, ROOMS.sensors[:heard]), rows))
    assert max(np.abs(step.estimate.x).max() for step in steps) < 1
    if broken == heard or 2 * broken < heard:
        assert steps[-1].trusted == (broken < heard)


def test_the_range_from_a_log_keeps_a_code_out_where_the_model_has_no_spread():
    model = ROOMS.replace(A=np.eye(4), P0=1, valid=[[-10, 50]] * 4)
    rows = 20 + 0.1 * noise(100, 4)
    rows[30:, 0] += 65
    assert (
        max(abs(step.estimate.x[0]) for step in play_steps(fewsense.plan_for(model, model.sensors), rows)) < 1
    )


def test_a_value_outside_valid_is_no_reading():
    rows = 20 + 0.1 * noise(40, 4)
    rows[10:20, 0] = 21.5
    run = DryRun(
        fewsense.plan_for(ROOMS, ROOMS.sensors), Settings(defaults={"valid": [19, 21]}, shadow="off")
    )
    steps = list(run.play(Site(ROOMS, log=(rows, None))))
    assert run.engine.ledger.totals()["out_of_range"] == 10 and steps[15].estimate.used == 3
    assert "21.5 is outside [19, 21]" in run.events[0].message


def test_a_frozen_value_is_named_with_no_other_sensor_to_go_by():
    rows = 20 + 0.1 * noise(60, 4)
    rows[30:, 2] = rows[29, 2]
    steps = list(play_steps(fewsense.plan_for(ROOMS, ROOMS.sensors), rows))
    assert not steps[34].faulty and steps[38].faulty == {2} == steps[-1].faulty


@pytest.mark.parametrize(
    "rows",
    [
        np.full((200, 4), 20.3),
        (20 + 0.05 * noise(200, 4)).round(1),
        (20 + 0.1 * noise(200, 4)).round(),
        np.where(np.arange(200)[:, None] < 50, 0.1 * noise(200, 4), 0.0),
    ],
    ids=["steady", "rounded", "coarse", "zero"],
)
def test_a_steady_value_is_not_frozen(rows):
    model = ROOMS.replace(offset=round(rows[0, 0]))
    assert not any(step.faulty for step in play_steps(fewsense.plan_for(model, model.sensors), rows))
