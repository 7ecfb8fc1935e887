"""Many sensors' tables as a few patterns, and a table of its own for whatever those leave wrong."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

from fewsense.readings.name_patterns import captures, filled
from fewsense.readings.topic_names import escape

Table = dict[str, Any]
_MOST_TRIES = 400
_MOST_LEVELS = 8
# A later table can take these back.
_UNSET = {"on_change": False, "unit": "", "availability_topic": ""}


def compact(wanted: dict[str, Table]) -> tuple[Table, dict[str, Table]]:
    """[defaults], and the tables under [sensors] in order, which give each sensor what is `wanted`."""
    own_topics = {name for name, table in wanted.items() if table["topic"] == escape(name)}
    usual = {name for name, table in wanted.items() if table["topic"] == f"sensors/{escape(name)}"}
    defaults = {"topic": "{sensor}" if len(own_topics) > len(usual) else "sensors/{sensor}"}
    so_far = {name: {"topic": defaults["topic"].replace("{sensor}", escape(name))} for name in wanted}

    candidates: dict[tuple[str, str], tuple[Table, list[str]]] = {}
    for name, table in wanted.items():
        for pattern, template in _generalisations(name, table) if so_far[name] != table else ():
            candidates.setdefault((pattern, repr(template)), (template, []))[1].append(name)

    tables: dict[str, Table] = {}
    settled = {name for name in wanted if so_far[name] == wanted[name]}
    tries = 0
    ranked = sorted(
        candidates.items(), key=lambda item: (-len(item[1][1]), item[0][0].count("*"), -len(item[0][0]))
    )
    for (pattern, _), (template, names) in ranked:
        if (
            pattern in tables
            or sum(name not in settled for name in names) < 2
            or (tries := tries + 1) > _MOST_TRIES
        ):
            continue
        after = {
            name: so_far[name] | filled(template, taken)
            for name in wanted
            if (taken := captures(pattern, name)) is not None
        }
        right = {name for name, table in after.items() if _lacking(table, wanted[name]) == {}}
        wrong = after.keys() - right
        mendable = all(_lacking(after[name], wanted[name]) is not None for name in wrong)
        if mendable and len(right - settled) >= 2 + len(wrong & settled):
            tables[pattern] = template
            so_far |= after
            settled = (settled - wrong) | right
    for name in sorted(wanted.keys() - settled):
        tables[name] = _lacking(so_far[name], wanted[name]) or {}
    return defaults, tables


def exclusive(wanted: dict[str, Table], heard: list[Table]) -> dict[str, Table]:
    """The tables, each also matching "" for the labels that only other series of its field have.

    Without that, a meter's total would take in its phases, which have all of its labels and one more.
    """

    def field_of(table: Table) -> tuple[Any, ...]:
        return table["topic"], table.get("payload"), table.get("field")

    labels: dict[tuple[Any, ...], dict[str, str]] = {}
    for table in heard:
        labels.setdefault(field_of(table), {}).update(dict.fromkeys(table.get("match", ()), ""))
    return {
        name: table | {"match": absent | table.get("match", {})}
        if (absent := labels[field_of(table)])
        else table
        for name, table in wanted.items()
    }


def _lacking(table: Table, wanted: Table) -> Table | None:
    """What to add to `table` to make it `wanted`; None if it has a key that cannot be taken back."""
    if any(key not in wanted and key not in _UNSET for key in table):
        return None
    goal = wanted | {key: value for key, value in _UNSET.items() if key in table and key not in wanted}
    return {
        key: value for key, value in goal.items() if key not in table or _text(table[key]) != _text(value)
    }


def _text(value: Any) -> Any:
    return {key: str(item) for key, item in value.items()} if isinstance(value, dict) else value


def _generalisations(name: str, table: Table) -> Iterator[tuple[str, Table]]:
    """The name with up to three of its levels starred, and the table with what they took as {1}, {2}, {3}."""
    levels = name.split("/", _MOST_LEVELS)
    if "{" in name or any("{" in str(value) for value in _texts(table)):
        return
    for stars in (1, 2, 3):
        for starred in combinations(range(len(levels) > 1, len(levels)), stars):
            taken = [levels[at] for at in starred]
            if all(taken):
                pattern = "/".join("*" if at in starred else level for at, level in enumerate(levels))
                yield pattern, {key: _template(key, value, taken) for key, value in table.items()}


def _texts(table: Table) -> Iterator[Any]:
    for value in table.values():
        yield from value.values() if isinstance(value, dict) else [value]


def _template(key: str, value: Any, taken: list[str]) -> Any:
    def whole(text: Any) -> Any:
        return f"{{{taken.index(str(text)) + 1}}}" if str(text) in taken else text

    if key == "match":
        return {inner: whole(item) for inner, item in value.items()}
    if key.endswith("topic"):
        return "/".join(map(whole, value.split("/")))
    if key.endswith("field") and whole(value) != value:
        return whole(value)
    for number, text in enumerate(taken, 1) if key.endswith("field") else ():
        value = value.replace(f"={text}]", f"={{{number}}}]")
    return value
