"""What a site allows: costs, required and forbidden sensors, groups, spacing, and surviving a loss."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from fewsense.arrays import Indices
from fewsense.errors import InputError, notice
from fewsense.models import checks, labels
from fewsense.models.model import Model
from fewsense.text import count_text

Sensor = str | int


@dataclass(frozen=True)
class Tolerance:
    """The most RMS error that a sensor or state may have, in its own unit."""

    name: str
    limit: float


@dataclass(frozen=True)
class Spacing:
    """The `least` distance between chosen sensors. `places` holds each sensor's x and y, or nothing."""

    least: float
    places: tuple[tuple[float, ...], ...] = field(repr=False)


@dataclass(frozen=True)
class Rules:
    """Sensors are given by their index in the model. Without `costs`, each sensor costs 1."""

    costs: tuple[float, ...] | None = None
    cost_budget: float | None = None
    required: tuple[int, ...] = ()
    forbidden: tuple[int, ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()
    survive: int = 0
    tolerances: tuple[Tolerance, ...] = ()
    spacing: Spacing | None = None

    def cost(self, indices: Collection[int] | Indices) -> float:
        costs = self.costs
        return float(len(indices)) if costs is None else math.fsum(costs[index] for index in indices)


def sensor_indices(model: Model, sensors: Iterable[Sensor] | Sensor, what: str = "sensors") -> list[int]:
    """Text is a sensor's name and a whole number its index. True and false make a mask over all sensors."""
    given = sensors if isinstance(sensors, Iterable) and not isinstance(sensors, str) else [sensors]
    given = given if isinstance(given, Collection) else list(given)
    if (mask := labels.as_mask(what, given, model.sensors)) is not None:
        return np.flatnonzero(mask).tolist()
    indices = [_index(model, sensor) for sensor in given]
    if len(indices) == model.m > 2 and max(indices) <= 1:
        notice(f"The 0s and 1s in {what} are taken as indices. For a mask, give True and False.")
    return indices


def _index(model: Model, sensor: Sensor) -> int:
    if isinstance(sensor, str):
        return model.find_sensor(sensor)
    if isinstance(sensor, int | np.integer) and not isinstance(sensor, bool) and 0 <= sensor < model.m:
        return int(sensor)
    raise InputError(f"{sensor!r} is neither a sensor's name nor an index from 0 to {model.m - 1}.")


def make_rules(
    model: Model,
    *,
    costs: Mapping[Any, float] | Iterable[float] | None = None,
    cost_budget: float | None = None,
    require: Iterable[Sensor] = (),
    forbid: Iterable[Sensor] = (),
    groups: Mapping[str, Iterable[Sensor]] | Iterable[Iterable[Sensor]] = (),
    survive: int = 0,
    tolerances: Any = None,
    base: Rules | None = None,
) -> Rules:
    """Rules from names, laid over `base`, and checked against each other."""
    base = base or Rules()
    if survive not in (0, 1):
        raise InputError(f"--survive is {survive}, but must be 0 or 1: a plan can outlast one loss at most.")
    if cost_budget is not None and not 0 <= cost_budget < math.inf:
        raise InputError(f"--cost-budget is {cost_budget:g}, but must be a number, zero or more.")
    members = {*base.groups, *(tuple(sorted(set(group))) for group in _groups(model, groups))}
    rules = Rules(
        costs=base.costs if costs is None else _costs(model, costs, base.costs),
        cost_budget=None if cost_budget is None else float(cost_budget),
        required=tuple(sorted({*base.required, *sensor_indices(model, require, "require")})),
        forbidden=tuple(sorted({*base.forbidden, *sensor_indices(model, forbid, "forbid")})),
        groups=tuple(sorted(group for group in members if len(group) > 1)),
        survive=int(survive),
        tolerances=_tolerances(model, tolerances, base.tolerances),
    )
    _check_consistent(rules, model.sensors)
    return rules


def _groups(model: Model, groups: Any) -> list[list[int]]:
    """From lists of members, a mapping of names to those, or a Series or dict of each sensor's group."""
    if not hasattr(groups, "items"):
        return [sensor_indices(model, group, "a group") for group in groups]
    pairs = list(groups.items())
    listed = any(isinstance(value, Iterable) and not isinstance(value, str) for _, value in pairs)
    if listed or not all(str(key) in model.sensor_index for key, _ in pairs):
        return _groups(model, [value for _, value in pairs])
    members = defaultdict(list)
    for name, group in groups.dropna().items() if hasattr(groups, "dropna") else pairs:
        if group not in (None, ""):
            members[group].append(model.sensor_index[str(name)])
    return list(members.values())


def _costs(model: Model, costs: Any, base: tuple[float, ...] | None) -> tuple[float, ...]:
    """A cost that is absent or masked stays as it was, or is 1."""
    if isinstance(costs, Mapping):
        given = np.full(model.m, np.nan)
        given[[_index(model, sensor) for sensor in costs]] = checks.numbers("costs", list(costs.values()))
    elif (matched := labels.by_name("costs", costs, model.sensors)) is not None:
        given = matched
    elif np.ma.is_masked(costs):
        given = labels.floats("costs", costs)
    else:
        given = checks.vector("costs", costs, model.m, f"there are {model.m} sensors")
    if given.size != model.m or np.isinf(given).any():
        raise InputError(f"costs must hold one finite number for each of the {model.m} sensors.")
    absent = np.isnan(given.ravel())
    values = np.where(absent, base or 1.0, given.ravel())
    if base is None and absent.any():
        notice(f"No cost is given for {count_text(int(absent.sum()), 'sensor')}; each costs 1.")
    if values.min() < 0:
        name = model.sensors[values.argmin()]
        raise InputError(f"the cost of {name!r} is {values.min():g}, but must be zero or more.")
    return tuple(values.tolist())


def _tolerances(model: Model, given: Any, base: tuple[Tolerance, ...]) -> tuple[Tolerance, ...]:
    if given is None:
        return base
    if not hasattr(given, "items"):
        raise InputError("tolerances must map names of sensors or states to their limits.")
    limits, states = {tolerance.name: tolerance.limit for tolerance in base}, set(model.states)
    for label, limit in given.items():
        name = label if label in states else model.sensors[model.find_sensor(str(label))]
        if not isinstance(limit, Real) or limit <= 0:
            raise InputError(f"the tolerance of {name!r} is {limit!r}, but must be a number above zero.")
        if not math.isnan(limit):
            limits[name] = min(float(limit), 1e150)
    return tuple(Tolerance(name, limit) for name, limit in limits.items())


def _check_consistent(rules: Rules, names: tuple[str, ...]) -> None:
    required, forbidden = set(rules.required), set(rules.forbidden)
    if both := required & forbidden:
        raise InputError(f"{names[min(both)]!r} is both required and forbidden. Drop one of the two rules.")
    grouped: set[int] = set()
    for group in rules.groups:
        if twice := grouped.intersection(group):
            raise InputError(f"{names[min(twice)]!r} is in two groups. Merge them, or take it out of one.")
        grouped.update(group)
        if (needed := required.intersection(group)) and (banned := forbidden.intersection(group)):
            raise InputError(
                f"{names[min(needed)]!r} is required and {names[min(banned)]!r} forbidden, but their group "
                "comes as a whole. Split the group, or drop one of the two rules."
            )
