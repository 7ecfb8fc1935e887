"""The page that `select --report` writes, for deciding whether a plan is good enough."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from fewsense.arrays import Floats
from fewsense.progress import Progress, silent
from fewsense.reports import pages
from fewsense.selection.analysis.stand_in import is_static
from fewsense.selection.plans import pictures
from fewsense.selection.plans.assessment import sensor_errors
from fewsense.selection.plans.insight import Deviation, Insight, Offer
from fewsense.selection.plans.plan import Plan
from fewsense.storage import StrPath
from fewsense.text import listing


def write_plan_report(plan: Plan, path: StrPath, progress: Progress = silent) -> None:
    insight, model = Insight(plan, progress), plan.model
    by_epsilon = plan.method not in ("min-error", "given")
    limited = {"sensors": plan.limits.sensors, "states": plan.limits.states}
    kinds = [kind for kind in limited if kind == plan.objective.kind or np.isfinite(limited[kind]).any()]
    losses = insight.losses()
    priced = {index for loss in losses for index in loss.indices.tolist()}
    page = pages.render(
        "plan.html",
        plan=plan,
        noun="actuators" if plan.actuators else "sensors",
        unit=plan.unit,
        by_epsilon=by_epsilon,
        by_readings=plan.by_readings,
        error_of=plan.error_of,
        static=is_static(model),
        weighted=(plan.weights != 1).any(),
        rotating=plan.goal.rotating or max(map(len, plan.rotation), default=0),
        worst=_worst(plan, insight),
        curve=_curve(plan, insight.neighbours),
        spectrum=by_epsilon and _spectrum(plan, insight.spectrum()),
        losses=losses,
        unpriced=[sensor.name for sensor in plan.sensors if sensor.index not in priced],
        weight_of={sensor.index: sensor.weight for sensor in plan.sensors},
        poorly_seen={kind: insight.poorly_seen(kind) for kind in kinds},
        infinity=math.inf,
        **_sensor_pictures(plan, chart=not by_epsilon),
    )
    pages.write_page(path, page)


def _worst(plan: Plan, insight: Insight) -> Deviation | None:
    """The worst sensor, or the state nearest to its limit."""
    if np.isfinite(plan.limits.states).any():
        return insight.poorly_seen("states", 1)[0]
    if plan.objective.kind == "states":
        return None
    named = plan.predicted.worst_sensor
    return next((row for row in insight.poorly_seen("sensors", plan.model.m) if row.name == named), None)


def _sensor_pictures(plan: Plan, *, chart: bool) -> dict[str, Any]:
    model, drawn = plan.model, {"map": "", "each_sensor": "", "unplaced": ""}
    if plan.actuators:
        return drawn
    errors = pictures.comparable(
        model, sensor_errors(plan), plan.limits.sensors, normalise=plan.objective.normalise
    )
    if plan.positions is not None:
        drawn["map"] = pages.site_map(plan, errors)
        drawn["unplaced"] = listing(
            [model.sensors[at] for at in np.flatnonzero(np.isnan(plan.positions[:, 0]))]
        )
    if chart and (count := int((plan.heard < 1).sum())):
        with pages.figure(height=1 + 0.22 * count if count <= pictures.MOST_BARS else 2.8) as figure:
            pictures.draw_errors(figure.subplots(), model, errors, plan.heard)
            drawn["each_sensor"] = pages.inline(figure)
    return drawn


def _curve(plan: Plan, offers: list[Offer]) -> str:
    predicted, goal = plan.predicted, plan.goal
    counts, errors, worst = np.reshape([(o.sensors, o.error, o.worst) for o in offers], (-1, 3)).T
    with pages.figure() as figure:
        axes = figure.subplots()
        axes.plot(counts, errors, marker=".", label="added greedily for least error")
        if plan.by_readings and plan.one_scale:
            axes.plot(counts, worst, marker=".", color=pages.GREY, label="their worst sensor")
        if not plan.by_readings:
            axes.axhline(predicted.full, color=pages.GREY, linestyle="--", label=f"all {plan.model.m:,}")
        if goal.max_error_ratio is not None:
            axes.axhline(
                goal.max_error_ratio * predicted.full, color=pages.GREEN, linestyle=":", label="limit"
            )
        own = plan.heard.sum(), plan.error_of(predicted)
        axes.plot(*own, "o", color=pages.ORANGE, markersize=10, label="this plan")
        least = errors.min(initial=own[1]) if plan.by_readings else predicted.full
        if 0 < 25 * least < errors.max(initial=0.0):
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if errors.max() < 1e3 * least else (1,)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        noun = "actuators" if plan.actuators else "readings a step" if plan.rotation else "sensors"
        axes.set(xlabel=noun, ylabel="RMS error" + f", {plan.unit}" * bool(plan.unit))
        axes.legend()
        return pages.inline(figure)


def _spectrum(plan: Plan, values: Floats) -> str:
    epsilon = plan.goal.epsilon or plan.certificate.epsilon
    with pages.figure(height=2.8) as figure:
        axes = figure.subplots()
        band = f"1 ± {epsilon:.3g}, {'as asked' if plan.goal.epsilon else 'as realised'}"
        axes.axhspan(max(0.0, 1 - epsilon), 1 + epsilon, color=pages.GREEN, alpha=0.12, label=band)
        axes.axhline(1, color=pages.GREY, linewidth=1)
        axes.plot(np.arange(1, len(values) + 1), values, "o", markersize=4, label="this plan")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="direction, weakest first", ylabel="share of all sensors' Gramian")
        axes.set_ylim(bottom=-0.05)
        figure.legend(loc="outside upper right", ncols=2)
        return pages.inline(figure)
