import json
import threading
import time

import numpy as np
import pytest

from fewsense import Model, plan_for
from fewsense.recording.checkup import Checkup
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun
from harness.brokers import Probe
from harness.support import cli
from tests.runtime.hearing import NOW


def plan_of(*names):
    return plan_for(Model([[0.6]], np.ones((len(names), 1)), 0.64, 0.01, sensors=names, offset=20), names[:1])


def finding(payloads, retained=False, elsewhere=(), **table):
    plan = plan_of("a", "b")
    checkup = Checkup(plan, Routes(plan.model, Settings(sensors={"a": table})))
    for k, payload in enumerate(payloads):
        checkup.take("sensors/a", json.dumps(payload).encode(), retained, NOW + 2 * k)
    for topic in elsewhere:
        checkup.overhear(topic)
    return checkup.findings(5)[0]


def test_a_healthy_sensor_shows_its_value_rate_and_skew():
    found = finding([{"t": NOW + 2 * k - 0.25, "v": 20.0 + k} for k in range(3)])
    assert (found.ok, found.value, found.period, found.skew, found.warning) == (True, 22, 2, -0.25, "")
    assert json.loads(found.payload)["v"] == 22


def test_a_value_in_the_wrong_unit_is_flagged_but_usable():
    found = finding([68])
    assert found.ok and "far from the model's range of 13.97 to 26.03" in found.warning


@pytest.mark.parametrize(
    ("payloads", "options", "words"),
    [
        ([], {}, "nothing came in 5 s"),
        ([], {"period": 300}, "longer --duration"),
        ([], {"elsewhere": ["other/b", "site/hall/a"]}, "Did you mean topic = 'site/hall/a'?"),
        ([], {"topic": "a.b", "elsewhere": ["a/b"]}, "RabbitMQ"),
        ([{"humidity": 1, "temperature": 2}], {"field": "temprature"}, "Did you mean field = 'temperature'?"),
        ([{"temperature": 2}], {"field": "temp", "on_change": True}, "field = 'temperature'"),
        ([{"id": 51, "T": 2}], {"field": "T", "match": {"id": 15}}, "match = { id = '51' }"),
        ([[{"n": "x", "v": 1}, {"n": "y", "v": 1}]], {}, "payload = 'senml'"),
        ([20], {"retained": True}, "set on_change = true"),
        ([85], {"valid": [0, 50]}, "outside valid"),
        (["unavailable"], {}, "sent no value"),
        ([{"t": NOW - 3600, "v": 20}], {}, "3,600.0 s behind"),
    ],
)
def test_a_failure_says_why_and_what_to_try(payloads, options, words):
    found = finding(payloads, **options)
    assert not found.ok and words in f"{found.problem} {found.suggestion}"


def test_a_retained_value_will_do_for_a_sensor_that_reports_on_change():
    assert finding([20], retained=True, on_change=True).ok


def test_the_command_fails_on_a_wrong_topic_and_names_the_right_one(mosquitto, tmp_path):
    plan_of("hall", "attic").save(tmp_path / "plan.json")
    done = threading.Event()

    def publish():
        with Probe(mosquitto.url) as probe:
            while not done.wait(0.05):
                probe.publish("site/hall", "20")
                probe.publish("sensors/attic", {"t": time.time(), "v": 21})

    (thread := threading.Thread(target=publish)).start()
    try:
        said = cli(
            "check", tmp_path / "plan.json", "--broker", mosquitto.url, "--duration", 2, status=1
        ).stdout
    finally:
        done.set()
        thread.join()
    assert "FAIL hall" in said and "topic    sensors/hall" in said and "topic = 'site/hall'" in said
    assert "ok   attic: 21, every" in said


@pytest.mark.parametrize("on_change", [True, False])
@pytest.mark.parametrize("retained", [True, False])
@pytest.mark.parametrize("skew", [0, -5, -600, 600])
def test_it_passes_just_what_run_fuses(skew, retained, on_change):
    payload = {"t": NOW + skew, "v": 20.5}
    run = DryRun(plan_of("a", "b"), Settings(sensors={"a": {"on_change": on_change}}, shadow="off"))
    list(run.wait_until(NOW))
    run.router.deliver("sensors/a", json.dumps(payload).encode(), retained, NOW)
    list(run.wait_until(NOW + 5))
    found = finding([payload], retained, on_change=on_change)
    assert (found.ok and "will not trust it" not in found.warning) == bool(run.engine.ledger.fused[0])
    assert ("only a retained value came" in found.problem + found.warning) == retained
