import json

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import fewsense
from fewsense.runtime.outputs.protected_sensors import COVER_SECONDS, ProtectedSensors
from fewsense.simulators.dry_run import DryRun
from harness.filter_oracles import trajectory
from harness.hidden_sensors import hide_in_turn, protected
from harness.months import rooms
from harness.support import random_model

MODEL = random_model(3, 8, valid=[[-50, 50]] * 8)
PLAN = fewsense.select(MODEL, all=True)


def column(steps, field, sensor):
    return np.array([getattr(step, field)[sensor] for step in steps])


def test_an_estimate_is_that_of_a_filter_which_never_heard_the_sensor():
    readings = trajectory(MODEL, 40)[1]
    steps = protected(PLAN, readings)
    for sensor in range(MODEL.m):
        others = np.delete(np.arange(MODEL.m), sensor)
        oracle = KalmanFilter(MODEL.n, len(others))
        oracle.F, oracle.Q, oracle.H, oracle.R = (
            MODEL.A,
            MODEL.Q,
            MODEL.C[others],
            np.diag(MODEL.variances[others]),
        )
        oracle.x, oracle.P = MODEL.x0.copy(), MODEL.P0.copy()
        x, P, _, _ = oracle.batch_filter(list(readings[:, others]), update_first=True)
        c = MODEL.C[sensor]
        assert column(steps, "estimates", sensor) == pytest.approx(x @ c, abs=1e-6)
        assert column(steps, "deviations", sensor) ** 2 == pytest.approx(
            P @ c @ c + MODEL.variances[sensor], rel=1e-4
        )
        assert (column(steps, "values", sensor) == readings[:, sensor]).all()


@pytest.mark.parametrize(("dt", "goal"), [(1e-3, {"all": True}), (1.0, {"budget": 2, "rotating": 2})])
def test_nor_does_it_rest_on_its_own_readings_when_filters_are_shared_or_sensors_take_turns(dt, goal):
    model = MODEL.replace(dt=dt)
    plan, readings = fewsense.select(model, **goal), trajectory(model, 40)[1]
    plain = protected(plan, readings)
    for sensor in range(model.m):
        nudged = protected(plan, readings + 0.05 * (np.arange(model.m) == sensor))
        assert column(nudged, "estimates", sensor) == pytest.approx(
            column(plain, "estimates", sensor), abs=1e-9
        )


@pytest.mark.parametrize(
    ("fault", "source"),
    [
        (lambda y: np.nan, "estimated"),
        (lambda y: y[0], "estimated"),
        (lambda y: 999, "estimated"),
        (lambda y: y + 8, "disputed"),
    ],
    ids=["silent", "frozen", "impossible", "biased"],
)
def test_each_fault_has_its_source_and_a_repair_ends_it(fault, source):
    truth = trajectory(MODEL, 300)[1]
    readings = truth.copy()
    readings[60:180, 2] = fault(readings[60:180, 2])
    steps = protected(PLAN, readings)
    during = steps[130:180]
    assert set(column(during, "sources", 2)) == {source}
    assert (
        set(column([*steps[:60], *steps[-20:]], "sources", 2))
        == set(column(during, "sources", 5))
        == {"measured"}
    )
    if source == "disputed":
        assert (column(during, "values", 2) == readings[130:180, 2]).all() and not column(
            during, "trusted", 2
        ).any()
    else:
        scores = (column(during, "values", 2) - truth[130:180, 2]) / column(during, "stds", 2)
        assert 0.6 < np.std(scores) < 1.4 and column(during, "trusted", 2).all()


def test_cover_for_a_sensor_that_has_gone_is_not_trusted_for_ever():
    model = MODEL.replace(dt=COVER_SECONDS / 50)
    readings = trajectory(model, 100)[1]
    readings[10:, 2] = np.nan
    trusted = column(protected(fewsense.select(model, all=True), readings), "trusted", 2)
    assert trusted[10:60].all() and not trusted[80:].any()


def test_after_a_week_away_the_interval_grows_with_the_root_of_the_time():
    model = MODEL.replace(dt=6 * 3600)
    readings = trajectory(model, 150)[1]
    readings[10:, 2] = np.nan
    stds = column(protected(fewsense.select(model, all=True), readings), "stds", 2)
    out_at, week = 10 + 15, 28
    assert stds[out_at + week - 2] == pytest.approx(stds[out_at], rel=1e-3)
    assert stds[out_at + 4 * week] == pytest.approx(2 * stds[out_at], rel=0.02)


def test_slow_and_late_sensors_are_measured_between_their_reports():
    run, sensors, steps = DryRun(PLAN), ProtectedSensors(PLAN), []
    readings, start = trajectory(MODEL, 120)[1].tolist(), 1.7e9
    for k in range(2, 120):
        due = [(s, k) for s in range(2, 8)] + [(1, k - 1)] + [(0, k)] * (k % 4 == 0)
        messages = [
            (f"sensors/s{s}", json.dumps({"t": start + at, "v": readings[at][s]}).encode()) for s, at in due
        ]
        steps += [sensors.add(step, run.engine) for step in run.send(start + k, messages)]
    assert set(column(steps[-30:], "sources", 0)) == set(column(steps[-30:], "sources", 1)) == {"measured"}


def test_a_fitted_site_covers_a_hidden_sensor_better_than_simple_means():
    cover = hide_in_turn(rooms(1700), 400, 100)
    assert 0.9 <= cover.held <= 0.98 and cover.error < min(cover.last_value, cover.neighbour)
