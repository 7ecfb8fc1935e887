"""Whom the HTTP server answers, and what its clients can make it spend."""

import asyncio
import base64
import contextlib
from urllib.parse import urlsplit

import pytest

from fewsense import InputError
from fewsense.monitoring import connections
from fewsense.monitoring.access import TOKEN_VARIABLE, Access
from fewsense.monitoring.server import WebServer
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.watching.monitor import Monitor


class Keeper:
    def __init__(self):
        self.view, self.said = {"connected": True}, []

    def emit(self, event):
        self.said.append(event.message)


@contextlib.asynccontextmanager
async def serving(**keys):
    server = WebServer(Monitor(), "127.0.0.1:0", keeper := Keeper(), settings=Settings(**keys))
    async with server.running():
        yield urlsplit(server.url).port, keeper


async def get(port, path="/api/start", host="127.0.0.1", authorization=""):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        head = f"GET {path} HTTP/1.1\r\nHost: {host}\r\nAuthorization: {authorization}\r\nConnection: close"
        writer.write(f"{head}\r\n\r\n".encode())
        head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    return int(head.split()[1]), body.decode()


async def test_on_loopback_only_this_machines_names_and_those_of_proxies_are_served():
    async with serving(http_hosts=["Site.example:443"]) as (port, _):
        for host in (f"127.0.0.1:{port}", "localhost:9", "[::1]:80", "site.example", "SITE.example.:8443"):
            assert (await get(port, host=host))[0] == 200
        for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "", "[:"):
            for path in ("/", "/api/start", "/metrics", "/healthz"):
                status, text = await get(port, path, host)
                assert status == 403 and "http_hosts" in text


async def test_a_token_guards_all_but_the_status_code_of_healthz(tmp_path):
    (tmp_path / "token").write_text("sésame\n", encoding="utf-8")
    as_password = f"Basic {base64.b64encode('anyone:sésame'.encode()).decode()}"
    async with serving(http_token_file=tmp_path / "token") as (port, keeper):
        for path in ("/", "/static/text.js", "/api/start", "/metrics"):
            for wrong in ("", "Bearer", "Bearer sésam", "Basic sésame", "Basic ="):
                assert (await get(port, path, authorization=wrong))[0] == 401
            for right in ("Bearer sésame", as_password):
                assert (await get(port, path, authorization=right))[0] == 200
        assert await get(port, "/healthz") == (200, "")
        keeper.view = {"connected": False}
        assert await get(port, "/healthz") == (503, "")
        assert "broker" in (await get(port, "/healthz", authorization=as_password))[1]


def test_beyond_loopback_any_name_is_served_and_the_lack_of_a_token_is_noted(monkeypatch, tmp_path):
    def access(**keys):
        return Access(Settings(**keys), "0.0.0.0:80", "0.0.0.0")

    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    assert access().is_public and access().serves("gateway") and access().admits("")
    assert not access(http_hosts="site.example").serves("gateway")
    monkeypatch.setenv(TOKEN_VARIABLE, "t")
    assert not access().is_public and not access().admits("") and access().admits("Bearer t")
    (tmp_path / "token").write_text("\n")
    with pytest.raises(InputError, match="token: is empty"):
        access(http_token_file=tmp_path / "token")
    with pytest.raises(InputError, match="http_hosts: must list whole names"):
        access(http_hosts=["https://site.example/"])


async def test_idle_clients_are_few_and_keep_nobody_out(monkeypatch):
    monkeypatch.setattr(connections, "MOST_CONNECTIONS", 4)
    async with serving() as (port, keeper):
        clients = [await asyncio.open_connection("127.0.0.1", port) for _ in range(20)]
        assert (await get(port, "/healthz"))[0] == 200
        for reader, _ in clients[:17]:
            assert await reader.read() == b""
        assert not any(reader.at_eof() for reader, _ in clients[17:]) and len(keeper.said) == 1
    for _, writer in clients:
        writer.close()


async def test_half_a_request_does_not_keep_a_connection(monkeypatch):
    monkeypatch.setattr(connections, "IDLE_SECONDS", 0.1)
    async with serving() as (port, _):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            writer.write(b"GET /healthz HTTP/1.1\r\n")
            assert await reader.read() == b""


async def test_an_answer_that_keeps_failing_is_logged_once():
    async with serving() as (port, keeper):
        keeper.view = {}
        assert {(await get(port, "/healthz"))[0] for _ in range(5)} == {500}
    assert sum("Could not answer" in message for message in keeper.said) == 1
