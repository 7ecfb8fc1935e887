import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

import fewsense
from fewsense import InputError, KalmanFilter, Notice, load_model
from harness import large_plants
from harness.support import cli

pytestmark = pytest.mark.filterwarnings("ignore:Reduced")
SIDE, N = 19, 361
SPOTS = np.eye(N)[:, [0, 100, 250]]


def reduced(size, continuous=True, **fields):
    fields = {"dt": 1, "Q": 1, "R": 1e-4} | fields
    return load_model(fields, candidates="states", continuous=continuous, reduce=size)


def spreads(model):
    """Each node's variance, as the small model states it."""
    return ((model.C @ model.stationary_covariance) * model.C).sum(axis=1) + model.variances - 1e-4


def springs():
    """A chain of 170 masses, well damped, as positions and speeds."""
    K, one = (
        sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(170, 170)),
        sparse.eye_array(170),
    )
    return sparse.block_array([[None, one], [-K, -0.3 * one - 0.3 * K]], format="csc")


@pytest.mark.parametrize("kind", ["mass", "wind", "lopsided mass", "springs", "every state", "discrete"])
def test_every_node_keeps_its_true_spread(kind):
    A = springs() if kind == "springs" else large_plants.plate(SIDE, wind=kind == "wind")
    n = A.shape[0]
    fields = {"A": A} if kind == "every state" else {"A": A, "G": np.eye(n)[:, [200, 300]]}
    if "mass" in kind:
        fields["E"] = sparse.diags_array(np.linspace(1, 3, n)) + 0.2 * (kind != "mass") * sparse.eye_array(
            n, k=1
        )
    inverse = np.linalg.inv(fields["E"].toarray()) if "E" in fields else np.eye(n)
    G = inverse @ fields.get("G", np.eye(n))
    if kind == "discrete":
        fields["A"] = sparse.eye_array(n) + 0.2 * A
        wanted = solve_discrete_lyapunov(fields["A"].toarray(), G @ G.T).diagonal()
    else:
        wanted = solve_continuous_lyapunov(inverse @ A.toarray(), -G @ G.T).diagonal()
    model = reduced(12, kind != "discrete", **fields)
    assert (model.n, model.m) == (12, n)
    np.testing.assert_allclose(
        spreads(model), wanted, rtol=0.2 if kind == "every state" else 0.02, atol=1e-4 * wanted.max()
    )


@pytest.mark.parametrize("noise", [{"G": SPOTS, "Q": 1}, {"Q": 0.05}])
def test_intervals_hold_on_the_full_plant_which_is_never_dense(monkeypatch, tmp_path, noise):
    fields = {"A": large_plants.plate(SIDE), "dt": 1, "R": 0.01, **noise}
    scipy.io.savemat(tmp_path / "plate.mat", fields)
    for kind in (sparse.csc_array, sparse.csr_array, sparse.csc_matrix):
        dense = kind.toarray
        monkeypatch.setattr(
            kind,
            "toarray",
            lambda self, *a, dense=dense, **k: dense(self, *a, **k) if min(self.shape) < N else 1 / 0,
        )
    plan = fewsense.select(tmp_path / "plate.mat", continuous=True, candidates="states", reduce=12, budget=4)
    error, _, held = large_plants.score(plan, KalmanFilter(plan), large_plants.states(fields, 1200), 0.1)
    assert 0.93 < held < 0.97 and error == pytest.approx(plan.predicted.unchosen, rel=0.08)


@pytest.mark.parametrize("loss", [0.02, 0, -0.002])
def test_inputs_and_modes_that_do_not_decay(loss):
    A, B = large_plants.plate(SIDE, loss), np.eye(N)[:, [40, 333]]
    model = reduced("auto", A=A, G=SPOTS, B=B, x_op=20, u_op=[1, 0], R=0.01)
    assert np.abs(np.linalg.eigvals(model.A)).max() == pytest.approx(
        np.exp(-loss), abs=1e-6 if loss <= 0 else 0.01
    )
    step, x, z = (
        expm(np.block([[A.toarray(), B], [np.zeros((2, N + 2))]])),
        np.r_[np.zeros(N), 1, -2],
        model.x0,
    )
    u, errors = np.array([2.0, -2.0]), []
    for _ in range(300):
        x, z = step @ x, model.A @ z + model.push(u)
        errors.append(np.linalg.norm(model.C @ z + model.level(u) - 20 - x[:N]))
    assert max(errors) < 0.02 * np.linalg.norm(x[:N]) and errors[-1] < 0.002 * np.linalg.norm(x[:N])


def test_what_cannot_be_reduced_is_refused_with_the_reason():
    A = large_plants.plate(SIDE)
    for words, fields in {
        "grows fast": {"A": A + sparse.diags_array(30.0 * (np.arange(N) == 7))},
        "E is singular": {"A": A, "E": sparse.diags_array(1.0 * (np.arange(N) > 0))},
        "lightly damped": {
            "A": springs() - sparse.block_diag([0 * sparse.eye_array(170), 0.999 * springs()[170:, 170:]])
        },
        "Q is zero": {"A": A, "Q": 0},
        "G must have 361 rows": {"A": A, "G": sparse.eye_array(5)},
    }.items():
        with pytest.raises(InputError, match=words):
            reduced(10, **fields)
    with pytest.raises(InputError, match="must be auto, or a number"):
        reduced("many", A=A)
    with pytest.warns(Notice, match="off by up to \\d+% of its effect. More states"):
        reduced(2, A=A, G=SPOTS, B=np.eye(N)[:, 40])


def test_the_refusal_of_a_large_model_names_the_flag(tmp_path):
    for side in (35, 150):
        fields = {"A": large_plants.plate(side), "dt": 1, "Q": 1, "R": 1, "C": np.ones((1, side * side))}
        with pytest.raises(InputError, match="--reduce auto"):
            fewsense.select(fields, continuous=True, budget=1, max_minutes=0.1)
    scipy.io.savemat(tmp_path / "plate.mat", {"A": large_plants.plate(5), "Q": 1, "R": 1, "dt": 1})
    flags = "--continuous", "--candidates", "states", "--reduce", "6", "--budget", "2"
    done = cli("select", tmp_path / "plate.mat", "-o", tmp_path / "plan.json", *flags)
    assert "Reduced 25 states to 6" in done.stderr and "Chose 2 of 25 sensors" in done.stdout
