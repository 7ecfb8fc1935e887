"""The one table of what is done about each sensor.

    sound ◀──▶ suspect            while a check has a suspicion of it
      │           │
      ▼           ▼
      out ◀──▶ on probation ──▶ sound

Going out: a sensor is out from the moment that any check has a firm finding against it.
Coming back: each reading adds to the log odds that the trouble is over, and a firm finding sets those to
zero. The sensor is back at `_PROOF`, or twice as much after each relapse.

A sensor with a Fault is not fused. One that is only silent, or rejected, is left to the gate.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Any

from fewsense.models.model import Model
from fewsense.runtime.core.finding import Cause, Fault, Finding
from fewsense.runtime.core.step import Step
from fewsense.runtime.event import Event

_PROOF = 10.0
# What one step's reading is worth: if it need only pass the gate, and at most if a fault must be gone too.
_PASSED, _AGREED = 1.0, 0.5
# In deviations. Where errors are rough, a sensor is kept out only by what could have put it out.
_NEAR, _NEAR_IF_ROUGH = 2.5, 4.0
# A slow sensor's reading speaks for the steps since its last, up to so many.
_MOST_STEPS_A_READING = 9
_MOST_RELAPSES, _FORGIVEN_AFTER_STEPS = 3, 1000
_RANKS = {cause: rank for rank, cause in enumerate(Cause)}
_LABELS = {Cause.SILENT: "silent", Cause.REJECTED: "rejected", Cause.IMPOSSIBLE: "rejected"}


class State(StrEnum):
    SOUND = "sound"
    SUSPECT = "suspect"
    OUT = "out"
    PROBATION = "on probation"


@dataclass(slots=True)
class Standing:
    """Of a sensor that is out, or on probation."""

    cause: Cause
    since: float
    """The time of the step at which it went out."""
    fault: Fault | None = None
    needed: float = _PROOF
    proof: float = 0.0
    told: bool = False
    """Whether the log has said that it is lost."""
    found_at: int = 0
    heard_at: int = 0
    """The steps of the latest finding of this cause, and of its latest reading."""

    @property
    def excused(self) -> bool:
        """Whether it is out only for a silence that says little of it."""
        return self.needed < _PROOF


class Standings:
    """Its sets and mappings are replaced, never changed, so another thread may read them."""

    def __init__(self, model: Model, events: list[Event]) -> None:
        self._model, self._events = model, events
        self._members: Collection[int] = ()
        self._relapses: dict[int, tuple[int, int]] = {}
        """By sensor: their count, and the step at which it last came back."""
        self.out: Mapping[int, Standing] = {}
        """On probation, too."""
        self.suspects: frozenset[int] = frozenset()
        self.faulty: Mapping[int, Fault] = {}
        self._derive()

    def state(self, sensor: int) -> State:
        if standing := self.out.get(sensor):
            return State.PROBATION if standing.proof else State.OUT
        return State.SUSPECT if sensor in self.suspects else State.SOUND

    def enrol(self, members: Collection[int]) -> None:
        """Set the filter's own sensors. Of any other, only a fault is remembered."""
        self._members = members
        self.out = {s: standing for s, standing in self.out.items() if standing.fault or s in members}
        self._derive()

    def suspect(self, sensors: frozenset[int]) -> None:
        if (sensors := sensors.difference(self.out)) != self.suspects:
            self.suspects = sensors
            self._derive()

    def put_out(self, finding: Finding, step: int, t: float) -> None:
        sensor = finding.sensor
        assert sensor is not None and finding.firm
        if (standing := self.out.get(sensor)) is None:
            standing = Standing(finding.cause, t, needed=self._proof_needed(sensor, step, finding))
            self.out, self.suspects = {**self.out, sensor: standing}, self.suspects - {sensor}
        elif not finding.excusable:
            standing.needed = max(standing.needed, _PROOF)
        if _RANKS[finding.cause] >= _RANKS[standing.cause] or step > standing.found_at + 1:
            standing.cause, standing.found_at = finding.cause, step
        standing.proof = 0.0
        if finding.fault and (standing.fault is None or finding.cause is standing.cause):
            standing.fault = finding.fault
        if finding.evidence and not (finding.fault or standing.told):
            name, standing.told = self._model.sensors[sensor], True
            self._events.append(Event("sensor_lost", f"Sensor {name!r} {finding.evidence}", name))
        self._derive()

    def hear(self, sensor: int, step: Step) -> None:
        """Take the reading that a sensor which is out gave in this step."""
        standing = self.out[sensor]
        passed = -math.inf if sensor in step.rejected else _PASSED
        if (odds := self._odds_of_repair(sensor, standing, step) if standing.fault else passed) is None:
            return
        steps = min(max(step.step - standing.heard_at, 1), _MOST_STEPS_A_READING) if standing.proof else 1
        standing.proof, standing.heard_at = max(0.0, standing.proof + odds * steps), step.step
        if standing.fault and standing.cause is Cause.SILENT:
            standing.cause = standing.fault.cause
        if standing.proof >= standing.needed:
            self._relapses[sensor] = self._relapses.get(sensor, (0, 0))[0], step.step
            self._bring_back(sensor)
        self._derive()

    def withdraw_contradictions(self) -> None:
        """Under a model mismatch, that sensors disagree is no evidence against any one of them."""
        if named := [s for s in self.faulty if self.out[s].cause.is_contradiction]:
            for sensor in named:
                self._bring_back(sensor)
            self._derive()

    def saved(self) -> dict[str, Any]:
        names = self._model.sensors
        return {
            "out": {names[sensor]: asdict(standing) for sensor, standing in self.out.items()},
            "relapses": {names[sensor]: entry for sensor, entry in self._relapses.items()},
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """By name, so the model may be another."""
        index = self._model.sensor_index
        self._relapses = {
            index[name]: (n, at) for name, (n, at) in saved["relapses"].items() if name in index
        }
        self.out = {
            index[name]: Standing(
                **entry
                | {"cause": Cause(entry["cause"]), "fault": entry["fault"] and Fault(**entry["fault"])}
            )
            for name, entry in saved["out"].items()
            if name in index
        }
        self.enrol(self._members)

    def _derive(self) -> None:
        out = self.out
        if (faulty := {s: standing.fault for s, standing in out.items() if standing.fault}) != self.faulty:
            self.faulty = faulty
        self.lost = {
            s: _LABELS.get(standing.cause, "faulty") for s, standing in out.items() if s in self._members
        }
        """The filter's own sensors that it does without, each "silent", "rejected" or "faulty"."""
        self.disputed = self.suspects.union(
            s for s, standing in out.items() if standing.cause.is_contradiction
        )
        self.watched = frozenset(s for s in (*out, *self.suspects) if s not in self._members)
        """The others that must be heard, for their standing to change."""

    def _proof_needed(self, sensor: int, step: int, finding: Finding) -> float:
        if finding.excusable:
            return _PASSED
        count, back_at = self._relapses.get(sensor, (0, -math.inf))
        count = min(count + 1, _MOST_RELAPSES) if step - back_at < _FORGIVEN_AFTER_STEPS else 0
        self._relapses[sensor] = count, step
        return _PROOF * 2.0**count

    def _odds_of_repair(self, sensor: int, standing: Standing, step: Step) -> float | None:
        """A reading speaks for a repair if it is near its estimate, and nearer to that than to the bias."""
        if (score := step.score(sensor)) is None or (fault := standing.fault) is None:
            return None
        (error, deviation), calibrated = score, step.widths.own is not None
        noise = math.sqrt(self._model.variances[sensor])
        limit = _NEAR_IF_ROUGH if calibrated else _NEAR
        if fault.bias is not None and error * fault.bias > 0 and not calibrated:
            limit = min(limit, abs(fault.bias) * noise / deviation / 2)
        margin = limit - abs(error) / deviation
        if fault.bias is not None and -math.inf < margin < 0:  # it is still there, so measure it better
            standing.fault = replace(fault, bias=fault.bias + 0.1 * (error / noise - fault.bias))
        return min(_AGREED, max(2 * margin, -_PASSED)) if margin == margin else -_PASSED

    def _bring_back(self, sensor: int) -> None:
        if self.out[sensor].told:
            name = self._model.sensors[sensor]
            self._events.append(Event("sensor_back", f"Sensor {name!r} is back.", name, warning=False))
        self.out = {other: standing for other, standing in self.out.items() if other != sensor}
