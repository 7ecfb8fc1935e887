"""The demo on a terminal, and as plain lines anywhere else."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TextIO

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from fewsense.cli.demo_show import Show
from fewsense.monitoring.field_map import FieldMap
from fewsense.monitoring.sensor_table import Role, roles_of
from fewsense.runtime.watching.history import STEPS_SHOWN
from fewsense.runtime.watching.monitor import judge

_LINE_SECONDS = 5.0
_RAMP = np.array(
    [[22, 20, 74], [92, 32, 130], [176, 52, 116], [238, 110, 64], [252, 184, 72], [253, 240, 176]]
)
_MARKS = {Role.chosen: "●", Role.spare: "◆", Role.silent: "×", Role.faulty: "!", Role.rejected: "!"}
_VERDICTS = {
    "trusted": ("Trusted", "bold green"),
    "attention": ("Trusted, with a warning", "bold yellow"),
    "waiting": ("Waiting for readings", "bold"),
    "untrusted": ("Not trusted", "bold red"),
}
_ROWS_ABOVE_STORY = 18


def _figures(summary: Mapping[str, Any]) -> dict[str, str]:
    def error(which: str, absent: str) -> str:
        measured, predicted = summary[f"error_{which}"], summary[f"predicted_error_{which}"]
        return absent if measured is None else f"{measured:.3f} (predicted {predicted:.3f})"

    saving, cover = summary["net_saving"], summary["cover"]
    covering = cover and "{sensor} at {v:.2f} ± {band:.2f}; really {real:.2f}".format(**cover)
    return {
        "Sensors used": "{sensors_used} of {sensors_total}, and {sensors_in_turn} in turn".format(**summary),
        "Messages saved": "none yet" if saving is None else f"{saving:.0%}, net of the shadow's",
        "Main error": error("main", "not known yet"),
        "Shadow error": error("shadow", "no audit yet"),
        **({"Covering for": covering} if covering else {}),
    }


def closing_words(summary: Mapping[str, Any]) -> str:
    figures = "".join(f"  {label:<16}{text}\n" for label, text in _figures(summary).items())
    return (
        f"\nAfter {summary['steps']:,} steps, with RMS errors against the truth, faults included:\n{figures}"
        "To try it on your own log: fewsense fit LOG -o model.npz, then select and run."
    )


def _opening(show: Show) -> str:
    heard = f"{len(show.plan.names)} of its {show.plan.model.m} thermometers, and the rest in turn"
    return f"A heated plate, estimated from {heard}."


class PlainView:
    def __init__(self, show: Show, stream: TextIO) -> None:
        self._show, self._stream = show, stream
        self._told, self._next_line = 0, _LINE_SECONDS

    @contextmanager
    def showing(self) -> Iterator[None]:
        self._print(f"{_opening(self._show)}\nDashboard: {self._show.runtime.dashboard_url}")
        yield

    def refresh(self) -> None:
        show = self._show
        for seconds, text in show.story[self._told :]:
            self._print(f"{seconds:4.0f} s  {text}")
        self._told = len(show.story)
        if show.seconds >= self._next_line:
            self._next_line = show.seconds - show.seconds % _LINE_SECONDS + _LINE_SECONDS
            figures = "; ".join(
                f"{label.lower()} {text}" for label, text in _figures(show.summary(STEPS_SHOWN)).items()
            )
            self._print(
                f"{show.seconds:4.0f} s  {_VERDICTS[judge(show.runtime.monitor).state][0]}: {figures}"
            )

    def _print(self, text: str) -> None:
        print(text, file=self._stream, flush=True)


class LiveView:
    """Everything is drawn as Text, in which rich reads no markup."""

    def __init__(self, show: Show) -> None:
        self._show, self._map = show, FieldMap.of(show.plan.model)
        self._live = Live(console=Console(), auto_refresh=False)

    @staticmethod
    def possible() -> bool:
        console = Console()
        return console.is_interactive and console.encoding.startswith("utf")

    def showing(self) -> AbstractContextManager[object]:
        return self._live

    def refresh(self) -> None:
        show = self._show
        middle = Table.grid(padding=(0, 3))
        middle.add_column(no_wrap=True, min_width=24)
        middle.add_row(self._plate(), self._status())
        address = Text.assemble(
            "Dashboard: ", (str(show.runtime.dashboard_url), "underline"), "   Ctrl-C stops."
        )
        parts = Text(_opening(show), "bold"), address, Text(), middle, Text(), self._story()
        self._live.update(Group(*parts), refresh=True)

    def _plate(self) -> Text:
        monitor = self._show.runtime.monitor
        if self._map is None or monitor.latest is None:
            return Text()
        values, roles = self._map.values(monitor.latest), roles_of(monitor)
        in_turn = monitor.latest.turn.sensors.tolist() if monitor.latest.turn else []
        heat = (values - values.min()) / (np.ptp(values) or 1.0)
        lines = []
        for sensors, shares in zip(self._map.sensors, heat, strict=True):
            lines.append(Text())
            for sensor, share in zip(sensors, shares, strict=True):
                rgb = (round(np.interp(share, np.linspace(0, 1, len(_RAMP)), part)) for part in _RAMP.T)
                style = f"bold {'black' if share > 0.6 else 'bright_white'} on rgb({','.join(map(str, rgb))})"
                mark = _MARKS.get(Role(roles[sensor]), "○" if sensor in in_turn else " ")
                lines[-1].append(f"{mark} ", style)
        return Text("\n").join([*lines, Text(f"{values.min():.1f} °C to {values.max():.1f} °C", "dim")])

    def _status(self) -> RenderableType:
        verdict = judge(self._show.runtime.monitor)
        figures = Table.grid(padding=(0, 2))
        for label, text in _figures(self._show.summary(STEPS_SHOWN)).items():
            figures.add_row(Text(label, "dim"), Text(text))
        notes = "Errors are RMS against the truth. The shadow\nhears every sensor, in short audits."
        key = "● in use  ○ its turn  ◆ spare  × silent  ! faulty"
        heading = Text(*_VERDICTS[verdict.state]), Text(verdict.reason), Text()
        return Group(*heading, figures, Text(), Text(notes, "dim"), Text(key, "dim"))

    def _story(self) -> Text:
        """As many of the latest lines as fit, since a live display cannot scroll."""
        console, lines = self._live.console, []
        for seconds, text in self._show.story:
            style = "yellow" if text.startswith("Alarm") and not text.endswith("cleared.") else ""
            for at, line in enumerate(Text(text, style).wrap(console, max(20, console.width - 8))):
                lines.append(Text.assemble((" " * 8 if at else f"{seconds:4.0f} s  ", "dim"), line))
        return Text("\n").join(lines[-max(2, console.height - _ROWS_ABOVE_STORY) :])
