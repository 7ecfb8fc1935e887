"""One run of a runtime against a simulated plant, through a broker, scored against the truth."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.alarms import Board
from fewsense.runtime.event import Event
from fewsense.runtime.service import Service
from fewsense.runtime.watching.observers import Observer, Subject
from fewsense.selection.plans.plan import Plan
from fewsense.simulators.publisher import Publisher
from fewsense.simulators.scenario import Scenario, load_scenario
from fewsense.simulators.site import Site
from fewsense.storage import StrPath

# The last steps may still be open when the simulator stops.
_SHORTFALL_ALLOWED = 3


class Alarms(list[str]):
    """A list that may also be called, as an observer's `alarms` is."""

    def __call__(self) -> list[str]:
        return list(self)


@dataclass
class Trial(Observer):
    steps: list[Step] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    truth: dict[float, Any] = field(default_factory=dict)
    """The plant's state, by time."""
    summary: dict[str, Any] = field(default_factory=dict)

    alarms: Alarms = field(default_factory=Alarms)
    """Every alarm that was raised, in order."""
    steps_asked: int = 0
    slack: int = _SHORTFALL_ALLOWED
    _board: Board | None = None

    def on_step(self, step: Step, latency: float) -> None:
        self.steps.append(step)

    def on_event(self, event: Event) -> None:
        self.events.append(event)
        if event.kind == "alarm" and self._board is not None:
            self.alarms.extend(name for name in self._board.active if name not in self.alarms)

    def attach(self, subject: Subject) -> None:
        self._board = subject.judge.board

    def error(self, skip: int = 10) -> float:
        """The RMS error of the states, after the first `skip` steps."""
        return _rms([step.estimate.x - self.truth[step.t] for step in self._scored(skip)])

    def stated_error(self, skip: int = 10) -> float:
        """The RMS of the deviations that the filter published for the same steps."""
        return _rms([step.estimate.std for step in self._scored(skip)])

    def assert_error_within(self, ratio: float = 1.5, *, rms: float | None = None, skip: int = 10) -> None:
        """The real error is at most `ratio` times the stated one, and at most `rms` if that is given."""
        __tracebackhide__ = True
        self.assert_finished()
        error, stated = self.error(skip), self.stated_error(skip)
        limit = min(ratio * stated, np.inf if rms is None else rms)
        if not error <= limit:
            raise AssertionError(
                f"RMS error {error:.4g} is above {limit:.4g}; the filter stated {stated:.4g}.{self._story()}"
            )

    def assert_finished(self) -> None:
        """The runtime published every step, and still had readings to go by near the end."""
        __tracebackhide__ = True
        times = {t: number for number, t in enumerate(self.truth, 1)}
        last = max((times.get(step.t, 0) for step in self.steps if step.estimate.used), default=0)
        if last < self.steps_asked - self.slack:
            raise AssertionError(
                f"The trial ended early: the last estimate with a reading in it is step {last} of "
                f"{self.steps_asked}.{self._story()}"
            )

    def _story(self) -> str:
        return "".join(f"\n  {event.message}" for event in self.events if event.warning)

    def _scored(self, skip: int) -> list[Step]:
        scored = [step for step in self.steps[skip:] if step.t in self.truth]
        if not scored:
            raise AssertionError(f"The runtime published {len(self.steps)} steps, and {skip} are skipped.")
        return scored


def run_trial(
    runtime_type: Callable[..., Service],
    plan: Plan | StrPath,
    *,
    steps: int = 200,
    scenario: Scenario | Mapping[str, Any] | StrPath | None = None,
    real_time: bool = False,
    may_end_early: bool = False,
    **settings: Any,
) -> Trial:
    """In lock step, or in `real_time` as real devices need. Other keywords are configuration keys.

    A trial whose readings stop before its end fails at once, unless it `may_end_early`.
    """
    if isinstance(scenario, Mapping):
        scenario = Scenario(**scenario)
    faults = scenario if scenario is None or isinstance(scenario, Scenario) else load_scenario(scenario)
    pace = {"clock": "wall"} if real_time else {"clock": "data", "max_wait": 0.05}
    trial = Trial(steps_asked=steps)

    async def run() -> None:
        runtime = runtime_type(plan, observers=[_Recorder(trial)], **{"shadow": "off"} | pace | settings)
        site = Site(runtime.plan.model, faults, settings=runtime.settings, chosen=runtime.plan.names)
        periods = [runtime.settings.source(name).period or 0.0 for name in runtime.plan.names]
        trial.slack += site.steps_in_flight + math.ceil(min(periods) / site.model.dt)
        publisher = Publisher(site, lock_step=not real_time)
        publisher.on_moment = lambda moment: trial.truth.update({moment.t: moment.truth})
        async with runtime:
            await publisher.run(steps)
            await _last_steps(trial, runtime)
        trial.summary = runtime.summary()

    # On a thread of its own, so that tests may be async or not.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: asyncio.run(run())).result()
    if not may_end_early:
        trial.assert_finished()
    return trial


class _Recorder(Observer):
    """Fills a trial, whose `alarms` are those of its whole run and so not for the status topic."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial

    def attach(self, subject: Subject) -> None:
        self._trial.attach(subject)

    def on_step(self, step: Step, latency: float) -> None:
        self._trial.on_step(step, latency)

    def on_event(self, event: Event) -> None:
        self._trial.on_event(event)


async def _last_steps(trial: Trial, runtime: Service) -> None:
    """Let the steps close that were open when the simulator stopped."""
    end, dt = max(trial.truth, default=0.0), runtime.plan.model.dt
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(min(runtime.settings.wait_seconds(dt), 2.0) + 0.25):
            steps = runtime.steps()
            while not trial.steps or trial.steps[-1].t < end - dt / 2:
                await anext(steps, None)


def _rms(rows: list[Floats]) -> float:
    return float(np.sqrt(np.mean(np.square(rows))))
