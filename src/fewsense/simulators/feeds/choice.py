"""From whatever the user names as the plant to its Feed."""

import os
import runpy
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fewsense.errors import InputError, blaming, did_you_mean
from fewsense.models.files import load_model
from fewsense.models.formats import SUFFIXES
from fewsense.models.model import Model
from fewsense.simulators.feeds.feed import Feed
from fewsense.simulators.feeds.fmu_feed import FmuFeed
from fewsense.simulators.feeds.function_feed import FunctionFeed
from fewsense.simulators.feeds.log_feed import LogFeed
from fewsense.simulators.feeds.model_feed import ModelFeed
from fewsense.simulators.sources import open_source


def is_model_file(plant: Any) -> bool:
    return isinstance(plant, str | os.PathLike) and Path(plant).suffix.lower() in SUFFIXES


def feed_for(
    model: Model,
    plant: Any,
    needed: Collection[str] = (),
    model_flags: Mapping[str, Any] | None = None,
    log_flags: Mapping[str, Any] | None = None,
) -> Feed:
    """`plant` is a model, a function, FILE.py:FUNCTION, an FMU's path, or anything that `read_log` takes."""
    if isinstance(plant, Feed):
        return plant
    if is_model_file(plant):
        with blaming(plant):
            return ModelFeed(model, open_source(Path(plant), dict(model_flags or {}))[0], needed)
    if isinstance(plant, Model) or all(hasattr(plant, key) for key in (*"ABCD", "dt")):
        continuous = not plant.dt
        return ModelFeed(model, load_model(plant, dt=model.dt if continuous else None), needed)
    if callable(plant):
        return FunctionFeed(model, plant)
    if isinstance(plant, str | os.PathLike):
        if str(plant).lower().endswith(".fmu"):
            return FmuFeed(model, plant, needed)
        if str(plant).endswith(".py") or ".py:" in str(plant):
            return FunctionFeed(model, _function_in(str(plant)))
    from fewsense.logs import read_log

    with blaming(plant):
        return LogFeed(model, *read_log(plant, model=model, **(log_flags or {})).line_up(model, list(needed)))


def _function_in(place: str) -> Any:
    file, _, name = place.rpartition(".py:")
    if not file:
        raise InputError(f"{place}: name the function too, as in {place}:readings.")
    with blaming(f"{file}.py"):
        open(f"{file}.py", "rb").close()
    if not callable(function := (names := runpy.run_path(f"{file}.py")).get(name)):
        raise InputError(f"{file}.py has no function {name!r}.{did_you_mean(name, names)}")
    return function
