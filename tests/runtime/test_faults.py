"""Given a plant and a scheduled fault, when the engine runs through it, then the estimate stays honest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense import plan_for
from fewsense.replay.playback import play
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.plants import heated_plate
from fewsense.simulators.scenario import Scenario
from fewsense.simulators.site import Site
from harness.filter_oracles import filterpy_run, trajectory
from harness.support import random_model
from tests.runtime.bench import START, Bench, dropped

PLAN = fewsense.select(heated_plate(8, 6, dt=1.0), budget=6)
VICTIM = PLAN.names[2]
# A fault that creeps in can only be told from the plant where other sensors see the same states.
REDUNDANT = fewsense.select(PLAN.model, budget=24, require=[VICTIM])


class Outcome:
    def __init__(self, *faults, plan=PLAN, steps=300, seed=0, **settings):
        run = self.run = DryRun(plan, Settings(shadow="off", **settings))
        site = Site(plan.model, Scenario(seed=seed, faults=faults), chosen=plan.names)
        self.steps, errors = [], []
        for step in run.play(site, steps):
            self.steps.append(step)
            errors.append((step.estimate.x - run.truth) / step.estimate.std)
        self.errors, self.dropped = np.array(errors), dropped(run.engine)
        assert np.diff([step.step for step in self.steps]).tolist() == [1] * (len(self.steps) - 1)

    def honest(self, start=0, stop=None):
        errors = self.errors[start:stop]
        return np.sqrt(np.mean(errors**2)) < 1.5 and np.abs(errors).max() < 6

    def said(self, kind):
        return [event for event in self.run.events if event.kind == kind]

    def listening(self, step):
        return {self.run.plan.model.sensors[sensor] for sensor in self.steps[step].sensors}


@pytest.mark.parametrize("clock", ["wall", "data"])
@pytest.mark.parametrize(
    ("fault", "reasons"),
    [
        ({"kind": "loss", "probability": 0.2}, set()),
        ({"kind": "delay", "steps": 4, "sensors": VICTIM}, set()),
        ({"kind": "delay", "steps": 14, "sensors": VICTIM}, {"too_late"}),
        ({"kind": "reorder", "steps": 5, "probability": 0.3}, set()),
        ({"kind": "duplicate", "probability": 0.5}, {"duplicate"}),
        ({"kind": "death", "sensors": VICTIM}, set()),
        ({"kind": "bias", "size": 100, "sensors": VICTIM}, {"outlier"}),
        ({"kind": "spike", "size": 200, "probability": 0.03}, {"outlier"}),
        ({"kind": "skew", "seconds": 3600, "sensors": VICTIM}, {"future"}),
        ({"kind": "skew", "seconds": -1.7e9, "sensors": VICTIM}, {"too_late"}),
        ({"kind": "junk", "probability": 0.2}, {"undecodable", "missing", "non_finite"}),
    ],
    ids=lambda value: value.get("kind", "") if isinstance(value, dict) else "",
)
def test_no_fault_spoils_the_estimate_or_goes_uncounted(fault, reasons, clock):
    outcome = Outcome(fault | {"start": 50, "stop": 200}, clock=clock)
    assert len(outcome.steps) == 300 and outcome.honest()
    assert outcome.dropped.keys() - {"unwanted"} == reasons
    assert outcome.listening(-1) == set(PLAN.names) and outcome.steps[-1].status == "ok"
    assert not outcome.said("jump")


def test_gaussian_noise_passes_the_gate():
    outcome = Outcome(steps=3000)
    assert not outcome.dropped and not outcome.run.events


def test_a_spare_takes_over_and_hands_back():
    outcome = Outcome({"kind": "death", "sensors": VICTIM, "start": 50, "stop": 150})
    assert outcome.listening(64) == set(PLAN.names) < outcome.listening(66)
    assert [outcome.steps[k].status for k in (49, 55, 100)] == ["ok", "degraded", "ok"]
    assert outcome.steps[100].estimate.std.sum() < outcome.steps[64].estimate.std.sum()
    assert outcome.listening(158) > set(PLAN.names) == outcome.listening(162)
    assert [event.kind for event in outcome.run.events if "alarm" not in event.kind] == [
        "sensor_lost",
        "failover",
        "sensor_back",
        "handback",
    ]


def test_a_dead_spare_is_replaced_in_turn():
    death = {"kind": "death", "sensors": VICTIM, "start": 10}
    spares = Outcome(death, steps=40).listening(-1) - set(PLAN.names)
    outcome = Outcome(death, {"kind": "death", "sensors": sorted(spares)}, steps=80)
    assert not outcome.listening(-1) & spares and outcome.listening(-1) > set(PLAN.names)


def test_a_flapping_sensor_does_not_make_the_set_flap():
    blinks = [{"kind": "death", "sensors": VICTIM, "start": k, "stop": k + 20} for k in range(20, 280, 25)]
    assert len(Outcome(*blinks).said("failover")) == 1


def test_spares_obey_the_plans_rules():
    free = Outcome({"kind": "death", "sensors": VICTIM}, steps=30).listening(-1) - set(PLAN.names)
    plan = fewsense.select(PLAN.model, budget=6, require=PLAN.names, forbid=sorted(free))
    ruled = Outcome({"kind": "death", "sensors": VICTIM}, plan=plan, steps=30).listening(-1)
    assert ruled > set(PLAN.names) and not ruled & free


def test_failover_can_be_turned_off():
    outcome = Outcome({"kind": "death", "sensors": VICTIM}, failover=False, steps=60)
    assert outcome.listening(-1) == set(PLAN.names) and outcome.steps[-1].status == "degraded"
    assert "never heard" in outcome.said("sensor_lost")[0].message


def test_losing_the_only_view_of_an_unstable_state_names_it():
    model = fewsense.Model(A=np.diag([1.02, 0.5]), C=np.eye(2), Q=1, R=1, P0=1, states=["tilt", "heat"])
    outcome = Outcome({"kind": "death", "sensors": "s0"}, plan=plan_for(model, ["s0", "s1"]), steps=30)
    assert "'tilt'" in outcome.said("unseen")[0].message


def test_silence_from_everyone_is_not_blamed_on_the_sensors():
    outcome = Outcome({"kind": "death", "start": 50, "stop": 78})
    assert {step.status for step in outcome.steps[50:78]} == {"coasting"}
    assert [event.kind for event in outcome.run.events] == ["silence"] and outcome.honest()


def test_a_site_that_sleeps_at_night_wakes_with_its_own_sensors():
    nights = [{"kind": "death", "start": k, "stop": k + 60} for k in (20, 100, 180)]
    outcome = Outcome(*nights, steps=244)
    assert outcome.listening(-1) == set(PLAN.names) and not outcome.run.engine.standings.lost


def test_no_sensor_is_lost_while_the_broker_is():
    model = random_model(2, 3)
    bench = Bench(model).play(np.zeros((5, 3)))
    bench.engine.health.set_connected(False)
    bench.wait(500)
    assert not bench.engine.standings.lost


def test_when_every_chosen_sensor_dies_on_a_live_link_spares_are_tried():
    outcome = Outcome({"kind": "death", "sensors": "chosen", "start": 20}, steps=100)
    assert outcome.steps[-1].estimate.used >= 3 and outcome.honest()


@pytest.mark.parametrize("estimator", ["kalman", "rls"])
@pytest.mark.parametrize("size", [3, 30, 3000])
@pytest.mark.parametrize("states", [(), ("mode1_0",)])
def test_the_filter_follows_a_real_jump(size, states, estimator):
    jump = {"kind": "jump", "size": size, "states": states, "start": 100}
    outcome = Outcome(jump, estimator=estimator, forgetting=0.7, steps=200)
    assert outcome.honest(125) and not outcome.said("failover")


@pytest.mark.parametrize("sensors", [1, 2, 5])
def test_a_jump_that_only_one_sensor_can_see_is_followed_in_the_end(sensors):
    model = fewsense.Model(A=np.eye(sensors), C=np.eye(sensors), Q=1e-4, R=0.01, P0=1)
    jump = {"kind": "jump", "size": 50, "states": ["x0"], "start": 50}
    outcome = Outcome(jump, plan=plan_for(model, model.sensors), steps=150)
    assert outcome.honest(72) and len(outcome.said("jump")) == 1


def test_a_broken_sensor_stays_out_through_a_jump():
    bias = {"kind": "bias", "size": 150, "sensors": VICTIM, "start": 20}
    outcome = Outcome(bias, {"kind": "jump", "size": 30, "start": 100}, steps=200)
    assert outcome.honest(110) and PLAN.model.sensor_index[VICTIM] in outcome.run.engine.standings.lost


def test_a_sensor_that_drifts_fast_is_cut_off():
    outcome = Outcome({"kind": "drift", "size": 3, "sensors": VICTIM, "start": 50}, plan=REDUNDANT)
    assert outcome.honest(100) and outcome.said("sensor_lost")[0].sensor == VICTIM


def test_a_stuck_sensor_is_cut_off_when_the_plant_moves_on():
    stick = {"kind": "stick", "sensors": VICTIM, "start": 50}
    jump = {"kind": "jump", "size": 20, "states": ["mode0_0"], "start": 100}
    outcome = Outcome(stick, jump, plan=REDUNDANT, steps=200)
    assert outcome.honest(130) and outcome.said("sensor_lost")[0].sensor == VICTIM


def test_a_slow_sensor_is_not_waited_for_nor_lost():
    model = random_model(2, 3)
    rows = trajectory(model, 100)[1]
    rows[np.arange(100) % 30 > 0, 2] = np.nan
    bench = Bench(model, sensors={"s2": {"period": 30}})
    for step, row in enumerate(rows):
        assert len(bench.send(step, row)) == 1
    assert {step.status for step in bench.steps} == {"ok"} and not bench.engine.events
    assert_allclose(bench.x, filterpy_run(model, rows)[0], atol=1e-12)


def test_a_slow_sensor_is_lost_after_three_of_its_periods():
    bench = Bench(random_model(2, 3), sensors={"s2": {"period": 30}}).play([[0, 0, np.nan]] * 89)
    assert not bench.engine.standings.lost
    assert bench.play([[0, 0, np.nan]], 89).engine.standings.lost == {2: "silent"}


def test_replay_and_live_gate_alike():
    rows = trajectory(PLAN.model, 80)[1]
    rows[20, PLAN.indices[0]] += 50
    rows[50:] += 40
    rows[np.random.default_rng(0).random(rows.shape) < 0.05] = np.nan
    bench = Bench(PLAN.model, dict.fromkeys(PLAN.indices.tolist(), 1.0), clock="data")
    bench.play([{int(i): row[i] for i in PLAN.indices} for row in rows])
    assert bench.dropped["outlier"] > 1
    assert_allclose(bench.x, [estimate.x for estimate in play(PLAN, rows)], atol=1e-12)


def test_with_the_gate_off_a_huge_reading_still_leaves_finite_estimates():
    bench = Bench(random_model(2, 3), gate=0).play([[0, 0, 0], [9e99, 0, 0], [0, 0, 0]])
    bench.engine.reading(0, 1e308, START + 3, START + 3)
    assert np.isfinite(bench.x).all() and bench.dropped == {"non_finite": 1}
