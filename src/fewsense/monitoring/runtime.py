"""The service and the stand-alone shadow as users run them, with monitoring attached."""

from collections.abc import Iterable
from typing import Any

from fewsense.runtime.config import load_deployment
from fewsense.runtime.observer import Observer
from fewsense.runtime.remote_shadow import RemoteShadow
from fewsense.runtime.service import Service
from fewsense.runtime.settings import Settings
from fewsense.selection.plan import Plan
from fewsense.storage import StrPath


class Runtime(Service):
    """What `fewsense run` runs, for a program's own event loop.

        async with fewsense.Runtime("plan.json", broker="mqtt://gateway:1883") as runtime:
            async for step in runtime.steps():
                print(step.t, step.estimate.x)

    `source` is a Plan, or the path of a plan or a configuration. Other keywords are configuration keys.
    """

    def __init__(self, source: Plan | StrPath, *, observers: Iterable[Observer] = (), **settings: Any) -> None:
        super().__init__(*_deployment(source, settings), observers)


class ShadowRuntime(RemoteShadow):
    """What `fewsense shadow` runs. It takes the same arguments as `Runtime`."""

    def __init__(self, source: Plan | StrPath, *, observers: Iterable[Observer] = (), **settings: Any) -> None:
        super().__init__(*_deployment(source, settings), observers)


def _deployment(source: Plan | StrPath, settings: dict[str, Any]) -> tuple[Plan, Settings]:
    if isinstance(source, Plan):
        return source, Settings(**{key: value for key, value in settings.items() if value is not None})
    return load_deployment(source, **settings)
