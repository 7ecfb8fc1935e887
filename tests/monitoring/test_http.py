"""Alarms, /metrics and /healthz from outside, on a real broker."""

import re
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fewsense.monitoring.metrics import Metrics
from fewsense.runtime.core.verdict.alarms import ADVICE, Kind
from fewsense.selection.choose import plan_for
from fewsense.simulators.site import Site
from harness.brokers import Probe, wait_until
from harness.filter_oracles import trajectory
from harness.support import ROOT, cli, program, random_model
from harness.trials import Trial
from tests.monitoring.served import Served, fetch

ODD_NAME = 'tank "3" \\ {é}'
MODEL = random_model(3, 12, dt=0.1, sensors=[ODD_NAME, *(f"s{i}" for i in range(1, 12))])
PLAN = plan_for(MODEL, [ODD_NAME, "s4", "s7"])
TRUTHS, READINGS = trajectory(MODEL, 140)
BIASED = READINGS + np.outer(np.arange(140) >= 40, np.eye(12)[0]) * 5 * np.sqrt(MODEL.variances)
FAULTY = f"sensor_faulty:{ODD_NAME}"


@pytest.fixture
def serve(start, mosquitto, tmp_path):
    with Probe(mosquitto.url) as probe:
        yield lambda *flags, **options: Served(start, probe, mosquitto, PLAN, tmp_path, *flags, **options)


def promtool(*arguments, **options):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_fault_reaches_the_status_the_log_the_metrics_and_healthz(serve):
    served = serve("--shadow", "always")
    served.send(BIASED[:40], TRUTHS)
    wait_until(lambda: len(served.get("api/now")[1]["gaps"]) == 40)
    assert served.get("healthz")[0] == 200 and served.probe.status()["alarms"] == []
    metrics = served.metrics()
    assert metrics["fewsense_steps_total", "ok"] == metrics["fewsense_step_latency_seconds_count",] == 40
    assert metrics["fewsense_messages_received_total", "main"] == 40 * 3
    assert metrics["fewsense_messages_received_total", "shadow"] == 40 * 12
    assert metrics["fewsense_net_saving_ratio",] == pytest.approx(-3 / 12)
    assert metrics["fewsense_shadow_gap",] == pytest.approx(served.probe.count("shadow", 40)[-1]["gap"])
    errors = np.array([estimate["x"] for estimate in served.probe["estimate"]]) - TRUTHS[:40]
    assert metrics["fewsense_true_error_rms", "main"] == pytest.approx(np.sqrt(np.mean(errors**2)))

    served.send(BIASED[40:90])
    status = served.probe.status(lambda status: FAULTY in status["alarms"])
    assert status["advice"][FAULTY] == ADVICE[Kind.SENSOR_FAULTY]
    served.command.says(ADVICE[Kind.SENSOR_FAULTY])
    served.send(BIASED[90:91])
    code, health = served.get("healthz")
    assert (code, health["state"]) == (200, "attention") and FAULTY in health["alarms"]
    trust = [estimate["trusted"] for estimate in served.probe["estimate"]]
    assert all(trust[:40]) and not all(trust[40:]) and trust[-1]
    metrics = served.metrics()
    assert metrics["fewsense_sensor_alarm_active", "sensor_faulty", ODD_NAME] == 1
    assert (metrics["fewsense_alarm_active", "sensor_faulty"], metrics["fewsense_trusted",]) == (1, 1)
    assert all(name.startswith("fewsense_") and "s4" not in labels for name, *labels in metrics)
    promtool("check", "metrics", input=served.get("metrics")[1])
    used_by_rules = set(re.findall(r"fewsense_\w+", (ROOT / "configs" / "alerts.yml").read_text()))
    assert used_by_rules <= {name for name, *_ in metrics}

    served.send(READINGS[91:])
    served.probe.status(lambda status: status["alarms"] == [])
    assert served.get("healthz")[0] == 200
    served.command.stop()


def test_sensors_values_are_metrics_once_that_is_asked_for():
    trial = Trial(PLAN, sensor_metrics=True)
    *_, last = trial.run.play(Site(MODEL), 10)
    families = text_string_to_metric_families(Metrics(trial.monitor).text().decode())
    values = {f.name: {s.labels.get("sensor"): s.value for s in f.samples} for f in families}
    assert values["fewsense_sensor_reading"]["s4"] == last.readings[1]
    assert values["fewsense_sensor_estimate"]["s5"] == pytest.approx(MODEL.C[5] @ last.estimate.x)
    assert values["fewsense_sensor_sound"] == dict.fromkeys(MODEL.sensors, 1)


def test_the_alert_rules_are_valid_and_fire():
    promtool("check", "rules", ROOT / "configs" / "alerts.yml")
    promtool("test", "rules", ROOT / "tests" / "monitoring" / "alerts_test.yml")


def test_a_stand_alone_shadow_names_the_sensor(serve):
    main = serve("--shadow", "off", "--gate", 0)  # so that it goes on fusing the sensor
    shadow = serve("--always", command="shadow")
    main.send(BIASED[:100])
    main.probe.status(lambda status: FAULTY in status["alarms"], topic="shadow/status")
    assert shadow.get("healthz")[0] == 503
    promtool("check", "metrics", input=shadow.get("metrics")[1])
    first = shadow.get("api/sensors")[1]["rows"][0]  # trouble comes first
    assert first["name"] == ODD_NAME and first["standing"] in ("out", "on probation")
    assert shadow.get("api/now")[1]["stand_alone"]


def test_healthz_fails_while_coasting_and_without_a_broker(serve, mosquitto):
    served = serve("--clock", "wall", "--shadow", "off")
    wait_until(lambda: "coasting" in served.get("healthz")[1]["reason"])
    assert served.get("healthz")[0] == 503
    mosquitto.kill()
    wait_until(lambda: "broker" in served.get("healthz")[1]["reason"])
    assert served.get("healthz") == (
        503,
        {"state": "untrusted", "reason": "Not connected to the broker.", "alarms": []},
    )


def test_it_is_read_only_and_clients_that_never_read_hold_nothing_up(serve):
    served = serve()
    for path in ("api/now", "api/series?sensor=11", "api/sensors", "metrics", "healthz", ""):
        assert served.get(path)[0] == 200
        assert fetch(served.url + path, "POST")[0] == 405
    for path in ("api/series?sensor=12", "api/series?state=-1", "api/sensors?page=x"):
        assert served.get(path)[0] == 400
    assert served.get("static/absent.js")[0] == 404

    address = "127.0.0.1", urlsplit(served.url).port
    clients = [socket.create_connection(address) for _ in range(6)]
    clients[0].sendall(b"not HTTP\r\n\r\n")
    clients[1].sendall(b"GET /metrics HTTP/1.1\r\nHost:")
    for client in clients[2:]:
        client.sendall(b"GET /static/chart.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000)
    served.send(READINGS[:30])
    assert served.get("api/now")[1]["steps"] == 30
    served.command.stop()
    for client in clients:
        client.close()


def test_a_port_in_use_is_a_clear_error(tmp_path, mosquitto):
    PLAN.save(tmp_path / "plan.json")
    taken = f"127.0.0.1:{mosquitto.port}"
    done = cli("run", tmp_path / "plan.json", "--broker", mosquitto.url, "--http", taken, status=1)
    assert f"{taken}: that port is in use" in done.stderr


def test_monitoring_loads_nothing_heavy_without_http():
    heavy = {"aiohttp", "prometheus_client", "scipy.stats", "scipy.special", "pandas", "matplotlib", "jinja2"}
    code = "import sys, fewsense.monitoring.runtime; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
