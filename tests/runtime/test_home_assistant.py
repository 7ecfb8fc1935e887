import json
import re

import jinja2
import pytest

from fewsense import InputError
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.outputs.home_assistant import discovery_messages
from harness.support import random_model

NAMES = ["hall/T é", "hall/T è", "rh_humidity", "plain"]
MODEL = random_model(1, 4, sensors=NAMES, units=["Cel", "", "%", ""])
ON = Settings(name="my site", home_assistant={"discovery": True}, sensors={"hall/T è": {"unit": "furlong"}})


def test_entities_have_legal_distinct_ids_and_their_units():
    messages = dict(discovery_messages(MODEL, ON, NAMES))
    assert all(
        re.fullmatch(r"homeassistant/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in messages
    )
    entities = list(map(json.loads, messages.values()))
    assert len({entity["unique_id"] for entity in entities}) == 4
    assert [(e["name"], e.get("unit_of_measurement"), e.get("device_class")) for e in entities] == list(
        zip(NAMES, ["°C", "furlong", "%", None], ["temperature", None, "humidity", None], strict=True)
    )
    assert entities[0]["state_topic"] == "fewsense/my site/virtual/hall/T é"
    assert entities[0]["availability_topic"] == "fewsense/my site/status"


def test_the_templates_read_the_runtime_s_messages():
    ((_, payload),) = discovery_messages(MODEL, ON, ["plain"])

    def render(key, **message):
        return jinja2.Template(json.loads(payload)[key]).render(value_json=message)

    assert [render("value_template", v=1.5, trusted=trusted) for trusted in (True, False)] == ["1.5", "None"]
    assert json.loads(render("json_attributes_template", std=0.1, trusted=True)) == {
        "std": 0.1,
        "trusted": True,
    }
    assert render("availability_template", state="offline") == "offline"


def test_discovery_is_opt_in_and_removes_what_is_no_longer_virtual():
    assert not list(discovery_messages(MODEL, Settings(), NAMES))
    before = dict(discovery_messages(MODEL, ON, NAMES[2:]))
    assert list(dict(discovery_messages(MODEL, ON, NAMES[2:3], before)).values()) == [
        next(iter(before.values())),
        b"",
    ]
    with pytest.raises(InputError, match="only JSON"):
        ON.replace(encoding="msgpack")
