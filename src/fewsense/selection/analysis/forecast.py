"""The steady-state Kalman error of any set of sensors, and cheap estimates of what changing the set does."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fewsense.arrays import Floats, Indices, any_root, row_variances, shortened, square_root
from fewsense.estimators import riccati
from fewsense.models.model import Model
from fewsense.selection.analysis.effort import Effort
from fewsense.selection.analysis.noise import gap_variances
from fewsense.selection.analysis.shares import chunks
from fewsense.selection.analysis.spread import long_run_spread
from fewsense.selection.analysis.stand_in import BROAD, is_static, stand_in, with_variances
from fewsense.selection.constraints.objective import Objective

_NOISE_FLOOR = 1e-10
# A set that misses an unstable mode borrows this share of all sensors' deviations⁻¹. Its error is then huge
# but finite, so such sets can be compared, and the sensors that mend them stand out.
_BORROWED = 1e-4
# What one numpy call costs, in floating-point operations.
_CALL = 1e5
# The share that the last doubling may add to a variance. The next would add about its square.
_SEARCH_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Steady:
    """`hidden` counts unseen unstable modes; `variance` is the objective's mean square."""

    hidden: int
    variance: float
    posterior: Floats
    closed_loop: Floats
    rounds: int


class Forecast:
    """The objective's mean square error is tr(MP), where P is the settled posterior of `plant`.

    That is the model, or its stand-in. `usable` are the sensors that may be heard, by default all.
    With `unchosen_only`, a search for the sensors' objective counts just those left to be estimated, against
    what they would read: Σ (cPcᵀ + r) / m. That favours keeping a sensor which the others cannot predict.
    """

    def __init__(
        self,
        model: Model,
        objective: Objective,
        *,
        unchosen_only: bool = False,
        usable: Indices | None = None,
    ) -> None:
        self.unchosen_only = unchosen_only and objective.kind == "sensors"
        self.model, self.objective, self.static = model, objective, is_static(model)
        self.effort = Effort()
        usable = np.arange(model.m) if usable is None else usable
        self._stand_in = stand_in(model, gap_variances(model), objective, usable)
        self.plant, self.detectability = self._stand_in.plant, self._stand_in.detectability
        excited = self.plant.Q.diagonal()
        floor = _NOISE_FLOOR * np.where(excited > 0, excited, self.detectability.clarity**-2.0)
        self._floor = floor * (not self.detectability.stable and not self.static)
        # With no process noise every set ends up exact; the faintest noise still tells them apart.
        self._noise = self.plant.Q + np.diag(self._floor if excited.any() else floor)
        self._noise_root = square_root(self._noise)
        self._steady = lru_cache(maxsize=16)(self._solve)

    @cached_property
    def spread(self) -> Floats:
        """The covariance that normalises. For a static state, that is its error with all sensors."""
        return self.plant.Q / BROAD if self.static else long_run_spread(self.plant)

    @cached_property
    def sensor_spreads(self) -> Floats:
        return row_variances(self.model.C, self.spread) + self.model.variances

    @cached_property
    def sensor_weights(self) -> Floats:
        return 1 / self.sensor_spreads if self.objective.normalise else np.ones(self.model.m)

    @cached_property
    def weight(self) -> Floats:
        """M."""
        model, objective = self.model, self.objective
        if objective.kind == "sensors":
            return (model.C.T * self.sensor_weights) @ model.C / model.m
        weights = np.zeros(model.n)
        weights[objective.counted] = 1 / (len(objective.states) or model.n)
        if objective.normalise:
            weights /= np.where(self.spread.diagonal() > 0, self.spread.diagonal(), 1.0)
        return np.diag(weights)

    def plant_beside(self, fixed: Indices) -> Model:
        """`plant`, with the noise of sensors that are heard in turns for all but the fixed ones."""
        in_turns = np.ones(self.model.m, dtype=bool)
        in_turns[fixed] = False
        return with_variances(self.plant, gap_variances(self.model, in_turns))

    def posterior(self, indices: Indices) -> Floats | None:
        """The settled covariance after an update, to full accuracy; None if the error is unbounded."""
        if self.detectability.count(indices):
            return None
        covariances = riccati.steady_covariances(self.plant, indices, self._floor)
        return None if covariances is None else covariances[1]

    def rms(self, posterior: Floats | None) -> float:
        return math.inf if posterior is None else math.sqrt(max(0.0, self.mean_square(posterior)))

    def mean_square(self, posterior: Floats) -> float:
        return float(np.vdot(self.weight, posterior))

    def points(self, posterior: Floats) -> "list[tuple[Forecast, Floats]]":
        """The forecast and the posterior of each of the model's linear models."""
        return [(self, posterior)]

    def error(self, indices: Indices) -> float:
        return self.rms(self.posterior(indices))

    @property
    def adrift(self) -> list[str]:
        """The states whose error is unbounded with any usable sensors, and does not count."""
        return [self.model.states[at] for at in np.flatnonzero(self._stand_in.states_adrift)]

    def state_variances(self, posterior: Floats) -> Floats:
        return np.where(self._stand_in.states_adrift, np.inf, np.maximum(posterior.diagonal(), 0.0))

    def reading_variances(self, posterior: Floats) -> Floats:
        """cPcᵀ + r: each sensor's mean square gap between its estimate and a reading that was not heard."""
        variances = row_variances(self.model.C, posterior) + self.model.variances
        return np.where(self._stand_in.sensors_adrift, np.inf, variances)

    @cached_property
    def with_all(self) -> "Forecast":
        """The forecast for all sensors. It differs if one that may not be heard sees a stopped motion."""
        return Forecast(self.model, self.objective) if self._stand_in.sensors_adrift.any() else self

    @cached_property
    def full_posterior(self) -> Floats | None:
        return self.with_all.posterior(np.arange(self.model.m))

    def steady(self, indices: Indices) -> Steady:
        """The filter on these sensors, accurately enough to search by, finite even if they miss a mode."""
        return self._steady(indices.tobytes())

    @cached_property
    def _borrowed_rows(self) -> Floats:
        return _BORROWED * riccati.whitened_rows(self.plant, np.arange(self.model.m))

    def _solve(self, key: bytes) -> Steady:
        model, indices = self.plant, np.frombuffer(key, dtype=np.intp)
        hidden, rows = self.detectability.count(indices), riccati.whitened_rows(model, indices)
        prior, rounds = None, 0
        if not hidden:
            prior, rounds = riccati.settle(model.A, self._noise, rows, self._noise_root, _SEARCH_TOLERANCE)
        if prior is None:
            hidden = hidden or 1
            rows = shortened(np.vstack([rows, self._borrowed_rows]))
            prior, rounds = riccati.settle(model.A, self._noise, rows, self._noise_root, _SEARCH_TOLERANCE)
        n, k = model.n, len(indices)
        self.effort.spent += (rounds + 4) * (18 * n**3 + 12 * _CALL) + 20 * k * n * n + 100 * model.m
        self.effort.spent += 3 * k**3 * model.correlated
        if prior is None:
            return Steady(hidden, math.inf, model.P0, np.zeros((n, n)), 0)
        posterior, information = riccati.update(any_root(prior), rows)
        closed_loop = model.A - prior @ information @ model.A
        variance = np.vdot(self.weight, posterior)
        if self.unchosen_only:
            self.effort.spent += 4 * model.m * n * n
            variance = (
                np.delete(self.reading_variances(posterior) * self.sensor_weights, indices).sum() / model.m
            )
        return Steady(hidden, float(variance), posterior, closed_loop, rounds)

    def effects(self, indices: Indices, weight: Floats | None = None) -> Floats:
        """For every sensor, about how far the variance falls if it joins this set, or rises if it leaves.

        One reading along the row h lowers P by P hᵀh P / (1 + hPhᵀ), and the closed loop F carries that
        on, so its worth is hP Λ Phᵀ with Λ = Σ (Fᵗ)ᵀ M Fᵗ. Readings that follow each other overlap; that is
        allowed for by the exact answer for a scalar plant whose error lasts as long as this one does along h.
        `weight` takes the place of M.
        """
        model, steady = self.model, self.steady(indices)
        P, n = steady.posterior, model.n
        deviations = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
        scale = np.outer(deviations, deviations)
        inverse = np.linalg.inv(P / scale + 1e-9 * np.eye(n)) / scale
        # An unseen unstable mode must be mended even if the objective does not care for it.
        counted = self.weight if weight is None else weight
        counted = np.diag(self.detectability.clarity**2) if steady.hidden else counted
        sums = riccati.summed(steady.closed_loop, np.stack([counted, inverse]), steady.rounds)
        self.effort.spent += (steady.rounds + 2) * (10 * n**3 + 5 * _CALL) + model.m * (12 * n * n + 3000)

        with np.errstate(all="ignore"):
            forms = P, P @ sums[0] @ P, P @ sums[1] @ P
            parts = chunks(self._new_information(indices))
            seen, worth, lasting = (np.concatenate([row_variances(rows, X) for rows in parts]) for X in forms)
            seen = np.maximum(seen, 1e-300)
            lasting = np.maximum(lasting / seen, 1.0)
            root = np.sqrt((1 - seen) ** 2 + 4 * lasting * seen)
            left = np.where(seen < 1, 2 * seen / (1 - seen + root), (seen - 1 + root) / (2 * lasting))
            effects = worth * (left / seen) ** 2 / (1 + left)
            effects[indices] = worth[indices] / np.maximum(1 - seen[indices] * lasting[indices], 1e-2)
        if self.unchosen_only and weight is None:
            effects += model.variances * self.sensor_weights / model.m
        return np.where(np.isfinite(effects), effects, 0.0)

    @cached_property
    def _rows(self) -> Floats:
        return self.plant.C / np.sqrt(self.plant.variances)[:, None]

    def _new_information(self, indices: Indices) -> Floats:
        """Each sensor's whitened row, less what the noise of the others in the set already tells of it."""
        model, rows = self.plant, self._rows
        if not model.correlated or not len(indices):
            return rows
        deviations = np.sqrt(model.variances)
        correlation = model.noise[indices] / np.outer(deviations[indices], deviations)
        inverse = np.linalg.inv(correlation[:, indices])
        explained = inverse @ correlation
        rest = np.maximum(1 - np.einsum("ij,ij->j", correlation, explained), 1e-14)
        fresh: Floats = (rows - explained.T @ rows[indices]) / np.sqrt(rest)[:, None]
        fresh[indices] = inverse @ rows[indices] / np.sqrt(inverse.diagonal())[:, None]
        return fresh
