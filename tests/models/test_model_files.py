import json
import pickle

import control
import h5py
import mpmath
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse

from fewsense import InputError, Model, Notice, load_model
from harness.support import ROOT, random_model, real_data

A, B, C = np.array([[0, 1], [-4, -1]]), np.array([[0], [1]]), np.array([[1, 0]])
PLAIN = {"A": [[0.9, 0.1], [0, 0.8]], "C": [[1, 0], [0, 1], [1, 1]], "Q": 0.1, "R": [1, 2, 3], "dt": 0.5}


@pytest.fixture
def written(tmp_path):
    def written(**changes):
        path = tmp_path / "plant.json"
        path.write_text(
            json.dumps({key: value for key, value in (PLAIN | changes).items() if value is not None})
        )
        return path

    return written


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", ".toml", ".NPZ"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 3), (3, 1), (2, 3)])
def test_a_saved_model_loads_the_same(tmp_path, suffix, n, m):
    names = ["007", 'café "nord" 🌡', "=a b"][:m]
    extras = {"B": np.ones((n, 2)), "D": np.ones((m, 2)), "offset": 1.5, "x0": 0.1, "fitted": True}
    model = random_model(n, m, correlated=True, sensors=names, dt=0.1, **extras)
    model.save(tmp_path / f"model{suffix}")
    loaded = load_model(tmp_path / f"model{suffix}").fields()
    assert loaded.keys() == model.fields().keys()
    for key, value in model.fields().items():
        np.testing.assert_array_equal(loaded[key], value, strict=True)


@pytest.mark.parametrize("suffix", [".npz", ".toml"])
def test_files_of_the_first_format_still_load(suffix):
    model = load_model(ROOT / "tests" / "samples" / f"model-v1{suffix}")
    assert (model.sensors, model.dt, model.fitted) == (("inlet", "wall", "outlet"), 0.5, False)
    np.testing.assert_array_equal(model.A, PLAIN["A"])
    np.testing.assert_array_equal(model.R, np.diag([1, 2, 3]))


def test_old_matlab_files_with_sparse_integer_char_and_struct(tmp_path):
    fields = {"A": scipy.sparse.csc_array(A * 1.0), "C": np.eye(2, dtype="uint8"), "B": np.zeros((0, 0))}
    fields |= {"Q": 1, "R": scipy.sparse.eye_array(2, format="csc"), "dt": 1, "sensors": ["a  ", "bcd"]}
    for variables in (fields | {"unrelated": "text"}, {"plant": fields}):
        scipy.io.savemat(tmp_path / "plant.mat", variables)
        model = load_model(tmp_path / "plant.mat")
        np.testing.assert_array_equal(model.A, A)
        assert (model.sensors, model.p, model.correlated) == (("a", "bcd"), 0, False)


def test_matlab_7_3_with_sparse_transposed_and_cell_arrays(tmp_path):
    sparse = scipy.sparse.csc_array(A * 1.0)
    with h5py.File(tmp_path / "plant.mat", "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs["MATLAB_sparse"] = np.uint64(2)
        group["data"], group["ir"], group["jc"] = sparse.data, sparse.indices, sparse.indptr.astype("u8")
        file["C"], file["Q"], file["R"], file["dt"] = np.int16(PLAIN["C"]).T, [[1.0]], [[2.0]], [[0.5]]
        for name in ("né", "b", "cc"):
            file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], dtype="u2")
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        cells = [[file[f"#refs#/{name}"].ref] for name in ("né", "b", "cc")]
        file.create_dataset("sensors", data=cells, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_(
            "cell"
        )
    model = load_model(tmp_path / "plant.mat")
    np.testing.assert_array_equal(model.A, A)
    np.testing.assert_array_equal(model.C, PLAIN["C"])
    assert model.sensors == ("né", "b", "cc")


def test_state_space_objects():
    noise = {"process_noise": 1, "measurement_noise": 1}
    expected = scipy.signal.cont2discrete((A, B, C, [[0]]), 0.1)
    systems = control.ss(A, B, C, 0, outputs=["height"]), scipy.signal.StateSpace(A, B, C, 0)
    models = [load_model(system, dt=0.1, **noise) for system in systems]
    models += [
        load_model(system, **noise) for system in (systems[0].sample(0.1), systems[1].to_discrete(0.1))
    ]
    for model in models:
        np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack(expected[:2]), rtol=1e-12)
        assert model.dt == 0.1
    assert (models[0].sensors, models[0].states) == (("height",), ("x0", "x1"))
    with pytest.raises(InputError, match="--dt"):
        load_model(systems[0])
    with pytest.raises(InputError, match="state-space"):
        load_model(control.tf([1], [1, 1]))


