"""Every number in a JSON or MessagePack document, with the path, stamp, unit and quality that go with it."""

import math
import re
from collections.abc import Collection, Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from fewsense.errors import InputError
from fewsense.readings.field_paths import (
    EVERY,
    FieldPath,
    as_text,
    joined_values,
    label_of,
    look_up,
    parse_path,
    path_text,
)
from fewsense.readings.habits.quality import is_good
from fewsense.readings.payloads import field_roles as roles
from fewsense.readings.payloads.found import UNREAD, Found, Series, join
from fewsense.readings.payloads.quantities import NO_VALUE, split_quantity
from fewsense.readings.payloads.siblings import said_of, siblings
from fewsense.readings.payloads.stamps import PER_SECOND, read_stamp, unit_by_size
from fewsense.readings.reasons import Unusable

DEEPEST = 8
LONGEST_VECTOR = 16
_LONGEST_ID, _LONGEST_TEXT = 80, 400
_DAY = 86400.0
_DEFAULT_TOPIC = "sensors/"
# A decimal comma, a list, `T=21.5 H=40`, or JSON inside a text; but no date, version or address.
_HOLDS_NUMBERS = re.compile(r"^[-+]?\d+(,\s?[-+]?\d+)+$|(^|[\s=:,;\[])[-+]?\d+\.\d+($|[\s,;\]}])")
_HOLDS_A_CLOCK = re.compile(r"\d:\d\d:\d")

Identity = tuple[tuple[str, str | int], ...]


class Labelling(NamedTuple):
    """What a topic's messages have shown of their labels, where that is not what the names suggest.

    A label is a path in the message, or `array[*].key` for one of an array's items.
    """

    ids: tuple[str, ...] = ()
    not_ids: tuple[str, ...] = ()
    named_arrays: bool = False
    """Its arrays hold the same fields, so their own names tell devices apart."""


class Stamp(NamedTuple):
    path: FieldPath = ()
    unit: str = ""
    seconds: float | None = None
    local_time: str = ""


class _Keys(NamedTuple):
    """The keys of one shape of object, by what they are for."""

    identities: tuple[str, ...]
    holders: tuple[str, ...]
    stamps: tuple[str, ...]
    value: str | None
    quality: str | None
    housekeeping: frozenset[str]
    contents: tuple[str, ...]
    """In the envelope of a radio link, where the readings may be."""


@lru_cache(maxsize=1024)
def _sort_keys(keys: tuple[Any, ...]) -> _Keys:
    plain = {roles.squeezed(key): key for key in keys if type(key) is str}

    def among(names: Collection[str]) -> tuple[str, ...]:
        return tuple(plain[name] for name in names if name in plain)

    def first(names: Collection[str]) -> str | None:
        return min(among(names), default=None)

    value, radio = (
        first(roles.VALUE_NAMES),
        bool(among(roles.LINK_NAMES) or ("model" in plain and "mod" in plain)),
    )
    housekeeping = set(among(roles.RADIO_SETTINGS)) if radio else set()
    if "linkquality" in plain and "battery" in plain:
        housekeeping |= {"voltage", "update"}
    return _Keys(
        tuple(dict.fromkeys([*among(roles.IDENTITY_NAMES), *filter(roles.is_device_id, plain.values())])),
        among(roles.TAG_HOLDERS + roles.ID_HOLDERS),
        among(roles.STAMP_NAMES),
        value,
        value and first(roles.QUALITY_NAMES),
        frozenset(housekeeping),
        among(roles.CONTENT_HOLDERS) if radio else (),
    )


def as_id(key: str, value: Any) -> str | int | None:
    """1.5 or true is an id only under a key that says so: under `channel` or `zone` it may be a reading."""
    if type(value) in (float, bool) and key.lower().endswith("id"):
        return int(value) if type(value) is float and value.is_integer() else as_text(value)
    if type(value) is str:
        return (len(value) <= _LONGEST_ID and value.strip()) or None
    return value if type(value) is int else None


def _ids(node: Any, keys: Iterable[str] | None = None) -> Identity:
    if type(node) is not dict:
        return ()
    keys = _sort_keys(tuple(node)).identities if keys is None else keys
    return tuple((key, found) for key in keys if (found := as_id(key, node[key])) is not None)


