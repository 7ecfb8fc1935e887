import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import fewsense
from fewsense import InputError, Model, Notice
from fewsense.fitting.gaps import _condition, bridge
from fewsense.fitting.learn import fit_in_detail
from fewsense.fitting.moments import Sample
from fewsense.fitting.patterns import leading_patterns
from harness.held_out import errors_of_the_others
from harness.logs import fading, field, frame
from harness.support import cli, real_data

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def is_stable(model):
    return np.abs(np.linalg.eigvals(model.A)).max() < 1


@pytest.fixture(scope="module")
def plant():
    rng = np.random.default_rng(1)
    A = 0.97 * np.linalg.qr(rng.normal(size=(4, 4)))[0]
    model = Model(A, rng.normal(size=(12, 4)), 0.06, 0.1, offset=rng.normal(size=12))
    x = np.zeros((2200, 4))
    for k in range(1, len(x)):
        x[k] = A @ x[k - 1] + 0.06**0.5 * rng.normal(size=4)
    return model, x @ model.C.T + model.offset + 0.1**0.5 * rng.normal(size=(len(x), 12))


@pytest.mark.parametrize("gaps", [False, True])
def test_a_fitted_model_nearly_matches_the_true_one(plant, gaps):
    truth, values = plant
    rng, log = np.random.default_rng(0), values[:1200].copy()
    if gaps:
        slow_sensor, pause = np.s_[np.arange(len(log)) % 5 > 0, 1], np.s_[300:500]
        log[rng.random(log.shape) < 0.2] = log[rng.random(len(log)) < 0.05] = np.nan
        log[slow_sensor] = log[pause] = np.nan
    model = fewsense.fit(log)
    errors, deviations = errors_of_the_others(model, values[1200:], [0, 1, 2])
    assert rms(errors) < 1.15 * rms(errors_of_the_others(truth, values[1200:], [0, 1, 2])[0])
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * deviations) < 0.98
    assert model.fitted
    assert not model.correlated


def test_a_delay_between_sensors_is_learnt():
    upstream = fading(np.random.default_rng(0), 803, 0.3)
    values = np.column_stack([upstream[3:], upstream[2:-1], upstream[:-3]])
    values += 0.02 * np.random.default_rng(1).normal(size=values.shape)
    errors, _ = errors_of_the_others(fewsense.fit(values[:600]), values[600:], [0])
    assert rms(errors[5:]) < 0.15


def test_intervals_hold_under_heavy_tails():
    values = field(1600, 8, tails=3)
    errors, deviations = errors_of_the_others(fewsense.fit(values[:1000]), values[1000:], [0, 1])
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * deviations) < 0.98


def test_units_and_the_order_of_columns_change_nothing():
    values = field(100, 6)
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    scale, shift, order = (
        10.0 ** np.array([-9, 0, 9, 3, -3, 0]),
        np.array([0, 1e4, 0, 0, 0, -5]),
        [3, 0, 5, 1, 4, 2],
    )
    plain, other = fewsense.fit(values), fewsense.fit((values * scale + shift)[:, order])
    np.testing.assert_allclose(other.A, plain.A, atol=1e-6)
    np.testing.assert_allclose(other.C / scale[order, None], plain.C[order], atol=1e-6)
    np.testing.assert_allclose(other.variances, (plain.variances * scale**2)[order], rtol=1e-6)


