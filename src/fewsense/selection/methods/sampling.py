"""Algorithm 1 of Bopardikar's "Sensor Selection via Randomized Sampling" (arXiv:1712.06511).

Draw c sensors with replacement, with probabilities p. A sensor drawn nᵢ times gets the weight √(nᵢ / (c pᵢ)),
which makes G an unbiased estimate of W.
"""

import math
from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError
from fewsense.progress import Progress, silent
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.methods.sorted_baseline import metric_of
from fewsense.selection.searches.task import Choice, Sample, Task

MOST_SAMPLES = 10**15

_TRIES = 20


def choose(task: Task) -> Choice:
    task.progress("Scoring the sensors", None)
    options, epsilon = task.options, task.goal.epsilon or 0.0
    sampler = Sampler(task.gramian, task.method, unweighted=options.unweighted)
    random, delta = np.random.default_rng(task.seed), None
    if task.goal.budget is not None:
        draw = sampler.draw_distinct(task.goal.budget, random)
    elif options.smallest:
        draw = sampler.smallest_draw(epsilon, random, task.progress)
    elif options.samples is not None:
        draw = sampler.draw(options.samples, random)
    else:
        draw, delta = sampler.draw(sampler.theorem_samples(epsilon, options.delta), random), options.delta
    expected = sampler.expected_distinct(draw.samples)
    sample = Sample(draw.counts, sampler.probabilities[draw.indices], expected, delta)
    return Choice(draw.indices, draw.weights, sample)


@dataclass(frozen=True)
class Draw:
    """The distinct sensors among `samples` draws, with how often each came up and its entry of Π."""

    samples: int
    indices: Indices
    counts: Indices
    weights: Floats


class Sampler:
    """With `unweighted`, each sensor drawn is kept once, at weight 1: the paper's second variant."""

    def __init__(self, gramian: Gramian, distribution: str, *, unweighted: bool = False) -> None:
        self.gramian, self.distribution, self.unweighted = gramian, distribution, unweighted
        self.scores = _scores(gramian, distribution)
        self.probabilities: Floats = self.scores / self.scores.sum()

    def theorem_samples(self, epsilon: float, delta: float) -> int:
        """The c that keeps the distribution's promise with probability 1 − δ.

        `spectral`: c = 4 Σγₖ / ε² · ln(2n/δ). `max-eig`: c = 2.7 Σλmax(Wₖ) / (ε² λmax(W)) · ln(n/δ).
        `trace` keeps its promise at any c, so it takes the count of `spectral`, but m at most.
        """
        m, n = self.gramian.C.shape
        if self.distribution == "uniform":
            raise InputError(
                "uniform has no theorem to set its draws. Give --samples, --budget or --smallest."
            )
        if self.distribution == "trace":
            return min(m, Sampler(self.gramian, "spectral").theorem_samples(epsilon, delta))
        if self.distribution == "spectral":
            samples = 4 * self.scores.sum() * math.log(2 * n / delta)
        else:
            samples = (
                2.7
                * self.scores.sum()
                / metric_of(self.gramian, "max-eig", np.arange(m))
                * math.log(n / delta)
            )
        if samples > MOST_SAMPLES * epsilon**2:
            raise InputError(f"--epsilon {epsilon:g} takes over {MOST_SAMPLES:.0e} draws. Give a larger one.")
        return max(1, math.ceil(samples / epsilon**2))

    def expected_distinct(self, samples: int) -> float:
        """m − Σ (1 − pᵢ)ᶜ"""
        with np.errstate(divide="ignore"):
            return float(-np.expm1(samples * np.log1p(-self.probabilities)).sum())

    def draw(self, samples: int, random: np.random.Generator) -> Draw:
        # The multinomial gives what rounding leaves over to its last entry, which must be a possible one.
        possible = np.flatnonzero(self.probabilities)
        counts = np.zeros(len(self.scores), dtype=np.intp)
        counts[possible] = random.multinomial(samples, self.probabilities[possible])
        return self._counted(counts)

    def draw_distinct(self, budget: int, random: np.random.Generator) -> Draw:
        """Draw until `budget` different sensors have come up.

        Each sensor arrives as a Poisson process of rate pᵢ, which is the same as drawing one at a time.
        """
        with np.errstate(divide="ignore", over="ignore"):
            first = random.exponential(size=len(self.scores)) / self.probabilities
        arrived = np.argsort(first)[:budget]
        arrived = arrived[first[arrived] < MOST_SAMPLES]
        counts = np.zeros(len(first), dtype=np.intp)
        counts[arrived] = 1 + random.poisson(
            (first[arrived[-1]] - first[arrived]) * self.probabilities[arrived]
        )
        return self._counted(counts)

    def smallest_draw(self, epsilon: float, random: np.random.Generator, progress: Progress = silent) -> Draw:
        """Double c until one of 20 draws verifies, then bisect. Of those that do, the smallest wins."""
        verified: list[Draw] = []

        def verifies(samples: int) -> bool:
            progress(f"Verifying draws of {samples:,}", None)
            draws = sorted((self.draw(samples, random) for _ in range(_TRIES)), key=lambda d: len(d.indices))
            for draw in draws:
                if self.gramian.epsilon(draw.indices, draw.weights) <= epsilon - self.gramian.rounding:
                    verified.append(draw)
                    return True
            return False

        low, high = 0, 1
        while not verifies(high):
            low, high = high, 2 * high
            if high > MOST_SAMPLES:
                raise InputError(
                    f"no draw from {self.distribution} reaches ε = {epsilon:g}: it all but ignores "
                    "sensors that are needed. Use --method spectral or certified."
                )
        while high - low > 1 + high // 100:
            middle = (low + high) // 2
            low, high = (low, middle) if verifies(middle) else (middle, high)
        return min(verified, key=lambda draw: (len(draw.indices), draw.samples))

    def _counted(self, counts: Indices) -> Draw:
        samples, indices = int(counts.sum()), np.flatnonzero(counts)
        weights = np.sqrt(counts[indices] / (samples * self.probabilities[indices]))
        return Draw(samples, indices, counts[indices], np.ones(len(indices)) if self.unweighted else weights)


def _scores(gramian: Gramian, distribution: str) -> Floats:
    """γₖ = λmax(W⁻¹Wₖ), λmax(Wₖ), tr Wₖ or 1."""
    if distribution == "uniform":
        return np.ones(len(gramian.C))
    shares = gramian.shares if distribution == "spectral" else gramian.raw_shares
    return shares.traces if distribution == "trace" else shares.largest_eigenvalues()
