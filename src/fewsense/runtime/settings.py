"""Everything that can be set for a run. The TOML file's keys are these fields, and flags override them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from fewsense.errors import InputError, did_you_mean
from fewsense.runtime.addresses import DEFAULT_BROKER, parse_broker, parse_listen
from fewsense.runtime.fields import parse_path
from fewsense.runtime.topics import check_topic

Positive = Annotated[float, Field(gt=0)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key == "password":
                raise ValueError(
                    "a password does not belong here. Use password_env or password_file in [mqtt]."
                )
            if key not in cls.model_fields:
                hint = did_you_mean(key, cls.model_fields) or f" Known keys: {', '.join(cls.model_fields)}."
                raise ValueError(f"unknown key {key!r}.{hint}")
        return table


class Source(Table):
    """Where and how one sensor or input is published. `{sensor}` in a topic or field stands for its name."""

    topic: str = "sensors/{sensor}"
    field: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    time_field: str | None = None
    time_unit: Literal["s", "ms", "iso"] = "s"
    timezone: str | None = None
    quality_field: str | None = None
    period: Positive | None = None
    on_change: bool = False
    ignore_repeats: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the payload is the usual {"t": unix seconds, "v": value}."""
        shape = self.field or "v", self.time_field or "t", self.time_unit, self.quality_field
        return shape == ("v", "t", "s", None) and (self.scale, self.offset) == (1, 0)

    @field_validator("topic")
    @classmethod
    def _topic(cls, topic: str) -> str:
        return check_topic(topic)

    @field_validator("field", "time_field", "quality_field")
    @classmethod
    def _path(cls, path: str | None) -> str | None:
        if path:
            parse_path(path)
        return path

    @field_validator("timezone")
    @classmethod
    def _zone(cls, zone: str | None) -> str | None:
        try:
            return None if zone is None else ZoneInfo(zone).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{zone!r} is not a time zone. Give a name such as Europe/Paris.") from None


class Mqtt(Table):
    version: Literal["3.1.1", "5"] = "3.1.1"
    qos: Literal[0, 1] = 0
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    client_id: str | None = None
    keepalive: Annotated[int, Field(ge=1, le=65535)] = 10

    @field_validator("version", mode="before")
    @classmethod
    def _version(cls, version: Any) -> Any:
        return "5" if version in (5, "5.0") else version


class Audit(Table):
    window: Annotated[int, Field(ge=1)] = 10
    share: Annotated[float, Field(gt=0, le=1)] = 0.05


class Limits(Table):
    payload_bytes: Annotated[int, Field(ge=16)] = 262_144
    queue_messages: Annotated[int, Field(ge=1)] = 50_000
    queue_bytes: Annotated[int, Field(ge=1024)] = 16_000_000


class Settings(Table):
    """See docs/configuration.md."""

    plan: Path | None = None
    name: str = "main"
    broker: str = Field(DEFAULT_BROKER, repr=False)
    estimator: Literal["kalman", "rls"] = "kalman"
    forgetting: Annotated[float, Field(gt=0, le=1)] = 1.0
    shadow: Literal["audit", "always", "off"] = "audit"
    clock: Literal["wall", "data"] = "wall"
    max_wait: Annotated[float, Field(ge=0)] | None = None
    lateness: Annotated[int, Field(ge=0, le=10_000)] = 10
    gate: Annotated[float, Field(ge=0)] | None = None
    failover: bool = True
    lost_after: Annotated[int, Field(ge=1)] = 15
    encoding: Literal["json", "msgpack"] = "json"
    virtual: Literal["all"] | tuple[str, ...] = ()
    state: Path | None = None
    http: str | None = None
    mqtt: Mqtt = Mqtt()
    audit: Audit = Audit()
    limits: Limits = Limits()
    defaults: Source = Source()
    sensors: dict[str, Source] = {}
    inputs: dict[str, Source] = {}

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(explain(error)) from None

    @field_validator("name")
    @classmethod
    def _name(cls, name: str) -> str:
        if "/" in check_topic(name) or "\\" in name:
            raise ValueError("is one level of a topic and part of a file's name, so it cannot hold a slash.")
        return name

    @field_validator("broker")
    @classmethod
    def _broker(cls, url: str) -> str:
        parse_broker(url)
        return url

    @field_validator("http")
    @classmethod
    def _http(cls, address: str | None) -> str | None:
        if address is not None:
            parse_listen(address)
        return address

    @field_validator("virtual", mode="before")
    @classmethod
    def _virtual(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) and names != "all" else names

    def replace(self, **changes: Any) -> Self:
        """A checked copy. A change to None stands for a flag that was not given, and is ignored."""
        given = {key: value for key, value in changes.items() if value is not None}
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | given)

    def source(self, sensor: str) -> Source:
        own = self.sensors.get(sensor)
        return (
            self.defaults
            if own is None
            else self.defaults.model_copy(update=own.model_dump(exclude_unset=True))
        )

    def gate_width(self, largest_move: float) -> float:
        """By default wide enough for Gaussian noise, and for the sudden events that the model's log held."""
        return max(10.0, 1.5 * largest_move) if self.gate is None else self.gate

    def wait_seconds(self, dt: float) -> float:
        if self.max_wait is not None:
            return self.max_wait
        # On the wall clock, a step's readings may be taken up to half a step after its time.
        return 1.0 if self.clock == "data" else dt / 2 + min(max(dt / 2, 0.25), 2.0)


def explain(error: ValidationError) -> str:
    first = error.errors()[0]
    place = ".".join(
        str(part + 1) if isinstance(part, int) else part for part in first["loc"] if "[" not in str(part)
    )
    problem = first["msg"].removeprefix("Value error, ").replace("Input should", "must").rstrip(".")
    if first["type"] == "model_type":
        problem = "must be a table"
    return f"{place}{': ' if place else ''}{problem}{'' if problem.endswith('?') else '.'}"
