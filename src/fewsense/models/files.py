"""Get a Model from a file or a state-space object, with the user's flags laid over it, and save one."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewsense.arrays import Floats
from fewsense.errors import InputError, blaming, did_you_mean, notice
from fewsense.models import checks
from fewsense.models.formats import KEYS, NAME_KEYS, read_fields
from fewsense.models.model import Model
from fewsense.models.scheduled import from_fields
from fewsense.models.sensor_facts import FACTS
from fewsense.storage import StrPath


def load_model(
    source: Any,
    *,
    continuous: bool = False,
    dt: float | None = None,
    candidates: str = "outputs",
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    G: ArrayLike | None = None,
    reduce: int | str | None = None,
    check: Callable[[Model], None] | None = None,
) -> Model:
    """A model from a .npz, .mat, .json or .toml file, a dict of its keys, a state-space system, or a Model.

    With `continuous`, A and B are continuous-time and Q is a noise intensity; R stays a variance per reading.
    With `candidates="states"` there is one sensor on each state, in place of C. With G, such as a
    system's own B, the process noise enters as G w. Keywords override the source.
    With `reduce`, a large sparse model is cut down to that many states, or to enough for "auto".
    `check` sees the model before it is discretised, which is slow for a large one.
    """
    if candidates not in ("outputs", "states"):
        raise InputError(f"--candidates is {candidates!r}, but must be outputs or states.")
    for flag, value in (("--dt", dt), ("--measurement-noise", measurement_noise)):
        if isinstance(value, int | float) and not 0 < value < np.inf:
            raise InputError(f"{flag} is {value:g}, but must be a number above zero.")
    if isinstance(process_noise, int | float) and not 0 <= process_noise < np.inf:
        raise InputError(f"--process-noise is {process_noise:g}, but must be a variance: zero or more.")
    given = {"dt": dt, "Q": process_noise, "R": measurement_noise, "G": G, "continuous": continuous or None}
    given |= {"reduce": reduce}
    flags = {key: value for key, value in given.items() if value is not None}

    if isinstance(source, Model) and not flags and candidates != "states":
        return source
    with blaming(source):
        stored = _fields_of(source)
        if reduce is not None and "schedule_by" in stored:
            raise InputError("--reduce takes one linear model, and not a schedule. Drop it.")
        return from_fields(stored, lambda fields: _build(fields, flags, candidates, check))


def save_model(model: Model, path: StrPath) -> None:
    """Write the model whole or not at all, in the format that the name's ending asks for."""
    model.save(path)


def _fields_of(source: Any) -> Mapping[str, Any]:
    if isinstance(source, str | os.PathLike):
        return read_fields(Path(source))
    if isinstance(source, Mapping):
        for key in source.keys() - {*KEYS, "N"}:
            raise InputError(
                f"{key!r} is not a key of a model.{did_you_mean(str(key), KEYS) or ' Leave it out.'}"
            )
        return {key: value for key, value in source.items() if key != "format"}
    return source.arguments() if isinstance(source, Model) else _system_fields(source)


def _system_fields(system: Any) -> dict[str, Any]:
    if not all(hasattr(system, key) for key in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"cannot make a model of a {type(system).__name__}. Give a file's path, a Model, or a "
            "state-space system: control.ss(system) or system.to_ss() makes one."
        )
    fields = {key: getattr(system, key) for key in "ABCD"}
    # Both libraries write True for "discrete, period unknown", and None or 0 for continuous time.
    if not system.dt:
        fields["continuous"] = True
    elif system.dt is not True:
        fields["dt"] = system.dt
    for key, kind, letter in (("sensors", "output", "y"), ("states", "state", "x"), ("inputs", "input", "u")):
        labels = getattr(system, f"{kind}_labels", ())
        if any(label != f"{letter}[{i}]" for i, label in enumerate(labels)):
            fields[key] = labels
    return fields


