"""From a method's choice to a plan: its certificate, predicted errors, lower bound and rotation."""

import dataclasses

import numpy as np

from fewsense.errors import notice
from fewsense.selection import methods
from fewsense.selection.analysis.lower_bound import lower_bound
from fewsense.selection.constraints.objective import Goal
from fewsense.selection.plans.assessment import certify, predict, worst_sensor
from fewsense.selection.plans.figures import Alternative
from fewsense.selection.plans.plan import ChosenSensor, Plan
from fewsense.selection.searches.rotation import Rotations
from fewsense.selection.searches.task import Choice, Sample, Task


def assemble(task: Task, choice: Choice) -> Plan:
    task.progress("Checking the chosen set", None)
    forecast, model, indices = task.forecast, task.forecast.model, choice.indices
    weights = np.ones(len(indices)) if choice.weights is None else choice.weights
    survivor = task.units() if task.rules.survive else None
    remedy = "Name a sensor that sees it." if task.method == "given" else "Allow more, or use min-error."
    predicted = predict(forecast, indices, survivor, remedy)
    certificate = certify(task.gramian, indices, weights, survivor if task.method == "certified" else None)
    pairs = zip(indices.tolist(), weights.tolist(), strict=True)
    sensors = tuple(ChosenSensor(model.sensors[index], index, weight) for index, weight in pairs)
    plan = Plan(
        model,
        task.method,
        sensors,
        certificate,
        predicted,
        task.goal,
        forecast.objective,
        task.rules,
        task.seed,
    )
    if choice.sample is not None:
        plan = _with_sample(plan, choice.sample, task.options.unweighted)
    if task.goal.rotating:
        plan = _with_rotation(plan, task)
    return _with_verdicts(plan, task)


def _with_sample(plan: Plan, sample: Sample, unweighted: bool) -> Plan:
    drawn = zip(plan.sensors, sample.counts.tolist(), sample.probabilities.tolist(), strict=True)
    return dataclasses.replace(
        plan,
        sensors=tuple(ChosenSensor(s.name, s.index, s.weight, count, chance) for s, count, chance in drawn),
        goal=dataclasses.replace(plan.goal, delta=sample.delta),
        samples=int(sample.counts.sum()),
        expected_distinct=sample.expected_distinct,
        unweighted=unweighted,
    )


def _with_rotation(plan: Plan, task: Task) -> Plan:
    forecast, extra = task.forecast, task.goal.rotating or 0
    if not (turns := Rotations(forecast, task.rules, plan.indices, extra).best(task.progress)):
        notice("Every allowed sensor is chosen, so none is left to rotate.")
        return plan
    units = task.units()
    if (largest := int(units.sizes[units.unit_of[np.concatenate(turns)]].max())) > extra:
        notice(
            f"A group of {largest} sensors rotates together, which is more than the {extra} a step that may. "
            f"Quiet steps follow it, so the mean stays within {extra}."
        )
    task.progress("Working out the error with rotation", None)
    predicted = predict(forecast, plan.indices, None, "", turns)
    # What the same traffic would buy with no rotation. Rotating sensors are not costed, so neither are these.
    uncosted = dataclasses.replace(task.rules, costs=None, cost_budget=None)
    rival = methods.choose(
        dataclasses.replace(task, goal=Goal(budget=len(plan.sensors) + extra), rules=uncosted)
    )
    instead = predict(forecast, rival.indices, None, "")
    predicted = dataclasses.replace(
        predicted,
        after_loss=plan.predicted.after_loss,
        without_rotation=Alternative(len(plan.sensors), plan.predicted.chosen, plan.predicted.unchosen),
        all_fixed=Alternative(len(rival.indices), instead.chosen, instead.unchosen),
    )
    rotation = tuple(tuple(plan.model.sensors[index] for index in turn) for turn in turns)
    return dataclasses.replace(plan, predicted=predicted, rotation=rotation)


def _with_verdicts(plan: Plan, task: Task) -> Plan:
    """The worst sensor, and the lower bound. That is for fixed sets and one linear model.

    It would slow the paper's methods.
    """
    forecast, predicted = task.forecast, plan.predicted
    worst = worst_sensor(forecast, np.array(predicted.sensor_errors), plan.indices, plan.limits.sensors)
    bound = None
    if task.gramian.whitened and not plan.rotation and len(plan.model.models) == 1:
        task.progress("Bounding the best possible error", None)
        bound = lower_bound(forecast.with_all, len(plan.sensors))
    return dataclasses.replace(
        plan,
        predicted=dataclasses.replace(
            predicted,
            worst_sensor=None if worst is None else plan.model.sensors[worst],
            lower_bound=bound and min(bound, predicted.chosen),
        ),
    )
