"""Text logs: find the encoding and the delimiter, and split the lines into cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import NoReadings, Options, Table, check_size
from fewsense.logs.formats.exports import TOP_ROWS, find_export, tables_of
from fewsense.logs.formats.header import Kind, Row, kind_of
from fewsense.logs.formats.messages import find_splitter, read_messages
from fewsense.storage import marked_encoding

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_LONGEST_LINE = 2**23
_IN_APOSTROPHES = re.compile(r"(?<![^,;|\s])'([^'\"]*)'(?![^,;|\s])")
# Between spaces, a cell is a quoted text, a date with its clock, or a run of anything else.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?(?: (?:UTC|GMT)\b)?|\S+)'
)


def read_delimited(raw: bytes, options: Options) -> list[Table]:
    encoding = _encoding(raw, options.encoding)
    head = list(islice((line for line in _lines(raw, encoding) if line.strip(" \t\r\n,;")), 300))
    if not head:
        raise NoReadings("the file is empty. A log needs a row of readings for each time.")
    if sum(line.strip("\0\r\n").count("\0") for line in head[:10]) > 2:
        raise InputError("this is not a text file. Save the log as CSV, gzipped CSV, .xlsx or .parquet.")
    tabular = options.delimiter or options.time_column or options.sensor_column or options.value_column
    if not tabular and (split := find_splitter(head)):
        return [read_messages(lambda: _lines(raw, encoding), split)]
    if re.match(r'\s*(\{\s*("|$)|\[\s*([{\[]|$)|<[?!a-z])', head[0]):
        raise InputError(
            "this looks like JSON or markup. Save the log as CSV, JSON lines, .xlsx or .parquet."
        )
    if not options.delimiter and 2 * sum(map(_is_packed, head)) > len(head):
        raise InputError(
            "its fields have fixed widths and nothing between them, so they cannot be told apart. "
            "Convert it to CSV by its format's description."
        )
    lines = _lines(raw, encoding)
    if 2 * sum(bool(_IN_APOSTROPHES.search(line)) and '"' not in line for line in head) > len(head):
        head, lines = list(map(_requoted, head)), map(_requoted, lines)
    check_size(1, 1 + max(head[-1].count(mark) for mark in ",;\t|"))

    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0])
    delimiter = options.delimiter or (
        declared[1] if declared else _of_export(head, options) or _of_header(head) or _sniff(head[-40:])
    )
    delimiter = _SPELLED.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter is {delimiter!r}, but must be one character, tab or space.")
    check_size(raw.count(b"\n") + (raw.count(delimiter.encode()) if delimiter != " " else 0), 1)
    return tables_of(_split(lines, delimiter), options, delimiter)


def _is_packed(line: str) -> bool:
    run = re.match(r"[^\s,;|]{40,}", line)
    return run is not None and sum(map(str.isdigit, run[0][:40])) > 30


def _requoted(line: str) -> str:
    return _IN_APOSTROPHES.sub(r'"\1"', line)


def _encoding(raw: bytes, given: str | None) -> str:
    marked = given or marked_encoding(raw[:400])
    for encoding in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding)
            decoder = codecs.getincrementaldecoder(encoding)()
        except LookupError:
            raise InputError(f"--encoding {encoding!r} is not known. Try utf-8, cp1250 or cp1251.") from None
        try:
            for at in range(0, len(raw), 2**20):
                decoder.decode(raw[at : at + 2**20], final=at + 2**20 >= len(raw))
        except UnicodeError as error:
            line = raw.count(b"\n", 0, at + getattr(error, "start", 0)) + 1
            if not marked and _mostly_utf8(raw[: 2**20]):
                break
            continue
        word = re.search(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", raw[: 2**20]) if not marked else None
        if encoding == "cp1252" and word and b"\0" not in raw[:4096]:
            notice(
                f"The log is not UTF-8, so it was read as Windows-1252, as in {word[0].decode(encoding)!r}. "
                "If that is garbled, give --encoding, such as cp1250 or cp1251."
            )
        return encoding
    raise InputError(
        f"line {line} is not {marked or 'UTF-8'} text. Give --encoding, such as cp1250 or cp1251, "
        "or save the log as UTF-8 CSV."
    )


def _mostly_utf8(raw: bytes) -> bool:
    """Whether a bad byte is a stray one. Read in a code page, such a file would have every accent garbled."""
    text = raw.decode(errors="replace")
    bad = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - bad > 2 * bad


def _lines(raw: bytes, encoding: str) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(raw), encoding, newline="")
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"a line is longer than the limit of {_LONGEST_LINE:,} characters. Is this a log?"
            )
        # Marks stay behind where files were joined, and zeros where the power failed.
        yield line.lstrip("\ufeff\0\x1a")


def _of_export(head: list[str], options: Options) -> str | None:
    """The delimiter by which the first lines show the signature of a known form."""
    for mark in "\t,; ":
        with suppress(InputError):
            if find_export(_split((line[:4096] for line in head[:TOP_ROWS]), mark), options):
                return mark
    return None


def _of_header(head: list[str]) -> str | None:
    """A comma, if a first line of plain names has as many as every row: decimal commas would not be there."""
    commas = {line.count(",") for line in head}
    names = re.fullmatch(r"[^\W\d]\w*(,[^\W\d]\w*)+\s*", head[0])
    return "," if names and len(commas) == 1 else None


def _sniff(lines: list[str]) -> str:
    """The delimiter that yields the most numbers and times, and then the fewest other cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        kinds: Counter[Kind] = Counter()
        for line in lines:
            try:
                cells = [cell for _, row in _split([line], delimiter) for cell in row]
            except InputError:
                continue
            # Judge a sample of a long row, as if it were the whole.
            for cell in cells[:50]:
                kinds[kind_of(cell)] += max(50, len(cells))
        # Splitting at a wrong delimiter leaves the right one inside cells, which are then text.
        return kinds[Kind.NUMBER] + 2 * kinds[Kind.TIME], -kinds[Kind.TEXT]

    present = [mark for mark in _DELIMITERS if 2 * sum(mark in line.strip() for line in lines) >= len(lines)]
    for mark in ("\t", ";"):  # hardly ever in every line unless they delimit, whereas commas and spaces are
        if (
            present
            and all(mark in line for line in lines[-10:])
            and merit(mark)[0] * 2 > max(map(merit, present))[0]
        ):
            return mark
    return max([",", *present], key=merit)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            plain = '"' not in line and ":" not in line
            yield number, line.split() if plain else [a or b for a, b in _SPACED_CELL.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed_rows(cells, delimiter):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'line {number} opens a quote (") that is not closed. Close it or remove it.'
        ) from None


def _swallowed_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that runs over several lines holds rows of the log, and not just a long remark."""
    later_lines = [line for cell in cells for line in cell.splitlines()[1:] if delimiter in line]
    return any(Kind.NUMBER in map(kind_of, line.split(delimiter)[1:]) for line in later_lines)
