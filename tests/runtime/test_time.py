import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fewsense import LeastSquares
from harness.filter_oracles import filterpy_run, trajectory
from harness.support import random_model
from tests.runtime.bench import START, Bench

MODEL = random_model(3, 4)
_, Y = trajectory(MODEL, 60)
EXACT, _ = filterpy_run(MODEL, Y)
CLOCKS = pytest.mark.parametrize("clock", ["wall", "data"])


def without(rows, step, sensor):
    rows = rows.copy()
    rows[step, sensor] = np.nan
    return rows


@CLOCKS
def test_a_step_closes_the_moment_it_is_complete(clock):
    bench = Bench(MODEL, clock=clock)
    assert not bench.send(0, without(Y, 0, 3)[0])
    (step,) = bench.send(0, {3: Y[0, 3]})
    assert (step.step, step.t, step.status, step.estimate.used) == (START, START, "ok", 4)
    assert_allclose(step.estimate.x, EXACT[0])


@CLOCKS
def test_an_incomplete_step_closes_when_max_wait_runs_out(clock):
    bench = Bench(MODEL, clock=clock).play(Y[:2])
    bench.send(2, {0: Y[2, 0]})
    assert bench.engine.deadline == START + 2.5
    assert not bench.wait(0.49)
    (step,) = bench.wait(0.02)
    assert (step.status, step.estimate.used) == ("degraded", 1)


def test_only_the_wall_clock_runs_through_silence():
    wall, data = Bench(MODEL, clock="wall").play(Y[:2]), Bench(MODEL, clock="data").play(Y[:2])
    assert [step.status for step in wall.wait(3)] == ["coasting"] * 3
    assert not data.wait(1000)


def test_an_unstamped_reading_takes_its_arrival_time_on_the_wall_clock_only():
    wall, data = Bench(MODEL, clock="wall"), Bench(MODEL, clock="data")
    for bench in (wall, data):
        for sensor, value in enumerate(Y[0]):
            bench.engine.reading(sensor, value, None, START + 0.0005)
        bench.wait(0.3)
    assert_allclose(wall.x, EXACT[:1])
    assert not data.steps and data.dropped == {"unstamped": 4}


@CLOCKS
@pytest.mark.parametrize("lateness", [1, 10, 11])
def test_a_late_reading_is_fused_exactly_inside_the_window(clock, lateness):
    gappy = without(Y, 5, 1)
    bench = Bench(MODEL, clock=clock).play(gappy[: 6 + lateness])
    bench.send(5, {1: Y[5, 1]}, at=5.7 + lateness)
    bench.play(Y[6 + lateness :], 6 + lateness)
    assert bench.numbers == list(range(60))
    expected = EXACT if lateness <= 10 else filterpy_run(MODEL, gappy)[0]
    assert_allclose(bench.x[6 + lateness :], expected[6 + lateness :], atol=1e-12)
    assert bench.dropped == ({} if lateness <= 10 else {"too_late": 1})


