"""Choose a daily cycle and a Recipe by validation on the end of the log."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.fitting.cycle import Cycle
from fewsense.fitting.dynamics import Recipe
from fewsense.fitting.gaps import MOST_LAGS
from fewsense.fitting.validation import Fold

Order = tuple[int, ...]

_CHOICES = {
    "drift": (0.0, 0.07, 0.3),
    "alike": (0.0, 0.05, 0.3, 0.8),
    "private": (0.0, 0.1, 0.4, 1.5),
    "ridge": (0.0, 0.01, 0.1, 0.5),
    "noise": (0.02, 0.3, 1.0),
    "reserve": (0.0, 0.4, 1.0, 3.0),
    "calming": (0.0, 1.0, 2.0),
    "changes": (0.0, 0.1, 0.4),
    "swings": (0.0, 0.4, 0.9),
    "recency": (0.0, 2.0, 5.0),
}
_FIRST_LAGS = (8,)
_PASSES = 2
# Held-out scores are noisy, so a change must win by this much, and by more than the folds disagree.
_MARGIN = 0.003
# A cycle is scored as if the time were known, but a filter must first find it, and carry its states.
_CYCLE_COST = 0.007


def best_cycle(
    folds: list[Fold], rank: int, none: Cycle, signals: Callable[[Cycle], Floats]
) -> tuple[Cycle, list[Fold]]:
    """No cycle, or a richer one where the folds agree that it helps; and the folds with it taken out."""
    best, recipe, score = none, Recipe(_lagged(rank, _FIRST_LAGS)), cache(Fold.score)
    for richer in (Cycle.richer_days, Cycle.richer_weeks):
        for cycle in richer(best):
            known = signals(cycle)
            others = [fold.with_signals(known) for fold in folds]
            pairs = zip(folds, others, strict=True)
            if _gain(score(old, recipe) - score(new, recipe) for old, new in pairs) > _CYCLE_COST:
                best, folds = cycle, others
    return best, folds


def _gain(wins: Iterable[float]) -> float:
    """The folds' mean win, less its deviation and the margin. Zero as soon as one fold loses."""
    found = []
    for win in wins:
        if win <= 0:
            return 0.0
        found.append(win)
    return float(np.mean(found) - np.std(found)) - _MARGIN


def best_recipe(
    folds: Sequence[Fold], rank: int, states: int | None, progress: Callable[[float], None]
) -> Recipe:
    """Start from moderate settings, and change one at a time where the folds agree that it helps."""
    score = cache(Fold.score)

    def gain(old: Recipe, new: Recipe) -> float:
        return _gain(score(fold, old) - score(fold, new) for fold in folds)

    best = Recipe(_lagged(rank, _FIRST_LAGS) if states is None else _orders_of_size(states, rank)[0])
    aspects = ["lags", *_CHOICES, "rank"] * _PASSES
    for done, aspect in enumerate(aspects):
        progress(done / len(aspects))
        changes: list[dict[str, Any]] = [{aspect: value} for value in _CHOICES.get(aspect, ())]
        if aspect not in _CHOICES:
            changes = [{"order": order} for order in _orders_near(best.order, aspect, rank, states)]
        gains = {(other := replace(best, **change)): gain(best, other) for change in changes}
        if max(gains.values()) > 0:
            best = max(gains, key=gains.__getitem__)
    return best


def _lagged(rank: int, lags: Order) -> Order:
    return (rank, *(min(rank, count) for count in lags))


def _orders_near(order: Order, aspect: str, rank: int, states: int | None) -> list[Order]:
    if states is not None:
        return _orders_of_size(states, rank)
    if aspect == "lags":
        return [_lagged(order[0], lags) for lags in ((), (8,), (24,), (12, 6, 6), (4, 4, 4, 4, 4))]
    ranks = [count for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if rank / 12 <= count < rank]
    return [_lagged(count, order[1:]) for count in [*ranks, rank]]


def _orders_of_size(states: int, rank: int) -> list[Order]:
    widths = dict.fromkeys(min(rank, width) for width in (states, states - states // 4, states - states // 2))
    orders = [(width,) * (states // width) + (states % width,) * bool(states % width) for width in widths]
    return [order for order in orders if len(order) <= MOST_LAGS]
