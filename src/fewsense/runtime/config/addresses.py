"""Broker URLs and listening addresses. No message here repeats a URL, which may hold a password."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from fewsense.errors import InputError

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
# A WebSocket's URL may hold an @ of its own: in a query's value, or in a path that follows no port.
_WITH_PATH = re.compile(r"((?P<login>[^/?#]*)@)?(?P<place>[^@/?#:]+((:\d+)?(/[^@?#]*)?\?[^@#=]*=|/)[^#]*)")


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
        login, url = _without_login(url.strip())
        parts = urlsplit(url)
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise wrong from None
    if parts.scheme not in _PORTS or not parts.hostname or port == 0:
        raise wrong
    username, colon, password = login.partition(":")
    return BrokerAddress(
        parts.scheme,
        parts.hostname,
        port or _PORTS[parts.scheme],
        (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else ""),
        unquote(username) if login else None,
        unquote(password) if colon else None,
    )


def _without_login(url: str) -> tuple[str, str]:
    """The login runs to the last @, or a password's own #, / or ? would make its start pass for the port."""
    scheme, slashes, rest = url.partition("://")
    if scheme.lower().startswith("ws") and (with_path := _WITH_PATH.fullmatch(rest)):
        login, place = with_path["login"] or "", with_path["place"]
    else:
        login, _, place = rest.rpartition("@")
    return login, scheme + slashes + place


def parse_listen(address: str) -> tuple[str, int]:
    """HOST:PORT. A bare port means loopback, and port 0 any free one."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f"{address!r} must be HOST:PORT, such as 127.0.0.1:8080.")
    return host.strip("[]") or "127.0.0.1", int(port)


def host_name(host: str) -> str:
    """A Host header without its port, in the one spelling by which names are compared."""
    return re.sub(r":\d*$", "", host.strip().lower()).strip("[]").rstrip(".")
