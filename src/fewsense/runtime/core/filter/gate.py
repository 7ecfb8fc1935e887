"""The outlier gate, and its way out.

A reading further from its prediction than the gate's width is rejected. The width grows when most sensors
are restless, since then the plant is to blame. A sensor stays rejected only while others contradict it, or
the model's own spread rules its value out. Otherwise the plant has jumped, and the prior is widened to
follow.
"""

import math
from bisect import bisect
from collections.abc import Iterable
from functools import cache, cached_property
from statistics import NormalDist

import numpy as np

from fewsense.arrays import Floats, Mask, median, row_variances
from fewsense.estimators.base import Estimate, Spread
from fewsense.estimators.spread import Diffuse
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.step import GateMemory, Latest

# The weight of each step in the site's restlessness: a storm is felt within five steps.
_RESTLESSNESS_RATE = 0.2
_MOST_TIMES_TYPICAL, _MEAN_OF_NORMAL = 3.0, 0.8
# Rejections in a row after which a spike is no longer the explanation.
_PERSISTENT = 3
# Steps until a jump that no other sensor sees is believed. Failover takes fewer, so a spare is heard first.
_UNCONFIRMED = 20
_MOST_TRIED = 8
# A change of this many of the plant's long-run deviations is not believed on one sensor's word.
_IMPLAUSIBLE = 6.0
# Where a plant has no long-run spread, a change of unknown size is taken as this many present deviations.
_UNBOUNDED_CHANGE = 30.0

Screening = tuple[Estimate, Mask | None, GateMemory, bool]
"""The prior to go on from, the rejected, the new memory, and whether the plant has jumped."""