STEPS = np.arange(60.0)[:, None]
AWKWARD = {
    "exponential growth": np.exp(STEPS / 10) * field(60, 4),
    "exact lines": STEPS * [1, 2, -3] + 7,
    "exact waves": np.sin(STEPS / 3 + np.arange(5)),
    "alternating": (-1) ** STEPS * [1, 2],
    "copies": field(60, 2)[:, [0, 0, 1, 1]],
    "switches": (field(60, 4) > 20) * 1.0,
    "one blip each": np.eye(60)[:, [3, 30, 58]],
    "twenty rows": field(20, 5),
    "more sensors than rows": field(24, 410),
    "never together": np.where(np.arange(3) == STEPS % 3, field(60, 3), np.nan),
    "only every other step": np.where(STEPS % 2, field(60, 3), np.nan),
    "lone rows": np.where(np.arange(400)[:, None] % 12, np.nan, field(400, 3)),
    "a late sensor": np.where((STEPS < 48) & (np.arange(3) == 0), np.nan, field(60, 3)),
    "one then the other": np.where((STEPS < 30) == (np.arange(2) == 0), np.nan, field(60, 2)),
    "still until the end": np.where(STEPS < 55, 1.0, field(60, 3)),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_logs_give_stable_models(kind):
    assert is_stable(fewsense.fit(AWKWARD[kind]))


@pytest.mark.parametrize("states", [1, 5, 13])
def test_states_sets_the_order(states):
    model = fewsense.fit(field(60, 5), states=states)
    assert model.n == states
    assert is_stable(model)


def test_a_glitch_does_not_set_a_sensors_scale():
    values = field(80, 4)
    values[50, 2] = 6553.5
    with pytest.warns(Notice, match="6553.5 from 's2'"):
        model = fewsense.fit(values)
    values[50, 2] = np.nan
    assert model.fingerprint == fewsense.fit(values).fingerprint


def test_the_held_out_error_is_that_of_rows_not_learnt_from():
    values = field(300, 8)
    honest = fit_in_detail(values).held_out[-1]
    values[210:] = np.random.default_rng(0).permuted(values[210:], axis=0)
    assert honest.relative < 0.6 < 1 < fit_in_detail(values).held_out[-1].relative


def test_bridging_equals_gaussian_conditioning():
    series = fading(np.random.default_rng(0), 60, 0.8)
    wanted = np.r_[0, 1, 10, 20:27, 59]
    steps = np.setdiff1d(np.arange(60), wanted)
    expected, left = bridge(steps, series[steps], wanted)
    covariance = scipy.linalg.toeplitz((expected[1] / series[2]) ** np.arange(60))
    weights = covariance[np.ix_(wanted, steps)] @ np.linalg.inv(covariance[np.ix_(steps, steps)])
    np.testing.assert_allclose(expected, weights @ series[steps])
    error = covariance[np.ix_(wanted, wanted)] - weights @ covariance[np.ix_(steps, wanted)]
    np.testing.assert_allclose(
        left, [error[wanted[:, None] - wanted == lag].sum() for lag in range(len(left))]
    )


def test_filling_a_row_equals_gaussian_conditioning():
    rng = np.random.default_rng(0)
    W, missing = np.linalg.qr(rng.normal(size=(8, 3)))[0] * 0.9, rng.random((30, 8)) < 0.4
    rows, variances = np.where(missing, 0, rng.normal(size=(30, 8))), np.zeros((30, 8))
    _condition(rows, variances, missing, W)
    covariance = np.linalg.inv(np.eye(8) - W @ W.T)
    for row, variance, lost in zip(rows, variances, missing, strict=True):
        weights = covariance[lost][:, ~lost] @ np.linalg.inv(covariance[~lost][:, ~lost])
        np.testing.assert_allclose(row[lost], weights @ row[~lost])
        np.testing.assert_allclose(
            variance[lost], np.diag(covariance[lost][:, lost] - weights @ covariance[~lost][:, lost])
        )


def test_gaps_do_not_shrink_the_variances():
    z = fading(np.random.default_rng(0), (4000, 4), 0.7)
    z[np.random.default_rng(1).random(z.shape) < 0.4] = np.nan
    lagged = Sample(z, 4).moments(0, 0).lagged
    np.testing.assert_allclose([np.trace(lagged[0]) / 4, np.trace(lagged[1]) / 4], [1, 0.7], atol=0.06)


def test_the_patterns_of_many_sensors_are_the_leading_ones():
    rows = field(150, 500) - 20
    sizes, _ = leading_patterns(rows, np.zeros(500), 20)
    np.testing.assert_allclose(sizes[:10], np.linalg.svd(rows, compute_uv=False)[:10] ** 2 / 150, rtol=1e-3)


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (field(19, 4), {}, "19 steps, too few"),
        (field(50, 2) * [1, 0], {}, "two or more sensors.*'s1' is constant"),
        (field(50, 2), {"states": 0}, "--states is 0"),
        (field(50, 2), {"states": 13}, "12 at most"),
        (field(50, 2), {"dt": -1}, "--dt is -1"),
        ({"not": "a log"}, {}, "a log is a file's path"),
    ],
)
def test_what_cannot_be_fitted(values, flags, message):
    with pytest.raises(InputError, match=message):
        fewsense.fit(values, **flags)


def test_the_command_names_every_column_left_out(tmp_path):
    log = frame(field(60, 4)).assign(stuck=5, remark="[red]fine", unplugged=np.nan, rare=pd.NA)
    log.iloc[[3, 9], -1] = [1, 2]
    log.to_csv(tmp_path / "log.csv")
    said = cli("fit", "log.csv", "-o", "model.npz", cwd=tmp_path).stdout
    for words in (
        "'stuck': constant",
        "'remark': text",
        "'unplugged': empty",
        "'rare': nearly empty",
        "Held-out",
    ):
        assert words in said
    summary = json.loads(
        cli("fit", "log.csv", "-o", "model.npz", "--json", "--states", 2, cwd=tmp_path).stdout
    )
    assert (summary["states"], summary["dt"], len(summary["left_out"])) == (2, 3600, 4)
    with np.load(tmp_path / "model.npz") as saved:
        assert {"A", "C", "Q", "R", "offset", "dt", "x0", "P0"} <= set(saved)
        assert saved["sensors"].tolist() == ["t0", "t1", "t2", "t3"]

    before = (tmp_path / "model.npz").read_bytes()
    refusal = cli("fit", "log.csv", "-o", "model.npz", "--time-column", "when", cwd=tmp_path, status=2)
    assert refusal.stderr.startswith("log.csv: --time-column names 'when'")
    assert (tmp_path / "model.npz").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "left_out"), [("birmingham_parking/dataset.csv", 3), ("tennessee_eastman/d00_te.dat", 0)]
)
@pytest.mark.slow
def test_untidy_real_logs_fit(name, left_out):
    result = fit_in_detail(real_data(name))
    assert is_stable(result.model)
    assert len(result.left_out) == left_out
    assert result.held_out[-1].relative < 0.9
