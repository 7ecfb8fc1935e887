"""What every kind of plant in the rig can do. Readings and inputs are in the order of the site's model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, did_you_mean, notice
from fewsense.models.model import Model
from fewsense.models.scheduled import Scheduled
from fewsense.text import listing


class Sample(NamedTuple):
    readings: Floats
    """What healthy sensors would send; NaN for those that the plant lacks."""
    u: Floats
    truth: Floats | None = None
    """The state, if it is that of the site's model."""


class Between(NamedTuple):
    """Healthy readings that were taken these fractions into a step, and the states then if they are known."""

    sensors: Indices
    fractions: Floats
    readings: Floats
    truths: Floats | None = None


class Feed(ABC):
    steps: int | None = None
    """How many it lasts, if it ends."""
    states: tuple[str, ...] = ()
    """Those that a `jump` fault can move."""

    def __init__(self, model: Model) -> None:
        self.model, self.first_inputs = model, model.u_op.copy()
        if isinstance(model, Scheduled) and not model.covers(model.u_op):
            self.first_inputs[model.inputs.index(model.by)] = model.at[len(model.at) // 2]

    @contextmanager
    def running(self, rng: np.random.Generator) -> Iterator[Self]:
        """A run of its own, from the start."""
        yield copy(self)

    @abstractmethod
    def advance(self, k: int, u: Floats) -> Sample:
        """Read step k, with the scenario's inputs unless the plant has its own, and move on to the next."""

    def between(self, sensors: Indices, fractions: Floats, rng: np.random.Generator) -> Between | None:
        """Of the last step. None if the step's own stand for them."""
        return None

    def jump(self, states: Mask, size: float) -> None:
        raise NotImplementedError


def mention_lacking(model: Model, offered: Collection[str], needed: Collection[str], what: str) -> None:
    """A plant must have the `needed` sensors, and at least one."""
    lacking = [name for name in model.sensors if name not in offered]
    if absent := [name for name in lacking if name in needed or len(lacking) == model.m]:
        hint = did_you_mean(absent[0], set(offered) - set(model.sensors))
        raise InputError(
            f"{what} has no {listing(absent)}, which must be heard.{hint} "
            f"Sensors go by name, and it has {listing(list(offered))}."
        )
    if lacking:
        notice(f"{what[0].upper()}{what[1:]} has no {listing(lacking)}, so those are never published.")
