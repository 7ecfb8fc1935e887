"""Numbers in a rules table, as spreadsheets display them."""

import re
import unicodedata

from fewsense.errors import InputError

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}(?P<mark>[ '’.,])\d{3}(?:(?P=mark)\d{3})*)(?:(?!(?P=mark))[.,](\d+))?"
)
_CODE = r"[A-Z]{3}|[Kk]r\.?|zł|Kč|Fr\.?"
# Where these are used, a comma parts thousands and a point the decimals.
_POINT_CURRENCIES = {"$", "US$", "£", "¥", "USD", "GBP", "JPY"}


def number(what: str, text: str, delimiter: str, example: str = "12.5") -> float:
    """`delimiter` is the file's, since semicolons hint at decimal commas."""
    tidy = _tidy(text)
    # 1,200 may be a thousand or one and a bit, and so may 1.200 among decimal commas.
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}" + ("[,.]" if delimiter == ";" else ",") + r"\d{3}", tidy):
        raise InputError(
            f"the {what} {text!r} is ambiguous. Write it with no thousands mark, or with 2 decimals."
        )
    if _PLAIN.fullmatch(tidy):
        return float(tidy.replace(",", "."))
    if grouped := _GROUPED.fullmatch(tidy):
        return float(f"{grouped[1].replace(grouped['mark'], '')}.{grouped[3] or 0}")
    raise InputError(f"the {what} {text!r} must be a plain number, such as {example}.")


def price(text: str, delimiter: str) -> tuple[float, str]:
    """A cost, and its currency if one stands before or after it."""
    tidy = _tidy(text)
    signs = re.escape("".join(letter for letter in tidy if unicodedata.category(letter) == "Sc"))
    pattern = rf"[A-Z]{{0,2}}[{signs}]" if signs else _CODE
    currency = ""
    if found := re.search(rf"^({pattern}) ?| ?({pattern})$", tidy):
        currency, tidy = found[0].strip(), tidy[: found.start()] + tidy[found.end() :]
        tidy = "0" if tidy == "-" else tidy  # the accounting format's zero
    if currency in _POINT_CURRENCIES and delimiter != ";" and re.fullmatch(r"[1-9]\d{0,2},\d{3}", tidy):
        tidy = tidy.replace(",", "")
    if (cost := number("cost", tidy if currency else text, delimiter)) < 0:
        raise InputError(f"the cost {text!r} must be zero or more.")
    return cost, currency


def tolerance(text: str, unit: str, delimiter: str) -> float:
    """It may start with ± and end with the sensor's own unit."""
    bare = _tidy(text).removeprefix("±").removesuffix(_tidy(unit)).strip()
    limit = number("tolerance", bare, delimiter, f"0.5, in {unit or 'the unit of the readings'}")
    if limit <= 0:
        raise InputError(f"the tolerance {text!r} must be above zero. To have the sensor chosen, require it.")
    return limit


def degrees(what: str, text: str) -> float:
    """A latitude or longitude, with a sign or a compass letter."""
    letters, most = ("NS", 90) if what == "latitude" else ("EW", 360)
    found = re.fullmatch(rf"({_PLAIN.pattern}) ?°? ?(?P<side>[{letters}])?", _tidy(text).upper())
    if not found or abs(value := float(found[1].replace(",", "."))) > most:
        raise InputError(f"the {what} {text!r} must be decimal degrees within ±{most}, such as 48.39.")
    return -abs(value) if found["side"] == letters[1] else value


def _tidy(text: str) -> str:
    """NFKC turns no-break and thin spaces into plain ones."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("−", "-").split())
