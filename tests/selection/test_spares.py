import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from fewsense import Model, select
from fewsense.selection.choose import plan_for
from fewsense.selection.plans.plan import ChosenSensor
from fewsense.selection.spares import choose_spares
from harness.selection_oracles import epsilon_of, error_of
from harness.support import random_model

MODEL = random_model(4, 30, seed=1)


@pytest.fixture(scope="module")
def plan():
    return select(MODEL, budget=4)


def test_one_spare_per_loss_and_the_best_one(plan):
    lost, *rest = plan.indices.tolist()
    others = set(range(30)) - {lost, *rest}
    best = min(others, key=lambda index: error_of(MODEL, [*rest, index]))
    assert choose_spares(plan, {lost}) == {best: 1.0}
    assert len(choose_spares(plan, plan.indices.tolist())) == 4


def test_lost_and_excluded_sensors_are_never_offered(plan):
    lost = {int(plan.indices[0])}
    first = set(choose_spares(plan, lost))
    second = set(choose_spares(plan, lost | first))
    third = set(choose_spares(plan, lost | first, excluded=second))
    assert len(lost | first | second | third) == 4
    assert choose_spares(plan, lost, excluded=range(30)) == {}
    assert choose_spares(plan, first) == {}


def test_a_certified_plan_gets_weights_that_bring_epsilon_back():
    plan = select(MODEL)
    for lost in plan.indices.tolist():
        spares = choose_spares(plan, [lost])
        sensors = (*plan.sensors, *(ChosenSensor("", index, weight) for index, weight in spares.items()))
        mended = epsilon_of(dataclasses.replace(plan, sensors=sensors), without=[lost])
        assert 1 <= len(spares) <= 2
        assert mended < min(0.6, epsilon_of(plan, without=[lost]))


def test_an_unstable_state_gets_its_cover_back_and_useless_sensors_are_left():
    C = [[1.0, 0], [0, 1], [0, 9], [0.01, 0], [0, 0]]
    plan = plan_for(Model(np.diag([1.1, 0.5]), C, 1, 1), ["s0", "s1"])
    assert list(choose_spares(plan, [0])) == [3]
    assert choose_spares(plan, [0], excluded=[2, 3]) == {}


def test_what_the_runtime_imports_stays_light():
    code = "import sys, fewsense.selection.spares, fewsense.selection.plans.plan_format; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "pandas", "matplotlib"} & set(loaded.split())
