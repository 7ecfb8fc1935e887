"""One value to use for every sensor: its reading while that is sound, or else what the others say."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.models.model import Z95
from fewsense.readings.habits.angles import shortest, wrapped
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.finding import Cause
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step
from fewsense.runtime.outputs.leave_out import LeaveOut
from fewsense.selection.plans.plan import Plan

# Each estimate's width tracks the 95% point of its errors, as in `learning.calibrator`. It must hold for as
# long as its sensor may be away, so it moves slowly: a miss widens it by this share, and 19 hits undo that.
_MISSES, _WIDTH_STEP = 0.05, 0.04
_WIDEST = math.log(20.0)
# No reading has checked the estimate of a sensor that is out. After this long, a season may have changed it.
COVER_SECONDS = 30 * 86_400.0
# Intervals were measured to hold for this long. Beyond it they grow with √time, as a wandering offset does.
_STEADY_SECONDS = 7 * 86_400.0


class Heard(NamedTuple):
    """One entry per sensor of the model."""

    readings: Floats
    fused: Mask
    held: Mask


@dataclass(frozen=True, slots=True)
class Protected:
    """One entry per sensor of the model."""

    values: Floats
    stds: Floats
    estimates: Floats
    deviations: Floats
    """Of a real reading from the estimate."""
    sources: list[str]
    trusted: Mask
    errors: Floats
    """Each sound reading of this step less its estimate; NaN for the rest."""

    def messages(self, step: Step) -> Iterator[dict[str, Any]]:
        columns = self.values.tolist(), self.stds.tolist(), self.estimates.tolist(), self.trusted.tolist()
        for value, std, estimate, trusted, source in zip(*columns, self.sources, strict=True):
            yield message(step.step, step.t, value, std, estimate, source, trusted=trusted)


def message(
    step: int,
    t: float,
    value: float,
    std: float | None,
    estimate: float | None,
    source: str,
    *,
    trusted: bool,
) -> dict[str, Any]:
    return {
        "step": step, "t": t, "v": value, "std": std, "estimate": estimate, "source": source,
        "trusted": trusted,
    }  # fmt: skip


class ProtectedSensors:
    def __init__(self, plan: Plan) -> None:
        self.model = model = plan.model
        self._bank = LeaveOut(model, len(plan.names))
        self._everyone = PredictedSensors(model, np.arange(model.m))
        self._rows: list[PredictedSensors] = []
        self._log_widths = np.zeros(model.m)
        self._recent: deque[Step] = deque()
        self._readings, self._fused = np.full(model.m, np.nan), np.zeros(model.m, dtype=bool)
        self._read_at = np.full(model.m, -np.inf)
        """The step of each sensor's latest reading."""
        self.latest: Protected | None = None

    def add(self, step: Step, engine: Engine) -> Protected:
        """Give it every step, as the core has just judged it."""
        if self._recent and step.step != self._recent[-1].step + 1:
            self._bank.restart()
            self._recent.clear()
        new, held = self._take_readings(step, engine)
        measured, disputed = self._sort(step, engine, new)
        sound = np.where(new & self._fused & measured, self._readings, np.nan)
        virtual, virtual_stds = self._everyone.virtual(step)
        estimates, deviations = self._estimate(step, sound, virtual.copy(), virtual_stds.copy())
        wraps = self.model.facts.wraps
        errors = shortest(sound - estimates, wraps)
        if step.widths.own is not None and (scored := np.isfinite(errors)).any():
            excess = (np.abs(errors[scored]) > Z95 * deviations[scored]) - _MISSES
            self._log_widths[scored] = np.clip(
                self._log_widths[scored] + _WIDTH_STEP * excess, -_WIDEST, _WIDEST
            )

        for sensor, standing in engine.standings.out.items():
            deviations[sensor] *= math.sqrt(max(1.0, (step.t - standing.since) / _STEADY_SECONDS))
        readings, used = wrapped(self._readings, wraps), measured | disputed
        # A reading from an earlier step is off by what the plant has done since.
        since = np.where(
            self._read_at == step.step, 0.0, np.hypot(shortest(readings - virtual, wraps), virtual_stds)
        )
        stds = np.where(used, np.maximum(np.sqrt(self._everyone.noise), since), deviations)
        health = engine.health
        alive = not (health.only_held or health.site_quiet >= health.patience)
        trusted = np.where(used, measured & (alive | ~held), step.trusted)
        for sensor, standing in engine.standings.out.items():
            trusted[sensor] &= used[sensor] or step.t - standing.since < COVER_SECONDS
        sources = np.where(measured, "measured", np.where(disputed, "disputed", "estimated")).tolist()
        values = np.where(used, readings, estimates)
        self.latest = Protected(values, stds, estimates, deviations, sources, trusted, errors)
        return self.latest

    def saved(self) -> dict[str, float]:
        """By name, so the model may be another."""
        widths = self._log_widths.round(3).tolist()
        return {name: width for name, width in zip(self.model.sensors, widths, strict=True) if width}

    def restore(self, saved: Mapping[str, float]) -> None:
        self._log_widths = np.array([saved.get(name, 0.0) for name in self.model.sensors])

    def _take_readings(self, step: Step, engine: Engine) -> tuple[Mask, Mask]:
        """Which sensors have a new reading, of this step or a late one, and which of those are only held."""
        recent = self._recent
        while len(recent) > engine.late.usual_age + 1:
            recent.popleft()
        new, held = np.zeros((2, self.model.m), dtype=bool)
        for each in (*map(engine.revised, recent), step):
            heard = heard_in(each, self.model.m)
            fresh = np.isfinite(heard.readings) & (self._read_at < each.step)
            self._readings[fresh], self._fused[fresh] = heard.readings[fresh], heard.fused[fresh]
            self._read_at[fresh], held[fresh] = each.step, heard.held[fresh]
            new |= fresh
        recent.append(step)
        return new, held

    def _sort(self, step: Step, engine: Engine, new: Mask) -> tuple[Mask, Mask]:
        """The sensors whose readings are sound, and those whose readings are disputed."""
        current, valid = new.copy(), self.model.facts.valid
        for sensor in step.sensors[~new[step.sensors]].tolist():  # a slow one stands until its next is due
            period = round(engine.health.status(sensor).cadence.period)
            current[sensor] = (
                step.step - self._read_at[sensor] < period and sensor not in engine.standings.out
            )
        current &= self._fused | ((self._readings >= valid[:, 0]) & (self._readings <= valid[:, 1]))
        doubted = ~self._fused
        doubted[list(step.disputed)] = True
        for sensor, standing in engine.standings.out.items():
            if standing.fault and standing.fault.cause is Cause.FROZEN:
                current[sensor] = False
        return current & ~doubted, current & doubted

    def _estimate(self, step: Step, sound: Floats, values: Floats, stds: Floats) -> tuple[Floats, Floats]:
        """A sensor that has never been heard keeps its virtual value, which does not rest on it either."""
        bank, calibrated = self._bank, step.widths.own is not None
        estimates = bank.step(step.source or self.model, sound, step.u)
        widths = replace(step.widths, own=np.exp(self._log_widths)) if calibrated else step.widths
        for at, (group, estimate) in enumerate(zip(bank.groups, estimates, strict=True)):
            if at == len(self._rows) or self._rows[at].sensors is not group:
                self._rows[at : at + 1] = [PredictedSensors(self.model, group)]
            values[group], stds[group] = self._rows[at].virtual(
                replace(step, estimate=estimate, widths=widths)
            )
        return values, stds


def heard_in(step: Step, sensors: int) -> Heard:
    """The readings of a step, those heard in turn too, laid out over all of a model's sensors."""
    readings, (fused, held) = np.full(sensors, np.nan), np.zeros((2, sensors), dtype=bool)
    readings[step.sensors], fused[step.sensors] = step.readings, step.fused
    if step.timing:
        held[step.sensors] = step.timing.held
    if turn := step.turn:
        readings[turn.sensors], fused[turn.sensors] = turn.readings, turn.fused
    return Heard(readings, fused, held)
