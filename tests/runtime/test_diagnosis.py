"""Cases that each need one part of the diagnosis, and fail with it switched off."""

import numpy as np
import pytest
from scipy.signal import lfilter

import fewsense
from harness.months import Run
from harness.support import random_model
from harness.trials import Trial, readings_of
from tests.runtime.played import Played, rooms_model, stamped

MODEL = rooms_model()
PLAN, BARE = fewsense.select(MODEL, budget=6), fewsense.select(MODEL, budget=3)
CHOSEN, OTHER = int(PLAN.indices[0]), next(at for at in range(MODEL.m) if at not in PLAN.indices)


def test_a_lurch_that_no_chosen_sensor_can_check_calls_an_audit():
    site, victim = Played(BARE), int(BARE.indices[0])
    site.play(60)
    steps = site.play(40, bias={victim: 1.4})
    assert not any(step.rejected for step in steps[:5]) and victim in steps[-1].faulty


def test_trust_returns_once_an_audit_shows_that_the_lurch_was_the_plant_s_own():
    site = Played(BARE)
    site.play(60)
    site.plant.x = site.plant.x + 1.4 * MODEL.C[BARE.indices[0]]
    trusted = [step.trusted for step in site.play(40)]
    assert not all(trusted[:10]) and all(trusted[25:])


def test_a_bias_that_the_filter_mostly_absorbs_is_named_from_its_trace():
    plan = fewsense.select(random_model(6, 8, seed=3), budget=3)
    for seed, name in enumerate(plan.names * 3):
        fault = {"kind": "bias", "sensors": name, "start": 100 + seed % 5, "size": 5 * (-1) ** seed}
        assert Trial(plan, shadow="always").play(150, [fault], seed).first(f"sensor_faulty:{name}")


def test_slow_errors_that_every_sensor_has_are_no_bias():
    """As with real sensors, most of the noise that the model states is not white."""
    own = lfilter([0.01], [1, -0.98], np.random.default_rng(0).normal(size=(500, MODEL.m)), axis=0)
    run = Run.of(PLAN, readings_of((MODEL.replace(R=0.015**2), 500)) + own)
    assert run.trusted[200:].mean() > 0.9 and not run.faulty[200:].any()


def test_sensors_that_disagree_are_a_mismatch_though_each_follows_its_forecast():
    plant = MODEL.replace(R=4 * MODEL.variances)
    assert Trial(PLAN, shadow="off").play(150, plant=plant).names == {"model_mismatch"}


def test_an_audit_names_an_unchosen_sensor_that_is_frozen_on_a_calm_site():
    calm = rooms_model(memory=0.99999)
    site = Played(fewsense.plan_for(calm, PLAN.names))
    site.play(1)
    stuck, name = round(site.truth[0][OTHER], 4), calm.sensors[OTHER]
    site.play(60, message=lambda sensor, k, value: stamped(sensor, k, stuck if sensor == name else value))
    assert site.standings.out[OTHER].cause == "frozen"


def test_a_frozen_value_need_not_have_as_many_digits_as_the_live_ones():
    site = Played(PLAN, gate=0)
    site.play(40)
    stuck, name = round(site.truth[39][CHOSEN]), MODEL.sensors[CHOSEN]
    steps = site.play(
        8, message=lambda sensor, k, value: stamped(sensor, k, stuck if sensor == name else value)
    )
    assert CHOSEN in steps[-1].faulty and site.standings.out[CHOSEN].cause == "frozen"


def test_values_that_are_held_on_a_silent_site_get_nobody_named():
    site = Played(PLAN, defaults={"on_change": True})
    site.play(40)
    site.play(1, bias={CHOSEN: 0.4})
    assert not any(step.faulty for step in site.play(100, silent=range(MODEL.m)))


def test_what_a_slow_shadow_found_before_a_sensor_was_named_is_no_evidence():
    class Studies(list, fewsense.Observer):
        on_finding = list.append

    site = Played(PLAN, shadow="always")
    site.run.observers.append(studies := Studies())
    site.play(40)
    site.play(30, bias={CHOSEN: 0.45})
    stale = [
        each for each in studies if each.evidence and each.evidence.findings and not each.pair.main.faulty
    ]
    assert CHOSEN in site.standings.faulty and stale
    assert not any(map(site.run.judge.take, stale))


def test_a_spare_that_was_dead_is_tried_again_when_no_other_is_left():
    model = rooms_model(3, 1)
    site = Played(fewsense.plan_for(model, ["s0", "s1"]), shadow="off")
    site.play(10)
    assert 2 not in site.play(100, silent=[0, 2])[-1].sensors
    assert 2 in site.play(1000, silent=[0])[-1].sensors


@pytest.mark.parametrize("cause", ["fault", "jump"])
def test_sensors_that_take_turns_are_set_against_each_other_s_last_readings(cause):
    model = fewsense.Model(0.9999, np.ones((3, 1)), 2e-4, 0.05**2)
    site = Played(fewsense.plan_for(model, model.sensors), shadow="off")
    steps = []
    for k in range(120):
        site.plant.x = site.plant.x + 2 * (k == 60 and cause == "jump")
        steps += site.play(1, bias={0: 2 * (k >= 60 and cause == "fault")}, silent={0, 1, 2} - {k % 3})
    assert (
        max(abs(step.virtual["s1"].value - site.truth[k][1]) for k, step in enumerate(steps) if k > 75) < 0.3
    )


def test_with_the_gate_off_an_unchosen_sensor_that_is_named_is_heard_but_not_fused():
    site = Played(PLAN, gate=0)
    steps = site.play(80, bias={OTHER: 50.0})[40:]
    assert all(OTHER in step.faulty and step.turn and not step.turn.fused.any() for step in steps)
    assert abs(steps[-1].virtual[MODEL.sensors[OTHER]].value - site.truth[79][OTHER]) < 0.3


def test_the_alarm_gives_the_whole_of_a_large_bias():
    site = Played(fewsense.plan_for(MODEL, MODEL.sensors))
    site.play(100)
    site.play(20, bias={CHOSEN: 4.0})
    assert float(site.said("alarm")[0].partition("reads about ")[2].split()[0]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("onset", range(60, 65))
def test_rotating_sensors_are_not_blamed_for_the_bias_of_a_chosen_one_that_pulls_their_estimates(onset):
    plan = fewsense.select(rooms_model(16), budget=4, rotating=2)
    for victim in plan.indices.tolist():
        played = Played(plan, seed=onset)
        played.play(onset)
        assert set().union(*(step.faulty for step in played.play(40, {victim: 1.0}))) == {victim}
