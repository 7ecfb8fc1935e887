"""Run by Home Assistant's own Python: a real instance on loopback, which writes its states to a file."""

import json
import os
import sys
from datetime import timedelta
from pathlib import Path

from homeassistant import __main__, bootstrap  # isort: skip - it must come before any component
from homeassistant.components.network import util
from homeassistant.core import callback
from homeassistant.helpers.event import async_track_time_interval

folder, set_up = Path(sys.argv[1]), bootstrap.async_setup_hass


async def set_up_and_watch(configuration):
    hass = await set_up(configuration)

    def write(states):
        (folder / "states.tmp").write_text(json.dumps(states))
        os.replace(folder / "states.tmp", folder / "states.json")

    @callback
    def look(_):
        states = {
            each.entity_id: {"state": each.state, **each.attributes} for each in hass.states.async_all()
        }
        hass.async_add_executor_job(write, states)

    async_track_time_interval(hass, look, timedelta(seconds=0.25))
    return hass


# No front end, no discovery of the network, and no look at the route to a public address.
bootstrap.DEFAULT_INTEGRATIONS.intersection_update({"logger", "network"})
bootstrap.DEFAULT_INTEGRATIONS_RECOVERY_MODE.clear()
bootstrap.CRITICAL_INTEGRATIONS.clear()
util.async_get_source_ip = lambda target: "127.0.0.1"
bootstrap.async_setup_hass = set_up_and_watch
sys.argv[1:] = ["--config", str(folder), "--skip-pip"]
sys.exit(__main__.main())
