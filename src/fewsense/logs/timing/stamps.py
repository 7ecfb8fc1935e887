"""One written time, taken apart. Which number is the day and which the month is left to the whole column."""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

TIME_NAME = re.compile(
    r"(?<![a-z])(date|time|datetime|timestamp|stamp|epoch|unix|unixtime|elapsed|ts|utc|datum|zeit|uhrzeit|"
    r"zeitstempel|fecha|hora|heure|temps|tijd|tempo|tiempo)(?![a-z])",
    re.IGNORECASE,
)
ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz maerz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
}
_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)([a-z]{0,3}day|s|rs?)?|st|nd|rd|th|of|at|de|年|月|日", re.IGNORECASE
)
_ZONE_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_ZONE = r"(?P<zone>\s*(?:z|[a-z]{3,4})?\s*(?:[-+−]\d\d?(?::?\d\d)?)?(?:\s*\[[\w/+-]+\]|\s[a-z]{3,4})?)"
_HALF = r"\s*(?P<half>[ap])(?:\.?\s?m\b\.?|$)"
_STAMPS = [
    re.compile(pattern + _ZONE + r"(?P<later>\s\d{4}|,?\s\d+[-/.]\w+[-/.]\d+)?", re.IGNORECASE)
    for pattern in (
        r"(?:(?P<date>.*?\w\.?)(?P<joint>[t\s,_:@-]+))??(?P<h>\d{1,2}):(?P<m>\d\d)"
        rf"(?::(?P<s>\d\d(?:[.,]\d+)?))?(?:{_HALF})?",
        r"(?P<date>\d+[-/.]\w+[-/.]\d+)(?P<joint>[t\s_]+)(?P<h>\d\d?)(?:[.h-](?P<m>\d\d)(?:[.-](?P<s>\d\d))?)?"
        rf"(?:{_HALF})?",
        rf"(?P<date>.*?\d)(?P<joint>[\s,]+)(?P<h>\d\d?)(?P<m>)(?P<s>){_HALF}",
        r"(?P<date>\d{8}|\d{4}-\d\d-\d\d)(?P<joint>[t\s_:-])(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d(?:\.\d+)?)?(?P<half>)",
    )
]


class Stamp(NamedTuple):
    date: str
    seconds: float
    """Since midnight."""
    zone: str
    style: str
    """What follows the date, as a pattern for strftime."""


def split_stamp(text: str) -> Stamp | None:
    if len(text) > 80:
        return None
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _STAMPS)), None)
    if match is None:
        return Stamp(text, 0.0, "", "") if text else None
    date, joint, hours, minutes, seconds, half, zone, later = match.groups("")
    hour, minute, second = int(hours), int(minutes or 0), float(seconds.replace(",", ".") or 0)
    if minute > 59 or second >= 61 or hour > (12 if half else 24 if date else 99):
        return None
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    clock = ("%I" if half else "%H") + ":%M" + ":%S" * bool(seconds) + ".%f" * (len(seconds) > 2)
    return Stamp(
        (date + later).strip(", "),
        hour * 3600 + minute * 60 + second,
        zone,
        (joint or " " * bool(later)) + clock + " %p" * bool(half),
    )


@lru_cache(maxsize=256)
def zone_offset(zone: str) -> float | None:
    """Seconds ahead of UTC; None if the stamp does not say."""
    if match := re.search(r"([-+−])(\d\d?)(?::?(\d\d))?(?!\d)", zone):
        return (int(match[2]) * 3600.0 + int(match[3] or 0) * 60) * (1 if match[1] == "+" else -1)
    hours = _ZONE_HOURS.get(zone.strip().upper())
    return None if hours is None else hours * 3600.0


def read_date(text: str, order: str) -> datetime.date | None:
    """The date, with `order` settling only what the text leaves open."""
    try:
        return _read_date(text, order)
    except (ValueError, OverflowError):
        return None


def _read_date(text: str, order: str) -> datetime.date | None:
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return datetime.date(*map(int, match.groups()))
    if match := re.fullmatch(r"(\d{4})[- ]?([QMW])(\d\d?)|(Q)(\d)[- /](\d{4})", text.upper()):
        year_text, period, count = match.group(1, 2, 3) if match[1] else match.group(6, 4, 5)
        if period == "W":
            return datetime.date.fromisocalendar(int(year_text), int(count), 1)
        return datetime.date(int(year_text), int(count) if period == "M" else 3 * int(count) - 2, 1)

    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower()))
    if re.search(r"[^\w\s,./-]|^[-,./]|\d,\d", plain):
        return None
    parts = [part for part in re.findall(r"\d+|[^\W\d_]+", plain) if not _FILLER.fullmatch(part)]
    digits = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    if len(parts) not in (2, 3) or len(words) > 1 or any(len(part) not in (1, 2, 4) for part in digits):
        return None
    long = [part for part in digits if len(part) == 4]
    if words:
        if words[0] not in _MONTHS:
            return None
        year_first = len(digits[0]) == 4 or (order == "ymd" and not long and parts[1] == words[0])
        year, day = [*(digits if year_first else digits[::-1]), "1"][:2]
        month = str(_MONTHS[words[0]])
    elif len(digits) == 2:
        if len(long) != 1 or not re.search("[-/年]", plain):  # 2020.5 is a number
            return None
        (year, month), day = sorted(digits, key=len, reverse=True), "1"
    elif len(digits[0]) == 4 or (order == "ymd" and not long):
        year, month, day = digits
    elif order == "ymd":
        return None
    else:
        day, month, year = digits if order == "dmy" else (digits[1], digits[0], digits[2])
    if len(year) == 1:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return datetime.date(century + int(year), int(month), int(day))


def date_style(text: str, order: str) -> str:
    """A pattern for strftime that writes dates as this one is written, or else in ISO form."""
    if match := re.fullmatch(r"\d{4}([-/.]?)\d\d?\1\d\d?", text):
        return match[1].join(("%Y", "%m", "%d"))
    if match := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d+)", text):
        year = "%Y" if len(match[2]) == 4 else "%y"
        return match[1].join(year if letter == "y" else f"%{letter}" for letter in order)
    if match := re.fullmatch(r"\d{4}([-/M])\d\d?", text):
        return f"%Y{match[1]}%m"
    return "%Y-%m-%d" if text else ""


def looks_like_time(text: str) -> bool:
    if not re.search(r"\d", text) or re.fullmatch(r"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?", text):
        return False
    stamp = split_stamp(text)
    return stamp is not None and (not stamp.date or any(read_date(stamp.date, order) for order in ORDERS))
