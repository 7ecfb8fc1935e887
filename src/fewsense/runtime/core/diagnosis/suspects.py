"""Name the sensors that read off or erratically, from a filter's residuals.

A sensor is named when its mean residual is beyond chance, beyond its own usual wander and well beyond that of
its peers, and when a bias on it explains all residuals better than a bias on any other.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fewsense.arrays import Floats, Mask, median
from fewsense.estimators.base import Spread
from fewsense.runtime.core.diagnosis.residual_memory import FAST, SLOW, Memory
from fewsense.runtime.core.diagnosis.residuals import Block, Rows
from fewsense.runtime.core.diagnosis.signatures import Signatures
from fewsense.runtime.core.diagnosis.suspicion import Suspicion
from fewsense.runtime.core.faults import Fault
from fewsense.runtime.core.filter.gate import MEDIAN_OF_NORMAL

MOST_NAMED = 10
_FALSE_PER_BLOCK = 1e-7
# In the sensor's noise deviations. A smaller bias does little harm, and real sensors all have one.
_SMALLEST_BIAS = 2.5
_ERRATIC = 3.0
# With fewer sensors there is no majority to say which one is wrong.
_MAJORITY = 3
_CANDIDATES = 8
# Twice the log of the odds against the next best suspect.
_CLEAR_LEAD = 10.0
_SIGNATURE_BLOCKS = 10


@dataclass(frozen=True, slots=True)
class Score:
    """Of recent residuals, in expected deviations: 0 and 1 for a sound sensor."""

    mean: float
    rms: float


class _View(NamedTuple):
    """What a Memory shows, for one block or for each of many."""

    memory: Memory
    mean: Floats
    power: Floats
    errors: Floats
    usual: Floats
    limit: Floats
    """A slow mean beyond this is worth a closer look."""

    def worth_a_look(self) -> Any:
        return ((np.abs(self.mean[SLOW]) > self.limit) | (self.power[SLOW] > _ERRATIC**2)).any(axis=-1)

    def evidence(self) -> tuple[Floats, Floats, Floats, Floats]:
        """As `Suspicion` weighs it."""
        counted = (self.memory.fused > 0) & (self.memory.weight[SLOW] > 2)
        return self.mean * counted, self.errors, self.memory.share * counted, self.usual


class Suspects:
    def __init__(self, rows: Rows, earlier: "Suspects | None" = None) -> None:
        """`earlier` followed other sensors of the same filter, and hands over what it knew of these."""
        self._rows, count = rows, len(rows.sensors)
        self._threshold = -NormalDist().inv_cdf(_FALSE_PER_BLOCK / (2 * count))
        self._memory, self.suspicion = Memory.blank(count), Suspicion(rows.sensors, fitted=rows.model.fitted)
        self.named: dict[int, Fault] = {}
        """By index in the full model. Replaced, never changed, so another thread may read it."""
        self.tied: list[int] = []
        """Two sensors between which the readings cannot decide, though a bias on one is plain."""
        self._signatures: Signatures | None = None
        self._signed_at = 0
        self._sound_blocks: Counter[int] = Counter()
        self._clearances: Counter[int] = Counter()
        self._accused: set[int] = set()
        if earlier is not None:
            kept, here, there = np.intersect1d(
                rows.sensors, earlier._rows.sensors, assume_unique=True, return_indices=True
            )
            self._memory.state[:, here] = earlier._memory.state[:, there]
            self.named = {sensor: fault for sensor, fault in earlier.named.items() if sensor in kept}
            self.suspicion.suspected = [sensor for sensor in earlier.suspected if sensor in kept]

    @property
    def suspected(self) -> list[int]:
        return self.suspicion.suspected

    @property
    def in_doubt(self) -> set[int]:
        return self._accused.union(self.named)

    def score(self, sensor: int) -> Score | None:
        """None if the sensor was never heard here."""
        slot, memory = self._rows.sensors.searchsorted(sensor), self._memory
        if sensor not in self._rows.sensors[slot : slot + 1] or (weight := memory.weight[SLOW, slot]) < 0.5:
            return None
        return Score(float(memory.sum[SLOW, slot] / weight), math.sqrt(memory.squares[SLOW, slot] / weight))

    def forgive_others(self, faulty: Collection[int]) -> None:
        """The memories still hold a fault that is over, and all that it spread to the other sensors."""
        others, memory = ~np.isin(self._rows.sensors, list(faulty)), self._memory
        memory.sum[:, others] = 0
        memory.squares[:, others] = np.minimum(memory.squares, memory.weight)[:, others]
        self.suspicion.suspected, self.tied, self._accused, self._signatures = [], [], set(), None

    def pardon(self, sensor: int) -> None:
        self.named = {other: fault for other, fault in self.named.items() if other != sensor}
        self.forgive_others(self.named)

    def add(self, block: Block, spread: Spread) -> None:
        memory, heard, found = self._memory, block.counts > 0, {}
        memory.remember(block)
        view, self.tied = self._view(memory), []
        if len(heard) >= _MAJORITY and (self.named or view.worth_a_look()):
            sensors, found = self._rows.sensors, self._look(view, block, spread)
            self._settle(
                {int(sensors[slot]): fault for slot, fault in found.items()}, sensors[~heard].tolist()
            )
            heard[list(found)] = False
        else:
            self._accused = set()
        self.suspicion.weigh(*view.evidence())
        memory.learn(view.mean, heard)

    def add_while_calm(self, blocks: Block, spreads: Sequence[Spread]) -> int:
        """Take a stack of blocks up to the first that would put a sensor in doubt, and say how many."""
        future = self._memory.ahead(blocks)
        view = self._view(future)
        calm = self.suspicion.calm_blocks(*view.evidence())
        count = len(calm)
        for at in np.flatnonzero(view.worth_a_look()[:count]).tolist():
            if len(self._rows.sensors) >= _MAJORITY and (
                self._look(self._view(future.at(at)), blocks.at(at), spreads[at]) or self.tied
            ):
                count = at
                break
        self.tied = []
        if count:
            self._memory, self.suspicion.standing = future.at(count - 1), calm[count - 1]
            self._memory.learn(view.mean[:, count - 1], blocks.counts[count - 1] > 0)
        return count

    def _view(self, memory: Memory) -> _View:
        (mean, power, errors), usual = memory.moments(), memory.usual_shift()
        # Where the filter absorbs most of a bias, a faint trace is worth a closer look, unless the model is a
        # fitted one, whose own misfit leaves such traces.
        plain = self._threshold * errors[SLOW]
        faint = plain if self._rows.model.fitted else np.minimum(np.maximum(memory.share, plain / 2), plain)
        return _View(memory, mean, power, errors, usual, np.maximum(faint, usual))

    def _look(self, view: _View, block: Block, spread: Spread) -> dict[int, Fault]:
        """The faults that show now, by slot."""
        named = np.zeros(len(self._rows.sensors), dtype=bool)
        named[self._rows.sensors.searchsorted(list(self.named))] = True
        found = _erratic(view, named) | self._biased(view, named, block, spread)
        for slot in np.flatnonzero(_recovered(block, view.power[SLOW])).tolist() if found else ():
            found.pop(slot, None)
        return found

    def _biased(self, view: _View, named: Mask, block: Block, spread: Spread) -> dict[int, Fault]:
        """Explain the largest mean by a bias, take that away from all the means, and look again."""
        memory, mean, power, error, limit = view.memory, view.mean, view.power, view.errors[SLOW], view.limit
        ease, out = np.where(named, 0.5, 1.0), named & ~block.fused.any(axis=0)
        fast, slow = mean.copy()
        known = memory.weight[SLOW] > 2
        scatter = np.sqrt(np.maximum(power[FAST] - mean[FAST] ** 2, 1.0))
        found: dict[int, tuple[float, float]] = {}
        open_to_blame = known.copy()
        # Taking one fault away must not conjure up another in a sensor that showed nothing.
        showing = np.abs(slow) > limit * ease / 2
        for _ in range(MOST_NAMED):
            excess = np.minimum(np.abs(slow), np.sign(slow) * fast) / (limit * ease)
            excess *= open_to_blame & showing
            if not excess.max() > 1:
                break
            ranked = np.argsort(-np.abs(slow) / error * open_to_blame)[:_CANDIDATES].tolist()
            candidates = [slot for slot in {*ranked, int(excess.argmax())} if open_to_blame[slot]]
            if (signatures := self._signatures_of(candidates, memory, block.noise, spread)) is None:
                break
            shapes, tests = signatures[:, 0], signatures[:, 1] / error
            fits = (tests @ slow) ** 2
            # What a sensor reads once it is named and out of the filter is no evidence against another.
            eligible = out[candidates] if out[excess.argmax()] else np.ones(len(candidates), dtype=bool)
            best, age = np.unravel_index((fits * eligible[:, None]).argmax(), fits.shape)
            slot, shape, test = candidates[best], shapes[best, age], tests[best, age]
            if not (response := shape @ test) > 0:  # the filter would absorb all of a bias
                break
            bias, lasting_bias = np.array([fast, slow]) @ test / response
            fast, slow = fast - bias * shape, slow - lasting_bias * shape
            open_to_blame[slot] = False
            rivals = np.where(np.arange(len(fits)) == best, 0.0, fits.max(axis=1))
            lead = fits[best, age] - rivals.max()
            if lead <= _CLEAR_LEAD and rivals.max() > self._threshold**2 and not self.tied:
                self.tied = self._rows.sensors[[slot, candidates[rivals.argmax()]]].tolist()
            plain = named[slot] or (lead > _CLEAR_LEAD and (showing[slot] or not found))
            bias *= math.sqrt(block.noise[slot] / self._rows.noise[slot])
            if plain and abs(bias) >= _SMALLEST_BIAS * ease[slot]:
                found[slot] = float(bias), math.sqrt(fits[best, age]) / ease[slot]
        if not (found or self.tied):
            return {}
        peers = np.abs(slow / error)[open_to_blame]
        if len(peers) < 2 or len(found) > known.sum() / 3:
            self.tied = []
            return {}
        # The median of a few peers is often high by chance.
        unrest = max(1.0, median(peers) / MEDIAN_OF_NORMAL / (1 + 5 / max(len(peers), 7)))
        if unrest > 2:
            self.tied = []
        return {
            slot: Fault(bias, float(scatter[slot]))
            for slot, (bias, score) in found.items()
            if score > self._threshold * unrest
        }

    def _signatures_of(
        self, slots: list[int], memory: Memory, noise: Floats, spread: Spread
    ) -> Floats | None:
        try:
            if self._signatures is None or self._signed_at != memory.blocks // _SIGNATURE_BLOCKS:
                self._signatures = Signatures(self._rows, spread.P, memory.fused, memory.share, noise)
                self._signed_at = memory.blocks // _SIGNATURE_BLOCKS
        except np.linalg.LinAlgError:
            return None
        signatures = self._signatures.of_each(slots)
        return signatures if np.isfinite(signatures).all() else None

    def _settle(self, found: dict[int, Fault], unheard: list[int]) -> None:
        """Naming takes two blocks in a row with the sensor heard. So does clearing, or more on a relapse."""
        found = {sensor: found[sensor] for sensor in found.keys() - unheard}
        for sensor in self.named.keys() - unheard:
            self._sound_blocks[sensor] = 0 if sensor in found else self._sound_blocks[sensor] + 1
        cleared = [s for s in self.named if self._sound_blocks[s] >= 2 ** min(1 + self._clearances[s], 3)]
        named = {sensor: fault for sensor, fault in self.named.items() if sensor not in cleared}
        self.named = named | {s: fault for s, fault in found.items() if s in named or s in self._accused}
        self._accused = found.keys() | self._accused.intersection(unheard)
        for sensor in cleared:
            self._clearances[sensor] += 1
            del self._sound_blocks[sensor]
        if cleared:
            self.forgive_others(self.named)


def _erratic(view: _View, named: Mask) -> dict[int, Fault]:
    """Noise on one sensor shows most in its own residual, so only the worst one is newly named."""
    if not (named.any() or view.power.max() > _ERRATIC**2):
        return {}
    fast, slow = np.maximum(view.power - view.mean**2, 0)
    known = view.memory.weight[SLOW] > 15
    if known.sum() < _MAJORITY:
        return {}
    usual = max(1.0, median(fast[known]), median(slow[known]))
    excess = np.minimum(fast, slow) * known / (_ERRATIC**2 * usual * (1 + 4 * view.memory.wander))
    slots = np.flatnonzero(named & (excess > 0.3)).tolist()
    if excess.max() > 1:
        slots.append(int(excess.argmax()))
    return {slot: Fault(None, math.sqrt(fast[slot])) for slot in slots}


def _recovered(block: Block, power: Floats) -> Mask:
    """Sensors whose fault was too large to hide in a block, and is not in this one."""
    counts = block.counts
    now = np.square(block.residual).sum(axis=0) / np.maximum(counts, 1)
    recovered: Mask = (counts >= 3) & (power > 4) & (now < np.minimum(power / 3, 3))
    return recovered
