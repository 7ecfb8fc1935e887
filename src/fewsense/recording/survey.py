"""Whatever arrives, as named readings in a log and a table for each sensor. No connection and no clock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from statistics import median, median_high
from typing import Any

from fewsense.readings.backlog import Backlog
from fewsense.readings.field_paths import path_text
from fewsense.readings.habits.device_clock import DeviceClock
from fewsense.readings.habits.not_sensors import ECHO, is_echo
from fewsense.readings.habits.rhythm import on_change_by_source
from fewsense.readings.payloads import sparkplug
from fewsense.readings.payloads.availability import is_online
from fewsense.readings.payloads.discovery import Discovery, in_update, may_hold_readings
from fewsense.readings.payloads.document_search import Labelling, as_id
from fewsense.readings.payloads.found import UNREAD, Found, Series, join, place, unused_name
from fewsense.readings.payloads.quantities import usual_spelling
from fewsense.readings.payloads.senders import Heard, Revision
from fewsense.readings.reasons import Unusable
from fewsense.recording.heard_sensor import HeardSensor, as_cell
from fewsense.recording.log_file import LogFile
from fewsense.recording.newcomers import Newcomers
from fewsense.recording.tables import exclusive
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
        self.undecoded: dict[str, str] = {}
        """Why Sparkplug messages could not be read, each with a topic."""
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
        self.undated = 0
        """Readings with no stamp that waited through a pause, and were left out."""
        self._backlog = Backlog[HeardSensor, Found](
            self._count_undated, lambda sensor: bool(sensor.on_change)
        )

    @property
    def sensors(self) -> list[HeardSensor]:
        """Those in the log."""
        return [sensor for sensor in self._sensors.values() if sensor.readings and not sensor.left_out]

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
        self.release_backlog(now)
        if topic.startswith(f"{sparkplug.NAMESPACE}/"):
            return self._take_sparkplug(topic, payload, retained, now)
        message = Heard(topic, payload, retained, now)
        for revision in self._discovery.learn(message):
            self._revise(revision, message)
        return self._take_message(message)

    def review(self) -> None:
        """Call now and then: it weighs up the whole site."""
        for sensor in self.sensors:
            if is_echo(sensor.name, self._names) and not self._is_kept(sensor.name):
                sensor.doubt = None
                sensor.leave_out(self.log, ECHO)
        heard = [sensor for sensor in self._sensors.values() if not sensor.left_out]
        on_change = on_change_by_source({sensor.name: sensor.signs for sensor in heard})
        for sensor in heard:
            sensor.as_its_source = sensor.name in on_change and not sensor.rhythm.on_change
            if sensor.as_its_source and not sensor.on_change:
                sensor.restate(self.log)
        self.log.apply_amendments()
        self.step = median([s.rhythm.period for s in self.sensors if s.rhythm.period] or [0.0])

    def lull_ended(self, now: float, *, paused: bool) -> None:
        """What comes now may have waited: in the broker or, if the recorder was `paused`, in the socket."""
        self._backlog.begin(now, self.step or math.inf, paused=paused)

    def release_backlog(self, now: float = math.inf) -> None:
        for sensor, found, arrival in self._backlog.release() if now >= self._backlog.ends else ():
            self._file_fresh([(sensor, found._replace(stamp=None))], 0.0, arrival)

    def _count_undated(self, sensor: HeardSensor, found: Found) -> None:
        self.undated += 1

    def clock_stepped(self, step: float, now: float) -> None:
        """The recorder's own clock has moved on by `step` seconds, so each device's is judged anew."""
        self.release_backlog()
        self._discovery.senders.shift(step)
        self.newcomers.shift(step)
        self.log.clock_stepped(step, now)
        for clock in self._clocks.values():
            clock.forget()
        for sensor in self._sensors.values():
            sensor.shift(step)

    def missed(self, since: float, until: float) -> None:
        """Nothing was heard in this time, so a value that is sent only on change may have moved."""
        for sensor in self._sensors.values():
            if sensor.on_change and until - since > sensor.rhythm.period / 2:
                sensor.lose(self.log, since)
            sensor.rhythm.interrupt()

    def finish(self) -> None:
        self.release_backlog()
        for revision in self._discovery.senders.finish():
            self._revise(revision)
        for message in self.newcomers.release(set(self.newcomers.topics) - set(self.by_topic)):
            self._file(self._found_in(message), message)
        for sensor in self.sensors:
            sensor.write_retained(self.log)
        self.review()

    def all_left_out(self) -> dict[str, str]:
        return self.left_out | {s.name: s.left_out for s in self._sensors.values() if s.left_out}

    def tables(self) -> dict[str, dict[str, Any]]:
        tables = {}
        for sensor in self.sensors:
            tables[sensor.name] = sensor.settings()
            if sensor.on_change and (topic := self._availability_of(sensor.topic)):
                tables[sensor.name]["availability_topic"] = topic
        return exclusive(tables, [sensor.table for sensor in self._sensors.values()])

    def saved(self) -> dict[str, Any]:
        """What a later recording needs, to go on under the same names."""
        sensors = [sensor.saved() for sensor in self._sensors.values()]
        return {
            "sensors": sensors,
            "availability": dict(self._availability),
            "labellings": {topic: own._asdict() for topic, own in self._discovery.senders.labellings.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for entry in saved["sensors"]:
            self._enrol(join(entry["name"]), entry["table"]).restore(entry)
        self._availability |= saved["availability"]
        earlier = {topic: {"not_ids": keys} for topic, keys in saved.get("not_ids", {}).items()}
        for topic, own in (earlier | saved.get("labellings", {})).items():
            labelling = Labelling(
                tuple(own.get("ids", ())), tuple(own["not_ids"]), bool(own.get("named_arrays"))
            )
            self._discovery.senders.settle(topic, labelling)
        self.review()

    def _found_in(self, message: Heard) -> list[Found]:
        return self._discovery.find(message.topic, message.payload, message.now)

    def _take_message(self, message: Heard) -> None:
        found = self._found_in(message)
        if all(math.isnan(each.value) for each in found):
            self._take_notice(message.topic, message.payload, message.now)
        where = next((place(each.series.table) for each in found if "match" in each.series.table), None)
        if where and not where[1] and where[:-1] not in self._clocks:
            if (earlier := self.newcomers.meet(where[2], message)) is None:
                return
            self._file(self._found_in(earlier), earlier)
        self._file(found, message)

    def _revise(self, revision: Revision, in_hand: Heard | None = None) -> None:
        """Take back the rows of a topic's trial, and file its messages anew."""
        self.release_backlog()
        topic, ids = revision.topic, self._discovery.senders.labelling(revision.topic).ids
        places = {
            place(each.series.table) for message in revision.messages for each in self._found_in(message)
        }
        alone = {
            key: as_id("id", value)
            for path, value in revision.before.items()
            if (key := path_text(path)) in ids
        }
        for sensor in self.by_topic.pop(topic, []):
            del self._sensors[where := place(sensor.table)]
            self._names.discard(sensor.name)
            unheard = sensor.tried_since is None
            sensor.take_back_trial(self.log)
            if alone and where not in places:  # its device had the topic to itself until now
                sensor.table = sensor.table | {"match": alone | sensor.table.get("match", {})}
            if sensor.predates_trial and (alone or unheard or where in places):
                self._place(sensor)
        self.newcomers.release({topic})
        self.left_out = {name: why for name, why in self.left_out.items() if not name.startswith(f"{topic}/")}
        for message in revision.messages:
            if message is not in_hand:
                self._take_message(message)

    def _take_sparkplug(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        try:
            update = self.host.read(topic, payload, now)
        except Unusable as problem:
            self.undecoded.setdefault(problem.detail, topic)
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
        elif (
            update.kind == "DATA"
            and address.of_node not in self.host.decoder.births
            and not (update.unnamed or update.untyped)
        ):
            self.host.need_values([address.of_node], now)
        self._file(in_update(update), Heard(topic, payload, retained, now))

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

    def _file(self, found: list[Found], message: Heard) -> None:
        retained, now = message.retained, message.now
        by_device: dict[DeviceClock, list[tuple[HeardSensor, Found]]] = {}
        for each in found:
            if not (sensor := self._sensor_for(each)):
                continue
            if (
                self._backlog.ends < math.inf
                and not retained
                and (each.stamp is None or not sensor.clock.sound)
            ):
                self._backlog.add(sensor, each, now)
            else:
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
        idle = all(value == s.value or s.left_out for (s, _), value in zip(readings, values, strict=True))
        # A message repeats the fields that did not change, so one that reports on change speaks for all.
        carried = any(sensor.rhythm.on_change and not sensor.clock.batches for sensor, _ in readings)
        on_trial = self._discovery.senders.is_on_trial(readings[0][0].topic)
        for (sensor, each), value in zip(readings, values, strict=True):
            time = now if each.stamp is None else each.stamp + (0.0 if each.relative else shift)
            if not 0 < time < 2 * now:
                continue
            sensor.tried_since = min(time, sensor.tried_since or time) if on_trial else None
            sensor.predates_trial |= not on_trial
            if not math.isfinite(value):
                if not each.historical:
                    sensor.lose(self.log, time)
                continue
            if not each.historical:
                sensor.value = value
                sensor.rhythm.add(time, value, idle=idle, likely=sensor.likely_on_change)
            if not each.series.table.keys() <= sensor.table.keys():  # its first stamp, or its first mark
                sensor.table = sensor.table | _table_of(each)
            sensor.on_change = carried or sensor.seems_on_change
            if sensor.retained and (carried or sensor.rhythm.on_change or sensor.as_its_source):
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
        kept = self._is_kept(series.name) and series.left_out != UNREAD
        if (why := series.left_out or ECHO * is_echo(series.name)) and not kept:
            if len(self.left_out) < _MOST_LEFT_OUT:
                self.left_out[series.name] = why
            return None
        new_topic = series.table["topic"] not in self.by_topic
        if len(self._sensors) >= self._most_sensors or (new_topic and len(self.by_topic) >= self.most_topics):
            self.over_limit += 1
            return None
        name = as_cell(unused_name(replace(series, name=as_cell(series.name)), self._names))
        return self._enrol(name, _table_of(found), may_count=not (kept or series.alone or found.unit))

    def _is_kept(self, name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in self._keep)

    def _enrol(self, name: str, table: dict[str, Any], *, may_count: bool = False) -> HeardSensor:
        clock = self._clocks.setdefault(place(table)[:-1], DeviceClock())
        return self._place(HeardSensor(name, table, clock, may_count=may_count))

    def _place(self, sensor: HeardSensor) -> HeardSensor:
        where = place(sensor.table)
        self._sensors[where] = sensor
        self._clocks.setdefault(where[:-1], sensor.clock)
        self._names.add(sensor.name)
        self.by_topic.setdefault(sensor.topic, []).append(sensor)
        return sensor


def _table_of(found: Found) -> dict[str, Any]:
    return found.series.table | {"timezone": "UTC"} if found.local_time else found.series.table
