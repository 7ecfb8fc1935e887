"""Faults on simulated time: the right alarm, and no other."""

from dataclasses import replace

import numpy as np
import pytest

import fewsense
from fewsense.logs import read_log
from fewsense.runtime.core.checks.bias_check import MOST_NAMED
from fewsense.runtime.core.verdict.alarms import ADVICE, Kind
from fewsense.runtime.watching.monitor import judge
from fewsense.selection.choose import plan_for
from fewsense.simulators.plants import heated_plate
from fewsense.simulators.scenario import Scenario
from fewsense.simulators.site import Site
from harness.support import random_model, real_data
from harness.trials import Trial, readings_of

LEAST_SQUARES = {"estimator": "rls", "forgetting": 0.5}
ROUGH = [
    {"kind": "loss", "probability": 0.2},
    {"kind": "delay", "probability": 0.1, "steps": 2},
    {"kind": "spike", "probability": 0.002, "size": 200},
]


@pytest.fixture(scope="module")
def plate():
    return fewsense.select(heated_plate(6, 6), budget=6)


def bias(name, size=5, start=60, **more):
    return {"kind": "bias", "sensors": name, "size": size, "start": start, **more}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"shadow": "always"},
        {"shadow": "always", **LEAST_SQUARES},
        {"shadow": "always", "estimator": "rls"},
        {"audit": {"window": 1, "share": 0.2}},
    ],
    ids=str,
)
def test_a_healthy_site_on_a_rough_network_raises_nothing(plate, settings):
    trial = Trial(plate, **settings).play(300, ROUGH)
    assert trial.raised == []
    assert trial.monitor.shadow.witnesses and judge(trial.monitor).state == "trusted"


@pytest.mark.parametrize(
    "changes",
    [{"correlated": True}, {"R": 1e-10}, {"radius": 1.01}, {"Q": 1e-12}, {"P0": 1e6 * np.eye(4)}],
    ids=lambda changes: next(iter(changes)),
)
def test_awkward_models_raise_nothing(changes):
    plan = fewsense.select(random_model(4, 12, seed=5, **changes), budget=3)
    assert Trial(plan, shadow="always").play(300, ROUGH[:1]).raised == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("gate", [0, 10])
@pytest.mark.parametrize("size", [1e9, 1e80])
def test_wild_readings_break_no_check(gate, size):
    plan = plan_for(random_model(3, 5, seed=3, R=1e-14), ["s0", "s1", "s2", "s3"])
    wild = [{"kind": "spike", "size": size, "start": 30, "probability": 0.5}, ROUGH[0]]
    trial = Trial(plan, shadow="always", gate=gate).play(100, wild)
    assert trial.names and not judge(trial.monitor).trusted


def test_known_inputs_raise_nothing():
    plan = plan_for(random_model(2, 6, B=np.ones((2, 1)), D=np.ones((6, 1))), ["s0", "s1"])
    trial = Trial(plan, shadow="always", inputs={"u0": {"topic": "valve"}})
    scenario = Scenario(inputs=[{"name": "u0", "value": 50, "start": 22}])
    list(trial.run.play(Site(plan.model, scenario, settings=trial.run.settings), 100))
    assert trial.monitor.latest.u == [50] and not any(trial.monitor.board.raised.values())


def test_slow_sensors_raise_nothing(plate):
    log = readings_of((plate.model, 600))
    log[np.arange(600) % 20 != 0, ::2] = np.nan
    slow = {name: {"period": 20 * plate.model.dt} for name in plate.model.sensors[::2]}
    assert Trial(plate, shadow="always", sensors=slow).play(log=log).raised == []


@pytest.mark.parametrize("slot", range(4))
def test_a_biased_sensor_is_named_within_50_steps(plate, slot):
    name = plate.names[slot]
    trial = Trial(plate, shadow="always").play(110, [bias(name, 5 * (-1) ** slot), ROUGH[0]], seed=slot)
    assert trial.names - {"estimate_diverging"} == {f"sensor_faulty:{name}"}
    assert trial.monitor.faulty[plate.indices[slot]].bias == pytest.approx(5 * (-1) ** slot, abs=1.5)
    assert judge(trial.monitor).state == "attention" and trial.monitor.vitals.lost == {
        plate.indices[slot]: "faulty"
    }


