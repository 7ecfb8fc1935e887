"""A plan as an HTML table, a DataFrame or a plot. pandas and matplotlib load only when asked for.

`Plan` calls these, so they cannot name its type.
"""

from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.selection.plans import pictures
from fewsense.text import listing


def table(plan: Any) -> str:
    import html

    predicted = plan.predicted
    rows = {
        "chosen": f"{len(plan.sensors):,} of {plan.model.m:,}: {listing(plan.names, 20)}",
        "rotation": plan.rotation and f"a cycle of {len(plan.rotation):,} steps",
        "predicted error": f"{predicted.chosen:.4g}, the RMS of {plan.objective_text}",
        "with all": f"{predicted.full:.4g}, so ×{predicted.ratio:.3g}",
        "worst sensor": plan.worst_text,
        "ε": plan.method != "min-error" and f"{plan.certificate.epsilon:.3g}",
    }
    cells = "".join(f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in rows.items() if v)
    return f"<table><caption>Plan by {html.escape(plan.method)}</caption>{cells}</table>"


def frame(plan: Any) -> Any:
    import pandas

    model, weights = plan.model, (plan.heard > 0).astype(float)
    role = np.where(plan.heard > 0, "rotating", "estimated")
    weights[plan.indices], role[plan.indices] = plan.weights, "chosen"
    columns = {"role": role, "heard": plan.heard, "weight": weights, "error": _errors(plan)}
    if np.isfinite(plan.limits.sensors).any():
        columns["limit"] = plan.limits.sensors
    if any(model.facts.units):
        columns["unit"] = model.facts.units
    if plan.rules.costs is not None:
        columns["cost"] = plan.rules.costs
    if plan.positions is not None:
        columns["x"], columns["y"] = plan.positions.T
    return pandas.DataFrame(columns, index=pandas.Index(model.sensors, name="sensor"))


def plot(plan: Any, axes: Any, kind: str | None) -> Any:
    kind = kind or ("errors" if plan.positions is None else "map")
    if kind != "errors" and (kind != "map" or plan.positions is None):
        raise InputError('kind must be "errors", or "map" for a plan that was selected with positions.')
    if not plan.predicted.sensor_errors:
        raise InputError("this plan's file holds no error for each sensor. Select again to plot it.")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    errors = pictures.comparable(
        plan.model, _errors(plan), plan.limits.sensors, normalise=plan.objective.normalise
    )
    if kind == "map":
        pictures.draw_map(axes, plan.model, errors, plan.heard, plan.positions)
    else:
        pictures.draw_errors(axes, plan.model, errors, plan.heard)
    return axes


def _errors(plan: Any) -> Floats:
    return np.where(plan.heard < 1, plan.predicted.sensor_errors or np.nan, np.nan)
