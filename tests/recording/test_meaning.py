"""`record`, the log reader and `run` find the same sensors and the same values in a stream of messages."""

import json
import unicodedata
import warnings

import numpy as np
import pytest

from fewsense import Notice, read_log
from fewsense.readings.payloads.found import UNREAD
from fewsense.recording.log_file import LogFile
from fewsense.recording.survey import Survey
from harness.logs import fading
from harness.messages import START, captured, encoded, from_capture, heard_live, recorded
from harness.support import ROOT
from tests.runtime.hearing import Notes

SAMPLES = ROOT / "tests/samples/payloads"
ROUNDS = 40


def wave(seed, level, count=ROUNDS):
    return (level + fading(np.random.default_rng(seed), count, 0.95)).round(2).tolist()


SERIES = [wave(seed, level) for seed, level in enumerate((10, 20, 30))]


@pytest.fixture
def agreed(tmp_path):
    def by_all_three(messages):
        survey, logged = recorded(messages, tmp_path / "log.csv")
        for other in (captured(messages, tmp_path / "capture.txt"), heard_live(messages, survey.tables())):
            assert other.keys() == logged.keys()
            for name, values in logged.items():
                assert other[name] == pytest.approx(values), name
        return logged

    return by_all_three


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("merged_from", [10, 20, 30]),
        ("merged_idx", [10, 20, 30]),
        ("tagged_batch", [10, 20, 30]),
        ("merged_sensor_type", [52, 80, 900]),
        ("device_as_key", [6, 26]),
        ("unit_switch", [20, 21]),
        ("opcua_bad_status", [60, 69]),
        ("lora_link_fields", [10, 11]),
        ("own_echo", [20]),
    ],
)
def test_payloads_of_real_systems(agreed, name, levels):
    series = sorted(agreed(from_capture(SAMPLES / f"{name}.txt")).values(), key=np.mean)
    assert len(series) == len(levels)
    for values, level in zip(series, levels, strict=True):
        assert np.abs(np.array(values) - level).max() < 2.5


SHAPES = {
    "a word": lambda j, v: {"wer": "xyz"[j], "wert": v},
    "a number": lambda j, v: {"k": 1 + j, "x": v},
    "nested": lambda j, v: {"head": {"origin": {"knoten": 700 + 3 * j}}, "body": {"x": v}},
    "in an array of one": lambda j, v: {"rows": [{"about": {"pkt": f"p{j}"}, "x": v}]},
    "the unit alone": lambda j, v: {"value": v, "unit": "%VW"[j]},
    "a row": lambda j, v: ["abc"[j], v],
    "a row with a number": lambda j, v: [7 + j, v],
    "joined cells": lambda j, v: f"dev{j};{v}",
    "a decimal": lambda j, v: {"k": 0.5 + j, "x": v},
    "a decimal as text": lambda j, v: {"k": ["1.1", "1.10", "1.2"][j], "x": v},
    "a decimal id": lambda j, v: {"id": 1.25 * j, "x": v},
    "a phase": lambda j, v: {"phase": f"L{j}", "x": v},
    "a running number": lambda j, v: {"no": j, "x": v},
    "a key": lambda j, v: {f"Pump {j}": {"x": v}},
    "a label that one lacks": lambda j, v: {"id": "m", "x": v} | ({"leg": f"L{j}"} if j else {}),
    "line protocol": lambda j, v: f"power,meter=m{f',phase=L{j}' * bool(j)} watts={v}",
}


@pytest.mark.parametrize("timing", ["in turn", "at random", "together"])
@pytest.mark.parametrize("shape", SHAPES)
def test_devices_on_one_topic_are_told_apart(agreed, shape, timing):
    rng = np.random.default_rng(0)
    times = {
        "in turn": 60.0 * np.arange(ROUNDS) + 20 * np.arange(3)[:, None],
        "at random": rng.exponential(60, (3, ROUNDS)).cumsum(axis=1) + 1,
        "together": 60.0 * np.arange(ROUNDS) + np.zeros((3, 1)),
    }[timing]
    messages = [(times[j, k], "up", SHAPES[shape](j, SERIES[j][k])) for j in range(3) for k in range(ROUNDS)]
    assert sorted(agreed(encoded(messages)).values()) == SERIES