@pytest.mark.parametrize("settings", [{}, LEAST_SQUARES], ids=["kalman", "rls"])
def test_an_alarm_is_raised_once_with_advice_and_clears_once(plate, settings):
    name = plate.names[0]
    trial = Trial(plate, shadow="always", **settings).play(300, [bias(name, stop=250)])
    raised, cleared = [event for event in trial.run.events if event.sensor == name]
    assert (raised.kind, cleared.kind) == ("alarm", "alarm_cleared")
    assert raised.message.endswith(ADVICE[Kind.SENSOR_FAULTY])
    assert trial.alarms[249] and not trial.alarms[-1]


def test_two_faults_are_both_named_and_unchosen_ones_leave_the_estimate_trusted(plate):
    first, second = [name for name in plate.model.sensors if name not in plate.names][3:20:16]
    trial = Trial(plate, shadow="always").play(120, [bias(first), bias(second, -7)])
    assert trial.names == {f"sensor_faulty:{first}", f"sensor_faulty:{second}"}
    assert judge(trial.monitor).state == "attention"


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "bias", "size": 5},
        {"kind": "drift", "size": 0.008},
        {"kind": "stick"},
        {"kind": "spike", "size": 6, "start": 50},
    ],
    ids=lambda fault: fault["kind"],
)
def test_no_fault_is_learnt_away(plate, fault):
    name = plate.names[1]
    trial = Trial(plate, shadow="always").play(700, [{**fault, "sensors": name}])
    assert np.mean([f"sensor_faulty:{name}" in active for active in trial.alarms[-150:]]) > 0.6
    assert trial.names <= {f"sensor_faulty:{name}", "estimate_diverging"}


def test_audits_name_a_biased_sensor_too(plate):
    trial = Trial(plate).play(480, [bias(plate.names[2])])
    assert trial.alarms[-1] - {"estimate_diverging"} == {f"sensor_faulty:{plate.names[2]}"}


def test_a_sensor_that_the_gate_rejects_is_faulty_with_no_shadow(plate):
    trial = Trial(plate, shadow="off").play(120, [bias(plate.names[0], 500)])
    assert trial.names == {f"sensor_faulty:{plate.names[0]}"}
    assert judge(trial.monitor).state == "attention"


def test_a_large_bias_that_is_fused_makes_the_estimate_diverge(plate):
    trial = Trial(plate, shadow="always", gate=0).play(100, [bias(plate.names[0], 30)])
    assert trial.names == {"estimate_diverging", f"sensor_faulty:{plate.names[0]}"}


@pytest.mark.parametrize("onset", [0, 100])
@pytest.mark.parametrize("key", ["A", "Q", "R", "C", "offset"])
def test_a_changed_plant_is_caught_within_two_audits_and_stays_caught(plate, key, onset):
    model = plate.model
    unchosen = ~np.isin(np.arange(model.m), plate.indices)
    changes = {
        "A": -0.5 * model.A,
        "Q": 6 * model.Q,
        "R": 6 * model.noise,
        "C": np.where(unchosen[:, None], model.C[::-1], model.C),
        "offset": model.offset + 0.5 * unchosen * (-1) ** np.arange(model.m),
    }
    log = readings_of((model, onset), (model.replace(**{key: changes[key]}), 480))
    trial = Trial(plate).play(log=log)
    assert onset < trial.first("model_mismatch") <= onset + 400
    assert "model_mismatch" in trial.alarms[-1] and not judge(trial.monitor).trusted


def test_a_wrong_model_that_both_filters_share_is_caught():
    model = random_model(1, 30, C=np.r_[[[1.0]], np.full((29, 1), 1e-3)], R=0.01)
    plan = fewsense.select(model, budget=1)
    trial = Trial(plan, shadow="always").play(100, plant=model.replace(offset=0.5 * (np.arange(30) > 0)))
    assert trial.names == {"model_mismatch"} and trial.monitor.shadow.virtual.raised
    # These errors rise and fall with the state, like a restless site's.
    trial = Trial(plan, shadow="always").play(100, plant=model.replace(C=np.ones((30, 1))))
    assert trial.names == {"model_mismatch"}


