"""A Python function of (t, inputs) as the plant."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError, did_you_mean
from fewsense.models import labels
from fewsense.models.model import Model
from fewsense.simulators.feeds.feed import Feed, Sample


class FunctionFeed(Feed):
    """It is called once a step, with the seconds since the start, and returns readings with their noise.

    They go by name or in the model's order. By name it may also return inputs, and so set them itself.
    """

    def __init__(self, model: Model, function: Callable[[float, Any], Any]) -> None:
        super().__init__(model)
        self._function = function

    def advance(self, k: int, u: Floats) -> Sample:
        model, inputs = self.model, u.copy().view(Inputs)
        inputs.names = model.inputs
        given, what = self._function(k * model.dt, inputs), "what the plant's function returns"
        values = labels.by_name(what, given, (*model.sensors, *model.inputs))
        if values is not None and values.shape == (model.m + model.p,):
            return Sample(values[: model.m], np.where(np.isnan(values[model.m :]), u, values[model.m :]))
        if given is None or values is not None or (values := labels.floats(what, given)).size != model.m:
            raise InputError(
                f"the plant's function must return {model.m} readings in the model's order, or a dict of one "
                f"number for each name, but returned {repr(given)[:80]}."
            )
        return Sample(np.array(values).ravel(), u)


class Inputs(np.ndarray[Any, np.dtype[np.float64]]):
    """The inputs in the model's order, which may be taken by name too, as from a dict."""

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return np.asarray(self)[key]
        if key not in self.names:
            raise KeyError(f"the model has no input {key!r}.{did_you_mean(key, self.names)}")
        return float(self[self.names.index(key)])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        """What is computed from the inputs has no names."""
        return array[()] if return_scalar else np.asarray(array)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.names else default

    def keys(self) -> tuple[str, ...]:
        return self.names
