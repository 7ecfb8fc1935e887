"""One self-contained page of a replay: estimated against real."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.logs.timing.grid import duration_text
from fewsense.models.model import Z95
from fewsense.replay.baseline import single_sensor_scores
from fewsense.replay.session import Block, Replay
from fewsense.reports import pages
from fewsense.selection.plans import pictures
from fewsense.selection.plans.assessment import sensor_errors
from fewsense.storage import StrPath

_MOST_POINTS = 800
_MOST_PLOTS = 8
# A deviation this large stands for a state that no reading has fixed yet.
_UNKNOWN = 1e20
_MOST_TABLE_ROWS = 500


class ReplayReport:
    """Give it every block as it goes by; it keeps evenly spaced steps to draw."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._stride = 1 + len(replay.readings) // (_MOST_POINTS + 1)
        self._values: list[Floats] = []
        self._std: list[Floats] = []

    def add(self, block: Block) -> None:
        kept = slice(-block.rows.start % self._stride, None, self._stride)
        self._values.append(block.values[kept].copy())
        self._std.append(block.std[kept].copy())

    def write(self, path: StrPath) -> None:
        replay, plan, model = self._replay, self._replay.plan, self._replay.plan.model
        scores, limits, predicted = replay.scores, plan.limits.sensors, sensor_errors(plan)
        scored = replay.unchosen[scores.counts > 0]
        measured = np.full(model.m, np.nan)
        measured[scored] = scores.each_rmse[scores.counts > 0]
        errors = pictures.comparable(model, measured, limits, normalise=plan.objective.normalise)
        worst_first = scored[np.argsort(-errors.values[scored], kind="stable")]
        copying = single_sensor_scores(plan, replay.readings, replay.unchosen)
        own, copied = scores.by_sensor(), copying.by_sensor()
        rows = {
            at: own[name]
            | {"name": name, "unit": model.facts.units[at], "copying": copied[name]["rmse"]}
            | {"predicted": predicted[at], "limit": limits[at]}
            for at in worst_first.tolist()
            for name in [model.sensors[at]]
        }
        page = pages.render(
            "replay.html",
            replay=replay,
            period=duration_text(model.dt),
            stride=self._stride,
            unit=pictures.common_unit(model),
            mixed=pictures.mixed_units(model),
            limited=np.isfinite(limits).any(),
            predicted=replay.predicted_rmse,
            baseline=copying.rmse,
            map=pages.site_map(plan, errors) if rows else "",
            plots=[(model.sensors[at], rows.get(at), image) for at, image in self._plots(worst_first)],
            rows=list(rows.values())[:_MOST_TABLE_ROWS],
            infinity=math.inf,
        )
        pages.write_page(path, page)

    def _plots(self, shown: Indices) -> Iterator[tuple[int, str]]:
        """A few sensors, evenly spaced in this order. With none to show, the unchosen and then the chosen."""
        if not shown.size:
            shown = np.argsort(self._replay.plan.heard, kind="stable")
        values, std = np.vstack(self._values), np.vstack(self._std)
        times = list(islice(self._replay.log.time_labels(), 0, None, self._stride))
        for at in shown[np.unique(np.linspace(0, len(shown) - 1, _MOST_PLOTS).round().astype(int))].tolist():
            yield at, self._plot(at, values[:, at], std[:, at], times)

    def _plot(self, sensor: int, estimated: Floats, std: Floats, times: list[str]) -> str:
        real = self._replay.readings[:: self._stride, sensor]
        steps = np.arange(len(real)) * self._stride
        compared = bool(np.isfinite(real).any())
        with pages.figure(8.6, 2.3) as drawing:
            axes = np.atleast_1d(drawing.subplots(1, 1 + compared, width_ratios=[3.4, 1][: 1 + compared]))
            course = axes[0]
            width = np.where(std < _UNKNOWN, Z95 * std, np.nan)
            band = estimated - width, estimated + width
            course.fill_between(steps, *band, color=pages.BLUE, alpha=0.18, linewidth=0, label="95% interval")
            course.plot(steps, estimated, color=pages.BLUE, linewidth=1, label="estimated")
            if compared:
                course.plot(steps, real, ".", color=pages.ORANGE, markersize=2.5, label="real")
                axes[1].plot(real, estimated, ".", color=pages.BLUE, markersize=2, alpha=0.5)
                ends = [np.nanmin(real), np.nanmax(real)]
                axes[1].plot(ends, ends, color=pages.GREY, linewidth=1)
                axes[1].set(xlabel="real", ylabel="estimated")
            if (doubted := ~self._replay.trusted[:: self._stride]).any():
                shade: Any = {"color": pages.GREY, "alpha": 0.15, "linewidth": 0, "label": "not trusted"}
                course.fill_between(steps, 0, 1, doubted, transform=course.get_xaxis_transform(), **shade)
            course.margins(x=0)
            course.set_ylabel(self._replay.plan.model.facts.units[sensor])
            course.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 0.98), borderaxespad=0, markerscale=3)
            if times:
                ticks = np.unique((np.array([0.15, 0.5, 0.85]) * len(times)).astype(int))
                course.set_xticks(steps[ticks], [times[tick][:26] for tick in ticks], fontsize=9)
            else:
                course.set_xlabel("step")
            return pages.inline(drawing)
