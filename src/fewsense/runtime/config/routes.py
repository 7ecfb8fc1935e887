"""Which topic carries which of a model's sensors and inputs, checked against the configuration."""

import unicodedata

from fewsense.errors import InputError, did_you_mean, notice
from fewsense.models.model import Model
from fewsense.readings.habits.angles import Angle, Circle
from fewsense.readings.name_patterns import captures
from fewsense.readings.payloads import sparkplug
from fewsense.readings.payloads.channel import Channel
from fewsense.readings.source import Source
from fewsense.readings.topic_names import check_topic, escape
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.text import listing


class Routes:
    """Give `previous` on a reload, to keep what Sparkplug's births have said, and where angles point."""

    def __init__(self, model: Model, settings: Settings, previous: "Routes | None" = None) -> None:
        settings = _named_as_in(model, settings)
        self.model, self.settings = model, settings
        self.births: dict[sparkplug.Address, sparkplug.Birth] = previous.births if previous else {}
        self._circles: dict[float, Circle] = previous._circles if previous else {}
        settings.take_literally(model.sensor_index)
        self._check_names()
        self.sensor_topics: list[str] = []
        self.sparkplug_nodes: dict[sparkplug.Address, None] = {}
        for name in model.sensors:
            self.sensor_topics.append(self._data_topic(settings.source(name), name))
        self.input_topics = {index: self.input_topic(name) for index, name in enumerate(model.inputs)}
        self._check_distinct()

    def sensor_channel(self, sensor: int) -> Channel:
        name, facts = self.model.sensors[sensor], self.model.facts
        source = self.settings.source(name)
        if source.unit is None and facts.units[sensor]:
            source = source.model_copy(update={"unit": facts.units[sensor]})
        channel = Channel(sensor, name, source)
        channel.on_change |= "on_change" not in source.model_fields_set and bool(facts.on_change[sensor])
        low, high = facts.wraps[sensor].tolist()
        if low < high:
            circle = self._circles.setdefault(facts.turns_with[sensor] or -1 - sensor, Circle())
            channel.angle = Angle((low, high), float(self.model.offset[sensor]), circle, self.model.dt)
        return channel

    def input_topic(self, name: str) -> str:
        return self._data_topic(self._input_source(name), name)

    def input_channel(self, index: int) -> Channel:
        name = self.model.inputs[index]
        return Channel(index, name, self._input_source(name), is_input=True)

    def availability_topic(self, channel: Channel) -> str | None:
        topic = channel.source.availability_topic
        return _filled(topic, self.model.sensors[channel.index]) if topic and not channel.is_input else None

    def _was_recorded(self, name: str) -> bool:
        """`record` maps all that it finds as sensors, and `fit --inputs` may then make inputs of some."""
        settings = self.settings
        mapped = "topic" in settings.source(name).model_fields_set
        return settings.skip_unknown and mapped and name not in settings.inputs

    def _input_source(self, name: str) -> Source:
        if self._was_recorded(name):
            return self.settings.source(name)
        source = self.settings.inputs.get(name, Source())
        return (
            source
            if "topic" in source.model_fields_set
            else source.model_copy(update={"topic": "inputs/{sensor}"})
        )

    def _data_topic(self, source: Source, name: str) -> str:
        topic = _filled(source.topic, name)
        if source.payload != "sparkplug":
            return topic
        if not (parsed := sparkplug.parse_topic(topic)):
            raise InputError(
                f"the topic of {name[:40]!r} is {topic!r}, but Sparkplug's are spBv1.0/GROUP/NDATA/NODE "
                "and spBv1.0/GROUP/DDATA/NODE/DEVICE."
            )
        self.sparkplug_nodes[parsed[0].of_node] = None
        return parsed[0].topic("DATA")

    def _check_names(self) -> None:
        model, settings = self.model, self.settings
        virtual = () if settings.virtual == "all" else settings.virtual
        for table, names, known in (
            ("virtual", virtual, model.sensor_index),
            ("inputs", settings.inputs, model.inputs),
        ):
            for name in names:
                if name not in known:
                    raise InputError(f"{table}: the plan's model has no {name!r}.{did_you_mean(name, known)}")
        if settings.skip_unknown:
            return
        unknown = [name for name in settings.sensors if not self._names_a_sensor(name)]
        # A table that outlived its sensor is harmless. One that was meant for a sensor with none is not.
        unmapped = [name for name in model.sensors if name not in settings.sensors] if unknown else []
        for name in unknown:
            if (hint := did_you_mean(name, unmapped)) or len(unknown) == len(settings.sensors):
                remedy = "If it is gone, remove its table or set skip_unknown = true."
                raise InputError(f"sensors: the plan's model has no {name!r}.{hint} {remedy}")
        if unknown:
            notice(f"The plan's model has no {listing(unknown)}, so those tables are not used.")

    def _names_a_sensor(self, table: str) -> bool:
        if table in self.model.sensor_index:
            return True
        return "*" in table and any(captures(table, name) is not None for name in self.model.sensors)

    def _check_distinct(self) -> None:
        own_root = Topics(self.settings.name).root
        by_topic: dict[str, list[int]] = {}
        for sensor, topic in enumerate(self.sensor_topics):
            by_topic.setdefault(topic, []).append(sensor)
        for topic in (*by_topic, *self.input_topics.values()):
            if topic.startswith(own_root):
                raise InputError(
                    f"topic {topic!r} is under {own_root}, where this runtime publishes. Use another."
                )
        for topic, sensors in by_topic.items():
            readers: dict[object, int] = {}
            for sensor in sensors if len(sensors) > 1 else ():
                channel = self.sensor_channel(sensor)
                what = channel.source.payload, channel.value, *channel.match.items()
                if (other := readers.setdefault(what, sensor)) != sensor:
                    first, second = self.model.sensors[other], self.model.sensors[sensor]
                    raise InputError(
                        f"sensors {first!r} and {second!r} would read the same value on {topic!r}. "
                        "Give each its own topic or field, or tell them apart with match = { id = 5 }."
                    )


def _named_as_in(model: Model, settings: Settings) -> Settings:
    """A log's names are read in Unicode's composed form. A table may spell one as its topic does."""
    composed = {
        name: unicodedata.normalize("NFC", name)
        for name in settings.sensors
        if name not in model.sensor_index
    }
    renamed = {
        old: new for old, new in composed.items() if new in model.sensor_index and new not in settings.sensors
    }
    if not renamed:
        return settings
    return settings.replace(
        sensors={renamed.get(name, name): table for name, table in settings.sensors.items()}
    )


def _filled(topic: str, name: str) -> str:
    try:
        return check_topic(topic.replace("{sensor}", escape(name)))
    except InputError as error:
        raise InputError(f"the topic of {name[:40]!r} {error}") from None
