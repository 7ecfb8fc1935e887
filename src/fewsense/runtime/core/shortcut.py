"""Take the calm rows of a log through a core in stretches, which is several times faster than one by one."""

import math
from collections.abc import Callable
from itertools import compress

import numpy as np

from fewsense.arrays import until
from fewsense.estimators import batch
from fewsense.estimators.spread import Diffuse
from fewsense.runtime.core.core import Core
from fewsense.runtime.core.diagnosis.residuals import BLOCK_STEPS
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.filter.observed import Observed
from fewsense.runtime.core.filter.timeline import Record
from fewsense.runtime.core.intake.filing import LARGEST_VALUE
from fewsense.runtime.core.intake.open_steps import OpenStep
from fewsense.runtime.core.stretch import Stretch
from fewsense.runtime.core.verdict.alarms import Kind

# Setting up a stretch costs as much as a few steps.
_SHORTEST = 2 * BLOCK_STEPS
_LONGEST = 1000
_LONGEST_PAUSE = 200


class Shortcut:
    """What was filtered past the end of the calm is wasted, so it looks as far ahead as has lately paid."""

    def __init__(self, engine: Engine, core: Core | None = None) -> None:
        """With no `core`, nothing judges the engine's steps."""
        self._engine, self._core = engine, core
        self._longest = max(_SHORTEST, min(_LONGEST, batch.block_steps(engine.model.n, engine.model.m)))
        self._reach, self._pause, self._next_try = 4 * _SHORTEST, _SHORTEST, -math.inf

    def take(self, ahead: Callable[[int], batch.Block]) -> Stretch | None:
        """Close as many of the next rows as are calm. `ahead` gives up to so many, a column per member."""
        engine, core, first = self._engine, self._core, self._engine.next_step
        if (
            first is None
            or first < self._next_try
            or not _is_calm(engine)
            or (core and not _all_is_well(core))
        ):
            return None
        reach = min(self._reach, self._longest) // BLOCK_STEPS * BLOCK_STEPS
        stretch = self._filtered(first, ahead(reach))
        if stretch and core:
            stretch = stretch.head(core.judge.diagnosis.add_while_calm(stretch))
        if not stretch:
            self._next_try, self._pause = first + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
            self._reach = max(2 * _SHORTEST, reach // 2)
            return None
        self._pause = _SHORTEST
        self._reach = 2 * reach if len(stretch) == reach else max(2 * _SHORTEST, len(stretch))
        _close(engine, stretch)
        if core:
            core.judge.trust.add(stretch.step(len(stretch) - 1))
        return stretch

    def _filtered(self, first: int, rows: batch.Block) -> Stretch | None:
        """None if too few rows may be calm, or if the numbers overflow, which only a step recovers from."""
        engine, (readings, _, inputs) = self._engine, rows
        steps = engine.health.calm_steps(engine.members, readings == readings)
        steps = until((np.abs(readings[:steps]) >= LARGEST_VALUE).any(axis=1))
        if inputs is not None:
            steps = until(~np.isfinite(inputs[:steps]).all(axis=1))
        if (steps := steps - steps % BLOCK_STEPS) < _SHORTEST:
            return None
        rows = batch.Block(readings[:steps], None, None if inputs is None else inputs[:steps])
        try:
            with np.errstate(all="ignore"):
                stretch = Stretch.filtered(
                    engine.model, engine.roster, first, engine.belief, rows, engine.timeline.gate
                )
                sound = np.vdot(stretch.x, stretch.x) + np.vdot(stretch.std, stretch.std) < np.inf
        except (np.linalg.LinAlgError, ValueError):
            return None
        return stretch if sound else None


def _is_calm(engine: Engine) -> bool:
    belief, lost = engine.belief, engine.health.lost
    unsettled = belief.gate.streaks or isinstance(belief.estimate.spread, Diffuse)
    return engine.takes_plain_rows and not unsettled and all(cause == "silent" for cause in lost.values())


def _all_is_well(core: Core) -> bool:
    """But for sensors that are silent, and that no spare is sought for."""
    engine, judge, failover, latest = core.engine, core.judge, core.failover, core.judge.trust.latest
    seeks_spares = engine.settings.failover and (
        failover.doubted or (engine.health.lost and not failover.spares)
    )
    return (
        judge.diagnosis.is_calm(engine.roster.indices)
        and not seeks_spares
        and latest is not None
        and latest.trusted
        and latest.estimate.used > 0
        and all(alarm.kind is Kind.SENSOR_SILENT for alarm in judge.board.active.values())
    )


def _close(engine: Engine, stretch: Stretch) -> None:
    """Leave the engine as `row` would have, with the latest steps on record to be undone."""
    roster, present, steps = stretch.roster, np.isfinite(stretch.readings), len(stretch)
    counts, kept = present.sum(axis=0), max(0, steps - engine.timeline.depth)
    engine.ledger.fused[roster.indices] += counts
    for sensor, count in zip(roster.members, counts.tolist(), strict=True):
        engine.ledger.received[sensor] += count
    records, before = [], stretch.belief_after(kept - 1)
    for row, heard in enumerate(present.tolist()):
        if row < kept:  # health asks only who was heard
            taken = OpenStep(0.0, 0.0, dict.fromkeys(compress(roster.members, heard), 0.0))
        else:
            readings = zip(roster.members, stretch.readings[row].tolist(), strict=True)
            taken = OpenStep(0.0, 0.0, dict(compress(readings, heard)))
            inputs = {} if stretch.inputs is None else dict(enumerate(stretch.inputs[row].tolist()))
            record = Record(roster, taken, {}, Observed(stretch.readings[row]), inputs, before)
            record.surprise, record.fused, record.booked = stretch.surprise[row], present[row], present[row]
            before = record.after = stretch.belief_after(row)
            records.append(record)
        engine.health.observe(stretch.first + row, taken, {}, (), (), math.inf)
    engine.timeline.extend(records)
    engine.next_step = stretch.first + steps
