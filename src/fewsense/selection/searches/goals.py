"""Take a search to its goal under the rules, or say which rule stands in the way and what can be had."""

import math

from fewsense.errors import InputError
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.constraints.rules import Rules
from fewsense.selection.constraints.site_facts import devices_of
from fewsense.selection.constraints.units import Chosen, Units
from fewsense.selection.searches.error_search import ErrorSearch
from fewsense.selection.searches.search import Aim, Search
from fewsense.text import count_text


def check_feasible(forecast: Forecast, units: Units, rules: Rules) -> None:
    """Refuse at once what no search could mend."""
    split = ""
    if devices_of(forecast.model) and rules.groups:
        split = "\nSensors of one device are chosen together. --split-devices lifts that."
    if not units.everything:
        raise InputError(
            "every sensor is forbidden, stopped, or in a group with a forbidden one. Allow some."
        )
    if rules.spacing and (pair := units.crowded(units.required)):
        one, other = (forecast.model.sensors[units.sensors([unit])[0]] for unit in pair)
        raise InputError(
            f"{one!r} and {other!r} are required, but are nearer than --spacing {rules.spacing.least:g}. "
            "Lower it, or require only one."
        )
    if not units.within_budget(units.required):
        needed = _needs(units, units.required)
        grouped = ", with their groups," if len(units.sensors(units.required)) > len(rules.required) else ""
        raise InputError(
            f"the required sensors{grouped} alone need {needed}, which is over {_budgets(units)}. "
            f"Raise it, or require fewer.{split}"
        )
    if not units.required and not units.addable(()).any():
        cheapest = min(units.everything, key=units.prices.__getitem__)
        raise InputError(
            f"no sensor or group fits {_budgets(units)}. The cheapest needs {_needs(units, {cheapest})}."
            + split
        )
    if unseen := forecast.detectability.unseen_states(units.usable):
        raise InputError(f"only forbidden sensors see {unstable_text(unseen)}. Allow one that does.")


def unstable_text(states: list[str]) -> str:
    listed = ", ".join(states[:8]) + (f" and {len(states) - 8} more" if len(states) > 8 else "")
    return f"the unstable or marginal state{'s' if len(states) > 1 else ''} {listed}"


def least_error(search: ErrorSearch, rules: Rules, wanted: str) -> Chosen:
    """`wanted` names the search's limit, if it has one."""
    if rules.survive and not search.forecast.detectability.stable:
        _check_dispensable(search)
    if search.limit is not None:
        return _cheapest(search, rules, wanted)
    chosen = search.best()
    return _bounded(search, chosen, rules) if search.score(chosen).faults else chosen


def _check_dispensable(search: ErrorSearch) -> None:
    units, forecast = search.units, search.forecast
    for unit in search.weak_spots(units.everything):
        if unseen := forecast.detectability.unseen_states(units.sensors(units.everything - {unit})):
            name = forecast.model.sensors[units.sensors([unit])[0]]
            group = " and its group" if units.sizes[unit] > 1 else ""
            raise InputError(
                f"--survive 1 cannot be met: losing {name!r}{group} hides {unstable_text(unseen)}. "
                "Add a second sensor there, or drop --survive."
            )


def _bounded(search: ErrorSearch, best: Chosen, rules: Rules) -> Chosen:
    """The budget's best set misses an unstable mode. Look for the cheapest that does not."""
    units, forecast = search.units, search.forecast
    unseen = forecast.detectability.unseen_states(units.sensors(best))
    seeing = ErrorSearch(forecast, units, Aim(limit=1e150, survive=search.survive))
    chosen = seeing.cheapest(seeing.grown(units.required, units.unlimited()))
    if rules.spacing and not seeing.meets(chosen):
        raise InputError(f"no set found within --spacing sees {unstable_text(unseen)}. Lower the spacing.")
    if units.within_budget(chosen):
        return search.grown(chosen, units)
    trouble = (
        f"leaves {unstable_text(unseen)} unseen" if unseen else "loses an unstable state with one sensor"
    )
    raise InputError(
        f"the best set within {_budgets(units)} {trouble}, so the error would grow without bound. "
        f"The smallest safe set found{' for --survive 1' * search.survive} needs {_needs(units, chosen)}."
    )


def least_certified(search: Search, rules: Rules) -> Chosen:
    return search.best() if search.limit is None else _cheapest(search, rules, f"--epsilon {search.limit:g}")


def _cheapest(search: Search, rules: Rules, wanted: str) -> Chosen:
    units, enough = search.units, search.saturated()
    if rules.spacing and (units.crowded(enough) or not search.meets(enough)):
        enough = search.best()  # all sensors are no answer, and the greedy set may have boxed itself in
    if not search.meets(enough):
        causes = ["--survive 1"] * rules.survive + ["the forbidden sensors"] * bool(rules.forbidden)
        causes += ["--spacing"] * bool(rules.spacing)
        why = f"because of {' and '.join(causes)}" if causes else "even with every sensor"
        raise InputError(
            f"{wanted} is out of reach {why}. The best attainable is {search.attained(enough)}. "
            f"Relax the goal{' or the rules' * bool(causes)}."
        )
    cheapest = search.cheapest(enough)
    if units.within_budget(cheapest):
        return cheapest
    affordable = search.best()
    if search.meets(affordable):
        return affordable
    raise InputError(
        f"{wanted} is out of reach within {_budgets(units)}, where the best found is "
        f"{search.attained(affordable)}. Relax the goal, or allow {_needs(units, cheapest)}."
    )


def _budgets(units: Units) -> str:
    limits = (("--budget", units.most_sensors), ("--cost-budget", units.most_cost))
    return " and ".join(f"{flag} {limit:.10g}" for flag, limit in limits if math.isfinite(limit))


def _needs(units: Units, chosen: Chosen | set[int]) -> str:
    sensors = count_text(len(units.sensors(chosen)), "sensor")
    return f"{sensors} at a cost of {units.cost(chosen):.10g}" if math.isfinite(units.most_cost) else sensors
