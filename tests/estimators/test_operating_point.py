"""A model with an operating point gives what the same model gives on deviations, moved to that point."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fewsense
from fewsense import KalmanFilter, LeastSquares, Model
from fewsense.simulators.plants import Plant

X_OP, U_OP = np.array([60.0, -20.0, 5.0]), np.array([3.0, 40.0])


def pair():
    rng = np.random.default_rng(0)
    A = np.diag([0.9, 0.8, 0.7]) + 0.05 * rng.standard_normal((3, 3))
    C, B, D = rng.standard_normal((4, 3)), rng.standard_normal((3, 2)), rng.standard_normal((4, 2))
    about_zero = Model(A, C, 0.1, 0.2, B=B, D=D, offset=1.0)
    return about_zero, about_zero.replace(x_op=X_OP, u_op=U_OP), C @ X_OP + D @ U_OP


def log(gaps):
    rng = np.random.default_rng(1)
    Y = rng.standard_normal((400, 4))
    return np.where(rng.random(Y.shape) < gaps, np.nan, Y), rng.standard_normal((400, 2))


def test_a_plant_at_sixty_is_estimated_at_sixty():
    track = KalmanFilter(Model([[0.9]], [[1]], 0.01, 1.0, x_op=60)).filter(np.full((200, 1), 60.0))
    np.testing.assert_allclose(track.x, 60)


@pytest.mark.filterwarnings("ignore::fewsense.Notice")
@pytest.mark.parametrize("method", ["filter", "smooth"])
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("driven", [True, False])
def test_whole_logs(method, gaps, driven):
    (about_zero, model, level), (Y, U) = pair(), log(gaps)
    wanted = getattr(KalmanFilter(about_zero), method)(Y, U if driven else None)
    found = getattr(KalmanFilter(model), method)(Y + level, U + U_OP if driven else None)
    np.testing.assert_allclose(found.x, wanted.x + X_OP, atol=1e-8)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood)


@pytest.mark.parametrize("kind", [KalmanFilter, LeastSquares])
@pytest.mark.parametrize("driven", [True, False])
def test_steps_and_skips(kind, driven):
    (about_zero, model, level), (Y, U) = pair(), log(0)
    plain, moved = kind(about_zero), kind(model)
    for y, u in zip(Y, U, strict=True):
        wanted, found = (
            plain.step(y, u if driven else None),
            moved.step(y + level, u + U_OP if driven else None),
        )
        np.testing.assert_allclose(found.x, wanted.x + X_OP, atol=1e-7)
    np.testing.assert_allclose(moved.skip(found, 7, u + U_OP).x, plain.skip(wanted, 7, u).x + X_OP)
    np.testing.assert_allclose(moved.skip(found, 2000).x, X_OP)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", ".toml"])
def test_files_and_subsets_keep_the_point(tmp_path, suffix):
    about_zero, model, _ = pair()
    model.save(tmp_path / f"model{suffix}")
    loaded = fewsense.load_model(tmp_path / f"model{suffix}")
    assert loaded.fingerprint == model.fingerprint != about_zero.fingerprint
    np.testing.assert_array_equal(loaded.subset([1]).drift, X_OP - model.A @ X_OP - model.B @ U_OP)
    np.testing.assert_array_equal(loaded.x0, X_OP)


def test_only_files_with_a_point_shut_out_older_releases(tmp_path):
    for model, version in zip(pair(), (1, 2), strict=False):
        model.save(tmp_path / "model.json")
        fewsense.select(model, budget=2).save(tmp_path / "plan.json")
        assert [json.loads(file.read_text())["format"] for file in tmp_path.iterdir()] == [version] * 2
        assert fewsense.load_plan(tmp_path / "plan.json").model.fingerprint == model.fingerprint


def test_a_continuous_model_that_is_not_at_rest():
    A, B, rate, u = (
        np.array([[0, 1], [0, -0.5]]),
        np.array([[0], [2.0]]),
        np.array([3, -9.8]),
        np.array([4.0]),
    )
    given = Model(A, np.eye(2), 1, 1, B=B, x_op=[100, 3], u_op=1, dx_op=rate)
    model = fewsense.load_model(given, continuous=True, dt=0.5)
    path = solve_ivp(lambda _, x: A @ (x - [100, 3]) + B @ (u - 1) + rate, (0, 0.5), [90, 1], rtol=1e-10)
    np.testing.assert_allclose(model.A @ [90, 1] + model.push(u), path.y[:, -1], rtol=1e-6)


def test_the_simulated_plant_stays_at_its_point():
    plant, rng = (
        Plant(Model([[0.9]], [[1]], 1e-6, 1.0, x_op=60), np.random.default_rng(0)),
        np.random.default_rng(1),
    )
    for _ in range(50):
        start = plant.x
        plant.step(np.zeros(0))
    np.testing.assert_allclose(plant.between(start, np.linspace(0, 1, 5), rng), 60, atol=0.02)
