"""The SQLite databases of Home Assistant and weewx, as streams. Nothing is written to them or beside them."""

import json
import math
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import Known, Options, Table
from fewsense.logs.formats.streams import Piece, Stream, table_of
from fewsense.logs.timing.grid import duration_text
from fewsense.text import listing

SIGNATURE = b"SQLite format 3\0"
_WAL_MARK_AT = 18
_PIECE_ROWS = 50_000
_HOUR = 3600.0
_SWITCHES = {"on": 1.0, "off": 0.0, "open": 1.0, "closed": 0.0}
_MEASURING = ("sensor.", "number.", "input_number.")

# By `usUnits`: US, METRIC and METRICWX.
_WEEWX_SYSTEMS = (1, 16, 17)
_WEEWX_UNITS = {
    r".*[tT]emp\d*|.*[dD]ewpoint\d*|windchill|heatindex\d*|humidex\d*": ("°F", "°C", "°C"),
    r"barometer|pressure|altimeter": ("inHg", "mbar", "mbar"),
    r"windSpeed|windGust": ("mph", "km/h", "m/s"),
    r"windDir|windGustDir": ("°",) * 3,
    r"rain|hail|ET|snow": ("in", "cm", "mm"),
    r"(rain|hail|snow)Rate": ("in/h", "cm/h", "mm/h"),
    r".*Humid(ity)?\d*": ("%",) * 3,
    r"radiation|maxSolarRad": ("W/m²",) * 3,
}
_WEEWX_DIAGNOSTIC = re.compile(
    r".*Batter.*|batteryStatus\d|rxCheckPercent|signal\d|(supply|reference|heating)Voltage"
)


