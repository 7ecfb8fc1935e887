"""Does one sensor read off? A filter spreads a bias over its residuals, so the largest may be innocent.

With μ a sensor's mean residual and e its error by chance, a bias is suspected when one |μ| / e stands out, or
when Σ share · (μ / e)² does, which is χ² with Σ share degrees of freedom. It is isolated when a bias on one
sensor explains all the means far better than a bias on any other, and found firm if that holds twice running.
"""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from fewsense.arrays import Floats, column_sums, largest, median, row_sums, square_root
from fewsense.runtime.core.checks.block import MEDIAN_OF_NORMAL, Block
from fewsense.runtime.core.checks.bounds import mean_square_quantile
from fewsense.runtime.core.checks.memory import FAST, SLOW, Memory
from fewsense.runtime.core.checks.signatures import Signatures
from fewsense.runtime.core.finding import Cause, Fault, Finding

MOST_NAMED = 10
MAJORITY = 3
"""With fewer sensors than this, none can be outvoted."""
# Per block. A false suspicion only costs some untrusted steps and an audit.
_FALSE_SUSPICIONS, _FALSE_ISOLATIONS = 1e-3, 1e-7
# In the sensor's noise deviations. A smaller bias does little harm, and real sensors all have one.
_HARMFUL_BIAS, _SMALLEST_BIAS = 2.0, 2.5
# With more degrees of freedom than this, a harmful bias stands out by itself.
_LITTLE_REDUNDANCY = 8
_CANDIDATES = 8
# A mean of no more readings than this says nothing.
_FEWEST_READINGS = 2
# A sensor that is fused in a smaller share of the steps than this pulls the estimate nowhere.
_SELDOM_FUSED = 0.01
# The weight of each block in that share.
_PRESENCE_RATE = 0.25
# Twice the log of the odds against the next best candidate.
CLEAR_LEAD = 10.0
# The share of a sensor's variance that others must see. Otherwise its bias may be the plant's own move.
_REDUNDANT = 0.1


@dataclass(frozen=True, slots=True)
class Score:
    """Of recent residuals, in expected deviations: 0 and 1 for a sound sensor."""

    mean: float
    rms: float


