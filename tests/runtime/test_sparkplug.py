import gzip
import json
import os
import subprocess
import zlib
from contextlib import closing

import paho.mqtt.client as paho
import pytest

from fewsense.readings.payloads.sparkplug import Address, rebirth_request
from fewsense.readings.payloads.sparkplug_schema import payload_class
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.routing.router import Router
from harness.brokers import wait_until
from harness.support import ROOT
from tests.runtime.hearing import NOW, Notes

PUMP, NODE = "spBv1.0/plant/DDATA/edge/pump", "spBv1.0/plant/NDATA/edge"
SENSORS = {name: {"topic": PUMP} for name in ("Inlet", "Tilt", "Head")} | {"Cabinet": {"topic": NODE}}
SAMPLE = ROOT / "tests" / "samples" / "pysparkplug-session.json"


def listener(**more):
    return Notes(SENSORS, defaults={"payload": "sparkplug"}, **more)


def message(kind, seq, *metrics, device="pump"):
    payload = payload_class()(timestamp=int(NOW * 1000), seq=seq, metrics=metrics)
    return Address("plant", "edge", device).topic(kind), payload.SerializeToString()


def born(notes, session=3, inlet=1):
    session = {"name": b"bdSeq", "datatype": 4, "long_value": session}
    notes.hear(*message("BIRTH", 0, session, {"name": b"Cabinet", "double_value": 30}, device=""))
    metrics = [
        {"name": b"Inlet", "alias": inlet, "datatype": 10, "double_value": 1, "timestamp": 1000},
        {"name": b"Tilt", "alias": 3 - inlet, "datatype": 2, "int_value": 2**32 - 5},
        {"name": b"Head", "alias": 3, "datatype": 4, "long_value": 2**64 - 7},
    ]
    return notes.readings(*message("BIRTH", 1, *metrics))


def data(seq, **more):
    return message("DATA", seq, {"alias": 1, "double_value": 2} | more)


def assert_session_is_understood(messages):
    notes = listener()
    calls = [call[:3] for each in messages for call in notes.hear(*each) if call[0] != "available"]
    assert calls == [
        *(
            ("reading", *pair)
            for pair in [("Cabinet", 30.5), ("Inlet", 1.25), ("Tilt", -3), ("Head", -70_000)]
        ),
        *[("reading", "Inlet", 1.5), ("reading", "Tilt", -128), ("alive", "Head")],
        *[("alive", "Inlet"), ("alive", "Tilt"), ("unavailable", "Head"), ("refuse", "Head", "missing")],
        ("reading", "Cabinet", 31),
        *(("unavailable", name) for name in SENSORS),
    ]
    assert not notes.events


def test_a_session_recorded_from_pysparkplug():
    assert_session_is_understood(
        [(topic, bytes.fromhex(text)) for topic, text in json.loads(SAMPLE.read_text())]
    )


def live_session(mosquitto, python):
    heard, client = [], paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, got: heard.append((got.topic, got.payload))
    client.connect("127.0.0.1", mosquitto.port)
    client.subscribe([(topic, 0) for topic in listener().router.topics])
    node = subprocess.Popen([python, "-I", ROOT / "harness" / "sparkplug_node.py", str(mosquitto.port)])

    def until(count):
        wait_until(lambda: client.loop(0.05) or len(heard) >= count, what=lambda: str(heard))

    with closing(client.socket()), node:
        until(2)
        client.publish(*rebirth_request(Address("plant", "edge")))
        until(6)
    assert node.returncode == 0
    return heard


@pytest.mark.skipif("FEWSENSE_SPARKPLUG_PYTHON" not in os.environ, reason="needs a Python with pysparkplug")
def test_a_live_pysparkplug_node_is_read_and_understands_a_rebirth_request(mosquitto):
    assert_session_is_understood(live_session(mosquitto, os.environ["FEWSENSE_SPARKPLUG_PYTHON"]))


def test_a_birth_gives_current_values_and_names_the_aliases():
    notes = listener()
    assert born(notes) == [("Inlet", 1, NOW), ("Tilt", -5, NOW), ("Head", -7, NOW)]
    assert notes.readings(*data(2, timestamp=int(NOW * 1000) - 500)) == [("Inlet", 2, NOW - 0.5)]
    born(notes, session=4, inlet=2)
    assert notes.readings(*message("DATA", 2, {"alias": 1, "int_value": 65535})) == [("Tilt", -1, NOW)]


@pytest.mark.parametrize("rebirth", [False, True])
def test_a_late_listener_commands_a_rebirth_only_if_allowed(rebirth):
    notes = listener(sparkplug={"rebirth": rebirth})
    for seq in range(9, 30):
        assert not notes.readings(*data(seq))
    assert [topic for topic, _ in notes.published] == ["spBv1.0/plant/NCMD/edge"] * rebirth
    (event,) = notes.events
    assert ("Asking" if rebirth else "Waiting for a birth of Sparkplug node plant/edge") in event.message


