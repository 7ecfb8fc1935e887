"""Payloads beyond {"t", "v"}, and what they say of a device's life."""

import json
import math

import cbor2
import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fewsense.readings.payloads import influx, senml
from fewsense.readings.payloads.discovery import Discovery
from fewsense.readings.payloads.sparkplug_writer import EdgeNodes
from fewsense.readings.reasons import Unusable
from fewsense.runtime.config.config_file import load_settings
from harness.support import ROOT
from tests.runtime.hearing import NOW, Notes


def read(payload, /, **table):
    return [reading[1:] for reading in Notes({"a": table}).readings("sensors/a", payload)]


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(("unit", "ticks"), [("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)])
@pytest.mark.parametrize("kind", [int, float, lambda number: str(int(number))])
def test_stamps_in_every_unit(unit, ticks, stated, kind):
    payload = json.dumps({"t": kind(NOW * ticks), "v": 1.0})
    assert read(payload, **{"time_unit": unit} if stated else {}) == [(1, NOW)]


def test_an_unset_time_is_no_stamp_and_the_repeated_hour_follows_the_arrival():
    assert read('{"t": "0001-01-01T00:00:00Z", "v": 1}') == [(1, None)]
    notes, first = Notes({"a": {"timezone": "Europe/Paris"}}), 1729989000  # 02:30 on 27 October 2024
    for now in (first, first + 3600):
        assert notes.readings("sensors/a", '{"t": "2024-10-27T02:30:00", "v": 1}', now=now) == [("a", 1, now)]


@pytest.mark.parametrize(
    ("text", "table", "value"),
    [
        ("1.0 ℃", {}, 1),
        ("-3°C", {"unit": "°C"}, -3),
        ('{"v": "45%"}', {}, 45),
        ("1.07 kW", {"unit": "W"}, 1070),
        ("212 °F", {"unit": "°C"}, 100),
        ("500 W", {"unit": "kW", "scale": 0.001}, 0.5),
        ("3 furlongs", {}, 3),
        ("3 V", {"unit": "W"}, None),
        ("12ab", {}, None),
        ("1 000", {}, None),
    ],
)
def test_a_number_with_its_unit(text, table, value):
    assert read(text, **table) == ([] if value is None else [(pytest.approx(value), None)])


def test_a_prefix_that_changes_is_brought_back_to_the_first():
    notes = Notes(["a"])
    assert [notes.readings("sensors/a", text)[0][1] for text in ("973 W", "1.5 kW")] == [973, 1500]


def test_devices_on_one_topic_are_told_apart():
    tables = {"*": {"topic": "radio", "field": "T", "match": {"id": "{1}", "meta.kind": "probe"}}}
    notes = Notes(["5", "6"], sensors=tables)
    assert notes.hear("radio", '{"id": 6, "meta": {"kind": "probe"}, "T": 2}') == [("reading", "6", 2, None)]
    assert not notes.hear("radio", '{"id": 6, "meta": {"kind": "car"}, "T": 2}')
    assert not notes.hear("radio", '{"id": [5], "T": 2}')
    assert read('{"id": 5, "T": 1}', field="[id=5].T") == [(1, None)]


@pytest.mark.parametrize(
    ("payload", "table"),
    [
        ('[{"t": 1, "v": 10}, {"t": 2, "v": 20}]', {}),
        ('{"r": [{"t": 1, "v": 10}, {"t": 2, "v": 20}]}', {"field": "r[*].v"}),
        ('{"r": [{"at": 1, "x": 10}, {"at": 2, "x": 20}]}', {"field": "r[*].x", "time_field": "r[*].at"}),
        ("[[1, 10], [2, 20]]", {"field": "[*][1]", "time_field": "[*][0]"}),
    ],
)
def test_every_item_of_an_array_is_a_reading(payload, table):
    assert read(payload, **table) == [(10, 1), (20, 2)]


def test_line_protocol():
    text = (
        '# a comment\r\nmy\\ air,b=2,room=x\\,y note="a, \\"b\\"=c\nd",t\\=1=-1.5e1,n=3i,on=t'
        " 1700000000000000000\r\nbroken line\nair n=4u"
    )
    records = influx.read_lines(text)
    assert [(r.name, r.value) for r in records] == [
        ("note", 'a, "b"=c\nd'),
        ("t=1", -15),
        ("n", 3),
        ("on", True),
        ("n", 4),
    ]
    assert records[0].tags == {"_measurement": "my air", "b": "2", "room": "x,y"}
    assert read(text, payload="influx", field="n", match={"room": "x,y"}) == [(3, 1.7e9)]
    assert read(text, payload="influx", field="air.n") == [(4, None)]
    assert read("room,id=1 temp=1.5 1700000000000") == [(1.5, 1.7e9)]
    assert not read("room a=1,b=2")


def test_a_sole_series_is_not_swapped_for_another():
    notes = Notes(["a"])
    assert notes.readings("sensors/a", "air,room=1 t=1") and not notes.readings("sensors/a", "air,room=2 t=5")


PACK = [
    {"bn": "urn:a:", "bt": 1.7e9, "bu": "Cel", "bv": 20, "n": "air", "v": 1},
    {"n": "air", "t": -5, "v": 2},
    {"n": "door", "vb": True},
    {"bn": "urn:b:", "bv": 0, "n": "air", "u": "K", "v": 300},
    {"bs": 10, "n": "energy", "u": "J", "s": 5},
]
IN_CBOR = {"bs": -6, "bv": -5, "bu": -4, "bt": -3, "bn": -2, "n": 0, "u": 1, "v": 2, "vb": 4, "s": 5, "t": 6}
CBOR_PACK = cbor2.dumps([{IN_CBOR[key]: value for key, value in item.items()} for item in PACK])


@pytest.mark.parametrize("payload", [json.dumps(PACK).encode(), CBOR_PACK], ids=["json", "cbor"])
def test_senml_bases_carry_forward(payload):
    assert [record[:4] for record in senml.read(payload, NOW)] == [
        ("urn:a:air", 21, 1.7e9, "Cel"),
        ("urn:a:air", 22, 1.7e9 - 5, "Cel"),
        ("urn:a:door", True, 1.7e9, "Cel"),
        ("urn:b:air", 300, 1.7e9, "K"),
        ("urn:b:energy", 15, 1.7e9, "J"),
    ]
    assert read(payload, payload="senml", field="urn:b:air", unit="°C") == [(pytest.approx(26.85), 1.7e9)]
    assert read(payload, payload="senml", field="energy") == [(15, 1.7e9)]
    assert not read(payload, payload="senml", field="air")  # two sensors go by that short name


def test_senml_small_times_count_from_the_arrival():
    assert read('[{"n": "x", "t": -30, "v": 1}, {"n": "x", "v": 2}]', time_field="") == [
        (1, NOW - 30),
        (2, None),
    ]


@pytest.mark.parametrize("extra", [{"bver": 11}, {"secret_": 1}, {"v": "1"}, {"bn": 5}])
def test_senml_that_cannot_be_understood_is_refused(extra):
    with pytest.raises(Unusable):
        senml.resolve([{"n": "a", "v": 1} | extra], NOW)


def shipped(name):
    settings = load_settings(ROOT / "configs" / "devices" / f"{name}.toml")
    return Notes(settings.sensors, defaults=settings.defaults)


def test_a_partial_shelly_notification_is_a_sign_of_life():
    notes, topic = shipped("shelly"), "shellyplus1pm-kitchen/events/rpc"
    partial = '{"method":"NotifyStatus","params":{"ts":1719835200.25,"switch:0":{"id":0,"current":0.3}}}'
    assert notes.hear(topic, partial) == [("alive", "kitchen power")]
    assert notes.hear("shellyplus1pm-kitchen/online", "false") == [("unavailable", "kitchen power")]


def test_home_assistant_starts_from_its_current_state():
    notes, topic = shipped("home-assistant"), "homeassistant/sensor/porch_temperature/state"
    assert notes.hear(topic, "212", retained=True) == [("retained", "porch_temperature", 100, None)]
    assert notes.hear(topic, "unavailable")[0] == ("unavailable", "porch_temperature")
    assert "homeassistant/status" in notes.router.topics


def test_zigbee2mqtt_says_when_a_device_comes_and_goes():
    notes, topic = shipped("zigbee2mqtt"), "zigbee2mqtt/Living room/availability"
    assert [call[0] for call in notes.hear(topic, '{"state":"online"}', retained=True)] == ["available"] * 2
    assert [call[0] for call in notes.hear(topic, "offline")] == ["unavailable"] * 2
    assert not notes.hear(topic, "sleepy")


def test_a_repeat_is_a_sign_of_life_but_news_after_an_outage():
    notes = Notes({"a": {"ignore_repeats": True}})
    said = [notes.hear("sensors/a", text)[0][0] for text in ("1", "1", "unknown", "1")]
    assert said == ["reading", "alive", "unavailable", "reading"]


def test_what_fit_learnt_of_reporting_on_change_yields_to_the_table():
    notes = Notes({"a": {}, "b": {"on_change": False}}, defaults={"field": "x"}, facts={"on_change": 1})
    assert notes.hear("sensors/a", "{}") + notes.hear("sensors/b", "{}") == [
        ("alive", "a"),
        ("refuse", "b", "missing"),
    ]


@pytest.mark.parametrize(
    ("asked", "arrives", "why"),
    [
        ("site/a.b", "site/a/b", "RabbitMQ"),
        ("$share/g/site/a", "site/a", "strips $share"),
        ("site/a", "x/site/a", "'site/a'"),
    ],
)
def test_a_message_on_another_topic_is_reported_once(asked, arrives, why):
    notes = Notes({"a": {"topic": asked}, "b": {}}, chosen=["a"])
    for topic in (arrives, arrives, "sensors/b"):
        assert not notes.hear(topic, "1")
    (event,) = notes.events
    assert arrives in event.message and why in event.message and notes.router.unexpected == 3


EDGE = "spBv1.0/g/DDATA/n/d"
SEEDS = [
    json.dumps(PACK).encode(),
    CBOR_PACK,
    b'air,room=a x=1.5,s="a b",n=2i 1700000000000000000\nair x=t',
    b'{"id":5,"time":"2024-01-01 00:00:00","r":[{"t":1.7e9,"v":"1 kW","q":true}],'
    b'"p":[[1.7e12,2]],"state":"online"}',
    msgpack.packb({"t": NOW, "v": [1, {2: 3}], "id": "a]"}),
    *(
        payload
        for _, payload in EdgeNodes([(EDGE, "x")]).report(EDGE, [("x", 1.0, NOW), ("x", None, NOW + 1)])
    ),
]
DAMAGED = st.builds(
    lambda seed, at, cut, new: seed[: at % len(seed)] + new + seed[at % len(seed) + cut :],
    st.sampled_from(SEEDS),
    st.integers(0, 300),
    st.integers(0, 4),
    st.binary(max_size=4)
    | st.sampled_from([b"null", b"[]", b"{}", b"9" * 400, b"\\", b"\xc4\x82\x1b\xff", b"-"]),
)
PARSERS = {
    "plain": {"topic": "x"},
    "array": {"topic": "x", "field": "r[*].v", "match": {"id": 5}, "availability_topic": "x"},
    "senml": {"topic": "x", "payload": "senml", "field": "urn:a:air"},
    "influx": {"topic": "x", "payload": "influx", "field": "x"},
    "sparkplug": {"topic": EDGE, "payload": "sparkplug", "field": "x"},
}


@settings(max_examples=500)
@given(st.binary(max_size=80) | DAMAGED)
def test_no_bytes_break_a_parser(payload):
    notes, discovery = Notes(PARSERS), Discovery()
    for topic in ("x", "spBv1.0/g/NBIRTH/n", "spBv1.0/g/DBIRTH/n/d", EDGE, "spBv1.0/g/NDEATH/n"):
        for _, value, stamp in notes.readings(topic, payload):
            assert type(value) is float and (stamp is None or type(stamp) is float)
        for found in discovery.find(topic, payload, NOW):
            assert type(found.value) is float and found.series.name.isprintable()
            if math.isfinite(found.value) and topic == "x":
                again = Notes({"a": found.series.table | {"timezone": "UTC"}}).hear(topic, payload)
                assert again, "the table that was found does not address the message"
