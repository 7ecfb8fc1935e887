"""The search behind `certified` and `min-error`: grow greedily, prune, swap, and shake up.

A method supplies an exact score for a set and cheap estimates for moves. The estimates shortlist the moves,
and only the shortlist is scored. No clock is read and rounding breaks no tie, so results repeat.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.progress import Progress, silent
from fewsense.selection.analysis.effort import Effort
from fewsense.selection.constraints.units import Chosen, Units

_FRUITLESS_SHAKES = 12


def best_first(scores: Floats, among: Mask, count: int) -> list[int]:
    """The indices of the highest scores. Near ties go to the lower index, so rounding decides nothing."""
    indices = np.flatnonzero(among)
    tilted = scores[indices] - np.abs(scores[indices]) * 1e-5 * indices / len(scores)
    if len(indices) > count:
        leading = tilted >= np.partition(tilted, -count)[-count]
        indices, tilted = indices[leading], tilted[leading]
    return [int(index) for index in indices[np.argsort(-tilted, kind="stable")[:count]]]


def rounded_up(value: float) -> str:
    """A figure that can be asked for: three decimals, or three digits of a small one."""
    scale = 10 ** max(3, 2 - math.floor(math.log10(value or 1.0)))
    return f"{math.ceil(value * scale) / scale:.10g}"


class Score(NamedTuple):
    """Lower is better, and `faults`, such as unseen unstable modes, count before anything else."""

    faults: int
    value: float


@dataclass(frozen=True)
class Aim:
    """`limit` is the ε or the RMS error that is good enough, or None to spend the whole budget."""

    limit: float | None = None
    survive: int = 0
    seed: int = 0
    progress: Progress = silent


class Search(ABC):
    width: int
    """How many moves are scored at each step."""
    allowance: float
    """The effort for improving on the greedy set."""
    noise: float
    """A relative gain this small is taken for none."""

    def __init__(self, units: Units, effort: Effort, aim: Aim | None) -> None:
        aim = aim or Aim()
        self.units, self.effort, self.limit, self.survive = units, effort, aim.limit, aim.survive
        self._seed, self._progress = aim.seed, aim.progress

    @cached_property
    def _random(self) -> "np.random.Generator":
        """Made when first needed: numpy.random takes 3 MB, and the search for spares draws nothing."""
        return np.random.default_rng(self._seed)

    @abstractmethod
    def score(self, chosen: Chosen) -> Score: ...

    @abstractmethod
    def meets(self, chosen: Chosen) -> bool:
        """Whether this set is good enough to stop at."""

    @abstractmethod
    def gains(self, chosen: Chosen) -> Floats:
        """For each unit outside the set, about how much it would help. Below zero means not at all."""

    @abstractmethod
    def losses(self, chosen: Chosen) -> Floats:
        """For each unit in the set, about how much it would be missed."""

    @abstractmethod
    def saturated(self) -> Chosen:
        """A set that is good enough whatever it costs, or else the one that comes closest."""

    @abstractmethod
    def attained(self, chosen: Chosen) -> str:
        """How near this set comes to the goal, in words."""

    def batch(self, chosen: Chosen, worth: Floats, addable: Mask) -> list[int]:
        """Units to add unscored, because among many one more changes little. Empty for a small set."""
        return best_first(worth, addable, len(chosen) // 24) if len(chosen) >= 48 else []

    def shortlist(
        self, chosen: Chosen, worth: Floats, addable: Mask, leaving: int | None = None
    ) -> list[int]:
        """The units worth scoring as the next to join `chosen`, perhaps in the place of another."""
        return best_first(worth, addable, self.width)

    def best(self) -> Chosen:
        """The best set within the budgets, or the first that is good enough."""
        if self.limit is None and self.units.within_budget(self.units.everything):
            return self.units.everything
        chosen = self.grown(self.units.required, self.units)
        for rival in self.rivals(chosen):
            chosen = rival if self.units.within_budget(rival) and self._beats(rival, chosen) else chosen
        self.effort.allow(self.allowance)
        return self._improved(chosen, self.units)

    def rivals(self, chosen: Chosen) -> list[Chosen]:
        """Other sets to start from, beside the greedy one."""
        return []

    def cheapest(self, chosen: Chosen) -> Chosen:
        """From a set that is good enough, the cheapest that can be found."""
        self.effort.allow(self.allowance)
        while True:
            chosen = self.pruned(chosen)
            tighter = self.units.unlimited().cheaper_than(chosen)
            if not self.effort.left or not tighter.within_budget(tighter.required) or not tighter.most_cost:
                return chosen
            trial = self._improved(self.grown(self._trimmed(chosen, tighter), tighter), tighter)
            if not self.meets(trial):
                return chosen
            chosen = trial

    def grown(self, chosen: Chosen, units: Units, thrift: float = 1.0) -> Chosen:
        for larger in self.growth(chosen, units, thrift):
            chosen = larger
        return chosen

    def growth(self, chosen: Chosen, units: Units, thrift: float = 1.0) -> Iterator[Chosen]:
        """Add the best gain per price^thrift, again and again, until that is enough or nothing fits."""
        prices = units.prices**thrift
        while not self.meets(chosen) and (addable := units.addable(chosen)).any():
            worth = self.gains(chosen) / prices
            if chosen and not (addable := addable & (worth >= 0)).any():
                return
            joining = self.batch(chosen, worth, addable)
            joining = joining or [self._best_addition(chosen, self.shortlist(chosen, worth, addable), prices)]
            chosen = units.extended(chosen, joining)
            if not self.effort.fraction:
                self._progress(f"Adding sensors: {len(units.sensors(chosen))} so far", None)
            yield chosen

    def pruned(self, chosen: Chosen) -> Chosen:
        """Drop units while the rest is good enough: many at once while that works, and then singly."""
        count = len(chosen) // 16
        while count > 1 and self.effort.left:
            trial = chosen.difference(self._weakest_first(chosen)[:count])
            chosen, count = (trial, count) if trial != chosen and self.meets(trial) else (chosen, count // 2)
        for unit in self._weakest_first(chosen)[: 4 * self.width]:
            if self.effort.left and self.meets(chosen - {unit}):
                chosen -= {unit}
        return chosen

    def _beats(self, one: Chosen, other: Chosen) -> bool:
        if not one or not other:
            return bool(one)
        score = self.score(one)
        return (score.faults, score.value * (1 + self.noise)) < self.score(other)

    def _best_addition(self, chosen: Chosen, shortlist: list[int], prices: Floats) -> int:
        now = self.score(chosen)
        best, best_worth = shortlist[0], (-math.inf, -math.inf)
        for unit in shortlist:
            then = self.score(chosen | {unit})
            gain = (now.value - then.value) / prices[unit] if math.isfinite(now.value) else -then.value
            mended = (now.faults - then.faults) / prices[unit]
            if (mended, gain - self.noise * then.value / prices[unit]) > best_worth:
                best, best_worth = unit, (mended, gain)
        return best

    def _weakest_first(self, chosen: Chosen) -> list[int]:
        optional = self.units.mask(chosen - self.units.required)
        return best_first(-self.losses(chosen) / self.units.unlimited().prices, optional, len(chosen) or 1)

    def _trimmed(self, chosen: Chosen, units: Units) -> Chosen:
        """Drop what is missed least until the rest is within the budgets."""
        while not units.within_budget(chosen):
            options = [chosen - {unit} for unit in self._weakest_first(chosen)[: self.width]]
            chosen = options[0]
            for option in options[1:]:
                chosen = option if self._beats(option, chosen) else chosen
        return chosen

    def _improved(self, chosen: Chosen, units: Units) -> Chosen:
        best, fruitless = self._swapped(chosen, units), 0
        settled = {best}
        while fruitless < _FRUITLESS_SHAKES and self.effort.left and not self.meets(best):
            trial = self._swapped(self._shaken(best, units), units, settled)
            settled.add(trial)
            better = self.meets(trial) or self._beats(trial, best)
            best, fruitless = (trial, 0) if better else (best, fruitless + 1)
        return best

    def _swapped(self, chosen: Chosen, units: Units, settled: Container[Chosen] = ()) -> Chosen:
        """Exchange one unit for another until no exchange helps, as is known of the `settled` sets."""
        improving = True
        while improving:
            improving = False
            for leaving in self._weakest_first(chosen):
                if not self.effort.left or chosen in settled or self.meets(chosen):
                    return chosen
                self._progress(f"Trying swaps among {len(units.sensors(chosen))}", self.effort.fraction)
                rest = chosen - {leaving}
                addable = units.addable(rest) & ~units.mask([leaving])
                for joining in self.shortlist(rest, self.gains(rest), addable, leaving):
                    trial = self.grown(rest | {joining}, units)
                    if self.meets(trial):
                        return trial
                    if self._beats(trial, chosen):
                        chosen, improving = trial, True
        return chosen

    def _shaken(self, chosen: Chosen, units: Units) -> Chosen:
        """Drop a few units at random, force in a promising stranger, and grow back."""
        optional = self._random.permutation(sorted(chosen - units.required)).tolist()
        rest = chosen.difference(optional[: self._random.integers(2, 6)])
        strangers = best_first(self.gains(rest), units.addable(rest) & ~units.mask(chosen), 24)
        if strangers:
            rest |= {strangers[self._random.integers(len(strangers))]}
        return self.grown(rest, units, thrift=self._random.random())
