"""A plant in continuous time, real devices' habits, and the best that any filter could do with them.

None of it uses fewsense's simulator or estimators. Times are in steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import orjson
from scipy.linalg import expm, solve_continuous_lyapunov

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.dry_run import DryRun

SLICES = 50
START = 1_700_000_000.0


def stepped(F, W, time):
    """A and Q over `time`, for x' = F x + noise of intensity W (Van Loan)."""
    n = len(F)
    block = expm(np.block([[-F, W], [np.zeros((n, n)), F.T]]) * time)
    Q = block[n:, n:].T @ block[:n, n:]
    return block[n:, n:].T, (Q + Q.T) / 2


def dynamics(kind):
    """F, W, the sensors' noise deviation, and how many sensors to choose."""
    if kind == "vehicle":
        return np.kron(np.eye(2), [[0, 1], [0, 0]]), np.diag([0, 0.004, 0, 0.004]), 0.15, 5
    if kind == "oscillator":
        F = np.array([[-0.02, 0.3, 0], [-0.3, -0.02, 0], [0, 0, -0.03]])
        return F, -(F + F.T), 0.1, 6
    if kind == "rattling":  # it changes wholly within a step, so it is not among the usual PLANTS
        F = np.array([[-0.02, 1.5, 0], [-1.5, -0.02, 0], [0, 0, -0.03]])
        return F, -(F + F.T), 0.1, 30
    memory, noise = {"drifting": (20, 0.1), "precise": (20, 0.03), "noisy": (200, 0.4)}[kind]
    return -np.eye(3) / memory, 2 * np.eye(3) / memory, noise, 6


PLANTS = ("drifting", "precise", "noisy", "oscillator", "vehicle")


@dataclass(frozen=True)
class Device:
    every: float = 1.0
    phase: float | None = 0.0
    """None is at random."""
    jitter: float = 0.0
    delay: float = 0.0
    loss: float = 0.0
    band: float | None = None
    """For report on change, in deviations of the plant's move over one step."""
    batch: int = 1
    stamped: bool = True


_KINDS = {
    "synchronous": [Device()],
    "ten a step": [Device(0.1, None)],
    "any phase": [Device(1.002, None, 0.05, stamped=False)],
    "one phase": [Device(phase=0.35, stamped=False)],
    "slow": [Device(every, None, 0.03) for every in (1, 2, 5, 20, 1, 3)],
    "on change": [Device(0.2, None, band=1.5, stamped=False)],
    "late and lossy": [Device(delay=2.0, loss=0.02)],
}
_MIXED = [kind[0] for kind in list(_KINDS.values())[:3]]
MIXES = _KINDS | {
    "mixed": [*_MIXED, Device(5, None), _KINDS["on change"][0], Device(delay=1.2), Device(batch=5)]
}


class Reading(NamedTuple):
    sent: float
    taken: float
    sensor: int
    value: float
    variance: float
    is_message: bool = True
    """False for what the silence of a device that reports on change says."""
    sound: bool = True


