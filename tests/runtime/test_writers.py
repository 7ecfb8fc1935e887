"""What a Writer sends, a Router with the same configuration reads back."""

import json

import pytest

from fewsense.readings.payloads.writers import Writer
from fewsense.runtime.config.config_file import load_settings
from harness.support import ROOT
from tests.runtime.hearing import NOW, Notes

SHAPES = {
    "plain": {},
    "nested": {
        "topic": "n",
        "field": "a.b[1].c",
        "time_field": "when",
        "time_unit": "us",
        "scale": 0.1,
        "offset": 3,
    },
    "beside": {"topic": "n", "field": 'a["x.y"]', "time_field": "when", "time_unit": "us"},
    "local": {"field": "T", "time_field": "Time", "timezone": "Asia/Kolkata"},
    "radio5": {"topic": "radio", "match": {"id": 5}, "field": "T", "time_field": "t", "time_unit": "iso"},
    "radio6": {"topic": "radio", "match": {"id": "6"}, "field": "T", "time_field": "t", "time_unit": "iso"},
    "batch": {"topic": "b", "field": "r[*].v"},
    "batch2": {"topic": "b", "field": "r[*].w", "time_field": "r[*].t"},
    "pairs": {"field": "[*][1]", "time_field": "[*][0]", "time_unit": "ns"},
    "tag": {"field": "x[id=a].v", "time_field": "x[id=a].t", "quality_field": "x[id=a].q"},
    "senml": {"payload": "senml"},
    "line": {"payload": "influx", "field": "a b", "match": {"_measurement": "m 1", "room": "x,y"}},
    "device": {"payload": "sparkplug", "topic": "spBv1.0/g/DDATA/n/d"},
    "node": {"payload": "sparkplug", "topic": "spBv1.0/g/NDATA/m", "field": "In/1"},
}


def writer_for(notes):
    routes = notes.router.routes
    return Writer([(topic, routes.sensor_channel(at)) for at, topic in enumerate(routes.sensor_topics)])


def test_every_shape_comes_back_with_its_values_and_stamps():
    notes = Notes(SHAPES)
    writer = writer_for(notes)
    for start in (NOW - 10, NOW - 5):
        sent = [(at, at + k / 4, start + k / 2) for k in range(3) for at in range(len(SHAPES))]
        messages = writer.messages(sent)
        read = sorted((list(SHAPES).index(n), t, v) for m in messages for n, v, t in notes.readings(*m))
        assert read == [
            pytest.approx(each, abs=1e-6, rel=0) for each in sorted((at, t, v) for at, v, t in sent)
        ]
    by_topic = dict(messages)
    assert json.loads(by_topic["b"])["r"][0] == {"t": start, "v": 6, "w": 7}
    assert [topic for topic, _ in messages].count("n") == 3


@pytest.mark.parametrize("path", sorted((ROOT / "configs" / "devices").iterdir()), ids=lambda path: path.stem)
def test_the_shipped_configurations_read_what_is_written_for_them(path):
    settings = load_settings(path)
    names = [name.replace("*", "x") for name in settings.sensors]
    notes = Notes(names, defaults=settings.defaults, sensors=settings.sensors)
    messages = writer_for(notes).messages((at, at + 0.5, NOW) for at in range(len(names)))
    read = {name: value for message in messages for name, value, _ in notes.readings(*message)}
    assert read == pytest.approx({name: at + 0.5 for at, name in enumerate(names)})


def test_no_value_and_a_death_are_unavailable_and_a_birth_follows():
    notes = Notes(SHAPES)
    writer, device = writer_for(notes), list(SHAPES).index("device")

    def hear(messages):
        return [call for message in messages for call in notes.hear(*message)]

    assert ("unavailable", "plain") in hear(writer.messages([(0, None, NOW)]))
    hear(writer.messages([(device, 1.0, NOW)]))
    assert hear(writer.death(device, NOW)) == [("unavailable", "device")]
    assert hear(writer.messages([(device, 2.0, NOW)])) == [
        ("available", "device"),
        ("reading", "device", 2, NOW),
    ]
    assert hear(writer.births(NOW + 1))[-1] == ("reading", "device", 2, NOW + 1)
    assert not notes.events
