import warnings

import control
import numpy as np
import pandas as pd
import pytest

import fewsense
from fewsense import InputError, KalmanFilter, Model, Notice
from harness.support import random_model

CART = Model([[1, 1], [0, 1]], [[1, 0]], 1e-4, 0.25, B=[0.5, 1], G=[0.5, 1], sensors=["gps"], inputs=["push"])
INDEXES = {
    "dates": lambda t: pd.to_datetime(t, unit="s", utc=True),
    "spans": lambda t: pd.to_timedelta(t, unit="s"),
    "jittered": lambda t: pd.Index(t + 0.1 * np.cos(t), name="t"),
}


@pytest.mark.parametrize("method", ["filter", "smooth"])
@pytest.mark.parametrize("index", INDEXES)
def test_skipped_steps_are_steps_with_no_readings(method, index):
    rng = np.random.default_rng(0)
    t = np.unique(np.r_[0, rng.choice(600, 300)])
    log = pd.DataFrame(
        {"gps": 2.0 * t + rng.normal(size=len(t)), "push": 1e-3 * np.sin(t)}, INDEXES[index](t)
    )
    Y = np.full(t[-1] + 1, np.nan)
    Y[t] = log.gps
    U = log.push.set_axis(t).reindex(range(len(Y))).ffill().to_numpy()
    found, wanted = (
        getattr(KalmanFilter(CART), method)(*given, covariances=True) for given in ([log], [Y, U])
    )
    np.testing.assert_allclose(found.x, wanted.x[t])
    np.testing.assert_allclose(found.P, wanted.P[t])
    assert found.to_frame().index.equals(log.index) and found.x[-1, 1] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("seconds", "words"),
    [
        ([0, 3600, 7200, 14400], "steps by 3600 s"),
        ([0, 2, 4, 6], "steps by 2 s"),
        ([0, 0.5, 1.5, 3], "Resample"),
        ([0, 2, 1, 3], "Sort it"),
        ([0, 1, 2, 1e8], "skips more than"),
    ],
)
def test_an_index_that_cannot_be_obeyed_gets_a_notice(seconds, words):
    log = pd.DataFrame({"gps": [1.0, 2, 3, 4], "push": 0}, pd.to_datetime(seconds, unit="s"))
    with pytest.warns(Notice, match=words):
        found = KalmanFilter(CART).filter(log)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_array_equal(found.x, KalmanFilter(CART).filter(log.reset_index(drop=True)).x)


@pytest.mark.parametrize("model", [CART, random_model(4, 6, correlated=True, radius=1.2), random_model(5, 2)])
def test_the_steady_state_is_python_controls(model):
    gain, prior, _ = control.dlqe(model.A, np.eye(model.n), model.C, model.Q, model.R)
    settled = KalmanFilter(model).steady_state()
    np.testing.assert_allclose(settled.prior, prior, rtol=1e-6)
    np.testing.assert_allclose(model.A @ settled.gain, gain, rtol=1e-6)
    np.testing.assert_allclose(settled.P, prior - settled.gain @ model.C @ prior, rtol=1e-6)


def test_a_plans_gain_takes_readings_as_they_come_and_a_blind_filter_has_none():
    model = random_model(3, 5)
    weighted = KalmanFilter(fewsense.plan_for(model, [1, 3], [2.0, 5.0])).steady_state()
    np.testing.assert_allclose(weighted.gain, KalmanFilter(model.subset([1, 3])).steady_state().gain)
    with pytest.raises(InputError, match="never settles"):
        KalmanFilter(Model(np.diag([0.5, 1.0]), [[1, 0]], 1, 1)).steady_state()
