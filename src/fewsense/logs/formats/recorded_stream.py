"""What `fewsense record` wrote, with its earlier parts, as a stream. A small log is read as other text is."""

import gzip
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fewsense.arrays import Floats
from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import Cells, Known, clean_name
from fewsense.logs.formats.streams import Piece, Stream
from fewsense.readings.amendments import HEADER, PARTS, STEPPED, WITHDRAWN, Amendment, amend, amendment_in
from fewsense.text import count_text

_SMALL_BYTES, _PIECE_BYTES = 4_000_000, 4 * 2**20
_NAMES = HEADER.decode().strip().split(",")
_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def recorded_stream(paths: Sequence[Path]) -> Stream | None:
    """None unless all that the paths hold is recorded logs, and they are large or in parts."""
    files: list[Path] = []
    for path in paths:
        if path.is_dir():
            inside = (file for file in path.rglob("*") if file.is_file() and not file.name.startswith("."))
            files += [file for file in inside if file.suffix not in (".state", ".toml", ".npz", ".json")]
        else:
            files += [*path.with_name(path.name + PARTS).glob("[0-9]*.csv*"), path]
    # A part is there twice for a moment, while it is being packed.
    files = [
        file for file in dict.fromkeys(files) if not (file.suffix == ".gz" and file.with_suffix("") in files)
    ]
    starts = {}
    for file in files:
        if (start := _first_time(file)) is None:
            return None
        starts[file] = start
    in_parts = any(file.parent.name.endswith(PARTS) for file in files)
    if (
        not in_parts
        and sum(file.stat().st_size * (5 if _is_packed(file) else 1) for file in files) < _SMALL_BYTES
    ):
        return None
    return _Reader(sorted(files, key=lambda file: _order(file, starts[file]))).stream


def _order(file: Path, start: float) -> tuple[bool, float | str]:
    """Parts come first, by their numbers, since a clock may have been wrong."""
    return (False, file.name) if file.parent.name.endswith(PARTS) else (True, start)


def _is_packed(file: Path) -> bool:
    with file.open("rb") as plain:
        return plain.read(2) == b"\x1f\x8b"


def _opened(file: Path) -> Any:
    if not file.exists() and file.with_name(f"{file.name}.gz").exists():  # packed since it was listed
        file = file.with_name(f"{file.name}.gz")
    return gzip.open(file) if _is_packed(file) else file.open("rb")


def _first_time(file: Path) -> float | None:
    """None if it is no recorded log."""
    try:
        if not file.is_file():
            return None
        with _opened(file) as opened:
            if opened.read(len(HEADER)) != HEADER:
                return None
            return float(opened.readline(100).partition(b",")[0] or "inf")
    except ValueError:
        return 0.0
    except (OSError, EOFError, zlib.error):
        return None


class _Reader:
    def __init__(self, files: list[Path]) -> None:
        self.stream, self._files = Stream(self._pieces), files
        self._codes: dict[str, int] = {}
        self._amendments: list[Amendment] | None = None
        self._broken, self._told = 0, False

    def _pieces(self) -> Iterator[Piece]:
        if self._amendments is None:
            self._amendments = list(self._find_amendments())
        first, self._broken = 0, 0
        for block in self._blocks():
            piece = self._piece(self._split(block))
            amend(piece.seconds, piece.series, self._codes, self._amendments, first)
            first += len(piece.seconds)
            yield piece
        if self._broken and not self._told:
            notice(f"Left out {count_text(self._broken, 'line')} of the log, damaged or cut short.")
        self._told = True

    def _blocks(self) -> Iterator[bytes]:
        """Whole lines. A last one with no end may stop in the middle of a number."""
        for file in self._files:
            try:
                with _opened(file) as opened:
                    rest = opened.read(len(HEADER))[:0]
                    while more := opened.read(_PIECE_BYTES):
                        block, newline, rest = (rest[-_PIECE_BYTES:] + more).rpartition(b"\n")
                        if block.strip():
                            yield block + newline
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(
                    f"{file.name} cannot be read ({error}). Copy it again, or remove it."
                ) from None

    def _find_amendments(self) -> Iterator[Amendment]:
        """They amend earlier rows, so they must be known before any row is."""
        words, first = [f",{word}," for word in (WITHDRAWN, STEPPED)], 0
        if not any(word.encode() in block for block in self._blocks() for word in words):
            return
        for block in self._blocks():
            table = self._split(block)
            if any(word.encode() in block for word in words):
                marked = pc.is_in(table["value"], pa.array([WITHDRAWN, STEPPED]))
                for row in np.flatnonzero(marked.to_numpy()).tolist():
                    cells = [column[row].as_py() for column in table.columns]
                    yield from filter(None, [amendment_in(first + row, cells)])
            first += len(table)

    def _split(self, block: bytes) -> Any:
        def skip(row: Any) -> str:
            self._broken += row.actual_columns > 1 or bool(row.text.strip())
            return "skip"

        if b"\0" in block and b'"' in block:
            block = b"".join(map(_sound, block.splitlines(keepends=True)))
        if not block.isascii():
            block = block.decode(errors="replace").encode()
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=_NAMES),
            pyarrow.csv.ParseOptions(invalid_row_handler=skip),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(_NAMES, pa.string())),
            memory_pool=pa.system_memory_pool(),
        ).combine_chunks()

    def _piece(self, table: Any) -> Piece:
        if not len(table):
            return Piece(np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0))
        time, sensor, value, *described = (column.chunk(0) for column in table.columns)
        seconds, coded = _numbers(time), pc.dictionary_encode(sensor)
        names = coded.dictionary.to_pylist()
        series = np.array([self._code(name) for name in names], dtype=np.intp)[coded.indices.to_numpy()]
        damaged = [self._codes[name] for name in names if "\0" in name or not name]
        self._broken += int(np.isnan(seconds).sum())
        seconds[np.isin(series, damaged)] = np.nan
        for fact, cells in zip(Known._fields, described, strict=False):
            for row in np.flatnonzero(pc.binary_length(cells).to_numpy() * np.isfinite(seconds)).tolist():
                name, text = self.stream.series[series[row]][0], clean_name(cells[row].as_py())
                said: Any = text.startswith("1") if fact == "on_change" else text
                self.stream.known[name] = self.stream.known.get(name, Known())._replace(**{fact: said})
        return Piece(seconds, series, _numbers(value))

    def _code(self, name: str) -> int:
        if name not in self._codes:
            self._codes[name] = len(self._codes)
            self.stream.series.append((clean_name(name), ""))
        return self._codes[name]


def _sound(line: bytes) -> bytes:
    """A quote that a power cut left open would swallow the lines after it."""
    return line if line.count(b'"') % 2 == 0 else b"damaged,line\n"


def _numbers(cells: Cells) -> Floats:
    try:
        numbers = pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        numbers = pc.cast(pc.if_else(pc.match_substring_regex(cells, _NUMBER), cells, None), pa.float64())
    return np.array(numbers.to_numpy(zero_copy_only=False))
