"""A closed step's readings, as the filter takes them: one value per sensor, with its time and variance."""

import math
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.readings.on_change import Hold, held_variance, lasting_share
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.open_step import OpenStep

# A log whose readings lay further than this from their steps has taught its model their timing.
_ASYNCHRONOUS_LOG = 0.02
_ABSENT = repeat(math.nan)


@dataclass(slots=True)
class Observed:
    """One value per member of a roster, NaN where there is none. The rest is None if all are synchronous."""

    values: Floats
    counts: Indices | None = None
    """The readings behind each value: 0 for one that is held."""
    offsets: Floats | None = None
    """When each value was in effect taken, in steps from the step's time."""
    noise: Floats | None = None
    """Each value's own variance, over that of one reading."""
    wander: Floats | None = None
    """The steps of the plant's movement that lie between each value and the step's time."""
    bands: Floats | None = None
    """Of a held value, how far it may be off for many steps on end."""
    rises: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    """By slot, for sensors with readings on both sides of the step's time; see `Combined.rise`."""

    @classmethod
    def of(cls, step: OpenStep, roster: Roster, holds: dict[int, Hold], held: dict[int, float]) -> "Observed":
        """`holds` are the sensors that report on change, and `held` the values that stand for silent ones."""
        members = roster.members
        observed = cls(np.array([*map(step.values.get, members, _ABSENT)], float))
        if not (step.offsets or held):
            return observed
        size, slots = len(members), roster.slots
        counts, noise = np.ones(size, dtype=np.intp), np.ones(size)
        offsets = np.fromiter(map(step.offsets.get, members, repeat(0.0)), float, size)
        wander, bands = np.abs(offsets), np.zeros(size)
        model, facts = roster.model, roster.model.facts
        distances, variances = wander.copy(), model.variances
        for sensor, readings in step.several.items():
            if (slot := slots.get(sensor)) is not None:
                movement = float(facts.movement[slot] or roster.movement[slot] / variances[slot])
                if model.fitted and sensor in holds:
                    movement = float(facts.movement[slot])
                one = readings.combined(movement, on_change=sensor in holds)
                observed.values[slot], offsets[slot], noise[slot] = one.value, one.offset, one.noise
                if one.rise and not model.fitted:
                    observed.rises[slot] = one.rise
                counts[slot], distances[slot] = readings.count, one.distance
                wander[slot] = (one.variance - one.noise) / movement if movement else abs(one.offset)
        if model.fitted:
            # Its R is mostly what the model cannot explain, which does not average out.
            noise[:], wander = 1.0, np.maximum(distances - 2 * facts.timing, 0.0)
            offsets[(facts.timing > _ASYNCHRONOUS_LOG) | (facts.movement > 0)] = 0.0
        for sensor, hold in holds.items():
            slot = slots[sensor]
            band, moved = hold.band.width * roster.weights[slot], roster.movement[slot]
            learnt = model.fitted and facts.on_change[slot]
            if sensor in held and sensor not in step.values:
                observed.values[slot], counts[slot] = held[sensor], 0
                if not learnt:
                    usual = math.sqrt(moved + 2 * variances[slot]) / roster.weights[slot]
                    widest = hold.band.at_most(usual)
                    bands[slot] = widest * lasting_share(widest * roster.weights[slot], moved)
                    noise[slot] = held_variance(band, variances[slot], moved) / variances[slot]
                continue
            if not learnt and (counts[slot] > 1 or offsets[slot] < 0):
                # On a ramp a held value lags, and the noise that sets off a report leads. Neither is a bias.
                bands[slot] = hold.band.width / 2 * lasting_share(band, moved)
            if offsets[slot] < 0 and slot not in observed.rises:  # and it has held since
                offsets[slot] = 0.0
                wander[slot] = min(wander[slot], band**2 / 6 / moved) if moved and not learnt else 0.0
        observed.counts, observed.bands = counts, bands
        if offsets.any() or wander.any() or (noise != 1).any() or held:
            observed.offsets, observed.noise, observed.wander = offsets, noise, wander
        return observed
