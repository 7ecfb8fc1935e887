"""The cycle of extra sensors that `--rotating J` adds to a fixed set.

An unchosen sensor's error is mostly its own slow offset, so one reading now and then is worth much. The
covariance recursion is run with the fixed set, and each step adds J readings in turn, each with the largest

    c P Λ P cᵀ / (c P cᵀ + r),    Λ = Σ_{t<T} (Fᵗ)ᵀ M Fᵗ,

which is how far it lowers the objective over the next T steps of the fixed filter's closed loop F. A share of
the picks is kept for sensors not yet heard in this cycle, so that it visits them all.
"""

import math
from itertools import islice

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, row_variances
from fewsense.selection.analysis import riccati
from fewsense.selection.analysis.cycle import WARM_UP_STEPS, settled_cycle, step_cost
from fewsense.selection.constraints.units import Units
from fewsense.selection.searches.search import best_first
from fewsense.selection.searches.task import Task

# Picks per sensor in a cycle, and log₂ T. The likeliest to win come first, as a large site tries only those.
_TRIALS = ((3.0, 3), (3.0, 6), (1.5, 3), (3.0, 0))
_EFFORT = 1e11
# Each step weighs this many favourites and as many of those waiting, so its cost does not grow with the site.
_POOL = 128
# A step scores its pool at most this often. A larger J is picked in batches.
_ROUNDS = 8
# A subscription takes a round trip to the broker, so on a fast plant a turn lasts several steps.
_SHORTEST_TURN_S, _LONGEST_HOLD = 0.05, 500


def steps_per_turn(dt: float) -> int:
    return min(_LONGEST_HOLD, math.ceil(_SHORTEST_TURN_S / dt - 1e-9) or 1)


def best_rotation(task: Task, fixed: Indices) -> list[Indices]:
    """Each step's sensors, in the best of a few cycles. Empty if no sensor is left to rotate."""
    forecast, extra = task.forecast, task.goal.rotating or 0
    posterior, hold = forecast.steady(fixed).posterior, steps_per_turn(forecast.model.dt)
    units = Units(forecast.model.m, task.rules)
    free = units.allowed & ~units.mask(units.unit_of[fixed])
    total = int(units.sizes[free].sum())
    if total <= extra:
        return [units.sensors(np.flatnonzero(free))] if total else []

    worth = units.totals(forecast.effects(fixed)) / np.maximum(units.sizes, 1)
    scheduler = _Scheduler(task, fixed, units, best_first(worth, free, units.count))
    trial_cost = 15 * total / extra * hold * step_cost(forecast, len(fixed) + extra + _POOL)
    trials = _TRIALS[: max(1, int(_EFFORT / trial_cost))]
    best, least = [], math.inf
    for done, (picks, doublings) in enumerate(trials):
        task.progress("Scheduling the rotating sensors", done / len(trials))
        turns = scheduler.schedule(posterior, math.ceil(picks * total / extra), doublings)
        if len(trials) == 1:
            return turns
        cycle = settled_cycle(forecast, fixed, posterior, turns)
        error = cycle.unchosen(forecast.sensor_weights) if forecast.objective.kind == "sensors" else None
        error = error or forecast.rms(cycle.posterior)
        if error < least * (1 - 1e-4):
            best, least = turns, error
    return best


class _Scheduler:
    """`ranked` lists the units that rotate, the most useful first."""

    def __init__(self, task: Task, fixed: Indices, units: Units, ranked: list[int]) -> None:
        self._forecast, self._extra = task.forecast, task.goal.rotating or 0
        self._ranked, self._sizes = ranked, units.sizes.astype(np.intp)
        self._members = np.split(np.argsort(units.unit_of, kind="stable"), np.cumsum(self._sizes)[:-1])
        self._always = riccati.whitened_rows(task.forecast.plant, fixed)
        self._closed_loop = task.forecast.steady(fixed).closed_loop
        self._hold = steps_per_turn(task.forecast.model.dt)

    def schedule(self, P: Floats, length: int, doublings: int) -> list[Indices]:
        """The second cycle, since the first starts from errors that no later one has."""
        weight = riccati.summed(self._closed_loop, self._forecast.weight, doublings)
        _, P = self._cycle(P, weight, length, WARM_UP_STEPS / self._hold)
        return [turn for turn in self._cycle(P, weight, length, math.inf)[0] for _ in range(self._hold)]

    def _cycle(self, P: Floats, weight: Floats, length: int, most: float) -> tuple[list[Indices], Floats]:
        """A group larger than J takes a step alone, and the steps after it pay that debt off."""
        plant, sizes, width = self._forecast.plant, self._sizes, _POOL + 2 * self._extra
        waiting = dict.fromkeys(self._ranked)
        total, visited, debt = int(sizes[self._ranked].sum()), 0, 0
        turns: list[Indices] = []
        while (waiting or debt or len(turns) < length) and len(turns) < most:
            P = riccati.updated(plant.A @ P @ plant.A.T + plant.Q, self._always)
            pool = np.union1d(self._ranked[:width], np.fromiter(islice(waiting, width), dtype=np.intp))
            fresh = np.array([unit in waiting for unit in pool.tolist()])
            owed = total * (len(turns) + 1) / length - visited
            taken, P = self._turn(P, weight, pool, fresh, self._extra - debt, owed)
            for unit in waiting.keys() & taken:
                del waiting[unit]
                visited += sizes[unit]
            turns.append(np.sort(self._sensors(taken)))
            debt = max(0, debt + len(turns[-1]) - self._extra)
            for _ in range(self._hold - 1):
                rows = np.vstack([self._always, riccati.whitened_rows(plant, turns[-1])])
                P = riccati.updated(plant.A @ P @ plant.A.T + plant.Q, rows)
        return turns, P

    def _turn(
        self, P: Floats, weight: Floats, pool: Indices, fresh: Mask, room: int, owed: float
    ) -> tuple[list[int], Floats]:
        """Fill the room from the pool, with `fresh` units first while readings are `owed` to them."""
        forecast, sizes = self._forecast, self._sizes[pool]
        sensors, owner = self._sensors(pool.tolist()), np.repeat(np.arange(len(pool)), sizes)
        C, noise = forecast.plant.C[sensors], forecast.plant.variances[sensors]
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
            P = riccati.updated(P, riccati.whitened_rows(forecast.plant, self._sensors(joining)))
        return pool[taken].tolist(), P

    def _sensors(self, units: list[int]) -> Indices:
        return np.concatenate([np.empty(0, dtype=np.intp), *(self._members[unit] for unit in units)])
