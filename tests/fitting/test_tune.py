import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import fewsense
from fewsense import InputError, Model, Notice, Scheduled, tune
from fewsense.fitting.tuning.tune import tune_in_detail
from fewsense.simulators.plants import Plant, heated_plate
from harness.support import cli

CART = Model(
    [[1, 1], [0, 1]], [[1, 0], [1, 0], [0, 1]], 1e-4, [25, 1e4, 1e-4], G=[0.5, 1], B=[0.5, 1], x0=[5e6, 3]
)


def log_of(model, steps, gaps=0.15, inputs=None):
    rng = np.random.default_rng(0)
    plant, rows = Plant(model, rng), []
    for u in rng.normal(size=(steps, model.p)) if inputs is None else inputs:
        rows.append([*np.where(rng.random(model.m) < gaps, np.nan, plant.read(u)), *u])
        plant.step(u)
    return pd.DataFrame(rows, columns=[*model.sensors, *model.inputs])


def assert_deviations(found, wanted, within):
    np.testing.assert_allclose(np.sqrt(found), np.sqrt(wanted), rtol=within)


def test_a_guess_of_one_becomes_as_good_as_the_truth():
    plate = heated_plate(side=6, modes=8)
    result = tune_in_detail(plate.replace(Q=1, R=1), log_of(plate, 600))
    assert result.before.size < 0.15 and not result.doubt and "mode0_0" in str(result)
    assert result.summary()["sensor_std"]["r0c0"] == pytest.approx(0.1, rel=0.15)
    plan, fresh = (
        fewsense.select(result.model, budget=8, minimise="sensors"),
        log_of(plate, 1500, gaps=0)[600:],
    )
    replays = [
        fewsense.Replay(one, fresh.to_numpy(), dt=plate.dt)
        for one in (plan, fewsense.plan_for(plate, plan.names))
    ]
    for replay in replays:
        replay.estimates()
    assert replays[0].scores.rmse < 1.02 * replays[1].scores.rmse
    assert 0.93 < replays[0].scores.coverage < 0.97


def test_a_random_walk_is_statsmodels_likeliest():
    log = log_of(Model([[1]], [[1]], 1500, 15000), 800)
    noise, level = UnobservedComponents(log.s0.to_numpy(), "llevel").fit(disp=False).params
    tuned = tune(Model([[1]], [[1]], 1, 1), log)
    assert_deviations([tuned.Q[0, 0], tuned.R[0, 0]], [level, noise], 0.02)


def test_noise_through_g_with_inputs_and_wild_readings():
    log = log_of(CART, 800)
    log.loc[[100, 300, 301, 500], "s2"] += 50
    result = tune_in_detail(CART.replace(Q=1, R=1, x0=0), log)
    np.testing.assert_array_equal(result.model.G, CART.G)
    assert_deviations(result.model.Q, CART.Q, 0.1)
    assert_deviations(result.model.variances, CART.variances, 0.12)


def test_units_do_not_matter():
    rng, units = np.random.default_rng(1), np.logspace(-4, 4, 4)
    A, C = np.diag([0.9, 0.7, 0.8, 0.95]), rng.normal(size=(7, 4)) * np.logspace(-3, 3, 7)[:, None]
    model = Model(A, C / units, units**2, np.logspace(-3, 3, 7) ** 2)
    tuned = tune(model.replace(Q=1, R=1), log_of(model, 800))
    assert_deviations(tuned.Q.diagonal(), units**2, 0.15)


def test_a_continuous_model_is_tuned_in_its_own_channels():
    spring = {"A": [[0, 1], [-4, -0.4]], "C": np.eye(2), "G": np.eye(2), "dt": 0.5, "continuous": True}
    true = fewsense.load_model(spring | {"Q": [0.02, 3], "R": 0.01})
    result = tune_in_detail(spring | {"Q": 1, "R": 1}, log_of(true, 800))
    assert result.found[1] == pytest.approx(3**0.5, rel=0.1)
    assert_deviations(result.model.Q, true.Q, 0.1)


def test_a_schedule_shares_its_noise_and_zeros_stay():
    def model(Q, R):
        points = [
            Model([[a, 0], [1, 0]], np.eye(2), [Q, 0], [R, 0], B=[a, 0], inputs=["load"]) for a in (0.2, 0.9)
        ]
        return Scheduled(points, "load", [0, 1])

    tuned = tune(
        model(1, 1), log_of(model(0.04, 0.25), 600, inputs=(np.arange(600)[:, None] // 30 % 2) * 1.0)
    )
    for point in tuned.models:
        assert_deviations([*point.Q.diagonal(), *point.R.diagonal()], [0.04, 0, 0.25, 0], 0.12)


def test_what_the_log_cannot_mend_is_said():
    plate = heated_plate(side=3, modes=3)
    log = log_of(plate, 300)
    with pytest.warns(Notice, match="too few readings of 'r0c0'"):
        assert tune(plate.replace(R=1), log.drop(columns="r0c0")).variances[0] == pytest.approx(0.01, rel=0.2)
    with pytest.warns(Notice, match="more than the noise is off"):
        tune(plate, log + np.arange(9) % 2)
    with pytest.raises(InputError, match="needs 50"):
        tune(plate, log[:20])
    with pytest.raises(InputError, match="Q is zero"):
        tune(plate.replace(Q=0), log)


def test_the_command_tunes_a_model_file_and_its_next_step_works(tmp_path):
    guess = {"A": [[-0.1]], "C": [[1], [2]], "B": [[0.1]], "inputs": ["heat"], "sensors": ["a", "b"]}
    truth = fewsense.load_model(guess | {"Q": 0.01, "R": [0.04, 4]}, continuous=True, dt=2)
    log_of(truth, 600).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "plant.json").write_text(json.dumps(guess))
    command = ["fit", "log.csv", "--model", "plant.json", "--continuous", "--dt", 2, "-o", "tuned.npz"]
    done = cli(*command, cwd=tmp_path)
    said = done.stdout
    assert "Give Q" not in done.stderr
    tuned = fewsense.load_model(tmp_path / "tuned.npz")
    np.testing.assert_allclose(tuned.A, truth.A)
    assert_deviations([*tuned.variances, tuned.Q[0, 0]], [*truth.variances, truth.Q[0, 0]], 0.2)
    assert "Tuned Q and R on 600 steps" in said and not tuned.learns
    cli(*said.partition("Next: fewsense ")[2].split(), cwd=tmp_path)
    summary = json.loads(cli(*command, "--json", cwd=tmp_path).stdout)
    assert summary["model"] == "tuned.npz" and summary["sensor_std"]["b"] == pytest.approx(2, rel=0.2)
    assert "Drop --states" in cli(*command, "--states", 3, cwd=tmp_path, status=2).stderr
