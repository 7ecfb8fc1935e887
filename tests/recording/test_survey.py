"""What `record` makes of messages, on made-up time."""

import csv
import json
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fewsense import InputError
from fewsense.recording.log_file import LogFile
from fewsense.recording.site_file import site_text, write_unless_edited
from fewsense.recording.survey import Survey
from fewsense.runtime.config.config_file import load_settings
from fewsense.runtime.config.settings import Settings
from harness.mixed_site import NAMES, MixedSite
from tests.runtime.hearing import NOW, Notes


class Session:
    def __init__(self, path, **options):
        self.survey = Survey(LogFile(path), **options)

    def play(self, messages):
        """Each is (seconds from NOW, topic, payload), and may end in True for a retained one."""
        for at, topic, payload, *retained in messages:
            payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
            self.survey.take(topic, payload, bool(retained), NOW + at)
            self.survey.review()
        return self

    def rows(self, sensor=None):
        self.survey.finish()
        self.survey.log.flush()
        rows = csv.DictReader(self.survey.log.path.read_text().splitlines())
        return [row for row in rows if sensor in (None, row["sensor"])]

    @property
    def names(self):
        return {row["sensor"] for row in self.rows()}

    def column(self, sensor, title):
        return [row[title] for row in self.rows(sensor)]


@pytest.fixture
def session(tmp_path):
    sessions = []

    def begin(**options):
        sessions.append(Session(tmp_path / "log.csv", **options))
        return sessions[-1]

    yield begin
    for each in sessions:
        each.survey.log.close()


def configured(tables):
    document = tomllib.loads(site_text(Settings(), tables, 0))
    return {key: document[key] for key in ("defaults", "sensors") if key in document}


def test_run_reads_what_was_logged_under_the_same_names(session):
    site = MixedSite()
    others = [
        ("sensors/plain", lambda k: {"t": NOW + k, "v": k % 3}),
        (
            "gateway",
            lambda k: {
                "timestamp": 1e3 * (NOW + k),
                "values": [{"id": "A.b", "v": str(k % 5), "q": True, "t": 1e3 * (NOW + k)}],
            },
        ),
        (
            "batch",
            lambda k: {"r": [{"ts": 10**9 * int(NOW + k) - ago, "x": k % 4} for ago in (5 * 10**8, 0)]},
        ),
        ("lines", lambda k: f"air,room=a temp={k % 7} {int(NOW + k)}000000000".encode()),
        ("meter", lambda k: b"973 W" if k % 2 == 0 else b"1.5 kW"),
        ("=odd/na*me", lambda k: {"a.b": k % 2, "list": [k % 3, 1]}),
    ]
    messages = [
        (k, topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode())
        for k in range(40)
        for topic, payload in site.step(NOW + k)[1] + [(topic, make(k)) for topic, make in others]
    ]
    recorded = session().play(messages)
    assert len(recorded.names - set(NAMES)) == 8 and recorded.names > set(NAMES)
    notes = Notes(sorted(recorded.names), **configured(recorded.survey.tables()))
    read = [
        (n, v, t or NOW + k) for k, *message in messages for n, v, t in notes.readings(*message, now=NOW + k)
    ]
    assert sorted(read) == sorted((r["sensor"], float(r["value"]), float(r["time"])) for r in recorded.rows())
    assert {row["device"] for row in recorded.rows() if "rtl" in row["sensor"]} == {"", "rtl_433/events"}
    assert not [row for row in recorded.rows() if row["sensor"][0] == "=" or row["device"][:1] == "="]


def test_ids_counters_stamps_and_own_topics_are_left_out(session):
    def message(k):
        others = {
            "seq": k,
            "uptime": 9 * k,
            "n": 40 + k,
            "sent": 1e3 * (NOW + k),
            "fw_version": 77,
            "Wifi": {"Signal": -k % 5},
        }
        return {"temp": 20 + k / 10, "people_count": k % 3, "on": True} | others

    topics = ("room", "fewsense/main/virtual/room", "$SYS/broker/load", "room/set", "zigbee2mqtt/bridge/info")
    recorded = session(keep=["*/uptime"], skip=["*/people*"]).play(
        (k, t, message(k)) for k in range(20) for t in topics
    )
    assert recorded.names == {"room/temp", "room/uptime"}
    assert recorded.survey.all_left_out()["room/n"] == "a counter"


