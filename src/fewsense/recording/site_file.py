"""The configuration that `record` writes. Its last line is a digest, by which an edit is noticed."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fewsense.errors import InputError
from fewsense.recording.tables import Table, compact
from fewsense.runtime.config.addresses import parse_broker
from fewsense.runtime.config.settings import Settings
from fewsense.storage import atomic_write, read_text

_SEAL = "# `fewsense record` keeps this file up to date until you edit it. Digest: "
_OWNER = "# Recorded in "
_CARRIED = ("mqtt", "limits", "sparkplug")


def site_text(settings: Settings, sensors: dict[str, Table], lateness: int, *, log: str = "") -> str:
    top: Table = {"format": 1, "plan": "plan.json", "broker": _without_password(settings.broker)}
    if "name" in settings.model_fields_set:
        top["name"] = settings.name
    if lateness > Settings.model_fields["lateness"].default:
        top["lateness"] = lateness
    parts = [_lines(top) + "skip_unknown = true  # `fit` may leave out some of the sensors below\n"]
    for title in _CARRIED:
        if table := getattr(settings, title).model_dump(exclude_unset=True, exclude_none=True):
            parts.append(f"[{title}]\n{_lines(table)}")
    defaults, tables = compact(sensors)
    parts.append(f"[defaults]\n{_lines(defaults)}")
    parts += [table_text(name, table) for name, table in tables.items()]
    body = "\n".join(parts) + "\n" + (f"{_OWNER}{json.dumps(log)}\n" if log else "")
    return f"{body}{_SEAL}{_digest(body)}\n"


def table_text(name: str, table: Table) -> str:
    return f"[sensors.{_key(name)}]\n{_lines(table)}"


def is_sealed(text: str) -> bool:
    """Whether it is as `record` wrote it."""
    body, _, digest = text.rpartition(_SEAL)
    return digest.strip() == _digest(body)


def write_unless_edited(path: Path, text: str, *, spare: bool = False, resumed: bool = True) -> Path:
    """Returns where the text went: beside `path` if that was edited, is another log's, or is to be spared.

    A file that names no log is taken for this one's only if the recording was `resumed`.
    """
    target, number = path, 1
    while target.exists() and (spare or not _may_replace(target, text, resumed)):
        target = path.with_name(f"{path.stem}.new{number if number > 1 else ''}{path.suffix}")
        spare, number = False, number + 1
    with atomic_write(target) as file:
        file.write(text.encode())
    return target


def _may_replace(path: Path, new: str, resumed: bool) -> bool:
    try:
        text = read_text(path)
    except InputError:
        return False
    ours = _owner(text) == _owner(new) or (resumed and not _owner(text) and _topics(text) <= _topics(new))
    return not text or (is_sealed(text) and ours)


def _owner(text: str) -> str:
    return next((line for line in text.splitlines() if line.startswith(_OWNER)), "")


def _topics(text: str) -> set[str]:
    """The first levels of the topics that it names outright."""
    return set(re.findall(r'^topic = "([^/{"]+)/', text, re.MULTILINE)) - {"sensors"}


def _digest(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()[:12]


def _without_password(url: str) -> str:
    """Put together from what the connection understood of it, so that no part of a password can slip in."""
    address = parse_broker(url)
    if address.password is None:
        return url.strip()
    login = f"{quote(address.username or '', safe='')}@"
    return str(address).replace("://", f"://{login}", 1) + address.path * address.websockets


def _lines(table: Table) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(item)}' for key, item in value.items())} }}"
    if isinstance(value, Path):
        value = str(value.absolute())
    elif type(value) is int and abs(value) >= 2**63:  # beyond TOML's integers; `match` compares as text
        value = str(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
