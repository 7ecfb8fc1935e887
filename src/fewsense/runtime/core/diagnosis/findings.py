"""What the checks add up to: which sensors are faulty, and whether some fault is still at large.

The main filter's own check runs here, a block of steps at a time. The shadow's runs elsewhere, and arrives as
`Evidence`. A sensor that the main filter hears keeps its fault until its probation is over.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fewsense.arrays import Floats, Indices, square_root
from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.diagnosis.filter_check import FilterCheck
from fewsense.runtime.core.diagnosis.levels import Gauge
from fewsense.runtime.core.diagnosis.lurches import Lurches
from fewsense.runtime.core.diagnosis.residuals import BLOCK_STEPS, Block
from fewsense.runtime.core.diagnosis.rotation_check import RotationCheck
from fewsense.runtime.core.diagnosis.shadow_check import Evidence, ShadowCheck
from fewsense.runtime.core.diagnosis.signatures import Signatures
from fewsense.runtime.core.faults import Fault
from fewsense.runtime.core.frozen import RepeatWatch
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.stretch import Stretch
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.text import listing

_LASTING_STEPS = 100
_WITNESSED = 0.1
_BLOCKS_TO_ACQUIT = 3
_CURRENT_STEPS, _CURRENT_SECONDS = 250, 6 * 3600


class Diagnosis:
    def __init__(self, model: Model, settings: Settings, health: Health) -> None:
        self.model, self._settings, self._health = model, settings, health
        self.main = FilterCheck(model, settings)
        self.shadow = ShadowCheck(model, settings, self.main)
        """Its `study` is the heavy part, and may run on another thread."""
        self.rotation = RotationCheck(model)
        self._lurches = Lurches(model.largest_move)
        self.evidence: Evidence | None = None
        self.faulty: Mapping[int, Fault] = {}
        """Replaced, never changed, so another thread may read it."""
        self.suspected: list[int] = []
        self.suspicion: str | None = None
        """What is amiss, while no sensor has been named for it."""
        self.steps_since_shadow = 0
        self.steps_since_witnessed: int | None = None
        """Since sensors that the main filter does not use were last compared with it."""
        self.acts = settings.gate != 0
        """With the gate off nothing is ever rejected, so a named sensor stays in."""
        self._waiting: list[Step] = []
        self._repeats: RepeatWatch | None = None
        self._listening: frozenset[int] = frozenset()
        self._step, self._repeats_until = 0, -math.inf
        self._hears_readings, self._clean_blocks = False, 0

    def misleading(self, vitals: Vitals) -> list[int]:
        """Faulty sensors that the main filter still fuses."""
        return [sensor for sensor in self.faulty if sensor in vitals.listening and sensor not in vitals.lost]

    def is_current(self, age: int | None) -> bool:
        """Whether a check made this many steps ago still speaks for the present."""
        return age is not None and age <= max(2, min(_CURRENT_STEPS, _CURRENT_SECONDS / self.model.dt))

    @property
    def gauges(self) -> dict[str, Gauge]:
        """The shadow's count only if it knew of every sensor that has since been taken out."""
        gauges = {"innovations": self.main.innovations.gauge, "residuals": self.main.residuals.gauge}
        if self.rotation.sums:
            gauges["rotation"] = self.rotation.level.gauge
        evidence = self.evidence
        if evidence and not (self.acts and (self.faulty.keys() - evidence.known_faulty) & self._listening):
            gauges |= evidence.levels
        return gauges

    def add(self, step: Step, revise: Callable[[Step], Step], lag: int = 0) -> bool:
        """Whether anything was judged. That is done `lag` steps on, as `revise` has it by then."""
        self._step = step.step
        self.steps_since_shadow += 1
        if step.turn and step.turn.sensors.size:
            self.steps_since_witnessed = 0
        elif self.steps_since_witnessed is not None:
            self.steps_since_witnessed += 1
        waiting = self._waiting
        if not waiting or step.sensors is not waiting[-1].sensors:
            self._listening = frozenset(step.sensors.tolist())
        waiting.append(step)
        named = self.faulty
        if len(waiting) > lag and waiting[-1 - lag].step > self._repeats_until:
            self._watch_repeats(revise(waiting[-1 - lag]) if lag else step)
        count = BLOCK_STEPS
        if step.sensors is not waiting[0].sensors:  # a block has one set of sensors
            count = min(count, sum(other.sensors is waiting[0].sensors for other in waiting))
        if len(waiting) < count + lag:
            return self.faulty is not named
        steps, self._waiting = [revise(earlier) for earlier in waiting[:count]], waiting[count:]
        with np.errstate(all="ignore"):
            self._judge(steps)
        return True

    def is_calm(self, sensors: Indices) -> bool:
        """Whether every step so far, of these sensors, has been judged here alone with nothing amiss."""
        suspects = self.main.suspects
        return not (
            self._waiting
            or self.faulty
            or self.suspicion
            or self.evidence
            or self.main.rows.sensors is not sensors
            or suspects is None
            or suspects.in_doubt
            or suspects.suspected
            or suspects.tied
            or any(gauge.raised for gauge in self.gauges.values())
        )

    def add_while_calm(self, stretch: Stretch) -> int:
        """Take a stretch's steps, in whole blocks, for as long as `is_calm` would hold. Says how many."""
        assert self._repeats is not None
        if not (count := self._repeats.calm_steps(stretch.readings) // BLOCK_STEPS):
            return 0
        with np.errstate(all="ignore"):
            blocks, spreads = (
                self.main.rows.stack(stretch, count),
                stretch.spreads[BLOCK_STEPS - 1 :: BLOCK_STEPS],
            )
            count = self._lurches.calm_blocks(blocks)
            steps = count and BLOCK_STEPS * self.main.add_while_calm(blocks.at(slice(count)), spreads)
        self._repeats.add_calm(stretch.first, stretch.readings[:steps])
        self._step = self._repeats_until = stretch.first + steps - 1
        self.steps_since_shadow += steps
        if self.steps_since_witnessed is not None:
            self.steps_since_witnessed += steps
        return steps

    def take(self, evidence: Evidence) -> None:
        if self._health.holds and self._health.site_quiet > BLOCK_STEPS:  # stale values prove nothing
            return
        before = self.evidence.faulty if self.evidence else {}
        self.evidence = evidence
        if evidence.witnesses:
            self.steps_since_witnessed = 0
        for sensor in before.keys() - evidence.faulty.keys():
            if (
                (fault := self.faulty.get(sensor))
                and fault.frozen_at is None
                and not self._on_probation(sensor)
            ):
                self._release(sensor)
        for sensor, fault in evidence.faulty.items():
            if sensor not in before or (sensor in self.faulty and not self._on_probation(sensor)):
                self._name(sensor, fault)
        doubts = (evidence.accused & self._listening) - self.faulty.keys()
        clean = (
            evidence.witnesses
            and not doubts
            and not any(g.raised or g.rising for g in evidence.levels.values())
        )
        self._clean_blocks = self._clean_blocks + 1 if clean and self.suspected else 0
        if self._clean_blocks >= _BLOCKS_TO_ACQUIT:
            self.acquit()
        self._weigh_suspicion()

    def acquit(self) -> None:
        """Witnesses have been heard, and no sensor is to blame."""
        self._lurches.sensors = {}
        if self.main.suspects:
            self.main.suspects.suspicion.acquit()

    def pull_of(self, sensor: int, step: Step) -> Floats:
        """How far the sensor's fault, had it lasted, would have moved the state; doubled, to be safe."""
        rows, fault = self.main.rows, self.faulty[sensor]
        slot = int(rows.sensors.searchsorted(sensor))
        if fault.bias is None or sensor not in rows.sensors[slot : slot + 1]:
            return np.zeros(self.model.n)
        everyone = np.ones(len(rows.sensors))
        try:
            with np.errstate(all="ignore"):
                shift = Signatures(rows, step.estimate.P, everyone, everyone).shifts([slot], _LASTING_STEPS)[
                    0, -1
                ]
        except np.linalg.LinAlgError:
            return np.zeros(self.model.n)
        return np.where(np.isfinite(shift), 2 * fault.bias * shift, 0.0)

    def steps_at_fault(self, sensor: int) -> float:
        """A frozen value shows when it froze. Any other fault may have crept in at any time."""
        if self.faulty[sensor].frozen_at is None:
            return math.inf
        status = self._health.status(sensor)
        return (status.repeats.run + 2) * max(1.0, status.cadence.period) + len(self._waiting)

    def start_afresh(self) -> None:
        """A faulty sensor has been taken out, and what was seen before is explained."""
        self.main.start_afresh(self.faulty)
        self.rotation.level.forget()
        self._lurches.sensors = {}
        self._waiting.clear()
        self._weigh_suspicion()

    def is_long_overdue(self, sensor: int) -> bool:
        return self._health.status(sensor).quiet >= 2 * self._settings.lost_after

    def _on_probation(self, sensor: int) -> bool:
        """A stand-alone shadow sees none of the main filter's readings, and leaves this to it."""
        return self.acts and self._hears_readings and sensor in self._listening

    def _judge(self, steps: list[Step]) -> None:
        main, evidence = self.main, self.evidence
        wander = evidence.wander if evidence else 0.0
        if turns := [step.turn for step in steps if step.turn]:
            steps = [replace(step, estimate=step.turn.without) if step.turn else step for step in steps]
        block = main.add(steps, wander, self.faulty)
        self._lurches.add(steps[0].sensors, block)
        self._hears_readings = self._hears_readings or bool(block.heard.any())
        assert main.suspects is not None
        # A shadow that always listens knows best.
        overruled = self._settings.shadow == "always" and self.steps_since_shadow < 10 * BLOCK_STEPS
        stale = self._health.holds and self._health.site_quiet > BLOCK_STEPS
        if not ((overruled and evidence and evidence.witnesses) or stale or steps[-1].before.gate.unsure):
            for sensor, fault in main.suspects.named.items():
                if sensor not in self.faulty and (fault.bias is None or self._has_witness(sensor, steps[-1])):
                    self._name(sensor, fault)
        if turns:
            self.rotation.add(
                turns, max(wander, main.wander), self.faulty, may_name=not main.suspects.suspected
            )
            for sensor in self.rotation.named.keys() - self.faulty.keys() - self._listening:
                self._name(sensor, self.rotation.named[sensor])
        for sensor in list(self.faulty):
            by_others = sensor in self.rotation.named or (evidence is not None and sensor in evidence.faulty)
            if self._on_probation(sensor):
                self._try(sensor, block, steps)
            elif not (by_others or sensor in main.suspects.named or self._still_frozen(sensor)):
                self._release(sensor)
        self._weigh_suspicion()

    def _has_witness(self, sensor: int, step: Step) -> bool:
        """Whether others see what this sensor does. If none does, its bias may be the plant's own move."""
        C, spread = self.model.C, self.model.stationary_covariance
        others = C[[other for other in step.sensors.tolist() if other != sensor and other not in self.faulty]]
        root = np.diag(step.estimate.spread.std) if spread is None else square_root(spread)
        own, seen = C[sensor] @ root, others @ root
        # Over several steps, they also see what the plant carries into their view.
        seen = np.vstack([seen, others @ self.model.A @ root])
        explained = seen.T @ np.linalg.lstsq(seen.T, own, rcond=1e-3)[0]
        return bool(explained @ explained > _WITNESSED * (own @ own))

    def _still_frozen(self, sensor: int) -> bool:
        running = sensor in self._listening and self._health.status(sensor).repeats.run > 0
        return running and self.faulty[sensor].frozen_at is not None

    def _watch_repeats(self, step: Step) -> None:
        earlier, self._repeats_until = self._repeats, step.step
        if self._repeats is None or self._repeats.sensors is not step.sensors:
            statuses = map(self._health.status, step.sensors.tolist())
            self._repeats = RepeatWatch(step.sensors, [None if one.hold else one.repeats for one in statuses])
            if earlier:
                self._repeats.carry_on_from(earlier)
        self._repeats.add(step.step, step.readings, self.faulty)
        for sensor, value in self._repeats.frozen(self.model).items() if self._repeats.lasting else ():
            if sensor not in self.faulty or self.faulty[sensor].frozen_at is None:
                self._name(sensor, Fault(None, 0.0, value))

    def _try(self, sensor: int, block: Block, steps: list[Step]) -> None:
        sensors, status, fault = steps[0].sensors, self._health.status(sensor), self.faulty[sensor]
        slot = int(sensors.searchsorted(sensor))
        if sensor not in sensors[slot : slot + 1]:
            return
        repeated = fault.frozen_at is not None and status.repeats.run > 2
        for row in np.flatnonzero(block.heard[:, slot] & ~block.fused[:, slot]).tolist():
            variance = float(block.share[row, slot] * block.noise[slot] / self.model.variances[sensor])
            error = float(block.residual[row, slot]) * math.sqrt(variance)
            if status.probation.earned(fault, error, variance, repeated=repeated):
                self._release(sensor)
                return

    def _name(self, sensor: int, fault: Fault) -> None:
        status = self._health.status(sensor)
        if status.fault is None:
            status.probation.begin(self._step)
        status.fault, self.faulty = fault, {**self.faulty, sensor: fault}

    def _release(self, sensor: int) -> None:
        status = self._health.status(sensor)
        status.probation.end(self._step)
        status.fault, self.faulty = None, {s: fault for s, fault in self.faulty.items() if s != sensor}
        self.rotation.named.pop(sensor, None)
        if self.main.suspects:
            self.main.suspects.pardon(sensor)

    def _weigh_suspicion(self) -> None:
        suspects, evidence, gauges = self.main.suspects, self.evidence, self.gauges
        suspected = [*suspects.tied, *suspects.suspected, *suspects.in_doubt] if suspects else []
        suspected += self._lurches.sensors
        if evidence and "gap" in gauges:
            suspected = [*(evidence.accused & self._listening), *suspected]
        lost = self._health.lost
        self.suspected = [s for s in dict.fromkeys(suspected) if s not in self.faulty and s not in lost]
        self.suspicion = None
        if self.suspected:
            names = listing([self.model.sensors[sensor] for sensor in self.suspected], 3)
            self.suspicion = f"The readings of {names} are in doubt, and no sensor is named yet."
        elif any(gauge.rising for gauge in gauges.values()):
            self.suspicion = "The errors are larger than the model predicts, and the cause is not known yet."
