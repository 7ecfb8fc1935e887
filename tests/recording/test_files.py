"""What becomes of a recording's files over months."""

import json
import os
import shutil
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fewsense import InputError, read_log
from fewsense.recording import clock_steps, log_file
from fewsense.recording.log_file import LogFile
from fewsense.recording.recorder import Recorder
from fewsense.recording.site_file import site_text, write_unless_edited
from fewsense.recording.survey import Survey
from fewsense.runtime.config.addresses import parse_broker
from fewsense.runtime.config.config_file import load_settings
from fewsense.runtime.config.settings import Settings
from harness.logs import field
from harness.messages import START
from harness.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

VALUES = field(3000, 2).round(2)
RELEASED = ROOT / "tests/samples/recording-v1"


def hear(survey, steps, error=0.0):
    for k in steps:
        for j, name in enumerate("ab"):
            survey.take(name, f"{VALUES[k, j]} W".encode(), False, START + 10 * k + error)
        survey.log.flush()


@pytest.mark.parametrize("how", ["moved", "truncated"])
def test_a_log_that_is_rotated_loses_nothing(tmp_path, how):
    survey, notes = Survey(LogFile(path := tmp_path / "log.csv")), []
    survey.log.on_note = notes.append
    hear(survey, range(30))
    shutil.copy(path, tmp_path / "log.csv.1")
    path.unlink() if how == "moved" else os.truncate(path, 0)
    hear(survey, range(30, 60))
    survey.log.close()
    assert len(notes) == 1 and read_log(path).units == ("W", "W")
    assert_array_equal(read_log(tmp_path).values, VALUES[:60])


def test_the_log_keeps_within_its_bound_and_says_what_it_drops(tmp_path):
    survey, notes = Survey(LogFile(path := tmp_path / "log.csv", most_bytes=24_000)), []
    for start in range(0, 3000, 10):
        hear(survey, range(start, start + 10))
        assert sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file()) <= 24_000
        notes += survey.log.parts.tidy()
    survey.log.close()
    log = read_log(path)
    assert 1000 < len(log.values) < 3000
    assert_array_equal(log.values, VALUES[-len(log.values) :])
    assert time.strftime("Dropped the readings before %Y-%m-%d %H:%M", time.gmtime(log.start)) in notes[-1]


@pytest.mark.parametrize("small", [True, False])
@pytest.mark.parametrize("error", [300, -365 * 86400])
def test_a_step_of_the_clock_leaves_one_unbroken_log(tmp_path, monkeypatch, error, small):
    monkeypatch.setattr(log_file, "_LARGEST_TO_REWRITE", 10**6 * small)
    earlier = Survey(LogFile(path := tmp_path / "log.csv"))
    hear(earlier, range(20))
    earlier.log.close()
    survey = Survey(LogFile(path))
    hear(survey, range(20, 70), error)
    survey.clock_stepped(-error, START + 695)
    hear(survey, range(70, 99))
    survey.finish()
    survey.log.close()
    assert ("clock stepped" in path.read_text()) != small
    assert_array_equal(read_log(path).values, VALUES[:99])


def test_a_step_is_seen_and_what_was_queued_before_it_is_moved(monkeypatch):
    steps, wall = clock_steps.ClockSteps(), time.time
    queued = wall()
    assert not steps.look()
    monkeypatch.setattr(time, "time", lambda: wall() - 3600)
    assert (steps.look(), steps.look()) == (pytest.approx(-3600, abs=0.5), 0)
    assert [steps.corrected(queued), steps.corrected(queued - 3600)] == pytest.approx(
        [queued - 3600] * 2, abs=0.5
    )


@pytest.mark.parametrize("known", [True, False])
def test_a_backlog_keeps_its_own_stamps(tmp_path, known):
    def send(survey, stamp, arrival):
        survey.take("a", json.dumps({"t": START + stamp, "v": stamp % 7}).encode(), False, START + arrival)

    first = Survey(LogFile(tmp_path / "first.csv"))
    for k in range(20):
        send(first, 10 * k + 0.25, 10 * k + 0.3)
    first.log.close()
    survey = Survey(LogFile(tmp_path / "log.csv"))
    if known:
        survey.restore(json.loads(json.dumps(first.saved())))
    stamps = 1000.25 + 10 * np.arange(400)
    for k, stamp in enumerate(stamps.tolist()):
        send(survey, stamp, max(4000 + k / 200, stamp + 0.05))
    survey.log.close()
    logged = np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1, usecols=0) - START
    assert_array_equal(logged[not known :], stamps[not known :])
    assert survey.tables() == {"a": {"topic": "a"}} and survey.lateness == 10


@pytest.mark.parametrize("password", ["made#up", "made/up", "made?up", "ma@de:up", "1234#made"])
@pytest.mark.parametrize("place", ["mqtt://{}@host:1884", "wss://{}@host/mqtt"])
def test_no_password_is_written(tmp_path, place, password):
    url = place.format(f"me:{password}")
    (path := tmp_path / "site.toml").write_text(
        text := site_text(Settings(broker=url), {"a": {"topic": "a"}}, 0)
    )
    written = parse_broker(load_settings(path).broker)
    assert "made" not in text and "up@" not in text
    assert (written.host, written.username, written.password) == ("host", "me", None)


def test_another_recording_s_configuration_is_not_replaced(tmp_path):
    def write(log, topic, **options):
        text = site_text(Settings(), {"a": {"topic": topic}}, 0, log=log)
        return write_unless_edited(tmp_path / "site.toml", text, **options).name

    assert write("", "site/a") == "site.toml"  # as it was written before it named its log
    assert write("barn.csv", "barn/a", resumed=False) == write("barn.csv", "barn/b") == "site.new.toml"
    assert write("log.csv", "site/b") == write("log.csv", "other/c", resumed=False) == "site.toml"
    assert write("shed.csv", "shed/a") == "site.new2.toml"


def test_a_recording_of_the_first_format_goes_on(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    before = read_log(tmp_path / "log.csv")
    recorder = Recorder(Settings(), ["#"], tmp_path / "log.csv", tmp_path / "site.toml")
    survey = recorder.survey
    assert site_text(Settings(), survey.tables(), 0) == (RELEASED / "site.toml").read_text()
    survey.take("up", b'{"id": 5000, "temp": 7.5, "n": 99}', False, START + 400)
    survey.log.close()
    after = read_log(tmp_path / "log.csv")
    assert after.sensors == before.sensors == ("radio/M/7/temperature_C", "up/temp")
    assert after.values[-1, 1] == 7.5
    (tmp_path / "log.csv.state").write_text('{"format": 99}')
    with pytest.raises(InputError, match="Upgrade fewsense"):
        Recorder(Settings(), ["#"], tmp_path / "log.csv", tmp_path / "site.toml")


@pytest.mark.parametrize("paused", [True, False])
def test_unstamped_readings_that_waited_are_not_logged_as_new(tmp_path, paused):
    survey = Survey(LogFile(path := tmp_path / "log.csv"))
    hear(survey, range(20))
    survey.lull_ended(START + 390, paused=paused)
    for k in range(20, 40):
        hear(survey, [k], 390 - 10 * k)
    hear(survey, range(40, 60))
    survey.log.close()
    expected = VALUES[:60].copy()
    expected[20 : 39 + paused] = np.nan
    assert_array_equal(read_log(path).values, expected)
    assert survey.undated == np.isnan(expected).sum()
