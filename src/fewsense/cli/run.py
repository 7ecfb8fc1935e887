"""`fewsense run`"""

import logging
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fewsense.cli import serving
from fewsense.cli.console import JsonFlag, print_json
from fewsense.cli.serving import option
from fewsense.errors import FewsenseError
from fewsense.text import count_text

if TYPE_CHECKING:
    from fewsense.runtime.embedding import Runtime

Source = Annotated[Path, typer.Argument(metavar="PLAN|CONFIG.toml", help="A plan, or a configuration.")]


class ShadowMode(StrEnum):
    audit = "audit"
    always = "always"
    off = "off"


def run(
    source: Source,
    broker: serving.BrokerFlag = None,
    name: serving.NameFlag = None,
    estimator: serving.EstimatorFlag = None,
    forgetting: Annotated[float | None, option("Least squares: weight kept per step.", 1, "X")] = None,
    shadow: Annotated[ShadowMode | None, option("When to check against all sensors.", "audit")] = None,
    clock: serving.ClockFlag = None,
    max_wait: serving.MaxWaitFlag = None,
    lateness: Annotated[int | None, option("Fuse readings up to this many steps late.", 10, "N")] = None,
    gate: Annotated[
        float | None, option("Reject readings this many deviations off; 0: never.", "10 or more", "X")
    ] = None,
    failover: Annotated[bool | None, option("Let spares stand in for lost sensors.", "on")] = None,
    learn: Annotated[bool | None, option("Let the model follow the site.", "as the model says")] = None,
    virtual: Annotated[
        list[str] | None, option("Publish this sensor's estimate, or all.", None, "SENSOR")
    ] = None,
    protect: Annotated[
        bool | None, option("Publish every sensor: its reading, or its estimate when it fails.", "off")
    ] = None,
    home_assistant: serving.HomeAssistantFlag = False,
    encoding: serving.EncodingFlag = None,
    state: Annotated[Path | None, option("Keep a checkpoint here, and resume from it.", None, "DIR")] = None,
    http: serving.HttpFlag = None,
    json: JsonFlag = False,
) -> None:
    """Estimate live over MQTT from the plan's sensors. SIGHUP loads the plan and the mappings again."""
    serving.prepare()
    import asyncio

    from fewsense.runtime.embedding import Runtime
    from fewsense.runtime.supervisor import Supervisor

    flags = serving.plain(
        broker=broker, name=name, estimator=estimator, forgetting=forgetting, shadow=shadow, clock=clock,
        max_wait=max_wait, lateness=lateness, gate=gate, failover=failover, encoding=encoding, state=state,
        http=http, learn=learn, virtual="all" if virtual == ["all"] else virtual or None,
        protect=protect, home_assistant=home_assistant or None,
    )  # fmt: skip
    runtime = Runtime(source, observers=[Supervisor()], **flags)
    plan, settings = runtime.plan, runtime.settings
    logging.getLogger("fewsense").info(
        "Estimating %s from %d of %s every %g s; estimates go to %s.",
        count_text(plan.model.n, "state"), len(plan.names), count_text(plan.model.m, "sensor"),
        plan.model.dt, runtime.topics.estimate,
    )  # fmt: skip
    reloads: list[asyncio.Task[None]] = []

    def reload() -> None:
        reloads[:] = [asyncio.create_task(_reload(runtime, source, flags))]

    serving.serve(runtime.run(), runtime.stop, reload)
    summary = runtime.summary()
    if json:
        print_json(summary)
    else:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in summary["dropped"].items())
        print(
            f"{settings.name}: {summary['steps']:,} steps from {summary['received']:,} readings; "
            f"{summary['fused']:,} fused, dropped: {dropped or 'none'}."
        )


async def _reload(runtime: "Runtime", source: Path, flags: dict[str, Any]) -> None:
    import asyncio

    from fewsense.runtime.config.config_file import load_deployment
    from fewsense.runtime.event import Event

    try:
        runtime.switch_plan(*await asyncio.to_thread(load_deployment, source, **flags))
    except FewsenseError as error:
        runtime.emit(Event("plan", f"Keeping the present plan: {error}"))
