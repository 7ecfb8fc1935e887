"""Real devices' habits on simulated wall time, against a filter that takes each reading at its true time."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun
from harness.field import FAULTS, MIXES, PLANTS, START, Device, Field, breakage
from harness.support import random_model
from tests.runtime.bench import dropped


def honest(outcome):
    return 0.89 < np.mean(outcome.sigmas < 1.96) < 0.99


@pytest.mark.parametrize(("mix", "plant"), list(zip(MIXES, (*PLANTS, *PLANTS[::-2]), strict=True)))
def test_healthy_devices_give_nearly_the_ideal_estimate_and_no_alarm(mix, plant):
    field = Field(plant, steps=120, sensors=8)
    readings = field.readings(MIXES[mix])
    outcome = field.run(readings).span(10)
    assert outcome.over_ideal(readings) < 1.2 and honest(outcome)
    assert outcome.trusted.mean() > 0.95 and not outcome.alarms()
    assert not dropped(outcome.run.engine)


def test_the_rise_of_a_fast_sensor_within_a_step_measures_its_slope():
    field = Field("vehicle", steps=120)
    readings = field.readings(MIXES["ten a step"])
    outcome = field.run(readings).span(10)
    assert outcome.over_ideal(readings) < 1.2 and np.mean(outcome.sigmas < 1.96) > 0.92


def test_a_device_that_reports_on_change_is_not_suspected_for_lagging_on_a_ramp():
    field = Field("vehicle", seed=2)
    assert field.run(field.readings(MIXES["mixed"])).span(10).trusted.mean() > 0.98


@pytest.mark.parametrize("mix", ["any phase", "one phase", "on change"])
def test_a_plant_too_quick_for_its_step_gets_wider_intervals_and_no_alarm(mix):
    field = Field("rattling", steps=100, sensors=24, budget=20)
    outcome = field.run(field.readings(MIXES[mix])).span(10)
    assert np.mean(outcome.sigmas < 1.96) > 0.9 and 0.6 < np.mean(outcome.sigmas**2) ** 0.5 < 1.2
    assert not outcome.alarms()


@pytest.mark.parametrize(("fault", "plant"), list(zip(FAULTS, PLANTS, strict=True)))
def test_a_faulty_sensor_is_named_taken_out_and_replaced(fault, plant):
    field = Field(plant, steps=130)
    victim = int(field.plan.indices[0])
    readings = field.readings(MIXES["synchronous"], breakage(fault, field, victim, 50))
    outcome = field.run(readings)
    named = outcome.named_at(victim)
    after = outcome.span(named + 1)
    assert 50 < named < 80 and [alarm.sensor for alarm in outcome.alarms()] == [f"s{victim}"]
    assert after.over_ideal(readings) < 1.1 and honest(after) and after.trusted.all()
    assert not outcome.span(named, named + 1).trusted.any()
    assert after.steps[-1].status == "ok" and outcome.run.vitals().standing_in
    assert dropped(outcome.run.engine)["outlier"] >= 130 - 50 - 3


def test_a_suspicion_ends_trust_and_calls_an_audit_before_any_name():
    field = Field(steps=100, budget=4)
    victim = int(field.plan.indices[0])
    readings = field.readings(MIXES["synchronous"], breakage("bias", field, victim, 50))
    outcome = field.run(readings)
    assert not outcome.span(60, outcome.named_at(victim)).trusted.any()
    assert outcome.named_at(victim) < 75 and outcome.run.shadow.audits == 2


def test_with_no_shadow_spares_are_called_as_witnesses():
    field = Field(steps=160, budget=4, seed=1)
    victim = int(field.plan.indices[1])
    readings = field.readings(MIXES["synchronous"], breakage("bias", field, victim, 50))
    outcome = field.run(readings, shadow="off")
    late = outcome.span(70)
    assert not (late.trusted & (late.sigmas.max(axis=1) > 4)).any()
    assert outcome.named_at(victim) < 100 and outcome.span(110).trusted.all()


def test_a_repaired_sensor_returns_and_waits_longer_after_a_relapse():
    field = Field(steps=330)
    victim = int(field.plan.indices[0])

    def fault(sensor, time, value):
        return value + 1 if sensor == victim and (30 <= time < 80 or 150 <= time < 200) else None

    outcome = field.run(field.readings(MIXES["synchronous"], fault))
    out = np.array([victim in step.faulty for step in outcome.steps])
    first, second = np.flatnonzero(out[:-1] & ~out[1:]) - [80, 200]
    assert 15 <= first < 35 < second < 70
    assert outcome.steps[-1].sensors.tolist() == field.plan.indices.tolist()


def test_a_bias_is_named_in_readings_that_are_all_fused_late():
    field = Field(steps=110)
    victim = int(field.plan.indices[0])
    readings = field.readings([Device(delay=3.0)], breakage("bias", field, victim, 50))
    outcome = field.run(readings, max_wait=0.25, shadow="off")
    assert {step.status for step in outcome.span(10).steps} == {"coasting"}
    assert 50 < outcome.named_at(victim) < 80


def test_the_wait_follows_a_steady_delay():
    field = Field(steps=80)
    outcome = field.run(field.readings([Device(delay=2.0)])).span(8)
    assert {step.status for step in outcome.steps} == {"ok"}
    assert outcome.lags.max() == pytest.approx(2.0, abs=1e-3)


def test_at_200_hz_a_lost_message_holds_nothing_up():
    field = Field(steps=1000, dt=0.005, budget=8)
    outcome = field.run(field.readings([Device(loss=0.02, delay=0.2)]), shadow="off").span(60)
    assert np.median(outcome.lags) < 0.5 and outcome.lags.max() < 2
    assert not any(step.status == "coasting" for step in outcome.steps)


@pytest.mark.parametrize(("delay", "most_lost"), [(0.3, 0), (60, 70)])
def test_a_1_khz_plant_is_followed_from_its_first_reading(delay, most_lost):
    """The runtime has been coasting for a while when the plant starts."""
    model, rng = random_model(4, 8, dt=0.001), np.random.default_rng(0)
    plan = fewsense.plan_for(model, model.sensors)
    run, lags = DryRun(plan, Settings(shadow="off"), real_waits=True), []
    for now in 1.7e9 + np.arange(400) / 1000:
        list(run.wait_until(now))
    for t in 1.7e9 + np.arange(400, 800) / 1000:
        payload = json.dumps({"t": t, "v": 0.0}).encode()
        messages = [(f"sensors/s{at}", payload) for at in range(8) if rng.random() > 0.01]
        lags += [
            (run.now - step.t) * 1000 for step in run.send(t + delay / 1000, messages) if step.estimate.used
        ]
    assert len(lags) >= 395 - most_lost and max(lags) < 1.3 * delay + 7 and np.median(lags) < delay + 0.5


@pytest.mark.parametrize(
    "mix", [[Device(every) for every in (1, 2, 5, 20)], [Device(25, None)]], ids=["mixed", "slow"]
)
def test_being_between_reports_is_neither_degraded_nor_silent(mix):
    field = Field("noisy", steps=200)
    outcome = field.run(field.readings(mix))
    settled = outcome.span(50)
    assert "degraded" not in {step.status for step in settled.steps} and settled.trusted.all()
    assert not outcome.alarms()


def test_a_slow_sensor_that_dies_is_lost_after_three_of_its_learnt_periods():
    field = Field("noisy", steps=150)
    victim = int(field.plan.indices[1])
    readings = field.readings([Device(), Device(10)])
    outcome = field.run([r for r in readings if r.sensor != victim or r.taken <= 60])
    spare_came = next(
        t for step, t in zip(outcome.steps, outcome.times, strict=True) if len(step.sensors) > 6
    )
    assert 90 <= spare_came <= 92


@pytest.mark.parametrize("lateness", [10, 40])
def test_batches_are_fused_or_the_log_says_how_far_to_raise_lateness(lateness):
    field = Field("noisy", steps=130)
    readings = field.readings([Device(batch=30), *[Device()] * 11])
    outcome = field.run(readings, lateness=lateness, shadow="off").span(65)
    assert outcome.lags.max() < 1 and {step.status for step in outcome.steps} == {"ok"}
    said = " ".join(event.message for event in outcome.run.events)
    assert ("raise lateness to 30" in said) == ("too_late" in dropped(outcome.run.engine)) == (lateness == 10)
    assert "skew" not in said


@pytest.mark.parametrize(
    "mix",
    [
        [Device(0.1, None)],
        [Device(1.0, None, 0.03), Device(3.0, None)],
        [Device(0.2, None, band=2.0), Device()],
    ],
    ids=["fast", "any phase", "on change"],
)
@pytest.mark.parametrize("clock", ["wall", "data"])
def test_replay_gives_the_estimates_of_the_live_run(mix, clock):
    field = Field(steps=60, sensors=8)
    readings = [reading for reading in field.readings(mix) if reading.is_message]
    live = field.run(readings, shadow="off", clock=clock).span(1)
    on_change = [bool(device.band) for device in field.devices]
    plan = fewsense.plan_for(field.model.replace(on_change=on_change), field.plan.names)
    rows = [(START + r.taken * field.dt, f"s{r.sensor}", r.value) for r in readings]
    replay = fewsense.Replay(plan, pd.DataFrame(rows, columns=["time", "sensor", "value"]))
    x = np.vstack([block.x for block in replay.run()])
    at = [step.step - replay.log.first_step for step in live.steps]
    assert_allclose(x[at], [step.estimate.x for step in live.steps], atol=1e-5)


@pytest.mark.parametrize("shadow", ["audit", "off"])
def test_a_sudden_bias_on_the_only_view_of_a_state_is_checked_at_once(shadow):
    field = Field(steps=130, budget=3)
    victim = int(field.plan.indices[0])
    readings = field.readings(
        [Device()], lambda sensor, time, value: value + 2.5 if sensor == victim and time >= 60 else None
    )
    outcome = field.run(readings, shadow=shadow)
    late = outcome.span(66)
    assert outcome.named_at(victim) < 90 and not (late.trusted & (late.sigmas.max(axis=1) > 4)).any()
