"""`certified`: the fewest sensors, with weights, for which (1−ε)W ⪯ G ⪯ (1+ε)W holds by computation.

Where W is I and sensor i has the Gramian Mᵢ, G = Σ wᵢMᵢ. Every set the search looks at has its weights
refitted. The next to try has the largest −tr(Mᵢ ∇‖G − I‖) / ‖Mᵢ‖: along it the distance from W falls fastest.
"""

from functools import lru_cache

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.selection.analysis.effort import Effort
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.constraints.units import Chosen, Units
from fewsense.selection.methods.balancing import Balance, Balancer, overlaps
from fewsense.selection.searches import goals
from fewsense.selection.searches.search import Aim, Score, Search, best_first, rounded_up
from fewsense.selection.searches.task import Choice, Task

# The sets that may meet ε are polished at p = 2⁵, 2⁷ and 2⁹.
_POLISHING = (5, 7, 9)


def choose(task: Task) -> Choice:
    units = task.units()
    goals.check_feasible(task.forecast, units, task.rules)
    task.progress("Whitening each sensor's Gramian", None)
    search = CertifiedSearch(task.gramian, units, task.aim(task.goal.epsilon))
    chosen = goals.least_certified(search, task.rules)
    return Choice(units.sensors(chosen), search.weights(chosen))


