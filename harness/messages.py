"""Made-up MQTT traffic, and what `record`, the log reader and `run` each make of it."""

import csv
import json
import tomllib
import warnings
from collections import defaultdict
from types import SimpleNamespace

from fewsense import Notice, read_log
from fewsense.recording.log_file import LogFile
from fewsense.recording.site_file import site_text
from fewsense.recording.survey import Survey
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.routing.router import Router
from harness.support import random_model

START = 1_800_000_000.0


def encoded(messages):
    """From (seconds after START, topic, payload), where a payload that is no text is sent as JSON."""
    return [
        (START + at, topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode())
        for at, topic, payload in sorted(messages, key=lambda message: message[0])
    ]


def from_capture(path):
    lines = (line.split(" ", 2) for line in path.read_text().splitlines())
    return [(float(time), topic, payload.encode()) for time, topic, payload in lines]


def recorded(messages, path):
    """The survey, and each sensor's values in the log that it wrote."""
    survey = Survey(LogFile(path))
    for time, topic, payload in messages:
        survey.take(topic, payload, False, time)
    survey.finish()
    survey.log.close()
    series = defaultdict(list)
    for row in csv.DictReader(path.read_text().splitlines()):
        series[row["sensor"]] += [float(row["value"])] if row["value"] != "unavailable" else []
    return survey, dict(series)


def captured(messages, path):
    """Each sensor's values as the log reader finds them in a capture."""
    path.write_bytes(
        b"".join(b"%.3f %s %s\n" % (time, topic.encode(), data) for time, topic, data in messages)
    )
    with warnings.catch_warnings(action="ignore", category=Notice):
        log = read_log(path)
    reports = map(log.reports_of, range(len(log.sensors)))
    return {
        name: [v for v in own.values.tolist() if v == v]
        for name, own in zip(log.sensors, reports, strict=True)
    }


def heard_live(messages, tables):
    """Each sensor's values as `run` reads them, by the configuration that `record` would write."""
    document, names = tomllib.loads(site_text(Settings(), tables, 0)), list(tables)
    settings = Settings(**{key: document[key] for key in ("defaults", "sensors") if key in document})
    series = defaultdict(list)
    receiver = SimpleNamespace(
        members=range(len(names)),
        reading=lambda sensor, value, *_: series[names[sensor]].append(value),
        **dict.fromkeys(("alive", "available", "unavailable", "refuse"), lambda *_: None),
    )
    router = Router(Routes(random_model(1, len(names), sensors=names), settings), receiver)
    for time, topic, payload in messages:
        router.deliver(topic, payload, False, time)
    return dict(series)