class BiasCheck:
    def __init__(self, *, suspicious: bool = True) -> None:
        """Unless `suspicious`, it reports only what it has isolated."""
        self._suspicious = suspicious
        self.reset()

    def reset(self) -> None:
        self._memory = Memory(np.arange(0))
        self._isolated: dict[int, Fault] = {}

    def score(self, sensor: int) -> Score | None:
        """None if the sensor was never heard here."""
        memory = self._memory
        slot = memory.sensors.searchsorted(sensor)
        if sensor not in memory.sensors[slot : slot + 1] or memory.weight[SLOW, slot] < 0.5:
            return None
        return Score(float(memory.mean[SLOW, slot]), math.sqrt(memory.power[SLOW, slot]))

    def examine(self, block: Block) -> list[Finding]:
        residuals, sensors = block.residuals, block.sensors
        if self._memory.sensors is not sensors:
            # Means over unequal spans would point to whichever sensor is newest.
            self._memory = Memory(sensors)
            self._share, self._presence = np.ones((2, len(sensors)))
        memory, counts = self._memory, residuals.counts
        memory.add(residuals)
        share, fused = column_sums(residuals.share) / counts, counts
        if not residuals.complete:
            share, fused = np.where(counts, share, self._share), column_sums(residuals.fused)
            # Gaps come and go, but a sensor that the gate rejects has stopped pulling the estimate at once.
            self._presence = np.fmin(self._presence, fused / counts)
        self._share = share
        self._presence = (1 - _PRESENCE_RATE) * self._presence + _PRESENCE_RATE / len(block.steps) * fused
        mean, variance = memory.mean, memory.variance
        if not residuals.complete or len(block.steps) <= _FEWEST_READINGS:
            mean = mean * (memory.weight[SLOW] > _FEWEST_READINGS)
        if slow := block.widths.persistence:
            variance = slow + (1 - slow) * variance
        scores = mean * mean / variance

        findings, before, self._isolated = [], self._isolated, {}
        if isolated := self._isolate(block, mean, variance, scores):
            unheard = set(sensors[counts == 0].tolist())
            self._isolated = {s: fault for s, fault in isolated.items() if s in before or s not in unheard}
            findings = [
                Finding.of(s, fault, firm=s in before.keys() - unheard and _is_redundant(block, s))
                for s, fault in self._isolated.items()
            ]
        for sensor in self._suspects(block, mean, variance, scores) if self._suspicious else ():
            findings.append(Finding(Cause.BIASED, False, sensor))
        return findings

    def _suspects(self, block: Block, mean: Floats, variance: Floats, scores: Floats) -> list[int]:
        """The sensors whose means show a bias somewhere, the plainest first. `scores` are (μ / e)²."""
        counted = self._presence > _SELDOM_FUSED
        share = self._share * counted.astype(float)
        together, limit = False, _deviate(_FALSE_SUSPICIONS / (2 * len(share)))
        if (dof := max(1.0, float(row_sums(share)))) <= _LITTLE_REDUNDANCY:
            fast, slow = scores.dot(share).tolist()
            usual = dof * mean_square_quantile(dof, _deviate(_FALSE_SUSPICIONS))
            # The long memory counts only while the short one has not forgotten it.
            together = fast > usual or (slow > usual and 4 * fast > usual)
        if not (together or largest(scores) > limit**2):
            return []
        each = np.abs(mean) * counted / np.maximum(limit * np.sqrt(variance), _HARMFUL_BIAS * np.sqrt(share))
        each = np.maximum(each[FAST], np.minimum(each[SLOW], 2 * each[FAST]))
        if not (together or largest(each) > 1):
            return []
        ranked = np.argsort(-each)[: min(int(np.count_nonzero(each > largest(each) / 2)), _CANDIDATES)]
        suspects: list[int] = block.sensors[ranked].tolist()
        return suspects

    def _isolate(self, block: Block, mean: Floats, variance: Floats, scores: Floats) -> dict[int, Fault]:
        """Explain the largest mean by a bias, take that from all the means, and look again."""
        sensors, residuals, memory = block.sensors, block.residuals, self._memory
        threshold = _deviate(_FALSE_ISOLATIONS / (2 * len(sensors)))
        if len(sensors) < MAJORITY or not largest(scores[SLOW]) > (threshold / 2) ** 2:
            return {}
        # Where the filter absorbs most of a bias, a faint trace is worth a closer look.
        (fast, slow), chance = mean, np.sqrt(variance[SLOW])
        limit = np.clip(self._share, threshold * chance / 2, threshold * chance)
        if not (np.abs(slow) > limit).any():
            return {}
        noise = 1 / (1 / residuals.noise).mean(axis=0)
        try:
            P = block.steps[-1].estimate.spread.P
            signatures = Signatures(block.rows, P, self._presence, self._share, noise)
        except np.linalg.LinAlgError:
            return {}
        known = memory.weight[SLOW] > _FEWEST_READINGS
        # Taking one fault away must not conjure up another in a sensor that showed nothing.
        unexplained, showing = known.copy(), np.abs(slow) > limit / 2
        found: dict[int, tuple[float, float]] = {}
        for _ in range(MOST_NAMED):
            excess = np.minimum(np.abs(slow), np.sign(slow) * fast) / limit * (unexplained & showing)
            if not excess.max() > 1:
                break
            ranked = np.argsort(-np.abs(slow) / chance * unexplained)[:_CANDIDATES].tolist()
            candidates = [slot for slot in {*ranked, int(excess.argmax())} if unexplained[slot]]
            shapes, tests = signatures.of_each(candidates).swapaxes(0, 1)
            fits = (tests / chance @ slow) ** 2
            best, age = np.unravel_index(fits.argmax(), fits.shape)
            slot, shape, test = candidates[best], shapes[best, age], tests[best, age] / chance
            if not (response := shape @ test) > 0:  # the filter would absorb all of a bias
                break
            bias, lasting_bias = np.array([fast, slow]) @ test / response
            fast, slow = fast - bias * shape, slow - lasting_bias * shape
            unexplained[slot] = False
            rivals = np.where(np.arange(len(fits)) == best, 0.0, fits.max(axis=1))
            lead = fits[best, age] - rivals.max()
            bias *= math.sqrt(noise[slot] / block.rows.noise[slot])
            if lead > CLEAR_LEAD and (showing[slot] or not found) and abs(bias) >= _SMALLEST_BIAS:
                found[slot] = float(bias), math.sqrt(fits[best, age])
        peers = np.abs(slow / chance)[unexplained]
        if not found or len(peers) < MAJORITY - 1 or len(found) > known.sum() / 3:
            return {}
        # The median of a few peers is often high by chance.
        unrest = max(1.0, median(peers) / MEDIAN_OF_NORMAL / (1 + 5 / max(len(peers), 7)))
        scatter = np.sqrt(np.maximum(memory.power[FAST] - mean[FAST] ** 2, 1.0))
        return {
            int(sensors[slot]): Fault(bias, float(scatter[slot]))
            for slot, (bias, score) in found.items()
            if score > threshold * unrest
        }


def _is_redundant(block: Block, sensor: int) -> bool:
    """Whether the filter's other sensors see what this one does, now or as the plant carries it on."""
    model, spread = block.model, block.model.stationary_covariance
    others = model.C[[s for s in block.sensors.tolist() if s != sensor and s not in block.mains[-1].faulty]]
    root = np.diag(block.steps[-1].estimate.spread.std) if spread is None else square_root(spread)
    own, seen = model.C[sensor] @ root, np.vstack([others, others @ model.A]) @ root
    explained = seen.T @ np.linalg.lstsq(seen.T, own, rcond=1e-3)[0]
    return bool(explained @ explained > _REDUNDANT * (own @ own))


@cache
def _deviate(probability: float) -> float:
    return -NormalDist().inv_cdf(probability)