def exact_step(A, B, Q, dt):
    """By eigenvectors, in 60 digits."""
    with mpmath.workdps(60):
        poles, V = mpmath.eig(mpmath.matrix(A.tolist()))
        W, n = V**-1, len(A)

        def integral(rate):
            return mpmath.expm1(rate * dt) / rate if abs(rate) > 1e-40 else dt

        noise = W * mpmath.matrix(Q.tolist()) * W.T
        for i, j in np.ndindex(n, n):
            noise[i, j] *= integral(poles[i] + poles[j])
        parts = (
            V * mpmath.diag([mpmath.exp(pole * dt) for pole in poles]) * W,
            V * mpmath.diag([integral(pole) for pole in poles]) * W * mpmath.matrix(B.tolist()),
            V * noise * V.T,
        )
        return [np.array(part.tolist(), dtype=complex).real for part in parts]


@pytest.mark.parametrize(
    "A",
    [
        [[0, 1, 0], [-4, -1, 0], [1, 0, 0.3]],
        [[0, 1, 0], [0, -2, 1], [0, 0, -3]],
        [[-1e-2, 1, 0], [0, -1e4, 5], [0, 0, -1e10]],
        [[0, 1, 0], [-1e8, -10, 1], [0, 0, -1]],
    ],
    ids=["unstable", "integrator", "stiff", "badly scaled"],
)
def test_discretisation_is_exact(A):
    A, B, Q = np.array(A, dtype=float), np.array([[1.0], [2], [3]]), np.eye(3) + 0.5
    model = load_model(Model(A, np.eye(3), Q, 0.3, B=B), continuous=True, dt=0.7)
    for found, expected in zip((model.A, model.B, model.Q), exact_step(A, B, Q, 0.7), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-15 * np.abs(expected).max())
    np.testing.assert_array_equal(model.variances, 0.3)


def test_a_mass_matrix_divides_the_dynamics(written):
    E = np.array([[2e-9, 1e-9], [1, 3]])
    flags = {"continuous": True, "dt": 0.1}
    plain = load_model(written(A=A.tolist(), B=B.tolist()), **flags)
    heavy = load_model(written(A=(E @ A).tolist(), B=(E @ B).tolist(), E=E.tolist()), **flags)
    for key in "ABQ":
        np.testing.assert_allclose(getattr(heavy, key), getattr(plain, key), atol=1e-14)


def test_a_sensor_on_each_state(written):
    with pytest.warns(Notice) as notices:
        model = load_model(written(states=["hot", "cold"], offset=[1, 2, 3]), candidates="states")
    assert "R is not the noise" in str(notices[0].message)
    assert model.sensors == ("hot", "cold")
    np.testing.assert_array_equal(np.hstack([model.C, model.R]), np.hstack([np.eye(2)] * 2))
    assert load_model(written(C=None, R=[5, 6]), candidates="states").variances.tolist() == [5, 6]


