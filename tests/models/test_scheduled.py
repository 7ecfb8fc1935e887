import itertools
import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as Peer
from scipy.linalg import expm, solve_discrete_are

import fewsense
from fewsense import InputError, KalmanFilter, LeastSquares, Model, Notice, Scheduled, linearise
from harness import heated_pipe as pipe
from harness.support import ROOT


def varied(seed=0):
    """Three models in which everything differs, for the input `speed` at 1, 2 and 4."""
    rng = np.random.default_rng(seed)

    def one():
        A, B, C, D = (rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (5, 3), (5, 2)))
        A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
        Q, R, offset, x_op = (
            rng.uniform(0.1, 1, 3),
            rng.uniform(0.1, 1, 5),
            rng.normal(size=5),
            rng.normal(size=3),
        )
        return Model(A, C, Q, R, B=B, D=D, offset=offset, x_op=x_op, inputs=["heat", "speed"])

    return Scheduled([one(), one(), one()], by="speed", at=[4, 1, 2])


def test_slopes_of_variables_of_any_size():
    def f(x, u):
        return [math.sqrt(x[0]) * u[0], x[1] ** 2 / 1e7 + x[2], 5 + math.sin(x[2])]

    model = linearise(f, [1e-8, 1e7, 1e-17], 3, lambda x: [math.log(x[1])], dt=1, Q=1, R=1)
    np.testing.assert_allclose(model.A, [[1.5e4, 0, 0], [0, 2, 1], [0, 0, 1]], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(model.A @ model.x_op + model.push(None), f(model.x_op, [3]), atol=1e-8)
    assert model.B[0, 0] == pytest.approx(1e-4) and model.C[0, 1] == pytest.approx(1e-7)
    assert model.C @ model.x_op + model.level(None) == pytest.approx(math.log(1e7))
    with pytest.raises(InputError, match="not finite on both sides of entry 0"):
        linearise(f, [0, 1, 1], 3, dt=1, Q=1, R=1)


def test_a_tank_in_continuous_time_rests_where_it_should():
    def f(x, u):
        return u - 0.5 * np.sqrt(x)

    model = linearise(f, {"level": 4}, {"inflow": 1}, dt=2, Q=1e-4, R=0.01, continuous=True)
    assert (model.sensors, model.inputs) == (("level",), ("inflow",))
    np.testing.assert_allclose(model.A, expm([[-0.125 * 2]]))
    assert KalmanFilter(model).filter(np.full(50, 4.0), [1]).x[-1] == pytest.approx(4)


def test_the_nearest_model_serves_and_the_ends_bound_the_schedule():
    model = varied()
    assert [model.models.index(model.model_for(np.array([0, v]))) for v in (-5, 1.4, 1.6, 2.9, 3.1)] == [
        0,
        0,
        1,
        1,
        2,
    ]
    assert [model.covers(np.array([9, v])) for v in (0.5, 0.99, 3, 4.1, 4.5)] == [
        False,
        True,
        True,
        True,
        False,
    ]
    assert model.model_for(None) is model.models[1] and not model.covers(None)
    with pytest.warns(Notice, match="'speed' is missing, or outside"):
        KalmanFilter(model).filter(np.zeros((2, 5)), [[0, 2], [0, 9]])
    with pytest.raises(InputError, match=r"no input 'sped'.*Did you mean 'speed'"):
        Scheduled(model.models, by="sped", at=[1, 2, 3])
    with pytest.raises(InputError, match="a different value of 'speed' for each of the 3"):
        Scheduled(model.models, by="speed", at=[1, 2])
    with pytest.raises(InputError, match="differ in their dt"):
        Scheduled([model.models[0], model.models[1].replace(dt=2)], by="speed", at=[1, 2])


def test_filter_and_smoother_are_filterpys_with_each_steps_matrices():
    model, rng = varied(), np.random.default_rng(1)
    Y, U = (
        rng.normal(size=(300, 5)),
        np.c_[rng.normal(size=300), np.r_[rng.uniform(1, 4, 100), np.full(200, 4)]],
    )
    # A fourth state, always 1, carries what the inputs add.
    peer, means, covariances, Fs, Qs = Peer(4, 5), [], [], [np.eye(4)], [np.zeros((4, 4))]
    peer.x, peer.P = np.r_[model.x0, 1], np.pad(model.P0, (0, 1)) + np.diag([0, 0, 0, 1e-16])
    for y, u in zip(Y, U, strict=True):
        own = model.models[np.abs(model.at - u[1]).argmin()]
        peer.update(y, own.R, np.c_[own.C, own.D @ u + own.offset])
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
        Fs.append(np.r_[np.c_[own.A, own.x_op - own.A @ own.x_op + own.B @ u], [[0, 0, 0, 1]]])
        Qs.append(np.pad(own.Q, (0, 1)))
        peer.predict(F=Fs[-1], Q=Qs[-1])
    kalman, means = KalmanFilter(model), np.array(means)
    np.testing.assert_allclose(kalman.filter(Y, U).x, means[:, :3], atol=1e-8)
    np.testing.assert_allclose(
        [kalman.step(y, u).x for y, u in zip(Y, U, strict=True)], means[:, :3], atol=1e-8
    )
    smoothed = peer.rts_smoother(means, np.array(covariances), Fs[:-1], Qs[:-1])[0]
    np.testing.assert_allclose(kalman.smooth(Y, U).x, smoothed[:, :3], atol=1e-6)


def test_a_plant_may_start_at_either_end():
    points = [Model(0.99 * np.eye(2), [[1, 0]], 1e-4, 0.01, B=[0, 0], x_op=level) for level in (20, 50, 80)]
    first = KalmanFilter(Scheduled(points, "u0", [1, 2, 3])).step([80], [3])
    np.testing.assert_allclose(first.x, 80, atol=0.1)


def test_least_squares_follows_the_schedule():
    model, rng = varied(), np.random.default_rng(2)
    x, estimator = rng.normal(size=3), LeastSquares(model)
    for u in rng.uniform(1, 4, (20, 2)):
        own = model.model_for(u)
        np.testing.assert_allclose(estimator.step(own.C @ x + own.level(u), u).x, x, atol=1e-8)
        x = own.A @ x + own.push(u)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", ".toml"])
def test_files_keep_the_schedule(tmp_path, suffix):
    model = varied()
    model.save(tmp_path / f"model{suffix}")
    assert fewsense.load_model(tmp_path / f"model{suffix}").fingerprint == model.fingerprint
    noisier = fewsense.load_model(tmp_path / f"model{suffix}", measurement_noise=7)
    assert noisier.fingerprint == model.replace(R=7).fingerprint != model.fingerprint


def test_the_samples_of_the_second_format_still_load():
    model = fewsense.load_model(ROOT / "tests" / "samples" / "model-v2.toml")
    assert (model.by, model.model_for(np.array([1.9])).x_op.tolist()) == ("flow", [45, 50])
    assert (
        fewsense.load_plan(ROOT / "tests" / "samples" / "plan-v2.json").model.fingerprint == model.fingerprint
    )


def variances_at(own, pair):
    C, R = own.C[list(pair)], own.R[np.ix_(pair, pair)]
    prior = solve_discrete_are(own.A.T, C.T, own.Q, R)
    return (prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + R, C @ prior)).diagonal()


