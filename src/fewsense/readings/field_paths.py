"""Paths into a payload: `BME280.Temp`, `list[0]`, `values[id=Tag.1].v`, `r[*].v`, `[0=x][1]`, `["a.b"]`."""

import re
from typing import Any

from fewsense.errors import InputError

# A key, a position, or the items of an array whose field has some value.
Hop = str | int | tuple[str, str]
FieldPath = tuple[Hop, ...]
EVERY: Hop = ("", "*")

_HOP = re.compile(
    r"""\["(?P<quoted>[^"]*)"\] | \[(?P<position>-?\d+)\] | \[(?P<by>[^=\]]+)=(?P<wanted>[^\]]*)\]
      | (?P<every>\[\*\]) | (?:^|\.)(?P<key>[^.\[\]]+)""",
    re.VERBOSE,
)
ABSENT: Any = object()


def parse_path(text: str, sensor: str = "") -> FieldPath:
    """`{sensor}` is filled in after parsing, so dots and brackets in a name mean nothing."""
    hops: list[Hop] = []
    at = 0
    while at < len(text):
        if not (match := _HOP.match(text, at)):
            raise InputError(
                f"{text!r} is not a field path from character {at + 1}. Write it like a.b[id=x].v"
            )
        at = match.end()
        if match["position"]:
            hops.append(int(match["position"]))
        elif match["every"]:
            hops.append(EVERY)
        elif match["by"]:
            hops.append((match["by"], match["wanted"].replace("{sensor}", sensor)))
        else:
            hops.append((match["key"] or match["quoted"]).replace("{sensor}", sensor))
    return tuple(hops)


def path_text(path: FieldPath) -> str:
    """The inverse of `parse_path`."""
    parts = []
    for hop in path:
        if isinstance(hop, str):
            parts.append(f".{hop}" if re.fullmatch(r"[^.\[\]]+", hop) else f'["{hop}"]')
        else:
            parts.append("[*]" if hop == EVERY else f"[{hop if isinstance(hop, int) else '='.join(hop)}]")
    return "".join(parts).removeprefix(".")


def look_up(document: Any, path: FieldPath) -> Any:
    for at, hop in enumerate(path):
        if isinstance(hop, str):
            document = document.get(hop, ABSENT) if type(document) is dict else ABSENT
        elif isinstance(hop, int):
            document = joined_values(document) if type(document) is str else document
            inside = type(document) is list and -len(document) <= hop < len(document)
            document = document[hop] if inside else ABSENT
        else:
            document = matching(document, hop)
            if at + 1 == len(path) or not isinstance(path[at + 1], tuple):  # or else that narrows it further
                document = document[0] if document else ABSENT
    return document


def matching(array: Any, hop: tuple[str, str]) -> list[Any]:
    """A lone object counts as an array of one, which is how many devices send a batch of one."""
    items: list[Any] = array if type(array) is list else [array] if type(array) is dict else []
    if hop == EVERY:
        return items
    key, wanted = hop
    wanted = wanted.strip()
    return [item for item in items if type(item) in (dict, list) and label_of(item, key) == wanted]


def label_of(item: Any, key: str) -> str:
    """What an item has under a key or under `outer.inner`, or a row at a position; "" if nothing."""
    if type(item) is list:
        return (key.isdecimal() and as_text(look_up(item, (int(key),)))) or ""
    return as_text(item[key] if key in item else look_up(item, tuple(key.split(".")))) or ""


def joined_values(text: str) -> list[str]:
    """The parts of a text such as `20.1;56.7`. A comma joins values only where points mark the decimals."""
    return re.split("[;|,]" if "." in text else "[;|]", text)


def as_text(value: Any) -> str | None:
    """How `match` compares values, so that 5, 5.0 and " 5" are one id."""
    if type(value) is str:
        return value.strip()
    if type(value) is float and value.is_integer():
        value = int(value)
    return str(value).lower() if type(value) in (int, float, bool) else None
