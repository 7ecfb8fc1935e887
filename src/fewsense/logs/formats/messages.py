"""Logs of messages: JSON lines, line protocol, and what `mosquitto_sub` prints.

Each line is taken apart into its time of arrival, topic and payload, as far as it has them. The runtime's own
code then finds the readings, so they get the names and units that `record` would give them.
"""

import datetime
import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa

from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import Known, Layout, Table, check_size
from fewsense.logs.timing.times import written
from fewsense.readings.habits.device_clock import DeviceClock
from fewsense.readings.payloads.discovery import Discovery
from fewsense.readings.payloads.field_roles import STAMP_NAMES
from fewsense.readings.payloads.found import Found, place, unused_name
from fewsense.readings.payloads.senders import Heard
from fewsense.readings.payloads.stamps import PER_SECOND, unit_by_size
from fewsense.text import count_text

_CAPTURED = re.compile(
    r"(?:(?P<time>\d{9,19}(?:\.\d+)?|\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z| ?[-+]\d\d:?\d\d)?)"
    r"(?P<mark>[ ,;|\t]))?(?P<rest>.+)"
)
_SPACED = re.compile(r'([^{\["]*?[^\s{\["]) +([{\["].*|[-+.\d]+ \S{1,5}|\S+)')
_POINT = re.compile(r'(?:[^\s\\]|\\.)+ (?:[^\s\\=,]|\\.)+=[-+\d."tTfF]')
_TOPIC = re.compile(r"[^\s,;/]*[^\W\d][^\s,;/]*/[^,;\t]+")
# After a time and a topic with spaces between, cells that are joined otherwise: no table mixes them so.
_SPACED_ROW = re.compile(r"[\d.:TZ+-]{9,} [^\W\d][^\s,;|]* (?:[^\s,;|]+[;|]|[^\W\d]\w*,)\S+")

# In seconds, between lines that have no time of arrival.
_UNTIMED_GAP = 1e-3

_Clock = dict[tuple[int, float], list[int]]
"""One device's stamped rows, by the line and the arrival of their message."""


class Message(NamedTuple):
    topic: str
    payload: Any
    """Bytes, or a document that is already decoded."""
    arrival: float | None = None
    local: bool = False
    """The time of arrival named no zone."""
    written_time: str = ""
    """The text under a key such as "time", for when it is in a form that only logs have."""


Splitter = Callable[[str], Message | None]


def find_splitter(head: list[str]) -> Splitter | None:
    """How to take the lines apart, if these first ones are messages and not the rows of a table."""
    lines = [line.strip() for line in head if not line.startswith("#")]
    if 2 * sum(line[0] == "{" and line[-1] == "}" for line in lines) > len(lines) > 1:
        return _from_json
    messages = list(filter(None, map(_from_capture, lines)))
    timed = 2 * sum(message.arrival is not None for message in messages) > len(lines)
    if not timed and 2 * sum(bool(_POINT.match(line)) for line in lines) > len(lines):
        return lambda line: Message("", line)
    if 2 * len(messages) <= len(lines):
        return None
    readable = [message for message in messages if Discovery().find(message.topic, message.payload)]
    if any(message.payload[:1] in b"{[" or b"=" in message.payload for message in readable):
        return _from_capture
    # Bare numbers under a header are a table in long form, which the general rules read.
    topics = sum(bool(_TOPIC.fullmatch(message.topic)) for message in readable)
    topics = max(topics, sum(bool(_SPACED_ROW.fullmatch(line)) for line in lines) * bool(readable))
    return (
        _from_capture
        if 2 * topics > len(lines) and _from_capture(lines[0]) and (timed == lines[0][0].isdigit())
        else None
    )


def _from_json(line: str) -> Message | None:
    try:
        document = orjson.loads(line)
    except orjson.JSONDecodeError:
        return Message("", line.encode())  # the payload code also takes NaN
    if type(document) is not dict or type(document.get("topic")) is not str or "payload" not in document:
        stamps = (document.get(key) for key in STAMP_NAMES) if type(document) is dict else ()
        return Message("", document, written_time=next((text for text in stamps if type(text) is str), ""))
    stamp = next((document[key] for key in ("tst", "time", "timestamp", "ts") if key in document), None)
    payload = document["payload"]
    # mosquitto_sub writes local time with both a Z and the true offset.
    arrival = _arrival(re.sub(r"Z(?=[-+])", "", str(stamp)))
    return Message(document["topic"], payload.encode() if type(payload) is str else payload, *arrival)


def _from_capture(line: str) -> Message | None:
    found = _CAPTURED.fullmatch(line)
    if found is None:
        return None
    if found["mark"] in (None, " "):
        spaced = _SPACED.fullmatch(found["rest"])
        topic, payload = spaced.groups() if spaced else ("", "")
        if found["mark"] and found["rest"][0] == "{":
            return Message("", found["rest"].encode(), *_arrival(found["time"]))
        if payload[:1] != "{" and _POINT.match(found["rest"].partition(" ")[2]):  # it holds spaces of its own
            topic, _, payload = found["rest"].partition(" ")
    else:
        topic, _, payload = found["rest"].partition(found["mark"])
        if payload[:1] == payload[-1:] == '"':  # a cell of a CSV file
            payload = payload[1:-1].replace('""', '"')
    if not payload or not re.search(r"[^\W\d]", topic):
        return None
    return Message(topic.strip(), payload.strip().encode(), *_arrival(found["time"] or ""))


