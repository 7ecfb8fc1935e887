"""One rule for going out, and one for coming back."""

import json
from types import SimpleNamespace

import pytest

from fewsense.runtime.core.finding import Cause, Fault, Finding
from fewsense.runtime.core.verdict.standings import Standings, State
from fewsense.runtime.core.widths import AS_STATED
from harness.support import random_model

MODEL = random_model(2, 5, R=1.0)
BIASED = Finding.of(1, Fault(6.0, 1.0), firm=True)
FINDINGS = [
    BIASED,
    Finding.of(1, Fault(None, 5.0), firm=True),
    Finding.of(1, Fault(None, 0.0, 3.5), firm=True),
    *(Finding(cause, True, 1) for cause in (Cause.SILENT, Cause.REJECTED, Cause.IMPOSSIBLE)),
]


@pytest.fixture
def table():
    standings = Standings(MODEL, [])
    standings.enrol({0, 1, 2})
    return standings


def hear(table, step, error=0.0):
    rejected = [1] * (abs(error) > 5)
    heard = SimpleNamespace(step=step, rejected=rejected, widths=AS_STATED, score=lambda _: (error, 1.0))
    table.hear(1, heard)


def readings_to_come_back(table, first, every=1):
    for count in range(1, 1000):
        hear(table, first + count * every)
        if table.state(1) is State.SOUND:
            return count
    return None


@pytest.mark.parametrize("finding", FINDINGS, ids=lambda finding: finding.cause)
def test_every_cause_takes_the_same_way_out_and_back(table, finding):
    table.suspect(frozenset({1}))
    assert table.state(1) is State.SUSPECT
    table.put_out(finding, 10, 10.0)
    assert (table.state(1), table.out[1].cause, table.out[1].since) == (State.OUT, finding.cause, 10.0)
    assert (1 in table.disputed) == finding.cause.is_contradiction
    hear(table, 11)
    assert table.state(1) is State.PROBATION
    table.put_out(finding, 12, 12.0)
    assert (table.state(1), table.out[1].since) == (State.OUT, 10.0)
    for step in range(13, 100):
        hear(table, step, 6.0)
    assert table.state(1) is State.OUT
    assert readings_to_come_back(table, 100) == (20 if finding.fault else 10)
    assert not (table.faulty or table.lost or table.disputed)


def test_each_relapse_doubles_the_proof_up_to_a_limit_and_is_forgiven_in_time(table):
    needed = []
    for step in (0, 200, 400, 600, 800, 5000):
        table.put_out(BIASED, step, step)
        needed.append(readings_to_come_back(table, step))
    assert needed == [20, 40, 80, 160, 160, 20]


def test_a_slow_sensor_needs_fewer_readings(table):
    table.put_out(BIASED, 0, 0.0)
    assert readings_to_come_back(table, 0, every=30) == 4


def test_a_mismatch_withdraws_contradictions_but_not_a_frozen_value(table):
    table.put_out(BIASED, 0, 0.0)
    table.put_out(Finding.of(4, Fault(None, 0.0, 3.5), firm=True), 0, 0.0)
    table.withdraw_contradictions()
    assert list(table.out) == [4] and table.watched == {4}


def test_standings_pass_to_another_model_by_name(table):
    table.put_out(BIASED, 7, 7.0)
    table.put_out(Finding.of(4, Fault(None, 9.0), firm=True), 7, 7.0)
    other = Standings(MODEL.subset([1, 3]), [])
    other.restore(json.loads(json.dumps(table.saved())))
    assert other.out == {0: table.out[1]}
