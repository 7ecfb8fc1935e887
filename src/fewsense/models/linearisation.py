"""A linear model of a nonlinear plant near one point, by central differences."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.models import checks, labels
from fewsense.models.files import load_model
from fewsense.models.model import Model

# The steps that are tried, as shares of a variable's size and of 1: its size alone may be mere rounding.
_STEPS = 10.0 ** -np.arange(2, 8)


def linearise(
    f: Callable[..., ArrayLike],
    x: Any,
    u: Any = None,
    h: Callable[..., ArrayLike] | None = None,
    dt: float | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    continuous: bool = False,
    *,
    sensors: Iterable[str] | None = None,
    inputs: Iterable[str] | None = None,
    states: Iterable[str] | None = None,
    **keywords: Any,
) -> Model:
    """The plant x[k+1] = f(x, u), or x' = f(x, u) if `continuous`, with readings h(x, u), near x and u.

    A, B, C and D are the slopes of f and h there. The point need not be at rest. `h` is x by default, and may
    take x alone, as may `f`. x and u may be dicts, which name the states and inputs. Other keywords are those
    of `Model`, such as G and units.
    """
    (x, states), (u, inputs) = _point("x", x, states, "state"), _point("u", u, inputs, "input")
    n, point = len(x), np.concatenate([x, u])
    value, slopes = _slopes(_of_point("f", f, n), point, "f")
    if len(value) != n:
        raise InputError(f"f returns {len(value)} numbers, but x has {n}. Return one for each state.")
    reading, gains = (x, np.eye(n, len(point))) if h is None else _slopes(_of_point("h", h, n), point, "h")
    fields = {
        "A": slopes[:, :n], "B": slopes[:, n:], "C": gains[:, :n], "D": gains[:, n:], "Q": Q, "R": R,
        "offset": reading - gains @ point, "x_op": x, "u_op": u, "dx_op": value if continuous else value - x,
        "sensors": states if sensors is None and h is None else sensors, "states": states, "inputs": inputs,
    }  # fmt: skip
    return load_model(fields | keywords, continuous=continuous, dt=dt)


def _point(key: str, value: Any, names: Iterable[str] | None, noun: str) -> tuple[Floats, list[str] | None]:
    known = None if names is None else [names] if isinstance(names, str) else list(names)
    if known is None and isinstance(value, Mapping):
        known = [str(name) for name in value]
    if value is not None and known is not None:
        value = labels.ordered(key, value, known, absent=None, noun=noun)
    return np.ravel(checks.numbers(key, () if value is None else value)), known


def _of_point(name: str, function: Callable[..., ArrayLike], n: int) -> Callable[[Floats], Floats]:
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}, but must be a function of x and u.")
    try:
        parameters = inspect.signature(function).parameters.values()
        alone = (
            isinstance(function, np.ufunc)
            or sum(2 if p.kind is p.VAR_POSITIONAL else 1 for p in parameters) == 1
        )
    except ValueError:  # a compiled function does not say
        alone = isinstance(function, np.ufunc)

    def evaluate(point: Floats) -> Floats:
        x, u = point[:n].copy(), point[n:].copy()
        return np.array(function(x) if alone else function(x, u), dtype=float).ravel()

    return evaluate


def _slopes(function: Callable[[Floats], Floats], point: Floats, name: str) -> tuple[Floats, Floats]:
    """The value and the Jacobian. Each slope is taken at the step where it changes least with the step."""
    value = checks.numbers(f"{name}(x, u)", function(point))
    columns = []
    for at, size in enumerate(np.abs(point)):
        steps = np.unique(
            np.concatenate([_STEPS * size, _STEPS]) if 0 < size < 0.1 else _STEPS * max(size, 1)
        )
        with np.errstate(all="ignore"):
            tried = np.array([_difference(function, point, at, step, len(value)) for step in steps])
            rounding = np.finfo(float).eps * np.abs(value) / steps[:-1, None]
            doubt = np.nan_to_num(np.abs(np.diff(tried, axis=0)) + rounding, nan=np.inf, posinf=np.inf)
        if np.isinf(doubt.min(axis=0)).any():
            raise InputError(
                f"{name} is not finite on both sides of entry {at} of x and u together, which is "
                f"{point[at]:g}. Linearise a little way inside its range."
            )
        best = len(doubt) - 1 - doubt[::-1].argmin(axis=0)  # of equals, the longest step
        columns.append(tried[best, np.arange(len(value))])
    return value, np.column_stack(columns)


def _difference(
    function: Callable[[Floats], Floats], point: Floats, at: int, step: float, size: int
) -> Floats:
    above, below = point.copy(), point.copy()
    above[at], below[at] = point[at] + step, point[at] - step
    try:
        slope: Floats = (function(above) - function(below)) / (above[at] - below[at])
    except (ValueError, ArithmeticError):  # math.sqrt and the like, out of their domain
        return np.full(size, np.nan)
    return slope
