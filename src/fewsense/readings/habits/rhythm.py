"""Whether a device reports on change, and whether all of its source does.

It does if its gaps are uneven, it is seldom heard with nothing new to say, and its changes keep clear of
zero, as they do outside a dead band. Noise alone would often come near zero. A sensor that changes at every
poll shows none of this, so the rest of its source speaks for it.
"""

import re
from array import array
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats

_WINDOW = 64
_FEWEST_GAPS, _FEWEST_IN_A_LOG, _MOST_IN_A_LOG = 5, 30, 2000
_BY_DESIGN = re.compile(r"zigbee2mqtt/|^homeassistant/.*/state$|/events/rpc(/|$)")
# Home Assistant's statestream under any base topic; but ESPHome's topics look the same, and it keeps a beat.
_ENTITY_STATE = re.compile(r"/(sensor|number|input_number)/[^/]+/state$")
# A source reports on change if this many of its sensors plainly do, and this share of them.
_FEWEST_VOTES, _SHARE_OF_VOTES = 2, 0.15


class Signs(NamedTuple):
    """What one sensor's own readings show."""

    on_change: bool = False
    even: bool = False
    """It keeps a beat."""
    repeats: bool = False
    """It is often heard with nothing new to say."""

    @property
    def periodic(self) -> bool:
        return self.even and self.repeats


def weigh(gaps: Sequence[float], changes: Sequence[float], idle: Sequence[int], *, likely: bool) -> Signs:
    """`idle`: the message held nothing new. `likely`: its kind of device often reports on change."""
    usual, longest = median(gaps), max(gaps)
    long, short = sum(gap > 1.5 * usual for gap in gaps), sum(gap < usual / 1.25 for gap in gaps)
    if long < max(2, 0.15 * len(gaps)) and short < max(5, 0.25 * len(gaps)):
        return Signs(even=True, repeats=sum(idle) > len(gaps) / 10)
    # The longest gaps may end in a heartbeat, which need not bring anything new.
    prompt = [at for at, gap in enumerate(gaps) if gap < 0.9 * longest]
    if sum(idle[at] for at in prompt) > len(prompt) / 10:
        return Signs(repeats=True)
    moves = sorted(changes[at] for at in prompt if changes[at])
    if likely or not moves:
        return Signs(bool(moves))
    # A steady drift keeps clear of zero too, but then it goes further where messages were lost.
    after_long = [changes[at] for at in range(len(gaps)) if gaps[at] > 1.5 * usual and changes[at]]
    drifts = bool(after_long) and median(after_long) > 1.5 * median(moves)
    return Signs(not drifts and moves[len(moves) // 20] >= 0.4 * median(moves))


def signs_in(seconds: Floats, values: Floats) -> Signs:
    """Of a whole series, in order of time."""
    heard = np.isfinite(values)
    gaps, changes = np.diff(seconds[heard]), np.abs(np.diff(values[heard]))
    gaps, changes = (each[gaps > 0][-_MOST_IN_A_LOG:] for each in (gaps, changes))
    if len(gaps) < _FEWEST_GAPS:
        return Signs()
    # An outage is not the heartbeat.
    gaps = np.minimum(gaps, np.quantile(gaps, 0.98, method="higher"))
    signs = weigh(gaps.tolist(), changes.tolist(), (changes == 0).tolist(), likely=False)
    return signs._replace(on_change=signs.on_change and int(np.count_nonzero(changes)) >= _FEWEST_IN_A_LOG)


def by_design(name: str) -> bool:
    return bool(_BY_DESIGN.search(name))


def on_change_by_source(sensors: Mapping[str, Signs]) -> set[str]:
    """Those that report on change, by their own signs or as the rest of their source does.

    A source is the names that differ only in their middle levels, such as `base/sensor/*/state`.
    """
    sources: dict[tuple[str, ...], list[str]] = {}
    for name in sensors:
        levels = name.split("/")
        sources.setdefault((levels[0], levels[-1]) if len(levels) > 2 else (name,), []).append(name)
    found = {name for name, signs in sensors.items() if signs.on_change}
    for names in sources.values():
        votes = len(found.intersection(names))
        periodic = sum(sensors[name].periodic for name in names)
        carried = votes >= max(_FEWEST_VOTES, _SHARE_OF_VOTES * len(names), 2 * periodic)
        for name in names:
            _, even, repeats = sensors[name]
            if by_design(name) or (carried and _ENTITY_STATE.search(name)):
                found.update([] if sensors[name].periodic else [name])
            elif carried and not (even or repeats):
                found.add(name)
    return found


class Rhythm:
    """The same signs from readings as they come, a window at a time."""

    __slots__ = ("_changes", "_gaps", "_idle", "_last", "lead", "on_change", "period", "signs")

    def __init__(self) -> None:
        self._gaps, self._changes, self._idle = array("f"), array("f"), bytearray()
        self._last: tuple[float, float] | None = None
        self.period = 0.0
        """The median gap in seconds."""
        self.on_change: bool | None = None
        self.signs = Signs()
        """Of the latest window."""
        self.lead = 0
        """By how many full windows "on change" is ahead."""

    def add(self, time: float, value: float, *, idle: bool, likely: bool) -> None:
        last, self._last = self._last, (time, value)
        if last is None or time < last[0]:
            return
        self._gaps.append(time - last[0])
        self._changes.append(min(abs(value - last[1]), 1e38))
        self._idle.append(idle)
        if len(self._gaps) == _WINDOW:
            self.lead += 1 if self._judge(likely) else -1
            self.on_change = self.lead > 0 if self.lead else self.on_change
            del self._gaps[:], self._changes[:], self._idle[:]
        elif not self.lead and (self.on_change is None or len(self._gaps) >= _FEWEST_GAPS):
            verdict = self._judge(likely)
            self.on_change = verdict if len(self._gaps) >= _FEWEST_GAPS else None

    def interrupt(self) -> None:
        """The gap to come is the listener's, or an outage."""
        self._last = None

    def _judge(self, likely: bool) -> bool:
        gaps = self._gaps
        longest = max(gaps)
        self.period = median(
            [gap for gap, idle in zip(gaps, self._idle, strict=True) if not idle or gap > longest / 20]
            or gaps
        )
        signs = weigh(gaps, self._changes, self._idle, likely=likely)
        self.signs = signs if len(gaps) >= _FEWEST_GAPS else self.signs
        return signs.on_change
