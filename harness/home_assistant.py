"""A real Home Assistant, connected to a test's broker. `.ci/install-home-assistant` makes its environment."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from fewsense.simulators.broker import free_port
from harness.brokers import wait_until

_CONFIGURATION = """\
homeassistant:
  unit_system: metric
http:
  server_host: 127.0.0.1
  server_port: {port}
logger:
  default: warning
mqtt_statestream:
  base_topic: homeassistant
  publish_attributes: true
"""


class HomeAssistant:
    def __init__(self, folder, broker):
        if not (python := os.environ.get("FEWSENSE_HOME_ASSISTANT_PYTHON")):
            pytest.skip("FEWSENSE_HOME_ASSISTANT_PYTHON is not set; see .ci/install-home-assistant")
        self._folder, self._log = folder, folder / "output.log"
        (folder / ".storage").mkdir(parents=True)
        (folder / "configuration.yaml").write_text(_CONFIGURATION.format(port=free_port()))
        entry = {"entry_id": "broker", "domain": "mqtt", "title": "Broker", "version": 1, "source": "user"}
        entry["data"] = {"broker": "127.0.0.1", "port": broker.port}
        stored = {
            "version": 1,
            "minor_version": 1,
            "key": "core.config_entries",
            "data": {"entries": [entry]},
        }
        (folder / ".storage/core.config_entries").write_text(json.dumps(stored))
        command = [python, "-I", Path(__file__).with_name("home_assistant_main.py"), folder]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def states(self):
        """By entity id: its state, and its attributes."""
        assert self._process.poll() is None, self.log
        path = self._folder / "states.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def shows(self, entity, **wanted):
        def look():
            found = self.states.get(entity, {})
            return found if found and all(found.get(key) == value for key, value in wanted.items()) else None

        return wait_until(look, 90, lambda: f"{entity} with {wanted}:\n{self.states}\n{self.log}")
