"""Recordings and databases that are read a piece at a time."""

import gzip
import hashlib
import json
import sqlite3
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewsense
from fewsense import InputError, Notice, read_log
from fewsense.logs.formats import recorded_stream
from harness.logs import column, field

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

START, HEADER = 1_800_000_000, "time,sensor,value,unit,device,on_change\n"
VALUES = field(6000, 6).round(2)


def rows(steps):
    return "".join(f"{START + 10 * k},s/{j},{VALUES[k, j]},,,\n" for k in steps for j in range(6))


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(recorded_stream, "_SMALL_BYTES", 0)
    monkeypatch.setattr(recorded_stream, "_PIECE_BYTES", 20_000)


def test_a_log_reads_the_same_in_pieces_as_whole(tmp_path, request):
    (path := tmp_path / "log.csv").write_text(
        HEADER
        + f'{START},"door, east",1,%,door,1\n{START},junk,5,,,\n'
        + rows(range(300)).replace(str(START // 10_000), str(START // 10_000 - 1))
        + f"{START},,clock stepped,10000.0,1800,\n0,junk,withdrawn,,,\n"
        + f'{START + 3200},"door, east",unavailable,,,\n'
        + rows(range(300, 600))
        + f"{START + 6000},s/0,2"
    )
    whole = read_log(path)
    request.getfixturevalue("in_pieces")
    for log in (whole, read_log(path)):
        assert (log.sensors[0], log.units[0], log.devices[0]) == ("door, east", "%", "door")
        assert_array_equal(log.values[:, 1:], VALUES[:600])
        assert_array_equal(log.values[:, 0], [1] * 320 + [np.nan] * 280)


def test_lines_that_a_power_cut_damaged_cost_only_themselves(tmp_path, in_pieces):
    hole = f'{START + 995},"s/'.encode() + bytes(4096) + b"\xff1.5,,,\n" + bytes(9) + b"5,s/1,7,,,\n"
    (path := tmp_path / "log.csv").write_bytes(
        (HEADER + rows(range(100))).encode() + hole + rows(range(100, 200)).encode()
    )
    with pytest.warns(Notice, match="2 lines of the log, damaged"):
        assert_array_equal(read_log(path).values, VALUES[:200])


def test_files_that_logrotate_made_are_one_log(tmp_path, in_pieces):
    (tmp_path / "log.csv.2.gz").write_bytes(gzip.compress((HEADER + rows(range(100))).encode()))
    (tmp_path / "log.csv").write_text(HEADER + rows(range(100, 200)))
    (tmp_path / "site.toml").write_text("format = 1")
    assert_array_equal(read_log(tmp_path).values, VALUES[:200])
    assert_array_equal(read_log(tmp_path, since=START + 500, until=START + 1500).values, VALUES[50:150])


def test_too_many_readings_are_read_in_stretches_at_their_true_steps(tmp_path, in_pieces):
    valve = "".join(f"{START + 10 * k},valve,{k / 7},,v,1\n" for k in range(0, 6000, 250))
    (path := tmp_path / "log.csv").write_text(HEADER + valve + rows(range(6000)))
    with pytest.warns(Notice, match="36,024 readings.*2 stretches"):
        log = read_log(path, most_readings=9000)
    heard = np.isfinite(log.values[:, :6]).all(axis=1)
    assert 1400 < heard.sum() < 1600 and (log.steps[0], log.steps[-1]) == (0, 5999)
    assert_array_equal(log.values[heard, :6], VALUES[log.steps[heard]])
    assert_allclose(column(log, "valve")[heard], log.steps[heard] // 250 * 250 / 7)
    coarse = read_log(path, most_readings=9000, dt=300)
    assert coarse.steps is None and len(coarse.values) == 201 and np.isfinite(coarse.values[:200]).all()


def test_the_memory_of_reading_does_not_grow_with_the_log(tmp_path, in_pieces):
    peaks = []
    for steps in (1500, 6000):
        (path := tmp_path / "log.csv").write_text(HEADER + rows(range(steps)))
        tracemalloc.start()
        read_log(path, most_readings=6000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]


@pytest.mark.slow
def test_a_model_from_stretches_is_nearly_that_of_the_whole(tmp_path, in_pieces):
    (path := tmp_path / "log.csv").write_text(HEADER + rows(range(6000)))
    errors = []
    for most in (12_000, 36_000):
        model = fewsense.fit(path, most_readings=most, states=6)
        replay = fewsense.Replay(fewsense.plan_for(model, ["s/0", "s/1", "s/2"]), path, since=START + 50_000)
        errors.append(np.std((replay.estimates() - VALUES[5000:])[:, 3:]))
        assert (model.dt, model.facts.period.tolist(), model.facts.presence.min()) == (10, [10] * 6, 1)
    assert errors[0] < 1.1 * errors[1]


def fingerprints(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in folder.iterdir()}


def home_assistant(path):
    """The tables and columns that matter, as of schema 43. It is left open, as a running instance has it."""
    database = sqlite3.connect(path, isolation_level=None)
    database.executescript(
        """PRAGMA journal_mode = WAL; BEGIN;
        CREATE TABLE states (state_id INTEGER PRIMARY KEY, entity_id CHAR(0), state VARCHAR(255),
            attributes, last_updated, last_updated_ts FLOAT, attributes_id INT, metadata_id INT);
        CREATE TABLE states_meta (metadata_id INTEGER PRIMARY KEY, entity_id VARCHAR(255));
        CREATE TABLE state_attributes (attributes_id INTEGER PRIMARY KEY, shared_attrs TEXT);
        CREATE TABLE statistics (metadata_id INT, start CHAR(0), start_ts FLOAT, mean FLOAT, sum FLOAT);
        CREATE TABLE statistics_meta (id INTEGER PRIMARY KEY, statistic_id TEXT, unit_of_measurement TEXT);
        INSERT INTO statistics_meta VALUES (1, 'sensor.attic', '°C'), (2, 'sensor.hall', '°C');"""
    )
    entities = ["sensor.attic", "sensor.hall", "light.desk", "sensor.fewsense_main_loft", "sensor.mood"]
    database.executemany("INSERT INTO states_meta VALUES (?, ?)", enumerate(entities))
    units = [json.dumps({"unit_of_measurement": unit}) for unit in ("°C", "°F")]
    database.executemany("INSERT INTO state_attributes VALUES (?, ?)", enumerate(units))
    for k, (attic, hall) in enumerate(VALUES[:100, :2].tolist()):
        states = [
            attic if k < 50 else attic * 1.8 + 32,
            "unavailable" if k == 7 else hall,
            "on",
            k % 7,
            "calm",
        ]
        database.executemany(
            "INSERT INTO states (state, last_updated_ts, attributes_id, metadata_id) VALUES (?, ?, ?, ?)",
            [(str(state), START + 60 * k, int(k >= 50 and not j), j) for j, state in enumerate(states)],
        )
        means = [(j + 1, START - 3600 * (100 - k), VALUES[k, j + 2]) for j in range(2)]
        database.executemany("INSERT INTO statistics (metadata_id, start_ts, mean) VALUES (?, ?, ?)", means)
    database.execute("COMMIT")
    return database


def test_home_assistant_s_database_is_read_and_left_untouched(tmp_path):
    expected, path = VALUES[:100, :2].copy(), tmp_path / "home-assistant_v2.db"
    expected[7, 1] = np.nan
    with closing(home_assistant(path)):
        before = {name: digest for name, digest in fingerprints(tmp_path).items() if "shm" not in name}
        with pytest.warns(Notice, match="give --dt 3600"):
            running = read_log(path)
        assert before.items() < fingerprints(tmp_path).items()
    before = fingerprints(tmp_path)
    for log in (running, read_log(path)):
        assert (log.sensors, log.units, log.dt) == (("sensor.attic", "sensor.hall"), ("°C", "°C"), 60)
        assert_allclose(log.values, expected)
    assert_array_equal(read_log(path, dt=3600).values, VALUES[:100, 2:4])
    assert fingerprints(tmp_path) == before


def test_an_older_home_assistant_s_database(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as database, database:
        database.execute("CREATE TABLE states (entity_id, state, attributes, last_updated DATETIME)")
        database.executemany(
            "INSERT INTO states VALUES ('sensor.a', ?, '{\"unit_of_measurement\": \"W\"}', ?)",
            [(str(VALUES[k, 0]), f"2027-01-15 08:{k:02}:00.000000") for k in range(40)],
        )
    log = read_log(tmp_path / "old.db")
    assert (log.start, log.units, log.values[:, 0].tolist()) == (START, ("W",), VALUES[:40, 0].tolist())


def test_weewx_s_archive_in_two_systems_of_units(tmp_path):
    celsius, speed = VALUES[:80, 0], VALUES[:80, 1]
    with closing(sqlite3.connect(tmp_path / "weewx.sdb")) as database, database:
        database.execute(
            "CREATE TABLE archive (dateTime, usUnits, interval, outTemp, windSpeed, UV, rxCheckPercent)"
        )
        database.executemany(
            "INSERT INTO archive VALUES (?, ?, 5, ?, ?, NULL, ?)",
            [
                (START + 300 * k, *((17, c, v) if k < 40 else (1, c * 1.8 + 32, v / 0.44704)), 90 + k % 9)
                for k, (c, v) in enumerate(zip(celsius, speed, strict=True))
            ],
        )
    log = read_log(tmp_path / "weewx.sdb")
    assert (log.sensors, log.units, log.dt) == (("outTemp", "windSpeed"), ("°C", "m/s"), 300)
    assert_allclose(log.values, VALUES[:80, :2])


def test_another_database_or_a_damaged_one_is_refused(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "other.db")) as database, database:
        database.execute("CREATE TABLE orders (price)")
    with pytest.raises(InputError, match="its tables are 'orders'"):
        read_log(path)
    path.write_bytes(path.read_bytes()[:16] + b"\xff" * 5000)
    with pytest.raises(InputError, match="cannot be read"):
        read_log(path)
