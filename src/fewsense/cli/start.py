"""`fewsense start`"""

import socket
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from fewsense.cli import serving
from fewsense.cli.serving import option
from fewsense.errors import InputError

_USUAL_PORT = 8080


def start(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the site's files are kept.")],
    broker: serving.BrokerFlag = None,
    topic: Annotated[list[str] | None, option("Listen here; repeat for more.", "#", "FILTER")] = None,
    readings: Annotated[
        int | None, option("Once the log is long enough, hear only N readings a step.", None, "N")
    ] = None,
    max_error: Annotated[
        float | None, option("Or the fewest sensors that keep every other's error within E.", None, "E")
    ] = None,
    dt: Annotated[float | None, option("Seconds per step.", "the log's own", "S")] = None,
    http: Annotated[
        str | None, option("Serve the page, /metrics and /healthz.", f"127.0.0.1:{_USUAL_PORT}", "HOST:PORT")
    ] = None,
    home_assistant: serving.HomeAssistantFlag = False,
    name: serving.NameFlag = None,
    max_disk: serving.MaxDiskFlag = None,
) -> None:
    """Look after a site: record, fit, select and run, and cover for any sensor that fails."""
    numbers = {"--readings": readings, "--max-error": max_error, "--dt": dt, "--max-disk": max_disk}
    for flag, number in numbers.items():
        if number is not None and not 0 < number < float("inf"):
            raise InputError(f"{flag} must be a number above zero.")
    if readings and max_error:
        raise InputError(
            "--readings and --max-error are two goals. Give one, or neither to hear every sensor."
        )
    if find_spec("pyarrow") is None:  # only the first fit would miss it, hours from now
        raise ModuleNotFoundError(name="pyarrow")
    serving.prepare()
    from fewsense.readings.topic_names import check_filter
    from fewsense.recording.log_parts import MOST_BYTES
    from fewsense.site.caretaker import Caretaker
    from fewsense.site.folder import Goal

    filters = list(map(check_filter, topic or ["#"]))
    flags = serving.plain(broker=broker, name=name, http=http, home_assistant=home_assistant or None)
    goal = Goal(readings=readings, max_error=max_error, dt=dt)
    log_bytes = round(max_disk * 1e9) if max_disk else MOST_BYTES
    caretaker = Caretaker(folder, filters, goal, flags, _usual_address(), log_bytes)
    serving.serve(caretaker.run(), caretaker.stop, caretaker.reload)


def _usual_address() -> str:
    """Any free port, if another site has the usual one."""
    try:
        socket.create_server(("127.0.0.1", _USUAL_PORT)).close()
    except OSError:
        return "127.0.0.1:0"
    return f"127.0.0.1:{_USUAL_PORT}"
