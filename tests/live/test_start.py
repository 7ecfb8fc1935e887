"""`fewsense start` as a user runs it, against Mosquitto."""

import json
import re

import pytest

import fewsense
from harness.brokers import Probe, wait_until
from harness.http import fetch
from harness.live_rooms import LiveRooms
from harness.support import cli


def room(at):
    return f"home/room_{at}/temperature"


@pytest.fixture
def probe(mosquitto):
    with Probe(mosquitto.url) as probe:
        yield probe


def next_message(probe, at, condition=lambda message: True):
    messages = probe[f"sensor/{room(at)}"]
    seen = len(messages)
    return wait_until(
        lambda: next(filter(condition, filter(None, messages[seen:])), None), 90, lambda: messages[-1:]
    )


@pytest.mark.slow
def test_a_site_s_life(start, mosquitto, probe, tmp_path):
    folder = tmp_path / "site"
    arguments = "start", folder, "--broker", mosquitto.url, "--http", "127.0.0.1:0", "--dt", 0.05
    site = start(*arguments)
    probe.status()
    url = re.search(r"http://\S+", site.log)[0]
    wait_until(lambda: fetch(url + "healthz")[0] == fetch(url + "metrics")[0] == 200)
    with LiveRooms(probe) as rooms:
        first = next_message(probe, 0)
        assert (first["source"], first["estimate"]) == ("measured", None) and abs(first["v"] - 21) < 3
        assert json.loads(fetch(url + "api/start")[1])["found"] <= 6
        next_message(probe, 0, lambda message: message["estimate"] is not None)
        assert "another `fewsense start`" in cli(*arguments, status=1).stderr

        # An edit, a new device, and a kill.
        with (folder / "site.toml").open("a") as file:
            file.write('[labels]\n"home/room_1/temperature" = "Pantry"\n')
        rooms.topics[6] = "shed/heat"
        wait_until(lambda: probe["sensor/shed/heat"])
        site.kill()
        probe.status(state="offline")
        site = start(*arguments)
        site.says("Resuming from the checkpoint")
        wait_until(lambda: probe["sensor/shed/heat"][-1]["estimate"], 90, lambda: site.log)
        assert '"Pantry"' in (folder / "site.toml").read_text()

        del rooms.topics[2], rooms.topics[3]
        covered = next_message(probe, 2, lambda message: message["source"] == "estimated")
        assert covered["v"] == covered["estimate"] and abs(covered["v"] - rooms.latest[2]) < 1

        rooms.topics[2] = "home/new_2/temperature"
        (folder / "changes.toml").write_text(
            '"home/room_2/*" = "home/new_2/*"\n"home/room_3/*" = "retired"\n'
        )
        plan = folder / "plan.json"
        wait_until(lambda: room(3) not in fewsense.load_plan(plan).names, 90, lambda: site.log)
        next_message(probe, 2, lambda message: message["source"] == "measured")
        assert set(fewsense.load_plan(plan).names) == {*map(room, (0, 1, 2, 4, 5)), "shed/heat"}
        site.stop()
    probe.status(state="offline")


@pytest.mark.slow
def test_a_goal_narrows_the_subscriptions_and_a_second_site_takes_another_name(
    start, mosquitto, probe, tmp_path
):
    probe.publish("fewsense/main/status", {"state": "online"}, retain=True)
    folder, flags = tmp_path / "annex", ("--http", "127.0.0.1:0", "--readings", 2, "--dt", 0.02)
    site = start("start", folder, "--broker", mosquitto.url, "--topic", "home/#", *flags)
    with LiveRooms(probe, period=0.02):
        site.says("this one is 'annex'")
        url = re.search(r"http://\S+", site.log)[0]
        wait_until(lambda: "Chose" in site.log, 120, lambda: site.log)
        wait_until(lambda: not json.loads(fetch(url + "api/start")[1])["recording"], 60, lambda: site.log)
        assert len(fewsense.load_plan(folder / "plan.json").names) <= 2
        assert json.loads((folder / "start.json").read_text())["steps"] >= 300
        said = cli("select", folder / "model.npz", "--all", "-o", folder / "plan.json").stdout
        assert said.strip().endswith(f"fewsense run {folder / 'site.toml'}")
        site.says("is your own, so it is kept")
        site.says("Switching to a plan of 6 sensors")
        site.stop()
