import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewsense
from fewsense import plan_for
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.scenario import Scenario
from fewsense.simulators.site import Site
from harness.filter_oracles import filterpy_run, trajectory
from harness.support import random_model
from tests.runtime.bench import dropped

MODEL = random_model(4, 12)
PLAN = plan_for(MODEL, ["s1", "s5"], [2.0, 0.5])


class Pairs(list, fewsense.Observer):
    on_shadow = list.append


def run(steps, site=None, **settings):
    pairs = Pairs()
    dry_run = DryRun(PLAN, Settings(**settings), [pairs])
    list(dry_run.play(site or Site(MODEL), steps))
    dropped(dry_run.shadow.engine)
    return pairs, dry_run


def test_always_on_it_is_the_full_filter():
    rows = trajectory(MODEL, 60)[1]
    rows[1:][np.random.default_rng(0).random((59, 12)) < 0.1] = np.nan
    rows[30:33] = np.nan
    pairs, dry_run = run(60, Site(MODEL, log=(rows, None)), shadow="always", clock="data")
    full, few = filterpy_run(MODEL, rows)[0], filterpy_run(MODEL.subset([1, 5]), rows[:, [1, 5]])[0]
    assert_allclose([pair.message()["x"] for pair in pairs], full, atol=1e-10)
    assert_allclose([pair.message()["gap"] for pair in pairs], np.linalg.norm(few - full, axis=1), atol=1e-10)
    assert dry_run.vitals().traffic.net_saving < 0


@pytest.mark.parametrize("clock", ["wall", "data"])
def test_audits_take_their_share_and_start_from_the_main_filter(clock):
    rows = trajectory(MODEL, 2000)[1]
    pairs, dry_run = run(2000, Site(MODEL, log=(rows, None)), clock=clock)
    traffic = dry_run.vitals().traffic
    assert 0.04 < traffic.shadow_messages / rows.size < 0.06
    assert traffic.net_saving == pytest.approx(1 - 2 / 12 - traffic.shadow_messages / rows.size)

    second = [pair for pair in pairs if pair.audit == 2]
    assert len(second) == 10
    start = int(np.flatnonzero(rows[:, 0] == second[0].shadow.readings[0])[0])
    heard = rows[: start + 10].copy()
    heard[:start, [i for i in range(12) if i not in (1, 5)]] = np.nan
    assert_allclose(
        [pair.shadow.estimate.x for pair in second], filterpy_run(MODEL, heard)[0][start:], atol=1e-10
    )


def test_the_gap_has_the_predicted_size():
    pairs, _ = run(3000, shadow="always")
    expected = np.trace(pairs[-1].main.estimate.P - pairs[-1].shadow.estimate.P)
    assert np.mean([pair.message()["gap"] ** 2 for pair in pairs]) == pytest.approx(expected, rel=0.15)


def test_a_dead_unchosen_sensor_does_not_stall_audits():
    site = Site(MODEL, Scenario(faults=[{"kind": "death", "sensors": "s9"}]))
    pairs, dry_run = run(800, site)
    assert len(pairs) == 40 and dry_run.vitals().shadow_lost == {9: "silent"}