def test_the_alarm_clears_when_the_plant_is_itself_again(plate):
    model = plate.model
    log = readings_of((model, 50), (model.replace(Q=9 * model.Q), 100), (model, 100))
    trial = Trial(plate, shadow="always").play(log=log)
    assert [name for _, name in trial.raised].count("model_mismatch") == 1 and not trial.alarms[-1]


def test_a_silent_sensor_is_named_while_a_spare_stands_in(plate):
    name = plate.names[3]
    death = {"kind": "death", "sensors": name, "start": 30}
    trial = Trial(plate).play(80, [death])
    assert trial.names == {f"sensor_silent:{name}"}
    assert trial.monitor.vitals.spares and judge(trial.monitor).state == "attention"
    assert not Trial(plate).play(120, [death | {"stop": 80}]).alarms[-1]


def test_the_readings_of_a_sensor_that_is_out_get_no_other_blamed():
    plan = fewsense.select(random_model(6, 8, seed=3), budget=3)
    fault = {"kind": "bias", "sensors": "s0", "start": 303, "size": -5}
    assert Trial(plan, shadow="always").play(340, [fault], seed=3).names == {"sensor_faulty:s0"}


def test_a_site_that_sleeps_each_night_has_no_sensor_blamed_by_day(plate):
    log = readings_of((plate.model, 8 * 48))
    hour = np.arange(len(log)) % 48
    early_riser = log[:, plate.indices[0]].copy()
    log[hour >= 18] = np.nan
    log[hour == 47, plate.indices[0]] = early_riser[hour == 47]
    trial = Trial(plan_for(plate.model.replace(dt=1800.0), plate.names)).play(log=log)
    assert len(trial.alarms) == len(log)
    assert not any(trial.alarms[step] for step in np.flatnonzero((hour > 2) & (hour < 18)))


def test_many_silent_sensors_are_a_bounded_list_and_total_silence_is_one_alarm():
    plan = fewsense.select(random_model(2, 60), method="sorted", budget=40)
    some = Trial(plan, failover=False).play(60, [{"kind": "death", "sensors": plan.names[:30], "start": 20}])
    assert len(some.names) == MOST_NAMED

    brief = Trial(plan).play(26, [{"kind": "death", "start": 20}])
    assert not brief.names and "coasting" in judge(brief.monitor).reason
    lasting = Trial(plan).play(100, [{"kind": "death", "start": 20}])
    assert lasting.names == {"sensor_silent"} and not judge(lasting.monitor).trusted


def test_falling_behind_needs_several_late_steps_and_clears_after_a_calm_spell(plate):
    monitor = Trial(plate).play(10).monitor

    def alarms_after(steps, latency):
        for _ in range(steps):
            monitor.pace.add(latency)
        monitor.review()
        return monitor.alarms()

    assert alarms_after(2, 3.0) == alarms_after(1, 0.0) == []
    assert alarms_after(5, 3.0) == alarms_after(100, 0.8) == alarms_after(10, 0.0) == ["falling_behind"]
    assert alarms_after(50, 0.0) == []
    monitor.pace.review(replace(monitor.vitals, shed_out=9, online=False))
    assert monitor.pace.evidence is None
    monitor.pace.review(replace(monitor.vitals, shed_in=3, shed_out=9))
    assert "shed" in monitor.pace.evidence


def test_real_temperatures_are_quiet_until_a_station_is_biased():
    plan = fewsense.select(real_data("molene/model.npz"), budget=8)
    log = read_log(real_data("molene/temperature.csv")).line_up(plan.model)[0]
    trial = Trial(plan, shadow="always").play(log=log, faults=[bias(plan.names[0], start=690)])
    assert len([step for step, _ in trial.raised if step < 690]) <= 2
    assert f"sensor_faulty:{plan.names[0]}" in trial.alarms[740]
