"""What a message costs `run` and `record` by its form, and what `record` holds at its limit of topics."""

import json
import random
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil

from benchmarks.tables import print_table
from fewsense.readings.payloads.writers import Writer
from fewsense.recording.log_file import LogFile
from fewsense.recording.site_file import site_text
from fewsense.recording.survey import MOST_TOPICS, Survey
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.routing.router import Router
from harness.support import random_model

NOW, COUNT = 1.8e9, 3000
PEER = (lambda _, payload, *__: json.loads(payload)), [("", b'{"t":1800000000.5,"v":21.5}')] * COUNT
FORMS = {
    "bare number": {},
    '`{"t", "v"}`': {},
    "nested field": {"field": "BME280.Temperature", "time_field": "ts"},
    "told apart by id": {"field": "temperature_C", "match": {"model": "Tower", "id": 5}},
    "SenML": {"payload": "senml"},
    "line protocol": {"payload": "influx", "match": {"room": "a"}},
    "Sparkplug B": {"payload": "sparkplug", "topic": "spBv1.0/g/DDATA/n/d"},
}


def microseconds(take, messages):
    started = time.process_time()
    for topic, payload in messages:
        take(topic, payload, False, NOW)
    return (time.process_time() - started) / len(messages) * 1e6


def form_costs(folder, title):
    """Of `run`, `record` and the peer, taking turns so that a slow spell of the machine falls on all."""
    routes = Routes(random_model(1, 1), Settings(defaults=FORMS[title]))
    writer = Writer([(routes.sensor_topics[0], routes.sensor_channel(0))])
    messages = [m for k in range(COUNT) for m in writer.messages([(0, random.random(), NOW + k / 1e4)])]
    if title == "bare number":
        messages = [(topic, b"%.2f" % random.random()) for topic, _ in messages]
    idle = SimpleNamespace(members=[0], reading=lambda *_: None, available=lambda *_: None)
    survey = Survey(LogFile(folder / "costs.csv"))
    jobs = (Router(routes, idle).deliver, messages), (survey.take, messages), PEER
    rounds = [[microseconds(*job) for job in jobs] for _ in range(5)]
    survey.log.close()
    return [min(costs) for costs in zip(*rounds, strict=True)]


def costs(folder):
    for title in FORMS:
        *both, peer = form_costs(folder, title)
        yield title, *(f"{cost:.1f} (×{cost / peer:.1f})" for cost in both)


def memory(folder):
    survey, before = Survey(LogFile(folder / "memory.csv")), psutil.Process().memory_info().rss
    for k in range(1, 131):
        for room in range(MOST_TOPICS):
            survey.take(f"site/room {room}", b'{"temperature":%.2f}' % random.random(), False, NOW + k)
        survey.log.flush()
        if k in (1, 64, 130):
            lines = len(site_text(Settings(), survey.tables(), survey.lateness).splitlines())
            yield (
                f"{k * MOST_TOPICS:,}",
                f"{(psutil.Process().memory_info().rss - before) / 1e6:.0f} MB",
                lines,
            )
    survey.log.close()


def main():
    random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "CPU µs to decode a message of one reading", ["Form", "`run`", "`record`"], costs(Path(folder))
        )
        header = ["Messages", "Memory gained", "Lines of configuration"]
        print_table(f"`record` on {MOST_TOPICS:,} topics", header, memory(Path(folder)))


if __name__ == "__main__":
    main()
