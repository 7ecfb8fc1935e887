import json
import os
import pty
import re
import signal
import subprocess

import psutil
import pytest

from fewsense.cli.demo_show import DT, SETTINGS, choose_plan, write_story
from fewsense.simulators.site import Site
from harness.brokers import wait_until
from harness.http import fetch
from harness.support import FEWSENSE, cli
from harness.trials import Trial


@pytest.mark.slow
def test_json_is_one_object_whose_figures_add_up(tmp_path):
    done = cli("demo", "--duration", 5, "--json", cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert summary["dashboard"] in done.stderr and not list(tmp_path.iterdir())
    assert summary["sensors_total"] >= 100 and summary["sensors_used"] < 0.1 * summary["sensors_total"]
    # Each turn costs a subscription and its end, and the answer to each.
    heard = summary["messages_main"] + summary["messages_shadow"] + 4 * summary["steps"]
    everything = summary["steps"] * summary["sensors_total"]
    assert summary["net_saving"] == pytest.approx(1 - heard / everything, abs=0.05)
    assert summary["error_main"] == pytest.approx(summary["predicted_error_main"], rel=0.4)
    assert summary["alarms"] == []


def test_within_a_minute_a_spare_takes_over_and_a_drift_is_named():
    plan = choose_plan()
    scenario, _ = write_story(plan)
    (dying,), (drifting,) = (fault.sensors for fault in scenario.faults[:2])
    trial = Trial(plan, audit=SETTINGS["audit"])
    for _ in trial.run.play(Site(plan.model, scenario), round(60 / DT)):
        pass
    told = [(event.kind, event.sensor) for event in trial.run.events]
    assert told.index(("alarm", dying)) < told.index(("failover", None)) < told.index(("alarm", drifting))
    assert {sensor for kind, sensor in told if kind == "alarm"} - {None} == {dying, drifting}
    assert trial.monitor.alarms() == []


@pytest.mark.slow
def test_the_dead_sensor_s_estimate_stands_beside_the_real_temperature(start):
    (dying,) = write_story(choose_plan())[0].faults[0].sensors
    line = next(line for line in start("demo").process.stdout if "covering for" in line)
    assert re.search(rf"in turn;.* covering for {dying} at [\d.]+ ± [\d.]+; really [\d.]+$", line)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=lambda how: how.name)
def test_plain_lines_give_the_address_and_no_process_is_left(start, how):
    process = start("demo").process
    opening = process.stdout.readline() + process.stdout.readline()
    assert "\x1b" not in opening
    assert fetch(re.search(r"http://127\.0\.0\.1:\d+/", opening)[0])[0] == 200
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(how)
    assert process.wait(30) == (0 if how == signal.SIGTERM else -how)
    assert children
    wait_until(lambda: all(map(has_ended, children)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_terminal_gets_the_heat_map_and_ctrl_c_ends_it_cleanly():
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm-256color", "PYTHONUTF8": "1", "COLUMNS": "80"}
    environment.pop("NO_COLOR", None)
    with subprocess.Popen([*FEWSENSE, "demo"], stdout=terminal, stderr=terminal, env=environment) as process:
        os.close(terminal)
        try:
            shown = b""
            while not re.search(rb"12 of 144.*Shadow error.{0,20}predicted.*\xc2\xb0C", shown, re.S):
                shown += os.read(screen, 65536)
            children = psutil.Process(process.pid).children()
            process.send_signal(signal.SIGINT)
            while b"your own log" not in shown:
                shown += os.read(screen, 65536)
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(screen)
    assert re.search(r"48;[25];[\d;]+m●", shown.decode()) and b"Traceback" not in shown
    assert re.search(r"48;[25];[\d;]+m○", shown.decode()) and all(map(has_ended, children))


def test_bad_flags_get_a_short_message():
    assert "--duration" in cli("demo", "--duration", -1, status=2).stderr
    assert "HOST:PORT" in cli("demo", "--http", "nowhere", status=2).stderr
