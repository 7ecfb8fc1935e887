"""A log with its angles laid on the line, as `run` lays them, for a model to learn from or to filter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewsense.logs.log import Log, held
from fewsense.models.model import Model
from fewsense.readings.habits import angles
from fewsense.readings.recorded import steps_of


class Placed(NamedTuple):
    centre: float
    turn: float
    group: float
    """Those of one number turn together; 0 for one that turns alone."""


def angles_in(log: Log) -> dict[int, Placed]:
    """By column, from the log's own readings."""
    columns = [column for column, ends in enumerate(log.wraps) if ends != angles.NO_RANGE]
    if not columns:
        return {}
    turns = np.ptp([log.wraps[column] for column in columns], axis=1)
    centres, groups = angles.centres_and_groups(log.values[:, columns], turns)
    return dict(zip(columns, map(Placed, centres.tolist(), turns.tolist(), groups.tolist()), strict=True))


def angles_of(model: Model, log: Log) -> dict[int, Placed]:
    """By the log's column, as the model knows them."""
    facts, turns = model.facts, np.ptp(model.facts.wraps, axis=1)
    columns = log.columns_for(model) if turns.any() else {}
    return {
        columns[name]: Placed(float(model.offset[at]), float(turns[at]), float(facts.turns_with[at]))
        for at, name in enumerate(model.sensors)
        if turns[at] and name in columns
    }


def unwrapped(log: Log, found: Mapping[int, Placed]) -> Log:
    if not found:
        return log
    values, reports = log.values.copy(), list(log.reports or ())
    circles: dict[float, angles.Circle] = {}
    own = [
        (column, *angle[:2], circles.setdefault(angle.group or -column - 1, angles.Circle()))
        for column, angle in found.items()
    ]
    for step, row in enumerate(log.values[:, list(found)].tolist()):
        for value, (column, centre, turn, circle) in zip(row, own, strict=True):
            if value == value:
                values[step, column] = circle.unwrapped(value, centre, turn, step)
    steps = np.arange(len(values)) if log.steps is None else log.steps
    for column, angle in found.items() if reports else ():
        rows = steps.searchsorted(steps_of(reports[column].positions)).clip(0, len(steps) - 1)
        near = np.nan_to_num(held(values[:, [column]])[rows, 0], nan=angle.centre)
        reports[column] = replace(
            reports[column], values=angles.nearest(reports[column].values, near, angle.turn)
        )
    return replace(log, values=values, reports=tuple(reports) if reports else None)
