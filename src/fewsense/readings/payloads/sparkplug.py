"""Sparkplug B: births name the metrics, data messages carry those that changed, and deaths end them.

One sequence number runs over all of a node's topics, so a gap in it means a loss only to a listener that
hears them all.
"""

import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fewsense.readings.habits.quality import OPC_GOOD
from fewsense.readings.payloads import sparkplug_schema as schema
from fewsense.readings.payloads.records import Record
from fewsense.readings.reasons import Reason, Unusable

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
_KINDS = ("BIRTH", "DATA", "DEATH")
_COMPRESSED, _LARGEST_UNPACKED = b"SPBV1.0_COMPRESSED", 16 * 2**20
# The numbers that would be negative as an Int8, an Int16, an Int32 or an Int64.
_SIGN_BITS = (8, 16, 32, 64)
_MOST_NODES = _MOST_DEVICES = 10_000


class Address(NamedTuple):
    group: str
    node: str
    device: str = ""
    """Empty for the node itself."""

    def topic(self, kind: str) -> str:
        if self.device:
            return f"{NAMESPACE}/{self.group}/D{kind}/{self.node}/{self.device}"
        return f"{NAMESPACE}/{self.group}/N{kind}/{self.node}"

    @property
    def of_node(self) -> "Address":
        return Address(self.group, self.node)

    def __str__(self) -> str:
        return "/".join(filter(None, self))


def parse_topic(topic: str) -> tuple[Address, str] | None:
    """Whose message it is, and BIRTH, DATA or DEATH. None for commands and all else."""
    levels = topic.split("/")
    if len(levels) not in (4, 5) or levels[0] != NAMESPACE or not all(levels):
        return None
    whose, kind = levels[2][0], levels[2][1:]
    return (
        (Address(levels[1], *levels[3:]), kind) if whose == "ND"[len(levels) - 4] and kind in _KINDS else None
    )


class _Untyped(Record):
    """A number that may be negative, and only the birth says."""


class _Metric(NamedTuple):
    name: str
    datatype: int
    unit: str


@dataclass
class Birth:
    """What a node has declared since it last came up."""

    payload: int = 0
    """A hash, by which a second listener knows a birth that the first has already taken in."""
    session: int | None = None
    stamp: int = 0
    metrics: dict[str, dict[int | str, _Metric]] = field(default_factory=dict)
    """By device, then by alias and by name."""


class Update(NamedTuple):
    address: Address
    kind: str
    records: list[Record]
    after_gap: bool = False
    """Messages of the node were lost before this one, so its held values may be stale."""
    unnamed: bool = False
    """Some metrics cannot be read without a birth."""
    untyped: bool = False
    """Some have no value until a birth says whether they are signed."""


class Decoder:
    """One listener's view. Listeners may share `births`, since a birth may not come again for months."""

    def __init__(self, hears: Callable[[str], bool], births: dict[Address, Birth] | None = None) -> None:
        self.births = {} if births is None else births
        self._hears = hears
        self._last_seq: dict[Address, int] = {}
        self._doubted: set[Address] = set()

    def reconnected(self) -> None:
        """A birth may have gone unheard, and given the aliases other meanings."""
        self._doubted = set(self.births)

    def read(self, topic: str, payload: bytes) -> Update | None:
        """None for what says nothing of the present: commands, and the death of an earlier session."""
        if not (parsed := parse_topic(topic)):
            return None
        (address, kind), node = parsed, parsed[0].of_node
        message = _decoded(payload)
        if kind == "DEATH" and address == node:
            return self._node_death(node, message)
        after_gap = self._follow_sequence(node, message, restarts=kind == "BIRTH" and address == node)
        if kind == "DEATH":
            return Update(address, kind, [], after_gap)
        if kind == "BIRTH":
            self._take_birth(address, message, hash(payload))
        birth = self.births.get(node)
        known = birth.metrics.get(address.device, {}) if birth else {}
        sent = message.timestamp / 1000 or None
        records = list(_records(message.metrics, known, sent, current=kind == "BIRTH"))
        return Update(
            address,
            kind,
            [Record(*r) for r in records if r],
            after_gap,
            None in records,
            _Untyped in map(type, records),
        )

    def _node_death(self, node: Address, message: Any) -> Update | None:
        birth, session = self.births.get(node), _session(message)
        if birth and birth.session is not None and session not in (None, birth.session):
            # pysparkplug signs off with its next number. No will of an earlier session is stamped so late.
            signs_off = session == (birth.session + 1) % 256 and message.timestamp > birth.stamp > 0
            if not signs_off:
                return None
        self.births.pop(node, None)
        self._last_seq.pop(node, None)
        return Update(node, "DEATH", [])

    def _follow_sequence(self, node: Address, message: Any, *, restarts: bool) -> bool:
        last = self._last_seq.pop(node, None)
        if message.HasField("seq") and len(self._last_seq) < _MOST_NODES:
            self._last_seq[node] = message.seq
        unbroken = restarts or (last is not None and (message.seq - last) % 256 <= 1)
        if node in self._doubted:
            self._doubted.discard(node)
            if not unbroken:
                self.births.pop(node, None)
                return True
        return not unbroken and last is not None and node in self._last_seq and self._hears_all_of(node)

    def _hears_all_of(self, node: Address) -> bool:
        birth = self.births.get(node)
        if birth is None or "" not in birth.metrics:
            return False
        return all(
            self._hears(node._replace(device=device).topic("DATA"))
            for device, metrics in list(birth.metrics.items())
            if not all(is_control(metric.name) for metric in metrics.values())
        )

    def _take_birth(self, address: Address, message: Any, payload: int) -> None:
        node = address.of_node
        if node not in self.births and len(self.births) >= _MOST_NODES:
            return
        birth = self.births.setdefault(node, Birth())
        if address == node and birth.payload != payload:
            birth = self.births[node] = Birth(payload, _session(message), message.timestamp)
        if address.device in birth.metrics or len(birth.metrics) < _MOST_DEVICES:
            birth.metrics[address.device] = dict(_declared(message.metrics))


