"""The channels of one topic: decode a message once for each format, and tell whose it is by `match`."""

from collections.abc import Callable, Iterable
from typing import Any

from fewsense.readings.field_paths import as_text, look_up, parse_path
from fewsense.readings.payloads import influx, senml
from fewsense.readings.payloads.channel import Channel
from fewsense.readings.payloads.documents import unpack
from fewsense.readings.payloads.records import Record, by_name
from fewsense.readings.reasons import Unusable

Addressed = list[tuple[list[Channel], Any]]
_RECORD_READERS: dict[str, Callable[[bytes, float], list[Record]]] = {
    "senml": senml.read,
    "influx": influx.read,
}


class _Group:
    """Channels of one format that match on the same keys, by the values that they want."""

    def __init__(self, keys: tuple[str, ...], payload: str | None) -> None:
        self._keys, self._paths = keys, [] if payload else [parse_path(key) for key in keys]
        self.channels: dict[tuple[str | None, ...], list[Channel]] = {}

    def for_document(self, document: Any) -> Addressed:
        ids = tuple([as_text(look_up(document, path)) or "" for path in self._paths])
        return [(self.channels[ids], document)] if ids in self.channels else []

    def for_records(self, records: list[Record]) -> Addressed:
        by_device: dict[tuple[str | None, ...], list[Record]] = {}
        for record in records:
            by_device.setdefault(tuple([record.tags.get(key, "") for key in self._keys]), []).append(record)
        return [(self.channels[ids], by_name(own)) for ids, own in by_device.items() if ids in self.channels]


class TopicReader:
    def __init__(self, channels: Iterable[Channel]) -> None:
        channels = list(channels)
        self._all_alike = None if any(c.match or c.source.payload for c in channels) else channels
        self._formats: dict[str | None, dict[tuple[str, ...], _Group]] = {}
        for channel in channels:
            payload, keys = channel.source.payload, tuple(channel.match)
            groups = self._formats.setdefault(payload, {})
            if keys not in groups:
                groups[keys] = _Group(keys, payload)
            groups[keys].channels.setdefault(tuple(channel.match.values()), []).append(channel)

    def addressed(self, payload: bytes, now: float) -> Addressed:
        """The channels that the message is for, with what they read from, or with why it is `Unusable`."""
        if self._all_alike:  # the usual case, kept cheap
            try:
                return [(self._all_alike, unpack(payload))]
            except Unusable as problem:
                return [(self._all_alike, problem)]
        addressed: Addressed = []
        for form, groups in self._formats.items():
            try:
                decoded = _RECORD_READERS[form](payload, now) if form else unpack(payload)
            except Unusable as problem:
                for group in groups.values():
                    addressed += [(channels, problem) for channels in group.channels.values()]
                continue
            for group in groups.values():
                addressed += group.for_records(decoded) if form else group.for_document(decoded)
        return addressed
