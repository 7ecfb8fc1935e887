"""Virtual sensors as Home Assistant finds them: one retained discovery message each."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from fewsense.models.model import Model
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


def discovery_messages(
    model: Model, settings: Settings, sensors: Iterable[str], before: Iterable[str] = ()
) -> Iterator[tuple[str, bytes]]:
    """To be published retained. The topics in `before` that are no longer needed get the empty message that
    removes their entity."""
    prefix, node = settings.home_assistant.prefix, _identifier(f"fewsense_{settings.name}")
    stale = dict.fromkeys(before)
    for sensor in sensors if settings.home_assistant.discovery else ():
        topic = f"{prefix}/sensor/{node}/{_identifier(sensor)}/config"
        stale.pop(topic, None)
        yield topic, orjson.dumps(_entity(model, settings, sensor, node))
    yield from ((topic, b"") for topic in stale)


def _entity(model: Model, settings: Settings, sensor: str, node: str) -> dict[str, Any]:
    topics = Topics(settings.name)
    entity = {
        "name": sensor,
        "unique_id": f"{node}_{_identifier(sensor)}",
        "state_topic": topics.virtual(sensor),
        # None makes the state unknown, so that no automation acts on a value that is not trusted.
        "value_template": "{{ value_json.v if value_json.trusted else None }}",
        "state_class": "measurement",
        "suggested_display_precision": 2,
        "json_attributes_topic": topics.virtual(sensor),
        "json_attributes_template": "{{ {'std': value_json.std, 'trusted': value_json.trusted} | tojson }}",
        "availability_topic": topics.status,
        "availability_template": "{{ value_json.state }}",
        "device": {"identifiers": [node], "name": f"fewsense {settings.name}", "sw_version": __version__},
        "origin": {"name": "fewsense", "sw_version": __version__},
    }
    if unit := usual_spelling(settings.source(sensor).unit or model.facts.units[model.sensor_index[sensor]]):
        entity["unit_of_measurement"] = unit
        if unit in _CLASSES:
            entity["device_class"] = _CLASSES[unit]
        elif unit == "%" and "humid" in sensor.lower():
            entity["device_class"] = "humidity"
    return entity


def _identifier(name: str) -> str:
    """Home Assistant allows only [a-zA-Z0-9_-]. A digest keeps apart the names that differ in all else."""
    plain = re.sub(r"[^a-zA-Z0-9_-]+", "_", name)[:100]
    return (
        plain if plain == name else f"{plain}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
    )
