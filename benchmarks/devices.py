"""The runtime on real devices' habits, against a filter that takes each reading at its true time.

The plants run in continuous time. Most runs drive the core on simulated wall time, and a few go over
Mosquitto.
"""

import asyncio
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fewsense
from benchmarks.tables import print_table
from harness.brokers import Mosquitto, Probe
from harness.field import FAULTS, MIXES, PLANTS, Field, Outcome, breakage

STEPS, SETTLED, ONSET, GRACE = 200, 10, 60, 20
HEALTHY = ["Runs", "Error over ideal", "Worst run", "95% held", "Trusted", "Alarms", "Median delay, steps"]


def ratio_columns(ratios):
    return f"{math.exp(np.mean(np.log(ratios))):.2f}", f"{max(ratios):.2f}"


def share(masks):
    return f"{np.concatenate([np.ravel(mask) for mask in masks]).mean():.1%}"


def healthy_row(runs):
    return [
        len(runs),
        *ratio_columns([outcome.over_ideal(readings) for outcome, readings in runs]),
        share(outcome.sigmas < 1.96 for outcome, _ in runs),
        share(outcome.trusted for outcome, _ in runs),
        sum(len(outcome.alarms()) for outcome, _ in runs),
        f"{np.median(np.concatenate([outcome.lags for outcome, _ in runs])):.2f}",
    ]


def healthy(seeds=4):
    rows = []
    for name, mix in MIXES.items():
        fields = [Field(plant, STEPS, seed) for plant in PLANTS for seed in range(seeds)]
        runs = [
            (field.run(readings).span(SETTLED), readings)
            for field in fields
            for readings in [field.readings(mix)]
        ]
        rows.append([name, *healthy_row(runs)])
    print_table(f"Healthy devices, {STEPS} steps a run", ["Devices", *HEALTHY], rows)


def broken(plant, fault, mix, seed, budget):
    field = Field(plant, STEPS - 30, seed, budget=budget)
    victim = int(field.plan.indices[seed % len(field.plan.indices)])
    readings = field.readings(MIXES[mix], breakage(fault, field, victim, ONSET))
    outcome = field.run(readings)
    named, late = outcome.named_at(victim), outcome.span(ONSET + GRACE)
    after = outcome.span(STEPS if named is None else named + 1)
    return {
        "delay": math.inf if named is None else named - ONSET,
        "ratio": after.over_ideal(readings) if len(after.steps) > GRACE else None,
        "held": after.sigmas < 1.96 if after.steps else [],
        "wrong": (late.sigmas.max(axis=1) > 4)[late.trusted],
        "innocent": any(alarm.sensor not in (None, f"s{victim}") for alarm in outcome.alarms()),
    }


def faults():
    setups = [("synchronous", None), ("synchronous", 4), ("any phase", None), ("mixed", None)]
    rows = []
    for fault in FAULTS:
        runs = [
            broken(plant, fault, mix, seed + turn, budget)
            for seed, plant in enumerate(PLANTS)
            for turn, (mix, budget) in enumerate(setups)
        ]
        delays = [run["delay"] for run in runs]
        rows.append([
            fault, f"{np.isfinite(delays).sum()} of {len(runs)}", f"{np.median(delays):.0f}",
            *ratio_columns([run["ratio"] for run in runs if run["ratio"]]),
            share(run["held"] for run in runs), share(run["wrong"] for run in runs),
            sum(run["innocent"] for run in runs),
        ])  # fmt: skip
    header = ["Fault", "Named", "Median steps", "Error over ideal, once named", "Worst run", "95% held"]
    print_table("One chosen sensor breaks", [*header, "Trusted but 4 deviations off", "Others blamed"], rows)


async def over_a_broker(url, field, readings):
    """The same scores on the real clock."""
    settings, events = field.settings(), []
    outcome = Outcome(field)

    class Watch(fewsense.Observer):
        def on_step(self, step):
            outcome.add(step, (time.time() - start) / field.dt, start)

        def on_event(self, event):
            events.append(event)

    def publish():
        with Probe(url) as probe:
            for reading in (reading for reading in readings if reading.is_message):
                time.sleep(max(0.0, start + reading.sent * field.dt - time.time()))
                probe.publish(*field.message(reading, start), retain=bool(field.devices[reading.sensor].band))

    start = math.inf
    async with fewsense.Runtime(field.plan, broker=url, sensors=settings.sensors, observers=[Watch()]):
        start = math.ceil((time.time() + 0.3) / field.dt) * field.dt
        await asyncio.to_thread(publish)
    outcome.events = events
    return outcome.span(SETTLED)


def live(mixes=("ten a step", "any phase", "on change", "mixed")):
    rows = []
    for name in mixes:
        field = Field(steps=120, dt=0.25)
        readings = field.readings(MIXES[name])
        with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
            outcome = asyncio.run(over_a_broker(broker.url, field, readings))
        rows.append([name, *healthy_row([(outcome, readings)])])
    print_table("Over Mosquitto, with a step of 0.25 s", ["Devices", *HEALTHY], rows)


if __name__ == "__main__":
    parts = {"healthy": healthy, "faults": faults, "live": live}
    for part in sys.argv[1:] or parts:
        parts[part]()
