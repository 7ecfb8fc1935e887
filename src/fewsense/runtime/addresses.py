"""Broker URLs and listening addresses. No message here repeats a URL, which may hold a password."""

from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from fewsense.errors import InputError

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class BrokerAddress:
    scheme: str
    host: str
    port: int
    path: str = field(repr=False)
    username: str | None
    password: str | None = field(repr=False)

    @property
    def tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def websockets(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def parse_broker(url: str) -> BrokerAddress:
    wrong = InputError("must be a URL such as mqtt://host:1883, or start with mqtts://, ws:// or wss://.")
    try:
        parts = urlsplit(url.strip())
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise wrong from None
    if parts.scheme not in _PORTS or not parts.hostname or port == 0:
        raise wrong
    return BrokerAddress(
        parts.scheme,
        parts.hostname,
        port or _PORTS[parts.scheme],
        (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else ""),
        parts.username and unquote(parts.username),
        parts.password and unquote(parts.password),
    )


def parse_listen(address: str) -> tuple[str, int]:
    """HOST:PORT. A bare port means loopback, and port 0 any free one."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f"{address!r} must be HOST:PORT, such as 127.0.0.1:8080.")
    return host.strip("[]") or "127.0.0.1", int(port)