def _build(
    stored: dict[str, Any], flags: dict[str, Any], candidates: str, check: Callable[[Model], None] | None
) -> Model:
    fields = {
        key: value for key, value in stored.items() if key in ("A", "C") or not _is_blank(value)
    } | flags
    if fields.get("A") is None:
        raise InputError("there is no A. A model needs the matrices A and C, under those names.")
    if (size := fields.pop("reduce", None)) is None:
        fields["A"] = checks.square("A", fields["A"])
    else:
        from fewsense.models.reduction.sparse_model import sparse  # scipy.sparse is slow to import

        fields["A"] = sparse("A", fields["A"])
    for key in fields.keys() & NAME_KEYS:
        fields[key] = _name_list(fields[key])
    fields |= {key: _truth(key, fields.get(key, False)) for key in ("fitted", "learns")}
    continuous = _truth("continuous", fields.pop("continuous", False))
    mass = fields.pop("E", None)

    if candidates == "states":
        fields = _sensor_per_state(fields, keep_noise="R" in flags)
    elif fields.get("C") is None:
        raise InputError("there is no C. Add it, or give --candidates states for one sensor on each state.")
    if continuous and "dt" not in fields:
        raise InputError("a continuous-time model needs the time between readings. Give --dt, in seconds.")

    if size is not None:
        from fewsense.models.reduction.reduce import reduced_fields

        fields, mass, continuous = reduced_fields(fields, mass, continuous, size), None, False
    model = Model(**fields)
    if check:
        check(model)
    if mass is not None or continuous:
        stated, model = model, _explicit_steps(model, mass, continuous)
        model.stated_Q, model.stepped_noise = (
            stated.stated_Q,
            partial(_stepped_noise, stated, mass, continuous),
        )
    if "dt" not in fields:
        hint = " A looks continuous-time: if it is, give --continuous." if _looks_continuous(model.A) else ""
        notice(f"The model has no dt, so a step is 1 second. Give dt or --dt.{hint}")
    return model


def _explicit_steps(model: Model, mass: Any, continuous: bool) -> Model:
    from fewsense.models.discretise import discretise, remove_mass  # scipy is slow to import

    A, B, Q = model.A, np.column_stack([model.B, model.dx_op]), model.Q  # dx_op acts as a constant input
    if mass is not None:
        E = checks.matrix("E", mass, model.n, model.n, f"A is {model.n} × {model.n}")
        if model.G is not None:  # G w stands beside B u
            Q = model.replace(G=remove_mass(E, A, model.G)[1]).Q
        A, B = remove_mass(E, A, B)
    if continuous:
        A, B, Q = discretise(A, B, Q, model.dt)
    return model.replace(A=A, B=B[:, :-1] if model.p else None, Q=Q, dx_op=B[:, -1])


def _stepped_noise(stated: Model, mass: Any, continuous: bool, Q: Floats) -> Floats:
    return _explicit_steps(stated.replace(G=stated.G, Q=Q), mass, continuous).Q


def _sensor_per_state(fields: dict[str, Any], keep_noise: bool) -> dict[str, Any]:
    """Swap the outputs for the states. What describes the old outputs goes with them."""
    n = (A := fields["A"]).shape[0]
    identity = type(A)((np.ones(n), np.arange(n), np.arange(n + 1))) if hasattr(A, "toarray") else np.eye(n)
    states = checks.names("states", fields.get("states"), n, "x", f"A is {n} × {n}")
    changed = fields | {"C": identity, "sensors": states, "fitted": False, "learns": False}
    C = identity if fields.get("C") is None else fields["C"]
    C = C if hasattr(C, "toarray") else np.atleast_2d(checks.numbers("C", C))
    if C.shape == (n, n) and not abs(C - identity).max():
        return changed
    for key in ("D", "offset", *FACTS):
        changed.pop(key, None)
    if "R" in fields and not keep_noise and not _is_state_noise(fields["R"], n, outputs=C.shape[0]):
        notice("The model's R is not the noise of one sensor on each state, so it is not used.")
        del changed["R"]
    return changed


def _is_state_noise(R: Any, n: int, outputs: int) -> bool:
    if not hasattr(R, "toarray") and checks.numbers("R", R).size == 1:
        return True
    try:
        checks.covariance("R", R, n, "", definite=True)
    except InputError:
        return False
    return outputs != n


def _is_blank(value: Any) -> bool:
    """MATLAB and both control libraries write an empty array for a matrix that is not there."""
    return value is None or 0 in getattr(value, "shape", ()) or (isinstance(value, list) and not value)


def _name_list(value: Any) -> Any:
    names = value.ravel().tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(names, list):
        return names
    # MATLAB holds a serial number as a double.
    return [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]


def _truth(key: str, value: Any) -> bool:
    given = np.ravel(np.asarray(value, dtype=object)).tolist()
    if given not in ([True], [False]):
        raise InputError(f"{key} must be true or false.")
    return bool(given[0])


def _looks_continuous(A: Floats) -> bool:
    poles = np.linalg.eigvals(A)
    return bool(np.abs(poles).max() > 1 and poles.real.max() <= 1e-9)
