"""The demo's cast and story: a plate, its failing sensors, and the same runtime that `run` starts."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from fewsense.arrays import Floats
from fewsense.models.model import Z95
from fewsense.runtime.core.step import Step
from fewsense.runtime.embedding import Runtime
from fewsense.runtime.event import Event
from fewsense.runtime.watching.history import STEPS_KEPT
from fewsense.runtime.watching.monitor import judge
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.choose import select
from fewsense.selection.plans.plan import Plan
from fewsense.simulators.plants import heated_plate
from fewsense.simulators.publisher import Publisher
from fewsense.simulators.scenario import Scenario
from fewsense.simulators.site import Moment, Site

# About 1,150 messages a second, which the embedded broker carries even on a busy machine.
SIDE, MODES, DT, BUDGET, ROTATING = 12, 10, 0.125, 12, 2
# The data clock lets a slow machine run late without losing readings. Audits come often, for the story.
SETTINGS: dict[str, Any] = {"clock": "data", "max_wait": 0.25, "audit": {"share": 0.12}}
# Seconds into each minute: a death, a drift, and the repair of both.
_CUES = (7, 18, 38)
_MINUTES = 30
_DRIFT_PER_STEP = 0.08
_FRAME_SECONDS = 0.25
_TOLD = frozenset({"failover", "handback", "sensor_back", "alarm", "alarm_cleared"})


class View(Protocol):
    def showing(self) -> AbstractContextManager[object]: ...

    def refresh(self) -> None: ...


def choose_plan() -> Plan:
    return select(heated_plate(SIDE, MODES, DT), budget=BUDGET, rotating=ROTATING)


def write_story(plan: Plan) -> tuple[Scenario, dict[int, str]]:
    """The faults, and what to say at the step where each begins or ends."""
    faults: list[dict[str, Any]] = []
    captions = {}
    for minute in range(_MINUTES):
        death, drift, repair = (round((60 * minute + seconds) / DT) for seconds in _CUES)
        dying, drifting = (plan.names[(minute + turn) % len(plan.names)] for turn in (4, 8))
        faults += [
            {"kind": "death", "sensors": dying, "start": death, "stop": repair},
            {"kind": "drift", "sensors": drifting, "start": drift, "stop": repair, "size": _DRIFT_PER_STEP},
        ]
        captions[death] = f"The simulator kills {dying}."
        captions[drift] = f"The simulator makes {drifting} drift, and does not tell the runtime."
        captions[repair] = "The simulator repairs both."
    return Scenario(faults=faults), captions


class Show(Observer):
    def __init__(self, broker: str, http: str) -> None:
        self.plan = plan = choose_plan()
        self.runtime = Runtime(plan, observers=[self], broker=broker, http=http, name="demo", **SETTINGS)
        scenario, self._captions = write_story(plan)
        self._publisher = Publisher(Site(plan.model, scenario, settings=self.runtime.settings))
        self._publisher.on_moment = self._on_moment
        self._truths: dict[int, Floats | None] = {}
        """The plate's real state, at each step that the runtime has yet to close."""
        self._cover: dict[str, Any] | None = None
        self.story: list[tuple[float, str]] = []
        """Seconds into the show, and what happened."""
        self._started = time.monotonic()
        self._stop = asyncio.Event()
        self._summary: dict[str, Any] | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            yield
        finally:  # should the runtime fail, the show ends with it
            self._stop.set()

    def _on_moment(self, moment: Moment) -> None:
        self._truths[round(moment.t / DT)] = moment.truth
        self._tell(self._captions.get(self._publisher.steps))

    def on_step(self, step: Step, latency: float) -> None:
        """Set the estimate of a dead sensor beside the real temperature there, which only we know."""
        model, monitor, truth = self.plan.model, self.runtime.monitor, self._truths.pop(step.step, None)
        dead = next((sensor for sensor, cause in monitor.standings.lost.items() if cause == "silent"), None)
        if dead is None or truth is None:
            self._cover = None
            return
        (estimate,), (deviation,) = (each.tolist() for each in monitor.estimates(np.array([dead])))
        real = float(model.C[dead] @ truth + model.offset[dead])
        self._cover = {"sensor": model.sensors[dead], "v": estimate, "band": Z95 * deviation, "real": real}

    def on_event(self, event: Event) -> None:
        if event.kind in _TOLD or (event.kind == "broker" and event.warning):
            self._tell(event.message)

    def stop(self) -> None:
        self._stop.set()
        if not self.runtime.online.is_set():
            self.runtime.stop()

    async def run(self, duration: float, view: View) -> None:
        async with self.runtime:
            self._started = time.monotonic()
            simulator = asyncio.create_task(self._publisher.run(), name="simulator")
            try:
                with view.showing():
                    while not (self._stop.is_set() or simulator.done()) and self.seconds < duration:
                        view.refresh()
                        with contextlib.suppress(TimeoutError):
                            await asyncio.wait_for(
                                self._stop.wait(), min(_FRAME_SECONDS, duration - self.seconds)
                            )
                    view.refresh()
                self._summary = self.summary()
            finally:
                simulator.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await simulator

    def summary(self, steps: int = STEPS_KEPT) -> dict[str, Any]:
        """Errors are RMS per state against the simulator's truth, over each filter's last `steps`."""
        if self._summary is not None:
            return self._summary
        monitor, vitals = self.runtime.monitor, self.runtime.vitals()
        main, shadow = (monitor.history.true_error(which, steps) for which in ("main", "shadow"))
        verdict, traffic = judge(monitor), vitals.traffic
        return {
            "seconds": round(self.seconds, 2),
            "steps": sum(monitor.steps.values()),
            "method": self.plan.method,
            "sensors_total": self.plan.model.m,
            "sensors_used": len(vitals.listening) - len(vitals.lost),
            "sensors_in_turn": ROTATING,
            "cover": self._cover,
            "messages_published": self._publisher.messages,
            "messages_main": traffic.main_messages,
            "messages_shadow": traffic.shadow_messages,
            "net_saving": traffic.net_saving,
            "error_main": main and main.measured,
            "error_shadow": shadow and shadow.measured,
            "predicted_error_main": main and main.predicted,
            "predicted_error_shadow": shadow and shadow.predicted,
            "trusted": verdict.trusted,
            "alarms": monitor.alarms(),
            "story": [{"seconds": round(seconds, 1), "text": text} for seconds, text in self.story],
            "dashboard": self.runtime.dashboard_url,
        }

    def _tell(self, text: str | None) -> None:
        if text is not None:
            self.story.append((self.seconds, text))
