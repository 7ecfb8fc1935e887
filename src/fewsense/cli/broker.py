"""`fewsense broker`"""

from typing import Annotated

import typer

from fewsense.cli import serving


def broker(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 1883,
) -> None:
    """Start a small MQTT broker on this machine alone, for trials. Deploy on Mosquitto or the like."""
    import asyncio

    from fewsense.simulators.broker import embedded_broker

    async def wait(url: str) -> None:
        print(f"Broker listening on {url}. Ctrl-C stops it.", flush=True)
        await asyncio.Future()

    with embedded_broker(port) as url:
        serving.serve(wait(url))