@pytest.mark.parametrize("seed", range(3))
def test_selection_is_the_best_over_the_whole_schedule(tmp_path, seed):
    model = varied(seed)
    each = {
        pair: [variances_at(own, pair) for own in model.models]
        for pair in itertools.combinations(range(5), 2)
    }
    plan = fewsense.select(model, budget=2)
    assert plan.predicted.chosen == pytest.approx(min(np.mean(own) for own in each.values()) ** 0.5)
    limit = 1.001 * min(np.max(own) for own in each.values()) ** 0.5
    assert np.max(each[tuple(fewsense.select(model, max_error=limit).indices)]) <= limit**2
    plan.save(tmp_path / "plan.json")
    assert fewsense.load_plan(tmp_path / "plan.json").reduced.fingerprint == plan.reduced.fingerprint


def test_a_state_that_is_unstable_at_one_end_must_be_seen(tmp_path):
    models = [
        Model(np.diag([a, 0.9]), np.eye(2), [0.001, 1], 1, B=[0, 0], inputs=["load"])
        for a in (0.1, 0.2, 1.01)
    ]
    model = Scheduled(models, "load", [0, 1, 2])
    assert fewsense.select(model, budget=1).names == ("s0",)
    fewsense.write_plan_report(fewsense.select(varied(), readings=3, normalise=True), tmp_path / "plan.html")
    with pytest.raises(InputError, match=r"only forbidden sensors see .* x0"):
        fewsense.select(model, budget=1, forbid=["s0"])


def test_a_heated_pipe_is_estimated_as_well_as_by_an_extended_filter():
    (X, Y, U), heard = pipe.run(450), [0, 5, 10, 20]
    Y[:, np.setdiff1d(np.arange(26), heard)] = np.nan

    def error(estimates):
        return np.sqrt(np.mean((estimates - X)[50:] ** 2))

    wanted = error(pipe.extended(Y, U))
    assert error(KalmanFilter(pipe.scheduled()).filter(Y, U).x) < 1.05 * wanted
    assert error(KalmanFilter(pipe.linear(1.0)).filter(Y, U).x) > 2 * wanted
