"""The read-only HTTP server. It has a thread of its own, so the filter never waits for a client."""

import asyncio
import contextlib
import errno
import logging
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import lru_cache
from importlib.resources import files
from typing import Any, Protocol

import orjson
from aiohttp import typedefs, web

from fewsense.errors import FewsenseError, InputError
from fewsense.monitoring import series
from fewsense.monitoring.access import TOKEN_VARIABLE, Access
from fewsense.monitoring.connections import Connections
from fewsense.monitoring.metrics import CONTENT_TYPE, Metrics
from fewsense.monitoring.overview import Overview
from fewsense.monitoring.sensor_table import SensorTable
from fewsense.runtime.config.addresses import parse_listen
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.event import Event
from fewsense.runtime.side_loop import in_own_loop
from fewsense.runtime.watching.chronicle import TIERS
from fewsense.runtime.watching.monitor import Monitor, judge
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan

Query = Mapping[str, str]
Handler = Callable[[web.Request], Awaitable[web.Response]]

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    # The page evaluates no strings, but browser automation does, as in synthetic monitoring.
    "Content-Security-Policy": "default-src 'self'; script-src 'self' 'unsafe-eval'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# Threads share one interpreter, so after building an answer the server rests this many times as long.
_REST = 4.0
_MOST_WAITING = 64
_FRESH_SECONDS = 0.02
_MAIN_LOOP_SECONDS = 0.5
# A client that speaks no HTTP is not worth a traceback in the gateway's log.
_SILENT = logging.Logger("fewsense.http", logging.CRITICAL + 1)


class Keeper(Protocol):
    """What looks after the site, in `start`. It is there before any model is."""

    view: dict[str, Any]

    def emit(self, event: Event) -> None: ...


