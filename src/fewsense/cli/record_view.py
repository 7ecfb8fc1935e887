"""What `record` has found, for a terminal and as JSON."""

import math
import shlex
from pathlib import Path
from typing import Any

from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from fewsense.readings.payloads.found import UNREAD
from fewsense.recording.heard_sensor import HeardSensor
from fewsense.recording.recorder import ENOUGH_ROWS, FEWEST_ROWS, Recorder
from fewsense.text import count_text, listing

_ROWS_AT_THE_END = 60


def span_text(seconds: float) -> str:
    size, unit = next(
        pair for pair in ((86400, "days"), (3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * pair[0]
    )
    return f"{seconds / (size or 1):.3g} {unit}"


def view(recorder: Recorder, most_rows: int) -> Group:
    """The verdict comes first, since a short terminal cuts off the end."""
    survey, sensors = recorder.survey, recorder.survey.sensors
    table = Table(box=None, pad_edge=False)
    table.add_column("Sensor", overflow="fold")
    for title in ("Last", "Readings", "Reports", "Time"):
        table.add_column(title, justify="right" if title in ("Last", "Readings") else "left", no_wrap=True)
    for sensor in sorted(sensors, key=lambda sensor: sensor.name)[: max(most_rows, 1)]:
        last = f"{sensor.value:.6g} {sensor.unit}".strip() if math.isfinite(sensor.value) else "–"
        table.add_row(
            *map(Text, (sensor.name, last, f"{sensor.readings:,}", _reports(sensor), _time(sensor)))
        )
    lines = [f"… and {len(sensors) - table.row_count:,} more."] if len(sensors) > table.row_count else []
    if not all(sensor.clock.sound for sensor in sensors):
        lines.append("* Its stamps are off, too coarse, or name no zone.")
    by_reason: dict[str, list[str]] = {}
    for name, reason in survey.all_left_out().items():
        by_reason.setdefault(reason, []).append(name)
    for reason, names in by_reason.items():
        lines.append(f"Left out as {reason}{' (see --keep)' * (reason != UNREAD)}: {listing(names, 3)}.")
    if waiting := [topic for topic in survey.newcomers.topics if topic not in survey.by_topic]:
        lines.append(f"Waiting for an id to be heard twice on {listing(waiting, 3)}.")
    topics = count_text(len({sensor.topic for sensor in sensors}), "topic")
    verdict = f"{count_text(len(sensors), 'sensor')} on {topics}. {_readiness(recorder)}"
    return Group(Text(verdict), table, *map(Text, lines))


def closing_words(recorder: Recorder) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 160
    console.print(view(recorder, _ROWS_AT_THE_END))
    log, config = recorder.survey.log.path, recorder.written_to or recorder.config
    print(f"Wrote {log} and {config}. Next:")
    print(f"  fewsense fit {_quoted(log)} -o model.npz")
    budget = max(1, min(8, len(recorder.survey.sensors) // 3))
    print(f"  fewsense select model.npz --readings {budget} -o {_quoted(config.with_name('plan.json'))}")
    print(f"  fewsense run {_quoted(config)} --virtual all")


def summary(recorder: Recorder) -> dict[str, Any]:
    survey = recorder.survey
    tables = survey.tables()
    return {
        "log": str(survey.log.path),
        "config": recorder.written_to and str(recorder.written_to),
        "messages": survey.messages,
        "sensors": [
            {"name": s.name, "readings": s.readings, "period": s.rhythm.period or None, **tables[s.name]}
            | {"on_change": bool(s.on_change)}
            for s in survey.sensors
        ],
        "left_out": survey.all_left_out(),
        "over_limit": survey.over_limit,
        "rows": survey.rows,
        "enough": survey.rows >= ENOUGH_ROWS and len(survey.sensors) > 1,
    }


def _readiness(recorder: Recorder) -> str:
    survey = recorder.survey
    if len(survey.sensors) < 2:
        return "One sensor can stand in for another only if there are two."
    if survey.rows >= ENOUGH_ROWS:
        return "There is enough to fit. The model will know only the conditions that the log has seen."
    wait = (
        f" in about {span_text((ENOUGH_ROWS - survey.rows) * survey.step)} more" if survey.step else " later"
    )
    state = "Too little to fit yet" if survey.rows < FEWEST_ROWS else "A rough fit is possible"
    return f"{state} ({survey.rows} of {ENOUGH_ROWS} rows); a good one{wait}."


def _reports(sensor: HeardSensor) -> str:
    if sensor.on_change:
        return "on change"
    return f"every {span_text(sensor.rhythm.period)}" if sensor.rhythm.period else ""


def _time(sensor: HeardSensor) -> str:
    return "stamp" if sensor.clock.lead > 0 else "arrival" if sensor.clock.sound else "arrival*"


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))
