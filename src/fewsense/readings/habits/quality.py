"""Which marks say that a value is bad: the same in a column of a log and in a field of a message."""

import re
from functools import lru_cache
from typing import Any

_KINDS = r"quality|qual|qc|qa|q|flags?|valid|validity|is_?valid|status|statuscode|integrity|health"
OWN_NAME = re.compile(rf"(data[ _]?)?(?P<kind>{_KINDS})([ _]?(code|flag))?", re.IGNORECASE)
"""A mark on all the values of its row or object."""
_BESIDE = (
    re.compile(rf"(?P<sensor>.+?)[ _.:/-]+(?P<kind>{_KINDS})([ _]?(code|flag))?", re.IGNORECASE),
    re.compile(r"(?P<sensor>.+?[a-z\d])(?P<kind>Quality|Status|Valid)(Code|Flag)?"),
    re.compile(r"(?P<kind>qc|flag|quality|state|status)(?: of |[ _.])(?P<sensor>.+)", re.IGNORECASE),
)
_BAD = re.compile(
    r"(^|[^a-z])(bad|uncertain|invalid|err|fail|fault|suspect|questionable|reject|offline|missing|stale|"
    r"disconnect|time[d _]*out|not?[ _]?(ok|valid|good|connected))"
)
_GOOD = re.compile(r"\W*(good|ok\W*$|valid|pass|normal)|(.*[^a-z])?no[ _]?(err|fault|fail)")
FAULT_NAMES = ("error", "err", "fault", "failed", "invalid")
OPC_GOOD = range(192, 256)
# The top four of the 32 bits of OPC UA's status, for uncertain and for bad. 0 is good.
_UA_NOT_GOOD = (0x4, 0x8)
# Of a mark that is an object.
_PARTS = ("code", "symbol", "value", "status", "quality")


def judged_by(name: str) -> str | None:
    """The name of the one sensor that a mark of this name would be about, as `temp` for `temp_qc`."""
    return next((found["sensor"] for pattern in _BESIDE if (found := pattern.fullmatch(name))), None)


@lru_cache(maxsize=1024)
def word_verdict(word: str) -> bool | None:
    """True for a word that says good, False for one that says bad, and None for any other."""
    word = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", word[:80]).lower()
    return True if _GOOD.match(word) else False if _BAD.search(word) else None


def is_plainly_bad(name: str, mark: Any) -> bool:
    """Whether a mark under this name says so in any device's dialect. Small numbers differ among those."""
    if name.lower() in FAULT_NAMES:  # a number there may be a controller's error
        return mark is True
    if type(mark) is dict:
        return any(
            type(part) is not dict and is_plainly_bad(name, part)
            for key, part in mark.items()
            if str(key).lower() in _PARTS
        )
    if type(mark) is str:
        return word_verdict(mark) is False
    if type(mark) is bool:
        return not mark and not re.search("flag|stat", name, re.IGNORECASE)
    if type(mark) is not int:
        return False
    return mark >> 28 in _UA_NOT_GOOD or (mark == 0 and "valid" in name.lower())


def is_good(mark: Any) -> bool:
    """Under a name that is known to hold the quality: true, 1, a good word, or one of OPC's good codes."""
    if type(mark) is str:
        return mark.lower() == "true" or bool(word_verdict(mark)) or mark == "192"
    if type(mark) is dict:
        return not is_plainly_bad("", mark)
    return mark is True or (type(mark) is int and (mark == 1 or mark in OPC_GOOD))