def screen(
    roster: Roster,
    prior: Estimate,
    readings: Floats,
    surprise: Floats,
    deviations: Floats,
    memory: GateMemory,
    width: float,
) -> Screening:
    """Judge one step's weighted readings by their normalised innovations, which are NaN where none came.

    A `width` of 0 rejects nothing.
    """
    ranked: list[float] = np.abs(surprise).tolist()
    if math.isnan(sum(ranked)):
        ranked = [size for size in ranked if size == size]
    if not ranked:
        return prior, None, memory, False

    ranked.sort()
    restlessness, typical = memory.restlessness, ranked[(len(ranked) - 1) // 2]
    limit = (width or math.inf) * (restlessness if restlessness > 1 else 1.0)
    if typical <= limit:
        restlessness += _RESTLESSNESS_RATE * (_unrest(ranked, typical, limit) - restlessness)
    if not width or (ranked[-1] <= limit and ranked[-1] <= _IMPLAUSIBLE and not memory.streaks):
        return prior, None, GateMemory(restlessness, memory.streaks), False

    sizes, streaks = np.abs(surprise), np.zeros(len(surprise), dtype=int)
    for sensor, streak in memory.streaks.items():
        if sensor in roster.slots:
            streaks[roster.slots[sensor]] = streak
    outside = _outside(roster, readings)
    rejected = sizes > np.where(outside, min(limit, _IMPLAUSIBLE), limit)
    streaks = np.where(np.isnan(sizes), streaks, np.where(rejected, streaks + 1, 0))
    if not streaks.any():
        return prior, None, GateMemory(restlessness), False

    latest, repeated = Latest(roster.indices, surprise, readings), np.zeros(len(sizes), dtype=bool)
    if (earlier := memory.latest) is not None and earlier.sensors is roster.indices:
        absent, repeated = np.isnan(sizes), readings == earlier.readings
        latest = Latest(
            roster.indices,
            np.where(absent, earlier.surprise, surprise),
            np.where(absent, earlier.readings, readings),
        )
    test = _JumpTest(roster, prior, latest, deviations, streaks)
    movers = test.movers(rejected & (streaks >= _PERSISTENT), repeated)
    if movers is not None:
        growth = median((surprise * deviations)[movers] ** 2 / test.shares[movers])
        prior = Estimate(prior.x, Spread(prior.spread.P + growth * test.shape))
        # Sensors that were out well before the jump began stay out, and so do error codes.
        rejected &= (
            (np.abs(surprise * deviations) > limit * np.sqrt(deviations**2 + growth * test.shares))
            | (streaks > median(streaks[movers]) + _PERSISTENT)
            | (test.implausible & repeated)
        )
        streaks = np.where(rejected, streaks, 0)
    kept = {roster.members[slot]: int(streaks[slot]) for slot in np.flatnonzero(streaks)}
    if movers is not None:
        return prior, rejected, GateMemory(restlessness, kept), True
    return prior, rejected, GateMemory(restlessness, kept, latest, test.unsure(repeated)), False


def after_unknown_change(roster: Roster, prior: Estimate, sensors: Iterable[int]) -> Estimate:
    """What these sensors measure may now be anywhere in its usual range, until readings say where."""
    P = prior.spread.P
    for slot in map(roster.slots.__getitem__, sensors):
        shape = roster.spread if roster.spread is not None else _UNBOUNDED_CHANGE**2 * P
        link = shape @ roster.model.C[slot]
        if (variance := link @ roster.model.C[slot]) > 0:
            P = P + np.outer(link, link / variance)
    return prior if isinstance(prior.spread, Diffuse) else Estimate(prior.x, Spread(P))


def _unrest(ranked: list[float], typical: float, limit: float) -> float:
    """The mean size of the innovations within the limit, over a unit normal's. No one of them can set it."""
    most = _MOST_TIMES_TYPICAL * typical / _usual_median(len(ranked))
    counted = bisect(ranked, limit)
    whole = bisect(ranked, most, 0, counted)
    return (sum(ranked[:whole]) + most * (counted - whole)) / counted / _MEAN_OF_NORMAL


@cache
def _usual_median(count: int) -> float:
    """The lower median of so many sizes of unit normals, roughly."""
    return NormalDist().inv_cdf(0.5 + 0.5 * ((count - 1) // 2 + 1.1) / (count + 1))


def _outside(roster: Roster, readings: Floats) -> Mask:
    valid = roster.model.facts.valid
    return (readings < valid[:, 0]) | (readings > valid[:, 1])


class _JumpTest:
    """Do the rejected sensors show a jump of the plant, or a fault of their own?"""

    def __init__(
        self, roster: Roster, prior: Estimate, latest: Latest, deviations: Floats, streaks: Floats
    ) -> None:
        self._roster, self._surprise, self._deviations = roster, latest.surprise, deviations
        self._readings, self._streaks = latest.readings, streaks
        self._heard = ~np.isnan(latest.surprise)
        # How the states would jump together. Those of a plant with integrators are taken to jump apart: a
        # position tied to its velocity, as in Q or P, would turn a step into a runaway.
        unsure = prior.spread.P.diagonal()
        self.shape = (
            np.diag(unsure + 1e-12 * (unsure.max() or 1.0)) if roster.spread is None else roster.spread
        )
        self.shares = row_variances(roster.model.C, self.shape)

    @cached_property
    def implausible(self) -> Mask:
        roster, change = self._roster, np.abs(self._surprise * self._deviations)
        beyond: Mask = change > _IMPLAUSIBLE * np.sqrt(roster.long_run + roster.model.variances)
        return beyond | _outside(roster, self._readings)

    def movers(self, persistent: Mask, repeated: Mask) -> Mask | None:
        """Those of the `persistent` that show a real jump, or None if a fault explains them better."""
        streaks = self._streaks
        code = self.implausible & repeated
        persistent = persistent & (self.shares > 0) & ~code
        if not persistent.any():
            return None
        out = self._heard & (streaks >= _PERSISTENT) & ~code
        if 2 * out.sum() > self._heard.sum() and (out.sum() > 1 or not self.implausible[out].any()):
            newest: Mask = persistent & (streaks <= streaks[persistent].min() + _PERSISTENT)
            return newest
        for slot in sorted(np.flatnonzero(persistent).tolist(), key=lambda slot: streaks[slot])[:_MOST_TRIED]:
            backing, against = self._votes(slot, code)
            # Others that agree with a sensor long since out do so by chance; if not, their own turn comes.
            backed = backing > against and streaks[slot] < 2 * _PERSISTENT
            alone = not (backing or against or self.implausible[slot])
            if backed or (alone and streaks[slot] >= _UNCONFIRMED):
                movers: Mask = np.arange(len(streaks)) == slot
                return movers
        return None

    def unsure(self, repeated: Mask) -> bool:
        out = (self._streaks > 0) & ~(self.implausible & repeated)
        if 2 * out.sum() > self._heard.sum():
            return True
        for slot in np.flatnonzero(out & self._heard & (self.shares > 0))[:_MOST_TRIED].tolist():
            backing, against = self._votes(slot, np.zeros_like(out))
            if backing > against or not (against or self.implausible[slot]):
                return True
        return False

    def _votes(self, slot: int, barred: Mask) -> tuple[float, float]:
        """The weight of the sensors that moved with this one, and of those that should have and did not."""
        C, shares, surprise, deviations = self._roster.model.C, self.shares, self._surprise, self._deviations
        # The likeliest jump that explains this sensor would have moved the others by `expected` deviations.
        together = C @ (self.shape @ C[slot])
        expected = together / shares[slot] * surprise[slot] * deviations[slot] / deviations
        closeness = together**2 / (shares[slot] * np.where(shares > 0, shares, np.inf))
        linked = self._heard & ~barred & (np.abs(expected) > 3) & (closeness > 0.01)
        linked[slot] = False
        agree = surprise[linked] / expected[linked]
        agree = (agree > 0.3) & (agree < 10)
        votes = closeness[linked] ** 2
        return float(votes[agree].sum()), float(votes[~agree].sum())
