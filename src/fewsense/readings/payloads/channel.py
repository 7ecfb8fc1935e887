"""One sensor's readings out of a decoded message. Whatever it holds, only `Unusable` is raised."""

import math
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

from fewsense.readings.field_paths import ABSENT, EVERY, FieldPath, as_text, look_up, matching, parse_path
from fewsense.readings.habits.angles import Angle, may_be_read
from fewsense.readings.habits.quality import is_good
from fewsense.readings.payloads import influx, senml
from fewsense.readings.payloads.quantities import NO_VALUE, convert, is_known, split_quantity
from fewsense.readings.payloads.records import Record
from fewsense.readings.payloads.siblings import said_of
from fewsense.readings.payloads.stamps import read_stamp
from fewsense.readings.reasons import Reason, Unusable
from fewsense.readings.source import Source

_MARKED_BAD = "the device marked the reading as bad"


class Unavailable(Unusable):
    """The device itself says that it has no good value."""


class NotMentioned(Unusable):
    """The message is the device's, but says nothing of this sensor."""


class Channel:
    """How to get one sensor's or input's readings out of its topic's messages: `read` each of its `items`."""

    __slots__ = (
        "_holder",
        "_last",
        "_only_name",
        "_time_unit",
        "_unit",
        "_zone",
        "angle",
        "array",
        "has_one_item",
        "index",
        "is_input",
        "match",
        "on_change",
        "quality",
        "record_name",
        "source",
        "time",
        "value",
    )

    def __init__(self, index: int, name: str, source: Source, *, is_input: bool = False) -> None:
        self.index, self.source, self.is_input = index, source, is_input
        self.angle: Angle | None = None
        self.on_change = source.on_change or source.ignore_repeats or source.payload == "sparkplug"
        self.match = {
            key: (as_text(value) or "").replace("{sensor}", name)
            for key, value in sorted(source.match.items())
        }
        self.record_name = name if source.field is None else source.field.replace("{sensor}", name)
        """What it is called in the formats that name their readings."""
        self.value: FieldPath = (self.record_name,)
        self.time = self.quality = None
        if not source.payload:
            self.value = parse_path(source.field or "v", name)
            self.time = parse_path(source.time_field, name) if source.time_field else None
            self.quality = parse_path(source.quality_field, name) if source.quality_field else None
        self._holder = self.value[:-1]
        lookups = [at for at, hop in enumerate(self.value) if isinstance(hop, tuple)]
        end = next((at + 1 for at in lookups if at + 1 not in lookups), 0)
        self.array: FieldPath = self.value[:end]
        """The path as far as its first lookup, or run of lookups, which may match several items."""
        if source.time_field is None and self.value in (("v",), (*self.array[:-1], EVERY, "v")):
            self.time = (*self.array, "t")
        self.has_one_item = bool(source.field) and not (self.array or source.payload)
        self._time_unit = source.stated_time_unit
        self._zone = ZoneInfo(source.timezone) if source.timezone else None
        # `unit` is the model's, so it is the payload's only if nothing is scaled.
        self._unit = source.unit if (source.scale, source.offset) == (1, 0) else None
        self._only_name: str | None = None
        self._last: float | None = None

    @property
    def is_plain(self) -> bool:
        """Whether a bare number or {"t", "v"} is a sensor's reading just as it stands."""
        source = self.source
        return source.is_plain and not (
            self.is_input or self.angle or source.ignore_repeats or source.field or not self.time
        )

    def items(self, document: Any, now: float | None = None) -> list[Any]:
        """The parts of a message that each hold a reading of this channel; [ABSENT] if there are none."""
        if self.source.payload:
            return self._records(document) or [ABSENT]
        if self.array:
            found = look_up(document, tuple(hop for hop in self.array if not isinstance(hop, tuple)))
            for hop in self.array:
                found = matching(found, hop) if isinstance(hop, tuple) else found
            return found or [ABSENT]
        if self.source.field is None and type(document) in (list, str):
            return self._undeclared(document, now) or [ABSENT]
        return [ABSENT]

    def read(self, document: Any, item: Any = ABSENT, now: float | None = None) -> tuple[float, float | None]:
        """The value, and its stamp in unix seconds if it has one."""
        source = self.source
        if type(item) is Record:
            value, stamp = self._read_record(item)
        elif source.payload:
            raise NotMentioned(Reason.MISSING, f"the payload has no {self.record_name!r}")
        else:
            value, stamp = self._read_paths(document if self.array or item is ABSENT else item, item, now)
        value = value * source.scale + source.offset
        if source.ignore_repeats:
            if value == self._last:
                raise Unusable(Reason.REPEAT, "the value has not changed")
            self._last = value
        if self.angle and math.isfinite(value):
            low, high = source.valid or may_be_read(self.angle.ends)
            if not low <= value <= high:
                raise Unusable(Reason.OUT_OF_RANGE, f"{value:g} is outside [{low:g}, {high:g}]")
            value = self.angle.unwrapped(value, now or 0.0)
        return value, stamp

    def forget(self) -> None:
        """The next value is news, even if it equals the last."""
        self._last = None

    def _records(self, named: dict[str, list[Record]]) -> list[Record]:
        records = named.get(self.record_name)
        if records is None and self.source.field is None and "{sensor}" in self.source.topic:
            return self._sole(
                [record for name, some in named.items() for record in some if record.name == name]
            )
        return records or []

    def _sole(self, records: list[Record]) -> list[Record]:
        """With no `field`, a message's one name is meant, for as long as it stays the same."""
        numbers = [record for record in records if type(record.value) not in (str, bool)]
        names = {f"{record.name} {dict(record.tags)}" for record in numbers}
        if len(names) != 1 or names != {self._only_name or next(iter(names))}:
            return []
        self._only_name = names.pop()
        return numbers

    def _undeclared(self, document: Any, now: float | None) -> list[Any]:
        """What can be read with no configuration: an array of {t, v}, or one series in a named format."""
        with suppress(Unusable):
            if type(document) is str:
                return self._sole(influx.read_lines(document)) if "=" in document else []
            if senml.is_pack(document):
                return self._sole(senml.resolve(document, now))
        return [item for item in document if type(item) is dict] if type(document) is list else []

    def _read_paths(self, document: Any, item: Any, now: float | None) -> tuple[float, float | None]:
        field = self.source.field
        if field is None and type(document) is not dict:
            return self._number(document), None
        key, bad, unit = self.value[-1], False, ""
        holder = self._find(document, item, self._holder) if self._holder else document
        if type(holder) is dict and type(key) is str:
            raw, (bad, unit) = holder.get(key, ABSENT), said_of(holder, key, document)
        else:
            raw = self._find(document, item, self.value)
        if bad and self.source.quality_field is None:
            raise Unavailable(Reason.BAD_QUALITY, _MARKED_BAD + '; quality_field = "" overlooks that')
        if raw is ABSENT:
            if field is None:
                raise Unusable(Reason.UNDECODABLE, 'the payload has no "v"; set `field` for this sensor')
            raise NotMentioned(Reason.MISSING, f"the payload has no {self.record_name}")
        value = self._number(raw, unit)
        # Devices that send the mark only when it is bad pass too.
        if (
            self.quality
            and (mark := self._find(document, item, self.quality)) is not ABSENT
            and not is_good(mark)
        ):
            raise Unavailable(Reason.BAD_QUALITY, _MARKED_BAD)
        return value, read_stamp(
            self._find(document, item, self.time), self._time_unit, self._zone, now
        ) if self.time else None

    def _find(self, document: Any, item: Any, path: FieldPath) -> Any:
        inside = self.array and path[: len(self.array)] == self.array
        return look_up(item, path[len(self.array) :]) if inside else look_up(document, path)

    def _read_record(self, record: Record) -> tuple[float, float | None]:
        stamp = record.stamp
        if self.source.time_field == "" and not record.relative:
            stamp = None
        elif record.tags:
            stamp = read_stamp(stamp, self._time_unit, None)
        if record.historical and (stamp is None or record.value is None or not record.good):
            raise Unusable(Reason.TOO_LATE, "a historical value has no stamp or no value")
        if not record.good:
            raise Unavailable(Reason.BAD_QUALITY, _MARKED_BAD)
        return self._in_own_unit(self._number(record.value), record.unit), stamp

    def _number(self, raw: Any, unit: str = "") -> float:
        if type(raw) in (float, int) or (type(raw) is bool and self.is_input):
            return self._in_own_unit(float(raw), unit)
        text = raw.strip().lower() if type(raw) is str and len(raw) < 100 else None
        if raw is None or text in NO_VALUE:
            raise Unavailable(Reason.MISSING, "the device sent no value")
        if text is not None and (quantity := split_quantity(raw)):
            return self._in_own_unit(quantity[0], quantity[1] or unit)
        if self.is_input and text in ("on", "off"):
            return float(text == "on")
        raise Unusable(Reason.UNDECODABLE, "the value is not a number")

    def _in_own_unit(self, value: float, unit: str) -> float:
        """That is `unit` from the table, or else the first that the device names."""
        if not unit or unit == self._unit:
            return value
        self._unit = self._unit or unit
        converted = convert(value, unit, self._unit)
        if converted is None and is_known(unit) and is_known(self._unit):
            raise Unusable(Reason.UNDECODABLE, f"the value is in {unit}, not {self._unit}; check `unit`")
        return value if converted is None else converted