@settings(max_examples=150)
@given(
    clock=st.sampled_from(["wall", "data"]),
    estimator=st.sampled_from(["kalman", "rls"]),
    delays=st.lists(st.integers(0, 99), min_size=80, max_size=80),
    repeated=st.sets(st.integers(0, 79), max_size=10),
    spike=st.booleans(),
)
def test_any_arrival_order_within_the_window_gives_the_same_estimate(
    clock, estimator, delays, repeated, spike
):
    rows = Y[:31].copy()
    rows[12, 2] += 1e4 * spike
    arrivals = [(i // 4 + delay / 10, i // 4, i % 4) for i, delay in enumerate(delays)]
    arrivals += [(arrivals[i][0] + 0.05, *arrivals[i][1:]) for i in repeated]
    arrivals += [(step, step, sensor) for step in range(20, 31) for sensor in range(4)]
    bench = Bench(MODEL, clock=clock, estimator=estimator)
    bench.wait(0)
    for at, step, sensor in sorted(arrivals):
        bench.send(step, {sensor: rows[step, sensor]}, at)
    bench.wait(0.6)

    clean = without(rows, 12, 2) if spike else rows
    rls = LeastSquares(MODEL)
    expected = filterpy_run(MODEL, clean)[0] if estimator == "kalman" else [rls.step(y).x for y in clean]
    assert bench.numbers == list(range(bench.numbers[0], 31))
    assert_allclose(bench.x[-1], expected[-1], atol=1e-8)
    assert bench.dropped == {
        k: n for k, n in {"duplicate": len(repeated), "outlier": int(spike)}.items() if n
    }


@CLOCKS
@pytest.mark.parametrize(
    ("stamp", "reason"), [(START + 1e8, "future"), (START + 40, "future"), (3, "too_late")]
)
@pytest.mark.parametrize("when", [0, 7])
def test_one_wild_stamp_moves_nothing_and_its_sensor_is_named(clock, stamp, reason, when):
    bench = Bench(MODEL, clock=clock).play(Y[:when])
    bench.engine.reading(2, 5.0, stamp, bench.now)
    assert not bench.wait(0.3 if clock == "wall" else 100)
    bench.play(Y[when:], when)
    assert bench.numbers == list(range(60))
    assert_allclose(bench.x, EXACT, atol=1e-12)
    assert bench.dropped == {reason: 1}
    assert [event.sensor for event in bench.said("clock_skew")] == ["s2"]
    assert bench.engine.ledger.skew[2] == pytest.approx(stamp - START - when, abs=2)


@pytest.mark.parametrize("stamp", [float("nan"), float("inf"), 1e300])
def test_a_stamp_that_is_no_time_is_counted(stamp):
    bench = Bench(MODEL)
    bench.engine.reading(0, 1.0, stamp, START)
    assert bench.dropped == {"bad_time": 1}


@pytest.mark.parametrize("sensors", [1, 2, 4])
@pytest.mark.parametrize("gap", [1, 80, 5000])
def test_the_data_clock_crosses_a_real_gap(sensors, gap):
    model = MODEL.replace(A=np.eye(3), Q=1e-3).subset(range(sensors))
    rows = trajectory(model, 20 + gap)[1]
    rows[10 : 10 + gap] = np.nan
    bench = Bench(model, clock="data").play(rows[:10]).play(rows[10 + gap :], 10 + gap)
    assert bench.numbers == [k for k in range(20 + gap) if gap < 1000 or not 10 <= k < 10 + gap]
    assert_allclose(bench.x[-1], filterpy_run(model, rows)[0][-1], atol=1e-8)
    assert not bench.dropped and not bench.engine.standings.lost


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("loss", [0.1, 0.6, 0.9])
def test_a_whole_gappy_log_at_once_equals_filterpy_at_every_step(seed, loss):
    rows = np.where(np.random.default_rng(seed).random(Y.shape) < loss, np.nan, Y)
    rows[0, 0], rows[-1, 0] = Y[0, 0], Y[-1, 0]
    bench = Bench(MODEL, clock="data")
    for step, row in enumerate(rows):
        for sensor in np.flatnonzero(np.isfinite(row)):
            bench.send(step, {int(sensor): row[sensor]}, at=0)
    for _ in range(5):
        bench.wait(0.6)
    assert bench.numbers == list(range(60))
    assert_allclose(bench.x, filterpy_run(MODEL, rows)[0], atol=1e-12)


def test_the_data_clock_may_start_in_1970():
    bench = Bench(MODEL, clock="data").play(Y, -START)
    assert [step.step for step in bench.steps] == list(range(60))


def test_a_long_suspend_costs_one_leap_and_says_so():
    bench = Bench(MODEL).play(Y[:5]).play(Y[5:20], 10**8)
    assert len(bench.steps) <= 21 and bench.numbers[-1] == 10**8 + 14
    assert bench.said("clock_step") and bench.said("gap")
    assert_allclose(bench.x[-1], EXACT[19], atol=1e-3)
    assert not bench.dropped


def test_when_the_gateways_clock_is_set_back_steps_go_on_at_once():
    bench = Bench(MODEL).play(Y[:20]).play(Y[20:], -3600)
    assert bench.numbers == list(range(60))
    assert bench.steps[20].t == START - 3600
    assert_allclose(bench.x, EXACT, atol=1e-12)
    assert "went back" in bench.said("clock_step")[0].message


def test_open_steps_are_bounded_when_a_sensor_never_reports():
    bench = Bench(MODEL, clock="data", max_wait=1e9)
    for step in range(10_050):
        bench.send(step, {0: 0.0, 1: 0.0, 2: 0.0}, at=0)
    assert bench.steps and bench.engine.waiting() <= 30_000 and not bench.dropped


@CLOCKS
@pytest.mark.parametrize("late", [0, 3])
def test_inputs_hold_their_last_value_and_may_come_late(clock, late):
    model = MODEL.replace(B=[1, 0, 2], D=[0, 1, 0, 0])
    inputs = np.zeros((40, 1))
    inputs[10:], inputs[25:] = 0.5, -0.5
    rows = trajectory(model, 40, inputs=inputs)[1]
    bench = Bench(model, clock=clock)
    for step, row in enumerate(rows):
        if step - late in (10, 25):
            bench.engine.input(0, inputs[step - late, 0], START + step - late, START + step)
        bench.play([row], step)
    settled = np.r_[0:10, 10 + late : 25, 25 + late : 40]
    assert_allclose(bench.x[settled], filterpy_run(model, rows, inputs)[0][settled], atol=1e-12)


@settings(max_examples=100)
@given(
    clock=st.sampled_from(["wall", "data"]),
    script=st.lists(
        st.tuples(
            st.integers(0, 3),
            st.floats() | st.floats(-3, 3),
            st.none() | st.floats() | st.sampled_from([0, 0, 1, -1, 5, -20, 30, 3000]).map(float),
            st.sampled_from([0, 0, 0, 0.3, 1, 1, 7, -50, 5000]),
        ),
        max_size=80,
    ),
)
def test_whatever_arrives_steps_rise_estimates_are_finite_and_the_books_balance(clock, script):
    bench = Bench(MODEL, clock=clock)
    for sensor, value, skew, pause in script:
        bench.engine.reading(sensor, value, None if skew is None else bench.now + skew, bench.now)
        bench.wait(pause if clock == "wall" else abs(pause))
    assert bench.numbers == sorted(set(bench.numbers))
    assert np.isfinite(bench.x).all()
    assert sum(bench.dropped.values()) <= len(script)


@pytest.mark.parametrize("skew", [3, -3])
def test_a_clock_that_is_slightly_off_the_gateways_is_named(skew):
    bench = Bench(MODEL, clock="wall")
    for step in range(120):
        bench.send(step + skew, {0: 0.0}, at=step)
        bench.send(step, {1: 0.0, 2: 0.0, 3: 0.0})
        bench.wait(0.45)
    assert bench.numbers[-1] <= 119 and min(step.estimate.used for step in bench.steps[10:]) >= 3
    assert [event.sensor for event in bench.said("clock_skew")] == ["s0"]


def test_a_sensor_that_loses_a_message_is_still_awaited_and_one_that_halves_its_rate_is_not():
    rows = trajectory(MODEL, 60)[1]
    rows[10, 0] = rows[20::2, 1] = np.nan
    degraded = [k for k, step in enumerate(Bench(MODEL).play(rows).steps) if step.status != "ok"]
    assert degraded[:2] == [10, 20] and degraded[-1] < 35
