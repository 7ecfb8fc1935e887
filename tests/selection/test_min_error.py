import itertools

import numpy as np
import pytest

from fewsense import InputError, Model, Notice, load_model, select
from fewsense.selection.choose import plan_for
from fewsense.selection.spares import unseen_states
from harness.selection_oracles import (
    awkward_models,
    error_of,
    in_other_units,
    least_error,
    posterior_of,
    rotated,
)
from harness.selection_systems import cosine_plate
from harness.support import random_model, real_data


def test_within_two_per_cent_of_the_exhaustive_optimum():
    ratios = []
    for seed in range(9):
        model = random_model(5, 9, seed, radius=(0.8, 0.99, 1.3)[seed % 3], correlated=seed % 2)
        count = 2 + seed % 3
        ratios.append(error_of(model, select(model, budget=count).indices) / least_error(model, count))
    assert np.mean(ratios) < 1.02


@pytest.mark.parametrize("name", awkward_models())
def test_awkward_plants_get_the_best_pair(name):
    model = awkward_models()[name]
    plan = select(model, budget=2)
    assert (plan.method, list(plan.weights)) == ("min-error", [1.0] * min(2, model.m))
    assert plan.predicted.chosen == pytest.approx(least_error(model, min(2, model.m)), rel=1e-7)
    assert np.allclose(plan.predicted.chosen_std, np.sqrt(posterior_of(model, plan.indices).diagonal()))


def test_better_than_ten_random_sets_on_the_helicopter():
    noise = {"process_noise": 1, "measurement_noise": 1}
    model = load_model(real_data("models/heli.mat"), continuous=True, dt=0.01, candidates="states", **noise)
    random = np.random.default_rng(0)
    by_chance = min(error_of(model, random.choice(model.m, 3, replace=False)) for _ in range(10))
    assert error_of(model, select(model, budget=3).indices) < by_chance


@pytest.mark.parametrize("ratio", [1.0, 1.15, 1.6])
def test_a_ratio_is_met_with_the_fewest_sensors(ratio):
    model = random_model(4, 8, seed=2)
    plan, limit = select(model, max_error_ratio=ratio), ratio * error_of(model, range(8))
    assert error_of(model, plan.indices) <= limit * (1 + 1e-9)
    assert least_error(model, len(plan.sensors) - 1) > limit


@pytest.mark.slow
def test_a_ratio_that_takes_dozens_of_sensors():
    model = random_model(2, 200)
    plan = select(model, max_error_ratio=1.1)
    assert 1.09 < error_of(model, plan.indices) / error_of(model, range(200)) <= 1.1
    assert 48 < len(plan.sensors) < 125


def test_named_states_get_their_own_optimum():
    model = random_model(5, 9, seed=7)
    plan = select(model, budget=2, states=["x1", "x3"])
    assert plan.predicted.chosen == pytest.approx(least_error(model, 2, np.eye(5)[[1, 3]]))


def test_a_budget_for_sensors_minimises_the_gap_to_the_unchosen_readings():
    model = random_model(4, 8, seed=7, R=[0.1] * 7 + [9.0])

    def gap(chosen):
        readings = model.C @ posterior_of(model, chosen) @ model.C.T + model.R
        return np.sqrt(np.delete(readings.diagonal(), chosen).mean())

    plan = select(model, budget=3, minimise="sensors")
    assert plan.predicted.unchosen == pytest.approx(min(map(gap, itertools.combinations(range(8), 3))))
    assert plan.predicted.chosen == pytest.approx(error_of(model, plan.indices, model.C))
    assert "s7" in plan.names


def test_a_fitted_model_is_judged_by_its_sensors_in_their_own_units_unless_normalised():
    C = np.array([[1000.0, 0], [0, 1], [0, 1], [0, 1]])
    model = Model(0.9 * np.eye(2), C, 1.0, [1e4, 0.01, 0.02, 0.02], fitted=True)
    assert select(model, budget=1).names == ("s0",)
    assert select(model, budget=1, normalise=True).names == ("s1",)


@pytest.mark.parametrize(
    "model", [random_model(5, 25), random_model(4, 12, correlated=True), cosine_plate(6, 6)]
)
@pytest.mark.parametrize("goal", [{"budget": 4}, {"max_error_ratio": 1.8}])
def test_the_choice_does_not_depend_on_the_sensors_units(model, goal):
    assert select(model, **goal).names == select(in_other_units(model), **goal).names


def test_unstable_modes_are_covered_first_even_if_the_objective_ignores_them():
    model = Model(np.diag([1.01, 0.9, 1.2, 1.0, 0.9]), np.eye(5), [1e-6, 1, 1e-6, 1e-9, 1], 1.0)
    assert select(model, budget=4, states=["x4"]).names == ("s0", "s2", "s3", "s4")
    with pytest.raises(InputError, match=r"--budget 2 .* unseen.* needs 3 sensors"):
        select(model, budget=2)


def test_a_plant_that_no_sensor_can_hold_is_refused():
    with pytest.raises(InputError, match=r"even all sensors leave .* x0 unseen"):
        select(Model(np.diag([1.1, 0.5]), [[0, 1.0]], 1, 1))


def test_repeated_and_defective_modes_are_told_apart():
    chain = np.array([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]])
    model = Model(np.kron(np.eye(2), chain), np.eye(6), 1, 1)
    assert unseen_states(model, [0, 5]) == ["x3", "x4"]
    assert unseen_states(model, []) == list(model.states)
    for pair in itertools.combinations(range(6), 2):
        assert bool(unseen_states(rotated(model), pair)) == (pair != (0, 3))


def test_surviving_minimises_the_error_after_the_worst_loss():
    model = random_model(3, 7, radius=1.1)

    def worst(chosen):
        return max(error_of(model, rest) for rest in itertools.combinations(chosen, len(chosen) - 1))

    plan = select(model, budget=3, survive=1)
    assert plan.predicted.after_loss == pytest.approx(worst(plan.indices))
    assert plan.predicted.after_loss < 1.02 * min(map(worst, itertools.combinations(range(7), 3)))
    assert worst(select(model, max_error_ratio=1.7, survive=1).indices) <= 1.7 * error_of(model, range(7))


def test_nearly_exact_sensors_lose_no_accuracy():
    model = random_model(4, 6)
    errors = [plan_for(model.replace(R=noise), [0, 1]).predicted.chosen for noise in (1e-10, 1e-22)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-7)


def test_with_no_process_noise_the_error_vanishes_and_sets_still_rank():
    with pytest.warns(Notice, match="Q is zero"):
        plan = select(Model([[0.9]], [[1.0], [3.0], [2.0]], 0, 1), budget=1)
    assert (plan.names, plan.predicted.chosen, plan.predicted.ratio) == (("s1",), 0, 1)
