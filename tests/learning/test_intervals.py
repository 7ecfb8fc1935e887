"""Intervals that hold, whatever the model gets wrong."""

import numpy as np
import pytest

import fewsense
from harness.months import CASES, Run, quiet_fit
from harness.support import real_data
from harness.trials import Trial
from tests.runtime.played import rooms_model

PLAIN = {"learn": False, "gate": 0, "shadow": "off", "failover": False}


def test_intervals_widen_in_strong_sun_and_power_is_never_negative():
    rng, t = np.random.default_rng(0), np.arange(96 * 14)
    sun = np.maximum(np.sin(2 * np.pi * t / 96), 0) * np.repeat(rng.uniform(0.4, 1, 14), 96)
    watts = sun[:, None] * rng.uniform(500, 1000, 8) * (1 + 0.1 * rng.normal(size=(len(t), 8)))
    replay = fewsense.Replay(fewsense.select(quiet_fit(watts[:960], dt=900), budget=2), watts[960:], dt=900)
    values, std = (replay.to_frame(std=s).to_numpy()[:, replay.unchosen] for s in (False, True))
    held = np.abs(values - watts[960:, replay.unchosen]) < 1.96 * std
    assert held[sun[960:] > 0.5].mean() > 0.88 and values.min() == 0
    assert std[sun[960:] > 0.5].mean() > 1.5 * std[sun[960:] == 0].mean()


@pytest.mark.parametrize(
    ("q", "r", "way"),
    [(100, 100, "too wide"), (0.04, 0.04, "too narrow"), (0.1, 1, "too narrow"), (1, 1, None)],
)
def test_stated_noise_that_is_far_off_is_told_with_the_command_that_mends_it(q, r, way):
    plant = rooms_model()
    stated = plant.replace(Q=plant.Q * q, R=plant.R * r)
    trial = Trial(fewsense.plan_for(stated, stated.sensors[:6])).play(260, plant=plant)
    told = [event.message for event in trial.run.events if event.kind == "noise"]
    assert len(told) == bool(way) and all(way in text and "--model" in text for text in told)


@pytest.mark.slow
@pytest.mark.parametrize("rotating", [True, False], ids=["rotating", "audits"])
@pytest.mark.parametrize("name", CASES)
def test_months_of_real_sensors(name, rotating):
    case = CASES[name]
    real_data(case.file)
    frame = case.frame()
    model = quiet_fit(frame[: case.fit_rows])
    plan = fewsense.select(model, budget=case.fixed, rotating=case.rotating * rotating, normalise=True)
    readings = frame[list(model.sensors)].to_numpy()[case.fit_rows :]
    run = Run.of(plan, readings)
    assert run.over(Run.of(plan, readings, **PLAIN)) <= 1.02
    assert (0.92 if rotating else 0.87) <= run.held <= 0.975
    if name != "Rivers":
        assert np.mean(run.trusted_scores > 4) <= (0.01 if rotating else 0.02)
        assert run.share_trusted >= 0.9 and run.faulty.any(axis=1).mean() <= 0.1


@pytest.mark.slow
def test_a_house_fitted_on_one_day():
    real_data(CASES["House"].file)
    frame = CASES["House"].frame().filter(regex=r"^T\d")
    plan = fewsense.select(quiet_fit(frame[:24]), budget=3, rotating=1, normalise=True)
    readings = frame[list(plan.model.sensors)].to_numpy()[24:]
    run = Run.of(plan, readings)
    assert run.over(Run.of(plan, readings, **PLAIN)) <= 0.45 and run.held >= 0.9
    assert run.faulty.any(axis=1).mean() <= 0.1