def named_ids(document: Any) -> list[tuple[str, str | int]]:
    """The paths and values that, by their names, tell a message or an item from others."""
    found = [(path_text((key,)), value) for key, value in _ids(document)]
    for holder in _sort_keys(tuple(document)).holders if type(document) is dict else ():
        ids = _ids(held := document[holder])
        if type(held) is dict and holder.lower() in roles.TAG_HOLDERS:
            ids = _ids(held, sorted(key for key in held if type(key) is str))
        found += [(path_text((holder, key)), value) for key, value in ids]
    return [pair for pair in found if '"' not in pair[0]]


def scope_of(path: FieldPath) -> str:
    """What the labels of the items of the array at this path begin with."""
    hops = [EVERY if not isinstance(hop, str) else hop for hop in (*path, EVERY)]
    return (
        path_text(tuple(hop for at, hop in enumerate(hops) if not (at and hop == hops[at - 1] == EVERY)))
        + "."
    )


class DocumentSearch:
    """The search of one message."""

    def __init__(self, topic: str, document: Any, now: float | None, labelling: Labelling) -> None:
        self._topic, self._document, self._now, self._labelling = topic, document, now, labelling
        identity = {path: value for path, value in named_ids(document) if path not in labelling.not_ids}
        for path in labelling.ids:
            if "[*]" not in path and (value := as_id("id", look_up(document, _parsed(path)))) is not None:
                identity[path] = value
        self._identity = tuple(identity.items())
        self._zigbee = "zigbee2mqtt" in topic or (type(document) is dict and "linkquality" in document)

    def __iter__(self) -> Iterator[Found]:
        return self._visit(self._document, (), Stamp())

    def _visit(self, node: Any, path: FieldPath, stamp: Stamp, left_out: str = "") -> Iterator[Found]:
        if type(node) not in (dict, list):
            yield from self._leaf(node, path, stamp, left_out)
        elif len(path) < DEEPEST:
            yield from (self._object if type(node) is dict else self._array)(node, path, stamp, left_out)
        else:
            yield from self._unread(path, left_out)

    def _object(self, node: dict[Any, Any], path: FieldPath, stamp: Stamp, left_out: str) -> Iterator[Found]:
        keys, beside = _sort_keys(shape := tuple(node)), siblings(shape)
        stamps = {key: found for key in keys.stamps if (found := self._stamp(node[key], (*path, key)))}
        if keys.value and "t" in node and "t" not in stamps:  # beside a value, t is a time however small
            stamps["t"] = stamp
        stamp = next(iter(stamps.values()), stamp)
        contents = [key for key in keys.contents if type(node[key]) is dict]
        for key, child in node.items():
            if type(key) is not str or key in stamps or key.lower() in roles.TAG_HOLDERS:
                continue
            if (key in keys.identities and as_id(key, child) is not None) or self._is_id((*path, key)):
                continue
            if key in beside.describing and keys.value:
                continue
            envelope = key in keys.housekeeping or (contents and key not in contents)
            if key == "nvalue" and node.get("svalue"):  # Domoticz's switch, beside a reading
                envelope = True
            why = left_out or ("housekeeping" if envelope else "")
            if key in beside.describing and type(child) in (int, str):  # a fraction there is a reading
                why = why or "a quality mark"
            if type(child) in (dict, list):
                yield from self._visit(child, (*path, key), stamp, why)
                continue
            quality = (*path, keys.quality) if key == keys.value and keys.quality else ()
            bad, unit = said_of(node, key, self._document)
            if (bad or (quality and not is_good(node[quality[-1]]))) and as_quantity(child):
                child = None
            unit = unit or roles.ZIGBEE_UNITS.get(key, "") * self._zigbee
            yield from self._leaf(child, (*path, key), stamp, why, unit, quality)

    def _is_id(self, path: FieldPath) -> bool:
        ids = self._labelling.ids
        return bool(ids) and (as_label(path) in ids or path_text(path) in ids)

    def _array(self, items: list[Any], path: FieldPath, stamp: Stamp, left_out: str) -> Iterator[Found]:
        within_array, scope = any(isinstance(hop, tuple) for hop in path), scope_of(path)
        learnt = [key.removeprefix(scope) for key in self._labelling.ids if key.startswith(scope)]
        learnt = [key for key in learnt if "[" not in key]
        names = [hop for hop in path if type(hop) is str]
        details = left_out or (names and roles.why_no_reading(*names) == "housekeeping")
        named_rows = not details and self._are_named_rows(items)
        for at, item in enumerate(items):
            if self._is_id((*path, at)):
                continue
            if named_rows:
                yield from self._visit(item, (*path, ("0", item[0].strip())), stamp, left_out)
            elif not details and (lookups := self._lookups(item, scope, learnt)):
                yield from self._visit(item, (*path, *lookups), stamp, left_out)
            elif not within_array and self._is_stamped(item):
                yield from self._visit(item, (*path, EVERY), stamp, left_out)
            elif not within_array and self._is_pair(item):
                own = self._stamp(item[0], (*path, EVERY, 0)) or stamp
                yield from self._leaf(item[1], (*path, EVERY, 1), own, left_out)
            elif len(items) <= LONGEST_VECTOR:
                yield from self._visit(item, (*path, at), stamp, left_out)
            elif not at and type(item) is not str:
                yield from self._unread(path, left_out)

    def _are_named_rows(self, items: list[Any]) -> bool:
        """Such as [["north", 20.5], ["south", 21.5]], which may come in any order."""
        if not all(type(item) is list and len(item) > 1 and type(item[0]) is str for item in items):
            return False
        names = {item[0].strip() for item in items if not (as_quantity(item[0]) or self._stamp(item[0], ()))}
        return len(names) == len(items)

    def _lookups(self, item: Any, scope: str, learnt: list[str]) -> FieldPath:
        """The hops that pick this item from its array; none if it has no id."""
        if type(item) is not dict:
            return ()
        named = [key for key in item_ids(item)[:1] if scope + key not in self._labelling.not_ids]
        lookups = tuple((key, label_of(item, key)) for key in dict.fromkeys([*named, *learnt]))
        return lookups if any(value for _, value in lookups) else ()

    def _unread(self, path: FieldPath, left_out: str) -> Iterator[Found]:
        device, names = join(self._topic), [hop for hop in path if type(hop) is str]
        if not (left_out or (names and roles.why_no_reading(*names))):
            table = {"topic": self._topic, "field": ".".join(names)}
            yield Found(Series(join(device, table["field"]) or "value", device, table, UNREAD, False), 0.0)

    def _is_stamped(self, item: Any) -> bool:
        if type(item) is not dict:
            return False
        keys = _sort_keys(tuple(item))
        return bool(keys.value and keys.stamps) or any(self._stamp(item[key], ()) for key in keys.stamps)

    def _is_pair(self, item: Any) -> bool:
        return type(item) is list and len(item) == 2 and self._stamp(item[0], ()) is not None

    def _stamp(self, raw: Any, path: FieldPath) -> Stamp | None:
        try:
            if type(raw) is str and raw[4:5] == "-":
                local = raw if datetime.fromisoformat(raw).tzinfo is None else ""
                return Stamp(path, "iso", read_stamp(raw, "iso", UTC), local)
            if type(raw) in (int, float, str) and 1e8 < (number := float(raw)) < math.inf:
                unit = unit_by_size(number)
                return Stamp(path, unit, number / PER_SECOND[unit])
        except (ValueError, Unusable):
            pass
        return None

    def _leaf(
        self, raw: Any, path: FieldPath, stamp: Stamp, left_out: str, unit: str = "", quality: FieldPath = ()
    ) -> Iterator[Found]:
        if not (quantity := as_quantity(raw)):
            if type(raw) is str:
                yield from self._text(raw[:_LONGEST_TEXT], path, stamp, left_out)
            return
        value = quantity[0]
        if value > 1e9 and self._now and abs(value / PER_SECOND[unit_by_size(value)] - self._now) < _DAY:
            left_out = "a stamp"
        named = self._labelling.named_arrays
        described = _describe(
            self._topic, self._identity, path, stamp.path, stamp.unit, quality, left_out, named
        )
        if not described:
            yield from self._unread(path, left_out)
            return
        yield Found(described[0], value, quantity[1] or unit or described[1], stamp.seconds, stamp.local_time)

    def _text(self, text: str, path: FieldPath, stamp: Stamp, left_out: str) -> Iterator[Found]:
        parts = joined_values(text)
        numbers = sum(bool(split_quantity(part)) for part in parts)
        if 1 < len(parts) <= LONGEST_VECTOR and 2 * numbers >= len(parts) + bool(path):
            for at, part in enumerate(parts):
                if as_quantity(part) and not self._is_id((*path, at)):
                    yield from self._leaf(part, (*path, at), stamp, left_out)
        elif _HOLDS_NUMBERS.search(text) and not _HOLDS_A_CLOCK.search(text):
            yield from self._unread(path, left_out)


