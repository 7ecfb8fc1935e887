"""What a model knows of its sensors beyond the equations: learnt by `fit`, or stated in its file."""

from functools import lru_cache
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError, did_you_mean
from fewsense.models import checks

UNBOUNDED = 1e100
"""Stands for no limit in `valid`, since JSON has no infinity."""
TEXT_FACTS = ("units", "devices")
_DEFAULTS = {
    "on_change": 0.0,
    "period": 0.0,
    "longest_silence": 0.0,
    "longest_repeat": 0.0,
    "movement": 0.0,
    "timing": 0.0,
    "presence": 1.0,
    "turns_with": 0.0,
    "non_negative": 0.0,
}
_RANGES = {"valid": (-UNBOUNDED, UNBOUNDED), "wraps": (0.0, 0.0)}
NUMBER_FACTS = (*_DEFAULTS, *_RANGES)
FACTS = (*TEXT_FACTS, *NUMBER_FACTS)


class SensorFacts:
    """One entry per sensor. Empty text and zero mean that nothing is known."""

    units: tuple[str, ...]
    devices: tuple[str, ...]
    """Sensors of one device arrive in one message, so they are chosen together."""
    on_change: Floats
    """1 for a sensor that reports only when its value changes."""
    period: Floats
    """The usual seconds between reports."""
    longest_silence: Floats
    """The most seconds between two reports of a sensor that reports on change."""
    longest_repeat: Floats
    """The most times in a row that a healthy sensor repeated its value."""
    movement: Floats
    """The variance of the quantity's change over one step, over that of one reading's noise."""
    timing: Floats
    """How far, in steps, the log's readings lay from their steps' times. A fitted R holds that error."""
    presence: Floats
    """The share of its reports that arrive; 0 for a sensor that has stopped. The default is 1.

    Being slow or installed late does not count against it, nor do the whole site's silences.
    """
    non_negative: Floats
    """1 for a quantity that is not to be estimated below zero."""
    valid: Floats
    """m × 2: the lowest and highest readings that are plausible."""
    wraps: Floats
    """m × 2: the range of an angle, such as [0, 360]; [0, 0] for any other sensor."""
    turns_with: Floats
    """A number from 1 that angles share if they turn together, as the vanes of one site do."""

    def __init__(self, m: int, because: str, **facts: Any) -> None:
        for key in facts.keys() - FACTS:
            raise TypeError(f"Model() got an unexpected keyword argument {key!r}.{did_you_mean(key, FACTS)}")
        self._given = [key for key in FACTS if facts.get(key) is not None]
        for key in TEXT_FACTS:
            setattr(self, key, _texts(key, facts[key], m, because) if key in self._given else ("",) * m)
        for key, default in _DEFAULTS.items():
            if key not in self._given:
                setattr(self, key, _repeated(default, (m,)))
                continue
            values = checks.vector(key, facts[key], m, because)
            if values.min() < 0 or (key == "presence" and values.max() > 1):
                raise InputError(f"{key} must be {'from 0 to 1' if key == 'presence' else 'zero or more'}.")
            values.flags.writeable = False
            setattr(self, key, values)
        for key, ends in _RANGES.items():
            ranges = _repeated(ends, (m, 2))
            if key in self._given:
                ranges = checks.matrix(key, facts[key], m, 2, because)
                ranges.flags.writeable = False
                if (ranges[:, 0] > ranges[:, 1]).any():
                    raise InputError(f"{key} must hold [low, high] for each sensor, with low first.")
            setattr(self, key, ranges)

    def fields(self, rows: Indices | None = None, scale: Floats | None = None) -> dict[str, Any]:
        """The facts that were given, of the sensors in `rows` with their readings multiplied by `scale`."""
        fields = {key: getattr(self, key) for key in self._given}
        if rows is not None:
            fields = {
                key: tuple(value[row] for row in rows) if key in TEXT_FACTS else value[rows]
                for key, value in fields.items()
            }
        if scale is not None:
            fields |= {key: np.sort(fields[key] * scale[:, None], axis=1) for key in _RANGES if key in fields}
        return fields


@lru_cache(maxsize=64)
def _repeated(default: float | tuple[float, float], shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(default, shape)


def _texts(key: str, value: Any, m: int, because: str) -> tuple[str, ...]:
    texts = [value] * m if isinstance(value, str) else np.ravel(np.asarray(value, dtype=object)).tolist()
    if len(texts) != m or not all(isinstance(text, str) for text in texts):
        raise InputError(f'{because}, so {key} must be a list of {m} texts. Write "" where there is none.')
    return tuple(map(str, texts))
