"""What callers hand to an estimator, as arrays in its model's order and units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError, notice
from fewsense.models import labels
from fewsense.models.model import Model
from fewsense.models.scheduled import Scheduled

# The filter keeps its digits with far sharper sensors than the rest of the program could divide by.
# An exact sensor's deviation is 10⁻⁴ of the state's error to selection and the gate, and 10⁻⁷ here.
_SHARPER = 1e-6


def filter_variances(model: Model) -> Floats:
    """R's diagonal as the filters use it."""
    return np.where(model.exact, _SHARPER * model.variances, model.variances)


class Intake:
    """For a Model, or for a plan, whose readings come as the sensors give them: of all, or of the chosen."""

    def __init__(self, source: Any) -> None:
        self._plan = None
        if not isinstance(source, Model):
            if not hasattr(source, "reduced"):
                raise InputError(
                    f"an estimator needs a Model or a Plan, not a {type(source).__name__}. "
                    "Make one with fewsense.Model(A, C, Q, R) or fewsense.load_model(source)."
                )
            if source.actuators:
                raise InputError("this plan chose actuators, not sensors, so it has nothing to filter.")
            if getattr(source, "rotation", None):
                notice(
                    "This filter hears only the plan's fixed sensors. fewsense.Replay follows its rotation."
                )
            self._plan, source = source, source.reduced
        self.model: Model = source
        self._whole: Model = source if self._plan is None else self._plan.model
        self.weights = np.ones(source.m) if self._plan is None else self._plan.weights
        self._ready = (source.m,) if self._plan is None else None

    def readings(self, y: Any, *, many: bool = False) -> Floats:
        if type(y) is np.ndarray and y.shape == self._ready and y.dtype == np.float64 and not many:
            return y
        readings = self._per_sensor("Y" if many else "y", y, many)
        return readings if self._plan is None else readings * self._plan.weights

    def inputs(self, u: Any, steps: int | None = None) -> Floats:
        model, name = self.model, "u" if steps is None else "U"
        given = labels.ordered(name, u, model.inputs, absent=None, ignored=self._whole.sensors, noun="input")
        if steps is not None and given.size == model.p:
            given = np.tile(given.ravel(), (steps, 1))
        inputs = _shaped(name, given, [model.p], "input", steps is not None)
        if steps is not None and len(inputs) != steps:
            raise InputError(f"U has {len(inputs)} rows, but Y has {steps}. Give one row for each step.")
        if not np.isfinite(inputs).all():
            hint = "Leave u out to keep the last input." if steps is None else "Fill its gaps first."
            raise InputError(f"{name} must hold finite numbers only. {hint}")
        return inputs.copy()

    def mention_uncovered(self, inputs: Iterable[Floats | None]) -> None:
        if isinstance(model := self.model, Scheduled) and not all(map(model.covers, inputs)):
            notice(
                f"The input {model.by!r} is missing, or outside the schedule of {model.schedule_text}. "
                "Errors may be well beyond std there."
            )

    def variances(self, R: Any, steps: int | None = None) -> Floats:
        """One for all sensors, one for each, or a row of those for each step. NaN is the model's own."""
        if np.isscalar(R) or getattr(R, "shape", None) == ():
            R = np.full(self.model.m, labels.floats("R", R))
        given = labels.by_name("R", R, self.model.sensors, ignored=self._whole.sensors)
        given = labels.floats("R", R) if given is None else given
        per_step = steps is not None and (given.ndim == 2 or (self._whole.m == 1 and given.size == steps))
        if per_step and len(given) != steps:
            raise InputError(
                f"R has {len(given)} rows, but Y has {steps}. Give one row of variances for each; "
                "a covariance matrix goes in model.replace(R=…)."
            )
        variances = self._per_sensor("R", given, per_step)
        if ((variances < 0) | np.isinf(variances)).any():
            raise InputError(
                "R must hold finite variances, zero or more. To leave a reading out, make it NaN."
            )
        if self._plan is not None:
            variances = variances * self._plan.weights**2
        own = filter_variances(self.model)
        exact = np.where(self.model.exact, own, 1e-14 * own)
        variances = np.where(variances > 0, variances, np.where(variances == 0, exact, own))
        return variances if steps is None else np.broadcast_to(variances, (steps, self.model.m))

    def covariance(self, R: Any) -> Floats | None:
        """R in the model's units if it is a square matrix, and otherwise None."""
        if isinstance(R, Mapping) or np.ndim(R) != 2 or not 1 < len(R) == np.shape(R)[1]:
            return None
        if labels.labels_of(R, self._whole.sensors) is not None:
            R = R.loc[list(self.model.sensors), list(self.model.sensors)].to_numpy()
        matrix = self._per_sensor("R", self._per_sensor("R", R, True).T, True).T
        return matrix if self._plan is None else matrix * np.outer(self._plan.weights, self._plan.weights)

    def _per_sensor(self, name: str, values: Any, many: bool) -> Floats:
        model, whole = self.model, self._whole
        others = whole.inputs if whole is model else (*whole.sensors, *whole.inputs)
        matched = labels.by_name(name, values, model.sensors, ignored=others)
        given = labels.floats(name, values) if matched is None else matched
        given = _shaped(name, given, sorted({model.m, whole.m}), "sensor", many)
        return given if self._plan is None or given.shape[-1] == model.m else given[..., self._plan.indices]


def _shaped(name: str, array: Floats, sizes: Sequence[int], noun: str, many: bool) -> Floats:
    """One row, or with `many` a row for each step."""
    wanted = " or ".join(map(str, sizes))
    if many:
        rows = array[:, None] if array.ndim == 1 and 1 in sizes else array
        if rows.ndim == 2 and rows.shape[1] in sizes:
            return rows
        hint = " It may need transposing." if array.ndim == 2 and len(array) in sizes else ""
        raise InputError(
            f"{name} has shape {array.shape}, but must be steps × {wanted}: a column per {noun}.{hint}"
        )
    if array.size in sizes and (not array.ndim or array.size in array.shape):
        return array.reshape(-1)
    whole_log = name == "y" and array.ndim == 2 and array.shape[1] in sizes
    hint = " For a whole log, call KalmanFilter.filter(Y)." if whole_log else ""
    raise InputError(f"{name} has shape {array.shape}, but must hold {wanted} numbers, one per {noun}.{hint}")
