"""What a log shows of each sensor, beyond the equations: the keywords of `SensorFacts`."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.logs import Log
from fewsense.logs.unwrapping import Placed
from fewsense.models.sensor_facts import UNBOUNDED
from fewsense.readings.habits.angles import NO_RANGE
from fewsense.readings.recorded import Reports

# However calm the log, another season may move a temperature this far.
_SEASONS = {"°C": 30.0, "°F": 55.0}


def sensor_facts(
    log: Log, sensors: Sequence[str], screened: Floats, angles: Mapping[int, Placed] = MappingProxyType({})
) -> dict[str, Any]:
    """The facts of `sensors`, whose readings without glitches are the columns of `screened`."""
    position = {name: column for column, name in enumerate(log.sensors)}
    columns = [position[name] for name in sensors]
    habits = [log.reports_of(column).habits(log.dt) for column in columns]
    facts: dict[str, Any] = {key: np.array([own[key] for own in habits]) for key in habits[0]}
    filled = np.isfinite(log.values)[:, columns]
    awake = _awake(filled, max(1.0, float(np.median(facts["period"])) / log.dt))
    facts["presence"] = [
        _presence(log.reports_of(column), own, awake) for column, own in zip(columns, filled.T, strict=True)
    ]
    facts["valid"] = [
        (-UNBOUNDED, UNBOUNDED) if column in angles else _plausible(own, log.units[column])
        for column, own in zip(columns, screened.T, strict=True)
    ]
    if angles.keys() & columns:
        facts["wraps"] = [log.wraps[column] if column in angles else NO_RANGE for column in columns]
        facts["turns_with"] = [angles[column].group if column in angles else 0 for column in columns]
    # A temperature that stayed above zero says only that the log had no frost.
    facts["non_negative"] = (np.nanmin(screened, axis=0) >= 0) * [
        float(log.units[column] not in _SEASONS and column not in angles) for column in columns
    ]
    for key, texts in (("units", log.units), ("devices", log.devices)):
        if any(texts[column] for column in columns):
            facts[key] = [texts[column] for column in columns]
    return facts


def _plausible(readings: Floats, unit: str) -> tuple[float, float]:
    """The range seen, widened each way by its own size or three times its reach that way, whichever is more.

    A room at 19 to 24 may then read −5 to 48, and a quantity with rare peaks four times its highest.
    """
    low, middle, high = np.quantile(readings[np.isfinite(readings)], [0, 0.5, 1])
    least = max(abs(low), abs(high), _SEASONS.get(unit, 0.0))
    return low - max(least, 3 * (middle - low)), high + max(least, 3 * (high - middle))


def _awake(filled: Mask, period: float) -> Mask:
    """The steps at which the site as a whole was reporting: a usual share of it, within a period."""
    counts = np.convolve(filled.sum(axis=1), np.ones(min(round(period), len(filled))))[: len(filled)]
    return np.asarray(counts >= max(1, 0.2 * np.quantile(counts[counts > 0], 0.75)))


def _presence(reports: Reports, filled: Mask, awake: Mask) -> float:
    """The share of the reports due since its first that came; 0 if it has stopped."""
    clock = np.cumsum(awake | filled)  # stands still while the site sleeps
    heard, positions = clock[filled], reports.positions[np.isfinite(reports.values)]
    period = 1.0 if reports.on_change else _beat(np.diff(np.unique(positions)))
    span, silence = clock[-1] - heard[0] + 1, clock[-1] - heard[-1]
    unheard_of = max(1.5 * np.diff(heard).max(initial=1), min(span / 50, 100))
    if silence > 10 * max(period, 1) and silence > min(unheard_of, span / 4):
        return 0.0
    arrived = 0.0 if reports.on_change else len(positions) * period
    return round(float(min(1.0, max(len(heard), arrived) / span)), 3)


def _beat(gaps: Floats) -> float:
    """The time between reports when none is lost: what the gaps are multiples of, or else their mean."""
    if not gaps.size:
        return 1.0
    shortest = np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.1)])
    usual = gaps[gaps < 10 * np.median(gaps)]
    return float(shortest if np.cos(2 * np.pi * usual / shortest).mean() > 0.5 else usual.mean())
