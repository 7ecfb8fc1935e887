"""The way from a message to the engine."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from fewsense.readings.field_paths import ABSENT
from fewsense.readings.payloads import sparkplug
from fewsense.readings.payloads.availability import is_online
from fewsense.readings.payloads.channel import Channel, NotMentioned, Unavailable
from fewsense.readings.payloads.documents import unpack
from fewsense.readings.payloads.records import Record, by_name
from fewsense.readings.payloads.stamps import LATEST_SECONDS, Historical
from fewsense.readings.payloads.topic_reader import TopicReader
from fewsense.readings.reasons import Reason, Unusable
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.event import Event
from fewsense.runtime.routing.sparkplug_host import SparkplugHost, lifecycle_filters
from fewsense.runtime.routing.stray_topics import explain_stray

_WHOLE = (ABSENT,)
_NUMBERS = (float, int)
_STRAYS_TOLD = 20


class Receiver(Protocol):
    """Where a Router's readings go. Sensors and inputs are indices of the model, and `now` is the arrival."""

    @property
    def members(self) -> Iterable[int]:
        """The sensors to listen to at first."""

    def reading(self, sensor: int, value: float, stamp: float | None, now: float) -> None: ...

    def retained(self, sensor: int, value: float, stamp: float | None, now: float) -> None:
        """A reading that the broker kept, of unknown age unless it is stamped."""

    def alive(self, sensor: int, now: float) -> None:
        """The device was heard, with no new value for this sensor."""

    def available(self, sensor: int, now: float) -> None: ...

    def unavailable(self, sensor: int, now: float) -> None:
        """The last value no longer holds."""

    def refuse(self, sensor: int, reason: Reason, detail: str = "") -> None:
        """Count a reading that never got as far as a value."""

    def input(self, index: int, value: float, stamp: float | None, now: float) -> None: ...

    def refuse_input(self, index: int, reason: Reason, detail: str = "") -> None: ...


