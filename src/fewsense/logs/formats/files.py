"""From paths to the bytes of each file in them. Folders are walked, and archives are opened in memory."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from fewsense.errors import InputError, blaming
from fewsense.logs.cells.table import MOST_BYTES, SPLIT_IT
from fewsense.storage import StrPath

TOO_LARGE = f"the log is larger than the limit of {MOST_BYTES >> 30} GiB, unpacked. {SPLIT_IT}"
_MOST_FILES, _DEEPEST = 100_000, 3
_PACKERS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, ValueError)
_NO_LOG = re.compile(
    r"(^|/)(\.|__MACOSX/|~\$|(readme|licen[cs]e|changelog|thumbs\.db|desktop\.ini)[^/]*$)"
    r"|\.(md|pdf|png|jpe?g|svg|html?|docx?|py|ipynb|toml|ya?ml|xml|npz|mat)$",
    re.IGNORECASE,
)


class File(NamedTuple):
    name: str
    """Its path, running on into the archive that holds it."""
    raw: bytes
    asked_for: bool
    """It was named itself, and did not just lie in a folder or an archive."""


class Files:
    """All the files of one log, which share one limit on their size."""

    def __init__(self, most_bytes: int) -> None:
        self._bytes_left, self._count = most_bytes, 0

    def read(self, paths: Sequence[StrPath]) -> Iterator[File]:
        for path in map(Path, paths):
            with blaming(path):
                inside = sorted(_walk(path)) if path.is_dir() else [path]
            for each in inside:
                with blaming(each), open(each, "rb") as file:
                    if os.fstat(file.fileno()).st_size > self._bytes_left:
                        raise InputError(TOO_LARGE)
                    yield from self._opened(File(str(each), self._take(file), each == path), 0)

    def _take(self, file: IO[bytes] | io.BufferedIOBase) -> bytes:
        pieces = []
        while piece := file.read(2**22):
            self._bytes_left -= len(piece)
            if self._bytes_left < 0:
                raise InputError(TOO_LARGE)
            pieces.append(piece)
        return b"".join(pieces)

    def _opened(self, file: File, depth: int) -> Iterator[File]:
        self._count += 1
        if self._count > _MOST_FILES:
            raise InputError(f"the log has more than {_MOST_FILES:,} files, which is the limit. {SPLIT_IT}")
        kind = _packing(file.raw)
        if kind is None:
            yield file
            return
        if depth > _DEEPEST:
            raise InputError("it holds archives within archives, too deep. Unpack it first.")
        self._bytes_left += len(file.raw)  # what it holds is counted instead
        try:
            for inner in self._unpacked(file, kind):
                yield from self._opened(inner, depth + 1)
        except InputError:
            raise
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"the {kind} file cannot be opened ({error}). Unpack it first.") from None
        except _DAMAGE as error:
            raise InputError(f"the {kind} file is damaged or cut short ({error}). Copy it again.") from None

    def _unpacked(self, file: File, kind: str) -> Iterator[File]:
        packed = io.BytesIO(file.raw)
        if kind == "zip":
            with zipfile.ZipFile(packed) as archive:
                members = [m for m in archive.infolist() if not m.is_dir() and not _NO_LOG.search(m.filename)]
                if sum(member.file_size for member in members) > self._bytes_left:
                    raise InputError(TOO_LARGE)
                for member in sorted(members, key=lambda member: member.filename):
                    yield File(f"{file.name}/{member.filename}", self._take(archive.open(member)), False)
        elif kind == "tar":
            with tarfile.open(fileobj=packed, mode="r:") as tar:
                for entry in sorted(tar, key=lambda entry: entry.name):
                    name = str(PurePosixPath(entry.name))
                    if entry.isfile() and not _NO_LOG.search(name) and (inner := tar.extractfile(entry)):
                        yield File(f"{file.name}/{name}", self._take(inner), False)
        else:
            opener = _PACKERS[kind][1]
            size, measured = 0, opener(io.BytesIO(file.raw))
            while piece := measured.read(2**22):  # measure it before holding any of it
                if (size := size + len(piece)) > self._bytes_left:
                    raise InputError(TOO_LARGE)
            yield file._replace(raw=self._take(opener(packed)))


def _walk(folder: Path) -> Iterator[Path]:
    for root, _, names in os.walk(folder):
        for path in (Path(root, name) for name in names):
            if path.is_file() and not _NO_LOG.search(path.relative_to(folder).as_posix()):
                yield path


def _packing(raw: bytes) -> str | None:
    if raw[257:262] == b"ustar" and b"\0" in raw[:257]:
        return "tar"
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        try:
            names = zipfile.ZipFile(io.BytesIO(raw)).namelist()
        except _DAMAGE:
            return None
        return None if "[Content_Types].xml" in names or "mimetype" in names else "zip"
    return next((kind for kind, (mark, _) in _PACKERS.items() if re.match(mark, raw)), None)
