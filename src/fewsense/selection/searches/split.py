"""How `--readings N` is split between fixed and rotating sensors.

The fixed set is grown greedily once. At a few of its sizes K, the other N − K readings are scheduled, and the
error of that cycle is predicted.
"""

import dataclasses
import math

from fewsense.arrays import Indices
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.rotation import Rotations
from fewsense.selection.searches.task import Task

# The sizes that are tried, as shares of N, beside 1 and 2.
_SHARES = (0.125, 0.25, 0.5, 0.75, 1.0)
# Predicted errors this close do not tell which split does better on new rows.
_TIE = 0.01


def fixed_count(task: Task) -> int:
    """The K below N with the least predicted error, or N where nothing can rotate.

    Of those that tie, it is the most even split: fixed sensors catch sudden events and check each other,
    while rotating ones mend slow offsets, and a model foresees neither need well.
    """
    readings, errors = task.goal.readings or 0, dict[int, float]()
    sets = _growing_sets(task)
    wanted = (1, 2, *(math.ceil(share * readings) for share in _SHARES)) if sets else ()
    counts = sorted({min(sets, key=lambda count: abs(count - size)) for size in wanted})
    for done, count in enumerate(counts):
        task.progress("Splitting the readings", done / len(counts))
        rotations = Rotations(task.forecast, task.rules, sets[count], readings - count)
        if rotations.affordable or not errors:
            errors[count] = rotations.error(rotations.first())
    least = min(errors.values(), default=math.inf)
    tied = [count for count, error in errors.items() if error <= least * (1 + _TIE)]
    return min(tied, key=lambda count: (abs(count - readings / 2), -count), default=readings)


def _growing_sets(task: Task) -> dict[int, Indices]:
    """By their size, the sets that keep the error bounded and leave a reading over."""
    readings = task.goal.readings or 0
    units = dataclasses.replace(task, goal=dataclasses.replace(task.goal, budget=readings - 1)).units()
    if task.forecast.static or len(units.usable) <= readings or not units.within_budget(units.required):
        return {}
    search = ErrorSearch(task.forecast, units, task.aim())
    grown = [units.required, *search.growth(units.required, units)]
    sets = (units.sensors(chosen) for chosen in grown if chosen and not search.score(chosen).faults)
    return {len(indices): indices for indices in sets}
