"""InfluxDB line protocol: `measurement,tag=a field=1.5,other=2i 1700000000000000000`, a line per point."""

import re
from collections.abc import Mapping

from fewsense.readings.habits.quality import OWN_NAME, is_plainly_bad
from fewsense.readings.payloads.quantities import NUMBER
from fewsense.readings.payloads.records import Record
from fewsense.readings.reasons import Reason, Unusable

MEASUREMENT = "_measurement"
"""The tag under which `match` finds the measurement."""

_KEY = r"(?:[^\\,= \n]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^", \r\n]++'
_LINE = re.compile(
    rf"(?P<measurement>(?:[^\\, \n]|\\.)++)(?P<tags>(?:,{_KEY}={_KEY})*+)"
    rf" ++(?P<fields>{_KEY}=(?:{_VALUE})(?:,{_KEY}=(?:{_VALUE}))*+)"
    r"(?: ++(?P<stamp>-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
)
_BETWEEN = re.compile(r"(?:\s++|#[^\n]*+)*+")
_TAG, _FIELD = re.compile(f",({_KEY})=({_KEY})"), re.compile(f"({_KEY})=({_VALUE})")
_INTEGER = re.compile(r"-?[0-9]{1,20}[iu]")
_TRUTHS = {word: word[0] in "tT" for word in "t T true True TRUE f F false False FALSE".split()}  # noqa: SIM905


def read_lines(text: str) -> list[Record]:
    """A record for each field. A broken line costs only itself, unless no line is whole."""
    records, at = [], 0
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        if not (line := _LINE.match(text, at)):
            at = text.find("\n", at) + 1 or len(text)
            continue
        at, measurement = line.end(), _unescape(line["measurement"])
        tags = {MEASUREMENT: measurement}
        tags |= {_unescape(key): _unescape(value) for key, value in sorted(_TAG.findall(line["tags"]))}
        stamp = int(line["stamp"]) if line["stamp"] else None
        fields = [(_unescape(key), _value(raw)) for key, raw in _FIELD.findall(line["fields"])]
        marks = (pair for pair in (*tags.items(), *fields) if type(pair[1]) in (str, bool))
        good = not any(
            name[1:] and OWN_NAME.fullmatch(name) and is_plainly_bad(name, mark) for name, mark in marks
        )
        for name, value in fields:
            if value is not None:
                records.append(Record(name, value, stamp, "", f"{measurement}.{name}", tags, good))
    if not records:
        raise Unusable(Reason.UNDECODABLE, "the payload is not InfluxDB line protocol")
    return records


def read(payload: bytes, now: float) -> list[Record]:
    return read_lines(payload.decode("utf-8-sig", errors="replace").rstrip("\0"))


def write_line(tags: Mapping[str, str], fields: Mapping[str, float], stamp: int | None) -> str:
    series = [re.sub("[, ]", r"\\\g<0>", tags[MEASUREMENT])]
    series += [f"{_escape(key)}={_escape(value)}" for key, value in tags.items() if key != MEASUREMENT]
    values = ",".join(f"{_escape(key)}={value!r}" for key, value in fields.items())
    return f"{','.join(series)} {values}{'' if stamp is None else f' {stamp}'}"


def _value(raw: str) -> float | bool | str | None:
    if NUMBER.fullmatch(raw):
        return float(raw)
    if raw[0] == '"':
        return re.sub(r'\\(["\\])', r"\1", raw[1:-1])
    return float(raw[:-1]) if _INTEGER.fullmatch(raw) else _TRUTHS.get(raw)


def _unescape(text: str) -> str:
    return re.sub(r"\\([,= \\])", r"\1", text) if "\\" in text else text


def _escape(text: str) -> str:
    return re.sub(r"[,= \\]", r"\\\g<0>", text)
