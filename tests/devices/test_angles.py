"""Readings that wrap are found, estimated on the circle, and published in their own range."""

import json

import numpy as np
import pandas as pd
import pytest

import fewsense
from fewsense import InputError, read_log
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun
from harness.logs import fading
from harness.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

NOISE, STEPS, LEARNT = 3.0, 1800, 1200
NAMES = [f"mast{i}" for i in range(5)]


def off(a, b):
    return np.degrees(np.angle(np.exp(1j * np.radians(a - b))))


def vanes(wind, low=0):
    truth = wind[:, None] + 7 * np.arange(5)
    return truth, (truth + NOISE * np.random.default_rng(1).normal(size=truth.shape) - low) % 360 + low


WINDS = {
    "near north": (25 * fading(np.random.default_rng(0), STEPS, 0.98), 0),
    "round and round": (np.cumsum(np.random.default_rng(0).normal(1, 6, STEPS)), -180),
}


@pytest.fixture(scope="module", params=WINDS)
def site(request):
    wind, low = WINDS[request.param]
    truth, readings = vanes(wind, low)
    model = fewsense.fit(pd.DataFrame(readings[:LEARNT], columns=NAMES), dt=60)
    return fewsense.plan_for(model, NAMES[:3]), truth[LEARNT:], readings[LEARNT:], low


def test_replay_errs_by_a_few_degrees_within_its_intervals(site):
    plan, truth, readings, low = site
    replay = fewsense.Replay(plan, pd.DataFrame(readings, columns=NAMES))
    estimates = replay.estimates()
    assert low <= estimates.min() and estimates.max() < low + 360
    assert np.sqrt(np.mean(off(estimates, truth)[:, 3:] ** 2)) < NOISE
    assert np.abs(off(estimates, truth)[replay.trusted]).max() < 4 * NOISE and replay.trusted.mean() > 0.9
    assert replay.scores.rmse == pytest.approx(np.sqrt(np.mean(off(estimates, readings)[:, 3:] ** 2)))
    assert 0.9 < replay.scores.coverage < 0.995


def test_run_publishes_in_the_sensor_s_own_range_and_refuses_a_code(site, tmp_path):
    plan, truth, readings, low = site
    plan.save(tmp_path / "plan.json")
    run = DryRun(fewsense.load_plan(tmp_path / "plan.json"), Settings(defaults={"valid": [low, low + 360]}))
    steps = []
    for k, row in enumerate(readings.tolist()):
        row[0], t = 999 if k == 50 else row[0], 60.0 * (10**7 + k)
        messages = [
            (f"sensors/{name}", json.dumps({"t": t, "v": v}).encode())
            for name, v in zip(NAMES, row, strict=True)
        ]
        steps += [*run.send(t, messages), *run.wait_until(t + 45)]
    value, _, trusted = np.array([step.virtual["mast4"] for step in steps]).T
    assert low <= value.min() and value.max() < low + 360
    assert np.sqrt(np.mean(off(value, truth[:, 4]) ** 2)) < NOISE and trusted.mean() > 0.9
    assert run.engine.ledger.totals()["out_of_range"] == 1 and not any(step.faulty for step in steps)


def test_what_wraps_is_told_from_what_only_switches_or_spans_the_range():
    rng = np.random.default_rng(0)
    wave = fading(rng, 800, 0.95)
    log = read_log(
        pd.DataFrame(
            {
                "degrees": 30 * wave % 360,
                "radians": (wave + 2 * np.pi) % (2 * np.pi) - np.pi,
                "wind_dir": 200 + 10 * wave,
                "pump": np.where(wave > 0, 345 + 3 * rng.normal(size=800), np.abs(rng.normal(size=800))),
                "load": (180 + 90 * wave).clip(0, 360),
                "white": rng.uniform(0, 360, 800),
                "bearing temp": 60 + wave,
            }
        )
    )
    assert log.wraps == ((0, 360), (-np.pi, np.pi), (0, 360), *[(0, 0)] * 4)
    assert read_log(ROOT / "tests/samples/logs/wind_wrap.csv").wraps == ((0, 360),) * 2


def test_the_flag_names_angles_or_none():
    table = pd.DataFrame({"a": 100 + np.sin(np.arange(30)), "dir": 200 + np.sin(np.arange(30)), "big": 500.5})
    assert read_log(table, angle="a*").wraps[:2] == ((0, 360),) * 2
    assert read_log(table, angle="none").wraps[:2] == ((0, 0),) * 2
    for pattern, words in (("z*", "fits none"), ("big", "An angle lies")):
        with pytest.raises(InputError, match=words):
            read_log(table, angle=pattern)


def test_readings_within_a_step_are_averaged_on_the_circle():
    table = pd.DataFrame({"time": 1.8e9 + np.arange(600), "a": np.where(np.arange(600) % 2, 358.0, 2.0)})
    assert np.abs(off(read_log(table, dt=60, angle="a").values, 0)).max() <= 2
