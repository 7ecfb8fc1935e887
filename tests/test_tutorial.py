"""Run the tutorial's own blocks, on a free port."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from fewsense.simulators.broker import free_port
from harness.brokers import Probe, wait_until
from harness.support import ROOT

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def finish(block, folder):
    done = subprocess.run(["sh", "-ec", block], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def terminal(block, output):
    with output.open("wb") as file:
        options = {"cwd": output.parent, "env": ENVIRONMENT, "stdout": file, "stderr": file}
        process = subprocess.Popen(["sh", "-ec", block], start_new_session=True, **options)
    try:
        yield output.read_text
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


@pytest.fixture
def page(tmp_path):
    """The blocks after the first, which starts the broker, and a probe on that broker."""
    port = free_port()
    text = (ROOT / "docs" / "tutorial.md").read_text().replace("1883", str(port))
    broker, *blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    names = "devices", "record", "choose", "check", "run", "watch", "make_log", "plan", "run_log", "simulate"
    page = SimpleNamespace(**dict(zip(names, blocks, strict=True)))
    assert all(
        str(port) in block
        for block in (broker, page.devices, page.record, page.watch, page.run_log, page.simulate)
    )
    with terminal(broker, tmp_path / "broker.txt") as shown:
        wait_until(lambda: "listening" in shown(), what=shown)
        with Probe(f"mqtt://127.0.0.1:{port}") as page.probe:
            yield page


@contextmanager
def watching(page, run, folder):
    """Yields a function that gives the virtual sensors' messages so far."""
    with terminal(run, folder / "run.txt"):
        page.probe.status()
        with terminal(page.watch, folder / "watch.txt") as watched:
            wait_until(lambda: "watching" in watched(), what=watched)
            yield lambda: re.findall(r"virtual/(\S+) (\{.*\})", watched())


def test_the_four_commands_end_in_virtual_sensors(page, tmp_path):
    with terminal(page.devices, tmp_path / "devices.txt") as shown:
        wait_until(lambda: "publishing" in shown(), what=shown)
        assert "12 sensors on 12 topics" in finish(
            page.record.replace("--duration 35", "--duration 8"), tmp_path
        )
        assert "3 of 12" in finish(page.choose, tmp_path)
        assert "3 of 3 chosen sensors" in finish(page.check, tmp_path)
        with watching(page, page.run, tmp_path) as messages:
            wait_until(lambda: len(messages()) > 9 * 20)
            latest = {sensor: json.loads(payload) for sensor, payload in messages()}
    assert len(latest) == 9 and all(15 < each["v"] < 27 and each["std"] < 0.5 for each in latest.values())


@pytest.mark.slow
def test_a_log_ends_in_live_virtual_sensors_that_equal_the_replay(page, tmp_path):
    finish(page.make_log, tmp_path)
    said = finish(page.plan, tmp_path)
    assert float(re.search(r"\n  RMSE +([\d.]+)", said)[1]) < 0.2
    assert 90 <= float(re.search(r"intervals held +([\d.]+)%", said)[1]) <= 98

    with watching(page, page.run_log, tmp_path) as messages:
        finish(page.simulate, tmp_path)
        wait_until(lambda: len(messages()) == 12 * 60, what=lambda: f"more than {len(messages())} messages")
        found = messages()

    live = pd.DataFrame([{"sensor": sensor} | json.loads(payload) for sensor, payload in found])
    live = live.pivot(index="step", columns="sensor", values="v")
    np.testing.assert_allclose(live, pd.read_csv(tmp_path / "estimates.csv")[live.columns][:60], atol=1e-8)
