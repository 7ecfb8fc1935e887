"""The earlier parts of a long log: packed, numbered, and dropped oldest first to keep within a bound."""

import gzip
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

from fewsense.readings.amendments import PARTS
from fewsense.storage import atomic_write

MOST_BYTES = 4_000_000_000
# The log is cut into parts of this share of the bound, so that little is dropped at a time.
_PART_SHARE, _LARGEST_PART = 1 / 16, 250_000_000
# Packs a log about fivefold, and at several times the speed of the default.
_PACKING_LEVEL = 3


class LogParts:
    def __init__(self, log: Path, most_bytes: int = MOST_BYTES) -> None:
        self.folder, self.most_bytes = log.with_name(log.name + PARTS), most_bytes
        self.part_bytes = int(min(most_bytes * _PART_SHARE, _LARGEST_PART))

    def next_path(self) -> Path:
        self.folder.mkdir(exist_ok=True)
        numbers = [int(path.name[:6]) for path in self._parts()]
        return self.folder / f"{max(numbers, default=0) + 1:06}.csv"

    def tidy(self) -> Iterator[str]:
        """Pack what is not packed yet, and drop what is over the bound. Yields a sentence for each drop."""
        for path in self._parts():
            if path.suffix == ".csv":
                packed = path.with_name(f"{path.name}.gz")
                with (
                    path.open("rb") as plain,
                    atomic_write(packed) as file,
                    gzip.GzipFile("", "wb", _PACKING_LEVEL, file) as packer,
                ):
                    shutil.copyfileobj(plain, packer)
                path.unlink()
        parts = self._parts()
        # The log itself, and a part that waits to be packed, need room too.
        excess = sum(path.stat().st_size for path in parts) + 2.5 * self.part_bytes - self.most_bytes
        for path, following in pairwise(parts):
            if excess > 0:
                excess -= path.stat().st_size
                path.unlink()
                yield (
                    f"Dropped the readings before {_first_time(following)}, to keep the log within "
                    f"{self.most_bytes / 1e9:.3g} GB. Raise --max-disk to keep more."
                )

    def _parts(self) -> list[Path]:
        pattern = "[0-9]" * 6 + ".csv"
        return sorted([*self.folder.glob(pattern), *self.folder.glob(f"{pattern}.gz")])


def _first_time(part: Path) -> str:
    try:
        with gzip.open(part) as file:
            file.readline()
            seconds = float(file.readline().partition(b",")[0])
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"
    except (OSError, EOFError, ValueError, OverflowError):
        return part.name
