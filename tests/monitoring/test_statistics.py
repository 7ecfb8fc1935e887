"""The statistics behind the alarms, against scipy, filterpy and brute force."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as Reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.checks.bounds import RARE, Spectrum, mean_square_quantile
from fewsense.runtime.core.checks.signatures import Signatures
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.watching.history import STEPS_KEPT
from harness.support import random_model
from harness.trials import Trial, readings_of


def steps_of(model, readings):
    engine = Engine(model, None, Settings(gate=0))
    return [engine.row(row, {}) for row in readings]


@pytest.mark.parametrize("dof", [1, 2, 5, 30, 1000])
def test_the_far_quantile_is_never_too_low(dof):
    exact = stats.chi2.isf(stats.norm.sf(RARE), dof) / dof
    assert exact <= mean_square_quantile(dof) < 1.3 * exact


@given(st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=8))
@settings(max_examples=30)
def test_the_norms_bound_the_spectrum(eigenvalues):
    turn = linalg.qr(np.random.default_rng(0).normal(size=(len(eigenvalues),) * 2))[0]
    spectrum = Spectrum.of(turn * eigenvalues @ turn.T)
    assert spectrum.trace == pytest.approx(sum(eigenvalues))
    assert max(eigenvalues) * (1 - 1e-9) <= spectrum.largest <= spectrum.frobenius * (1 + 1e-9)
    assert spectrum.ceiling > max(eigenvalues) * stats.chi2.isf(1e-7, 1)


def test_a_residual_is_the_leave_one_out_innovation():
    model = random_model(3, 6, offset=5.0)
    readings = readings_of((model, 4))
    block = Block(steps_of(model, readings)).residuals
    reference = Reference(3, 6)
    reference.x, reference.P, reference.F = model.x0.copy(), model.P0.copy(), model.A
    reference.H, reference.Q, reference.R = model.C, model.Q, model.R
    for row, residual in zip(readings - 5.0, block.residual, strict=True):
        S, innovation = model.C @ reference.P @ model.C.T + model.R, row - model.C @ reference.x
        for i in range(6):
            rest = np.arange(6) != i
            weights = np.linalg.solve(S[np.ix_(rest, rest)], S[rest, i])
            alone = (innovation[i] - weights @ innovation[rest]) / np.sqrt(S[i, i] - weights @ S[rest, i])
            assert residual[i] == pytest.approx(alone, abs=1e-8)
        reference.update(row)
        reference.predict()


@pytest.mark.parametrize("correlated", [False, True])
def test_a_signature_is_what_a_bias_does_and_its_test_is_a_unit_normal(correlated):
    model = random_model(4, 7, seed=1, correlated=correlated)
    clean = readings_of((model, 2000))
    biased = clean[:130].copy()
    biased[100:, 2] += np.sqrt(model.variances[2])
    steps = steps_of(model, clean)
    block = Block(steps).residuals
    signature = Signatures(steps[0].rows, steps[-1].estimate.P, np.ones(7), block.share[-1]).of(2)
    change = Block(steps_of(model, biased)).residuals.residual - block.residual[:130]
    np.testing.assert_allclose(signature.shape, change[[100, 103, 129]], atol=1e-7)
    np.testing.assert_allclose((block.residual[50:] @ signature.test.T).std(axis=0), 1, atol=0.06)


def test_the_gap_and_the_errors_are_as_predicted():
    plan = fewsense.select(random_model(4, 20, seed=2), budget=3)
    monitor = Trial(plan, shadow="always").play(STEPS_KEPT + 50).monitor

    def steady(model):
        prior = linalg.solve_discrete_are(model.A.T, model.C.T, model.Q, model.R)
        return np.linalg.inv(np.linalg.inv(prior) + model.C.T @ np.linalg.solve(model.R, model.C))

    covariances = {"main": steady(plan.reduced), "shadow": steady(plan.model)}
    gaps = monitor.history.gaps
    assert gaps[-1].expected ** 2 == pytest.approx(np.trace(covariances["main"] - covariances["shadow"]))
    assert np.mean([gap.low <= gap.size <= gap.high for gap in gaps]) > 0.97
    for which, P in covariances.items():
        error = monitor.history.true_error(which)
        assert error.predicted == pytest.approx(np.sqrt(np.trace(P) / 4), rel=1e-6)
        assert error.measured == pytest.approx(error.predicted, rel=0.1)
    counts, errors, predictions = monitor.shadow.virtual_sums
    assert np.flatnonzero(counts == 0).tolist() == plan.indices.tolist()
    assert errors.sum() == pytest.approx(predictions.sum(), rel=0.3)
    assert all(0.6 < level.ratio < 1.5 for level in monitor.levels.values())
    assert len(monitor.history.samples) == STEPS_KEPT


def test_the_truth_may_come_before_or_after_its_step():
    plan = fewsense.select(random_model(2, 4), budget=2)
    history = Trial(plan, shadow="off").play(3).monitor.history
    last = history.samples[-1]
    assert history.true_error("main") is None
    history.add_truth(last.t, last.x + 3)
    history.add_truth(last.t, last.x + 100)
    assert history.true_error("main")[::2] == (pytest.approx(3), 1)

    step = steps_of(plan.model, np.zeros((1, 4)))[0]
    history.add_truth(step.t, step.estimate.x)
    history.add(step)
    assert history.true_error("main")[::2] == (pytest.approx(3 / np.sqrt(2)), 2)
