"""`fewsense demo`"""

import logging
import math
import sys
from typing import Annotated

from fewsense.cli import serving
from fewsense.cli.console import JsonFlag, print_json
from fewsense.errors import InputError
from fewsense.runtime.config.addresses import parse_listen

_UNWATCHED_SECONDS = 60.0


def demo(
    duration: Annotated[
        float | None, serving.option("Seconds to run.", "until Ctrl-C on a terminal, else 60", "S")
    ] = None,
    http: Annotated[
        str | None, serving.option("Where to serve the dashboard.", "a free port on 127.0.0.1", "HOST:PORT")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Estimate a simulated heated plate from a few of its sensors, live, with nothing to set up."""
    if duration is not None and not duration > 0:
        raise InputError(f"--duration is {duration:g}, but must be a number of seconds above zero.")
    address = http or "127.0.0.1:0"
    parse_listen(address)
    serving.prepare(logging.ERROR)
    from fewsense.cli.demo_show import Show
    from fewsense.cli.demo_view import LiveView, PlainView, closing_words
    from fewsense.simulators.broker import embedded_broker

    watched = sys.stdout.isatty() and not json
    if duration is None:
        duration = math.inf if watched else _UNWATCHED_SECONDS
    with embedded_broker() as broker:
        show = Show(broker, address)
        view = (
            LiveView(show)
            if watched and LiveView.possible()
            else PlainView(show, sys.stderr if json else sys.stdout)
        )
        serving.serve(show.run(duration, view), show.stop)
    if json:
        print_json(show.summary())
    else:
        print(closing_words(show.summary()))
