"""The cycle of extra sensors that `--rotating J` adds to a fixed set.

An unchosen sensor's error is mostly its own slow offset, so one reading now and then is worth much. The
covariance recursion is run with the fixed set, and each step adds J readings in turn, each with the largest

    c P Λ P cᵀ / (c P cᵀ + r),    Λ = Σ_{t<T} (Fᵗ)ᵀ M Fᵗ,

which is how far it lowers the objective over the next T steps of the fixed filter's closed loop F. A share of
the picks is kept for sensors not yet heard in this cycle, so that it visits them all.

A device slower than the step stays for as long as it takes to report once. That costs one reading too.
The cycle's length shares no factor with the steps in a day or a week, so each sensor is heard at every hour.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, row_variances
from fewsense.estimators import riccati
from fewsense.progress import Progress
from fewsense.selection.analysis.cycle import WARM_UP_STEPS, settled_cycle, step_cost
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.analysis.noise import steps_to_hear
from fewsense.selection.constraints.rules import Rules
from fewsense.selection.constraints.units import Units
from fewsense.selection.searches.search import best_first

# Picks per sensor in a cycle, and log₂ T. The likeliest to win come first, as a large site tries only those.
_TRIALS = ((3.0, 3), (3.0, 6), (1.5, 3), (3.0, 0))
_EFFORT = 1e11
# Each step weighs this many favourites and as many of those waiting, so its cost does not grow with the site.
_POOL = 128
# A step scores its pool at most this often. A larger J is picked in batches.
_ROUNDS = 8
# A subscription takes a round trip to the broker, so on a fast plant a turn lasts several steps.
_SHORTEST_TURN_S, _LONGEST_HOLD = 0.05, 500
_DAY_S = 86_400


def steps_per_turn(dt: float) -> int:
    return min(_LONGEST_HOLD, math.ceil(_SHORTEST_TURN_S / dt - 1e-9) or 1)


class Rotations:
    """The cycles of `extra` readings a step that can go with these fixed sensors."""

    def __init__(self, forecast: Forecast, rules: Rules, fixed: Indices, extra: int) -> None:
        self._forecast, self._fixed, self._extra = forecast, fixed, extra
        self._units = units = Units(forecast.model.m, rules)
        self._free = units.allowed & ~units.mask(units.unit_of[fixed])
        self._total = int(units.sizes[self._free].sum())
        steps = 15 * self._total / extra * steps_per_turn(forecast.model.dt)
        steps *= len(forecast.model.models) ** 0.5  # each point is judged, but only the middle one scheduled
        self._trials = _TRIALS[: int(_EFFORT / (steps * step_cost(forecast, len(fixed) + extra + _POOL) + 1))]

    @property
    def affordable(self) -> bool:
        """Whether a cycle can be scheduled and judged within the effort."""
        return bool(self._trials)

    def first(self) -> list[Indices]:
        """Each step's sensors, in the cycle likeliest to be best. Empty if no sensor is left to rotate."""
        return self._cycle(*_TRIALS[0])

    def best(self, progress: Progress) -> list[Indices]:
        """The same, from the best of a few cycles."""
        if len(self._trials) < 2:
            return self.first()
        best, least = [], math.inf
        for done, trial in enumerate(self._trials):
            progress("Scheduling the rotating sensors", done / len(self._trials))
            if (error := self.error(turns := self._cycle(*trial))) < least * (1 - 1e-4):
                best, least = turns, error
        return best

    def error(self, turns: list[Indices]) -> float:
        """That of the readings not heard, if the sensors' errors count, and otherwise the objective's."""
        forecast = self._forecast
        cycle = settled_cycle(forecast, self._fixed, forecast.steady(self._fixed).posterior, turns)
        unheard = cycle.unchosen(forecast.sensor_weights) if forecast.objective.kind == "sensors" else None
        return unheard or forecast.rms(cycle.posterior)

    def _cycle(self, picks: float, doublings: int) -> list[Indices]:
        if self._total <= self._extra:
            return [self._units.sensors(np.flatnonzero(self._free))] if self._total else []
        return self._scheduler.schedule(math.ceil(picks * self._total / self._extra), doublings)

    @cached_property
    def _scheduler(self) -> "_Scheduler":
        units = self._units
        points = self._forecast.points(self._forecast.steady(self._fixed).posterior)
        worth = units.totals(self._forecast.effects(self._fixed)) / np.maximum(units.sizes, 1)
        ranked = best_first(worth, self._free, units.count)
        return _Scheduler(points[len(points) // 2][0], self._fixed, self._extra, units, ranked)


class _Scheduler:
    """`ranked` lists the units that rotate, the most useful first."""

    def __init__(
        self, forecast: Forecast, fixed: Indices, extra: int, units: Units, ranked: list[int]
    ) -> None:
        self._forecast, self._extra, model = forecast, extra, forecast.model
        self._ranked, self._sizes = ranked, units.sizes.astype(np.intp)
        self._members = np.split(np.argsort(units.unit_of, kind="stable"), np.cumsum(self._sizes)[:-1])
        self._plant = forecast.plant_beside(fixed)
        self._always, self._steady = riccati.whitened_rows(self._plant, fixed), forecast.steady(fixed)
        self._hold = steps_per_turn(model.dt)
        self._week = 7 * max(1, round(_DAY_S / model.dt))
        self._spans = np.ones(units.count, dtype=np.intp)
        """For how many turns a unit stays, so that each of its sensors reports once."""
        np.maximum.at(self._spans, units.unit_of, -(-steps_to_hear(model) // self._hold))

    def schedule(self, length: int, doublings: int) -> list[Indices]:
        """The second cycle, since the first starts from errors that no later one has."""
        weight = riccati.summed(self._steady.closed_loop, self._forecast.weight, doublings)
        _, P = self._cycle(self._steady.posterior, weight, length, WARM_UP_STEPS / self._hold)
        picks = self._cycle(P, weight, length, math.inf)[0]
        turns = [set[int]() for _ in picks]
        for start, taken in enumerate(picks):
            for unit in taken:
                for at in range(start, start + min(self._spans[unit], len(turns))):
                    turns[at % len(turns)].add(unit)
        return [self._sensors(turn) for turn in turns for _ in range(self._hold)]

    def _cycle(self, P: Floats, weight: Floats, length: int, most: float) -> tuple[list[list[int]], Floats]:
        """The units that each turn starts to hear.

        A group larger than J takes a step alone, and the steps after it pay that debt off. The length shares
        no factor with the steps in a day or a week, or each sensor would always be heard at the same hours.
        """
        plant, sizes, width = self._plant, self._sizes, _POOL + 2 * self._extra
        waiting, staying = dict.fromkeys(self._ranked), dict[int, int]()
        total, visited, debt = int(sizes[self._ranked].sum()), 0, 0
        picks: list[list[int]] = []

        def stepped(P: Floats) -> Floats:
            rows = np.vstack([self._always, riccati.whitened_rows(plant, self._sensors(staying))])
            return riccati.updated(plant.A @ P @ plant.A.T + plant.Q, rows)

        while len(picks) < most and (
            waiting or debt or len(picks) < length or math.gcd(len(picks), self._week) > 1
        ):
            staying = {unit: until for unit, until in staying.items() if until > len(picks)}
            pool = np.array(
                sorted({*self._ranked[:width], *islice(waiting, width)} - staying.keys()), np.intp
            )
            fresh = np.array([unit in waiting for unit in pool.tolist()], dtype=bool)
            owed = total * (len(picks) + 1) / length - visited
            taken, P = self._turn(stepped(P), weight, pool, fresh, self._extra - debt, owed)
            for unit in waiting.keys() & taken:
                del waiting[unit]
                visited += sizes[unit]
            staying |= {unit: len(picks) + self._spans[unit] for unit in taken}
            picks.append(taken)
            debt = max(0, debt + int(sizes[taken].sum()) - self._extra)
            for _ in range(self._hold - 1):
                P = stepped(P)
        return picks, P

    def _turn(
        self, P: Floats, weight: Floats, pool: Indices, fresh: Mask, room: int, owed: float
    ) -> tuple[list[int], Floats]:
        """Fill the room from the pool, with `fresh` units first while readings are `owed` to them."""
        forecast, sizes = self._forecast, self._sizes[pool]
        sensors, owner = self._listed(pool.tolist()), np.repeat(np.arange(len(pool)), sizes)
        C, noise = self._plant.C[sensors], self._plant.variances[sensors] / self._spans[pool][owner]
        taken, batch = np.zeros(len(pool), dtype=bool), math.ceil(self._extra / _ROUNDS)
        while (fitting := ~taken & ((sizes <= room) | (room == self._extra))).any():
            seen = row_variances(C, P)
            gains = row_variances(C @ P, weight) / (seen + noise)
            if forecast.unchosen_only:  # a reading that is heard need not be estimated
                gap = seen * noise / (seen + noise) + forecast.model.variances[sensors]
                gains += gap * forecast.sensor_weights[sensors] / forecast.model.m
            behind = owed > 0 and (fitting & fresh).any()
            among = fitting & fresh if behind else fitting
            joining = []
            for at in best_first(np.bincount(owner, gains) / sizes, among, batch):
                if sizes[at] <= room or room == self._extra:
                    joining.append(int(pool[at]))
                    taken[at], room, owed = True, room - sizes[at], owed - sizes[at] * fresh[at]
            P = riccati.updated(P, riccati.whitened_rows(self._plant, self._listed(joining)))
        return pool[taken].tolist(), P

    def _sensors(self, units: Iterable[int]) -> Indices:
        return np.sort(self._listed(units))

    def _listed(self, units: Iterable[int]) -> Indices:
        return np.concatenate([np.empty(0, dtype=np.intp), *(self._members[unit] for unit in units)])
