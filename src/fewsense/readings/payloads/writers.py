"""The messages that configured channels would read: what a simulator sends to try out a mapping."""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from functools import reduce
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fewsense.readings.field_paths import ABSENT, EVERY, FieldPath, look_up, matching, parse_path
from fewsense.readings.habits.angles import wrapped
from fewsense.readings.payloads import influx, sparkplug
from fewsense.readings.payloads.channel import Channel
from fewsense.readings.payloads.documents import PACKERS
from fewsense.readings.payloads.sparkplug_writer import EdgeNodes, Message
from fewsense.readings.payloads.stamps import PER_SECOND
from fewsense.readings.source import Source

_Entries = list[tuple[FieldPath, Any]]
_ROOT = ("root",)


class _Reading(NamedTuple):
    channel: Channel
    raw: float | None
    stamp: float


class Writer:
    """Readings refer to `channels`, each with its topic, by position."""

    def __init__(
        self, channels: Sequence[tuple[str, Channel]], pack: Callable[[Any], bytes] = PACKERS["json"]
    ) -> None:
        self._channels, self._pack = channels, pack
        self._devices = [
            (topic, channel.source.payload, *channel.match.items()) for topic, channel in channels
        ]
        self._edge = EdgeNodes(
            (topic, channel.record_name)
            for topic, channel in channels
            if channel.source.payload == "sparkplug"
        )

    def messages(self, readings: Iterable[tuple[int, float | None, float]]) -> list[Message]:
        """As few messages as will carry these (position, value in the model's unit or None, stamp).

        A Sparkplug device's first readings go in its birth, and later ones by alias.
        """
        by_device: dict[tuple[Any, ...], list[_Reading]] = {}
        for position, value, stamp in readings:
            channel = self._channels[position][1]
            if channel.angle and value is not None:
                value = float(wrapped(np.array(value), np.array(channel.angle.ends)))
            raw = None if value is None else (value - channel.source.offset) / (channel.source.scale or 1)
            by_device.setdefault(self._devices[position], []).append(_Reading(channel, raw, stamp))
        messages = []
        for (topic, payload, *_), own in by_device.items():
            if payload == "sparkplug":
                messages += self._edge.report(topic, [(c.record_name, raw, stamp) for c, raw, stamp in own])
            elif payload == "influx":
                messages += [(topic, lines.encode())] if (lines := _lines(own)) else []
            elif payload == "senml":
                messages.append((topic, PACKERS["json"](_senml(own))))
            else:
                messages += [(topic, self._pack(document)) for document in _documents(own)]
        return messages

    def births(self, now: float) -> list[Message]:
        """Every Sparkplug node and device born again with its latest values, as a rebirth request asks."""
        return self._edge.births(now)

    def death(self, position: int, now: float) -> list[Message]:
        """The Sparkplug death of that channel's device, if it has one. Its next reading brings a birth."""
        topic, channel = self._channels[position]
        parsed = sparkplug.parse_topic(topic) if channel.source.payload == "sparkplug" else None
        return self._edge.death(parsed[0], now) if parsed else []


def _time(source: Source, stamp: float) -> float | str:
    unit = source.stated_time_unit or ("iso" if source.timezone else "s")
    if unit != "iso":
        return stamp if unit == "s" else round(stamp * PER_SECOND[unit])
    if source.timezone:
        return datetime.fromtimestamp(stamp, ZoneInfo(source.timezone)).replace(tzinfo=None).isoformat()
    return datetime.fromtimestamp(stamp, UTC).isoformat()


def _senml(readings: list[_Reading]) -> list[dict[str, Any]]:
    return [
        {"n": channel.record_name, "v": raw} | ({} if channel.source.time_field == "" else {"t": stamp})
        for channel, raw, stamp in readings
    ]


def _lines(readings: list[_Reading]) -> str:
    """Line protocol has no way to say that a value is missing."""
    points: dict[int, dict[str, float]] = {}
    for channel, raw, stamp in readings:
        if raw is not None:
            ticks = round(stamp * PER_SECOND.get(channel.source.stated_time_unit or "", PER_SECOND["ns"]))
            points.setdefault(ticks, {})[channel.record_name] = float(raw)
    tags = {influx.MEASUREMENT: "readings"} | {
        key: text for key, text in readings[0].channel.match.items() if text
    }
    return "\n".join(influx.write_line(tags, fields, ticks) for ticks, fields in points.items())


def _documents(readings: list[_Reading]) -> list[Any]:
    holders: list[dict[str, Any]] = []
    for channel, raw, stamp in readings:
        source = channel.source
        entries: _Entries = [(channel.time, _time(source, stamp))] if channel.time else []
        entries += [
            (parse_path(key), _as_configured(source.match[key], text)) for key, text in channel.match.items()
        ]
        if channel.quality:
            entries.append((channel.quality, raw is not None))
        bare = source.field is None and not entries
        entries.append((() if bare else channel.value, raw))
        depth = len(channel.array)
        inner = [(path[depth:], value) for path, value in entries if depth and path[:depth] == channel.array]
        outer = [
            (_ROOT + path, value) for path, value in entries if not depth or path[:depth] != channel.array
        ]
        holder = next((h for h in holders if _has_room(h, outer, holds_value=not depth)), None)
        if holder is None:
            holders.append(holder := {})
        for path, value in outer:
            _put(holder, path, value)
        if depth:
            _add_item(holder, _ROOT + channel.array, inner)
    return [holder["root"] for holder in holders]


def _as_configured(value: Any, text: str) -> Any:
    return text if type(value) is str else value


def _has_room(holder: Any, entries: _Entries, *, holds_value: bool) -> bool:
    """The last entry is the reading itself, which must not replace another even if they are equal."""
    if holds_value and look_up(holder, entries[-1][0]) is not ABSENT:
        return False
    return all(look_up(holder, path) in (ABSENT, value) for path, value in entries)


def _add_item(holder: dict[str, Any], array: FieldPath, entries: _Entries) -> None:
    way = tuple(hop for hop in array if not isinstance(hop, tuple))
    lookups = [hop for hop in array if isinstance(hop, tuple)]
    if type(items := look_up(holder, way)) is not list:
        _put(holder, way, items := [])
    entries = [(_ROOT + path, value) for path, value in entries]
    alike = ({"root": item} for item in reduce(matching, lookups, items))
    shared = next((item for item in alike if _has_room(item, entries, holds_value=True)), None)
    item = shared or {}
    entries[:0] = [((*_ROOT, key), wanted) for key, wanted in lookups if key and wanted]
    for path, value in entries:
        _put(item, path, value)
    if shared is None:
        items.append(item["root"])


def _put(container: Any, path: FieldPath, value: Any) -> None:
    hop, rest = path[0], path[1:]
    if isinstance(hop, tuple):
        if not matching(container, hop):
            container.append({} if hop == EVERY else {hop[0]: hop[1]})
        if rest:
            _put(matching(container, hop)[0], rest, value)
        return
    if isinstance(hop, int):
        container += [None] * (max(hop + 1, -hop) - len(container))
    if not rest:
        container[hop] = value
        return
    kind = dict if isinstance(rest[0], str) else list
    if type(look_up(container, (hop,))) is not kind:
        container[hop] = kind()
    _put(container[hop], rest, value)
