"""The service and the stand-alone shadow as users run them, with monitoring attached."""

from collections.abc import Iterable
from pkgutil import resolve_name
from typing import Any

from fewsense.runtime.config.config_file import load_deployment
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.host import Host
from fewsense.runtime.remote_shadow import RemoteShadow
from fewsense.runtime.service import Service
from fewsense.runtime.watching.monitor import Monitor
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan
from fewsense.storage import StrPath

# Monitoring stands above the runtime and needs aiohttp, so it is plugged in by name, and only if asked for.
_WEB_SERVER = "fewsense.monitoring.server:WebServer"


class _Monitored(Host):
    def __init__(
        self,
        source: Plan | StrPath,
        *,
        observers: Iterable[Observer] = (),
        connect_timeout: float | None = None,
        **keys: Any,
    ) -> None:
        self.connect_timeout = connect_timeout
        if isinstance(source, Plan):
            plan, settings = source, Settings().replace(**keys)
        else:
            plan, settings = load_deployment(source, **keys)
        self.monitor = Monitor()
        """Error tracking and alarms, from the start of the run on."""
        self._server: Any = None
        everyone = [self.monitor, *observers]
        if settings.http is not None:
            self._server = resolve_name(_WEB_SERVER)(self.monitor, settings.http, settings=settings)
            # Last, because it announces its address to the others, which must be attached by then.
            everyone.append(self._server)
        super().__init__(plan, settings, everyone)  # type: ignore[call-arg]  # Service's or RemoteShadow's

    @property
    def dashboard_url(self) -> str | None:
        """Known once it runs, if `http` is set."""
        return self._server.url if self._server else None


class Runtime(_Monitored, Service):
    """What `fewsense run` runs, for a program's own event loop.

        async with fewsense.Runtime("plan.json", broker="mqtt://gateway:1883") as runtime:
            async for step in runtime.steps():
                print(step.t, step.estimate.x)

    `source` is a Plan, or the path of a plan or a configuration. Other keywords are configuration keys.
    The block waits for the broker for ever, with a warning in the log, unless `connect_timeout` is given.
    """


class ShadowRuntime(_Monitored, RemoteShadow):
    """What `fewsense shadow` runs. It takes the same arguments as `Runtime`."""
