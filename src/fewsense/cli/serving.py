"""What the long-running commands share: the event loop, signals, the log, and the broker's flags."""

import logging
import os
import select
import selectors
import signal
import sys
from collections.abc import Callable, Coroutine
from enum import StrEnum
from typing import Annotated, Any

from fewsense.cli.console import panel_option

_M_ARENA_MAX = -8  # from glibc's malloc.h


class Clock(StrEnum):
    wall = "wall"
    data = "data"


class Encoding(StrEnum):
    json = "json"
    msgpack = "msgpack"


class Estimator(StrEnum):
    kalman = "kalman"
    rls = "rls"


def option(text: str, default: object = None, metavar: str | None = None) -> Any:
    """A flag that is None unless given, so that a configuration file can set it."""
    return panel_option(None, metavar, text if default is None else f"{text} Default: {default}.")


BrokerFlag = Annotated[
    str | None, option("mqtt://, mqtts://, ws:// or wss://.", "mqtt://127.0.0.1:1883", "URL")
]
NameFlag = Annotated[str | None, option("The deployment's topics are fewsense/NAME/….", "main", "TEXT")]
ClockFlag = Annotated[Clock | None, option("Follow the gateway's clock, or the readings' stamps.", "wall")]
EncodingFlag = Annotated[Encoding | None, option("The encoding of what is published.", "json")]
EstimatorFlag = Annotated[Estimator | None, option("Kalman filter, or recursive least squares.", "kalman")]
MaxWaitFlag = Annotated[float | None, option("Seconds to wait for a step's missing readings.", None, "S")]
HttpFlag = Annotated[str | None, option("Serve the dashboard, /metrics and /healthz.", None, "HOST:PORT")]
MaxDiskFlag = Annotated[
    float | None, option("Drop the oldest readings once the log takes this much.", "4", "GB")
]
HomeAssistantFlag = Annotated[
    bool, panel_option(None, None, "Announce the sensors to Home Assistant.", "--home-assistant")
]


def plain(**flags: Any) -> dict[str, Any]:
    """The flags that were given, as configuration values."""
    return {key: v.value if isinstance(v, StrEnum) else v for key, v in flags.items() if v is not None}


def prepare(level: int = logging.INFO) -> None:
    """Call before numpy is imported, so that BLAS starts no threads at all."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # glibc gives each thread a heap that keeps what is freed. Our threads take turns, so one heap serves.
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # musl has none
            mallopt(_M_ARENA_MAX, 1)
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("fewsense").setLevel(level)


class _PunctualSelector(selectors.DefaultSelector):
    """epoll rounds a wait up to a millisecond, which is a whole step of a fast plant. select does not."""

    def select(self, timeout: float | None = None) -> Any:
        if sys.platform == "linux" and timeout and 0.001 <= timeout < 0.01:
            timeout = int(timeout * 1000) / 1000 - 0.0005  # the loop comes back for the rest
        elif sys.platform == "linux" and timeout and 0 < timeout < 0.001:
            if not select.select([self], [], [], timeout)[0]:
                return []
            timeout = 0
        return super().select(timeout)


def serve(
    work: Coroutine[Any, Any, None],
    stop: Callable[[], None] | None = None,
    reload: Callable[[], None] | None = None,
) -> None:
    """Run `work` to its end. SIGINT and SIGTERM call `stop`, or else cancel it; SIGHUP calls `reload`."""
    import asyncio

    async def main() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
        handlers: dict[str, Callable[[], object] | None] = {"SIGHUP": reload}
        handlers |= dict.fromkeys(("SIGINT", "SIGTERM"), stop or task.cancel)
        for name, handler in handlers.items():
            if handler and hasattr(signal, name):
                try:
                    loop.add_signal_handler(getattr(signal, name), handler)
                except NotImplementedError:  # Windows
                    signal.signal(
                        getattr(signal, name), lambda *_, call=handler: loop.call_soon_threadsafe(call)
                    )
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_PunctualSelector())) as runner:
        runner.run(main())
