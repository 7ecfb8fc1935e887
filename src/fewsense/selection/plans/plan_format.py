"""Plans on disk: one strict JSON object whose floats read back bit for bit.

A reader ignores keys it does not know, so `FORMAT` rises only when old readers would misread a plan.
"""

import dataclasses
import inspect
import math
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from fewsense.arrays import Floats
from fewsense.errors import InputError, blaming, notice
from fewsense.format_versions import check_format
from fewsense.models.formats import SCHEDULE_KEYS, format_for
from fewsense.models.model import Model
from fewsense.models.scheduled import from_fields
from fewsense.models.sensor_facts import FACTS
from fewsense.storage import LARGEST_TEXT_MB, StrPath, atomic_write, check_size, read_text

FORMAT = 2
Unbounded = typing.Annotated[float, "may be infinite, which a file holds as null"]
Record = typing.TypeVar("Record")

_MAKE_ONE = "Make a plan from it with: fewsense select MODEL -o plan.json"
_MAKE_AGAIN = "Make the plan again with fewsense select."
_BINARY_MODELS = (b"PK\x03\x04", b"MATLAB", b"\x89HDF")
_KINDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


def write_plan(plan: Any, path: StrPath) -> None:
    """One key a line and one sensor a line, with the bulky model last, so that people can read the top."""
    keys = [field.name for field in dataclasses.fields(plan) if field.name != "model"]
    model = plan.model.fields()
    with blaming(path), atomic_write(path) as file:
        size = file.write(b'{\n  "format": %d' % format_for(model))
        for key in keys:
            value = getattr(plan, key)
            if key in ("sensors", "rotation") and value:
                text = b"[\n    " + b",\n    ".join(map(orjson.dumps, value)) + b"\n  ]"
            else:
                text = orjson.dumps(value, default=np.ndarray.tolist)
            size += file.write(b',\n  "%s": %s' % (key.encode(), text))
        file.write(b',\n  "model": ')
        size += file.write(orjson.dumps(model, option=orjson.OPT_SERIALIZE_NUMPY))
        file.write(b"\n}\n")
    try:
        check_size(size, LARGEST_TEXT_MB, "it is")
    except InputError as error:
        notice(f"{path} is written, but would be refused when it is read: {error}")


def read_record(kind: type[Record], path: StrPath, check: Callable[[Record], None]) -> Record:
    """The file as the dataclass `kind`, whose annotations say what each key must hold."""
    with blaming(path):
        document = _document(Path(path))
        try:
            record: Record = _typed(kind, document, "")
            check(record)
        except InputError as error:
            raise InputError(f"the plan is damaged: {error} {_MAKE_AGAIN}") from None
        return record


def _document(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        if file.read(8).startswith(_BINARY_MODELS):
            raise InputError(f"this is a model file, not a plan. {_MAKE_ONE}")
    try:
        document = orjson.loads(read_text(path))
    except orjson.JSONDecodeError as error:
        if path.suffix.lower() == ".toml":
            raise InputError(f"a plan is JSON, not TOML. Is this a model? {_MAKE_ONE}") from None
        raise InputError(
            f"not a plan, or a damaged one: the JSON breaks at line {error.lineno}, column {error.colno}. "
            f"{_MAKE_AGAIN}"
        ) from None
    if isinstance(document, dict) and "A" in document:
        raise InputError(f"this is a model file, not a plan. {_MAKE_ONE}")
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(f'this is not a plan: it has no "format". {_MAKE_AGAIN}')
    check_format(document["format"], FORMAT)
    return document


def _typed(kind: Any, value: Any, place: str) -> Any:
    """A JSON value as the annotated type. pydantic would do this, at a tenth of a second on every start."""
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        return None if value is None else _typed(typing.get_args(kind)[0], value, place)
    if kind is Unbounded:
        return math.inf if value is None else _typed(float, value, place)
    if kind in _KINDS:
        if type(value) is kind or (kind is float and type(value) is int):
            return kind(value)
        if kind is int and type(value) is float and value.is_integer():
            return int(value)
        raise InputError(f"{place} must be {_KINDS[kind]}.")
    if kind == Floats:
        rows = _typed(tuple[tuple[float | None, ...], ...], value, place)
        if len(set(map(len, rows))) > 1:
            raise InputError(f"{place} must have rows of equal length.")
        return np.array(rows, dtype=float)
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list):
            raise InputError(f"{place} must be a list.")
        item_kind = typing.get_args(kind)[0]
        return tuple(_typed(item_kind, item, f"{place}[{i}]") for i, item in enumerate(value))
    if not isinstance(value, dict):
        raise InputError(f"{place} must be an object.")
    return _model(value) if kind is Model else _record(kind, value, f"{place}." if place else "")


def _record(kind: Any, value: dict[str, Any], prefix: str) -> Any:
    given = {}
    for field in dataclasses.fields(kind):
        if field.name in value:
            given[field.name] = _typed(field.type, value[field.name], prefix + field.name)
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{prefix}{field.name} is missing.")
    return kind(**given)


def _model(fields: dict[str, Any]) -> Model:
    for key in ("A", "C", "Q", "R", "dt"):
        if fields.get(key) is None:
            raise InputError(f"model.{key} is missing.")
    known = {*inspect.signature(Model).parameters, *FACTS, *SCHEDULE_KEYS} - {"facts"}
    return from_fields(
        {key: value for key, value in fields.items() if key in known}, lambda own: Model(**own)
    )
