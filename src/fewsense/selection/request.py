"""Check what `select` was asked for, before any work, and settle the defaults. Messages name the flags."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from fewsense.errors import InputError, did_you_mean, notice
from fewsense.models import labels
from fewsense.models.model import Model
from fewsense.selection.constraints.objective import Goal, Objective
from fewsense.selection.constraints.rules import Rules
from fewsense.selection.methods import METHODS
from fewsense.selection.methods.sampling import MOST_SAMPLES
from fewsense.selection.methods.sorted_baseline import METRICS
from fewsense.selection.searches.task import PaperOptions

_LONGEST_HORIZON = 1_000_000
_MOST_SENSORS = 10**12
_ERROR_GOALS = "--budget, --cost-budget, --max-error or --max-error-ratio"


def one_of(flag: str, value: str, known: Sequence[str]) -> str:
    if value not in known:
        hint = did_you_mean(str(value), known)
        raise InputError(f"{flag} is {value!r}, but must be one of {', '.join(known)}.{hint}")
    return value


def whole(flag: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Real) or not least <= float(value) <= most or float(value) % 1:
        raise InputError(f"{flag} is {value}, but must be a whole number from {least} to {most:,}.")
    return int(value)  # type: ignore[call-overload, no-any-return]


def horizon_of(horizon: int | None) -> int | None:
    return None if horizon is None else whole("--horizon", horizon, 1, _LONGEST_HORIZON)


def only_for(method: str, **given: Any) -> None:
    """Refuse a flag that the method would ignore."""
    for name, value in given.items():
        if value and name not in METHODS[method].flags:
            others = " or ".join(other for other, row in METHODS.items() if name in row.flags)
            raise InputError(f"{_flag(name)} does not apply to {method}. Drop it, or use --method {others}.")


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def checked_goal(
    epsilon: float | None,
    budget: int | None,
    max_error_ratio: float | None,
    max_error: float | None,
    rotating: int | None,
    readings: int | None = None,
    everything: bool = False,
) -> Goal:
    """Until they are split, `readings` stand as the budget too. `everything` is a budget that all fit in."""
    goals = {"epsilon": epsilon, "budget": budget, "max_error_ratio": max_error_ratio, "max_error": max_error}
    goals |= {"readings": readings, "all": everything or None}
    given = [_flag(name) for name, value in goals.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} are different goals. Give one of them.")
    if rotating is not None and (readings is not None or everything):
        raise InputError(
            f"{given[0]} settles what rotates by itself. Drop --rotating, or give it with --budget."
        )
    if readings is not None:
        budget = readings = whole("--readings", readings, 1, _MOST_SENSORS)
    budget = _MOST_SENSORS if everything else budget
    if epsilon is not None and not 0 < epsilon < 1:
        raise InputError(f"--epsilon is {epsilon:g}, but must lie between 0 and 1, such as 0.5.")
    if max_error_ratio is not None and not 1 <= max_error_ratio < math.inf:
        raise InputError(
            f"--max-error-ratio is {max_error_ratio:g}, but must be 1 or more: no set beats all sensors. "
            "1.5 allows half as much error again."
        )
    if max_error is not None and not (isinstance(max_error, Real) and 1e-150 < max_error < 1e150):
        raise InputError(
            f"--max-error is {max_error}, but must be one number above zero, in the readings' own unit. "
            "Give each sensor its own as a tolerance."
        )
    return Goal(
        epsilon=_plain(epsilon),
        budget=None if budget is None else whole("--budget", budget, 1, _MOST_SENSORS),
        max_error_ratio=_plain(max_error_ratio),
        max_error=_plain(max_error),
        within_limits=max_error is not None,
        rotating=None if rotating is None else whole("--rotating", rotating, 0, 10**6) or None,
        readings=readings,
    )


def _plain(value: float | None) -> float | None:
    return None if value is None else float(value)


def paper_options(
    goal: Goal, samples: int | None, delta: float, smallest: bool, unweighted: bool, metric: str | None
) -> PaperOptions:
    if goal.budget is not None and samples is not None:
        raise InputError("--samples and --budget both say when to stop drawing. Give one of them.")
    if smallest and (samples is not None or goal.budget is not None):
        raise InputError("--smallest finds the number of draws for an --epsilon. Drop --samples or --budget.")
    if not 0 < delta <= 1:
        raise InputError(f"--delta is {delta:g}, but must be a probability above 0, such as 0.1.")
    samples = None if samples is None else whole("--samples", samples, 1, MOST_SAMPLES)
    metric = one_of("--metric", metric or "min-eig", METRICS)
    return PaperOptions(samples, float(delta), bool(smallest), bool(unweighted), metric)


def method_and_goal(method: str | None, goal: Goal, options: PaperOptions, rules: Rules) -> tuple[str, Goal]:
    """The method that suits the goal, unless one is named, and the goal that holds if none was given."""
    drawing = {"samples": options.samples, "smallest": options.smallest, "unweighted": options.unweighted}
    stated = goal.epsilon or goal.budget or goal.max_error_ratio or goal.max_error
    if rules.tolerances and not stated and method in (None, "min-error"):
        goal = dataclasses.replace(goal, within_limits=True)
    by_error = goal.by_error or (rules.cost_budget is not None and goal.epsilon is None)
    if goal.rotating and not by_error:
        raise InputError(f"--rotating adds to a set chosen for its error. Give {_ERROR_GOALS}.")
    if method is None:
        method = "spectral" if any(drawing.values()) else "min-error" if by_error else "certified"
    one_of("--method", method, list(METHODS))
    if method == "min-error" and goal.epsilon is not None:
        raise InputError(f"min-error takes {_ERROR_GOALS}, not --epsilon.")
    if method == "min-error" and not by_error:
        raise InputError(f"min-error needs a goal. Give {_ERROR_GOALS}.")
    only_for(method, max_error_ratio=goal.max_error_ratio, max_error=goal.max_error, rotating=goal.rotating)
    only_for(method, readings=goal.readings, **drawing)
    if METHODS[method].from_paper and rules != Rules():
        raise InputError(
            f"{method} is the paper's method and obeys no site rules. Use certified or min-error."
        )
    if rules.tolerances and not goal.within_limits:
        notice("The tolerances are not the goal here, so they may be missed. Give no goal, or --max-error.")
    if not (stated or by_error or options.samples):
        goal = dataclasses.replace(goal, epsilon=0.5)
    return method, goal


def make_objective(model: Model, minimise: str | None, states: Iterable[str], normalise: bool) -> Objective:
    names = [states] if isinstance(states, str) else list(states)
    if (mask := labels.as_mask("states", states, model.states, "state")) is not None:
        names = list(itertools.compress(model.states, mask))
    kind = minimise or ("sensors" if model.fitted and not names else "states")
    one_of("--minimise", kind, ("states", "sensors"))
    if names and kind == "sensors":
        raise InputError("--states names states, but --minimise is sensors. Drop one of the two.")
    for name in names:
        if name not in model.states:
            raise InputError(f"the model has no state {name!r}.{did_you_mean(str(name), model.states)}")
    return Objective(kind, tuple(sorted(set(map(model.states.index, names)))), bool(normalise))
