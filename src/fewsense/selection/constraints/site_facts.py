"""Rules that follow from what the model knows of its sensors, with no flag.

Sensors of one device arrive in one message, so they form a group. One that has stopped is forbidden.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fewsense.arrays import Indices
from fewsense.errors import notice
from fewsense.models.model import Model
from fewsense.selection.constraints.objective import Goal, Objective
from fewsense.selection.constraints.rules import Rules
from fewsense.text import count_text, listing


def stopped_sensors(model: Model) -> list[int]:
    return np.flatnonzero(model.facts.presence == 0).tolist()


def devices_of(model: Model) -> dict[str, list[int]]:
    """The devices that have several sensors."""
    members = defaultdict(list)
    for index, device in enumerate(model.facts.devices):
        if device:
            members[device].append(index)
    return {device: sensors for device, sensors in members.items() if len(sensors) > 1}


def with_facts(model: Model, rules: Rules, budget: int | None, *, split_devices: bool) -> Rules:
    """A sensor that is stopped or forbidden leaves its device, whose other sensors stay usable."""
    stopped = set(stopped_sensors(model)) - set(rules.required)
    if news := sorted(stopped.difference(rules.forbidden)):
        names = listing([model.sensors[index] for index in news])
        notice(f"Not choosing {names}, which stopped reporting in the log. --require overrules that.")
    stated = [set(group) for group in rules.groups]
    barred = set(rules.forbidden)
    barred |= stopped.union(*(group for group in stated if group & barred))
    groups = [group - stopped.difference(rules.forbidden) for group in stated]
    if not split_devices:
        devices = {device: set(members) - barred for device, members in devices_of(model).items()}
        groups = _merged([*groups, *_kept_whole(devices, model.m - len(barred), budget)])
    return dataclasses.replace(
        rules,
        forbidden=tuple(sorted({*rules.forbidden, *stopped})),
        groups=tuple(sorted(tuple(sorted(group)) for group in groups if len(group) > 1)),
    )


def _kept_whole(devices: dict[str, set[int]], usable: int, budget: int | None) -> list[set[int]]:
    for device, members in devices.items():
        if len(members) == usable:
            notice(f"Every sensor is on {device!r}, so they are chosen singly, and that saves no messages.")
            return []
    large = {device: len(members) for device, members in devices.items() if len(members) > (budget or usable)}
    if 0 < sum(large.values()) < usable:
        notice(
            f"--budget {budget} counts sensors, and leaves no room for all those of {listing(list(large))}. "
            f"To consider them, give --budget {max(large.values())} or more, or --split-devices."
        )
    return list(devices.values())


def _merged(groups: list[set[int]]) -> list[set[int]]:
    """Groups that share a sensor become one."""
    home: dict[int, set[int]] = {}
    for group in groups:
        joined = group.union(*(home[index] for index in group if index in home))
        home |= dict.fromkeys(joined, joined)
    return [group for index, group in home.items() if index == next(iter(group))]


def mention_ignored_facts(model: Model, method: str, chosen: Indices) -> None:
    """For a method that obeys no site rules."""
    taken = set(chosen.tolist())
    stopped = len(taken.intersection(stopped_sensors(model)))
    split = sum(0 < len(taken.intersection(members)) < len(members) for members in devices_of(model).values())
    faults = [f"chose {count_text(stopped, 'stopped sensor')}"] * bool(stopped)
    faults += [f"split {count_text(split, 'device')}"] * bool(split)
    if faults:
        notice(f"{method} obeys no site rules, and {' and '.join(faults)}. min-error would not.")


def mention_turns(model: Model, turns: Sequence[Indices]) -> None:
    quiet = sorted({index for turn in turns for index in turn[model.facts.on_change[turn] > 0].tolist()})
    if quiet:
        names = listing([model.sensors[at] for at in quiet])
        notice(
            f"A sensor that reports on change ({names}) is heard in its turn only if it changes then, or if "
            "its value is retained. The predicted error counts on neither."
        )


def mention_units(model: Model, goal: Goal, objective: Objective, rules: Rules) -> None:
    if objective.kind != "sensors":
        return
    own = {tolerance.name for tolerance in rules.tolerances} if goal.within_limits else set()
    pairs = zip(model.sensors, model.facts.units, strict=True)
    units = list(dict.fromkeys(unit for name, unit in pairs if unit and name not in own))
    if len(units) < 2:
        return
    differ = f"The sensors' units differ ({listing(units)})"
    if goal.max_error is not None:
        notice(
            f"{differ}, and --max-error is {goal.max_error:g} in each. Give each its own limit in a "
            "tolerance column of --rules, or use --budget with --normalise."
        )
    elif not objective.normalise and not goal.within_limits:
        notice(f"{differ}, so those with large numbers count most. Give --normalise to weigh them alike.")