class Router:
    """Hands the readings in each message to one engine."""

    def __init__(self, routes: Routes, engine: Receiver) -> None:
        self.routes, self._engine = routes, engine
        self._largest = routes.settings.limits.payload_bytes
        self.channels: dict[str, list[Channel]] = {}
        """By the topic of their readings."""
        self.topics: list[str] = []
        """All that must be subscribed to: those, availability topics, and Sparkplug's births and deaths."""
        self.unexpected = 0
        """Messages on topics that carry nothing this engine listens to."""
        self._known: dict[int, Channel] = {}
        self._inputs = [(topic, routes.input_channel(index)) for index, topic in routes.input_topics.items()]
        self._heard_of: set[Channel] = set()
        self._said: dict[str, tuple[bool, float]] = {}
        """The last word on each availability topic that is subscribed to, and when it came."""
        self._strays: set[str] = set()
        self._asked_before: set[str] = set(routes.sensor_topics)
        self._host = SparkplugHost(
            lambda topic: topic in self.channels, routes.births, rebirth=routes.settings.sparkplug.rebirth
        )
        self.follow(engine.members)

    def speak_through(self, on_event: Callable[[Event], None], publish: Callable[[str, bytes], None]) -> None:
        """Let it report what it sees, and ask for rebirths if so configured. A shadow does neither."""
        self._host.on_event, self._host.publish = on_event, publish

    def follow(self, sensors: Iterable[int]) -> None:
        routes, before = self.routes, {channel for channels in self.channels.values() for channel in channels}
        self.channels = {}
        self._watchers: dict[str, list[Channel]] = {}
        # Inputs first, so that a step which a message completes already has them.
        for topic, channel in self._inputs:
            self.channels.setdefault(topic, []).append(channel)
        for sensor in sensors:
            if (channel := self.channel_of(sensor)) not in before:
                channel.forget()
            self.channels.setdefault(routes.sensor_topics[sensor], []).append(channel)
            if watched := routes.availability_topic(channel):
                self._watchers.setdefault(watched, []).append(channel)
                if channel not in before and watched in self._said:  # the broker will not say it again
                    self._set_available([channel], *self._said[watched])
        self._said = {topic: word for topic, word in self._said.items() if topic in self._watchers}
        self.topics_per_sensor = len(self.channels) / max(1, sum(map(len, self.channels.values())))
        self.plain: dict[str, int] = {}
        """The sensors that have a topic to themselves, with the default payload."""
        self._readers: dict[str, TopicReader] = {}
        self._nodes: dict[sparkplug.Address, list[Channel]] = {node: [] for node in routes.sparkplug_nodes}
        for topic, channels in self.channels.items():
            first = channels[0]
            if first.source.payload == "sparkplug" and (parsed := sparkplug.parse_topic(topic)):
                self._nodes[parsed[0].of_node] += channels
            elif len(channels) == 1 and first.is_plain and topic not in self._watchers:
                self.plain[topic] = first.index
        lifecycle = [topic for node in self._nodes for topic in lifecycle_filters(node)]
        self.topics = list(dict.fromkeys([*self.channels, *self._watchers, *lifecycle]))
        self._asked_before.update(self._watchers)

    def channel_of(self, sensor: int) -> Channel:
        if sensor not in self._known:
            self._known[sensor] = self.routes.sensor_channel(sensor)
        return self._known[sensor]

    def hears(self, topic: str) -> bool:
        if topic in self.channels or topic in self._watchers:
            return True
        parsed = sparkplug.parse_topic(topic) if self._nodes else None
        return bool(parsed and parsed[1] != "DATA" and parsed[0].of_node in self._nodes)

    def subscribed(self, now: float) -> None:
        """Call when the subscriptions have been acknowledged."""
        unheard = [node for node, channels in self._nodes.items() if not self._heard_of.issuperset(channels)]
        self._host.need_values(unheard, now)

    def disconnected(self) -> None:
        self._host.decoder.reconnected()
        self._heard_of.clear()
        self._said.clear()
        self.forget_repeats()

    def forget_repeats(self) -> None:
        """After a gap nothing is held, so each sensor's next value is news even if it repeats the last."""
        for channels in self.channels.values():
            for channel in channels:
                channel.forget()

    def deliver(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        sensor = self.plain.get(topic)
        if sensor is not None and not retained and len(payload) <= self._largest:
            try:
                document = unpack(payload)
            except Unusable as problem:
                return self.refuse(topic, problem.reason, problem.detail)
            if type(document) is dict and len(document) == 2:  # or else a unit or a mark may be there
                value, stamp = document.get("v", ""), document.get("t", "")
                if type(value) is float and type(stamp) is float and stamp < LATEST_SECONDS:
                    return self._engine.reading(sensor, value, stamp, now)
                if type(value) in _NUMBERS and type(stamp) in _NUMBERS and stamp < LATEST_SECONDS:
                    return self._engine.reading(sensor, float(value), float(stamp), now)
            elif type(document) in _NUMBERS:
                return self._engine.reading(sensor, float(document), None, now)
            return self._hand_over(self.channels[topic], document, False, now)
        if topic not in self.channels and not self.hears(topic):
            return self._note_stray(topic)
        if len(payload) > self._largest:
            return self.refuse(topic, Reason.OVERSIZED)
        if topic in self._watchers and (online := is_online(payload)) is not None:
            self._said[topic] = online, now
            self._set_available(self._watchers[topic], online, now)
        if self._nodes and (parsed := sparkplug.parse_topic(topic)) and parsed[0].of_node in self._nodes:
            return self._deliver_sparkplug(topic, payload, retained, now)
        if topic not in self._readers:
            self._readers[topic] = TopicReader(self.channels.get(topic, ()))
        for channels, document in self._readers[topic].addressed(payload, now):
            self._hand_over(channels, document, retained, now)
        return None

    def refuse(self, topic: str, reason: Reason, detail: str = "") -> None:
        for channel in self.channels.get(topic, ()):
            self._refuse(channel, reason, detail)

    def _hand_over(self, channels: list[Channel], document: Any, retained: bool, now: float) -> None:
        if type(document) is Unusable:
            for channel in channels:
                self._decline(channel, document, retained, now)
            return
        engine = self._engine
        for channel in channels:
            for item in _WHOLE if channel.has_one_item else channel.items(document, now):
                try:
                    value, stamp = channel.read(document, item, now)
                except Unusable as problem:
                    self._decline(channel, problem, retained, now)
                    continue
                if type(item) is Record and item.historical and stamp is not None:
                    stamp = Historical(stamp)
                    channel.forget()
                if channel.is_input:  # it holds its value, so even its retained message is the truth
                    engine.input(channel.index, value, stamp, now)
                elif retained:
                    channel.forget()
                    engine.retained(channel.index, value, stamp, now)
                else:
                    engine.reading(channel.index, value, stamp, now)
                    if value != value:  # how ESPHome and Tasmota say that a probe has failed
                        engine.unavailable(channel.index, now)

    def _decline(self, channel: Channel, problem: Unusable, retained: bool, now: float) -> None:
        unmentioned = isinstance(problem, NotMentioned)
        if isinstance(problem, Unavailable):
            self._set_available([channel], False, now)
        elif (problem.reason is Reason.REPEAT or (unmentioned and channel.on_change)) and not (
            retained or channel.is_input
        ):
            self._engine.alive(channel.index, now)
        if not (unmentioned and (channel.on_change or channel.source.payload)):
            self._refuse(
                channel,
                Reason.RETAINED if retained and not channel.is_input else problem.reason,
                problem.detail,
            )

    def _deliver_sparkplug(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        try:
            update = self._host.read(topic, payload, now)
        except Unusable as problem:
            return self.refuse(topic, problem.reason, problem.detail)
        if update is None:
            return None
        address, named = update.address, by_name(update.records)
        of_node, own = self._nodes[address.of_node], self.channels.get(address.topic("DATA"), [])
        if update.after_gap:
            self._set_available([c for c in of_node if not (c in own and c.record_name in named)], False, now)
        if update.kind == "DEATH":
            return self._set_available(own if address.device else of_node, False, now)
        for channel in own:
            if channel.record_name in named:
                self._heard_of.add(channel)
                if update.kind == "BIRTH" and not retained:
                    self._set_available([channel], True, now)
            elif update.unnamed:  # it may be among those that have changed
                unknown = Unavailable(
                    Reason.UNDECODABLE, f"its alias is unknown until the next birth of {address}"
                )
                self._decline(channel, unknown, retained, now)
                continue
            elif update.kind == "BIRTH":
                unknown = Unavailable(
                    Reason.MISSING, f"the birth of {address} has no {channel.record_name!r}"
                )
                self._decline(channel, unknown, retained, now)
                continue
            self._hand_over([channel], named, retained, now)
        return None

    def _set_available(self, channels: list[Channel], online: bool, now: float) -> None:
        for channel in channels:
            if not channel.is_input:
                channel.forget()
                (self._engine.available if online else self._engine.unavailable)(channel.index, now)

    def _refuse(self, channel: Channel, reason: Reason, detail: str) -> None:
        if reason is not Reason.REPEAT:
            channel.forget()
        if channel.is_input:
            self._engine.refuse_input(channel.index, reason, detail)
        else:
            self._engine.refuse(channel.index, reason, detail)

    def _note_stray(self, topic: str) -> None:
        """What was asked for earlier may still be on its way, and is no surprise."""
        self.unexpected += 1
        if topic not in self._asked_before and topic not in self._strays and len(self._strays) < _STRAYS_TOLD:
            self._strays.add(topic)
            self._host.on_event(Event("unexpected", explain_stray(topic, self.topics)))