def test_items_that_change_places_are_known_by_two_labels(agreed):
    rng, series = np.random.default_rng(0), [*SERIES, wave(3, 40)]
    messages = [
        (
            10 * k,
            "gw",
            [{"wo": "ab"[j // 2], "was": "tu"[j % 2], "x": series[j][k]} for j in rng.permutation(4)],
        )
        for k in range(ROUNDS)
    ]
    assert sorted(agreed(encoded(messages)).values()) == series


def test_a_boolean_tells_devices_apart_only_if_each_value_keeps_a_beat(agreed):
    level = np.random.default_rng(0).choice([10, 50], 200) + np.array(wave(0, 0, 200))
    messages = [
        (60 * k + 9 * j, "up", {"innen": j == 1, "x": SERIES[j][k]}) for j in (0, 1) for k in range(ROUNDS)
    ]
    messages += [(60 * k, "one", {"hoch": bool(value > 30), "x": value}) for k, value in enumerate(level)]
    assert agreed(encoded(messages)) == {
        "up/false/x": SERIES[0],
        "up/true/x": SERIES[1],
        "one/x": level.tolist(),
    }


def test_rows_that_change_places_are_known_by_their_names(agreed):
    rng = np.random.default_rng(0)
    messages = [(10 * k, "gw", [["abc"[j], SERIES[j][k]] for j in rng.permutation(3)]) for k in range(ROUNDS)]
    assert agreed(encoded(messages)) == {f"gw/{name}.1": SERIES[j] for j, name in enumerate("abc")}


def test_a_device_on_the_half_step_has_one_reading_in_each_step(tmp_path):
    messages = [(10 * k + 5 * j, f"site/{j}", SERIES[j][k]) for j in range(2) for k in range(ROUNDS)]
    captured(encoded(messages), tmp_path / "capture.txt")
    values = read_log(tmp_path / "capture.txt").values
    assert [values[:-1, 0].tolist(), values[1:, 1].tolist()] == SERIES[:2]


def test_devices_of_one_level_are_told_apart_by_their_beats(agreed):
    series = [wave(seed, 20) for seed in range(3)]
    messages = [
        (60 * k + 3 * j, "up", {"n": 5 + j, "x": series[j][k]}) for j in range(3) for k in range(ROUNDS)
    ]
    assert sorted(agreed(encoded(messages)).values()) == sorted(series)


IDLE = {
    "a gateway": lambda rng, k: {"via": f"gw{rng.integers(3)}"},
    "a radio channel": lambda rng, k: {"channel": int(rng.integers(8))},
    "a rolling id": lambda rng, k: {"id": k % 16},
    "the message's own id": lambda rng, k: {"reading_id": int(rng.integers(2**31))},
    "a flag": lambda rng, k: {"ack": bool(rng.integers(2))},
    "a word in turn": lambda rng, k: {"slot": "abc"[k % 3]},
}


@pytest.mark.parametrize("label", IDLE)
def test_a_field_that_explains_nothing_splits_nothing(agreed, label):
    rng, values = np.random.default_rng(0), wave(0, 20, 200)
    messages = [(60 * k, "up", IDLE[label](rng, k) | {"temp": value}) for k, value in enumerate(values)]
    assert agreed(encoded(messages)) == {"up/temp": values}


def test_a_mode_or_a_second_reading_is_no_id(agreed):
    rng = np.random.default_rng(0)
    on, level = rng.random(200) < 0.5, rng.normal(500, 10, 200)
    messages = [(7 * k, "plug", {"state": ["OFF", "ON"][k % 2], "p": k % 2 * level[k]}) for k in range(200)]
    messages += [(7 * k, "twin", {"a": round(level[k]), "b": level[k] + 0.1 * on[k]}) for k in range(200)]
    messages += [(7 * k, "pump", {"running": bool(k % 2), "p": k % 2 * level[k]}) for k in range(200)]
    messages += [(7 * k, "coarse", {"a": round(level[k] / 8) / 2, "b": level[k]}) for k in range(200)]
    assert agreed(encoded(messages)).keys() == {
        "plug/p",
        "twin/a",
        "twin/b",
        "pump/p",
        "coarse/a",
        "coarse/b",
    }


@pytest.mark.parametrize(
    ("key", "count", "period"), [("meter_id", 24, 7200), ("id", 24, 7200), ("z", 1100, 60)]
)
def test_many_ids_and_slow_ones(agreed, key, count, period):
    noise = np.random.default_rng(0).normal(size=(4, count))
    messages = [
        (period * (k + j / count), "up", {key: f"m{j}", "temp": round(10 + 7 * j % 20 + noise[k, j], 2)})
        for k in range(4)
        for j in range(count)
    ]
    assert list(map(len, agreed(encoded(messages)).values())) == [4] * count


@pytest.mark.parametrize(("old", "new"), [(21, 22), (2.5, 3.5), (True, False)])
def test_a_device_that_had_the_topic_to_itself_keeps_its_name(tmp_path, old, new):
    first = wave(0, 10, 200)
    messages = [(60 * k, "up", {"idx": old, "x": value}) for k, value in enumerate(first)]
    messages += [(60 * (160 + k) + 7, "up", {"idx": new, "x": value}) for k, value in enumerate(SERIES[2])]
    survey, logged = recorded(encoded(messages), tmp_path / "log.csv")
    assert (
        logged
        == heard_live(encoded(messages), survey.tables())
        == {"up/x": first, f"up/{json.dumps(new)}/x": SERIES[2]}
    )


@pytest.mark.parametrize(
    "marked",
    [
        lambda v, bad: {"value": v, "status": "SensorFault" if bad else "ok"},
        lambda v, bad: {"Value": v} | ({"StatusCode": 0x808C0000} if bad else {}),
        lambda v, bad: {"temp": v, "valid": not bad},
        lambda v, bad: {"temp": v, "tempQuality": "Uncertain" if bad else "Good"},
        lambda v, bad: {"x": v, "error": bad},
        lambda v, bad: {"value": v, "state": "FAULT" if bad else "OK"},
        lambda v, bad: f'm x={v},quality="{"bad" if bad else "good"}"',
        lambda v, bad: {"v": v, "q": 24 if bad else 192},
    ],
)
def test_a_value_marked_bad_is_a_gap_and_the_mark_is_no_sensor(agreed, marked):
    messages = [(k, "a", marked(0.0 if k % 9 == 8 else v, k % 9 == 8)) for k, v in enumerate(SERIES[1])]
    assert list(agreed(encoded(messages)).values()) == [[v for k, v in enumerate(SERIES[1]) if k % 9 < 8]]


def test_marks_and_units_are_obeyed_by_a_table_that_names_neither():
    notes = Notes({"a": {"field": "p.value", "unit": "°C"}, "b": {"quality_field": ""}, "c": {"unit": "W"}})
    assert notes.readings("sensors/a", '{"p": {"value": 212, "unit": "F"}}') == [
        ("a", pytest.approx(100), None)
    ]
    assert ("refuse", "a", "bad_quality") in notes.hear("sensors/a", '{"p": {"value": 0, "quality": "BAD"}}')
    assert notes.readings("sensors/b", '{"v": 1, "status": "fault"}') == [("b", 1, None)]
    assert notes.readings("sensors/c", '{"t": 5.0, "v": 1.5, "unit": "kW"}') == [("c", 1500, 5)]
    assert not notes.readings("sensors/c", '{"t": 5.0, "v": 1.5, "q": false}')


def test_joined_values_are_read_and_other_numbers_in_text_get_a_word(tmp_path):
    messages = encoded(
        (k, "a", {"both": f"{SERIES[0][k]};{SERIES[1][k]}", "raw": f"T={SERIES[2][k]:.2f} OK", "fw": "1.2.3"})
        for k in range(ROUNDS)
    )
    survey, logged = recorded(messages, tmp_path / "log.csv")
    assert list(logged.values()) == list(heard_live(messages, survey.tables()).values()) == SERIES[:2]
    assert survey.all_left_out() == {"a/raw": UNREAD}
    captured(messages, tmp_path / "capture.txt")
    with pytest.warns(Notice, match="'a/raw': numbers in a form that is not read"):
        read_log(tmp_path / "capture.txt")


def test_a_fixed_position_and_a_renamed_echo_are_no_sensors_but_a_moving_position_is(agreed):
    jitter = np.random.default_rng(0).normal(0, 3e-5, (ROUNDS, 2))
    messages = [
        message
        for k, value in enumerate(SERIES[0])
        for message in (
            (k, "mast", {"lat": 50.1 + jitter[k, 0], "lng": 10.1 + jitter[k, 1], "temp": value}),
            (k, "van", {"lat": 50 + SERIES[1][k] / 10}),
            (k, "ha/sensor/loft/state", value),
            (k, "ha/sensor/loft/std", SERIES[2][k] / 100),
        )
    ]
    assert agreed(encoded(messages)).keys() == {"mast/temp", "van/lat"}


def test_names_that_are_not_composed_are_heard(agreed):
    topic = unicodedata.normalize("NFD", "Büro")
    messages = [
        (k, name, {"x": SERIES[j][k]}) for k in range(ROUNDS) for j, name in enumerate([topic, "a", "b"])
    ]
    assert agreed(encoded(messages))["Büro/x"] == SERIES[0]
    assert Notes(["Büro"], sensors={topic: {"topic": topic}}).readings(topic, "1") == [("Büro", 1, None)]


def test_all_of_a_source_reports_on_change_if_enough_of_it_plainly_does(tmp_path):
    rng, messages = np.random.default_rng(0), []
    for j in range(21):  # polled every 30 s; the finer ones change at nearly every poll
        values = (20 + np.cumsum(rng.normal(0, 0.05, 400))).round(1 if j < 5 else 4)
        messages += [
            (30 * k, f"ha/sensor/s{j}/state", values[k]) for k in np.flatnonzero(np.diff(values)) + 1
        ]
        messages += [(30 * k, f"esp/sensor/s{j}/state", value) for k, value in enumerate(values) if j < 8]
    survey, _ = recorded(encoded(messages), tmp_path / "log.csv")
    expected = {f"ha/sensor/s{j}/state" for j in range(21)}
    assert {name for name, table in survey.tables().items() if table.get("on_change")} == expected
    captured(encoded(messages), tmp_path / "capture.txt")
    for path in ("log.csv", "capture.txt"):
        with warnings.catch_warnings(action="ignore", category=Notice):
            log = read_log(tmp_path / path)
        assert {name for at, name in enumerate(log.sensors) if log.reports_of(at).on_change} == expected


def test_a_capture_and_a_recording_judge_a_clock_alike(tmp_path):
    messages = encoded(
        (10 * k, name, {"t": START + 10 * k - behind, "v": SERIES[0][k]})
        for k in range(ROUNDS)
        for name, behind in (("sound", 0.5), ("slow", 3600))
    )
    recorded(messages, tmp_path / "log.csv")
    captured(messages, tmp_path / "capture.txt")
    for path in ("log.csv", "capture.txt"):
        log = read_log(tmp_path / path)
        assert (log.start, log.values.T.tolist()) == (pytest.approx(START, abs=0.6), [SERIES[0]] * 2)


@pytest.mark.parametrize(
    "beside",
    [
        {"temperature_unit": "fahrenheit", "linkquality": 80},
        {"status": "Standby, no faults"},
        {"status": {"last_error": "timeout"}},
        {"status": 1_800_000_000},
    ],
)
def test_what_only_looks_like_a_unit_or_a_bad_mark_changes_nothing(beside):
    notes = Notes({"a": {"field": "temperature", "unit": "°C"}})
    assert notes.readings("sensors/a", json.dumps({"temperature": 20.5} | beside)) == [("a", 20.5, None)]


def test_what_was_learnt_of_ids_lasts_across_a_restart(tmp_path):
    messages = encoded(
        (60 * k + j, "up", {"k": j, "x": SERIES[j][k]}) for j in range(3) for k in range(ROUNDS)
    )
    first, _ = recorded(messages[:90], tmp_path / "first.csv")
    second = Survey(LogFile(tmp_path / "log.csv"))
    second.restore(json.loads(json.dumps(first.saved())))
    for time, topic, payload in messages[90:]:
        second.take(topic, payload, False, time)
    second.finish()
    second.log.close()
    assert second.tables() == first.tables()
    assert read_log(tmp_path / "log.csv").values.T.tolist() == [series[30:] for series in SERIES]


@pytest.mark.parametrize("beside", [{"units": {"temp": "F"}}, {"hum": 40, "unit": "F"}, {"temp_unit": "F"}])
def test_a_unit_is_found_wherever_it_stands_beside_the_value(beside):
    notes = Notes({"a": {"field": "temp", "unit": "°C"}})
    assert notes.readings("sensors/a", json.dumps({"temp": 212} | beside)) == [
        ("a", pytest.approx(100), None)
    ]
