"""Run a log through the runtime's core, and compare its estimates with what the unchosen sensors read.

Estimates go by in blocks, so memory holds little more than the log itself.
"""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.errors import InputError, blaming, notice
from fewsense.estimators.spread import Estimate
from fewsense.logs.formats.sources import sole
from fewsense.logs.reader import read_log
from fewsense.logs.unwrapping import angles_of, unwrapped
from fewsense.models.model import Model
from fewsense.progress import Progress
from fewsense.readings.habits.angles import shortest
from fewsense.replay import notebook
from fewsense.replay.hindsight import smoothed
from fewsense.replay.playback import Playback, play_steps
from fewsense.replay.scores import Scores
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.widths import Widths
from fewsense.selection.plans.assessment import sensor_errors
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.text import listing

_BLOCK_CELLS = 2**15
_OF_THE_MODEL = frozenset({"sensor_crept", "noise"})
_TOLD = _OF_THE_MODEL | {"alarm", "failover"}
_MOST_TOLD = 100
_ROWS_A_REPORT = 256


@dataclass(frozen=True)
class Block:
    """Consecutive steps. `values` and `std` are for what each sensor would read, its own noise included."""

    rows: slice
    values: Floats
    std: Floats
    x: Floats
    x_std: Floats
    rejected: int
    """Readings that the outlier gate turned away, or that came from a sensor named as faulty."""
    coasted: int
    """Steps that had no reading to go by."""
    trusted: Mask | None = None


