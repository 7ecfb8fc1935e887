import math

import numpy as np
import pytest
import scipy.linalg

from fewsense import InputError, Model, select, select_actuators
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.methods.sampling import Sampler
from fewsense.selection.plans.least_squares import least_squares_error
from harness.selection_oracles import epsilon_of, sensor_gramians
from harness.selection_systems import cosine_plate
from harness.support import random_model

MODEL = random_model(5, 40, seed=5)
EACH = sensor_gramians(MODEL, 5)
W = EACH.sum(axis=0)
SCORES = {
    "spectral": np.array([scipy.linalg.eigvalsh(own, W)[-1] for own in EACH]),
    "max-eig": np.linalg.eigvalsh(EACH)[:, -1],
    "trace": np.trace(EACH, axis1=1, axis2=2),
    "uniform": np.ones(40),
}
METRICS = {
    "min-eig": lambda G: np.linalg.eigvalsh(G)[0],
    "max-eig": lambda G: np.linalg.eigvalsh(G)[-1],
    "trace": np.trace,
}


@pytest.mark.parametrize("method", SCORES)
def test_a_draw_has_the_papers_probabilities_and_weights(method):
    plan = select(MODEL, method=method, samples=25, seed=3)
    p = SCORES[method] / SCORES[method].sum()
    assert sum(sensor.count for sensor in plan.sensors) == plan.samples == 25
    for sensor in plan.sensors:
        assert sensor.probability == pytest.approx(p[sensor.index], rel=1e-9)
        assert sensor.weight == pytest.approx(math.sqrt(sensor.count / (25 * p[sensor.index])), rel=1e-9)
    assert plan.expected_distinct == pytest.approx(40 - ((1 - p) ** 25).sum())
    assert plan.certificate.epsilon == pytest.approx(epsilon_of(plan))
    assert not plan.certificate.whitened


def test_sample_counts_are_the_theorems():
    spectral = 4 * SCORES["spectral"].sum() / 0.3**2 * math.log(2 * 5 / 0.05)
    max_eig = 2.7 * SCORES["max-eig"].sum() / (0.3**2 * METRICS["max-eig"](W)) * math.log(5 / 0.05)
    for method, count in (("spectral", spectral), ("max-eig", max_eig)):
        assert select(MODEL, method=method, epsilon=0.3, delta=0.05).samples == math.ceil(count)


@pytest.mark.parametrize("samples", [1, 7, None])
def test_trace_sampling_keeps_the_trace(samples):
    plan = select(MODEL, method="trace", samples=samples)
    assert np.trace(sensor_gramians(plan.reduced, 5).sum(axis=0)) == pytest.approx(np.trace(W), rel=1e-11)


def test_draws_keep_the_promise_and_the_expected_number_of_sensors():
    sampler, random = Sampler(Gramian(MODEL, 5, whitened=False), "spectral"), np.random.default_rng(0)
    draws = [sampler.draw(sampler.theorem_samples(0.9, 0.1), random) for _ in range(300)]
    assert np.mean([sampler.gramian.epsilon(d.indices, d.weights) > 0.9 for d in draws]) <= 0.1
    expected = sampler.expected_distinct(draws[0].samples)
    assert np.mean([len(draw.indices) for draw in draws]) == pytest.approx(expected, rel=0.02)


def test_the_seed_settles_the_draw():
    first, again, other = (select(MODEL, method="spectral", samples=20, seed=seed) for seed in (1, 1, 2))
    assert first.sensors == again.sensors != other.sensors


def test_the_unweighted_variant_keeps_the_same_sensors_once():
    weighted, once = (select(MODEL, method="spectral", samples=30, unweighted=flag) for flag in (False, True))
    assert once.names == weighted.names
    assert (once.weights == 1).all()
    assert once.certificate.epsilon == pytest.approx(epsilon_of(once))