def _decoded(payload: bytes) -> Any:
    """A compressed payload is a whole one, in GZIP or DEFLATE, as the body of another."""
    from google.protobuf.message import DecodeError

    try:
        message = schema.payload_class().FromString(payload)
        if message.uuid != _COMPRESSED:
            return message
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # takes either header
        inner = inflater.decompress(message.body, _LARGEST_UNPACKED)
        if not inflater.eof:
            problem = f"is cut short, or unpacks to more than {_LARGEST_UNPACKED >> 20} MiB"
            raise Unusable(Reason.UNDECODABLE, f"the compressed payload {problem}")
        return schema.payload_class().FromString(inner)
    except DecodeError:
        raise Unusable(Reason.UNDECODABLE, "the payload is not Sparkplug B") from None
    except zlib.error:
        raise Unusable(Reason.UNDECODABLE, "the compressed payload is not GZIP or DEFLATE") from None


def is_control(name: str) -> bool:
    return name == "bdSeq" or name.startswith(("Node Control/", "Device Control/"))


def rebirth_request(node: Address) -> tuple[str, bytes]:
    message = schema.payload_class()(timestamp=time.time_ns() // 10**6)
    message.metrics.add(
        name=REBIRTH.encode(), timestamp=message.timestamp, datatype=schema.BOOLEAN, boolean_value=True
    )
    return node.topic("CMD"), message.SerializeToString()


def _session(message: Any) -> int | None:
    return next((m.long_value or m.int_value for m in message.metrics if m.name == b"bdSeq"), None)


def _declared(metrics: Any, folder: str = "") -> Iterator[tuple[int | str, _Metric]]:
    for metric in metrics:
        name, unit = folder + metric.name.decode(errors="replace"), _property(metric, b"engunit")
        declared = _Metric(name, metric.datatype, unit.string_value.decode(errors="replace") if unit else "")
        yield name, declared
        if metric.HasField("alias"):
            yield metric.alias, declared
        yield from _declared(metric.template_value.metrics, f"{name}/")


def _records(
    metrics: Any, known: dict[int | str, _Metric], sent: float | None, *, current: bool, folder: str = ""
) -> Iterator[Record | None]:
    """None for a metric that needs the birth. A birth's values are `current`, whatever their stamps."""
    for metric in metrics:
        if metric.name:
            name = folder + metric.name.decode(errors="replace")
            declared = known.get(name) or _Metric(name, 0, "")
        elif metric.HasField("alias") and metric.alias in known:
            declared = known[metric.alias]
        else:
            yield None
            continue
        slot, datatype = metric.WhichOneof("value"), metric.datatype or declared.datatype
        stamp = metric.timestamp / 1000 or sent
        if current and not metric.is_historical:
            stamp = sent
        if slot == "template_value":
            if not metric.template_value.is_definition:
                members = metric.template_value.metrics
                yield from _records(members, known, stamp, current=current, folder=f"{declared.name}/")
            continue
        if datatype in schema.NOT_NUMBERS or not (slot or metric.is_null):
            continue
        value = None if metric.is_null else getattr(metric, slot)
        if type(value) is int:
            if not datatype and value.bit_length() in (
                _SIGN_BITS[:3] if slot == "int_value" else _SIGN_BITS[3:]
            ):
                yield _Untyped(declared.name, None, stamp, historical=metric.is_historical)
                continue
            if bits := schema.SIGNED_BITS.get(datatype):
                value = (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
            value = float(value)
        elif type(value) is bytes:
            value = value.decode(errors="replace")
        quality = _property(metric, b"quality")
        good = quality is None or (quality.int_value or quality.long_value) in OPC_GOOD
        yield Record(declared.name, value, stamp, declared.unit, good=good, historical=metric.is_historical)


def _property(metric: Any, key: bytes) -> Any:
    if not metric.HasField("properties"):
        return None
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return next((value for name, value in pairs if name.lower() == key), None)