def test_flags_override_and_defaults_are_announced(written):
    model = load_model(written(R=[[1, 2], [3, 4]]), dt=2, process_noise=0, measurement_noise=4)
    assert (model.dt, model.Q.max(), model.variances.tolist()) == (2, 0, [4, 4, 4])
    with pytest.warns(Notice) as notices:
        model = load_model(written(A=(3 * A).tolist(), Q=None, R=None, dt=None, q=1))
    said = " ".join(str(notice.message) for notice in notices)
    assert all(words in said for words in ("no Q", "no R", "no dt", "--continuous", "Did you mean 'Q'"))
    np.testing.assert_array_equal(model.Q, np.eye(2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": None}, "there is no A"),
        ({"C": None}, "--candidates states"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A is 2 × 3, but must be square"),
        ({"A": [[1, 2], [3]]}, "A must hold real numbers"),
        ({"C": [[1, 2, 3], [4, 5, 6]]}, "C is 2 × 3, .* 2 columns. It may need transposing"),
        ({"C": [[1, float("nan")]] * 3}, r"C\[0, 1\] is nan"),
        ({"R": [1, 2]}, "R is a vector of 2, .*\n.*--measurement-noise"),
        ({"R": [1, -1, 1]}, "R is not positive definite"),
        ({"dt": "0.5"}, 'dt holds "0.5" in quotes'),
        ({"A": [[0.9, "1e-3"], [0, 1]]}, 'A holds "1e-3" in quotes'),
        ({"N": [[0.1, 0, 0], [0, 0, 0]]}, "N is a cross-covariance"),
        ({"G": [1, 2], "Q": [1, 2]}, "G has 1 column"),
        ({"R": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}, "R is not symmetric"),
        ({"R": [[1, 1, 0], [1, 1, 0], [0, 0, 1]]}, "R is not positive definite"),
        ({"Q": [[1e-20, 2e-20], [2e-20, 1e-20]]}, "Q is not positive semidefinite"),
        ({"sensors": ["a", "b", "a"]}, "sensors has a duplicate name: 'a'"),
        ({"states": ["a"]}, "states has 1 name"),
        ({"dt": 0}, "dt is 0"),
        ({"E": [[1, 1], [2, 2]]}, "E is singular"),
        ({"continuous": True, "dt": 1e4}, "smaller --dt"),
        ({"continuous": "no"}, "continuous must be true or false"),
        ({"format": 3}, "format 3, .* upgrade"),
    ],
)
def test_bad_models_name_the_file_and_the_matrix(written, changes, message):
    with pytest.raises(InputError, match=f"plant.json: .*{message}"):
        load_model(written(**changes))


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.json", "a.toml", "a.csv"])
def test_missing_empty_and_damaged_files(tmp_path, name):
    for content in (None, b"", b"PK\x03\x04" + bytes(range(256)), b"[" * 10**5, pickle.dumps(PLAIN)):
        if content is not None:
            (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=f"{name}: "):
            load_model(tmp_path / name)


def test_pickled_entries_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "plant.npz", **PLAIN | {"A": np.array([Marker()])})
    with pytest.raises(InputError, match="A is stored as pickled"):
        load_model(tmp_path / "plant.npz")
    assert not (tmp_path / "ran").exists()


def test_the_default_prior_is_the_long_run_spread():
    model = random_model(4, 2, P0=None)
    np.testing.assert_allclose(model.P0, scipy.linalg.solve_discrete_lyapunov(model.A, model.Q), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")
@pytest.mark.parametrize(("name", "n"), [("building", 48), ("heli", 28), ("rail_371", 371)])
def test_published_plants(name, n):
    model = load_model(real_data(f"models/{name}.mat"), continuous=True, dt=0.01, candidates="states")
    assert (model.n, model.m) == (n, n)
    if name == "building":
        A = scipy.io.loadmat(real_data("models/building.mat"))["A"].toarray()
        spread = scipy.linalg.solve_continuous_lyapunov(A, -np.eye(n))
        np.testing.assert_allclose(model.P0, spread, atol=1e-8 * spread.max())
        with pytest.raises(InputError, match=r"R is 48 × 48, but C has 1 row"):
            load_model(real_data("models/building.mat"), continuous=True, dt=0.01)
