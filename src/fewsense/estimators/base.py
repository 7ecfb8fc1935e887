"""What the estimators share.

`predict` and `update` never change an Estimate, they return a new one. Keeping an old Estimate is therefore
all it takes to rewind a filter, or to hand its state to a filter with other sensors.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fewsense.arrays import Floats, Mask, doublings, square_root, symmetric
from fewsense.errors import ReadOnlyError
from fewsense.estimators import diffuse
from fewsense.estimators.intake import Intake
from fewsense.estimators.spread import UNKNOWN, Diffuse
from fewsense.estimators.spread import Estimate as Estimate
from fewsense.estimators.spread import Spread as Spread
from fewsense.models.model import Model

# A variance this far above every scale in the model means "unknown"; growing on would only overflow.
_SATURATION = 1e16


_ADVICE = {
    "R": "Give a step its own with step(y, R=…), or make a new {kind}(model.replace(R=…)).",
    **dict.fromkeys(("x", "P", "std", "x0", "P0"), "To go on from another state, call reset(x, P)."),
    **{key: f"Make a new {{kind}}(model.replace({key}=…))." for key in (*"ABCDGQ", "dt", "x_op", "u_op")},
    "F": "Make a new {kind}(model.replace(A=…)).",
    "H": "Make a new {kind}(model.replace(C=…)).",
}


@dataclass(slots=True)
class _Stepped:
    """Where `step` has got to. After a reset the estimate is the next step's prior."""

    estimate: Estimate | None = None
    u: Floats | None = None
    is_prior: bool = True


