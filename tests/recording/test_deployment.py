"""From a live broker to virtual sensors in four commands, with no file edited."""

import csv
import json
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import paho.mqtt.client as paho
import pytest

from fewsense import load_plan
from harness.brokers import Probe, wait_until
from harness.mixed_site import NAMES, MixedSite
from harness.support import cli

STEP = 0.1


@contextmanager
def publishing(port):
    """Yields what the sensors really read, by the time of the step. The edge node obeys a rebirth request."""
    site, truth, stop, asked = MixedSite(), {}, threading.Event(), threading.Event()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("spBv1.0/plant/NCMD/edge")
    client.on_message = lambda *_: asked.set()
    client.connect("127.0.0.1", port)
    client.loop_start()

    def publish():
        while not stop.wait(-time.time() % STEP):
            now = time.time()
            messages = site.edge.births(now) if asked.is_set() else []
            asked.clear()
            truth[round(now / STEP)], fresh = site.step(now)
            for message in messages + fresh:
                client.publish(*message)

    thread = threading.Thread(target=publish)
    thread.start()
    try:
        yield truth
    finally:
        stop.set()
        thread.join()
        client.disconnect()
        client.loop_stop()


def logged(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


@pytest.mark.slow
def test_a_mixed_site_goes_through_the_four_commands(mosquitto, start, tmp_path):
    log, config, model, plan = (
        tmp_path / name for name in ("log.csv", "site.toml", "model.npz", "plan.json")
    )
    with publishing(mosquitto.port) as truth:
        cli("record", "--broker", mosquitto.url, "-o", log, "--config", config, "--duration", 15, "--rebirth")
        assert {row["sensor"] for row in logged(log)} == set(NAMES)
        assert len(config.read_text().splitlines()) < 70
        cli("fit", log, "-o", model)
        cli("select", model, "--budget", 8, "-o", plan)
        chosen = set(load_plan(plan).names)
        for device in ("Room 0", "Room 1", "rtl_433", "senml/0", "senml/1", "pump1", "pump2"):
            assert len({name in chosen for name in NAMES if device in name}) == 1

        checked = json.loads(cli("check", config, "--json", "--duration", 1).stdout)
        assert {sensor["sensor"] for sensor in checked["sensors"] if sensor["ok"]} == set(NAMES)

        with Probe(mosquitto.url) as probe:
            run = start("run", config, "--virtual", "all", cwd="/")
            virtual = {name: probe.count(f"virtual/{name}", 80)[20:80] for name in set(NAMES) - chosen}
            run.stop()
    for name, messages in virtual.items():
        errors = [
            message["v"] - truth.get(round(message["t"] / STEP), {}).get(name, np.nan) for message in messages
        ]
        assert np.sqrt(np.nanmean(np.square(errors))) < 0.15, name  # the sensors' own deviation is 1
        assert np.mean([message["trusted"] for message in messages]) > 0.8


def test_recording_outlives_its_broker_and_a_kill(mosquitto, start, tmp_path):
    log, config = tmp_path / "log.csv", tmp_path / "site.toml"
    arguments = "record", "--broker", mosquitto.url, "--topic", "a/#", "--topic", "a/+", "-o", log

    def is_logged(topic, value):
        with Probe(mosquitto.url) as probe:
            probe.publish(topic, value)
        return any(row["value"] == value for row in logged(log))

    first = start(*arguments)
    wait_until(lambda: is_logged("a/before", "1.5"))
    assert "another `fewsense record`" in cli(*arguments, status=2).stderr
    mosquitto.kill()
    mosquitto.start()
    wait_until(lambda: is_logged("a/before", "2.5") and config.exists())
    first.process.send_signal(signal.SIGKILL)
    first.process.wait()
    with log.open("a") as file:
        file.write("1800000000.0,a/before,2")
    edited = config.read_text().replace("[defaults]", "[defaults]\nvalid = [0, 9]")
    config.write_text(edited)

    second = start(*arguments, "--json")
    wait_until(lambda: is_logged("a/after", "3.5"))
    summary = json.loads(second.stop())
    assert {(row["sensor"], row["value"]) for row in logged(log)} == {
        ("a/before", "1.5"),
        ("a/before", "2.5"),
        ("a/after", "3.5"),
    }
    assert [sensor["name"] for sensor in summary["sensors"]] == ["a/before", "a/after"]
    assert config.read_text() == edited and summary["config"] == str(tmp_path / "site.new.toml")


def test_listening_imports_nothing_that_only_fitting_needs():
    code = (
        "import sys, fewsense.cli.record_view, fewsense.recording.checker, fewsense.runtime.config_file;"
        "print(*{'pandas', 'pyarrow', 'matplotlib', 'h5py', 'google', 'cbor2'} & sys.modules.keys())"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )
