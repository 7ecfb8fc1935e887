"""The grid of steps that suits a log's stamps.

A reading stamped t belongs to step round(t / dt), as it does live. If all sensors keep time at one other
phase, such as on the half hour, that phase is taken out first, so that no two steps are rounded into one.
"""

from collections.abc import Sequence

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.logs.timing.times import DAY, MONTH

_ROUND_PERIODS = np.array(
    [
        *(base * 10.0**power for power in range(-6, 0) for base in (1, 2, 2.5, 4, 5)),
        *(unit * count for unit in (1, 60) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45, 90)),
        *(3600 * count for count in (1, 2, 3, 4, 6, 8, 12)),
        *(DAY * count for count in (1, 2, 7, 14)),
        *(MONTH * count for count in (1, 2, 3, 6, 12)),
    ]
)
_PLENTY_OF_STAMPS = 5000
_FEWEST_STEPS, _ENOUGH_STEPS, _PLENTY_OF_STEPS = 30, 200, 200_000


def spacings(seconds: Floats, sensors: Indices) -> Floats:
    """The times between each sensor's successive stamps."""
    order = np.lexsort((seconds, sensors))
    gaps = np.diff(seconds[order])[np.diff(sensors[order]) == 0]
    return np.asarray(gaps[gaps > 0])


def common_period(stamps: Sequence[Floats], on_change: Sequence[bool]) -> float:
    """The step for sensors that each keep their own time, given each one's rising stamps.

    A few sensors far busier than the rest do not set it, unless the log would otherwise be too short.
    """
    paces = np.array([_pace(np.diff(own)) for own in stamps])
    span = max(own[-1] for own in stamps) - min(own[0] for own in stamps)
    held = np.mean(on_change) > 0.5
    pace = np.quantile(paces, 0.5 if held else 0.25, method="lower")
    pace = paces[paces <= max(min(pace, span / _ENOUGH_STEPS), paces.min())].max()
    if held:
        # A held value serves any step, so a short log can be given enough of them.
        return _nearest_round(min(max(pace, span / _PLENTY_OF_STEPS), span / _FEWEST_STEPS))
    alike = [own for own, own_pace in zip(stamps, paces, strict=True) if pace / 1.8 < own_pace < pace * 2.5]
    sensors = np.repeat(np.arange(len(alike)), list(map(len, alike)))
    seconds = np.concatenate(alike)
    period = find_period(seconds, np.concatenate(list(map(np.diff, alike))), sensors)
    # With no beat to keep in step with, a round step serves as well as any.
    keeps_beat = _coherence(seconds, period, sensors) > 0.5 or len(alike) == 1
    return period if keeps_beat else _nearest_round(period)


def _pace(gaps: Floats) -> float:
    """The usual gap, unless old readings were thinned to one an hour and those are much of the log."""
    hourly = np.count_nonzero(gaps == 3600)
    return 3600.0 if hourly >= 48 and 3 * 3600 * hourly > gaps.sum() else float(np.median(gaps))


def _nearest_round(period: float) -> float:
    return float(f"{_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / period)).argmin()]:.12g}")


def find_period(seconds: Floats, gaps: Floats, sensors: Indices | None = None) -> float:
    """The step that the log was recorded at, rounded to the simplest number that its stamps allow."""
    usual, short = np.quantile(gaps, [0.5, 0.15], method="lower")
    if short < 0.9 * usual and (routine := _routine_period(seconds, usual)):
        return routine
    if usual > 1.8 * short and _coherence(gaps[gaps < 10 * usual], short) > 0.8:
        usual = short  # more than half the rows are missing
    blur = 4 * np.spacing(np.median(np.abs(seconds)))
    near = gaps[np.abs(gaps / usual - 1) < 0.5]
    regular = np.mean(np.abs(near - usual) <= blur) > 0.9

    # Jittered stamps still keep the beat of the true period, over the whole log.
    beats = _ROUND_PERIODS[np.abs(_ROUND_PERIODS / usual - 1) < (1e-3 if regular else 0.25)]
    # With many rows missing it is shorter than the usual gap. A perfect beat there is the clock's resolution.
    shorter = _ROUND_PERIODS[(usual / 4 < _ROUND_PERIODS) & (0.75 * usual >= _ROUND_PERIODS)]
    for periods, most in ((beats, np.inf), (shorter, 0.9999)) if not regular else ():
        strength, best = max(
            ((_coherence(seconds, period, sensors), period) for period in periods), default=(0.0, 0.0)
        )
        each = len(seconds) / (1 if sensors is None else sensors.max() + 1)
        if max(0.2, min(0.9, 3 / np.sqrt(each))) < strength < most:
            return float(f"{best:.12g}")
    mean = float(np.median(near) if regular else near.mean())
    doubt = blur + (0 if regular else 2 * near.std() * np.sqrt(1 + len(gaps) - len(near)) / len(near))
    rounded = [*beats, *(float(f"{mean:.{digits}g}") for digits in range(1, 13))]
    return float(f"{next((period for period in rounded if abs(period - mean) <= doubt), mean):.12g}")


def _routine_period(seconds: Floats, usual: float) -> float | None:
    """The period of reports that keep one exact beat, with special ones in between."""
    moments = np.unique(seconds)[:_PLENTY_OF_STAMPS]
    for period in _ROUND_PERIODS[
        (0.99 * usual < _ROUND_PERIODS) & (3 * usual > _ROUND_PERIODS) & (_ROUND_PERIODS >= 1)
    ]:
        routine = np.unique(moments % period, return_counts=True)[1].max()
        if routine > max(0.6 * len(moments), 0.8 * np.ptp(moments) / period, 10):
            # Unless the others keep a beat too, as when every other row of a finer one is often lost.
            return None if len(np.unique(moments % period)) < 4 else float(period)
    return None


def _coherence(seconds: Floats, period: float, sensors: Indices | None = None) -> float:
    """|mean exp(2πi t / period)|: 1 for stamps on a beat. With `sensors`, each may have its own phase."""
    turns = np.exp(2j * np.pi * (seconds % period) / period)
    if sensors is None:
        return float(np.abs(turns.mean()))
    return float(
        np.hypot(np.bincount(sensors, turns.real), np.bincount(sensors, turns.imag)).sum() / len(turns)
    )


def share_a_phase(stamps: Sequence[Floats], dt: float) -> bool:
    """Whether the sensors, taken one by one, keep no better beat than they do together."""
    stamps = [own[:_PLENTY_OF_STAMPS] for own in stamps]
    sensors = np.repeat(np.arange(len(stamps)), list(map(len, stamps)))
    seconds = np.concatenate(stamps)
    return _coherence(seconds, dt) > 0.9 * _coherence(seconds, dt, sensors)


def find_phase(seconds: Floats, dt: float) -> float:
    beat = np.exp(2j * np.pi * (seconds % dt) / dt).mean()
    if np.abs(beat) < 0.2:
        return 0.0
    rough = np.angle(beat) / (2 * np.pi) * dt
    off = (seconds - rough + dt / 2) % dt - dt / 2
    phase = float(rough + np.median(off))
    jitter = np.quantile(np.abs(off - np.median(off)), 0.9)
    harmless = np.array_equal(np.rint(seconds / dt), np.rint((seconds - phase) / dt))
    if abs(phase) <= jitter and (harmless or abs(phase) < dt / 20):
        return 0.0
    return round(phase, 6 if dt > 1e-3 else 12)


def wild(seconds: Floats, dt: float) -> Mask:
    """The few stamps that lie further from the rest of the log than the log is long."""
    moments = np.sort(seconds)
    few = min(max(2, len(moments) // 50), (len(moments) - 1) // 4)
    reach = max(moments[-1 - few] - moments[few], 200 * dt)
    breaks = np.flatnonzero(np.diff(moments) > reach)
    early, late = breaks[breaks < few], breaks[breaks >= len(moments) - 1 - few]
    low = moments[early[-1] + 1] if early.size else -np.inf
    high = moments[late[0]] if late.size else np.inf
    return np.asarray((seconds < low) | (seconds > high))


def settle(positions: Floats, values: Floats) -> Indices:
    """The order of one sensor's readings in time, without those that only repeat another."""
    order = np.arange(len(positions))
    if (np.diff(positions) > 0).all():
        return order
    order = np.lexsort((values, positions))
    first = order[
        (np.diff(positions[order], prepend=-np.inf) != 0) | (np.diff(values[order], prepend=0) != 0)
    ]
    return np.asarray(first[np.lexsort((first, positions[first]))])


def duration_text(seconds: float) -> str:
    for unit, size in (("year", 12 * MONTH), ("month", MONTH), ("day", DAY), ("h", 3600), ("min", 60)):
        count = seconds / size
        if count >= 0.999 and (abs(count - round(count)) < 1e-6 or count >= 3):
            return f"{count:.4g} {unit}{'s' * (size >= DAY and count > 1.5)}"
    return f"{seconds:.6g} s"
