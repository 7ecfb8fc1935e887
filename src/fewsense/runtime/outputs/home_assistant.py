"""A site as Home Assistant finds it: an entity for each sensor, one for its health, and one for problems."""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from fewsense.readings.payloads.quantities import usual_spelling
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.version import __version__

# Only units that belong to one class, since Home Assistant refuses a class with a unit that it does not list.
_UNITS_BY_CLASS = {
    "temperature": ("°C", "°F", "K"),
    "pressure": ("Pa", "hPa", "kPa", "bar", "mbar", "psi"),
    "power": ("W", "kW"),
    "voltage": ("V", "mV"),
    "current": ("A", "mA"),
    "frequency": ("Hz", "kHz"),
    "illuminance": ("lx",),
}
_CLASSES = {unit: kind for kind, units in _UNITS_BY_CLASS.items() for unit in units}
# A value expires once so many steps have brought none, but never sooner than a hiccup of the broker lasts.
_STEPS_MISSED, _SOONEST_EXPIRY_SECONDS = 3, 15


class Entity(NamedTuple):
    sensor: str
    label: str
    unit: str
    period: float
    """The most seconds between two of its values."""
    protected: bool


def discovery_messages(settings: Settings, entities: Sequence[Entity]) -> Iterator[tuple[str, bytes]]:
    """To be published retained. An entity's id rests on its sensor's name alone, so no plan changes it."""
    if not settings.home_assistant.discovery:
        return
    topics, node = Topics(settings.name, settings.mqtt.max_topic_levels), _node(settings)
    shared = {
        "availability_topic": topics.status,
        "availability_template": "{{ value_json.state }}",
        "device": {"identifiers": [node], "name": f"fewsense {settings.name}", "sw_version": __version__},
        "origin": {"name": "fewsense", "sw_version": __version__},
    }
    configs = [("sensor", entity.sensor, _of_sensor(entity, topics)) for entity in entities]
    for platform, name, config in [*configs, *_of_site(topics)]:
        own = _identifier(name)
        topic = f"{settings.home_assistant.prefix}/{platform}/{node}/{own}/config"
        yield topic, orjson.dumps({"unique_id": f"{node}_{own}"} | config | shared)


def discovery_filter(settings: Settings) -> str:
    return f"{settings.home_assistant.prefix}/+/{_node(settings)}/+/config"


def health_message(state: str, reason: str, alarms: Sequence[str], at_fault: Mapping[str, str]) -> bytes:
    """`at_fault` says what is wrong with each sensor, by its label."""
    summary = ", ".join(f"{label} ({what})" for label, what in at_fault.items())
    problem = state == "untrusted" or bool(alarms or at_fault)
    fields = {"state": state, "reason": reason, "alarms": alarms, "problem": problem}
    return orjson.dumps(
        fields | {"sensors": list(at_fault), "summary": summary or (reason if problem else "")}
    )


def _of_sensor(entity: Entity, topics: Topics) -> dict[str, Any]:
    topic = topics.sensor(entity.sensor) if entity.protected else topics.virtual(entity.sensor)
    config = {
        "name": entity.label,
        "state_topic": topic,
        # None makes the state unknown, so that no automation acts on a value that is not trusted.
        "value_template": "{{ value_json.v if value_json.trusted else None }}",
        "state_class": "measurement",
        "suggested_display_precision": 2,
        "expire_after": max(_SOONEST_EXPIRY_SECONDS, math.ceil(_STEPS_MISSED * entity.period)),
        **_attributes(topic, "std", "trusted", *(("source", "estimate") if entity.protected else ())),
    }
    if unit := usual_spelling(entity.unit):
        config["unit_of_measurement"] = unit
        if unit in _CLASSES:
            config["device_class"] = _CLASSES[unit]
        elif unit == "%" and "humid" in entity.sensor.lower():
            config["device_class"] = "humidity"
    return config


def _of_site(topics: Topics) -> list[tuple[str, str, dict[str, Any]]]:
    """Their names begin with a character that no sensor's has, so their ids are their own."""
    health = {
        "name": "Health",
        "state_topic": topics.health,
        "value_template": "{{ value_json.state }}",
        "device_class": "enum",
        "options": ["trusted", "attention", "waiting", "untrusted"],
        **_attributes(topics.health, "reason", "alarms"),
    }
    problem = {
        "name": "Problem",
        "state_topic": topics.health,
        "value_template": "{{ 'ON' if value_json.problem else 'OFF' }}",
        "device_class": "problem",
        **_attributes(topics.health, "sensors", "summary"),
    }
    return [("sensor", "\0health", health), ("binary_sensor", "\0problem", problem)]


def _attributes(topic: str, *keys: str) -> dict[str, str]:
    pairs = ", ".join(f"'{key}': value_json.{key}" for key in keys)
    return {"json_attributes_topic": topic, "json_attributes_template": "{{ {" + pairs + "} | tojson }}"}


def _node(settings: Settings) -> str:
    return _identifier(f"fewsense_{settings.name}")


def _identifier(name: str) -> str:
    """Home Assistant allows only [a-zA-Z0-9_-]. A digest keeps apart the names that differ in all else."""
    plain = re.sub(r"[^a-zA-Z0-9_-]+", "_", name)[:100]
    return (
        plain if plain == name else f"{plain}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
    )