def test_an_id_is_the_same_however_it_is_written(session):
    spellings = [1, 1.0, 2.0, 2.0, " x", "x "]
    recorded = session().play((k, "a", {"id": each, "T": k}) for k, each in enumerate(spellings))
    assert [row["sensor"] for row in recorded.rows()] == ["a/1/T"] * 2 + ["a/2/T"] * 2 + ["a/x/T"] * 2
    notes = Notes(sorted(recorded.names), **configured(recorded.survey.tables()))
    assert all(notes.readings("a", json.dumps({"id": each, "T": 0})) for each in spellings)


def test_a_rising_reading_comes_back_whole_when_it_falls(session):
    values = [*range(400, 420), 418]
    recorded = session().play((k, "a", {"x": value}) for k, value in enumerate(values))
    assert recorded.column("a/x", "value") == list(map(str, values))


def test_an_id_that_never_repeats_is_the_message_s_own_and_a_passer_by_is_dropped(session):
    own = [(k, "a", {"id": 1000 + k, "temp": k % 5}) for k in range(30)]
    radios = [(k, "radio", {"model": "M", "id": k if k % 2 else "home", "temp": 1}) for k in range(30)]
    recorded = session().play(sorted(own + radios, key=lambda message: message[0]))
    assert recorded.names == {"a/temp", "radio/M/home/temp"}
    assert (len(recorded.rows("a/temp")), len(recorded.rows("radio/M/home/temp"))) == (30, 15)


@pytest.mark.parametrize(
    ("stamp", "sound"),
    [
        (lambda t: t - 0.3, True),
        (lambda t: t - 3600, False),
        (lambda t: t + 20, False),
        (lambda t: t - NOW + 1e9, False),
        (lambda t: NOW + 0.5, False),
    ],
    ids=["sound", "an hour behind", "ahead", "years behind", "stopped"],
)
def test_a_stamp_is_used_only_if_its_clock_is_sound(session, stamp, sound):
    recorded = session().play((10 * k, "a", {"t": stamp(NOW + 10 * k), "v": k % 2}) for k in range(60))
    assert float(recorded.column("a", "time")[-1]) == pytest.approx(NOW + 590 - 0.3 * sound, abs=1e-3)
    assert recorded.survey.tables()["a"] == {"topic": "a"} | ({} if sound else {"time_field": ""})


def test_stored_readings_keep_their_stamps(session):
    arrivals = [k + 0.1 if k < 20 else max(k + 0.1, 50) for k in range(60)]
    recorded = session().play((at, "a", {"t": NOW + k + 0.05, "v": k % 2}) for k, at in enumerate(arrivals))
    assert list(map(float, recorded.column("a", "time"))) == [NOW + k + 0.05 for k in range(60)]


def test_batches_keep_their_stamps_and_raise_lateness(session):
    batches = [
        (k + 29.5, "a", [{"t": NOW + j, "v": j % 2} for j in range(k, k + 30)]) for k in range(0, 600, 30)
    ]
    recorded = session().play(batches)
    assert list(map(float, recorded.column("a", "time")))[30:] == [NOW + k for k in range(30, 600)]
    assert recorded.survey.lateness == 60


def reports(kind, seed):
    rng = np.random.default_rng(seed)
    y, last, sent_at = np.cumsum(0.05 * rng.normal(size=1500)) + 0.01 * rng.normal(size=1500), np.inf, 0
    for k, value in enumerate(y.round(1) if "rounded" in kind else y):
        due = {
            "dead band": abs(value - last) > 0.2,
            "dead band and heartbeat": abs(value - last) > 0.2 or k - sent_at >= 30,
            "rounded, on change": value != last,
            "periodic, lossy": k % 10 == 0 and rng.random() > 0.3,
            "rounded, periodic, lossy": k % 10 == 0 and rng.random() > 0.3,
            "at random": rng.random() < 0.1,
        }[kind]
        if due:
            last, sent_at = value, k
            yield k + 0.1 * rng.random(), f"s{seed}", float(value)


@pytest.mark.parametrize(
    ("kind", "on_change"),
    [
        ("dead band", True),
        ("dead band and heartbeat", True),
        ("rounded, on change", True),
        ("periodic, lossy", False),
        ("rounded, periodic, lossy", False),
        ("at random", False),
    ],
)
def test_reporting_on_change_is_told_from_loss_and_jitter(session, kind, on_change):
    recorded = session().play(message for seed in range(8) for message in reports(kind, seed))
    flags = {row["sensor"]: row["on_change"] for row in recorded.rows() if row["on_change"]}
    assert list(flags.values()) == [str(int(on_change))] * 8
    assert [table.get("on_change", False) for table in recorded.survey.tables().values()] == [on_change] * 8