class Field:
    def __init__(self, kind="drifting", steps=200, seed=0, dt=0.5, budget=None, sensors=12):
        self.rng = rng = np.random.default_rng(seed)
        self.F, self.W, self.noise, usual_budget = dynamics(kind)
        self.steps, self.dt, n = steps, dt, len(self.F)
        C = rng.standard_normal((sensors, n)) * ([1, 0, 1, 0] if kind == "vehicle" else 1)
        self.C = C / np.linalg.norm(C, axis=1, keepdims=True)
        self.P0 = np.eye(n) if kind == "vehicle" else solve_continuous_lyapunov(self.F, -self.W)
        A, Q = stepped(self.F, self.W, 1.0)
        self.model = fewsense.Model(A, self.C, Q, self.noise**2, dt, P0=self.P0)
        self.plan = fewsense.select(self.model, budget=budget or usual_budget)
        self._slice = A_slice, Q_slice = stepped(self.F, self.W, 1 / SLICES)
        kicks = rng.multivariate_normal(np.zeros(n), Q_slice, (steps + 8) * SLICES, check_valid="ignore")
        self.path = np.empty_like(kicks)
        self.path[0] = rng.multivariate_normal(np.zeros(n), self.P0)
        for at in range(1, len(kicks)):
            self.path[at] = A_slice @ self.path[at - 1] + kicks[at]
        self.devices = [Device()] * sensors

    def x(self, time):
        return self.path[round(time * SLICES)]

    def readings(self, mix, fault=None):
        """`fault(sensor, time, value)` gives what a broken sensor reads, or None while it is sound."""
        order = [*self.plan.indices, *np.setdiff1d(np.arange(self.model.m), self.plan.indices)]
        for at, sensor in enumerate(order):
            self.devices[sensor] = mix[at % len(mix)]
        return sorted(r for sensor in range(self.model.m) for r in self._readings_of(sensor, fault))

    def _readings_of(self, sensor, fault):
        device, rng, r = self.devices[sensor], self.rng, self.noise**2
        times = np.arange(
            rng.uniform(0, device.every) if device.phase is None else device.phase,
            self.steps + 4,
            device.every,
        )
        times = np.clip(times + device.jitter * rng.standard_normal(len(times)), 0, None)
        times = np.sort(np.rint(times * SLICES) / SLICES)
        values = self.path[np.rint(times * SLICES).astype(int)] @ self.C[sensor]
        values = values + self.noise * rng.standard_normal(len(times))
        sent = times[np.minimum((np.arange(len(times)) // device.batch + 1) * device.batch, len(times)) - 1]
        move = np.sqrt(self.C[sensor] @ self.model.Q @ self.C[sensor] + r)
        band, held, last_held = device.band and device.band * move, np.inf, -1
        for time, value, at in zip(
            times.tolist(), values.tolist(), (sent + device.delay).tolist(), strict=True
        ):
            broken = fault and fault(sensor, time, value)
            value = value if broken is None else broken
            if band and abs(value - held) <= band:
                if int(time) > last_held:
                    yield Reading(at, time, sensor, held, r + band**2 / 3, False, broken is None)
            elif rng.random() >= device.loss:
                held = value
                yield Reading(at, time, sensor, value, r, True, broken is None)
            last_held = int(time)

    def settings(self, **more):
        on_change = {f"s{at}": {"on_change": True} for at, device in enumerate(self.devices) if device.band}
        return Settings(sensors=on_change, **more)

    def message(self, reading, start=START):
        stamped = self.devices[reading.sensor].stamped
        body = {"t": start + reading.taken * self.dt, "v": reading.value} if stamped else reading.value
        return f"sensors/s{reading.sensor}", orjson.dumps(body)

    def run(self, readings, **settings):
        """Through the core on simulated wall time."""
        run = DryRun(self.plan, self.settings(**settings), real_waits=True)
        outcome = Outcome(self, run)
        for reading in readings:
            if reading.is_message:
                now = START + reading.sent * self.dt
                for step in run.send(
                    now, [self.message(reading)], retain=bool(self.devices[reading.sensor].band)
                ):
                    outcome.add(step, (run.now - START) / self.dt, START)
        return outcome

    def ideal(self, readings, asked):
        """x(t) from the sound readings sent by `known_by`, each at its true time, for each (t, known_by)."""
        n, powers = len(self.F), {}

        def ahead(x, P, slices):
            if slices not in powers:
                powers[slices] = stepped(self.F, self.W, slices / SLICES)
            F, Q = np.eye(len(x)), np.zeros_like(P)
            F[:n, :n], Q[:n, :n] = powers[slices]
            return F @ x, F @ P @ F.T + Q

        def fuse(x, P, now, batch, until=None):
            for reading in batch:
                x, P = ahead(x, P, round((reading.taken - now) * SLICES)) if reading.taken > now else (x, P)
                h, now = np.r_[self.C[reading.sensor], np.zeros(len(x) - n)], reading.taken
                gain = P @ h / (h @ P @ h + reading.variance)
                x, P = x + gain * (reading.value - h @ x), P - np.outer(gain, h @ P)
            return (x, P, now) if until is None else (*ahead(x, P, round((until - now) * SLICES)), until)

        waiting = sorted(
            (reading for reading in readings if reading.sound), key=lambda reading: reading.taken
        )
        settled, first, estimates = (np.zeros(n), self.P0, 0.0), 0, []
        for t, known_by in asked:
            last = first
            while last < len(waiting) and waiting[last].taken <= t and waiting[last].sent <= known_by:
                last += 1
            settled, first = fuse(*settled, waiting[first:last]), last
            while last < len(waiting) and waiting[last].taken <= known_by:
                last += 1
            known = [reading for reading in waiting[first:last] if reading.sent <= known_by + 1e-6]
            x, P, _ = fuse(*settled, [reading for reading in known if reading.taken <= t], t)
            # A copy of the state stays at t, while later readings go on improving it.
            x, _, _ = fuse(
                np.r_[x, x], np.tile(P, (2, 2)), t, [reading for reading in known if reading.taken > t]
            )
            estimates.append(x[n:])
        return np.array(estimates)


class Outcome:
    def __init__(self, field, run=None):
        self.field, self.run, self.steps, self.times, self.sent = field, run, [], [], []
        self.events = run.events if run else []

    def add(self, step, sent, start):
        if step.t >= start and (time := round((step.t - start) / self.field.dt)) < self.field.steps:
            self.steps.append(step)
            self.times.append(time)
            self.sent.append(sent)

    def span(self, first, stop=None):
        part = Outcome(self.field, self.run)
        part.events = self.events
        rows = slice(*np.searchsorted(self.times, [first, np.inf if stop is None else stop]))
        part.steps, part.times, part.sent = self.steps[rows], self.times[rows], self.sent[rows]
        return part

    @property
    def errors(self):
        return np.array(
            [step.estimate.x - self.field.x(t) for step, t in zip(self.steps, self.times, strict=True)]
        )

    @property
    def sigmas(self):
        return np.abs(self.errors) / [step.estimate.std for step in self.steps]

    @property
    def trusted(self):
        return np.array([step.trusted for step in self.steps])

    @property
    def lags(self):
        return np.subtract(self.sent, self.times)

    def over_ideal(self, readings):
        """RMS error over that of the ideal filter, which hears each sensor from when the runtime did."""
        joined = dict.fromkeys(self.field.plan.indices.tolist(), -np.inf)
        for step, t in zip(self.steps, self.times, strict=True):
            joined = dict.fromkeys(step.sensors.tolist(), -np.inf if t == self.times[0] else t - 0.5) | joined
        heard = [reading for reading in readings if reading.taken >= joined.get(reading.sensor, np.inf)]
        ideal = self.field.ideal(heard, zip(self.times, self.sent, strict=True))
        return rms(self.errors) / rms(ideal - [self.field.x(t) for t in self.times])

    def alarms(self):
        return [event for event in self.events if event.kind == "alarm"]

    def named_at(self, sensor):
        return next(
            (t for step, t in zip(self.steps, self.times, strict=True) if sensor in step.faulty), None
        )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def breakage(kind, field, victim, onset):
    """A fault for `Field.readings`."""
    last = []

    def fault(sensor, time, value):
        if sensor != victim:
            return None
        if time < onset:
            last[:] = [value]
            return None
        return {
            "bias": value + 8 * field.noise,
            "large bias": value + 40 * field.noise,
            "drift": value + 0.3 * field.noise * (time - onset),
            "frozen": last[0] if last else value,
            "error code": 85.0,
        }[kind]

    return fault


FAULTS = ("bias", "large bias", "drift", "frozen", "error code")
