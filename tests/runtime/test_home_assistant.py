import json
import re

import jinja2
import pytest

from fewsense import InputError, plan_for
from fewsense.runtime.config.config_file import load_deployment
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.outputs.labels import labels_for
from fewsense.runtime.outputs.outputs import Outputs
from harness.support import ROOT, random_model

NAMES = ["hall/T é", "hall/T è", "rh_humidity", "plain"]
MODEL = random_model(1, 5, sensors=[*NAMES, "heard"], units=["Cel", "", "%", "", ""])
PLAN = plan_for(MODEL, ["heard"])
ON = Settings(
    name="my site",
    virtual="all",
    home_assistant={"discovery": True},
    sensors={"hall/T è": {"unit": "furlong"}},
)


class Broker(dict):
    def publish(self, topic, payload, **_):
        self[topic] = payload and json.loads(payload)

    def entities(self):
        return {entity["name"]: entity for entity in self.values() if entity and "expire_after" in entity}


def announced(settings, plan=PLAN):
    Outputs(broker := Broker(), plan, settings).announce()
    return broker


def test_entities_have_legal_distinct_ids_and_their_units():
    broker = announced(ON)
    assert all(
        re.fullmatch(r"homeassistant/(binary_)?sensor/[\w-]+/[\w-]+/config", t, re.ASCII) for t in broker
    )
    assert len({entity["unique_id"] for entity in broker.values()}) == 6
    entities = broker.entities()
    assert [(name, e.get("unit_of_measurement"), e.get("device_class")) for name, e in entities.items()] == [
        ("Hall T é", "°C", "temperature"),
        ("Hall T è", "furlong", None),
        ("Rh humidity", "%", "humidity"),
        ("plain", None, None),
    ]
    assert entities["Hall T é"]["state_topic"] == "fewsense/my site/virtual/hall/T é"
    assert entities["Hall T é"]["availability_topic"] == "fewsense/my site/status"


def test_ids_are_those_released_whatever_the_plan_and_with_protection():
    for protect, heard in ((False, "heard"), (True, "heard"), (True, "plain")):
        broker = announced(ON.replace(name="main", protect=protect), plan_for(MODEL, [heard]))
        assert broker["homeassistant/sensor/fewsense_main/plain/config"]["unique_id"] == "fewsense_main_plain"


def test_the_templates_read_the_runtime_s_messages():
    def render(key, **message):
        return jinja2.Template(announced(ON).entities()["plain"][key]).render(value_json=message)

    assert [render("value_template", v=1.5, trusted=trusted) for trusted in (True, False)] == ["1.5", "None"]
    assert json.loads(render("json_attributes_template", std=0.1, trusted=True)) == {
        "std": 0.1,
        "trusted": True,
    }
    assert render("availability_template", state="offline") == "offline"


def test_discovery_is_opt_in_and_removes_what_is_no_longer_virtual():
    assert not announced(Settings(virtual="all"))
    outputs = Outputs(broker := Broker(), PLAN, ON)
    outputs.announce()
    outputs.serve(plan_for(MODEL, ["plain"]), ON)
    outputs.announce()
    assert "heard" in broker.entities() and [t.split("/")[3] for t in broker if not broker[t]] == ["plain"]
    with pytest.raises(InputError, match="only JSON"):
        ON.replace(encoding="msgpack")


def test_discovery_alone_shows_every_sensor():
    entities = announced(Settings().replace(home_assistant=True)).entities()
    assert len(entities) == 5 and entities["heard"]["state_topic"] == "fewsense/main/sensor/heard"


def test_labels_are_as_people_say_them_and_stay_apart():
    alike = ["zigbee2mqtt/hall/humidity", "homeassistant/sensor/hall_humidity/state", "sensor.hall_humidity"]
    assert [labels_for([name], {}) for name in alike] == [["Hall humidity"]] * 3
    assert labels_for(alike, {alike[0]: "Mine"}) == ["Mine", *alike[1:]]
    assert labels_for(["home/hall/co2", "home/loft/co2"], {}) == ["Hall co2", "Loft co2"]


def test_the_shipped_mapping_fits_a_history_export(tmp_path):
    plan_for(random_model(1, 2, sensors=["sensor.hall", "sensor.loft"]), ["sensor.hall"]).save(
        tmp_path / "plan.json"
    )
    (tmp_path / "site.toml").write_bytes((ROOT / "configs/devices/home-assistant.toml").read_bytes())
    plan, settings = load_deployment(tmp_path / "site.toml")
    assert Routes(plan.model, settings).sensor_topics[0] == "homeassistant/sensor/hall/state"
