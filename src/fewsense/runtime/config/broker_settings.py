"""The [mqtt] and [limits] tables of a configuration."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from fewsense.strict_table import Table

_ROLES = ("main", "shadow", "watch", "record", "check", "scout", "simulator")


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
    client_ids: dict[str, Annotated[str, Field(min_length=1)]] = Field(default_factory=dict)
    """Exact ids, where `client_id` is only the start of one."""
    alpn: Annotated[str, Field(pattern=r"^[ -~]{1,255}$")] | None = None
    retain: bool = True
    max_qos: Literal[0, 1] = 1
    max_packet_bytes: Annotated[int, Field(ge=64)] = 2**28
    max_in_flight: Annotated[int, Field(ge=1, le=65535)] = 20
    max_publish_rate: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """Messages a second, on each connection."""
    max_topic_levels: Annotated[int, Field(ge=5)] | None = None
    """Home Assistant's discovery needs five."""
    echo: bool = False
    keepalive: Annotated[int, Field(ge=1, le=65535)] = 10

    @field_validator("version", mode="before")
    @classmethod
    def _version(cls, version: Any) -> Any:
        return "5" if version in (5, "5.0") else version

    @field_validator("client_ids", mode="before")
    @classmethod
    def _known_roles(cls, ids: Any) -> Any:
        if not isinstance(ids, dict) or not ids.keys() <= set(_ROLES):
            raise ValueError(f'must be a table such as {{ main = "gateway-1" }}, of {", ".join(_ROLES)}.')
        if len(set(map(str, ids.values()))) < len(ids):
            raise ValueError("two connections with one id would push each other off. Give each its own.")
        return ids


class Limits(Table):
    payload_bytes: Annotated[int, Field(ge=16)] = 262_144
    queue_messages: Annotated[int, Field(ge=1)] = 50_000
    queue_bytes: Annotated[int, Field(ge=1024)] = 16_000_000
