"""Sensors' names as people say them: `zigbee2mqtt/hall/humidity` is "Hall humidity"."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

# Levels that say how a reading travels, and nothing of what it is.
_PLUMBING = frozenset(
    ("homeassistant", "zigbee2mqtt", "esphome", "shellies", "tele", "stat", "rtl_433", "spbv1.0",
     "ndata", "ddata", "sensor", "sensors", "state", "value", "events", "up", "uplink_message",
     "decoded_payload")
)  # fmt: skip
_PATH = re.compile(r"[\w .:/-]*[/_.][\w .:/-]*")


def labels_for(sensors: Sequence[str], given: Mapping[str, str]) -> list[str]:
    """`given` are the user's own. Where two would read alike, both keep their full names."""
    levels = [_levels(name) for name in sensors]
    while len(levels) > 1 and all(len(own) > 2 and own[0] == levels[0][0] for own in levels):
        levels = [own[1:] for own in levels]
    labels = [
        _spoken(own) if own and _PATH.fullmatch(name) else name
        for name, own in zip(sensors, levels, strict=True)
    ]
    uses = Counter(labels)
    return [
        given.get(name) or (label if uses[label] == 1 else name)
        for name, label in zip(sensors, labels, strict=True)
    ]


def _levels(name: str) -> list[str]:
    return [
        level for level in name.removeprefix("sensor.").split("/") if level and level.lower() not in _PLUMBING
    ]


def _spoken(levels: list[str]) -> str:
    text = " ".join(" ".join(levels).replace("_", " ").split()) or "/".join(levels)
    return text[0].upper() + text[1:]
