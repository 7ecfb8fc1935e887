"""Reading the text files that people type, and writing files whole or not at all."""

import codecs
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fewsense.errors import InputError

StrPath = str | os.PathLike[str]

LARGEST_SETTINGS_MB, LARGEST_TEXT_MB, LARGEST_ARRAYS_MB = 8, 256, 1000
"""Of a configuration or scenario; of a plan or any other text; and of a binary model, once unpacked."""
_OVERRIDE = "FEWSENSE_LARGEST_FILE_MB"
_DISK_FAULTS = (errno.ENOSPC, errno.EIO, errno.EROFS)

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, by a byte-order mark or the zeros of UTF-16."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 8:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 8:
        return "utf-16-be"
    return None


def check_size(size: float, largest_mb: float, what: str = "the file is") -> None:
    try:
        largest_mb = float(os.environ.get(_OVERRIDE) or largest_mb)
    except ValueError:
        raise InputError(f"{_OVERRIDE} must be a number of megabytes.") from None
    if size > largest_mb * 1e6:
        raise InputError(
            f"{what} {size / 1e6:,.1f} MB, and the limit for its kind is {largest_mb:,g} MB. "
            f"Check that it is the right file; if it is, set {_OVERRIDE} higher."
        )


def read_text(path: StrPath, largest_mb: float = LARGEST_TEXT_MB) -> str:
    """A JSON or TOML file as text, however an editor encoded it."""
    with open(path, "rb") as file:
        check_size(os.fstat(file.fileno()).st_size, largest_mb)
        raw = bytearray()
        while piece := file.read(2**20):  # a pipe has no size to look at
            raw += piece
            check_size(len(raw), largest_mb, "the file is at least")
    try:
        text = raw.decode(marked_encoding(bytes(raw[:400])) or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def atomic_write(path: StrPath) -> Iterator[IO[bytes]]:
    """Yield a binary file that takes the place of `path` only once it is complete and on disk."""
    if Path(path).exists() and not Path(path).is_file():
        with open(path, "wb") as device:  # /dev/stdout or a pipe cannot be replaced
            yield device
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
        _sync_folder(target.parent)
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(folder: Path, name: str = "") -> None:
    """What kills in the middle of `atomic_write` have left, of one file or of all. Call it before writing."""
    with suppress(OSError):
        for scratch in folder.glob(f".*.{'[0-9a-f]' * 8}.tmp"):
            if not name or scratch.name.startswith(f".{name}."):
                scratch.unlink()


def disk_fault(error: BaseException | None) -> str:
    """If behind this error is a disk that is full, failing or read-only, the system's words for that."""
    while error is not None and not isinstance(error, OSError):
        error = error.__context__
    return os.strerror(error.errno) if error and error.errno and error.errno in _DISK_FAULTS else ""


@contextmanager
def unless_unwritable() -> Iterator[None]:
    """Pass over such a disk, which is no mistake of the user's."""
    try:
        yield
    except OSError as error:
        if not disk_fault(error):
            raise


def _sync_folder(folder: Path) -> None:
    """Without this, a power cut can undo the rename. Windows and some file systems do not allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
