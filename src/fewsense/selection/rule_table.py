"""Site rules as a spreadsheet saves them: a CSV table with the columns sensor, cost, group and rule."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from unicodedata import normalize

from fewsense.errors import InputError, blaming, did_you_mean, notice
from fewsense.models.model import Model
from fewsense.selection.rules import Rules, make_rules
from fewsense.storage import StrPath, read_text

_COLUMNS = ("sensor", "cost", "group", "rule")
_RULES = {"required": True, "require": True, "forbidden": False, "forbid": False}


def read_rules(path: StrPath, model: Model) -> Rules:
    costs: dict[int, float] = {}
    groups: dict[str, list[int]] = defaultdict(list)
    ruled: dict[bool, list[int]] = {True: [], False: []}
    seen: dict[int, int] = {}
    with blaming(path):
        for line, row, delimiter in _rows(read_text(path)):
            try:
                name = row["sensor"]
                index = _sensor(model, name)
                if seen.setdefault(index, line) != line:
                    raise InputError(f"{name!r} is also on line {seen[index]}. Give each sensor one row.")
                if cost := row.get("cost", "").strip():
                    costs[index] = _cost(cost, delimiter)
                if group := row.get("group", "").strip():
                    groups[normalize("NFKC", group).casefold()].append(index)
                if rule := row.get("rule", "").strip().lower():
                    if rule not in _RULES:
                        raise InputError(f"the rule is {rule!r}, but must be required, forbidden or empty.")
                    ruled[_RULES[rule]].append(index)
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
        if alone := [repr(group) for group, members in groups.items() if len(members) == 1][:5]:
            notice(f"{path}: only one sensor is in the group {', '.join(alone)}. Check the spelling.")
        return make_rules(model, costs=costs or None, require=ruled[True], forbid=ruled[False], groups=groups)


def _sensor(model: Model, name: str) -> int:
    if not name.strip():
        raise InputError("the sensor's name is empty. Fill it in, or delete the row.")
    # An accent may be one character or two, depending on the system that saved the file.
    spellings = name, normalize("NFC", name.strip()), normalize("NFD", name.strip())
    return model.find_sensor(
        next((known for known in spellings if known in model.sensor_index), name.strip())
    )


def _rows(text: str) -> Iterator[tuple[int, dict[str, str], str]]:
    """Each filled row below the header, with its line number and the file's delimiter."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}. Save the table as CSV.") from None
        for at, (line, cells) in enumerate(rows):
            header = [cell.strip().lower() for cell in cells]
            if "sensor" in header and sum(map(bool, header)) > 1:
                _check_header(line, header)
                for line, cells in rows[at + 1 :]:
                    if any(cell.strip() for cell in cells[len(header) :]):
                        raise InputError(
                            f"line {line} has more cells than the header. Quote any with {delimiter!r}."
                        )
                    yield line, {"sensor": ""} | dict(zip(header, cells, strict=False)), delimiter
                return
    raise InputError(
        "no header row found. Give a CSV table with the column sensor, and any of cost, group and rule."
    )


def _check_header(line: int, header: list[str]) -> None:
    """Other columns are the user's own, but a misspelt one would drop its rules in silence."""
    missing = [column for column in _COLUMNS if column not in header]
    for name in header:
        if name in _COLUMNS and header.count(name) > 1:
            raise InputError(f"line {line}: the column {name} stands twice. Keep one.")
        if name not in _COLUMNS and (hint := did_you_mean(name, missing)):
            raise InputError(f"line {line}: the column {name!r} is unknown.{hint} If not, rename it.")
    if len(missing) == len(_COLUMNS) - 1:
        raise InputError(f"line {line}: the header has none of the columns cost, group and rule. Add one.")


def _cost(text: str, delimiter: str) -> float:
    # 1,200 may be a thousand or one and a bit, and so may 1.200 where semicolons hint at decimal commas.
    if re.fullmatch(r"[1-9]\d{0,2}[,.]\d{3}" if delimiter == ";" else r"[1-9]\d{0,2},\d{3}", text):
        raise InputError(
            f"the cost {text!r} is ambiguous. Write it with no thousands mark, or with 2 decimals."
        )
    if not re.fullmatch(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text):
        raise InputError(f"the cost {text!r} must be a plain number, zero or more, such as 12.5.")
    return float(text.replace(",", "."))
