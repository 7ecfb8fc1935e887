"""The front door of selection: from a model and a goal to a plan."""

import dataclasses
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from fewsense.errors import InputError, blaming, notice
from fewsense.models import checks, labels
from fewsense.models.files import load_model
from fewsense.models.model import Model
from fewsense.progress import Progress, silent
from fewsense.selection import methods, request
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.analysis.gramian import Gramian, checked_horizon
from fewsense.selection.analysis.scheduled_forecast import forecast_of
from fewsense.selection.analysis.spread import LEAK_STEPS
from fewsense.selection.constraints import site_facts
from fewsense.selection.constraints.objective import Goal
from fewsense.selection.constraints.positions import given_positions, spacing_rule
from fewsense.selection.constraints.rule_table import read_site
from fewsense.selection.constraints.rules import Sensor, make_rules, sensor_indices
from fewsense.selection.constraints.units import Units
from fewsense.selection.plans.assembly import assemble
from fewsense.selection.plans.assessment import check_detectable
from fewsense.selection.plans.plan import Plan
from fewsense.selection.searches import goals
from fewsense.selection.searches.split import fixed_count
from fewsense.selection.searches.task import Choice, Task
from fewsense.selection.workload import check_workload, minutes_needed, refuse_too_long
from fewsense.storage import StrPath
from fewsense.text import listing


def select(
    model: Any,
    *,
    epsilon: float | None = None,
    budget: int | None = None,
    max_error_ratio: float | None = None,
    max_error: float | None = None,
    rotating: int | None = None,
    readings: int | None = None,
    all: bool = False,
    method: str | None = None,
    delta: float = 0.1,
    horizon: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    smallest: bool = False,
    unweighted: bool = False,
    metric: str | None = None,
    minimise: str | None = None,
    states: Iterable[str] = (),
    normalise: bool = False,
    costs: Mapping[Any, float] | Iterable[float] | None = None,
    cost_budget: float | None = None,
    require: Iterable[Sensor] = (),
    forbid: Iterable[Sensor] = (),
    groups: Mapping[str, Iterable[Sensor]] | Iterable[Iterable[Sensor]] = (),
    rules: StrPath | None = None,
    tolerances: Mapping[str, float] | None = None,
    positions: Any = None,
    spacing: float | None = None,
    split_devices: bool = False,
    survive: int = 0,
    continuous: bool = False,
    dt: float | None = None,
    candidates: str = "outputs",
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    G: ArrayLike | None = None,
    reduce: int | str | None = None,
    max_minutes: float = 10.0,
    progress: Progress | None = None,
) -> Plan:
    """Choose sensors for a Model, a model file or a state-space object. Keywords are the command's flags.

    Give one goal. `budget` finds the K sensors with the least Kalman error. `max_error` finds the fewest that
    keep every error within it, or within that sensor's or state's own entry of `tolerances`.
    `max_error_ratio` finds the fewest whose error is at most that multiple of the error with all. `epsilon`
    finds the fewest whose weighted Gramian is within ε of that of all, and is 0.5 if no goal is given.
    `rotating` adds that many readings a step, from a cycle over the other sensors. `readings` spends that
    many a step, split between fixed and rotating sensors for the least error. `all` hears every sensor.
    `reduce` first cuts a large sparse model down to that many states, or to enough for "auto".
    """
    progress = progress or silent
    goal = request.checked_goal(epsilon, budget, max_error_ratio, max_error, rotating, readings, all)
    options = request.paper_options(goal, samples, delta, smallest, unweighted, metric)
    seed, horizon = request.whole("--seed", seed, 0, 2**63), request.horizon_of(horizon)
    if not max_minutes > 0:
        raise InputError(f"--max-minutes is {max_minutes:g}, but must be above zero.")

    def check_early(raw: Model) -> None:
        """Discretising a large model is slow too. The rules may yet settle the method: take the quicker."""
        likely = [method] if method else ["min-error"] + ["certified"] * (not goal.by_error)
        minutes = min(minutes_needed(raw, name, goal, horizon, survive == 1) for name in likely)
        refuse_too_long(raw, minutes, max_minutes)

    progress("Reading the model", None)
    source = model
    noise: dict[str, Any] = {"process_noise": process_noise, "measurement_noise": measurement_noise, "G": G}
    if reduce is not None and (minimise == "states" or tuple(states)):
        raise InputError(
            "--reduce replaces the states, so the sensors' error counts. Drop --states and --minimise; "
            "--candidates states puts a sensor on each of the old states."
        )
    minimise = minimise if reduce is None else "sensors"
    with threadpool_limits(1, "blas") if reduce else nullcontext():
        model = load_model(
            model,
            continuous=continuous,
            dt=dt,
            candidates=candidates,
            reduce=reduce,
            check=check_early,
            **noise,
        )
    table, places = (None, None) if rules is None else read_site(rules, model)
    named: dict[str, Any] = {"costs": costs, "require": require, "forbid": forbid, "groups": groups}
    with blaming(source):
        places = places if positions is None else given_positions(model, positions)
        site = make_rules(
            model, cost_budget=cost_budget, survive=survive, tolerances=tolerances, base=table, **named
        )
    if spacing is not None:
        site = dataclasses.replace(site, spacing=spacing_rule(model, spacing, places))
    goal = dataclasses.replace(goal, budget=model.m) if all else goal
    method, goal = request.method_and_goal(method, goal, options, site)
    request.only_for(method, metric=metric)
    from_paper = methods.METHODS[method].from_paper

    # On matrices this small, BLAS threads cost more than they save, and would change the rounding.
    with blaming(source), threadpool_limits(1, "blas"):
        objective = request.make_objective(model, minimise, states, normalise)
        check_workload(model, minutes_needed(model, method, goal, horizon, site.survive), max_minutes)
        site_facts.mention_units(model, goal, objective, site)
        if not from_paper:
            site = site_facts.with_facts(model, site, goal.budget, split_devices=split_devices)
        progress("Working out the error with all sensors", None)
        # A ratio compares with all sensors, which leave none unchosen.
        unchosen_only = goal.max_error_ratio is None and not goal.within_limits
        forecast = forecast_of(
            model, objective, unchosen_only=unchosen_only, usable=Units(model.m, site).usable
        )
        check_detectable(forecast)
        _mention_assumptions(forecast, method, goal)
        gramian = Gramian(model, checked_horizon(model.A, horizon), whitened=not from_paper)
        task = Task(forecast, gramian, method, goal, site, options, seed, progress)
        plan = _split_plan(task) if goal.readings else assemble(task, methods.choose(task))
        if from_paper:
            site_facts.mention_ignored_facts(model, method, plan.indices)
        site_facts.mention_turns(model, plan.turns)
        return dataclasses.replace(plan, positions=places)