def _arrival(text: str) -> tuple[float | None, bool]:
    try:
        if text[4:5] != "-":
            return float(text) / PER_SECOND[unit_by_size(float(text))], False
        moment = datetime.datetime.fromisoformat(re.sub(r" (?=[-+])", "", text))
    except ValueError:
        return None, False
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp(), moment.tzinfo is None


def read_messages(lines: Callable[[], Iterable[str]], split: Splitter) -> Table:
    """A long table of time, sensor, value and unit. `lines` starts the file anew each time it is called."""
    discovery = _having_learnt(_messages(lines(), split))
    numbers, sensors, units = array("q"), array("q"), array("q")
    seconds, values, local = array("d"), array("d"), array("b")
    places: dict[tuple[Any, ...], int] = {}
    labels: dict[str, int] = {}
    known: dict[str, Known] = {}
    clocks: dict[str, _Clock] = {}
    barren: list[int] = []
    as_written: dict[int, str] = {}
    for number, message in _messages(lines(), split):
        find = discovery.find if type(message.payload) is bytes else discovery.find_in
        readings = [] if message.payload is None else find(message.topic, message.payload, message.arrival)
        if not readings:
            barren.append(number)
        check_size(len(values), 4)
        for found in readings:
            series = found.series
            if (where := place(series.table)) not in places:
                why = series.left_out.replace("housekeeping", "a diagnostic")
                known[unused_name(series, known)] = Known(
                    "", "" if series.alone else series.device, None, why
                )
            time, unzoned = _time_of(found, message)
            if math.isnan(time) and message.written_time:
                as_written[len(values)] = message.written_time
            if (
                message.arrival is not None
                and time != message.arrival
                and not (found.historical or found.relative)
            ):
                clocks.setdefault(series.device, {}).setdefault((number, message.arrival), []).append(
                    len(values)
                )
            numbers.append(number)
            sensors.append(places.setdefault(where, len(places)))
            units.append(labels.setdefault(found.unit, len(labels)))
            seconds.append(time)
            local.append(unzoned)
            values.append(found.value)
    for stamped in clocks.values():
        _correct_stamps(seconds, stamped)
    if not values:
        raise InputError("it looks like a log of messages, but none of them holds a number.")
    if np.isnan(seconds).sum() - len(as_written) > len(values) / 2:
        raise InputError(
            "its messages have no times. "
            "Capture them with mosquitto_sub -F '%U %t %p', or with fewsense record."
        )
    if barren:
        notice(f"Found no readings on {count_text(len(barren), 'line')}, such as line {barren[0]}.")
    times = written(np.array(seconds), zoned=~np.array(local, dtype=bool))
    if as_written:
        times = pa.array(
            [as_written.get(row, text) for row, text in enumerate(times.to_pylist())], pa.string()
        )
    columns = [
        times,
        pa.array(list(known), pa.string()).take(np.array(sensors)),
        pa.array(np.array(values), from_pandas=True),
        pa.array(list(labels), pa.string()).take(np.array(units)),
    ]
    layout = Layout([0], [1], {2: ""}, known=known)
    return Table(
        ["time", "sensor", "value", "unit"], columns, np.array(numbers, dtype=np.intp), " ", layout=layout
    )


def _messages(lines: Iterable[str], split: Splitter) -> Iterator[tuple[int, Message]]:
    for number, line in enumerate(lines, 1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, split(line) or Message("", None)


def _having_learnt(messages: Iterable[tuple[int, Message]]) -> Discovery:
    """One that knows which fields tell each topic's devices apart."""
    discovery = Discovery()
    for number, (topic, payload, arrival, _, _) in messages:
        now = number * _UNTIMED_GAP if arrival is None else arrival
        if type(payload) is bytes:
            discovery.learn(Heard(topic, payload, False, now))
        elif type(payload) in (dict, list):
            discovery.senders.hear(Heard(topic, orjson.dumps(payload), False, now), payload)
    discovery.senders.finish()
    return discovery


def _time_of(found: Found, message: Message) -> tuple[float, bool]:
    """The reading's own stamp, unless that or the arrival has no zone."""
    if message.arrival is None:
        return math.nan if found.stamp is None else found.stamp, bool(found.local_time)
    if found.stamp is None or found.local_time or message.local:
        return message.arrival, message.local
    return found.stamp, False


def _correct_stamps(seconds: "array[float]", stamped: _Clock) -> None:
    """As `record` does: where a device's clock is not sound, its newest reading is dated at the arrival."""
    clock, shifts = DeviceClock(), list[float]()
    step = float(np.median(np.diff([arrival for _, arrival in stamped]))) if len(stamped) > 1 else 0.0
    for (_, arrival), rows in stamped.items():
        stamps = [seconds[row] for row in rows]
        usable = clock.judge(min(stamps), max(stamps), arrival, step, zoneless=False)
        if clock.catching_up:  # which shows only now that the one before was stored too
            shifts[-1] = 0.0
        shifts.append(0.0 if usable else arrival - max(stamps))
    for shift, rows in zip(shifts, stamped.values(), strict=True):
        for row in rows if shift else ():
            seconds[row] += shift
