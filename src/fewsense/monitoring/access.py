"""Whom the HTTP server answers.

A page from anywhere can point its own name at 127.0.0.1 and have the user's browser read what is there, so
on loopback only this machine's own names are served. The token is a bearer token for programs, and for a
browser the password of any user, which needs neither a cookie nor a form.
"""

import base64
import hmac
import os
from ipaddress import ip_address

from fewsense.errors import InputError
from fewsense.runtime.config.addresses import host_name, parse_listen
from fewsense.runtime.config.secret_files import read_secret
from fewsense.runtime.config.settings import Settings

TOKEN_VARIABLE = "FEWSENSE_HTTP_TOKEN"


class Access:
    def __init__(self, settings: Settings, address: str, bound_to: str) -> None:
        """`address` is as the user gave it, and `bound_to` the IP address that it came to."""
        file, on_loopback = settings.http_token_file, _is_loopback(bound_to)
        self._token = os.fsencode((read_secret(file) if file else os.environ.get(TOKEN_VARIABLE, "")).strip())
        if file and not self._token:
            raise InputError(f"{file}: is empty. Put a token in it, such as from `openssl rand -hex 16`.")
        self._checks_host = on_loopback or bool(settings.http_hosts)
        self._hosts = {"localhost", parse_listen(address)[0].lower(), *settings.http_hosts}
        self.is_public = not (on_loopback or self._token)
        """Whether other machines can read it unasked."""

    def serves(self, host: str | None) -> bool:
        """`host` is the Host header, which a browser always sends."""
        if host is None or not self._checks_host:
            return True
        name = host_name(host)
        return name in self._hosts or _is_loopback(name)

    def admits(self, authorization: str) -> bool:
        scheme, _, credentials = authorization.partition(" ")
        given = credentials.strip().encode(errors="surrogateescape")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                given = b""
        return not self._token or hmac.compare_digest(given, self._token)


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return False
