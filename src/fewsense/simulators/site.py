"""A site: a plant of any kind, seen through sensors that fail on a schedule. No I/O and no clock."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.errors import InputError, did_you_mean
from fewsense.models.model import Model
from fewsense.readings.payloads.documents import PACKERS
from fewsense.readings.payloads.writers import Writer
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.devices import Devices, Report
from fewsense.simulators.feeds.choice import feed_for
from fewsense.simulators.feeds.feed import Between, Feed
from fewsense.simulators.feeds.log_feed import LogFeed
from fewsense.simulators.scenario import Device, Fault, Scenario
from fewsense.simulators.sensor_faults import SensorFaults, Sent

_JUNK = (b"", b"nan", b"unavailable", b"\xc1\xff", b'{"t": 1', b'{"v": "high"}', b'{"v": 1e999}', b"[" * 2000)
# An input that does not change is sent again after so many steps, for a runtime that starts later.
_INPUTS_EVERY = 20
Message = tuple[str, bytes]


@dataclass(frozen=True, slots=True)
class Moment:
    t: float
    truth: Floats | None
    readings: Floats
    """What healthy sensors would have sent at `t`."""
    messages: list[Message]
    times: list[float] | None = None
    """When each message goes out, from `t` up to the next step; None if all go at `t`."""
    between: Between | None = None

    def bursts(self) -> Iterator[tuple[float, list[Message]]]:
        if self.times is None:
            yield self.t, self.messages
            return
        for time, burst in itertools.groupby(zip(self.times, self.messages, strict=True), itemgetter(0)):
            yield time, [message for _, message in burst]


class Site:
    def __init__(
        self,
        model: Model,
        scenario: Scenario | None = None,
        *,
        settings: Settings | None = None,
        chosen: Collection[str] | None = None,
        log: tuple[Floats, Floats | None] | None = None,
        plant: Any = None,
    ) -> None:
        """`plant` stands in for the model, as `feed_for` takes it; so does `log`, of readings and inputs.

        `settings` gives the topics and the payloads.
        """
        self.model, self.scenario = model, scenario or Scenario()
        needed = [name for name in chosen or () if name not in self.scenario.leave_out]
        self.feed = (
            LogFeed(model, *log) if log else feed_for(model, model if plant is None else plant, needed)
        )
        self.settings = settings or Settings()
        routes = Routes(model, self.settings)
        self._channels = [(topic, routes.sensor_channel(at)) for at, topic in enumerate(routes.sensor_topics)]
        self._channels += [
            (routes.input_topic(n), routes.input_channel(at)) for at, n in enumerate(model.inputs)
        ]
        self._pack = PACKERS[self.settings.encoding]
        self._chosen = chosen
        self._simulated = ~self._mask(self.scenario.leave_out)
        watched = (routes.availability_topic(self._channels[at][1]) for at in np.flatnonzero(self._simulated))
        self._greetings = [(topic, b"online") for topic in dict.fromkeys(watched) if topic]
        self._targets = [self._targets_of(fault) for fault in self.scenario.faults]
        self._devices = [Device()] * model.m
        for device in self.scenario.devices:
            for sensor in np.flatnonzero(self._sensors_of(device.sensors)):
                self._devices[sensor] = device
        stamped = [device.stamped for device in self._devices] + [True] * model.p
        self._usual = [channel.is_plain and stamped[at] for at, (_, channel) in enumerate(self._channels)]
        for change in self.scenario.inputs:
            _check_name("input", change.name, model.inputs)

    @property
    def steps_in_flight(self) -> int:
        """By how many steps its devices may keep a runtime behind."""
        lags = (device.delay + device.every * device.batch for device in self.scenario.devices)
        return math.ceil(max(lags, default=0))

    def moments(self, first_step: int, steps: int | None = None) -> Iterator[Moment]:
        """One Moment per step; the last also carries whatever is still delayed."""
        # Separate streams, so that a scenario's faults and devices leave its plant's path as it was.
        plant_rng, rng, device_rng = np.random.default_rng(self.scenario.seed).spawn(3)
        if self.feed.steps is not None:
            steps = min(self.feed.steps, steps or self.feed.steps)
        with self.feed.running(plant_rng) as plant:
            yield from self._moments(plant, first_step, steps, rng, device_rng)

    def _moments(
        self,
        plant: Feed,
        first_step: int,
        steps: int | None,
        rng: np.random.Generator,
        device_rng: np.random.Generator,
    ) -> Iterator[Moment]:
        model, writer = self.model, Writer(self._channels, self._pack)
        devices = Devices(self._devices, device_rng) if self.scenario.devices else None
        waiting: defaultdict[int, list[tuple[float, Report]]] = defaultdict(list)
        faults = SensorFaults(
            model, zip(self.scenario.faults, self._targets, strict=True), self._simulated, rng
        )
        sensors, fractions, u = np.arange(model.m), np.zeros(model.m), plant.first_inputs
        for k in itertools.count() if steps is None else range(steps):
            t, changes = (first_step + k) * model.dt, []
            self._jump(plant, k)
            last_u, (readings, u, truth) = u, plant.advance(k, self._inputs_at(k, u))
            if model.p:
                due_now = np.flatnonzero((u != last_u) | (k % _INPUTS_EVERY == 0)).tolist()
                changes = [(model.m + at, float(u[at]), t, False) for at in due_now]
            values, moved = readings, None
            if devices:
                sensors, fractions = devices.sampling(k)
                values = readings[sensors]
                if (later := np.flatnonzero(fractions)).size:
                    moved = plant.between(sensors[later], fractions[later], device_rng)
                    values[later] = values[later] if moved is None else moved.readings
            ready, reports = faults.spoil(k, t, sensors, fractions, values)
            messages = self._greetings * (k == 0) + self._write(changes, writer, rng)
            if not (devices or faults.delay):
                yield Moment(t, truth, readings, messages + self._write(reports, writer, rng))
                continue
            for at, report in zip(ready.tolist(), map(Report._make, reports), strict=True):
                for due, sent in devices.send(report, at) if devices else ((at, report),):
                    waiting[int(due)].append((due % 1, sent))
            out = [
                entry for at in (sorted(waiting) if k + 1 == steps else [k]) for entry in waiting.pop(at, ())
            ]
            if any(fault.kind == "reorder" and fault.active(k) for fault in self.scenario.faults):
                out = [out[i] for i in rng.permutation(len(out))]
            times = [t] * len(messages)
            for fraction, group in itertools.groupby(sorted(out, key=itemgetter(0)), itemgetter(0)):
                messages += self._write([report for _, report in group], writer, rng)
                times += [t + fraction * model.dt] * (len(messages) - len(times))
            yield Moment(t, truth, readings, messages, times if devices else None, moved)

    def _write(self, reports: Iterable[Sent], writer: Writer, rng: np.random.Generator) -> list[Message]:
        """Each in the shape that the configuration gives its sensor."""
        messages, shaped, channels, usual, pack = [], [], self._channels, self._usual, self._pack
        for sensor, value, stamp, junk in reports:
            topic = channels[sensor][0]
            if junk:
                messages.append((topic, _JUNK[rng.integers(len(_JUNK))]))
            elif usual[sensor]:
                messages.append((topic, pack({"t": stamp, "v": value})))
            elif channels[sensor][1].is_plain:
                messages.append((topic, repr(value).encode()))
            else:
                shaped.append((sensor, value, stamp))
        return messages + writer.messages(shaped) if shaped else messages

    def _inputs_at(self, k: int, last: Floats) -> Floats:
        u = last.copy()
        for change in self.scenario.inputs:
            if change.start == k:
                u[self.model.inputs.index(change.name)] = change.value
        return u

    def _jump(self, plant: Feed, k: int) -> None:
        for fault, states in zip(self.scenario.faults, self._targets, strict=True):
            if fault.kind == "jump" and fault.start == k:
                plant.jump(states, fault.size)

    def _targets_of(self, fault: Fault) -> Mask:
        """The sensors that a fault strikes, or the states for a jump."""
        if fault.kind == "jump":
            if not (states := self.feed.states):
                raise InputError(
                    "a jump needs a simulated plant that is a model, not a log or the like. Remove that "
                    "fault."
                )
            for state in fault.states:
                _check_name("state", state, states)
            return np.isin(states, fault.states or states)
        return self._sensors_of(fault.sensors)

    def _sensors_of(self, names: str | tuple[str, ...]) -> Mask:
        if names == "all":
            return np.ones(self.model.m, dtype=bool)
        if names != "chosen":
            return self._mask(names)
        if self._chosen is None:
            raise InputError('sensors = "chosen" needs a plan. Simulate the plan in place of the model.')
        return self._mask(self._chosen)

    def _mask(self, names: Collection[str]) -> Mask:
        mask = np.zeros(self.model.m, dtype=bool)
        mask[[self.model.find_sensor(name) for name in names]] = True
        return mask


def _check_name(noun: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f"the model has no {noun} {name!r}.{did_you_mean(name, known)}")