def test_a_held_value_starts_from_what_is_retained_and_ends_with_its_device_or_the_listener(session):
    changes = [(at, "node/t", at % 13) for at in (1, 2, 9, 10, 11, 30, 31, 32)]
    stale = [(0, "old", 9, True), *((k, "old", k % 2) for k in range(1, 9))]
    recorded = session().play([(0, "node/t", 5, True), *changes, (40, "node/status", b"offline"), *stale])
    recorded.play([(50, "node/t", 1)]).survey.missed(NOW + 60, NOW + 99)
    rows = sorted((float(row["time"]) - NOW, row["value"]) for row in recorded.rows("node/t"))
    assert rows[0] == (0, "5") and rows[-3:] == [(40, "unavailable"), (50, "1"), (60, "unavailable")]
    assert recorded.survey.tables()["node/t"]["availability_topic"] == "node/status"
    assert set(recorded.column("old", "value")) == {"0", "1"}


def test_topics_beyond_the_limit_are_counted_and_not_kept(session):
    recorded = session(most_topics=3).play((k, f"t{k % 10}", k) for k in range(20))
    assert recorded.names == {"t0", "t1", "t2"} and recorded.survey.over_limit == 14


def test_a_later_recording_knows_the_sensors_that_it_does_not_hear(session):
    site = MixedSite()
    first = session().play((k, *message) for k in range(30) for message in site.step(NOW + k)[1])
    first.survey.log.close()
    second = session()
    second.survey.restore(json.loads(json.dumps(first.survey.saved())))
    assert second.survey.tables() == first.survey.tables()


def test_another_file_is_not_appended_to(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,a,b\n1,2,3")
    with pytest.raises(InputError, match="left alone"):
        LogFile(path)
    assert path.read_text() == "time,a,b\n1,2,3"


def test_two_hundred_sensors_take_a_few_lines():
    tables = {
        f"zigbee2mqtt/Room {i}/temperature": {"topic": f"zigbee2mqtt/Room {i}", "field": "temperature"}
        for i in range(100)
    }
    tables |= {
        (name := f"homeassistant/sensor/k{i}/state"): {"topic": name, "on_change": True} for i in range(100)
    }
    tables["homeassistant/sensor/k7/state"].pop("on_change")
    assert len(site_text(Settings(), tables, 0).splitlines()) < 25


LEVELS = st.lists(st.sampled_from(["a", "b", "5", 'q"é', "{1}", "x.y"]), min_size=1, max_size=3).map("/".join)
TABLES = st.fixed_dictionaries(
    {"topic": LEVELS},
    optional={
        "field": st.sampled_from(["a", "b", "x.y", "r[id=5].v"]),
        "match": st.fixed_dictionaries({"id": st.sampled_from(["5", "a"])}),
        "on_change": st.just(True),
        "unit": st.sampled_from(["K", "%"]),
    },
)


@settings(max_examples=150)
@given(st.lists(TABLES, max_size=14))
def test_patterns_give_each_sensor_exactly_its_table(found):
    tables = {
        "/".join([t["topic"], *t.get("match", {}).values(), *t.get("field", "").split()]): t for t in found
    }
    loaded = Settings(**configured(tables))
    for name, table in tables.items():
        source = {
            key: value for key, value in loaded.source(name).model_dump(exclude_unset=True).items() if value
        }
        assert source | {"topic": source["topic"].replace("{sensor}", name)} == table


def test_the_configuration_works_from_any_folder_holds_no_password_and_is_not_written_over(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    login = Settings(broker="mqtts://me:hunter2@localhost", mqtt={"ca_file": "ca.pem", "qos": 1})
    (folder := tmp_path / "elsewhere").mkdir()
    text, path = site_text(login, {"a": {"topic": "a"}}, 40), folder / "site.toml"
    assert (
        write_unless_edited(path, text) == write_unless_edited(path, text) == path and "hunter2" not in text
    )
    loaded = load_settings(path)
    assert (loaded.plan, loaded.mqtt.ca_file, loaded.lateness) == (
        folder / "plan.json",
        tmp_path / "ca.pem",
        40,
    )
    for edited in (text + "[sensors.a]\n", text.replace("40", "41"), "# mine"):
        path.write_text(edited)
        assert write_unless_edited(path, text) == folder / "site.new.toml" and path.read_text() == edited
