"""The service and the stand-alone shadow as users run them, with monitoring attached."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from fewsense.monitoring.monitor import Monitor
from fewsense.runtime.config import load_deployment
from fewsense.runtime.host import Host
from fewsense.runtime.observer import Observer
from fewsense.runtime.remote_shadow import RemoteShadow
from fewsense.runtime.service import Service
from fewsense.runtime.settings import Settings
from fewsense.selection.plan import Plan
from fewsense.storage import StrPath

if TYPE_CHECKING:
    from fewsense.monitoring.web.server import WebServer


class _Monitored(Host):
    def __init__(self, source: Plan | StrPath, *, observers: Iterable[Observer] = (), **keys: Any) -> None:
        if isinstance(source, Plan):
            plan, settings = source, Settings().replace(**keys)
        else:
            plan, settings = load_deployment(source, **keys)
        self.monitor = Monitor()
        """Error tracking and alarms, from the start of the run on."""
        self._server: WebServer | None = None
        everyone = [self.monitor, *observers]
        if settings.http is not None:
            from fewsense.monitoring.web import server  # a run with no HTTP does not pay for aiohttp

            self._server = server.WebServer(self.monitor, settings.http)
            # Last, because it announces its address to the others, which must be attached by then.
            everyone.append(self._server)
        super().__init__(plan, settings, everyone)  # type: ignore[call-arg]  # Service's or RemoteShadow's

    @property
    def dashboard_url(self) -> str | None:
        """Known once it runs, if `http` is set."""
        return self._server.url if self._server else None

    def _status_fields(self) -> dict[str, Any]:
        advice = {name: alarm.advice for name, alarm in self.monitor.board.active.items()}
        return super()._status_fields() | ({"advice": advice} if advice else {})


class Runtime(_Monitored, Service):
    """What `fewsense run` runs, for a program's own event loop.

        async with fewsense.Runtime("plan.json", broker="mqtt://gateway:1883") as runtime:
            async for step in runtime.steps():
                print(step.t, step.estimate.x)

    `source` is a Plan, or the path of a plan or a configuration. Other keywords are configuration keys.
    """


class ShadowRuntime(_Monitored, RemoteShadow):
    """What `fewsense shadow` runs. It takes the same arguments as `Runtime`."""
