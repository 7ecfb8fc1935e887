import json

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fewsense.runtime.config.config_file import load_settings
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.routing.router import Router
from harness.support import ROOT, random_model
from tests.runtime.bench import START, dropped


class Listener(Engine):
    """An engine that also notes what it was given."""

    def __init__(self, names, settings):
        model = random_model(2, len(names), sensors=names, B=[1, 1], inputs=["heater"])
        super().__init__(model, None, settings)
        self.router, self.got = Router(Routes(model, settings), self), []

    def reading(self, sensor, value, stamp, now):
        self.got.append((self.model.sensors[sensor], pytest.approx(value, nan_ok=True), stamp))
        super().reading(sensor, value, stamp, now)

    def input(self, index, value, stamp, now):
        self.got.append((self.model.inputs[index], value, stamp))

    def hear(self, topic, payload, retained=False):
        self.got.clear()
        self.router.deliver(
            topic, payload if isinstance(payload, bytes) else payload.encode(), retained, START
        )
        return self.got


def device(name):
    settings = load_settings(ROOT / "configs" / "devices" / f"{name}.toml")
    return Listener(list(settings.sensors), settings)


@pytest.mark.parametrize(
    ("payload", "value", "stamp"),
    [
        (msgpack.packb({"t": 5.0, "v": 1.5}), 1.5, 5),
        (msgpack.packb({"t": 5, "v": 2}), 2, 5),
        (msgpack.packb(1.5), 1.5, None),
        (b' {"v": 1.5, "t": 5, "unit": "K"}', 1.5, 5),
        (b'\xef\xbb\xbf{"v": "1.5"}', 1.5, None),
        (b'{"v": 1, "t": "1970-01-01T01:00:05.000000001+01:00"}', 1, 5),
        (b"7", 7, None),
        (b"+.5e1\r\n", 5, None),
        (b"007.5\0", 7.5, None),
    ],
)
def test_usual_payloads(payload, value, stamp):
    assert Listener(["a"], Settings()).hear("sensors/a", payload) == [("a", value, stamp)]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "missing"),
        (b"unavailable", "missing"),
        (b'{"v": null}', "missing"),
        (b"nan", "non_finite"),
        (b"1e999", "non_finite"),
        (b'{"v": NaN}', "non_finite"),
        (b"21,5", "undecodable"),
        (b"1_000", "undecodable"),
        (b"true", "undecodable"),
        (b"[1]", "undecodable"),
        (b'{"value": 1}', "undecodable"),
        (b"[" * 100_000, "undecodable"),
        (b"\x91" * 100_000, "undecodable"),
        (b"\xdd\xff\xff\xff\xff", "undecodable"),
        (b'{"v": 1, "t": "noon"}', "bad_time"),
        (b'{"v": 1, "t": "2024-01-01T00:00:00"}', "bad_time"),
        (b"1" * 300_000, "oversized"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_payloads_are_counted_and_explained(payload, reason):
    listener = Listener(["a"], Settings())
    listener.hear("sensors/a", payload)
    assert dropped(listener) == {reason: 1}
    assert listener.events[0].sensor == "a"


def test_a_flood_of_junk_is_mentioned_only_now_and_then():
    listener = Listener(["a"], Settings())
    for _ in range(5000):
        listener.hear("sensors/a", b"junk")
    assert dropped(listener) == {"undecodable": 5000} and len(listener.events) == 4


def test_a_retained_message_is_no_reading_but_is_an_input():
    listener = Listener(["a"], Settings(clock="data", inputs={"heater": {}}))
    assert not listener.hear("sensors/a", json.dumps({"t": START, "v": 1}), retained=True)
    assert dropped(listener) == {"retained": 1} and listener.next_step is None
    assert listener.hear("inputs/heater", "ON", retained=True) == [("heater", 1, None)]


def test_names_never_become_wildcards():
    listener = Listener(["a+b", "#", "hall/south é", "50 %"], Settings())
    assert list(listener.router.channels) == [
        "inputs/heater",
        "sensors/a%2Bb",
        "sensors/%23",
        "sensors/hall/south é",
        "sensors/50 %",
    ]


def test_tasmota():
    message = (
        '{"Time":"2024-07-01T13:00:00","BME280":{"Temperature":21.5,"Humidity":nan},'
        '"DS18B20-1":{"Temperature":19},"TempUnit":"C"}'
    )
    listener = device("tasmota")
    noon_utc = 1719835200
    assert listener.hear("tele/hall/SENSOR", message) == [
        ("hall temperature", 21.5, noon_utc),
        ("hall humidity", float("nan"), noon_utc),
        ("floor temperature", 19, noon_utc),
    ]


def test_zigbee2mqtt():
    listener = device("zigbee2mqtt")
    message = '{"temperature":20.1,"humidity":%d,"linkquality":90,"last_seen":"2024-07-01T12:00:00.500Z"}'
    assert len(listener.hear("zigbee2mqtt/Living room", message % 40)) == 2
    assert listener.hear("zigbee2mqtt/Living room", message % 41) == [
        ("living temperature", 20.1, 1719835200.5),
        ("living humidity", 41, 1719835200.5),
    ]
    assert "repeat" not in dropped(listener)


def test_esphome():
    listener = device("esphome")
    assert listener.hear("greenhouse/sensor/soil_north/state", "18.25") == [("soil_north", 18.25, None)]
    assert not listener.hear("greenhouse/sensor/soil_north/state", "None")


def test_home_assistant():
    listener = device("home-assistant")
    assert listener.hear("homeassistant/sensor/porch_temperature/state", "212") == [
        ("porch_temperature", 100, None)
    ]
    assert not listener.hear("homeassistant/sensor/porch_temperature/state", "unknown")


def test_shelly():
    listener = device("shelly")
    message = '{"method":"NotifyStatus","params":{"ts":1719835200.25,"switch:0":{"id":0,"apower":1500}}}'
    assert listener.hear("shellyplus1pm-kitchen/events/rpc", message) == [
        ("kitchen power", 1.5, 1719835200.25)
    ]
    assert listener.hear("shellies/shelly1pm-garage/relay/0/power", "250.0") == [("garage power", 0.25, None)]


def test_kepware():
    values = [
        {"id": "Line1.Oven.Zone2", "v": "181.5", "q": True, "t": 1719835200500},
        {"id": "Line1.Oven.Zone1", "v": 0, "q": False, "t": 1719835200500},
        {"id": "Line1.Oven.Zone2", "v": 182, "q": True, "t": 1719835201500},
        {"id": "Line1.Oven.Heater", "v": True, "q": True, "t": 1719835200000},
    ]
    listener = device("kepware")
    assert listener.hear("iotgateway", json.dumps({"timestamp": 1719836700000, "values": values})) == [
        ("heater", 1, 1719835200),
        ("Line1.Oven.Zone2", 181.5, 1719835200.5),
        ("Line1.Oven.Zone2", 182, 1719835201.5),
    ]
    assert dropped(listener)["bad_quality"] == 1


KEYS = st.sampled_from(["t", "v", "q", "id", "values", "a"])
LEAVES = st.none() | st.booleans() | st.floats() | st.integers(-(2**63), 2**64 - 1) | st.text(max_size=8)
DOCUMENTS = st.recursive(
    LEAVES | st.sampled_from(["b", "0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59", "1e400"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=12,
)
ENCODED = DOCUMENTS.map(msgpack.packb) | DOCUMENTS.map(lambda document: json.dumps(document).encode())
DAMAGED = st.tuples(ENCODED, st.integers(0, 30), st.binary(max_size=3)).map(
    lambda parts: parts[0][: parts[1]] + parts[2] + parts[0][parts[1] + 1 :]
)


@settings(max_examples=600)
@given(st.binary(max_size=60) | ENCODED | DAMAGED)
def test_fuzzing_the_decoder_never_raises_or_loses_count(payload):
    item = "values[id=b]"
    sensors = {
        "b": {"field": f"{item}.v", "time_field": f"{item}.t", "quality_field": f"{item}.q"},
        "c": {
            "field": "a[0]",
            "time_field": "t",
            "timezone": "Asia/Tokyo",
            "time_unit": "iso",
            "scale": 1e300,
        },
    }
    listener = Listener(["a", "b", "c"], Settings(defaults={"topic": "all"}, sensors=sensors))
    listener.hear("all", payload)
    dropped(listener)
    assert min(listener.ledger.received) >= 1
