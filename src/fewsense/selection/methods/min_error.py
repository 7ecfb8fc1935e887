"""`min-error`: the least steady-state Kalman error for a budget, or the cheapest set under an error limit."""

import dataclasses

import numpy as np

from fewsense.errors import InputError, notice
from fewsense.selection.constraints.limits import Limits, limits_for
from fewsense.selection.constraints.units import Units
from fewsense.selection.searches import goals
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.limit_search import LimitSearch
from fewsense.selection.searches.task import Choice, Task
from fewsense.text import listing


def choose(task: Task) -> Choice:
    forecast, goal, units = task.forecast, task.goal, task.units()
    goals.check_feasible(forecast, units, task.rules)
    if goal.within_limits:
        wanted = "the tolerance table" if goal.max_error is None else f"--max-error {goal.max_error:g}"
        search: ErrorSearch = LimitSearch(forecast, units, task.aim(1.0), _limits(task, units))
    elif goal.max_error_ratio is not None:
        wanted = f"--max-error-ratio {goal.max_error_ratio:g}"
        if not (full := forecast.with_all.rms(forecast.full_posterior)):
            raise InputError(
                "no process noise reaches what counts, so its error vanishes in the long run and has no "
                "ratio. Give --process-noise, or use --budget."
            )
        limit = goal.max_error_ratio * full * (1 + 1e-12)
        search = ErrorSearch(forecast, units, task.aim(limit))
    else:
        wanted, search = "", ErrorSearch(forecast, units, task.aim())
    return Choice(units.sensors(goals.least_error(search, task.rules, wanted)))


def _limits(task: Task, units: Units) -> Limits:
    """A sensor that has stopped cannot be chosen, so it must not stand in the way of the others."""
    forecast, model = task.forecast, task.forecast.model
    limits = limits_for(model, task.goal, task.forecast.objective, task.rules)
    usable, stopped = units.usable, model.facts.presence == 0
    stopped[usable] = False
    if not stopped.any() or (posterior := forecast.posterior(usable)) is None:
        return limits
    if (beyond := stopped & (forecast.reading_variances(posterior) > limits.sensors**2)).any():
        names = listing([model.sensors[index] for index in np.flatnonzero(beyond)])
        notice(f"No set keeps the stopped {names} within the limit, so it applies to the other sensors.")
    return dataclasses.replace(limits, sensors=np.where(beyond, np.inf, limits.sensors))
