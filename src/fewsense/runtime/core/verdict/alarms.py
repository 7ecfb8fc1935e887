"""The alarms, what to do about each, and the board that tells of their coming and going."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

from fewsense.runtime.event import Event


class Kind(StrEnum):
    ESTIMATE_DIVERGING = "estimate_diverging"
    MODEL_MISMATCH = "model_mismatch"
    FALLING_BEHIND = "falling_behind"
    SENSOR_FAULTY = "sensor_faulty"
    SENSOR_SILENT = "sensor_silent"
    ERROR_ABOVE_PLAN = "error_above_plan"


ADVICE = {
    Kind.ESTIMATE_DIVERGING: "Repair any sensor that is named; if none is, select a plan with more sensors.",
    Kind.MODEL_MISMATCH: "Find what changed in the plant. Then fit again, with --model if it is your own.",
    Kind.FALLING_BEHIND: "Free the gateway's CPU, choose fewer sensors, or move the shadow elsewhere.",
    Kind.SENSOR_FAULTY: "Check the sensor, or the plant near it. If it is the sensor, mend or forbid it.",
    Kind.SENSOR_SILENT: "Check power, the network link and the topic.",
    Kind.ERROR_ABOVE_PLAN: "Record more, fit again, and select more sensors if that is not enough.",
}


@dataclass(frozen=True, slots=True)
class Alarm:
    kind: Kind
    evidence: str
    sensor: str | None = None
    since: float = 0.0
    """The time of the step at which it was raised."""
    remedy: str = ""
    """In place of the usual advice."""

    @property
    def name(self) -> str:
        return self.kind.value if self.sensor is None else f"{self.kind}:{self.sensor}"

    @property
    def advice(self) -> str:
        return self.remedy or ADVICE[self.kind]


class Board:
    def __init__(self) -> None:
        self.active: dict[str, Alarm] = {}
        """Replaced, never changed, so another thread may read it."""
        self.raised: Counter[Kind] = Counter(dict.fromkeys(Kind, 0))

    def show(self, alarms: Iterable[Alarm], t: float) -> list[Event]:
        """Make these the active alarms, and return the news."""
        before = self.active
        self.active = {
            a.name: replace(a, since=before[a.name].since if a.name in before else t) for a in alarms
        }
        events = [
            Event("alarm_cleared", f"Alarm {name!r} has cleared.", alarm.sensor, warning=False)
            for name, alarm in before.items()
            if name not in self.active
        ]
        for name, alarm in self.active.items():
            if name not in before:
                self.raised[alarm.kind] += 1
                events.append(
                    Event("alarm", f"Alarm {name!r}: {alarm.evidence} {alarm.advice}", alarm.sensor)
                )
        return events