def item_ids(item: dict[Any, Any]) -> list[str]:
    """The keys of an array's item that are named like ids, the most particular first."""
    return sorted((key for key, _ in _ids(item)), key=lambda key: key in ("model", "type"))


@lru_cache(maxsize=4096)
def _parsed(path: str) -> FieldPath:
    return parse_path(path)


@lru_cache(maxsize=65536)
def as_label(path: FieldPath) -> str:
    """As a label: whichever item of an array it is in."""
    last = max((at for at, hop in enumerate(path) if not isinstance(hop, str)), default=None)
    return path_text(path) if last is None else scope_of(path[:last]) + path_text(path[last + 1 :])


def as_quantity(raw: Any) -> tuple[float, str] | None:
    """The number, or NaN for a word that stands for none, and its unit. None for all else."""
    if type(raw) in (float, int):
        return float(raw), ""
    if raw is None or (type(raw) is str and raw.strip().lower() in NO_VALUE):
        return math.nan, ""
    return split_quantity(raw) if type(raw) is str else None


@lru_cache(maxsize=65536)
def _describe(
    topic: str,
    identity: Identity,
    path: FieldPath,
    time_path: FieldPath,
    time_unit: str,
    quality: FieldPath,
    left_out: str,
    named_arrays: bool,
) -> tuple[Series, str] | None:
    """The series and the unit that its name implies; None if no field path can spell it."""
    try:
        if any(parse_path(path_text(some)) != some for some in (path, time_path, quality)):
            return None
    except InputError:
        return None
    ids = [str(value) for _, value in identity if str(value) not in topic.split("/")]
    labels = _labels(path, named_arrays)
    table: dict[str, Any] = {"topic": topic}
    if identity:
        table["match"] = dict(identity)
    usual = (path, time_path) in ((("v",), ("t",)), ((EVERY, "v"), (EVERY, "t")))
    if not usual and path not in ((), ("v",)):
        table["field"] = path_text(path)
    if time_path and not usual:
        table["time_field"] = path_text(time_path)
    if time_unit not in ("", "s"):
        table["time_unit"] = time_unit
    if quality:
        table["quality_field"] = path_text(quality)
    levels = [level for level in topic.split("/") if level != "state"] or [topic]
    own = labels or ids[-1:] or levels[-1:]
    name = join(topic, *ids, ".".join(labels)) or "value"
    if not (ids or labels or "field" in table):
        name = name.removeprefix(_DEFAULT_TOPIC) or name
    series = Series(
        name,
        join(topic, *ids),
        table,
        left_out or roles.why_no_reading(*(hop for hop in path if type(hop) is str), own[-1]),
        not labels,
    )
    return series, roles.unit_in_name(own[-1])


def _labels(path: FieldPath, named_arrays: bool) -> list[str]:
    """The hops that say what is measured: not an array's own name, nor the key of an item's value."""
    if path[-2:] == (EVERY, 1):
        return [str(hop) for hop in path[:-2]]
    labels = []
    for hop, following in zip(path, (*path[1:], None), strict=False):
        if isinstance(hop, tuple):
            labels += [hop[1]] if hop != EVERY and hop[1] else []
        elif following is None and roles.squeezed(str(hop)) in roles.VALUE_NAMES:
            pass
        elif (
            named_arrays
            or not isinstance(following, tuple)
            or (following == EVERY and roles.squeezed(str(path[-1])) in roles.VALUE_NAMES)
        ):
            labels.append(str(hop))
    return labels
