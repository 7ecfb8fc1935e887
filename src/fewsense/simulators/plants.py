"""Plants to simulate."""

import warnings
from functools import cached_property
from itertools import product

import numpy as np

from fewsense.arrays import Floats, square_root
from fewsense.errors import FewsenseError
from fewsense.models.model import Model

_SLICES = 100


class _Point:
    """What it takes to draw from one linear model."""

    def __init__(self, model: Model) -> None:
        self.model, self.process = model, square_root(model.Q)
        self.noise = np.linalg.cholesky(model.noise) if model.correlated else np.sqrt(model.noise)

    @cached_property
    def slice(self) -> Floats:
        """The root of A for one slice of a step. A plant with no real one moves in straight lines."""
        from scipy.linalg import fractional_matrix_power

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = fractional_matrix_power(self.model.A, 1 / _SLICES)
        usable = np.isfinite(root).all() and np.abs(root.imag).max() < 1e-9 and np.abs(root).max() < 1e3
        return np.asarray(root.real if usable else np.eye(self.model.n))


class Plant:
    """A model's true state, starting from a draw of its prior, and what its sensors read."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self.model, self._rng = model, rng
        self._points = {own: _Point(own) for own in model.models}
        self._last = self._points[model.model_for(None)]
        self.x: Floats = model.x0 + square_root(self._last.model.P0) @ rng.standard_normal(model.n)

    def between(self, start: Floats, fractions: Floats, rng: np.random.Generator) -> Floats:
        """The states at these fractions of the step from `start` to `x`, a row each.

        x(f) = Aᶠ start + f w + a Brownian bridge of Q, where w is all that the step added to A start,
        and states count from x_op.
        """
        noise = np.cumsum(rng.standard_normal((_SLICES, self.model.n)), axis=0) @ self._last.process.T
        bridge = np.vstack([0 * start, noise - np.outer(np.arange(1, _SLICES + 1) / _SLICES, noise[-1])])
        rest = self._last.model.x_op
        free = [start - rest]
        for _ in range(_SLICES):
            free.append(self._last.slice @ free[-1])
        at = np.rint(fractions * _SLICES).astype(int)
        added = np.outer(at / _SLICES, self.x - rest - free[-1])
        path: Floats = rest + np.array(free)[at] + added + bridge[at] / _SLICES**0.5
        return path

    def read(self, u: Floats) -> Floats:
        model, draw = self.model.model_for(u), self._rng.standard_normal(self.model.m)
        root = self._points[model].noise
        noise = root.dot(draw) if model.correlated else root * draw
        exact = model.C.dot(self.x) + model.D.dot(u) if model.p else model.C.dot(self.x)
        readings: Floats = exact + model.offset + noise
        return readings

    def step(self, u: Floats) -> None:
        self._last = self._points[model := self.model.model_for(u)]
        exact = model.A.dot(self.x) + model.push(u)
        self.x = exact + self._last.process.dot(self._rng.standard_normal(model.n))
        if self.x.dot(self.x) > 1e180:
            raise FewsenseError(
                "The simulated plant is unstable and its state has overflowed. Use fewer --steps."
            )


def heated_plate(side: int = 20, modes: int = 20, dt: float = 0.1) -> Model:
    """A square plate near 20 °C, heated at random, with side × side thermometers named r0c0, r0c1, …

    The states are the slowest modes cos(πix) cos(πjy) of the heat equation with insulated edges.
    """
    orders = np.array(sorted(product(range(modes), repeat=2), key=lambda ij: ij[0] ** 2 + ij[1] ** 2)[:modes])
    centres = (np.arange(side) + 0.5) / side
    down, across = (np.cos(np.pi * np.outer(centres, order)) for order in orders.T)
    rates = (orders**2).sum(axis=1) + 0.5
    return Model(
        A=np.diag(np.exp(-0.01 * rates)),
        C=(down[:, None, :] * across[None, :, :]).reshape(side * side, modes),
        Q=0.02 / (1 + rates),
        R=0.1**2,
        dt=dt,
        offset=20.0,
        sensors=[f"r{row}c{column}" for row, column in product(range(side), repeat=2)],
        states=[f"mode{i}_{j}" for i, j in orders],
    )
