"""Everything that can be set for a run. The TOML file's keys are these fields, and flags override them."""

import re
from collections.abc import Container
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from fewsense.errors import InputError
from fewsense.readings.name_patterns import captures, filled, highest_capture
from fewsense.readings.source import Source
from fewsense.readings.topic_names import check_topic
from fewsense.runtime.config.addresses import DEFAULT_BROKER, host_name, parse_broker, parse_listen
from fewsense.runtime.config.broker_settings import Limits, Mqtt
from fewsense.strict_table import Table, explain


class Audit(Table):
    window: Annotated[int, Field(ge=1)] = 10
    share: Annotated[float, Field(gt=0, le=1)] = 0.05


class Sparkplug(Table):
    rebirth: bool = False


class HomeAssistant(Table):
    discovery: bool = False
    prefix: str = "homeassistant"

    @field_validator("prefix")
    @classmethod
    def _prefix(cls, prefix: str) -> str:
        return check_topic(prefix.rstrip("/"))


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
    learn: bool | None = None
    follow_phase: bool = True
    lost_after: Annotated[int, Field(ge=1)] = 15
    encoding: Literal["json", "msgpack"] = "json"
    virtual: Literal["all"] | tuple[str, ...] = ()
    protect: bool | None = None
    retain_virtual: bool = False
    sensor_metrics: bool = False
    skip_unknown: bool = False
    state: Path | None = None
    http: str | None = None
    http_hosts: tuple[str, ...] = ()
    http_token_file: Path | None = None
    mqtt: Mqtt = Mqtt()
    audit: Audit = Audit()
    limits: Limits = Limits()
    sparkplug: Sparkplug = Sparkplug()
    home_assistant: HomeAssistant = HomeAssistant()
    labels: dict[str, str] = Field(default_factory=dict)
    defaults: Source = Source()
    sensors: dict[str, Source] = Field(default_factory=dict)
    inputs: dict[str, Source] = Field(default_factory=dict)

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

    @field_validator("http_hosts", mode="before")
    @classmethod
    def _http_hosts(cls, hosts: Any) -> Any:
        hosts = [hosts] if isinstance(hosts, str) else hosts
        if not isinstance(hosts, list | tuple) or not all(
            isinstance(host, str) and re.fullmatch(r"[\w.:\[\]-]+", host) for host in hosts
        ):
            raise ValueError('must list whole names, such as ["site.example"], with no scheme or path.')
        return tuple(host if host.count(":") > 1 and "[" not in host else host_name(host) for host in hosts)

    @field_validator("virtual", mode="before")
    @classmethod
    def _virtual(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) and names != "all" else names

    @field_validator("sensors")
    @classmethod
    def _captures(cls, tables: dict[str, Source]) -> dict[str, Source]:
        for name, table in tables.items():
            if 0 < name.count("*") < (number := highest_capture(table.model_dump(exclude_unset=True))):
                raise ValueError(
                    f"{name!r} uses {{{number}}}, but has only {name.count('*')} * to fill it from."
                )
        return tables

    @model_validator(mode="after")
    def _readable_by_home_assistant(self) -> Self:
        if self.home_assistant.discovery and self.encoding != "json":
            raise ValueError('Home Assistant reads only JSON. Set encoding = "json", or turn discovery off.')
        return self

    @property
    def protects(self) -> bool:
        """Unless told, only where Home Assistant would otherwise be shown no sensor at all."""
        return self.home_assistant.discovery and not self.virtual if self.protect is None else self.protect

    def replace(self, **changes: Any) -> Self:
        """A checked copy. A change to None stands for a flag that was not given, and is ignored."""
        given = {key: value for key, value in changes.items() if value is not None}
        if given.get("home_assistant") is True:  # the flag, which keeps the file's prefix
            given["home_assistant"] = self.home_assistant.model_copy(update={"discovery": True})
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | given)

    def source(self, sensor: str) -> Source:
        """[defaults], then each pattern that fits in the file's order, then the sensor's own table."""
        keys: dict[str, Any] = {}
        for pattern, table in self._patterns.items():
            if pattern != sensor and (taken := captures(pattern, sensor)) is not None:
                keys |= filled(table, taken)
        if (own := self.sensors.get(sensor)) is not None:
            keys |= own.model_dump(exclude_unset=True)
        return self.defaults.model_copy(update=keys) if keys else self.defaults

    def take_literally(self, sensors: Container[str]) -> None:
        """A table that is named exactly as one of these sensors is its own, whatever stars it holds."""
        for name in [name for name in self._patterns if name in sensors]:
            del self._patterns[name]

    @cached_property
    def _patterns(self) -> dict[str, dict[str, Any]]:
        return {
            name: table.model_dump(exclude_unset=True) for name, table in self.sensors.items() if "*" in name
        }

    def gate_width(self, largest_move: float) -> float:
        """By default wide enough for Gaussian noise, and for the sudden events that the model's log held."""
        return max(10.0, 1.5 * largest_move) if self.gate is None else self.gate

    def wait_seconds(self, dt: float) -> float:
        if self.max_wait is not None:
            return self.max_wait
        # On the wall clock, a step's readings may be taken up to half a step after its time.
        return 1.0 if self.clock == "data" else dt / 2 + min(max(dt / 2, 0.25), 2.0)