def is_database(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError:
        return False


def read_database(path: Path, options: Options) -> Table:
    try:
        with _read_only(path) as database:
            database.text_factory = lambda raw: raw.decode(errors="replace")
            database.execute("BEGIN")  # so that every pass sees the same rows
            names = [
                name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            ]
            if "states" in names and "state" in _columns(database, "states"):
                return table_of(_home_assistant(database, options), options)
            if "archive" in names and {"dateTime", "usUnits"} <= set(_columns(database, "archive")):
                return table_of(_weewx(database), options)
    except sqlite3.Error as error:
        raise InputError(
            f"the database cannot be read ({error}). Copy it while its program is stopped."
        ) from None
    raise InputError(
        f"this SQLite database is not Home Assistant's or weewx's: its tables are {listing(names)}. "
        "Export the readings as CSV."
    )


@contextmanager
def _read_only(path: Path) -> Iterator[sqlite3.Connection]:
    """Even in read-only mode, SQLite makes files beside a database that has a write-ahead log."""
    path = path.resolve()
    wal, index = (path.with_name(path.name + ending) for ending in ("-wal", "-shm"))
    with path.open("rb") as file:
        logs_ahead = file.read(_WAL_MARK_AT + 1)[_WAL_MARK_AT:] == b"\x02"
    with ExitStack() as stack:
        how = "mode=ro"
        if logs_ahead and not wal.exists():
            how = "immutable=1"
        elif logs_ahead and index.exists():
            how += "&readonly_shm=1"
        elif logs_ahead:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            shutil.copyfile(wal, folder / wal.name)
            path = Path(shutil.copyfile(path, folder / path.name))
        yield stack.enter_context(
            closing(sqlite3.connect(f"{path.as_uri()}?{how}", uri=True, isolation_level=None))
        )


def _columns(database: sqlite3.Connection, table: str) -> list[str]:
    return [name for (name,) in database.execute("SELECT name FROM pragma_table_info(?)", (table,))]


def _batches(database: sqlite3.Connection, query: str, size: int = _PIECE_ROWS) -> Iterator[list[Any]]:
    cursor = database.execute(query)
    while rows := cursor.fetchmany(size):
        yield rows


def _seconds(columns: list[str], name: str) -> str:
    """Older versions hold times as text in UTC, and newer ones as numbers."""
    as_text = f"round((julianday(s.{name}) - 2440587.5) * 86400, 3)" if name in columns else "NULL"
    return f"coalesce(s.{name}_ts, {as_text})" if f"{name}_ts" in columns else as_text


def _home_assistant(database: sqlite3.Connection, options: Options) -> Stream:
    """Its states, kept for ten days; or for steps of an hour or more, its hourly means, which stay."""
    own, hourly = _columns(database, "states"), _columns(database, "statistics")
    time, start = _seconds(own, "last_updated"), _seconds(hourly, "start")
    means = "FROM statistics s JOIN statistics_meta m ON m.id = s.metadata_id WHERE s.mean IS NOT NULL"
    if "metadata_id" in hourly:
        [(first_mean,)] = database.execute(f"SELECT min({start}) {means}")
        [(first_state, last_state)] = database.execute(f"SELECT min({time}), max({time}) FROM states s")
        if first_mean is not None and (first_state is None or (options.dt or 0) >= _HOUR):
            query = f"SELECT {start}, m.statistic_id, s.mean, m.unit_of_measurement {means}"
            return _entities(database, query, options, lambda unit: unit or "", on_change=False)
        if first_mean is not None and first_mean < first_state - 24 * _HOUR:
            notice(
                f"Read its states, of {duration_text(last_state - first_state)}. Its hourly means span "
                f"{duration_text(last_state - first_mean)}; to read those, give --dt 3600."
            )
    entity, attributes, joins = "s.entity_id", "s.attributes", ""
    if "metadata_id" in own:
        entity = "coalesce(m.entity_id, s.entity_id)" if "entity_id" in own else "m.entity_id"
        joins = "LEFT JOIN states_meta m ON m.metadata_id = s.metadata_id"
    if "attributes_id" in own:
        attributes = "s.attributes_id"

    @cache
    def unit_by_id(number: int) -> str:
        found = database.execute(
            "SELECT shared_attrs FROM state_attributes WHERE attributes_id = ?", (number,)
        )
        return _unit_in((found.fetchone() or [None])[0])

    query = f"SELECT {time}, {entity}, s.state, {attributes} FROM states s {joins}"
    return _entities(
        database, query, options, unit_by_id if "attributes_id" in own else _unit_in, on_change=True
    )


def _unit_in(attributes: str | None) -> str:
    try:
        return str(json.loads(attributes or "{}").get("unit_of_measurement") or "")
    except (ValueError, AttributeError):
        return ""


def _entities(
    database: sqlite3.Connection,
    query: str,
    options: Options,
    unit_of: Callable[[Any], str],
    *,
    on_change: bool,
) -> Stream:
    codes: dict[tuple[str, str], int] = {}

    def pieces() -> Iterator[Piece]:
        latest: dict[str, int] = {}
        for rows in _batches(database, query):
            kept = []
            for time, entity, state, attributes in rows:
                asked = entity in options.expected
                if time is None or not (asked or not on_change or str(entity).startswith(_MEASURING)):
                    continue
                if math.isfinite(value := _number(state, switch=asked)):
                    latest[entity] = codes.setdefault((entity, unit_of(attributes)), len(codes))
                if entity in latest:  # or else it is text, or not yet a number
                    kept.append((time, latest[entity], value))
            stream.series = list(codes)
            seconds, series, values = np.array(kept, dtype=float).reshape(-1, 3).T
            yield Piece(seconds, series.astype(np.intp), values)

    stream = Stream(pieces, on_change=on_change)
    return stream


def _number(cell: Any, *, switch: bool = False) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return _SWITCHES.get(cell, math.nan) if switch else math.nan


def _weewx(database: sqlite3.Connection) -> Stream:
    """A row for each interval, in the system of units that the row names."""
    names = [
        name for name in _columns(database, "archive") if name not in ("dateTime", "usUnits", "interval")
    ]
    quoted = ['"' + name.replace('"', '""') + '"' for name in names]
    [counts] = database.execute(f"SELECT {', '.join(f'count({name})' for name in quoted) or 0} FROM archive")
    used = [at for at in range(len(names)) if counts[at]]
    query = f"SELECT {', '.join(['dateTime', 'usUnits', *(quoted[at] for at in used)])} FROM archive"

    def pieces() -> Iterator[Piece]:
        for rows in _batches(database, query, _PIECE_ROWS // 10):
            try:
                cells = np.array(rows, dtype=float)
            except ValueError:
                cells = np.array([list(map(_number, row)) for row in rows])
            row, column = np.nonzero(np.isfinite(cells[:, 2:]))
            system = np.searchsorted(_WEEWX_SYSTEMS[:-1], cells[row, 1])
            yield Piece(cells[row, 0], column * len(_WEEWX_SYSTEMS) + system, cells[row, 2 + column])

    stream = Stream(pieces, on_change=False)
    for name in (names[at] for at in used):
        units = next((own for pattern, own in _WEEWX_UNITS.items() if re.fullmatch(pattern, name)), ("",) * 3)
        stream.series += [(name, unit) for unit in units]
        if _WEEWX_DIAGNOSTIC.fullmatch(name):
            stream.known[name] = Known(left_out="a diagnostic")
    return stream
