"""What the user says has become of sensors, a line for each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time
from pathlib import Path

from fewsense.errors import InputError, blaming
from fewsense.format_versions import read_toml
from fewsense.readings.name_patterns import captures
from fewsense.runtime.config.settings import Settings

FORMAT = 1
TEMPLATE = """\
# What has become of a sensor, or with * of a whole device. A line takes effect when you save it.
#
# "zigbee2mqtt/shed/*" = "retired"                gone for good
# "zigbee2mqtt/hall/*" = "zigbee2mqtt/hall_2/*"   back under a new name; it keeps its history and its topics
# "zigbee2mqtt/loft/*" = 2026-03-01T14:00:00      moved; what it read before then is forgotten
"""


@dataclass(frozen=True)
class Changes:
    retired: tuple[str, ...] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    moved: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> "Changes":
        retired, renamed, moved = [], {}, {}
        with blaming(path):
            for name, fate in (read_toml(path, FORMAT) if path.exists() else {}).items():
                if fate == "retired":
                    retired.append(name)
                elif isinstance(fate, date):
                    moved[name] = (
                        fate if isinstance(fate, datetime) else datetime.combine(fate, time())
                    ).timestamp()
                elif isinstance(fate, str) and fate.count("*") == name.count("*") and fate != name:
                    renamed[name] = fate
                else:
                    raise InputError(
                        f'{name!r} must be "retired", a new name with as many * as the old, or the '
                        "time of a move. Put each name in quotes."
                    )
        return cls(tuple(retired), renamed, moved)

    def is_retired(self, name: str) -> bool:
        return any(
            _taken(pattern, each) is not None for pattern in self.retired for each in self.history(name)
        )

    def moved_at(self, name: str) -> float:
        names = self.history(name)
        times = [
            t for pattern, t in self.moved.items() if any(_taken(pattern, each) is not None for each in names)
        ]
        return max(times, default=0.0)

    def history(self, name: str) -> list[str]:
        """This name, and those that the sensor had before it, back to its first."""
        names = [name]
        while (earlier := _follow(names[-1], ((new, old) for old, new in self.renamed.items()))) not in (
            None,
            *names,
        ):
            names.append(earlier or "")
            if len(names) > len(self.renamed):
                break
        return names

    def latest(self, name: str) -> str:
        for _ in self.renamed:
            name = _follow(name, self.renamed.items()) or name
        return name

    def applied_to(self, settings: Settings, sensors: Iterable[str], heard: Iterable[str]) -> Settings:
        """Have each of a model's sensors read from where it now is, if it has been `heard` there."""
        modelled, tables = set(sensors), {}
        elsewhere = set(heard) - modelled
        for name in modelled if self.renamed else ():
            if (new := self.latest(name)) in elsewhere:
                source, own = settings.source(new), settings.source(name)
                place = {
                    key: getattr(source, key) for key in own.model_fields_set - {"scale", "offset", "valid"}
                }
                texts = {key: getattr(source, key) for key in ("topic", "field", "availability_topic")}
                filled = {key: text.replace("{sensor}", new) for key, text in texts.items() if text}
                tables[name] = source.model_copy(update=place | filled)
        return settings.replace(sensors=settings.sensors | tables) if tables else settings

    def unmatched(self, names: Iterable[str]) -> list[str]:
        """The names in the file that fit no sensor."""
        known, patterns = list(names), [*self.retired, *self.renamed, *self.renamed.values(), *self.moved]
        return [pattern for pattern in patterns if all(_taken(pattern, name) is None for name in known)]


def _taken(pattern: str, name: str) -> list[str] | None:
    return captures(pattern, name) if "*" in pattern else [] if pattern == name else None


def _follow(name: str, pairs: Iterable[tuple[str, str]]) -> str | None:
    for pattern, other in pairs:
        if (taken := _taken(pattern, name)) is not None:
            return "".join(part + text for part, text in zip(other.split("*"), [*taken, ""], strict=True))
    return None
