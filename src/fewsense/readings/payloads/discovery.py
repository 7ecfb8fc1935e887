"""The named numbers in any message, each with the table that would read it again. Nothing is raised."""

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from fewsense.readings.payloads import field_roles as roles
from fewsense.readings.payloads import influx, senml, sparkplug
from fewsense.readings.payloads.document_search import DocumentSearch, as_quantity
from fewsense.readings.payloads.documents import unpack
from fewsense.readings.payloads.found import Found, Series, join
from fewsense.readings.payloads.quantities import usual_spelling
from fewsense.readings.payloads.records import Record
from fewsense.readings.payloads.senders import Heard, Revision, Senders
from fewsense.readings.payloads.stamps import read_stamp
from fewsense.readings.reasons import Unusable

# fewsense's own topics, the broker's, commands, and what bridges say about themselves.
_NO_READINGS = re.compile(
    r"^(?:fewsense|\$SYS|cmnd|tasmota/discovery)/|/(?:set|get|command|cmd|config)$|zigbee2mqtt/bridge/"
    r"|zigbee2mqtt/.*/set/|^tele/.*/(?:STATE|INFO\d)$|/\$|\{sensor\}"
)
_BARE_NUMBER = re.compile(rb"\d[^;|,]*")


def may_hold_readings(topic: str) -> bool:
    return not _NO_READINGS.search(topic)


class Discovery:
    """Give it a stream's messages in order, since a Sparkplug birth names what follows."""

    def __init__(self, hears: Callable[[str], bool] = lambda topic: True) -> None:
        self.sparkplug = sparkplug.Decoder(hears)
        self.senders = Senders(document_in)

    def learn(self, message: Heard) -> list[Revision]:
        """Show it each message before `find`, for it to learn which fields tell a topic's devices apart."""
        if _BARE_NUMBER.fullmatch(message.payload) or message.topic.startswith(f"{sparkplug.NAMESPACE}/"):
            return []
        try:
            document = document_in(message.payload)
        except Unusable:
            return []
        if senml.is_pack(document) or not may_hold_readings(message.topic):
            return []
        return self.senders.hear(message, document)

    def find(self, topic: str, payload: bytes, now: float | None = None) -> list[Found]:
        """`topic` may be "" for a line of a file. `now` is the arrival, in unix seconds, if it is known."""
        if not may_hold_readings(topic):
            return []
        try:
            if topic.startswith(f"{sparkplug.NAMESPACE}/"):
                update = self.sparkplug.read(topic, payload)
                return in_update(update) if update else []
            return self.find_in(topic, document_in(payload), now)
        except Unusable:
            return []

    def find_in(self, topic: str, document: Any, now: float | None = None) -> list[Found]:
        """The same for what is already decoded: JSON's objects and arrays, a number, or text."""
        try:
            if senml.is_pack(document):
                return _in_records(topic, topic, "senml", senml.resolve(document, now))
            if type(document) is str and "=" in document:
                return _in_records(topic, topic, "influx", influx.read_lines(document))
        except Unusable:
            return []
        return list(DocumentSearch(topic, document, now, self.senders.labelling(topic)))


def in_update(update: sparkplug.Update) -> list[Found]:
    records = [record for record in update.records if not sparkplug.is_control(record.name)]
    return _in_records(update.address.topic("DATA"), str(update.address), "sparkplug", records)


def document_in(payload: bytes) -> Any:
    """CBOR and MessagePack begin alike, so CBOR is believed only if it turns out to be SenML."""
    if senml.may_be_cbor(payload):
        try:
            if senml.is_pack(pack := senml.from_cbor(payload)):
                return pack
        except Unusable:
            pass
    return unpack(payload)


def _in_records(topic: str, prefix: str, payload: str, records: list[Record]) -> list[Found]:
    found = []
    for record in records:
        if quantity := as_quantity(record.value):
            series, implied_unit = _describe(topic, prefix, payload, record.name, tuple(record.tags.items()))
            value = quantity[0] if record.good else math.nan
            unit = quantity[1] or usual_spelling(record.unit[:20]) or implied_unit
            stamp = read_stamp(record.stamp, None, None) if payload == "influx" else record.stamp
            found.append(Found(series, value, unit, stamp, "", record.historical, record.relative))
    return found


@lru_cache(maxsize=65536)
def _describe(
    topic: str, prefix: str, payload: str, name: str, tags: tuple[tuple[str, str], ...]
) -> tuple[Series, str]:
    table: dict[str, Any] = {"topic": topic, "payload": payload, "field": name}
    if tags:
        table["match"] = dict(tags)
    device = join(prefix, *(value for _, value in tags))
    own = re.split("[/:]", name)[-1]
    about_device = name.startswith(("Properties/", "Node Info/", "Device Info/")) and payload == "sparkplug"
    left_out = "housekeeping" if about_device else roles.why_no_reading(own)
    return Series(join(device, name) or "value", device, table, left_out, False), roles.unit_in_name(own)
