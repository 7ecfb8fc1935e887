import logging
import re
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fewsense import InputError, plan_for
from fewsense.errors import Notice
from fewsense.readings.name_patterns import captures
from fewsense.runtime.config.broker_settings import Limits
from fewsense.runtime.config.config_file import load_deployment, load_settings
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.mailbox import Mailbox
from fewsense.runtime.watching.journal import Journal
from harness.support import ROOT, cli, random_model


@pytest.fixture
def config(tmp_path):
    plan_for(random_model(2, 3, sensors=["hall", "attic", "cellar"]), ["hall"]).save(tmp_path / "plan.json")

    def write(text, encoding="utf-8"):
        (tmp_path / "site.toml").write_text(f'plan = "plan.json"\n{text}', encoding=encoding)
        return tmp_path / "site.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_file_and_paths_are_relative_to_it(config, tmp_path, encoding):
    plan, settings = load_deployment(
        config('name = "é"\nclock = "data"\nstate = "s"', encoding), clock="wall"
    )
    assert (plan.names, settings.name, settings.clock, settings.state) == (
        ("hall",),
        "é",
        "wall",
        tmp_path / "s",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_wiat = 1", "unknown key 'max_wiat'. Did you mean 'max_wait'?"),
        ("[sensors.hall]\nfeild = 'a'", "sensors.hall: unknown key 'feild'. Did you mean 'field'?"),
        ("[sensors.atic]", "no 'atic'. Did you mean 'attic'?"),
        ("virtual = ['celar']", "Did you mean 'cellar'?"),
        ("clock = 'sun'", "clock: must be 'wall' or 'data'"),
        ("max_wait = -1", "max_wait: must be greater than or equal to 0"),
        ("name = 'a/b'", "cannot hold a slash"),
        ("broker = 'localhost:1883'", "must be a URL such as"),
        ("http = 'localhost'", "must be HOST:PORT"),
        ("mqtt = 5", "mqtt: must be a table"),
        ("[defaults]\ntopic = 'site/#'", "no wildcard"),
        ("[defaults]\ntopic = 'site'", "would read the same value"),
        ("[defaults]\ntopic = 'fewsense/main/virtual/{sensor}'", "where this runtime publishes"),
        ("[defaults]\nfield = 'a[b'", "is not a field path"),
        ("[defaults]\ntimezone = 'Mars/Olympus'", "is not a time zone"),
        ("[defaults]\nvalid = [5, 1]", "the first number must be the smaller"),
        ("[defaults]\npayload = 'sparkplug'", "spBv1.0/GROUP/NDATA/NODE"),
        ("[sensors.'h*']\ntopic = '{2}'", "uses {2}, but has only 1 *"),
        ("[sensors.'x*']", "no 'x*'"),
        ("format = 2", "reads up to 1"),
        ("name = ", "is not valid TOML"),
    ],
)
def test_mistakes_name_the_file_the_place_and_the_remedy(config, text, message):
    with pytest.raises(InputError) as caught:
        load_deployment(config(text))
    assert "site.toml: " in str(caught.value) and message in str(caught.value)


@pytest.mark.parametrize("text", ["[mqtt]\npassword = 'hunter2'", "broker = 'http://me:hunter2@host'"])
def test_a_misplaced_password_is_not_repeated(config, text):
    assert "hunter2" not in cli("run", config(text), status=2).stderr


def test_format_1_still_opens(config, tmp_path):
    sample = shutil.copy(ROOT / "tests" / "samples" / "config-v1.toml", tmp_path)
    _, settings = load_deployment(sample)
    assert (settings.lateness, settings.mqtt.qos, settings.audit.window) == (5, 1, 20)
    assert (settings.source("attic").topic, settings.source("attic").scale) == ("site/{sensor}", 0.1)


def test_patterns_apply_in_order_and_a_sensor_s_own_table_last():
    tables = {
        "*": {"scale": 2, "unit": "K"},
        "z/*/*": {"topic": "zigbee/{1}", "field": "{2}", "scale": 3},
        "z/a/#1/T": {"unit": "%"},
    }
    source = Settings(defaults={"offset": 1}, sensors=tables).source("z/a/#1/T")
    assert (source.topic, source.field, source.scale, source.unit, source.offset) == (
        "zigbee/a/%231",
        "T",
        3,
        "%",
        1,
    )
    assert "on_change" not in source.model_fields_set


@given(st.text("ab/*", max_size=6).filter(lambda pattern: "*" in pattern), st.text("ab/", max_size=8))
def test_a_pattern_takes_what_a_regular_expression_would(pattern, name):
    expected = re.fullmatch(pattern.replace("*", "(.*)"), name)
    assert captures(pattern, name) == (expected and list(expected.groups()))


def test_a_sensor_with_a_star_in_its_name_keeps_its_table_to_itself():
    routes = Routes(random_model(1, 2, sensors=["T*", "T1"]), Settings(sensors={"T*": {"topic": "star"}}))
    assert routes.sensor_topics == ["star", "sensors/T1"]


def test_a_table_that_outlived_its_sensor_does_not_stop_a_run(config):
    load_deployment(config("skip_unknown = true\n[sensors.atic]"))
    with pytest.warns(Notice, match="no 'garage'"):
        load_deployment(config("[sensors.hall]\n[sensors.garage]"))


def test_a_recorded_sensor_that_became_an_input_keeps_its_mapping():
    model = random_model(2, 1, sensors=["site/a"], B=[1, 1], inputs=["site/valve"])
    assert Routes(model, Settings(skip_unknown=True, defaults={"topic": "{sensor}"})).input_topics == {
        0: "site/valve"
    }


def test_the_gateway_example_loads():
    assert load_settings(ROOT / "configs" / "gateway.toml").mqtt.password_env == "FEWSENSE_PASSWORD"


def test_a_mailbox_sheds_its_oldest_by_count_and_by_bytes():
    mailbox, shed = Mailbox(Limits(queue_messages=3, queue_bytes=1024)), []
    mailbox.on_shed = shed.append
    for topic, size in [("a", 1), ("b", 1), ("c", 600), ("d", 1), ("e", 600)]:
        mailbox.put(topic, bytes(size), False, 0)
    assert shed == ["a", "b", "c"] and mailbox.shed == 3


def test_the_log_rate_is_bounded_for_each_kind_of_event(caplog):
    journal = Journal()
    with caplog.at_level(logging.INFO):
        for _ in range(1000):
            journal.write(Event("dropped", "junk"))
        journal.write(Event("broker", "gone"))
    assert len(caplog.messages) < 40 and caplog.messages[-1] == "gone"
