from collections import Counter

import numpy as np
import pytest
from filterpy.kalman import predict, update

from fewsense import InputError, Model, Notice, load_plan, select
from harness.selection_oracles import error_of
from harness.selection_systems import offset_site
from harness.support import random_model


def by_filterpy(plan):
    """Each step's posterior and heard sensors, over a late cycle."""
    model, P, steps = plan.model, np.eye(plan.model.n), []
    for turn in plan.turns * (2 + 600 // len(plan.turns)):
        heard = [*plan.indices, *turn]
        _, P = predict(np.zeros(model.n), P, model.A, model.Q)
        _, P = update(
            np.zeros(model.n), P, np.zeros(len(heard)), model.R[np.ix_(heard, heard)], model.C[heard]
        )
        steps.append((P, heard))
    return steps[-len(plan.turns) :]


@pytest.mark.parametrize(
    "model", [offset_site(8), random_model(3, 8, correlated=True, radius=1.1), random_model(3, 6, dt=0.02)]
)
def test_the_predicted_errors_are_those_of_the_filter(model):
    plan = select(model, budget=2, rotating=2, minimise="sensors")
    steps = by_filterpy(plan)
    gaps = np.array([(model.C @ P @ model.C.T + model.R).diagonal() for P, _ in steps])
    mean = np.mean([P for P, _ in steps], axis=0)
    for row, (_, heard) in zip(gaps, steps, strict=True):
        row[heard] = np.nan
    assert plan.predicted.unchosen == pytest.approx(np.sqrt(np.nanmean(gaps)), rel=1e-3)
    assert plan.predicted.chosen_std == pytest.approx(np.sqrt(mean.diagonal()), rel=1e-3)
    estimated = plan.heard < 1
    each = np.sqrt(np.nanmean(gaps[:, estimated], axis=0))
    assert np.array(plan.predicted.sensor_errors)[estimated] == pytest.approx(each, rel=1e-3)
    assert plan.predicted.without_rotation.chosen == pytest.approx(error_of(model, plan.indices, model.C))
    assert plan.predicted.lower_bound is None


def test_rotation_wins_where_sensors_have_slow_offsets_of_their_own(tmp_path):
    model = offset_site(12)
    plan = select(model, budget=2, rotating=1, forbid=["s5"])
    assert {len(turn) for turn in plan.rotation} == {1}
    assert {turn[0] for turn in plan.rotation} == set(model.sensors) - {"s5", *plan.names}
    fixed = select(model, budget=3, forbid=["s5"]).predicted
    assert plan.predicted.all_fixed.unchosen == pytest.approx(fixed.unchosen)
    assert plan.rotation_gain == pytest.approx(1 - plan.predicted.unchosen / fixed.unchosen)
    assert plan.rotation_gain > 0.1
    plan.save(tmp_path / "plan.json")
    assert load_plan(tmp_path / "plan.json").predicted == plan.predicted


def test_fixed_sensors_win_where_nothing_lasts_and_the_useful_are_favoured():
    model = Model(np.zeros((6, 6)), np.eye(6), [9, 8, 1, 1, 1, 1], 0.01)
    plan = select(model, budget=1, rotating=1)
    assert plan.rotation_gain < 0
    assert Counter(plan.rotation).most_common(1)[0][0] == ("s1",)


def test_groups_rotate_whole_and_a_large_one_keeps_the_mean_within_j():
    groups = [{"s1", "s2"}, {"s3", "s4", "s5", "s6", "s7"}]
    with pytest.warns(Notice, match="A group of 5 sensors"):
        plan = select(random_model(3, 10), budget=1, require=["s0"], rotating=2, groups=groups)
    for turn in map(set, plan.rotation):
        assert all(turn & group in (set(), group) for group in groups)
        assert len(turn) <= 2 or turn == groups[1]
    assert plan.heard.all()
    assert np.mean([len(turn) for turn in plan.rotation]) <= 2


def test_a_turn_outlasts_a_round_trip_on_a_fast_plant():
    plan = select(random_model(2, 5, dt=0.01), budget=1, rotating=1)
    assert all(turn == plan.rotation[step // 5 * 5] for step, turn in enumerate(plan.rotation))
    assert len(plan.rotation) % 5 == 0 and plan.heard.all()


def test_a_site_larger_than_the_pool_is_visited_whole():
    plan = select(random_model(2, 500), budget=1, rotating=25)
    assert {len(set(turn)) for turn in plan.rotation} == {25}
    assert plan.heard.all() and len(plan.rotation) <= 62


def test_rotation_needs_a_goal_and_sensors_to_rotate():
    model = random_model(2, 4)
    with pytest.raises(InputError, match=r"--rotating adds to a set .* Give --budget"):
        select(model, rotating=1)
    with pytest.warns(Notice, match="none is left to rotate"):
        assert select(model, budget=4, rotating=1).rotation == ()
    assert len(select(model, budget=2, rotating=5).rotation) == 1


@pytest.mark.parametrize(("dt", "m"), [(3600, 9), (3600, 18), (60, 11), (900, 7), (86_400, 8)])
def test_every_turn_comes_round_at_every_hour_and_weekday(dt, m):
    plan = select(offset_site(m).replace(dt=dt), budget=1, rotating=1)
    week = 7 * 86_400 // dt
    assert len({start * len(plan.rotation) % week for start in range(week)}) == week


def really_heard(plan, periods, rng):
    """By filterpy, with devices at random phases: the unheard readings' error, and the readings a step."""
    model, P, gaps, counts = plan.model, np.eye(plan.model.n), [], Counter()
    phases, steps = rng.integers(periods), 40 * len(plan.turns)
    for step in range(steps):
        listened = [*plan.indices, *plan.turns[step % len(plan.turns)]]
        heard = [sensor for sensor in listened if step % periods[sensor] == phases[sensor]]
        _, P = predict(np.zeros(model.n), P, model.A, model.Q)
        if heard:
            _, P = update(
                np.zeros(model.n), P, np.zeros(len(heard)), model.R[heard][:, heard], model.C[heard]
            )
        gaps.extend(np.delete((model.C @ P @ model.C.T + model.R).diagonal(), listened))
        counts.update(heard)
    return np.sqrt(np.mean(gaps[len(gaps) // 4 :])), np.array([counts[at] for at in range(model.m)]) / steps


def test_a_slow_device_gets_a_turn_in_which_it_reports():
    periods = np.array([1, 1, 1, 1, 5, 5, 5, 5, 12, 12])
    plan = select(offset_site(10).replace(period=periods), readings=3)
    error, rates = really_heard(plan, periods, np.random.default_rng(0))
    assert (rates >= 1 / len(plan.turns)).all()
    assert 2.7 < rates.sum() <= 3.01
    assert error <= plan.predicted.unchosen <= 1.12 * error


def test_turns_of_on_change_sensors_are_not_counted_on():
    model = offset_site(8).replace(on_change=1, longest_silence=500)
    with pytest.warns(Notice, match="only if it changes then"):
        plan = select(model, budget=2, rotating=2)
    assert plan.predicted.unchosen > 0.95 * plan.predicted.without_rotation.unchosen
    assert len(select(model, readings=4).names) == 4


@pytest.mark.slow
def test_readings_are_split_about_as_well_as_by_trying_every_split(tmp_path):
    model = offset_site(12)
    plan = select(model, readings=4)
    assert {len(plan.names) + len(turn) for turn in plan.rotation} == {4}
    every = [select(model, budget=k, rotating=4 - k).predicted.unchosen for k in (1, 2, 3, 4)]
    assert plan.predicted.unchosen <= 1.011 * min(every) < 0.9 * every[-1]
    plan.save(tmp_path / "plan.json")
    assert load_plan(tmp_path / "plan.json").goal == plan.goal


def test_only_a_model_that_learns_rotates_where_that_loses():
    model = Model(np.zeros((6, 6)), np.eye(6), [9, 8, 7, 1, 1, 1], 0.01)
    assert select(model, readings=3).names == ("s0", "s1", "s2")
    learning = select(model.replace(learns=True), readings=3)
    assert learning.heard.all() and learning.heard.sum() == pytest.approx(3)
    with pytest.warns(Notice, match="learns only from audits"):
        assert select(model.replace(learns=True), readings=1).names == ("s0",)


def test_readings_obey_the_rules_and_keep_unstable_states_in_sight():
    plan = select(offset_site(12), readings=5, require=["s3", "s4"], forbid=["s0"], groups=[["s4", "s5"]])
    assert {"s3", "s4", "s5"} <= set(plan.names) and plan.heard[0] == 0 and plan.heard.sum() <= 5
    unstable = Model(np.diag([1.1, 1.1, 0.99, 0.99, 0.99]), np.eye(5), 1, 0.01, learns=True)
    assert select(unstable, readings=3).names == ("s0", "s1")
    with pytest.raises(InputError, match="settles what rotates"):
        select(unstable, readings=3, rotating=1)


def test_all_hears_every_allowed_sensor():
    model = offset_site(6)
    assert select(model, all=True).names == select(model, readings=9).names == model.sensors
    assert select(model, all=True, forbid=["s0"]).names == model.sensors[1:]
    with pytest.raises(InputError, match="--budget and --all are different goals"):
        select(model, all=True, budget=2)