class Replay:
    """A plan and a log. Other keywords are those of `read_log`.

    `run` yields the estimates and fills in the scores; `estimates` does that and returns them all. With
    `failover`, spares come from the log's other columns. With `audits`, so do the audits and the spares that
    `run` would have. With `smooth`, each estimate uses the whole log, and the model as it was fitted. `learn`
    overrules the model's own word on whether it goes on learning.
    """

    def __init__(
        self,
        plan: Plan | str | os.PathLike[str],
        log: Any,
        *,
        estimator: str | None = None,
        forgetting: float | None = None,
        gate: float | None = None,
        failover: bool = False,
        smooth: bool = False,
        audits: bool = False,
        learn: bool | None = None,
        **log_flags: Any,
    ) -> None:
        self._settings: dict[str, Any] = {"estimator": estimator, "forgetting": forgetting, "gate": gate}
        Settings().replace(**self._settings)  # a wrong flag should not wait for a long log to be read
        if smooth and estimator == "rls":
            raise InputError("--smooth is the Kalman smoother. Leave out --estimator rls, or --smooth.")
        self.failover, self.smooth, self.audits, self._learn = failover or audits, smooth, audits, learn
        self.plan = plan if isinstance(plan, Plan) else load_plan(plan)
        model = self.plan.model
        self.log = read_log(log, model=model, **log_flags)
        with blaming(sole(log)):
            self.readings, self._inputs = self.log.line_up(model, self.plan.names)
            self._on_the_line = unwrapped(self.log, angles_of(model, self.log))
            self._played = self.readings
            if self._on_the_line is not self.log:
                self._played = self._on_the_line.line_up(model, self.plan.names)[0]
            absent = np.count_nonzero(self.readings == self.readings, axis=0) == 0
            if absent[self.plan.indices].all():
                raise InputError(f"the chosen sensors, {listing(self.plan.names)}, have no readings in it.")
        self.absent = tuple(sensor.name for sensor in self.plan.sensors if absent[sensor.index])
        """The chosen sensors that the log has no readings of."""
        if self.absent:
            notice(
                f"The log has no readings of the chosen {listing(self.absent)}, so the error will be larger."
            )
        self.unchosen = np.setdiff1d(np.flatnonzero(~absent), self.plan.indices)
        """The unchosen sensors that the log has readings of."""
        self._reset()

    def __repr__(self) -> str:
        scored = f", RMSE {self.scores.rmse:.4g}" if self.scores.counts.any() else ""
        return f"Replay({len(self.readings):,} steps, {len(self.plan.names)} of {self.plan.model.m}{scored})"

    def run(self, progress: Progress | None = None) -> Iterator[Block]:
        self._reset()
        model, log = self.plan.model, self._on_the_line
        reports = {}
        if log.reports is not None:
            columns = log.columns_for(model, self.plan.names)
            reports = {
                at: log.reports[columns[name]] for at, name in enumerate(model.sensors) if name in columns
            }
        playback = Playback(
            self.plan, self._played, inputs=self._inputs, reports=reports, first_step=log.first_step,
            failover=self.failover, shadow="audit" if self.audits else "off",
            learn=False if self.smooth else self._learn, **self._settings,
        )  # fmt: skip
        played = self._tallied(playback, progress)
        estimates = smoothed(self.plan, playback.core.engine, played) if self.smooth else played
        for block in self._blocks(estimates):
            self._score(self.scores, block, self._heard[block.rows])
            yield block

    def estimates(self) -> Floats:
        """Steps × sensors of the full model."""
        return np.vstack([block.values for block in self.run()])

    def to_frame(self, *, std: bool = False) -> Any:
        """The estimates as a DataFrame, by time and sensor. With `std`, their deviations instead."""
        table = np.vstack([block.std if std else block.values for block in self.run()])
        return notebook.frame(table, self.log, self.plan.model.sensors)

    def plot(self, sensors: str | Sequence[str] | None = None) -> Any:
        """A matplotlib figure of estimated against real: of these sensors, or the worst, middle and best."""
        values, std = map(np.vstack, zip(*((block.values, block.std) for block in self.run()), strict=True))
        model = self.plan.model
        if sensors is None:
            ranked = (
                self.unchosen[np.argsort(-self.scores.each_rmse)]
                if self.unchosen.size
                else np.arange(model.m)
            )
            shown = list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]].tolist()))
        else:
            shown = [model.find_sensor(name) for name in ([sensors] if isinstance(sensors, str) else sensors)]
        return notebook.plot(self.log, model, shown, values, std, self.readings)

    @property
    def predicted_rmse(self) -> float | None:
        """What the plan expects of `scores.rmse`: in the sensors' own units, weighted as scored."""
        if not (counts := self.scores.counts).any():
            return self.plan.predicted.unchosen
        return float((sensor_errors(self.plan)[self.unchosen] ** 2 @ counts / counts.sum()) ** 0.5)

    @cached_property
    def full_scores(self) -> Scores:
        """Of a filter that hears every sensor, those that it is scored on included."""
        scores = Scores(self.scores.sensors)
        if self.unchosen.size:
            played = play_steps(
                self.plan, self._played, inputs=self._inputs, everything=True, **self._settings
            )
            for block in self._blocks(played):
                self._score(scores, block, None)
        return scores

    def _reset(self) -> None:
        steps = len(self.readings)
        self.scores = Scores([self.plan.model.sensors[index] for index in self.unchosen])
        self.rejected = self.coasted = 0
        self.trusted = np.zeros(steps, dtype=bool)
        """For each step, whether its estimate would have been published as trusted."""
        self.alarms: Counter[str] = Counter()
        """The steps for which each alarm was up."""
        self.story: list[tuple[int, str]] = []
        """The first alarms and failovers, each with its row."""
        self._rejections, self._coasting = np.zeros(steps, dtype=np.int32), np.zeros(steps, dtype=bool)
        self.disputed: dict[int, frozenset[int]] = {}
        """By row, the sensors whose own values were not trusted, though the step may have been."""
        self.notices: list[str] = []
        """What the run had to say of the model: sensors that have crept, and noise that is far off."""
        self._heard = np.zeros(self.readings.shape, dtype=bool)

    def _tallied(self, playback: Playback, progress: Progress | None) -> Iterator[Step]:
        events, board = playback.events, playback.judge.board
        for at, step in enumerate(playback.steps()):
            self._tally(at, step)
            # A sensor is not scored at a step in which the estimate rests on it, as a spare or in its turn.
            if self.failover:
                self._heard[at, step.sensors] = True
            if board.active:
                self.alarms.update(board.active.keys())
            if events:
                told = [(at, event.message) for event in events if event.kind in _TOLD]
                self.story += told[: _MOST_TOLD - len(self.story)]
                self.notices += [event.message for event in events if event.kind in _OF_THE_MODEL]
                events.clear()
            if progress and at % _ROWS_A_REPORT == 0:
                progress("Replaying", at / len(self.readings))
            yield step

    def _tally(self, at: int, step: Step) -> None:
        self.trusted[at] = step.trusted
        if step.disputed:
            self.disputed[at] = step.disputed
        if step.estimate.used != len(step.sensors) or step.turn:
            rejected = int(np.count_nonzero(step.readings == step.readings) - np.count_nonzero(step.fused))
            self._rejections[at], self._coasting[at] = rejected, not step.estimate.used
            self.rejected += rejected
            self.coasted += not step.estimate.used
        if step.turn:
            self._heard[at, step.turn.sensors] = True

    def _score(self, scores: Scores, block: Block, heard: Mask | None) -> None:
        real = (
            self.readings[block.rows] if heard is None else np.where(heard, np.nan, self.readings[block.rows])
        )
        scores.add(
            shortest(block.values - real, self.plan.model.facts.wraps)[:, self.unchosen],
            block.std[:, self.unchosen],
        )

    def _blocks(self, estimates: Iterable[Estimate | Step]) -> Iterator[Block]:
        model = self.plan.model
        sensors, size = (
            PredictedSensors(model, np.arange(model.m)),
            max(1, _BLOCK_CELLS // (model.m + model.n)),
        )
        # No estimate is kept, since each may hold an n × n covariance.
        estimates = iter(estimates)
        for start in range(0, len(self.readings), size):
            rows = slice(start, min(start + size, len(self.readings)))
            (values, std), (x, x_std) = (np.empty((2, rows.stop - start, n)) for n in (model.m, model.n))
            for row, one in enumerate(islice(estimates, size)):
                step = self._smoothed(one, start + row) if isinstance(one, Estimate) else one
                values[row], std[row] = sensors.virtual(step)
                x[row], x_std[row] = step.estimate.x, step.estimate.spread.std
            counts = int(self._rejections[rows].sum()), int(self._coasting[rows].sum())
            yield Block(rows, values, std, x, x_std, *counts, self.trusted[rows])

    def _smoothed(self, estimate: Estimate, row: int) -> "_Smoothed":
        u = None if self._inputs is None else self._inputs[row]
        return _Smoothed(estimate, u, self.plan.model.model_for(u), self._floors)

    @cached_property
    def _floors(self) -> Widths:
        """Widths are calibrated on the filter's errors, and say nothing of the smoother's."""
        never_negative = (self.plan.model.facts.non_negative > 0) & ~(self.readings < 0).any(axis=0)
        return Widths(floors=np.where(never_negative, 0.0, -np.inf))


@dataclass
class _Smoothed:
    estimate: Estimate
    u: Floats | None
    model: Model | None
    widths: Widths
    restlessness: float = 1.0