def _split_plan(task: Task) -> Plan:
    """A model that learns must hear every sensor, so it rotates even where that is predicted to lose."""
    goal, learns = task.goal, task.forecast.model.learns
    goals.check_feasible(task.forecast, task.units(), task.rules)
    if (count := fixed_count(task)) < (readings := goal.readings or 0):
        choice = methods.choose(dataclasses.replace(task, goal=dataclasses.replace(goal, budget=count)))
        split = dataclasses.replace(goal, budget=count, rotating=readings - len(choice.indices))
        plan = assemble(dataclasses.replace(task, goal=split), choice)
        if learns or (plan.rotation_gain or 0) > 0:
            return plan
    plan = assemble(task, methods.choose(task))
    if learns and len(plan.sensors) < len(task.units().usable):
        notice("No reading is left to rotate, so the model learns only from audits. Give more --readings.")
    return plan


def plan_for(
    model: Model,
    sensors: Iterable[Sensor],
    weights: ArrayLike = 1.0,
    *,
    horizon: int | None = None,
    minimise: str | None = None,
    states: Iterable[str] = (),
    normalise: bool = False,
) -> Plan:
    """The plan for sensors chosen by hand, with its certificate and predicted errors.

    Give names, indices or a mask. The plan holds them in the model's order, whatever theirs.
    """
    indices = np.array(sensor_indices(model, sensors), dtype=np.intp)
    if not len(indices) or len(np.unique(indices)) < len(indices):
        raise InputError("name at least one sensor, and each only once.")
    named = [model.sensors[index] for index in indices]
    by_name = labels.by_name("weights", weights, named, absent=1.0, ignored=model.sensors)
    weights = weights if by_name is None else by_name
    scale = checks.vector("weights", weights, len(indices), f"{len(indices)} sensors are named")
    if scale.min() <= 0:
        raise InputError("every weight must be above zero.")
    order = np.argsort(indices)
    if (np.diff(indices) < 0).any():
        names = listing([model.sensors[index] for index in indices[order]])
        notice(f"The plan holds its sensors in the model's order: {names}. Give it readings so, or by name.")
    forecast = forecast_of(model, request.make_objective(model, minimise, states, normalise), usable=indices)
    _mention_assumptions(forecast, "given", Goal())
    gramian = Gramian(model, checked_horizon(model.A, request.horizon_of(horizon)), whitened=True)
    return assemble(Task(forecast, gramian, "given"), Choice(indices[order], scale[order]))


def _mention_assumptions(forecast: Forecast, method: str, goal: Goal) -> None:
    if forecast.static and goal.rotating:
        raise InputError("the state is static, so a reading never grows stale. Drop --rotating, or give Q.")
    if forecast.static:
        notice("Q is zero and A is I, so errors are those of least squares, from one reading of each sensor.")
    elif method == "min-error" and not forecast.model.Q.any():
        notice("Q is zero, so errors mostly vanish in the long run. Sets are ranked as if Q were tiny.")
    if len(forecast.model.models) > 1 and method not in ("min-error", "given"):
        notice("ε is that of the schedule's middle model. --budget and --max-error go by all of them.")
    if adrift := forecast.adrift:
        notice(
            f"No sensor fixes the level of {listing(adrift)}. It drifts, but the errors that count do not."
        )
    if forecast.objective.normalise and not forecast.static and not forecast.detectability.stable:
        notice(f"Some modes never settle. For --normalise, they are taken to fade over {LEAK_STEPS:,} steps.")
