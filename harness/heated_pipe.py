"""A nonlinear plant and its extended Kalman filter: water that flows through a heated pipe."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import fewsense

CELLS, DT, NOISE = 13, 1.0, 0.1
INPUTS = ["flow", "heat"]
SENSORS = [f"{part}{cell}" for part in ("water", "wall") for cell in range(CELLS)]
VARIANCES = np.r_[0.2, np.full(CELLS - 1, 0.002), np.full(CELLS, 0.004)]
_SUBSTEPS = 4


def step(x, u):
    """The water's and the wall's temperatures a step later. The wall gives off more heat to faster water."""
    water, wall, (flow, heat) = x[:CELLS], x[CELLS:], u
    for _ in range(_SUBSTEPS):
        given = 0.1 * flow**0.8 * (wall - water)
        carried = 0.6 * flow * (np.r_[20.0, water[:-1]] - water)
        water, wall = water + (carried + given) / _SUBSTEPS, wall + (heat - 0.5 * given) / _SUBSTEPS
    return np.r_[water, wall]


def slope(u):
    """The pipe is linear in its temperatures, so this is exact."""
    return np.array([step(unit, u) for unit in np.eye(2 * CELLS)]).T - step(np.zeros(2 * CELLS), u)[:, None]


def at_rest(u):
    return np.linalg.solve(np.eye(2 * CELLS) - slope(u), step(np.zeros(2 * CELLS), u))


def linear(flow, Q=VARIANCES, R=NOISE**2):
    u = [flow, 0.5]
    return fewsense.linearise(step, at_rest(u), u, dt=DT, Q=Q, R=R, sensors=SENSORS, inputs=INPUTS)


def scheduled(points=21, **noise):
    flows = np.linspace(0.4, 1.6, points)
    return fewsense.Scheduled([linear(flow, **noise) for flow in flows], by="flow", at=flows)


def run(steps, seed=0):
    """States, readings and inputs, with the flow varying by ±60%."""
    rng, t = np.random.default_rng(seed), np.arange(steps)
    U = np.c_[1 + 0.6 * np.sin(2 * np.pi * t / 400), 0.5 + 0.1 * np.sign(np.sin(t / 37))]
    X = [at_rest(U[0])]
    for u in U[:-1]:
        X.append(step(X[-1], u) + np.sqrt(VARIANCES) * rng.standard_normal(2 * CELLS))
    return np.array(X), X + NOISE * rng.standard_normal((steps, 2 * CELLS)), U


def extended(Y, U):
    """filterpy's estimates, from the readings that are not NaN."""
    kalman = ExtendedKalmanFilter(2 * CELLS, 1)
    kalman.x, kalman.P, estimates = at_rest(U[0]), linear(1.0).P0.copy(), []
    for y, u in zip(Y, U, strict=True):
        H = np.eye(2 * CELLS)[heard := np.isfinite(y)]
        kalman.update(y[heard], lambda _, H=H: H, lambda x, H=H: H @ x, R=NOISE**2 * np.eye(len(H)))
        estimates.append(kalman.x)
        A = slope(u)
        kalman.x, kalman.P = step(kalman.x, u), A @ kalman.P @ A.T + np.diag(VARIANCES)
    return np.array(estimates)
