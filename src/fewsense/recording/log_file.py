"""The log that `record` appends to: a row for each reading."""

import csv
import io
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from fewsense.errors import InputError, blaming
from fewsense.readings.amendments import HEADER, STEPPED, WITHDRAWN, amend, amendment_in
from fewsense.recording.log_parts import MOST_BYTES, LogParts
from fewsense.storage import atomic_write

_LARGEST_TO_REWRITE = 16_000_000
_BLOCK = 1 << 16
_UNSAID = ("", "", "")

Description = tuple[str, str, str]
"""A sensor's unit, device and on-change mark. Each file states them once, and again when they change."""


class LogFile:
    def __init__(self, path: Path, most_bytes: int = MOST_BYTES) -> None:
        self.path, self.parts = path, LogParts(path, most_bytes)
        self.on_note: Callable[[str], None] = lambda note: None
        self._waiting: list[tuple[Any, str, str, Description | None]] = []
        self._said: dict[str, Description] = {}
        self._rows = 0
        """How many of the log's last rows this recording wrote."""
        self._amended, self._in_one_file = False, True
        with blaming(path):
            self._file = self._open()
            try:
                self.last_written = self._mend()
                """When an earlier recording last wrote to it; None for a new log."""
            except InputError:
                self._file.close()
                raise
            self._size = self._file.seek(0, os.SEEK_END)

    def add(self, time: float, sensor: str, value: float, description: Description | None = None) -> None:
        shown = repr(value).removesuffix(".0") if value == value else "unavailable"
        self._waiting.append((round(time, 6), sensor, shown, description))

    def withdraw(self, sensor: str, since: float = 0.0) -> None:
        """Its rows so far, from that time on, were no readings of a sensor."""
        self._waiting.append((round(since, 6), sensor, WITHDRAWN, None))
        self._amended = True

    def clock_stepped(self, step: float, now: float) -> None:
        """Move all that this recording has written onto the clock as it is now."""
        rows = self._rows + len(self._waiting)
        self._waiting.append((round(now, 6), "", STEPPED, (f"{step:.6f}", str(rows), "")))
        self._amended = True

    def flush(self) -> None:
        """From here on the rows outlive the process."""
        if not self._waiting:
            return
        self._follow_the_path()
        if self._size > self.parts.part_bytes:
            self.sync()
            self._file.close()
            self.path.rename(self.parts.next_path())
            self._begin_anew()
            self.on_note(f"The log so far is now in {self.parts.folder}, which `fit {self.path}` reads too.")
        text = _as_text(self._cells())
        self._rows, self._waiting = self._rows + len(self._waiting), []
        self._size += len(text)
        self._file.write(text)
        self._file.flush()

    def sync(self) -> None:
        """And from here on a power cut."""
        os.fsync(self._file.fileno())

    def apply_amendments(self) -> None:
        """Rewrite the log as they say, while it is small enough for that to be quick."""
        if not self._amended:
            return
        self.flush()
        self._amended = False
        if self._size > _LARGEST_TO_REWRITE or not self._in_one_file or self.parts.folder.exists():
            return
        self._file.seek(0)
        lines = self._file.read().decode(errors="replace").replace("\0", "").split("\n")
        rows = [row for row in csv.reader(lines[1:]) if len(row) > 2]
        codes: dict[str, int] = {}
        sensors = np.array([codes.setdefault(row[1], len(codes)) for row in rows], dtype=np.intp)
        seconds = np.array([_time_in(row[0]) for row in rows])
        amend(seconds, sensors, codes, list(filter(None, map(amendment_in, range(len(rows)), rows))))
        self._rows = int(np.isfinite(seconds[max(0, len(rows) - self._rows) :]).sum())
        kept = (
            [round(time, 6), *row[1:]]
            for time, row in zip(seconds.tolist(), rows, strict=True)
            if time == time
        )
        self._file.close()
        with atomic_write(self.path) as file:
            self._size = file.write(HEADER + _as_text(kept))
        self._file = self._open()

    def close(self) -> None:
        if not self._file.closed:
            try:
                self.flush()
                self.sync()
            finally:
                self._file.close()

    def _cells(self) -> Iterator[tuple[Any, ...]]:
        for time, sensor, value, description in self._waiting:
            if value == WITHDRAWN:
                self._said.pop(sensor, None)
            if description is None or (sensor and self._said.get(sensor) == description):
                yield time, sensor, value, *_UNSAID
            else:
                self._said[sensor] = description
                yield time, sensor, value, *description

    def _follow_the_path(self) -> None:
        """Tools such as logrotate move a log away, or copy it and cut it short."""
        held = os.fstat(self._file.fileno())
        try:
            moved = not os.path.samestat(held, self.path.stat())
        except FileNotFoundError:
            moved = True
        if moved or held.st_size < self._size:
            self._file.close()
            self._begin_anew()
            self.on_note(
                f"{self.path} was {'moved or deleted' if moved else 'cut short'}, so the recording goes on "
                "in a new file of that name. Give `fit` the earlier ones too."
            )

    def _begin_anew(self) -> None:
        with blaming(self.path):
            self._file = self._open()
            self._mend()
        self._size, self._said, self._in_one_file = self._file.seek(0, os.SEEK_END), {}, False

    def _open(self) -> IO[bytes]:
        file = self.path.open("a+b")
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.close()
                raise InputError(
                    "another `fewsense record` is writing to it. Stop that, or give another -o."
                ) from None
        return file

    def _mend(self) -> float | None:
        """Drop a last row that was cut short, since 21.5 cut to 2 is still a number."""
        file, written = self._file, self.path.stat().st_mtime
        file.seek(0)
        head = file.read(len(HEADER) + 4)
        if HEADER.startswith(head):
            file.truncate(0)
            file.write(HEADER)
            file.flush()
            return None
        if not head.removeprefix(b"\xef\xbb\xbf").replace(b"\r", b"").startswith(HEADER):
            raise InputError(
                "is not a log as `fewsense record` writes it, so it is left alone. Give another -o."
            )
        end = file.seek(0, os.SEEK_END)
        while True:
            start = file.seek(max(0, end - _BLOCK))
            if (cut := file.read(end - start).rfind(b"\n")) >= 0:
                file.truncate(start + cut + 1)
                return written
            end = start


def _as_text(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _time_in(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