def test_a_gap_ends_the_held_values_but_the_count_may_wrap():
    notes = listener()
    born(notes)
    for seq in range(2, 300):
        assert [call[0] for call in notes.hear(*data(seq % 256))] == ["reading", "alive", "alive"]
    lost = [call[1] for call in notes.hear(*data(99)) if call[0] == "unavailable"]
    assert lost == ["Tilt", "Head", "Cabinet"] and "were lost" in notes.events[0].message


def test_messages_of_devices_that_are_not_listened_to_are_no_gap():
    notes = listener()
    born(notes)
    other = message("BIRTH", 2, {"name": b"x", "alias": 9, "double_value": 0}, device="fan")
    assert notes.router.hears(other[0]) and "spBv1.0/plant/DDATA/edge/fan" not in notes.router.topics
    notes.hear(*other)
    assert [call[0] for call in notes.hear(*data(50))] == ["reading", "alive", "alive"] and not notes.events


def test_the_will_of_an_earlier_session_is_ignored():
    notes = listener()
    born(notes)
    assert not notes.hear(*message("DEATH", 0, {"name": b"bdSeq", "long_value": 2}, device=""))
    assert len(notes.hear(*message("DEATH", 2))) == 3
    assert len(notes.hear(*message("DEATH", 0, {"name": b"bdSeq", "long_value": 3}, device=""))) == 4
    assert not notes.readings(*data(3))


def test_history_and_quality():
    notes = listener()
    born(notes)
    assert notes.readings(*data(2, is_historical=True, timestamp=5000)) == [("Inlet", 2, 5)]
    assert ("unavailable", "Inlet") not in notes.hear(*data(3, is_historical=True, is_null=True))
    stale = {"keys": [b"Quality"], "values": [{"type": 3, "int_value": 500}]}
    assert notes.hear(*data(4, properties=stale))[:2] == [
        ("unavailable", "Inlet"),
        ("refuse", "Inlet", "bad_quality"),
    ]


def test_members_of_a_template_are_named_under_it():
    notes = Notes({"a": {"payload": "sparkplug", "topic": PUMP, "field": "Motor/RPM"}})
    members = {"metrics": [{"name": b"RPM", "datatype": 9, "float_value": 900}]}
    assert notes.readings(*message("BIRTH", 1, {"name": b"Motor", "alias": 4, "template_value": members}))
    assert notes.readings(*message("DATA", 2, {"alias": 4, "template_value": members})) == [("a", 900, NOW)]


@pytest.mark.parametrize(("seq", "kept"), [(2, True), (7, False)])
def test_aliases_outlive_a_reconnection_only_if_nothing_was_missed(seq, kept):
    notes = listener()
    born(notes)
    notes.router.disconnected()
    assert bool(notes.readings(*data(seq))) == kept


def test_aliases_outlive_a_reload():
    notes = listener(chosen=["Cabinet"])
    born(notes)
    old = notes.router.routes
    notes.members = [0]
    notes.router = Router(Routes(old.model, old.settings, previous=old), notes)
    assert notes.readings(*data(2)) == [("Inlet", 2, NOW)]


@pytest.mark.parametrize("pack", [gzip.compress, zlib.compress], ids=["GZIP", "DEFLATE"])
def test_a_compressed_payload_is_read_and_a_bomb_is_not(pack):
    def compressed(body):
        return payload_class()(uuid=b"SPBV1.0_COMPRESSED", body=body).SerializeToString()

    notes = listener()
    born(notes)
    topic, payload = data(2)
    assert notes.readings(topic, compressed(pack(payload))) == [("Inlet", 2, NOW)]
    for body in (pack(bytes(17 * 2**20)), pack(payload)[:-9], b"neither"):
        assert ("refuse", "Inlet", "undecodable") in notes.hear(topic, compressed(body))


@pytest.mark.parametrize("bits", [8, 16, 32])
def test_a_number_that_may_be_negative_waits_for_the_birth(bits):
    notes = listener()
    assert notes.readings(*message("DATA", 1, {"name": b"Tilt", "int_value": 5})) == [("Tilt", 5, NOW)]
    calls = notes.hear(*message("DATA", 2, {"name": b"Tilt", "int_value": 2**bits - 1}))
    assert [call[:2] for call in calls if call[0] in ("reading", "unavailable")] == [("unavailable", "Tilt")]
    assert "Waiting for a birth" in notes.events[-1].message


@pytest.mark.parametrize("session", [4, 259])
def test_a_death_of_another_session_is_ignored(session):
    notes = listener()
    born(notes)
    assert not notes.hear(*message("DEATH", 0, {"name": b"bdSeq", "long_value": session}, device=""))
