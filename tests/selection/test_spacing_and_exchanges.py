from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from fewsense import InputError, Model, Notice, load_plan, select
from fewsense.selection.spares import choose_spares
from harness.selection_oracles import by_volume_exchanges, error_of, least_squares_trace
from harness.support import cli, random_model

PLACES = np.c_[np.arange(12) * 0.1, np.zeros(12)]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_best_spaced_set_is_that_of_brute_force(tmp_path, seed):
    model = random_model(4, 12, seed)
    spaced = [some for k in (2, 3) for some in combinations(range(12), k) if np.diff(some).min() >= 4]
    plan = select(model, budget=3, positions=PLACES, spacing=0.4)
    assert plan.predicted.chosen == pytest.approx(min(error_of(model, np.array(some)) for some in spaced))
    assert plan.predicted.chosen > 1.01 * select(model, budget=3).predicted.chosen
    plan.save(tmp_path / "plan.json")
    lost, *kept = (plan := load_plan(tmp_path / "plan.json")).indices.tolist()
    assert pdist(PLACES[[*kept, *choose_spares(plan, [lost])]]).min() > 0.399


@pytest.mark.parametrize("goal", [{"budget": 12}, {"max_error_ratio": 2}, {"epsilon": 0.8}, {"readings": 5}])
def test_every_goal_keeps_the_spacing(goal):
    plan = select(random_model(2, 12), positions=PLACES, spacing=0.3, require=[4, 7], **goal)
    assert pdist(PLACES[plan.indices]).min() > 0.299


def test_a_spacing_that_cannot_be_met_is_named(tmp_path):
    model = random_model(3, 12)
    with pytest.raises(InputError, match="'s1' and 's2' are required, but are nearer"):
        select(model, budget=3, positions=PLACES, spacing=0.3, require=[1, 2])
    with pytest.raises(InputError, match="out of reach because of --spacing"):
        select(model, max_error_ratio=1.01, positions=PLACES, spacing=0.5)
    with pytest.raises(InputError, match="needs positions"):
        select(model, budget=3, spacing=0.3)
    with pytest.warns(Notice, match="No position is given for 's2'"):
        select(model, budget=3, spacing=5, positions={"s0": (0, 0), "s1": (1, 1)}, require=[0])
    model.save(tmp_path / "model.npz")
    rows = "".join(f"s{at},{48 + at / 1000},-4\n" for at in range(12))
    (tmp_path / "site.csv").write_text("sensor,latitude,longitude\n" + rows)
    flags = "--budget", 5, "--rules", tmp_path / "site.csv", "--spacing", 600, "-o", tmp_path / "plan.json"
    assert "no room for more than these 2" in cli("select", tmp_path / "model.npz", *flags).stdout


@pytest.mark.filterwarnings("ignore:Q is zero")
@pytest.mark.parametrize(("n", "A", "Q", "R"), [(20, 1, 0, 1), (8, 0.5, 1, 1e-4)])
def test_as_many_sensors_as_states_beat_restarted_volume_exchanges(n, A, Q, R):
    rng = np.random.default_rng(n)
    H = rng.normal(size=(5 * n, n))
    chosen = select(Model(A * np.eye(n), H, Q, R), budget=n).indices
    assert least_squares_trace(H, chosen) <= by_volume_exchanges(H, rng) * (1 + 1e-9)
