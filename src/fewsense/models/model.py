"""The discrete-time linear model that every other layer works on.

A Model is checked once, on construction, and never changes. Independent sensor noise is held as a vector:
code that must scale to many sensors reads `variances` and `noise`, never `R`.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewsense.arrays import Floats, Indices, doublings, largest, symmetric
from fewsense.errors import InputError, ReadOnlyError, did_you_mean, notice
from fewsense.models import checks, labels, noise
from fewsense.models.formats import OPERATING_KEYS, save_fields
from fewsense.models.sensor_facts import FACTS, SensorFacts
from fewsense.storage import StrPath
from fewsense.text import count_text, listing

Z95 = 1.959963984540054
"""The half-width of a 95% interval, in deviations."""
_BROAD_PRIOR = 1e3
_ARGUMENTS = (
    *"ABCDGQR", "dt", "offset", "x0", "P0", "sensors", "states", "inputs", "fitted", "learns", "largest_move",
    "x_op", "u_op", "dx_op",
)  # fmt: skip
_READ_ONLY = {key: key for key in (*_ARGUMENTS, *FACTS)} | {
    "F": "A",
    "H": "C",
    "drift": "x_op",
    "noise": "R",
    "variances": "R",
}


class Model:
    """x[k+1] = A x[k] + B u[k] + w,  y[k] = C x[k] + D u[k] + offset + v,  w ~ N(0, Q),  v ~ N(0, R).

    Q, R and P0 may each be a matrix, a vector of variances or one variance. `dt` is in seconds.
    With G, the noise enters as G w: the Q given is as wide as G, and `model.Q` is G Q Gᵀ.
    A sensor whose variance is zero is marked in `exact`, and has a negligible one in `variances` and `noise`.
    A cross-covariance N is refused unless it is zero.
    `fitted` marks a model learnt from a log, whose states have no meaning of their own. `largest_move` is the
    most that the plant is known to move a reading in one step, in deviations; the outlier gate allows for it.
    With an operating point, x[k+1] − x_op = A (x − x_op) + B (u − u_op) + dx_op + w. States and inputs
    are then as they are, not deviations; x0 is x_op unless given, and inputs that are not given are at u_op.
    `dx_op` is how far the state moves in a step from a point that is not at rest.
    With `learns`, the runtime lets its offsets and dynamics follow the site, unless told not to.
    Other keywords, such as `units`, are those of `SensorFacts`.
    """

    stepped_noise: Callable[[Floats], Floats] | None = None
    """If the model was discretised as it was loaded: a step's Q, for another `stated_Q`."""
    stated_Q: Floats
    """Q as it was stated: as wide as G, and before it was discretised."""

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        dt: float = 1.0,
        *,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        G: ArrayLike | None = None,
        N: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        x_op: ArrayLike | None = None,
        u_op: ArrayLike | None = None,
        dx_op: ArrayLike | None = None,
        sensors: Iterable[str] | None = None,
        states: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        fitted: bool = False,
        learns: bool = False,
        largest_move: float = 0.0,
        **facts: Any,
    ) -> None:
        self.A = checks.square("A", A)
        self.n = n = len(self.A)
        by_A = f"A is {n} × {n}"
        self.C = checks.matrix("C", C, None, n, by_A)
        self.m = m = len(self.C)
        by_C = f"C has {count_text(m, 'row')}"

        if Q is None:
            notice("The model has no Q, so the process noise is the identity. Give Q or --process-noise.")
        if R is None:
            notice("The model has no R, so the sensor noise is the identity. Give R or --measurement-noise.")
        if N is not None and checks.numbers("N", N).any():
            raise InputError(noise.CROSS_COVARIANCE.format(key="N"))
        self.G = None if G is None else checks.matrix("G", G, n, None, by_A)
        self._own_Q, self.Q = noise.process_noise(1 if Q is None else Q, self.G, n)
        self.stated_Q = self._own_Q
        self.sensors = checks.names("sensors", sensors, m, "s", by_C)
        self.states = checks.names("states", states, n, "x", by_A)
        R, offset = (_in_order(key, value, self.sensors) for key, value in (("R", R), ("offset", offset)))
        remedy = "\nIf R here is not the measurement noise, give --measurement-noise."
        self._own_R = checks.covariance("R", 1 if R is None else R, m, by_C, definite=True, remedy=remedy)
        self.noise = self._own_R
        """R as it is stored: (m,) for independent sensors, (m, m) for correlated ones."""
        self.exact = self.variances == 0

        period = checks.numbers("dt", dt)
        if period.size != 1 or period.item() <= 0:
            raise InputError(f"dt is {dt}, but must be one number of seconds above zero.")
        self.dt = float(period.item())

        self.B = np.zeros((n, 0)) if B is None else checks.matrix("B", B, n, None, by_A)
        if D is None or (np.ndim(D) == 0 and not checks.numbers("D", D).any()):
            self.D = np.zeros((m, self.B.shape[1]))
        elif B is None:
            self.D = checks.matrix("D", D, m, None, by_C)
            self.B = np.zeros((n, self.D.shape[1]))
        else:
            by_B = f"{by_C} and B has {count_text(self.B.shape[1], 'column')}"
            self.D = checks.matrix("D", D, m, self.B.shape[1], by_B)
        self.p = p = int(self.B.shape[1])

        self.offset = checks.vector("offset", 0 if offset is None else offset, m, by_C)
        self.inputs = checks.names("inputs", inputs, p, "u", f"B has {count_text(p, 'column')}")
        if not p and u_op is not None and checks.numbers("u_op", u_op).any():
            raise InputError("u_op is given, but the model has no inputs. Give B, or leave u_op out.")
        self.u_op = _one_each("u_op", u_op, self.inputs, "input", f"B has {count_text(p, 'column')}")
        self.x_op = _one_each("x_op", x_op, self.states, "state", by_A)
        self.dx_op = _one_each("dx_op", dx_op, self.states, "state", by_A)
        self.drift: Floats = self.x_op - self.A @ self.x_op - self.B @ self.u_op + self.dx_op
        """b in x[k+1] = A x + B u + b."""
        self._starts_at_op = x0 is None
        self.x0 = self.x_op if x0 is None else _one_each("x0", x0, self.states, "state", by_A)
        self._P0 = None if P0 is None else noise.full(checks.covariance("P0", P0, n, by_A, definite=False))
        self.facts = SensorFacts(m, by_C, **facts)
        self.fitted, self.learns = bool(fitted), bool(learns)
        self.largest_move = float(checks.vector("largest_move", largest_move, 1, "it is one number")[0])
        if self.exact.any():
            self.noise = noise.with_stand_ins(self._own_R, self.C, self.Q, self.P0)
        for array in vars(self).values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        self._sealed = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _READ_ONLY and "_sealed" in vars(self):
            key = _READ_ONLY[name]
            raise ReadOnlyError(f"a Model never changes. Make another with model = model.replace({key}=…).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"Model({self.n} states, {self.m} sensors, {self.p} inputs, dt={self.dt:g})"

    def _repr_html_(self) -> str:
        import html

        radius = np.abs(np.linalg.eigvals(self.A)).max() if self.n <= 500 else None
        exact = f", {self.exact.sum()} exact" if self.exact.any() else ""
        deviations = np.sqrt(self.variances) * ~self.exact
        rows = {
            "states": f"{self.n}: {listing(self.states)}",
            "sensors": f"{self.m}: {listing(self.sensors)}",
            "inputs": f"{self.p}: {listing(self.inputs)}" if self.p else "none",
            "step": f"{self.dt:g} s",
            "largest |eigenvalue| of A": "not computed" if radius is None else f"{radius:.6g}",
            "sensor noise": f"deviations from {deviations.min():.3g} to {deviations.max():.3g}, "
            f"{'correlated' if self.correlated else 'independent'}{exact}",
        }
        cells = "".join(f"<tr><th>{key}</th><td>{html.escape(text)}</td></tr>" for key, text in rows.items())
        return f"<table><caption>Model</caption>{cells}</table>"

    @property
    def models(self) -> "tuple[Model, ...]":
        """Every linear model that a step may have."""
        return (self,)

    def model_for(self, u: Floats | None) -> "Model":
        """The linear model of a step whose inputs are u."""
        return self

    def covers(self, u: Floats | None) -> bool:
        """Whether the model is meant for these inputs."""
        return True

    def switches(self, U: Floats) -> Indices:
        """The rows of inputs that have another model than the row before."""
        return np.zeros(0, dtype=np.intp)

    def each(self, change: "Callable[[Model], Model]") -> "Model":
        """The model that this change, made to each of `models`, gives."""
        return change(self)

    def push(self, u: Floats | None) -> Floats:
        """B u + b: what a step adds to A x. For rows of inputs, a row each."""
        pushes: Floats = (self.u_op if u is None else u).dot(self.B.T) + self.drift
        return pushes

    def level(self, u: Floats | None) -> Floats:
        """D u + offset: what the sensors read beside C x. For rows of inputs, a row each."""
        levels: Floats = (self.u_op if u is None else u).dot(self.D.T) + self.offset
        return levels

    @property
    def usual_readings(self) -> Floats:
        """What the sensors read at the operating point."""
        return np.asarray(self.C @ self.x_op + self.level(None))

    @property
    def correlated(self) -> bool:
        return self.noise.ndim == 2

    @property
    def variances(self) -> Floats:
        """The diagonal of R."""
        return self.noise.diagonal() if self.correlated else self.noise

    @property
    def R(self) -> Floats:
        """R as an m × m matrix, built on request."""
        return noise.full(self._own_R)

    @cached_property
    def diffuse(self) -> bool:
        """Whether nothing bounds the first state: there is no P0, and the plant has no long-run spread."""
        if self._P0 is not None:
            return False
        spread = self.stationary_covariance
        return spread is None or not spread.diagonal().all()

    @cached_property
    def P0(self) -> Floats:
        """The first step's prior. By default the plant's own long-run spread, or broad if it has none.

        The Kalman filter goes further with a `diffuse` model, and knows nothing of modes that do not decay.
        """
        if not self.diffuse:
            return np.asarray(self.stationary_covariance if self._P0 is None else self._P0)
        return np.eye(self.n) * _BROAD_PRIOR * max(1.0, float(self.Q.max()))

    @cached_property
    def stationary_covariance(self) -> Floats | None:
        """Σ Aᵏ Q Aᵏᵀ, summed by doubling; None if A is not stable."""
        with np.errstate(all="ignore"):
            for power, total in islice(doublings(self.A, self.Q), 37):
                if largest(np.abs(power)) < 1e-20:
                    return symmetric(total) if np.isfinite(total).all() else None
        return None

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models exactly when a filter's state may pass from one to the other."""
        digest = hashlib.sha256(repr((self.n, self.m, self.p, self.dt, self.sensors)).encode())
        arrays = [self.A, self.B, self.C, self.D, self.Q, self._own_R, self.offset]
        for array in arrays + ([self.drift, self.u_op] if self._operating_point() else []):
            digest.update((array + 0.0).astype("<f8").tobytes())  # + 0.0 folds −0 into 0
        return digest.hexdigest()

    @cached_property
    def sensor_index(self) -> Mapping[str, int]:
        return {name: index for index, name in enumerate(self.sensors)}

    def find_sensor(self, name: str) -> int:
        if name not in self.sensor_index:
            raise InputError(f"the model has no sensor {name!r}.{did_you_mean(name, self.sensors)}")
        return self.sensor_index[name]

    def _operating_point(self) -> dict[str, Floats]:
        return {key: getattr(self, key) for key in OPERATING_KEYS if getattr(self, key).any()}

    def fields(self) -> dict[str, Any]:
        """The constructor's arguments, as plans store them: with G taken into Q."""
        fields: dict[str, Any] = {"A": self.A, "C": self.C, "Q": self.Q, "R": self._own_R, "dt": self.dt}
        if self.p:
            fields |= {"B": self.B, "D": self.D, "inputs": self.inputs}
        if self.largest_move:
            fields["largest_move"] = self.largest_move
        if self.learns:
            fields["learns"] = True
        if self._P0 is not None:
            fields["P0"] = self._P0
        names = {"sensors": self.sensors, "states": self.states}
        fields |= self.facts.fields() | self._operating_point()
        return fields | names | {"offset": self.offset, "x0": self.x0, "fitted": self.fitted}

    def arguments(self) -> dict[str, Any]:
        """The same with G kept apart, as model files store them."""
        return self.fields() | ({} if self.G is None else {"G": self.G, "Q": self._own_Q})

    def save(self, path: StrPath) -> None:
        """Write the model as .npz, .mat, .json or .toml."""
        save_fields(self.arguments(), path)

    def replace(self, **changes: Any) -> "Model":
        """Another model. An n × n Q takes the place of `model.Q`; any other still enters through G."""
        Q = None if self.G is None or "G" in changes else changes.get("Q")
        whole = Q is not None and checks.numbers("Q", Q).shape == self.Q.shape
        kept = self.fields() if whole else self.arguments()
        if self._starts_at_op:
            del kept["x0"]
        return Model(**kept | changes)

    def subset(self, indices: Sequence[int] | Indices, weights: ArrayLike = 1.0) -> "Model":
        """The same plant seen by some sensors, scaled by Π = diag(weights): C̄ = ΠC, R̄ = ΠRΠᵀ."""
        mask = labels.as_mask("indices", indices, self.sensors)
        rows = np.asarray(indices, dtype=np.intp) if mask is None else np.flatnonzero(mask)
        scale = np.broadcast_to(np.asarray(weights, dtype=float), rows.shape)

        def part(R: Floats) -> Floats:
            scaled: Floats = (
                R[np.ix_(rows, rows)] * np.outer(scale, scale) if R.ndim == 2 else R[rows] * scale**2
            )
            return scaled

        reduced = self.replace(
            C=self.C[rows] * scale[:, None],
            D=self.D[rows] * scale[:, None] if self.p else None,
            R=part(self._own_R),
            offset=self.offset[rows] * scale,
            sensors=[self.sensors[row] for row in rows],
            **self.facts.fields(rows, scale),
        )
        if reduced.exact.any():  # the stand-ins must not depend on which other sensors are there
            kept = part(self.noise)
            vars(reduced)["noise"] = kept if kept.ndim == reduced.noise.ndim else kept.diagonal()
        return reduced


def _one_each(key: str, value: Any, names: Sequence[str], noun: str, because: str) -> Floats:
    if value is None or not names:
        return np.zeros(len(names))
    return checks.vector(key, _in_order(key, value, names, noun), len(names), because)


def _in_order(key: str, value: Any, names: Sequence[str], noun: str = "sensor") -> Any:
    """One value per name, or a DataFrame with a row and a column for each, in order if it is labelled."""
    if hasattr(value, "columns") and {*names} == {*value.columns} == {*value.index}:
        return value.loc[list(names), list(names)]
    matched = labels.by_name(key, value, names, absent=None, noun=noun)
    return value if matched is None else matched
