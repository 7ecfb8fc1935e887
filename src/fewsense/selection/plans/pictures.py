"""A plan's errors as a chart and as a map, drawn on matplotlib axes for notebooks and reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fewsense.arrays import Floats, row_variances
from fewsense.models.model import Model

BLUE, ORANGE, GREEN = "#1f6fb2", "#d9730d", "#2e8b57"
MOST_BARS, _MOST_LABELS = 20, 16


@dataclass(frozen=True)
class Errors:
    """Each sensor's error on one scale, which `label` names, and the limit on it if all share one."""

    values: Floats
    label: str
    limit: float | None = None


def common_unit(model: Model) -> str:
    """The unit that every sensor has, or nothing."""
    units = set(model.facts.units)
    return units.pop() if len(units) == 1 else ""


def mixed_units(model: Model) -> bool:
    return len(set(model.facts.units) - {""}) > 1


def comparable(model: Model, errors: Floats, limits: Floats, *, normalise: bool) -> Errors:
    """In the sensors' own unit if they share it, and otherwise as a share of each one's limit or spread."""
    mixed = normalise or mixed_units(model)
    if np.isfinite(limits).all() and (mixed or np.ptp(limits) > 0):
        return Errors(errors / limits, "RMS error over the sensor's limit", 1.0)
    if mixed and model.stationary_covariance is not None:
        spreads = np.sqrt(row_variances(model.C, model.stationary_covariance) + model.variances)
        return Errors(errors / spreads, "RMS error over the sensor's spread")
    unit = common_unit(model)
    shared = float(limits[0]) if np.isfinite(limits).all() else None
    return Errors(errors, "RMS error" + f", {unit}" * bool(unit), shared)


def draw_errors(axes: Any, model: Model, errors: Errors, heard: Floats) -> None:
    """The estimated sensors, worst first: named bars, and a ranked curve if there are many."""
    estimated = np.flatnonzero((heard < 1) & np.isfinite(errors.values))
    ranked = estimated[np.argsort(-errors.values[estimated], kind="stable")]
    values = errors.values[ranked]
    if len(ranked) <= MOST_BARS:
        axes.barh(np.arange(len(ranked)), values, color=BLUE)
        axes.set_yticks(
            np.arange(len(ranked)), [_short(model.sensors[at]) for at in ranked], parse_math=False
        )
        axes.invert_yaxis()
        axes.set_xlabel(errors.label, parse_math=False)
        line = axes.axvline
    else:
        axes.stairs(values, np.arange(len(ranked) + 1) + 0.5, fill=True, color=BLUE)
        axes.set_xlabel(
            f"estimated sensors, from the worst ({_short(model.sensors[ranked[0]])})", parse_math=False
        )
        axes.set_ylabel(errors.label, parse_math=False)
        axes.margins(x=0.01, y=0.12)
        line = axes.axhline
    if errors.limit is not None:
        line(errors.limit, color=GREEN, linestyle=":", linewidth=2, label="limit")
        axes.legend(loc="lower right", frameon=True)


def draw_map(axes: Any, model: Model, errors: Errors, heard: Floats, positions: Floats) -> None:
    """Chosen sensors are marked and named, and the others coloured by their error."""
    placed = np.isfinite(positions).all(axis=1)
    chosen, estimated = np.flatnonzero(placed & (heard == 1)), np.flatnonzero(placed & (heard < 1))
    # The sensors of a device share a place: the worst is drawn on top, and the first gives the name.
    estimated = estimated[np.argsort(np.nan_to_num(errors.values[estimated]), kind="stable")]
    named = chosen[np.unique(positions[chosen], axis=0, return_index=True)[1]]
    size = float(np.clip(9000 / max(placed.sum(), 1), 3, 110))
    if estimated.size:
        colours = {"c": errors.values[estimated], "cmap": "viridis_r", "plotnonfinite": True}
        dots = axes.scatter(*positions[estimated].T, s=size, linewidths=0, label="estimated", **colours)
        dots.set_cmap(dots.cmap.with_extremes(bad="lightgrey"))
        axes.figure.colorbar(dots, ax=axes, shrink=0.85).set_label(errors.label, parse_math=False)
    marks = {"marker": "^", "color": ORANGE, "edgecolors": "black", "linewidths": 0.6}
    axes.scatter(*positions[chosen].T, s=max(1.3 * size, 30), label="always heard", **marks)
    backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    for at in named if len(named) <= _MOST_LABELS else ():
        place = {"xytext": (0, 9), "textcoords": "offset points", "ha": "center", "bbox": backing}
        axes.annotate(_short(model.sensors[at]), positions[at], fontsize=8, parse_math=False, **place)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)


def _short(name: str) -> str:
    """Topics differ at their ends."""
    return name if len(name) <= 32 else "…" + name[-31:]