class CertifiedSearch(Search):
    noise = 3e-4

    def __init__(self, gramian: Gramian, units: Units, aim: Aim | None = None) -> None:
        super().__init__(units, Effort(), aim)
        self.gramian = gramian
        self._shares, size = gramian.shares, gramian.rank
        norms = np.concatenate([np.linalg.norm(grams, axis=(1, 2)) for grams in self._shares.small_grams()])
        self._blind = norms < 1e-20
        self._norms = np.where(self._blind, 1.0, norms)
        self._root = lru_cache(maxsize=4096)(self._unit_root)
        self._balances: dict[Chosen, Balance] = {}
        self._polished: dict[Chosen, Balance] = {}
        self._start = np.zeros(len(norms))
        self._heavy = size**3 * (1 + 30 * self.survive) > 2e6
        # Sets are compared at p = 8, or at 16 where the losses add many eigenvalues to the norm.
        self._squarings = 3 + self.survive
        self.width = 1 if self._heavy else 3
        self.allowance = min(3e11, 3e10 + 1.5e8 * size**2 + 2e6 * units.count)

    def _unit_root(self, index: int) -> Floats:
        """A factor of the sensor's Gramian at unit norm, strongest row first, without negligible rows."""
        self.effort.spent += 2 * self._shares.cost
        block = self._shares.blocks(np.array([index]))[0]
        _, strengths, directions = np.linalg.svd(block, full_matrices=False)
        kept = (strengths > 1e-6 * strengths[0]) & ~self._blind[index]
        root: Floats = directions[kept] * strengths[kept, None] / np.sqrt(self._norms[index])
        return root

    def _roots(self, indices: Indices) -> list[Floats]:
        return [self._root(index) for index in indices.tolist()]

    def _balancer(self, indices: Indices) -> Balancer:
        owners = self.units.unit_of[indices] if self.survive else None
        return Balancer(self._roots(indices), self.gramian.rank, owners, self.effort)

    def _balance(self, chosen: Chosen) -> Balance:
        if len(chosen) == self.units.count and not self.survive:
            return Balance(self._norms, 0.0, 1.0, 0.0, 0.0)  # all sensors as they are make W itself
        if chosen not in self._balances:
            indices = self.units.sensors(chosen)
            iterations = 25 if self._heavy else 60
            self._balances[chosen] = self._balancer(indices).balance(
                self._start[indices], self._squarings, iterations
            )
        return self._balances[chosen]

    def _stand_on(self, chosen: Chosen) -> tuple[Indices, Floats]:
        """Make this set's weights the start for its neighbours, which the search scores next."""
        indices, weights = self.units.sensors(chosen), self._balance(chosen).weights
        self._start[:] = 0.0
        self._start[indices] = weights
        return indices, weights

    def _polish(self, chosen: Chosen, hopeless: float = np.inf) -> Balance:
        """The weights with the least ε, unless it turns out on the way that ε must exceed `hopeless`."""
        best = last = self._balance(chosen)
        if last.floor > hopeless or last.epsilon == 0:
            return best
        balancer = self._balancer(self.units.sensors(chosen))
        for squarings in _POLISHING:
            if last.floor > hopeless:
                break
            last = balancer.balance(last.weights, squarings, 40 if self._heavy else 150)
            best = min(best, last, key=lambda balance: balance.epsilon)
        return best

    def epsilon(self, chosen: Chosen) -> float:
        return self._polish(chosen).epsilon

    def attained(self, chosen: Chosen) -> str:
        epsilon = self.epsilon(chosen)
        return f"ε = {rounded_up(epsilon)}" if epsilon <= 0.999 else "ε = 1, which guarantees nothing"

    def saturated(self) -> Chosen:
        units, chosen, norms = self.units.unlimited(), self.units.required, []
        for chosen in self.growth(units.required, units):
            norms.append(self._balance(chosen).norm)
            if len(norms) > 8 and norms[-1] > (1 - 1e-4) * norms[-9]:
                break
        within_reach = units.count * self.gramian.rank**2 < 1e7 or (units.allowed.all() and not self.survive)
        if self.meets(chosen) or not within_reach:
            return chosen
        self._stand_on(chosen)
        return min(chosen, units.everything, key=self.epsilon)

    def weights(self, chosen: Chosen) -> Floats:
        """The entries of Π for the set's sensors."""
        indices, balance = self.units.sensors(chosen), self._polish(chosen)
        weights = np.sqrt(balance.weights * balance.scale / self._norms[indices])
        return np.where(self._blind[indices], 1.0, weights)

    def score(self, chosen: Chosen) -> Score:
        return Score(0, self._balance(chosen).norm)

    def meets(self, chosen: Chosen) -> bool:
        if self.limit is None or not chosen:
            return False
        target = max(0.0, self.limit - 10 * self.gramian.rounding)
        if self._balance(chosen).epsilon <= target:
            return True
        if chosen not in self._polished:
            self._polished[chosen] = self._polish(chosen, hopeless=target)
        return self._polished[chosen].epsilon <= target

    def gains(self, chosen: Chosen) -> Floats:
        indices, weights = self._stand_on(chosen)
        slope = self._balancer(indices).slope(weights, self._squarings)[1].sum(axis=0)
        self.effort.spent += self._shares.cost * len(slope) + len(self._norms) * (4 * slope.size + 3e3)
        falls = -self._shares.products(slope) / self._norms
        # Weights can make up for any weakness, but amplify noise, so of two alike the stronger wins.
        gains = self.units.totals(np.maximum(falls - 1e-6, 0.0) * self._norms**0.05)
        return np.where(gains > 0, gains, -1.0)

    def losses(self, chosen: Chosen) -> Floats:
        """What the others cannot make up of wᵢMᵢ, by least squares: wᵢ² / (K⁻¹)ᵢᵢ, with Kᵢⱼ = tr(MᵢMⱼ)."""
        indices, weights = self._stand_on(chosen)
        gram = overlaps(self._roots(indices), self.gramian.rank)
        self.effort.spent += 2 * len(gram) * (len(gram) + 20) * self.gramian.rank**2
        losses = np.zeros(len(self._norms))
        losses[indices] = weights**2 / np.linalg.inv(gram + 1e-6 * np.eye(len(gram))).diagonal()
        return self.units.totals(losses)

    def batch(self, chosen: Chosen, worth: Floats, addable: Mask) -> list[int]:
        count = len(chosen) // 5 + 1 if self._heavy else len(chosen) // 24
        if count < 2:
            return []
        # The steepest sensors tend to be alike, and two alike do the work of one.
        shortlist = best_first(worth, addable, 4 * count)
        roots = [np.vstack(self._roots(self.units.sensors([unit]))) for unit in shortlist]
        likeness, left = overlaps(roots, self.gramian.rank), worth[shortlist]
        lengths = np.sqrt(likeness.diagonal()) + 1e-100
        likeness /= np.outer(lengths, lengths)
        picked: list[int] = []
        free = np.ones(len(shortlist), dtype=bool)
        while len(picked) < count and free.any():
            at = best_first(left, free, 1)[0]
            picked.append(shortlist[at])
            left = left * (1 - likeness[at] ** 2)
            free[at] = False
        return picked
