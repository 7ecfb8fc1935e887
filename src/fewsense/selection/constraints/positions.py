"""Where the sensors are, as planar coordinates for a map."""

from numbers import Real
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError, notice
from fewsense.models.model import Model
from fewsense.selection.constraints.rules import Spacing
from fewsense.text import listing

_EARTH_RADIUS_M = 6_371_000.0


def projected(longitudes: Floats, latitudes: Floats) -> Floats:
    """Metres east and north of the site's middle: x = R cos φ₀ (λ − λ₀), y = R (φ − φ₀). NaN stays NaN."""
    east, north = np.radians(longitudes), np.radians(latitudes)
    # A mean of directions, so that a site across the date line stays in one piece.
    middle = np.angle(np.nanmean(np.exp(1j * east)))
    across = (east - middle + np.pi) % (2 * np.pi) - np.pi
    level = np.nanmean(north)
    places: Floats = np.column_stack([across * np.cos(level), north - level]) * _EARTH_RADIUS_M
    return places


def spacing_rule(model: Model, least: Any, places: Floats | None) -> Spacing:
    if not (isinstance(least, Real) and 0 < float(least) < np.inf):
        raise InputError(f"--spacing is {least}, but must be a distance above zero.")
    if places is None:
        raise InputError(
            "--spacing needs positions. Give --rules a table with x and y, or latitude and longitude."
        )
    if (unknown := np.isnan(places).any(axis=1)).any():
        names = listing([model.sensors[at] for at in np.flatnonzero(unknown)])
        notice(f"No position is given for {names}, so --spacing does not apply there.")
    return Spacing(float(least), tuple(() if np.isnan(xy).any() else tuple(xy) for xy in places.tolist()))


def given_positions(model: Model, positions: Any) -> Floats:
    """From a mapping of names to (x, y), a DataFrame with a row per name, or an m × 2 array."""
    if hasattr(positions, "columns"):
        positions = positions[["x", "y"]] if {"x", "y"} <= set(positions.columns) else positions
        if any(str(label) in model.sensor_index for label in positions.index):
            positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if isinstance(positions, dict):
        known = {model.find_sensor(str(name)): place for name, place in positions.items()}
        positions = [known.get(index, (np.nan, np.nan)) for index in range(model.m)]
    try:
        places = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        places = np.empty(0)
    if places.shape != (model.m, 2) or np.isinf(places).any():
        raise InputError(
            f"positions must give x and y by sensor name, or for each of the {model.m} in order."
        )
    places[np.isnan(places).any(axis=1)] = np.nan
    return places
