"""What `fit` stores and shows of each sensor."""

import numpy as np
import pytest

from fewsense import Notice, fit
from fewsense.fitting.facts import sensor_facts
from fewsense.fitting.learn import fit_in_detail
from fewsense.fitting.overview import sensor_lines, understood
from fewsense.fitting.screening import screen
from fewsense.logs import read_log
from harness.logs import field, frame
from harness.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")


def facts_of(table):
    log = read_log(table)
    return sensor_facts(log, log.sensors, log.values)


@pytest.mark.parametrize("sleeps", [False, True])
def test_slow_late_and_asleep_are_not_absent(sleeps):
    steps, values = np.arange(1440), field(1440, 8)
    values[steps % 3 > 0, 0] = values[:700, 1] = values[1300:, 2] = np.nan
    values[np.random.default_rng(0).random(1440) < 0.3, 3] = np.nan
    values[(steps % 24 >= 12) & sleeps] = np.nan
    facts = facts_of(frame(values))
    np.testing.assert_allclose(facts["presence"], [1, 1, 0, 0.7, 1, 1, 1, 1], atol=0.04)
    assert facts["period"][:2].tolist() == [10800, 3600]


def test_the_plausible_range_allows_for_seasons_but_not_for_codes():
    room = (21 + (field(300, 1) - 20) / 4).round(1)
    room[100:106] = 21.15
    facts = facts_of(frame(room, ["room [°C]"]))
    [(low, high)] = facts["valid"]
    assert -127 < low < 0 < 45 < high < 85
    assert (facts["units"], facts["longest_repeat"][0]) == (["°C"], 5)


def test_a_meter_is_left_out_unless_kept_or_all_there_is():
    table = frame(field(200, 3))
    log = read_log(table.assign(t2=table.t2.cumsum()))
    assert screen(log, [], []).left_out == {"t2": "a running total"}
    assert not screen(log, [], ["t2"]).left_out
    assert not screen(read_log(table.cumsum()), [], []).left_out


def test_the_table_shows_what_was_understood():
    result = fit_in_detail(ROOT / "tests/samples/logs/dead_sensor.csv", states=2)
    lines = [" ".join(line.split()) for line in sensor_lines(understood(result.log, result.model))]
    assert lines[:2] == ["sensor unit range reports gaps", "old - 299.4 to 701.9 every 10 min 67% stopped"]


def test_habits_are_remembered():
    model = fit_in_detail(ROOT / "tests/samples/logs/ha_on_change.csv", states=2).model
    assert model.facts.on_change.tolist() == [1, 1]
    np.testing.assert_allclose(model.facts.longest_silence, 39 * 60, atol=2)


def test_a_short_log_is_told_what_it_cannot_know():
    with pytest.warns(
        Notice, match="only 24 steps, or 1 day.* no other weather.*optimistic.*goes on learning"
    ):
        fit(frame(field(24, 2)), states=1)
    week = fit_in_detail(frame(field(168, 2)), states=1)
    assert not week.caveat and not week.unseen
    assert "spans only 6 h" in fit_in_detail(frame(field(360, 2), period="min"), states=1).unseen