class Estimator(ABC):
    model: Model
    std_limit: float
    _SETTABLE = tuple[str, ...]()

    def __init__(self, model: Any) -> None:
        self._intake = Intake(model)
        model = vars(self)["model"] = self._intake.model
        self._stepped = _Stepped()
        self._points: dict[Model, Self] | None = {} if len(model.models) > 1 else None
        self._expected: list[Any] = [None, None]  # the last prior asked about under R, and its deviations
        # What a step with no inputs adds, or None where that is nothing, which saves a sum.
        self._idle_push, self._idle_level = (
            v if v.any() else None for v in (model.push(None), model.level(None))
        )
        self._start = diffuse.Start(model) if model.diffuse else None
        gains = np.einsum("ij,ij->i", model.C, model.C)
        resolution = np.divide(model.variances, gains, out=np.zeros(model.m), where=gains > 0)
        vars(self)["std_limit"] = float(
            np.sqrt(_SATURATION * max(model.P0.max(), model.Q.max(), resolution.max()))
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({repr(self.model).partition('(')[2]}"

    def __setattr__(self, name: str, value: Any) -> None:
        ours = type(self).__module__.startswith("fewsense.")  # a subclass may keep what it likes
        if ours and not name.startswith("_") and name not in self._SETTABLE:
            advice = _ADVICE.get(name, "Make a new {kind}(model).").format(kind=type(self).__name__)
            raise ReadOnlyError(f"setting {name} would have no effect on the filter. {advice}")
        super().__setattr__(name, value)

    def at(self, u: Floats | None) -> Self:
        """The estimator of a step with these inputs: another one only if the model is scheduled."""
        if self._points is None:
            return self
        if (model := self.model.model_for(u)) not in self._points:
            self._points[model] = type(self)(model)
        return self._points[model]

    @property
    def estimate(self) -> Estimate:
        """The last step's estimate, or before any the prior."""
        latest = self._stepped.estimate or self.initial()
        return Estimate(latest.x.copy(), latest.spread, latest.used)

    def reset(self, x: Any = None, P: Any = None) -> None:
        """Start again. The next step updates x and P, which are the model's own prior unless given."""
        model, first = self.model, self.initial()
        given = model.replace(x0=x, P0=P)
        prior = Estimate(first.x if x is None else given.x0, first.spread if P is None else Spread(given.P0))
        self._stepped = _Stepped(prior)

    def step(self, y: Any, u: Any = None, *, R: Any = None) -> Estimate:
        """Take one step's readings, with NaN for any that are missing, and return the new estimate.

        The first call only updates the model's x0 and P0; each later one predicts first. `u` is this
        step's input: it acts through D now and through B on the next step, and holds until given again.
        `R` is the noise of this step alone: one variance, one for each sensor, or a matrix.
        """
        at, intake = self._stepped, self._intake
        readings, inputs = intake.readings(y), at.u if u is None else intake.inputs(u)
        if self._points is not None:
            intake.mention_uncovered([inputs])
        last = at.estimate or self.initial()
        if R is None and not at.is_prior:
            latest = self._advance(last, at.u, readings, inputs)
        else:
            prior = last if at.is_prior else self.predict(last, at.u)
            latest = self._update_under(R, prior, readings, inputs)
        at.estimate, at.u, at.is_prior = latest, inputs, False
        return Estimate(latest.x.copy(), latest.spread, latest.used)

    def _update_under(self, R: Any, prior: Estimate, y: Floats, u: Floats | None) -> Estimate:
        if R is None:
            return self.update(prior, y, u)
        if (matrix := self._intake.covariance(R)) is None:
            return self.update(prior, y, u, self._intake.variances(R))
        variances = matrix.diagonal()
        if (
            not self.model.correlated
            and np.array_equal(matrix, np.diag(variances))
            and 0 < variances.min() <= variances.max() < np.inf
        ):
            return self.update(prior, y, u, variances)
        return type(self)(self.model.replace(R=matrix)).update(prior, y, u)

    def initial(self) -> Estimate:
        """The prior of the first step."""
        return Estimate(self.model.x0, Spread(self.model.P0) if self._start is None else self._start.spread)

    @abstractmethod
    def predict(self, estimate: Estimate, u: Floats | None = None) -> Estimate:
        """The prior of the next step."""

    @abstractmethod
    def update(
        self, prior: Estimate, y: Floats, u: Floats | None = None, noise: Floats | None = None
    ) -> Estimate:
        """The prior joined with the finite entries of y.

        `noise` holds this step's variance of every sensor, in place of R's diagonal. R's correlations stay.
        """

    def correct(self, prior: Estimate, y: Floats, u: Floats | None, mask: Mask, residual: Floats) -> Estimate:
        """`update`, for a caller that has the `mask` of finite readings, and their innovations, already."""
        return self.update(prior, y, u)

    def _advance(self, last: Estimate, last_u: Floats | None, y: Floats, u: Floats | None) -> Estimate:
        return self.update(self.predict(last, last_u), y, u)

    def innovations(
        self, prior: Estimate, y: Floats, u: Floats | None = None, noise: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """y − C x − D u − offset, and the deviation that the model expects of each: √diag(C P Cᵀ + R)."""
        if self._points is not None:
            return self.at(u).innovations(prior, y, u, noise)
        model, (spread, deviations) = self.model, self._expected
        if spread is not prior.spread or noise is not None:
            variances = self._adopted(prior.spread).variances(model.C)
            deviations = np.sqrt(variances + (model.variances if noise is None else noise))
            self._expected[:] = prior.spread if noise is None else None, deviations
        return self._centred(y, u) - model.C.dot(prior.x), deviations.copy()

    def skip(self, estimate: Estimate, steps: int, u: Floats | None = None) -> Estimate:
        """Predict `steps` ahead under a constant input, in O(log steps)."""
        if self._points is not None:
            return self.at(u).skip(estimate, steps, u)
        model, spread = self.model, self._adopted(estimate.spread)
        x, P, lost = estimate.x, spread.P, np.zeros(model.n)
        if isinstance(spread, Diffuse):
            P, lost = spread.known @ spread.known.T, np.sign(np.abs(spread.unknown).sum(axis=1))
        push, leaps = model.push(u), doublings(model.A, model.Q)
        A, Q = next(leaps)
        while steps:
            if steps & 1:
                x, P = self._saturate(x, A @ x + push, symmetric(A @ P @ A.T + Q))
                lost = np.sign(np.abs(A) @ lost)
            steps >>= 1
            if np.abs(A).max() < 1e30:
                push, (A, Q) = A @ push + push, next(leaps)
            else:  # one more such leap saturates whatever is unstable
                steps = min(steps, 1)
        return Estimate(x, self._adopted(Spread(P + np.diag(lost * UNKNOWN**2))))

    @cached_property
    def process_root(self) -> Floats:
        root = square_root(self.model.Q)
        return root[:, root.any(axis=0)]

    def _adopted(self, spread: Spread) -> Spread:
        return spread if self._start is None or spread.memory is not None else self._start.adopt(spread)

    def _mean_ahead(self, x: Floats, u: Floats | None) -> Floats:
        ahead: Floats = self.model.A.dot(x)
        push = self._idle_push if u is None else self.model.push(u)
        return ahead if push is None else ahead + push

    def _centred(self, y: Floats, u: Floats | None) -> Floats:
        level = self._idle_level if u is None else self.model.level(u)
        return y if level is None else y - level

    def _saturate(self, last_x: Floats, x: Floats, P: Floats) -> tuple[Floats, Floats]:
        """Stop unstable states that nobody measures from overflowing. Other states are left exact."""
        limit = self.std_limit
        if P.diagonal().max() <= limit * limit:
            return x, P
        shrink = limit / np.maximum(np.sqrt(np.abs(P.diagonal())), limit)
        bound = np.maximum(np.abs(last_x), limit)
        return np.where(shrink < 1, np.clip(x, -bound, bound), x), P * np.outer(shrink, shrink)
