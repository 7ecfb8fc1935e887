"""Hide each sensor of a log in turn, and score what `--protect` publishes for it."""

from typing import NamedTuple

import numpy as np

import fewsense
from fewsense.replay.playback import Playback
from fewsense.runtime.outputs.protected_sensors import ProtectedSensors
from harness.months import quiet_fit


def protected(plan, readings, **settings):
    """What `run --protect` makes of each row."""
    playback, sensors = Playback(plan, readings, **settings), ProtectedSensors(plan)
    return [sensors.add(step, playback.engine) for step in playback.steps()]


class Cover(NamedTuple):
    """Errors are RMS, in each sensor's own deviations."""

    readings: int
    trusted: float
    held: float
    error: float
    last_value: float
    neighbour: float


def hide_in_turn(frame, fit_rows, span):
    """Each sensor is hidden once for `span` rows, at even intervals, and never two at once."""
    values, count = frame.to_numpy(), frame.shape[1]
    plan = fewsense.select(quiet_fit(frame.iloc[:fit_rows]), all=True)
    columns = [list(frame.columns).index(name) for name in plan.model.sensors]
    values, count = values[:, columns], len(columns)
    past, truth = values[:fit_rows], values[fit_rows:]
    starts = np.linspace(min(span, len(truth) - span), len(truth) - span, count).astype(int)
    passes = min(count, int(np.ceil(span / max(1, starts[1] - starts[0]))))
    rows = []
    for first in range(passes):
        shown, own = truth.copy(), range(first, count, passes)
        for sensor in own:
            shown[starts[sensor] : starts[sensor] + span, sensor] = np.nan
        steps = protected(plan, shown[: starts[own[-1]] + span])
        for sensor in own:
            start = fit_rows + starts[sensor]
            hidden, before = values[start : start + span], values[:start, sensor]
            said = steps[starts[sensor] :][:span]
            assert all(step.sources[sensor] == "estimated" for step in said[1:])
            value, std, trusted = np.array(
                [(s.values[sensor], s.stds[sensor], s.trusted[sensor]) for s in said]
            ).T
            guesses = value, before[np.isfinite(before)][-1], _from_neighbour(past, hidden, sensor)
            errors = [(guess - hidden[:, sensor]) / np.nanstd(values[:, sensor]) for guess in guesses]
            rows.append(np.c_[trusted, np.abs(value - hidden[:, sensor]) <= 1.96 * std, *errors])
    table = np.vstack(rows)
    table = table[np.isfinite(table).all(axis=1)]
    held = table[table[:, 0] > 0, 1].mean()
    return Cover(len(table), table[:, 0].mean(), held, *np.sqrt(np.mean(table[:, 2:] ** 2, axis=0)))


def _from_neighbour(past, rows, sensor):
    """By a straight line from the sensor that followed this one best in the fitted rows."""
    fits = []
    for other in np.delete(np.arange(past.shape[1]), sensor):
        both = past[np.isfinite(past[:, [other, sensor]]).all(axis=1)]
        if len(both) > 20 and both[:, other].std():
            line = np.polyfit(both[:, other], both[:, sensor], 1)
            fits.append((np.std(np.polyval(line, both[:, other]) - both[:, sensor]), other, line))
    _, other, line = min(fits, key=lambda fit: fit[0])
    return np.polyval(line, rows[:, other])
