"""The search that scores a set by its steady-state Kalman error, √tr(MP). `min-error` and spares use it."""

import hashlib
import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, square_root
from fewsense.selection.analysis.forecast import Forecast
from fewsense.selection.constraints.units import Chosen, Units
from fewsense.selection.searches.exchanges import exchanged_sets
from fewsense.selection.searches.search import Aim, Score, Search, best_first, rounded_up

# In a larger set one loss matters little, and estimates are good enough to find the worst.
_LOSSES_SEARCHED, _LOSSES_CHECKED = 12, 300
# Exchanges offer so many sets, for up to so many sensors a state. With more, greedy growth does as well.
_RIVALS, _NEARLY_SQUARE = 20, 1.5
# A unit is a long shot if its estimated gain is under this share of the best one's, or the leaving one's.
# Estimates are seldom off by more, and then it is nearly always one of the first few that wins.
_LONG_SHOT, _ALWAYS_SCORED = 0.85, 2
# Shaking comes back to the same sets, so their estimates are kept, up to a megabyte.
_CACHED_NUMBERS = 125_000


class ErrorSearch(Search):
    noise = 1e-7

    def __init__(self, forecast: Forecast, units: Units, aim: Aim | None = None) -> None:
        super().__init__(units, forecast.effort, aim)
        self.forecast = forecast
        self._estimates_rank = self.limit is None and not self.survive and not np.ptp(units.prices)
        self._known: dict[bytes, Score] = {}
        self._errors: dict[bytes, float] = {}
        self._effects_of = lru_cache(_CACHED_NUMBERS // units.unit_of.size)(
            lambda chosen: self._effects(units.sensors(chosen))
        )
        solve_cost = (200.0 * forecast.model.n**3 + 1e7) * len(forecast.model.models)
        self.width = int(np.clip(6e9 / solve_cost / (1 + 3 * self.survive), 2, 8))
        self.allowance = min(4e11, 6000 * solve_cost / len(forecast.model.models) ** 0.5 + 2e6 * units.count)

    def _key(self, chosen: Chosen) -> bytes:
        self.effort.spent += 3e5 + 1e3 * len(chosen)
        return hashlib.blake2b(np.sort(list(chosen)).tobytes(), digest_size=16).digest()

    # The next four say what is measured. A search for another measure replaces them.

    def _judge(self, indices: Indices) -> Score:
        steady = self.forecast.steady(indices)
        return Score(steady.hidden, steady.variance)

    def _exact(self, indices: Indices) -> float:
        return self.forecast.error(indices)

    def _promising(self, value: float) -> bool:
        return value <= 1.001 * (self.limit or 0.0) ** 2

    def _effects(self, indices: Indices) -> Floats:
        return self.forecast.effects(indices)

    def _plain(self, chosen: Chosen) -> Score:
        if (key := self._key(chosen)) not in self._known:
            self._known[key] = self._judge(self.units.sensors(chosen))
        return self._known[key]

    def weak_spots(self, chosen: Chosen, most: int = _LOSSES_CHECKED) -> list[int]:
        """The units whose loss may be the worst."""
        if len(chosen) <= most:
            return sorted(chosen)
        return best_first(self.losses(chosen), self.units.mask(chosen), most)

    def _cases(self, chosen: Chosen, most: int = _LOSSES_SEARCHED) -> Iterable[Chosen]:
        """The set itself or, if it must survive a loss, what is left after each."""
        if not self.survive or not chosen:
            return [chosen]
        return (chosen - {unit} for unit in self.weak_spots(chosen, most))

    def score(self, chosen: Chosen) -> Score:
        """Beside the worst case, the others count a little: mending one of two weak spots is progress."""
        hidden, variances = zip(*map(self._plain, self._cases(chosen)), strict=True)
        faults = max(hidden)
        if self.survive and faults:
            faults = 100 * (faults + self._plain(chosen).faults) + sum(map(bool, hidden))
        return Score(faults, 0.95 * max(variances) + 0.05 * sum(variances) / len(variances))

    def error(self, chosen: Chosen) -> float:
        """The RMS error to full accuracy, after the worst loss if one must be survived."""
        if (key := self._key(chosen)) not in self._errors:
            cases = self._cases(chosen, _LOSSES_CHECKED)
            self._errors[key] = max(self._exact(self.units.sensors(case)) for case in cases)
        return self._errors[key]

    def may_meet(self, chosen: Chosen) -> bool:
        """A quick test that every set within the limit passes."""
        if self.limit is None or not chosen:
            return False
        worst = max(map(self._plain, self._cases(chosen)))
        # With no process noise the search's variances are not the true ones, which are mostly zero.
        return not worst.faults and (self._promising(worst.value) or not self.forecast.plant.Q.any())

    def meets(self, chosen: Chosen) -> bool:
        return self.may_meet(chosen) and self.error(chosen) <= (self.limit or 0.0)

    def rivals(self, chosen: Chosen) -> list[Chosen]:
        """By exchanges, where the sensors are about as many as the states. Groups stay as they are."""
        forecast, units = self.forecast, self.units
        indices = units.sensors(chosen)
        if (
            self.limit is not None
            or not 1 <= len(indices) / forecast.model.n <= _NEARLY_SQUARE
            or self.score(chosen).faults
        ):
            return []
        point, P = (points := forecast.points(forecast.steady(indices).posterior))[len(points) // 2]
        plant = point.plant
        root = square_root(plant.A @ P @ plant.A.T + plant.Q)
        rows = plant.C / np.sqrt(plant.variances)[:, None] @ root
        free = (units.allowed & (units.sizes == 1) & ~units.mask(units.required))[units.unit_of]
        kept, weight = indices[~free[indices]], root.T @ point.weight @ root
        sets = exchanged_sets(rows, weight, kept, free, len(indices), self._random) if weight.any() else []
        exact = (
            forecast.static
            and free.all()
            and not (plant.correlated or self.survive or forecast.unchosen_only)
        )
        if exact and len(sets) >= _RIVALS and units.within_budget(sets[0].tolist()):
            self.allowance = 0.0  # they minimised the error itself, from more starts than shaking would make
        return [frozenset(units.unit_of[members].tolist()) for members in sets[:_RIVALS]]

    def shortlist(
        self, chosen: Chosen, worth: Floats, addable: Mask, leaving: int | None = None
    ) -> list[int]:
        """Without the long shots, where the estimates are of the very score that decides."""
        units = super().shortlist(chosen, worth, addable)
        if not (self._estimates_rank and chosen and units) or self.score(chosen).faults:
            return units
        bar = _LONG_SHOT * worth[units[0] if leaving is None else leaving]
        return [unit for at, unit in enumerate(units) if at < _ALWAYS_SCORED or worth[unit] >= bar]

    def saturated(self) -> Chosen:
        units = self.units.unlimited()
        return self.grown(units.required, units) if self.may_meet(units.everything) else units.everything

    def attained(self, chosen: Chosen) -> str:
        full = self.forecast.rms(self.forecast.full_posterior)
        ratio = self.error(chosen) / full if full else math.inf
        return f"a ratio of {rounded_up(ratio)}" if math.isfinite(ratio) else "an unbounded ratio"

    def losses(self, chosen: Chosen) -> Floats:
        return self.units.totals(self._effects_of(chosen))

    def gains(self, chosen: Chosen) -> Floats:
        def rounded(case: Chosen) -> tuple[int, float]:
            hidden, variance = self._plain(case)
            return hidden, float(f"{variance:.6g}")

        worst_first = sorted(self._cases(chosen), key=rounded, reverse=True)
        effects = map(self._effects_of, worst_first[:2])
        return self.units.totals(sum((part / (1 + at) for at, part in enumerate(effects)), np.zeros(1)))
