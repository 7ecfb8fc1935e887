"""Given devices that report only on change, when they fall silent, then their values hold while they live."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.dry_run import DryRun
from tests.runtime.bench import START, dropped

MODEL = fewsense.Model(A=0.98 * np.eye(2), C=[[1, 0], [0, 1], [1, 1]], Q=0.04, R=0.001)
PLAN = fewsense.plan_for(MODEL, ["s0", "s1"])


class Site:
    def __init__(self, plan=PLAN, retained=(), **source):
        settings = Settings(shadow="off", failover=False, defaults={"on_change": True} | source)
        self.run, self.steps, self.time = DryRun(plan, settings), [], 0
        self.run.retained = dict(retained)

    def play(self, steps, every=10**9, **values):
        """The values are sent at once, and again every so many steps."""
        for step in range(steps):
            messages = [(f"sensors/{name}", str(value).encode()) for name, value in values.items()]
            self.steps += self.run.send(START + self.time, messages if step % every == 0 else [])
            self.steps += self.run.wait_until(START + self.time + 0.9)
            self.time += 1
        dropped(self.run.engine)
        return self.steps[-1]


def test_silence_means_unchanged():
    last = Site().play(130, s0=1.5, s1=-1.0)
    assert_allclose(last.estimate.x, [1.5, -1.0], atol=0.01)


def test_the_model_may_say_that_a_sensor_reports_on_change():
    run = DryRun(fewsense.plan_for(MODEL.replace(on_change=[1, 1, 0]), ["s0", "s1"]), Settings(shadow="off"))
    steps = [*run.send(START, [("sensors/s0", b"1.5"), ("sensors/s1", b"-1")]), *run.wait_until(START + 50)]
    assert_allclose(steps[-1].estimate.x, [1.5, -1.0], atol=0.01)


def test_a_retained_value_starts_the_hold_but_is_no_sign_of_life():
    site = Site(retained={"sensors/s0": b"1.5", "sensors/s1": b"-1"})
    last = site.play(5)
    assert_allclose(last.estimate.x, [1.5, -1.0], atol=0.01)
    assert not last.trusted and site.play(1, s0=1.5).trusted


def test_a_repeated_value_is_a_sign_of_life():
    site = Site(ignore_repeats=True)
    last = site.play(100, every=8, s0=1.5, s1=-1.0)
    assert all(step.trusted and step.status == "ok" for step in site.steps)
    assert_allclose(last.estimate.x, [1.5, -1.0], atol=0.01)


def test_when_all_devices_fall_silent_trust_ends_and_the_stated_error_grows():
    site = Site()
    for value in np.arange(10) / 5:
        before = site.play(2, s0=value, s1=-value)
    after = site.play(18)
    assert before.trusted and not after.trusted and "alive" in site.run.judge.verdict().reason
    assert (after.estimate.std > 5 * before.estimate.std).all()
    assert_allclose(after.estimate.x, [1.8, -1.8], atol=0.05)


def test_a_device_that_is_silent_for_too_long_among_living_ones_is_lost():
    site = Site()
    for value in np.arange(10) / 5:
        site.play(2, s0=value, s1=1.0)
    last = site.play(20, every=2, s1=1.0)
    assert site.run.vitals().lost == {0: "silent"} and last.estimate.used == 1


def test_a_declared_period_limits_the_hold():
    site = Site(period=4)
    assert site.play(13, s0=1.5, s1=-1.0).estimate.used == 2
    assert site.play(1).status == "coasting"


@pytest.mark.parametrize("word", ["unavailable", "nan", "85"])
def test_a_report_of_no_value_ends_the_hold(word):
    site = Site(valid=[-40, 60])
    site.play(5, s0=1.5, s1=-1.0)
    last = site.play(5, s0=word)
    assert (last.estimate.used, last.status) == (1, "degraded") and last.estimate.std[0] > 0.4
    assert site.play(3, s0=1.5).status == "ok"


def test_an_availability_topic_vouches_for_a_device_until_it_goes_offline():
    site = Site(availability_topic="sensors/status")
    assert site.play(1500, status="online", s0=1.5, s1=-1.0).trusted
    last = site.play(4, status="offline")
    assert last.status == "coasting" and not last.trusted


def test_a_value_stamped_with_its_last_change_long_ago_is_held():
    old = '{"t": %d, "v": 1.5}' % (START - 1500)  # noqa: UP031
    assert Site().play(5, s0=old, s1=0).estimate.x[0] == pytest.approx(1.5, abs=0.01)
