"""A runtime with HTTP as a child process, fed through Mosquitto."""

import json
import re

from prometheus_client.parser import text_string_to_metric_families

from fewsense.readings.topic_names import escape
from harness.brokers import wait_until
from harness.http import fetch


class Served:
    def __init__(self, start, probe, broker, plan, folder, *flags, command="run", http="127.0.0.1:0"):
        plan.save(folder / "plan.json")
        self.model, self.probe, self.steps, self.truths = plan.model, probe, 0, 0
        self.command = start(
            command, folder / "plan.json", "--broker", broker.url, "--http", http, "--clock", "data", *flags
        )
        self.command.says("The dashboard is at")
        self.url = re.search(r"http://\S+", self.command.log)[0]
        probe.status(topic="status" if command == "run" else "shadow/status")

    def send(self, readings, truths=None):
        """Publish a row a step, and wait for the estimates."""
        seen, dt = len(self.probe["estimate"]), self.model.dt
        for k, row in enumerate(readings):
            t = 1.7e9 + (self.steps + k) * dt
            if truths is not None:
                self.probe.publish("fewsense/main/truth", {"t": t, "x": truths[k].tolist()})
            for name, value in zip(self.model.sensors, row.tolist(), strict=True):
                if value == value:
                    self.probe.publish(f"sensors/{escape(name)}", {"t": t, "v": value})
        self.steps += len(readings)
        self.probe.count("estimate", seen + len(readings))
        if truths is not None:  # they come by the shadow's connection, in batches
            self.truths += len(readings)
            wait_until(lambda: self._truths_scored() == self.truths)

    def _truths_scored(self):
        error = self.get("api/now")[1]["true_error"]["main"]
        return error["steps"] if error else 0

    def get(self, path):
        status, text = fetch(self.url + path)
        return status, json.loads(text) if text.startswith("{") else text

    def metrics(self):
        """Each sample's value, by its name and its labels' values in the labels' alphabetical order."""
        return {
            (
                sample.name,
                *(value for key, value in sorted(sample.labels.items()) if key != "advice"),
            ): sample.value
            for family in text_string_to_metric_families(self.get("metrics")[1])
            for sample in family.samples
        }
