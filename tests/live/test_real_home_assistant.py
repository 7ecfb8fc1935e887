"""`start --home-assistant`, as a real Home Assistant shows it."""

import signal

import pytest

import fewsense
from harness.brokers import Probe, wait_until
from harness.home_assistant import HomeAssistant
from harness.live_rooms import LiveRooms

ROOM = "sensor.fewsense_main_room_{}_temperature"
HEALTH, PROBLEM = "sensor.fewsense_main_health", "binary_sensor.fewsense_main_problem"


@pytest.mark.timeout(300)
def test_a_site_s_entities_through_a_death_a_retirement_and_a_stall(start, mosquitto, tmp_path):
    folder = tmp_path / "site"
    folder.mkdir()
    # So that values expire well before the broker gives a stalled site up.
    (folder / "site.toml").write_text('[mqtt]\nkeepalive = 120\n[defaults]\nunit = "°C"\n')
    with HomeAssistant(tmp_path / "home", mosquitto) as home, Probe(mosquitto.url) as probe:
        site = start("start", folder, "--broker", mosquitto.url, "--http", "127.0.0.1:0", "--home-assistant")
        home.shows(HEALTH, state="waiting")
        with LiveRooms(probe, period=0.2) as rooms:
            first = home.shows(ROOM.format(0), source="measured", device_class="temperature")
            assert first["friendly_name"] == "fewsense main Room 0 temperature"
            assert float(first["state"]) == pytest.approx(rooms.latest[0], abs=1.5)
            home.shows(HEALTH, state="trusted")
            home.shows(PROBLEM, state="off")

            del rooms.topics[2]
            covered = home.shows(ROOM.format(2), source="estimated", trusted=True)
            assert float(covered["state"]) == pytest.approx(rooms.latest[2], abs=1.5)
            home.shows(
                PROBLEM, state="on", sensors=["Room 2 temperature"], summary="Room 2 temperature (silent)"
            )

            (folder / "changes.toml").write_text('"home/room_2/*" = "retired"\n')
            wait_until(lambda: ROOM.format(2) not in home.states, 90, lambda: site.log)
            # Statestream sends our own entities back, and none is taken for a sensor.
            assert fewsense.load_plan(folder / "plan.json").model.m == 5
            assert home.states.keys() == {HEALTH, PROBLEM, *map(ROOM.format, (0, 1, 3, 4, 5))}

            home.shows(ROOM.format(0), trusted=True)
            site.process.send_signal(signal.SIGSTOP)
            home.shows(ROOM.format(0), state="unavailable")
            assert home.states[HEALTH]["state"] != "unavailable"
            site.process.kill()
            home.shows(HEALTH, state="unavailable")
        assert not [
            line for line in home.log.splitlines() if "components.mqtt" in line or "helpers.template" in line
        ]