class WebServer(Observer):
    def __init__(
        self,
        monitor: Monitor,
        address: str,
        keeper: Keeper | None = None,
        *,
        settings: Settings | None = None,
    ) -> None:
        """`settings` say who may read it."""
        self._settings, self._connections = settings or Settings(), Connections()
        self._failed: set[str] = set()
        self._monitor, self._address, self._keeper = monitor, address, keeper
        self.url: str | None = None
        """Where the dashboard is, once it runs."""
        self._waiting, self._reviewed_at, self._rested_at = 0, 0.0, 0.0

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._home = asyncio.get_running_loop()
        with _listen(self._address) as listener:
            host, port = listener.getsockname()[:2]
            self._access = Access(self._settings, self._address, host)
            self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
            async with in_own_loop("http", lambda stop: self._serve(listener, stop)):
                self._emit(Event("http", f"The dashboard is at {self.url}", warning=False))
                if self._access.is_public:
                    risk = "Whoever can reach that port can read every sensor."
                    self._emit(Event("http", f"{risk} Set {TOKEN_VARIABLE} to ask for a token."))
                yield

    def _emit(self, event: Event) -> None:
        (self._keeper or self._monitor.subject).emit(event)

    async def _serve(self, listener: socket.socket, stop: asyncio.Event) -> None:
        self._turn = asyncio.Lock()
        runner = web.AppRunner(self._application(), access_log=None, logger=_SILENT, shutdown_timeout=0.2)
        await runner.setup()
        assert runner.server is not None
        work = self._connections.accept(listener, runner.server), self._connections.expire()
        tasks = list(map(asyncio.create_task, work))
        await stop.wait()
        for task in tasks:
            task.cancel()
        await runner.cleanup()

    def _guard(self) -> typedefs.Middleware:
        @web.middleware
        async def guard(request: web.Request, handler: typedefs.Handler) -> web.StreamResponse:
            if not self._access.serves(request.headers.get("Host")):
                advice = "Behind a proxy, add its name to http_hosts in the configuration."
                raise web.HTTPForbidden(text=f"This host name is not served. {advice}", headers=_HEADERS)
            if self._access.admits(request.headers.get("Authorization", "")):
                self._connections.used(request.transport)
                return await handler(request)
            if request.path == "/healthz":  # a probe has no token, and the reason may name sensors
                return web.Response(status=(await handler(request)).status, headers=_HEADERS)
            raise web.HTTPUnauthorized(
                text="Give the site's token: as a bearer token, or as the password of any user.",
                headers={**_HEADERS, "WWW-Authenticate": 'Basic realm="fewsense", charset="UTF-8"'},
            )

        return guard

    def _application(self) -> web.Application:
        monitor = self._monitor
        metrics = Metrics(monitor)

        # Made anew for each plan, since a reload may bring another model.
        @lru_cache(maxsize=1)
        def views(plan: Plan) -> tuple[Overview, SensorTable]:
            return Overview(monitor), SensorTable(monitor)

        def overview() -> Overview:
            return views(monitor.subject.plan)[0]

        def health(query: Query) -> web.Response:
            if not monitor.attached:
                connected = self._keeper is not None and self._keeper.view["connected"]
                reason = "Recording, with no model yet." if connected else "Not connected to the broker."
                state = "waiting" if connected else "untrusted"
                return _json({"state": state, "reason": reason, "alarms": []}, 200 if connected else 503)
            verdict = judge(monitor)
            body = {"state": verdict.state, "reason": verdict.reason, "alarms": monitor.alarms()}
            return _json(body, 503 if verdict.state == "untrusted" else 200)

        def scrape(query: Query) -> web.Response:
            return web.Response(body=metrics.text(), headers={**_HEADERS, "Content-Type": CONTENT_TYPE})

        def chart(query: Query) -> web.Response:
            if "sensor" in query:
                return _json(series.of_sensor(monitor, _index(query, "sensor", monitor.model.m)))
            return _json(series.of_state(monitor, _index(query, "state", monitor.model.n)))

        def sensors(query: Query) -> web.Response:
            table = views(monitor.subject.plan)[1]
            return _json(table.page(query.get("search", ""), query.get("role", ""), _index(query, "page")))

        def with_model(answer: Callable[[Query], web.Response]) -> Callable[[Query], web.Response]:
            return lambda query: (
                answer(query) if monitor.attached else _json({"reason": "No model yet."}, 503)
            )

        answers: dict[str, Callable[[Query], web.Response]] = {
            "/healthz": health,
            "/metrics": scrape,
            "/api/start": lambda query: _json(self._keeper and self._keeper.view),
            "/api/site": with_model(lambda query: _json(overview().site())),
            "/api/now": with_model(lambda query: _json(overview().now())),
            "/api/series": with_model(chart),
            "/api/sensors": with_model(sensors),
            "/api/history": with_model(
                lambda query: _json(monitor.chronicle.view(_index(query, "tier", len(TIERS))))
            ),
        }
        application = web.Application(client_max_size=1024, middlewares=[self._guard()])
        for path, answer in answers.items():
            application.router.add_get(path, self._paced(answer))
        for file in (files(__package__) / "static").iterdir():
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            if content_type := _TYPES.get(file.name.rpartition(".")[2]):
                application.router.add_get(path, _fixed(file.read_bytes(), content_type))
        return application

    def _paced(self, answer: Callable[[Query], web.Response]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            if self._waiting >= _MOST_WAITING:
                raise web.HTTPTooManyRequests(headers={"Retry-After": "1"})
            self._waiting += 1
            try:
                async with self._turn:
                    await asyncio.sleep(self._rested_at - time.monotonic())
                    await self._refresh()
                    started = time.thread_time()
                    response = answer(request.query)
                    self._rested_at = time.monotonic() + _REST * (time.thread_time() - started)
                    return response
            except web.HTTPException:
                raise
            except Exception as error:
                if request.path not in self._failed:  # once, since an open page asks twice a second
                    self._failed.add(request.path)
                    event = Event("http", f"Could not answer {request.path}: {error!r}.")
                    self._home.call_soon_threadsafe(self._emit, event)
                raise
            finally:
                self._waiting -= 1

        return handle

    async def _refresh(self) -> None:
        """Vitals may only be taken on the main loop. If that is stuck, the last ones serve."""

        async def review() -> None:
            self._monitor.review()

        if self._monitor.attached and time.monotonic() - self._reviewed_at > _FRESH_SECONDS:
            with contextlib.suppress(TimeoutError):
                done = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(review(), self._home))
                await asyncio.wait_for(done, _MAIN_LOOP_SECONDS)
            self._reviewed_at = time.monotonic()


def _listen(address: str) -> socket.socket:
    host, port = parse_listen(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError, UnicodeError) as error:
        problem = f"Cannot serve HTTP on {address}"
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE:
            advice = "Give --http another port, or port 0 for any free one."
            raise FewsenseError(f"{problem}: that port is in use. {advice}") from None
        if code == errno.EACCES:
            raise FewsenseError(f"{problem}: permission denied. Give --http a port above 1023.") from None
        if code == errno.EADDRNOTAVAIL or isinstance(error, socket.gaierror):
            raise FewsenseError(
                f"{problem}: {host!r} is not an address of this machine, or not yet."
            ) from None
        advice = "Give --http one that is, such as 127.0.0.1:8080."
        raise InputError(f"{problem}: {host!r} is not an address of this machine. {advice}") from None


def _index(query: Query, key: str, count: int = 10**9) -> int:
    text = query.get(key, "0")
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) < count):
        raise web.HTTPBadRequest(text=f"{key} must be a whole number from 0 to {count - 1}.")
    return int(text)


def _json(body: Any, status: int = 200) -> web.Response:
    data = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
    return web.Response(body=data, status=status, content_type="application/json", headers=_HEADERS)


def _fixed(body: bytes, content_type: str) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)

    return handle