@pytest.mark.parametrize("method", ["spectral", "uniform", "sorted"])
def test_a_budget_gives_that_many_sensors(method):
    assert len(select(MODEL, method=method, budget=7).sensors) == 7
    assert len(select(MODEL, method=method, budget=99).sensors) == 40


def test_the_smallest_draw_verifies_with_far_fewer_sensors():
    plate = cosine_plate(12, 6)
    smallest, theorem = (select(plate, method="spectral", smallest=flag) for flag in (True, False))
    assert epsilon_of(smallest) <= 0.5
    assert len(smallest.sensors) < len(theorem.sensors) / 3


@pytest.mark.parametrize("metric", METRICS)
def test_sorted_takes_the_best_until_the_metric_is_reached(metric):
    measure = METRICS[metric]
    order = np.argsort([-measure(own) for own in EACH])
    count = next(k for k in range(1, 41) if measure(EACH[order[:k]].sum(axis=0)) >= 0.6 * measure(W))
    assert list(select(MODEL, method="sorted", metric=metric, epsilon=0.4).indices) == sorted(order[:count])


def test_the_reduced_system_is_pi_applied_to_c_r_and_y():
    model = random_model(4, 12, correlated=True)
    plan, y = select(model, method="spectral", samples=9), np.arange(24.0).reshape(2, 12)
    assert np.allclose(plan.reduced.C, plan.Pi @ model.C)
    assert np.allclose(plan.reduced.R, plan.Pi @ model.R @ plan.Pi.T)
    assert np.allclose(plan.rescale(y), y @ plan.Pi.T)
    assert np.allclose(plan.rescale(y[0, plan.indices]), plan.Pi @ y[0])
    with pytest.raises(InputError, match="y has 13 readings"):
        plan.rescale(np.ones(13))


@pytest.mark.parametrize("correlated", [False, True])
def test_least_squares_covariance_is_exact_and_within_both_bounds(correlated):
    model = random_model(4, 15, correlated=correlated)
    plan = select(model, method="spectral", samples=40)
    stacked = np.vstack([plan.reduced.C @ np.linalg.matrix_power(model.A, t) for t in range(4)])
    solve = np.linalg.pinv(stacked)
    error = least_squares_error(plan)
    assert np.allclose(error.covariance, solve @ np.kron(np.eye(4), plan.reduced.R) @ solve.T)
    square, inverse = plan.Pi.T @ plan.Pi, np.linalg.inv(sensor_gramians(model, 4).sum(axis=0))
    loudest = np.linalg.eigvalsh(square @ model.R @ square)[-1]
    assert np.allclose(error.bound, loudest / (1 - plan.certificate.epsilon) ** 2 * inverse)
    for bound in (error.bound, error.tight_bound):
        assert np.linalg.eigvalsh(bound - error.covariance)[0] > 0


def test_a_draw_that_misses_an_unstable_state_is_refused_by_name():
    model = Model(np.diag([1.1, 0.5]), [[1e-3, 0], [0, 1e3]], 1, 1, states=["runaway", "calm"])
    with pytest.raises(InputError, match="runaway unseen"):
        select(model, method="trace", samples=1)


@pytest.mark.parametrize("options", [{}, {"method": "spectral"}])
def test_actuators_keep_the_controllability_gramian(options):
    B = np.random.default_rng(0).normal(size=(4, 12))
    model = random_model(4, 2, B=B)
    plan = select_actuators(model, epsilon=0.4, **options)

    def controllability(inputs):
        reach = np.hstack([np.linalg.matrix_power(model.A, t) @ inputs for t in range(4)])
        return reach @ reach.T

    spectrum = scipy.linalg.eigvalsh(controllability(B[:, plan.indices] * plan.weights), controllability(B))
    assert np.abs(spectrum - 1).max() == pytest.approx(plan.certificate.epsilon)
    assert plan.certificate.epsilon <= 0.4
    assert plan.names[0].startswith("u")
