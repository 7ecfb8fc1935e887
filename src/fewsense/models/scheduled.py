"""A plant that is linear only near an operating point, as one linear model for each value of an input."""

import hashlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError, did_you_mean
from fewsense.models import checks, noise
from fewsense.models.formats import OPERATING_KEYS, SCHEDULE_KEYS
from fewsense.models.model import Model
from fewsense.text import count_text, listing

# What may differ from one point to the next.
_VARYING = (*"ABCDEGQR", "offset", "x0", "P0", *OPERATING_KEYS)
# A measured input may stray past an end by this share of the range, or half a gap if that is less.
_STRAY = 0.05


class Scheduled(Model):
    """Each step takes the model whose value in `at` is nearest to its input `by`.

    `at` is by default that input's `u_op` in each model. The models share their step and their names.
    `A`, `C` and the rest are those of the middle one, which also serves while the input is not known.
    """

    def __init__(self, models: Iterable[Model], by: str, at: ArrayLike | None = None) -> None:
        given = _alike(models)
        if by not in (inputs := given[0].inputs):
            hint = (
                did_you_mean(str(by), inputs)
                or " Name it among their inputs, even if its column of B is zero."
            )
            raise InputError(f"the models have no input {by!r} to be scheduled by.{hint}")
        self._column = inputs.index(by)
        points = np.ravel(checks.numbers("at", [m.u_op[self._column] for m in given] if at is None else at))
        if len(points) != len(given) or len(set(points.tolist())) < len(points):
            raise InputError(
                f"at must hold a different value of {by!r} for each of the {len(given)} models, "
                f"but is {listing([f'{point:g}' for point in points])}."
            )
        order = np.argsort(points)
        middle = given[order[len(given) // 2]]
        vars(self).update(
            {key: value for key, value in vars(middle).items() if key not in ("fingerprint", "P0")}
        )
        self._models: tuple[Model, ...] = tuple(given[index] for index in order)
        self.by, self.at = by, points[order]
        self.at.flags.writeable = False
        self._edges: list[float] = ((self.at[1:] + self.at[:-1]) / 2).tolist()
        margins = np.minimum(np.diff(self.at)[[0, -1]] / 2, _STRAY * np.ptp(self.at))
        self._low, self._high = float(self.at[0] - margins[0]), float(self.at[-1] + margins[1])

    def __repr__(self) -> str:
        return f"Scheduled({super().__repr__().removeprefix('Model(')[:-1]}, {self.schedule_text})"

    @property
    def schedule_text(self) -> str:
        return f"{len(self.at)} models for {self.by} from {self.at[0]:g} to {self.at[-1]:g}"

    @property
    def models(self) -> tuple[Model, ...]:
        return self._models

    def model_for(self, u: Floats | None) -> Model:
        return self._models[len(self.at) // 2 if u is None else bisect_left(self._edges, u[self._column])]

    def covers(self, u: Floats | None) -> bool:
        return u is not None and bool(self._low <= u[self._column] <= self._high)

    def switches(self, U: Floats) -> Indices:
        return np.flatnonzero(np.diff(np.searchsorted(self._edges, U[:, self._column]))) + 1

    @cached_property
    def P0(self) -> Floats:
        """The plant may start at any point, so the prior spans them all."""
        if self.diffuse:
            return self.model_for(None).P0
        spreads = [own.P0 + np.outer(own.x0 - self.x0, own.x0 - self.x0) for own in self._models]
        return np.asarray(np.mean(spreads, axis=0))

    @cached_property
    def fingerprint(self) -> str:
        parts = self.by, self.at.tolist(), [model.fingerprint for model in self._models]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def each(self, change: Callable[[Model], Model]) -> "Scheduled":
        return Scheduled(map(change, self._models), self.by, self.at)

    def replace(self, **changes: Any) -> "Scheduled":
        """The same change to every model."""
        return self.each(lambda model: model.replace(**changes))

    def subset(self, indices: Sequence[int] | Indices, weights: ArrayLike = 1.0) -> "Scheduled":
        return self.each(lambda model: model.subset(indices, weights))

    def fields(self) -> dict[str, Any]:
        return self._stacked([model.fields() for model in self._models])

    def arguments(self) -> dict[str, Any]:
        if len({None if model.G is None else model.G.shape for model in self._models}) > 1:
            return self.fields()
        return self._stacked([model.arguments() for model in self._models])

    def _stacked(self, each: list[dict[str, Any]]) -> dict[str, Any]:
        """The middle model's keys. Those listed in `scheduled` hold one entry for each point instead."""
        fields, varying = dict(each[len(each) // 2]), []
        for key in _VARYING:
            if any(key in own for own in each):
                values = [
                    own[key] if key in own else getattr(m, key)
                    for own, m in zip(each, self._models, strict=True)
                ]
                if len({value.shape for value in values}) > 1:
                    values = [noise.full(value) for value in values]
                if all(np.array_equal(value, values[0]) for value in values):
                    fields[key] = values[0]
                else:
                    fields[key] = np.array(values)
                    varying.append(key)
        return fields | {"schedule_by": self.by, "schedule_at": self.at, "scheduled": varying}


def _alike(models: Iterable[Model]) -> list[Model]:
    given = list(models) if isinstance(models, Iterable) else []
    if len(given) < 2 or not all(isinstance(model, Model) and len(model.models) == 1 for model in given):
        raise InputError(
            "a schedule needs a list of two or more plain Models, such as fewsense.linearise makes."
        )
    for place, model in enumerate(given):
        for key in ("dt", "states", "sensors", "inputs"):
            if getattr(model, key) != getattr(given[0], key):
                raise InputError(
                    f"models 0 and {place} of the schedule differ in their {key}. Give all the same."
                )
    return given


def from_fields(fields: Mapping[str, Any], build: Callable[[dict[str, Any]], Model]) -> Model:
    """The model that a file's keys describe. `build` makes a plain one, and is called for each point."""
    shared = {key: value for key, value in fields.items() if key not in SCHEDULE_KEYS}
    if len(shared) == len(fields):
        return build(shared)
    if missing := [key for key in SCHEDULE_KEYS[:2] if key not in fields]:
        raise InputError(f"a scheduled model needs {missing[0]} too. Add it.")
    at, stacks = np.ravel(checks.numbers("schedule_at", fields["schedule_at"])), {}
    for key in map(str, np.ravel(fields.get("scheduled", ())).tolist()):
        if key not in _VARYING or key not in shared:
            raise InputError(
                f"scheduled names {key!r}, but may name only the model's own matrices and vectors."
            )
        stacks[key] = stack = checks.numbers(key, shared[key])
        if stack.shape[:1] != at.shape:
            raise InputError(
                f"{key} is {checks.shape_text(stack)}, but schedule_at has {count_text(len(at), 'value')}, "
                f"so the first axis of {key} must have {len(at)} entries."
            )
    models = [build(shared | {key: stack[k] for key, stack in stacks.items()}) for k in range(len(at))]
    return Scheduled(models, " ".join(map(str, np.ravel(fields["schedule_by"]).tolist())), at)
