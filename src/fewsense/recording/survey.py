"""Whatever arrives, as named readings in a log and a table for each sensor. No connection and no clock."""

import math
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from statistics import median, median_high
from typing import Any

from fewsense.readings.payloads import sparkplug
from fewsense.readings.payloads.availability import is_online
from fewsense.readings.payloads.discovery import Discovery, in_update, may_hold_readings
from fewsense.readings.payloads.found import Found, Series, place
from fewsense.readings.payloads.quantities import usual_spelling
from fewsense.readings.reasons import Unusable
from fewsense.recording.device_clock import DeviceClock
from fewsense.recording.heard_sensor import HeardSensor, as_cell
from fewsense.recording.log_file import LogFile
from fewsense.recording.newcomers import Held, Newcomers
from fewsense.runtime.routing.sparkplug_host import SparkplugHost

MOST_TOPICS = 10_000
SENSORS_PER_TOPIC = 5
"""On average: the limit on sensors is this many times that on topics, and never less than by default."""
_MOST_LEFT_OUT = _MOST_LATENESS = 1000
_AVAILABILITY = ("availability", "status", "LWT", "online", "connected")
_UNIT_TOPIC = "/unit_of_measurement"


class Survey:
    def __init__(
        self,
        log: LogFile,
        host: SparkplugHost | None = None,
        *,
        most_topics: int = MOST_TOPICS,
        keep: Sequence[str] = (),
        skip: Sequence[str] = (),
    ) -> None:
        """`keep` and `skip` are patterns of names, which overrule the survey's own judgement."""
        self.log, self.host = log, host or SparkplugHost(lambda topic: True)
        self.most_topics, self._keep, self._skip = most_topics, keep, skip
        self._most_sensors = SENSORS_PER_TOPIC * max(most_topics, MOST_TOPICS)
        self.by_topic: dict[str, list[HeardSensor]] = {}
        self.left_out: dict[str, str] = {}
        """Some of the numbers that are no readings, and why."""
        self.messages = self.over_limit = 0
        self.step = 0.0
        """The seconds between the usual sensor's reports."""
        self._discovery, self.newcomers = Discovery(), Newcomers()
        self._sensors: dict[tuple[Any, ...], HeardSensor] = {}
        self._names: set[str] = set()
        self._clocks: dict[tuple[Any, ...], DeviceClock] = {}
        self._availability: dict[str, str] = {}
        """By the level of topics that it speaks for."""
        self._units: dict[str, str] = {}

    @property
    def sensors(self) -> list[HeardSensor]:
        """Those in the log."""
        return [sensor for sensor in self._sensors.values() if sensor.readings and not sensor.counter]

    @property
    def rows(self) -> int:
        """About how many steps `fit` will find."""
        return median_high([sensor.readings for sensor in self.sensors] or [0])

    @property
    def lateness(self) -> int:
        """Steps enough for twice the usual lag, in tens so that it does not change with every message."""
        lag = max((sensor.clock.lag for sensor in self.sensors if sensor.clock.sound), default=0.0)
        return min(10 * max(1, math.ceil(2 * lag / self.step / 10) if self.step else 1), _MOST_LATENESS)

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if not may_hold_readings(topic):
            return
        self.messages += 1
        if topic.startswith(f"{sparkplug.NAMESPACE}/"):
            return self._take_sparkplug(topic, payload, retained, now)
        found = self._discovery.find(topic, payload, now)
        if all(math.isnan(each.value) for each in found):
            self._take_notice(topic, payload, now)
        where = place(found[0].series.table) if found else None
        if where and where[2] and not where[1] and where[:-1] not in self._clocks:
            earlier = self.newcomers.meet(where[2], Held(topic, payload, retained, now))
            if earlier is None:
                return self._doubt_ids(topic)
            self._replay([earlier])
        return self._file(found, retained, now)

    def review(self) -> None:
        """Call now and then: it weighs up the whole site."""
        counters = [s for s in self.sensors if s.climb and s.climb.is_counter]
        removed = bool(counters) and self.log.remove({sensor.name for sensor in counters})
        for sensor in counters:
            sensor.counter = True
            if not removed and sensor.in_doubt:
                sensor.in_doubt.clear()
        self.step = median([s.rhythm.period for s in self.sensors if s.rhythm.period] or [0.0])

    def missed(self, since: float, until: float) -> None:
        """Nothing was heard in this time, so a value that is sent only on change may have moved."""
        for sensor in self._sensors.values():
            if sensor.on_change and until - since > sensor.rhythm.period / 2:
                sensor.lose(self.log, since)
            sensor.rhythm.interrupt()

    def finish(self) -> None:
        for topic in self.newcomers.topics:
            if topic not in self.by_topic:
                self._doubt_ids(topic, ending=True)
                self._replay(self.newcomers.release(topic))
        for sensor in self.sensors:
            sensor.write_retained(self.log)
        self.review()

    def all_left_out(self) -> dict[str, str]:
        counters = {sensor.name: "a counter" for sensor in self._sensors.values() if sensor.counter}
        return self.left_out | counters

    def tables(self) -> dict[str, dict[str, Any]]:
        tables = {}
        for sensor in self.sensors:
            tables[sensor.name] = sensor.settings()
            if sensor.on_change and (topic := self._availability_of(sensor.topic)):
                tables[sensor.name]["availability_topic"] = topic
        return tables

    def saved(self) -> dict[str, Any]:
        """What a later recording needs, to go on under the same names."""
        sensors = [sensor.saved() for sensor in self._sensors.values()]
        return {
            "sensors": sensors,
            "availability": dict(self._availability),
            "not_ids": dict(self._discovery.not_ids),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for entry in saved["sensors"]:
            self._enrol(entry["name"], entry["table"]).restore(entry)
        self._availability |= saved["availability"]
        self._discovery.not_ids |= saved["not_ids"]
        self.review()

    def _doubt_ids(self, topic: str, *, ending: bool = False) -> None:
        if topic not in self.by_topic and (keys := self.newcomers.false_ids(topic, ending=ending)):
            self._discovery.not_ids.setdefault(topic, []).extend(keys)
            self._replay(self.newcomers.release(topic))

    def _replay(self, messages: list[Held]) -> None:
        for topic, payload, retained, now in messages:
            self._file(self._discovery.find(topic, payload, now), retained, now)

    def _take_sparkplug(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        try:
            update = self.host.read(topic, payload, now)
        except Unusable:
            return
        if update is None:
            return
        address = update.address
        if update.after_gap or (update.kind == "DEATH" and not address.device):
            prefix, node = (
                address.of_node._replace(device="/").topic("DATA")[:-1],
                address.of_node.topic("DATA"),
            )
            self._lose(lambda topic: topic == node or topic.startswith(prefix), now)
        elif update.kind == "DEATH":
            self._lose(address.topic("DATA").__eq__, now)
        elif update.kind == "DATA" and address.of_node not in self.host.decoder.births and not update.unnamed:
            self.host.need_values([address.of_node], now)
        self._file(in_update(update), retained, now)

    def _take_notice(self, topic: str, payload: bytes, now: float) -> None:
        """A message with no number may say that a device is offline, or what unit it has."""
        level, _, last = topic.rpartition("/")
        if topic.endswith(_UNIT_TOPIC) and len(self._units) < self.most_topics:
            unit = payload[:20].decode(errors="replace").replace("\\u00b0", "°").strip('"')
            self._units[f"{level}/state"] = as_cell(usual_spelling(unit))
        elif level and last in _AVAILABILITY and (online := is_online(payload)) is not None:
            if len(self._availability) < self.most_topics:
                self._availability.setdefault(level, topic)
            if not online:
                self._lose(lambda own: own.startswith(level) and self._availability_of(own) == topic, now)

    def _availability_of(self, topic: str) -> str | None:
        while topic and topic not in self._availability:
            topic = topic.rpartition("/")[0]
        return self._availability.get(topic)

    def _lose(self, concerns: Callable[[str], bool], now: float) -> None:
        for topic in filter(concerns, self.by_topic):
            for sensor in self.by_topic[topic]:
                sensor.lose(self.log, now)

    def _file(self, found: list[Found], retained: bool, now: float) -> None:
        by_device: dict[DeviceClock, list[tuple[HeardSensor, Found]]] = {}
        for each in found:
            if sensor := self._sensor_for(each):
                by_device.setdefault(sensor.clock, []).append((sensor, each))
        for clock, readings in by_device.items():
            if retained:
                self._file_retained(readings, now)
            else:
                self._file_fresh(readings, self._shift(clock, readings, now), now)

    def _shift(self, clock: DeviceClock, readings: list[tuple[HeardSensor, Found]], now: float) -> float:
        """What to add to the stamps. An unsound clock still gives the spacing of a batch."""
        live = [
            each for _, each in readings if each.stamp is not None and not (each.historical or each.relative)
        ]
        if not live:
            return 0.0 if clock.sound else math.nan
        stamps = [each.stamp or 0.0 for each in live]
        usable = clock.judge(min(stamps), max(stamps), now, self.step, zoneless=bool(live[0].local_time))
        return 0.0 if usable else now - max(stamps)

    def _file_fresh(self, readings: list[tuple[HeardSensor, Found]], shift: float, now: float) -> None:
        values = [sensor.value_of(each) for sensor, each in readings]
        idle = all(value == s.value or s.counter for (s, _), value in zip(readings, values, strict=True))
        # A message repeats the fields that did not change, so one that reports on change speaks for all.
        carried = any(sensor.rhythm.on_change and not sensor.clock.batches for sensor, _ in readings)
        for (sensor, each), value in zip(readings, values, strict=True):
            time = now if each.stamp is None else each.stamp + (0.0 if each.relative else shift)
            if not 0 < time < 2 * now:
                continue
            if not math.isfinite(value):
                if not each.historical:
                    sensor.lose(self.log, time)
                continue
            if not each.historical:
                sensor.value = value
                sensor.rhythm.add(time, value, idle=idle, likely=sensor.likely_on_change)
            if each.stamp is not None and "time_field" not in sensor.table:
                sensor.table = _table_of(each)
            sensor.on_change = carried or sensor.seems_on_change
            if sensor.retained and (carried or sensor.rhythm.on_change):
                sensor.write_retained(self.log)
            sensor.write(self.log, time, value)

    def _file_retained(self, readings: list[tuple[HeardSensor, Found]], now: float) -> None:
        for sensor, each in readings:
            sensor.likely_on_change = True
            if math.isfinite(value := sensor.value_of(each)) and value != sensor.value:
                sensor.retained = now, value
                if sensor.readings and sensor.on_change:
                    sensor.value = value
                    sensor.write_retained(self.log)

    def _sensor_for(self, found: Found) -> HeardSensor | None:
        series = found.series
        sensor = self._sensors.get(place(series.table))
        if self._skip and any(fnmatchcase(series.name, pattern) for pattern in self._skip):
            return None
        if sensor is None and math.isfinite(found.value):
            sensor = self._admit(series, found)
        if sensor and not sensor.unit and self._units:
            sensor.unit = self._units.get(sensor.topic, "")
        return sensor

    def _admit(self, series: Series, found: Found) -> HeardSensor | None:
        kept = any(fnmatchcase(series.name, pattern) for pattern in self._keep)
        if series.left_out and not kept:
            if len(self.left_out) < _MOST_LEFT_OUT:
                self.left_out[series.name] = series.left_out
            return None
        new_topic = series.table["topic"] not in self.by_topic
        if len(self._sensors) >= self._most_sensors or (new_topic and len(self.by_topic) >= self.most_topics):
            self.over_limit += 1
            return None
        name = wanted = as_cell(series.name)
        for number in range(2, len(self._names) + 3):
            if name not in self._names:
                break
            name = f"{wanted} ({number})"
        return self._enrol(name, _table_of(found), may_count=not (kept or series.alone or found.unit))

    def _enrol(self, name: str, table: dict[str, Any], *, may_count: bool = False) -> HeardSensor:
        where = place(table)
        sensor = HeardSensor(
            name, table, self._clocks.setdefault(where[:-1], DeviceClock()), may_count=may_count
        )
        self._sensors[where] = sensor
        self._names.add(name)
        self.by_topic.setdefault(sensor.topic, []).append(sensor)
        return sensor


def _table_of(found: Found) -> dict[str, Any]:
    return found.series.table | {"timezone": "UTC"} if found.local_time else found.series.table
