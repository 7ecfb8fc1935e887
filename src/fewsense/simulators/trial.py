"""One run of a runtime against a simulated plant, through a broker, scored against the truth."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.models.model import Z95
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.alarms import Board
from fewsense.runtime.event import Event
from fewsense.runtime.service import Service
from fewsense.runtime.watching.observers import Observer, Subject
from fewsense.selection.plans.plan import Plan
from fewsense.simulators.publisher import Publisher
from fewsense.simulators.scenario import Scenario, load_scenario
from fewsense.simulators.site import Moment, Site
from fewsense.storage import StrPath

# The last steps may still be open when the simulator stops.
_SHORTFALL_ALLOWED = 3
_STEPS = 200
# In steps: what rounding does to a unix time.
_SAME_TIME = 0.01


class Alarms(list[str]):
    """A list that may also be called, as an observer's `alarms` is."""

    def __call__(self) -> list[str]:
        return list(self)


@dataclass
class Trial(Observer):
    steps: list[Step] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    truth: dict[float, Any] = field(default_factory=dict)
    """The plant's state, by time. None where the plant's states are not the plan's."""
    summary: dict[str, Any] = field(default_factory=dict)

    alarms: Alarms = field(default_factory=Alarms)
    """Every alarm that was raised, in order."""
    steps_asked: int = 0
    slack: int = _SHORTFALL_ALLOWED
    _board: Board | None = None
    moments: list[Moment] = field(default_factory=list)
    """What the plant did and healthy sensors read at each step, without the messages."""
    dt: float = 1.0
    outside: bool = False
    """Whether the plant is not the plan's own model. It is then scored on the sensors that were not heard."""

    def on_step(self, step: Step, latency: float) -> None:
        self.steps.append(step)

    def on_event(self, event: Event) -> None:
        self.events.append(event)
        if event.kind == "alarm" and self._board is not None:
            self.alarms.extend(name for name in self._board.active if name not in self.alarms)

    def attach(self, subject: Subject) -> None:
        self._board = subject.judge.board

    def error(self, skip: int = 10) -> float:
        """The RMS error of the states, or of an outside plant's unheard sensors, after `skip` steps."""
        return _rms(self._gaps(skip)[0])

    def stated_error(self, skip: int = 10) -> float:
        """The RMS of the deviations that the filter published for the same steps."""
        return _rms(self._gaps(skip)[1])

    def coverage(self, skip: int = 10) -> float:
        """The share of the same errors that are within their 95% interval."""
        errors, deviations = self._gaps(skip)
        return float(np.mean(np.abs(errors) <= Z95 * deviations))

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
        last = max((self._place(step)[0] + 1 for step in self.steps if step.estimate.used), default=0)
        if last < self.steps_asked - self.slack:
            raise AssertionError(
                f"The trial ended early: the last estimate with a reading in it is step {last} of "
                f"{self.steps_asked}.{self._story()}"
            )

    def _story(self) -> str:
        return "".join(f"\n  {event.message}" for event in self.events if event.warning)

    def _gaps(self, skip: int) -> tuple[Floats, Floats]:
        """Every error that counts, and the deviation that was stated for it."""
        pairs = [self._gaps_of(step) for step in self._scored(skip)]
        errors, deviations = (np.concatenate(part) for part in zip(*pairs, strict=True))
        if not len(errors):
            raise AssertionError(
                "Every sensor of the plant was heard, so none is left to score the trial on."
            )
        return errors, deviations

    def _gaps_of(self, step: Step) -> tuple[Floats, Floats]:
        truth, readings = self._plant_at(step)
        if truth is not None and not self.outside:
            return step.estimate.x - truth, step.estimate.std
        values, deviations = np.array([(one.value, one.std) for one in step.virtual.values()]).T
        unheard = np.isfinite(readings)
        unheard[step.sensors[step.fused]] = False
        if step.turn is not None:
            unheard[step.turn.sensors] = False
        return (values - readings)[unheard], deviations[unheard]

    def _place(self, step: Step) -> tuple[int, float]:
        """The step's moment, or −1, and how far into it: steps keep their sensors' phase."""
        if not self.moments:
            return -1, 0.0
        at, fraction = divmod((step.t - self.moments[0].t) / self.dt + _SAME_TIME, 1)
        return (int(at) if 0 <= at < len(self.moments) else -1), fraction - _SAME_TIME

    def _plant_at(self, step: Step) -> tuple[Floats | None, Floats]:
        """The state and the healthy readings nearest to the step's time."""
        at, fraction = self._place(step)
        nearest = self.moments[min(at + round(fraction), len(self.moments) - 1)]
        truth, readings = nearest.truth, nearest.readings.copy()
        if (between := self.moments[at].between) is not None:
            distances = np.abs(between.fractions - fraction)
            nearer = np.flatnonzero(distances < min(fraction, 1 - fraction))
            nearer = nearer[np.argsort(-distances[nearer])]
            readings[between.sensors[nearer]] = between.readings[nearer]
            truth = between.truths[nearer[-1]] if len(nearer) and between.truths is not None else truth
        return truth, readings

    def _scored(self, skip: int) -> list[Step]:
        scored = [step for step in self.steps[skip:] if self._place(step)[0] >= 0]
        if not scored:
            raise AssertionError(f"The runtime published {len(self.steps)} steps, and {skip} are skipped.")
        return scored


def run_trial(
    runtime_type: Callable[..., Service],
    plan: Plan | StrPath,
    *,
    plant: Any = None,
    steps: int | None = None,
    scenario: Scenario | Mapping[str, Any] | StrPath | None = None,
    real_time: bool = False,
    may_end_early: bool = False,
    **settings: Any,
) -> Trial:
    """In lock step, or in `real_time` as real devices need. Other keywords are configuration keys.

    `plant` stands in for the plan's own model: another model, a log, an FMU's path, or a function of
    (t, inputs) that gives readings. `steps` is 200, or the whole of a log.
    A trial whose readings stop before its end fails at once, unless it `may_end_early`.
    """
    if isinstance(scenario, Mapping):
        scenario = Scenario(**scenario)
    faults = scenario if scenario is None or isinstance(scenario, Scenario) else load_scenario(scenario)
    pace: dict[str, Any] = {"clock": "wall"} if real_time else {"clock": "data", "max_wait": 0.05}
    pace["follow_phase"] = False  # the truth is known only at the plant's own steps
    trial = Trial(outside=plant is not None)

    def note(moment: Moment) -> None:
        trial.truth[moment.t] = moment.truth
        trial.moments.append(replace(moment, messages=[], times=None))

    async def run() -> None:
        runtime = runtime_type(plan, observers=[_Recorder(trial)], **{"shadow": "off"} | pace | settings)
        site = Site(
            runtime.plan.model, faults, settings=runtime.settings, chosen=runtime.plan.names, plant=plant
        )
        trial.dt = site.model.dt
        trial.steps_asked = int(min(steps or site.feed.steps or _STEPS, site.feed.steps or math.inf))
        periods = [runtime.settings.source(name).period or 0.0 for name in runtime.plan.names]
        trial.slack += site.steps_in_flight + math.ceil(min(periods) / site.model.dt)
        publisher = Publisher(site, lock_step=not real_time)
        publisher.on_moment = note
        async with runtime:
            await publisher.run(trial.steps_asked)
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


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
