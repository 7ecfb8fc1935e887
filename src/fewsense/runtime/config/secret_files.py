"""Keys, passwords and tokens that only root may read."""

import os
from pathlib import Path

from fewsense.errors import InputError, blaming
from fewsense.storage import read_text

# What the shipped units hand over for a site that has no key, since systemd refuses a missing file.
_ABSENT = b"-"


def readable(path: Path) -> Path:
    """The file, or else the copy of that name which systemd's `LoadCredential=` has made for this service."""
    with blaming(path):
        try:
            path.open("rb").close()
        except PermissionError:
            if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
                raise
            if (copy := Path(folder, path.name)).is_file() and copy.read_bytes() != _ABSENT:
                return copy
            line = f"LoadCredential={path.name}:{path.absolute()}"
            raise InputError(f"this service may not read it. Add {line} to its unit.") from None
    return path


def read_secret(path: Path) -> str:
    with blaming(path):
        return read_text(readable(path)).rstrip("\n")
