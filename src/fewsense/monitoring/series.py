"""One state or sensor over the recent steps, as columns with NaN where nothing is known."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewsense.arrays import Floats
from fewsense.estimators.spread import UNKNOWN
from fewsense.models.model import Z95
from fewsense.runtime.watching.history import Sample
from fewsense.runtime.watching.monitor import Monitor


def of_state(monitor: Monitor, state: int) -> dict[str, Any]:
    samples = monitor.history.samples.copy()
    columns = _columns(samples, lambda sample, x: x[state])
    band = _band([sample.std[state] for sample in samples])
    return {"name": monitor.model.states[state], **columns, "band": band, "reading": []}


def of_sensor(monitor: Monitor, sensor: int) -> dict[str, Any]:
    """The band is for the quantity that the sensor measures. Its readings add their own noise."""
    model, samples = monitor.model, monitor.history.samples.copy()
    sensors = np.array([sensor])

    def value(sample: Sample, x: Floats) -> float:
        own = sample.model or model
        u = own.u_op if sample.u is None else sample.u
        return float(own.C[sensor] @ x + own.offset[sensor] + own.D[sensor] @ u)

    columns = _columns(samples, value)
    variances = {
        spread: spread.variances(model.C[sensors])[0] for spread in {sample.spread for sample in samples}
    }
    widths = np.ravel([sample.widths.of(sensors, sample.restlessness) for sample in samples])
    band = _band(np.sqrt([variances[sample.spread] for sample in samples]) * widths)
    readings = [_reading(sample, sensor) for sample in samples]
    return {
        "name": model.sensors[sensor],
        "label": monitor.labels[sensor],
        **columns,
        "band": band,
        "reading": np.array(readings),
    }


def _band(deviations: ArrayLike) -> Floats:
    """None is drawn while nothing is known."""
    return np.where(np.less(deviations, UNKNOWN**0.5), Z95 * np.asarray(deviations), np.nan)


def _columns(samples: Sequence[Sample], value: Callable[[Sample, Floats], float]) -> dict[str, Any]:
    def column(field: str) -> Floats:
        return np.array([np.nan if (x := getattr(s, field)) is None else value(s, x) for s in samples])

    return {
        "t": [sample.t for sample in samples],
        "estimate": column("x"),
        "shadow": column("shadow"),
        "truth": column("truth"),
    }


def _reading(sample: Sample, sensor: int) -> float:
    if (everything := sample.all_readings) is not None:
        return float(everything[sensor])
    if sensor in sample.in_turn:
        return sample.in_turn[sensor]
    slot = sample.sensors.searchsorted(sensor)
    heard = slot < len(sample.sensors) and sample.sensors[slot] == sensor
    return float(sample.readings[slot]) if heard else np.nan
