"""`fewsense record`"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fewsense.cli import serving
from fewsense.cli.console import JsonFlag, check_outputs, panel_option, print_json, tell
from fewsense.cli.serving import option
from fewsense.errors import FewsenseError, InputError

if TYPE_CHECKING:
    from fewsense.recording.recorder import Recorder


def record(
    output: Annotated[
        Path, panel_option(None, "LOG.csv", "The log to write, or to go on with.", "--output", "-o")
    ],
    login: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG.toml]", help="A configuration with the broker's login and TLS."),
    ] = None,
    broker: serving.BrokerFlag = None,
    topic: Annotated[list[str] | None, option("Listen here; repeat for more.", "#", "FILTER")] = None,
    config: Annotated[
        Path | None, option("The configuration to write.", "site.toml beside the log", "FILE")
    ] = None,
    duration: Annotated[float | None, option("Stop after this long.", "at Ctrl-C", "S")] = None,
    keep: Annotated[
        list[str] | None, option("Record these names even if they look like no reading.", None, "PATTERN")
    ] = None,
    skip: Annotated[
        list[str] | None, option("Leave out these names, such as '*/voltage'.", None, "PATTERN")
    ] = None,
    max_topics: Annotated[int | None, option("Leave out topics beyond this many.", "10,000", "N")] = None,
    max_disk: serving.MaxDiskFlag = None,
    rebirth: Annotated[
        bool,
        typer.Option("--rebirth", help="Command Sparkplug nodes to send their births again when needed."),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Find the readings on a broker, and write a log for `fit` and a configuration for `run`."""
    serving.prepare()
    from fewsense.cli.record_view import closing_words, summary
    from fewsense.recording.log_parts import MOST_BYTES
    from fewsense.recording.recorder import Recorder
    from fewsense.recording.survey import MOST_TOPICS
    from fewsense.runtime.config.config_file import load_settings
    from fewsense.runtime.config.settings import Settings

    for flag, number in (("--duration", duration), ("--max-topics", max_topics), ("--max-disk", max_disk)):
        if number is not None and not 0 < number < float("inf"):
            raise InputError(f"{flag} must be a number above zero.")
    config = config or output.with_name("site.toml")
    if config.suffix.lower() != ".toml":
        raise InputError(f"{config}: `run` knows a configuration by its name. End it in .toml.")
    check_outputs(output, config)
    settings = load_settings(login) if login else Settings()
    settings = settings.replace(broker=broker, sparkplug={"rebirth": True} if rebirth else None)
    recorder = Recorder(
        settings,
        topic or ["#"],
        output,
        config,
        most_bytes=round(max_disk * 1e9) if max_disk else MOST_BYTES,
        most_topics=max_topics or MOST_TOPICS,
        keep=keep or (),
        skip=skip or (),
    )
    with _live_table(recorder) as redraw:
        serving.serve(recorder.run(duration, redraw), recorder.stop)
    if json:
        print_json(summary(recorder))
    if not recorder.link.connections:
        raise FewsenseError(f"Never connected to {recorder.link.address}, so nothing was recorded.")
    if not recorder.survey.sensors:
        heard = recorder.survey.messages
        why = f"None of {heard:,} messages held a fresh reading" if heard else "No message arrived"
        raise FewsenseError(
            f"{why} on {', '.join(recorder.filters)}. Check --topic and the broker's ACL, or listen longer."
        )
    if not json:
        closing_words(recorder)
    if recorder.link.address.password:
        tell("The password is not written to the configuration. Give it to `run` in FEWSENSE_PASSWORD.")


@contextmanager
def _live_table(recorder: "Recorder") -> Iterator[Callable[[], None]]:
    if not sys.stderr.isatty():
        yield lambda: None
        return
    import logging

    from rich.console import Console
    from rich.live import Live

    from fewsense.cli.record_view import view

    console = Console(stderr=True)
    with Live(console=console, auto_refresh=False, transient=True) as live:
        for handler in logging.getLogger().handlers:  # so that the log's lines go above the table
            if isinstance(handler, logging.StreamHandler):
                handler.setStream(sys.stderr)
        yield lambda: live.update(view(recorder, console.height - 8), refresh=True)
