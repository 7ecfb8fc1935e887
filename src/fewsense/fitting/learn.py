"""Learn a model from a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fewsense.arrays import Floats, row_variances, square_root
from fewsense.errors import InputError, blaming, notice
from fewsense.fitting import screening
from fewsense.fitting.cycle import Cycle
from fewsense.fitting.dynamics import Dynamics, Recipe, dynamics
from fewsense.fitting.facts import sensor_facts
from fewsense.fitting.gaps import MOST_LAGS, fill_gaps
from fewsense.fitting.intervals import Stretch, Trial, held_out_trials, widening
from fewsense.fitting.moments import Sample
from fewsense.fitting.regression import regress, remainder
from fewsense.fitting.response import Response, learn_response
from fewsense.fitting.search import best_cycle, best_recipe
from fewsense.fitting.validation import Fold
from fewsense.logs import Log, read_log
from fewsense.logs.cells.table import names_in
from fewsense.logs.formats.sources import sole
from fewsense.logs.timing.grid import duration_text
from fewsense.logs.unwrapping import angles_in, unwrapped
from fewsense.models.model import Model
from fewsense.progress import Progress, silent

_MOST_STATES = 500
# Reading and fitting take about 250 bytes for each, and a model of this size gains little from more.
_MOST_READINGS = 2_000_000
# A log is short if it has less than both of these: it has seen one kind of day, and few steps of it.
_WEEK_SECONDS, _ENOUGH_STEPS = 6.5 * 86_400, 300
# Up to the first number, every sensor gets a state. Past it, states are kept to the second, for speed.
_MOST_IN_FULL, _MOST_PATTERNS = 80, 64
# Each fold learns from the log up to the first share of its rows, and is tested up to the second.
_FOLDS = ((0.7, 1.0), (0.55, 0.8), (0.85, 1.0))


@dataclass(frozen=True)
class HeldOut:
    """How a model made from the first 70% of the log did on the rest, hearing only a few sensors."""

    heard: int
    rmse: float
    """Of the unheard sensors, in the log's units."""
    mean_rmse: float
    """The same for guessing each sensor's mean."""
    relative: float
    """The ratio of the two, with each sensor measured in its own deviations."""


@dataclass(frozen=True)
class Fit:
    model: Model
    log: Log
    left_out: Mapping[str, str]
    held_out: tuple[HeldOut, ...]
    recipe: Recipe
    widening: float
    cycle: Cycle

    @property
    def caveat(self) -> str:
        """What the log was too short to know; "" if it was long enough."""
        steps, dt = len(self.log.values), self.log.dt
        if is_long_enough(self.log):
            return ""
        timed = self.log.start is not None
        span = f"{steps} steps" + f", or {duration_text(steps * dt)}" * timed
        unseen = "no other weather, weekday or season" if timed else "few of the site's conditions"
        remedy = (
            "The model goes on learning while it runs"
            if self.model.learns
            else "Fit again when there is more"
        )
        return (
            f"The log has only {span}, and that is too little: it has seen {unseen}, so the stated errors "
            f"are optimistic. {remedy}; a week or more of log makes a better start."
        )

    @property
    def unseen(self) -> str:
        """For a log of many steps but under a week, which is enough for a machine and not for a building."""
        seconds = len(self.log.values) * self.log.dt
        if self.log.start is None or seconds >= _WEEK_SECONDS:
            return ""
        return (
            f"The log spans only {duration_text(seconds)}. If the time of day, the weekday or the weather "
            "matters to the site, the stated errors are optimistic: fit on a week or more."
        )


def is_long_enough(log: Log) -> bool:
    return len(log.values) >= _ENOUGH_STEPS or len(log.values) * log.dt >= _WEEK_SECONDS


def fit(
    log: Any,
    *,
    states: int | None = None,
    inputs: str | Sequence[str] = (),
    frozen: bool = False,
    progress: Progress | None = None,
    **log_flags: Any,
) -> Model:
    """A model of a log: anything that `read_log` takes, such as paths, a DataFrame or an array.

    Its order, regularisation and daily cycle are chosen by validation on the end of the log; `states` fixes
    the order. `inputs` names the columns that are control inputs, and not sensors. The model goes on learning
    in `run` and `replay`, unless it is `frozen`. Other keywords are those of `read_log`, such as dt and
    time_column.
    """
    result = fit_in_detail(log, states=states, inputs=inputs, frozen=frozen, progress=progress, **log_flags)
    for name, reason in result.left_out.items():
        notice(f"Left out {name!r}: {reason}.")
    if result.caveat:
        notice(result.caveat)
    return result.model


def fit_in_detail(
    log: Any,
    *,
    states: int | None = None,
    inputs: str | Sequence[str] = (),
    frozen: bool = False,
    progress: Progress | None = None,
    **log_flags: Any,
) -> Fit:
    """As `fit`, with the held-out error and the columns left out."""
    if states is not None and not (isinstance(states, int | np.integer) and 1 <= states <= _MOST_STATES):
        raise InputError(f"--states is {states}, but must be a whole number from 1 to {_MOST_STATES}.")
    report = progress or silent
    report("Reading the log", None)
    inputs, keep = names_in(inputs), names_in(log_flags.pop("keep", ()))
    # numpy and scipy each bring a BLAS, and on matrices this small their threads only fight.
    with blaming(sole(log)), threadpool_limits(1, "blas"):
        log_flags.setdefault("most_readings", _MOST_READINGS)
        read = read_log(log, keep=[*keep, *inputs], **log_flags)
        angles = {
            column: angle for column, angle in angles_in(read).items() if read.sensors[column] not in inputs
        }
        straight = unwrapped(read, angles)
        usable = screening.screen(straight, inputs, keep)
        facts = sensor_facts(straight, usable.sensors, usable.values, angles)
        return replace(_fit(straight, usable, facts, states, report, learns=not frozen), log=read)


def _fit(
    log: Log,
    usable: screening.Usable,
    facts: dict[str, Any],
    states: int | None,
    progress: Progress,
    *,
    learns: bool,
) -> Fit:
    sensors, z, steps = usable.sensors, usable.values, usable.steps
    if states is not None and states > MOST_LAGS * len(sensors):
        raise InputError(
            f"--states is {states}, but {len(sensors)} sensors support {MOST_LAGS * len(sensors)} at most. "
            "Give fewer, or leave the flag out."
        )
    mean, scale = np.nanmean(z, axis=0), np.nanstd(z, axis=0)
    z -= mean
    z /= scale
    rank = (
        len(sensors) if len(sensors) <= _MOST_IN_FULL else min(len(sensors), max(_MOST_PATTERNS, states or 0))
    )

    progress("Filling gaps", 0.0)
    filled = fill_gaps(z)
    heard = np.flatnonzero(filled.heard)
    if np.median(np.diff(heard)) > 1:
        notice("Most steps follow an empty one, so little can be learnt of the dynamics. Try a larger --dt.")
    response = learn_response(filled, usable.input_values, steps) if usable.inputs else Response.none(len(z))
    driven = response.signals.shape[1]
    steps = steps if log.steps is None else log.steps[steps]
    folds: list[Fold] = []
    for shares in _FOLDS:
        progress("Filling gaps", 0.07 * (1 + len(folds)))
        first, last = (heard[min(round(share * len(heard)), len(heard) - 1)] for share in shares)
        folds.append(Fold(z, filled, first, last + 1, rank, response.signals))

    def signals(cycle: Cycle) -> Floats:
        return np.hstack([response.signals, cycle.signals(steps)])

    progress("Trying models", 0.25)
    cycle = Cycle(log.dt, int(np.ptp(steps)))
    if states is None:
        cycle, folds = best_cycle(folds, rank, cycle, signals)
    recipe = best_recipe(folds, rank, states, lambda done: progress("Trying models", 0.3 + 0.6 * done))

    def undriven(sample: Sample, weights: Floats) -> tuple[Dynamics, Stretch]:
        """A model without the inputs, and the log as it would have been without them."""
        rest = z - response.signals @ weights[:driven] if driven else z
        return cycle.added_to(dynamics(sample, recipe), weights[driven:]), Stretch(rest, steps)

    def tried(fold: Fold) -> list[Trial]:
        model, rest = undriven(fold.sample, fold.weights)
        return held_out_trials(model, rest.within(fold.rows), fold)

    progress("Checking the intervals", 0.9)
    weights = regress(filled, known := signals(cycle))
    made, rest = undriven(Sample(remainder(filled, known, weights), rank), weights)
    latest, earlier = map(tried, folds[:2])
    factor = widening(made, rest, folds[:2], latest + earlier)
    move = screening.largest_move(rest.z, factor * np.sqrt(row_variances(made.C, made.Q) + made.R))
    control: dict[str, Any] = {}
    if usable.inputs:
        made, B, D = response.added_to(made, weights[:driven])
        control = {"B": B, "D": D * scale[:, None], "inputs": usable.inputs}
    news = square_root(made.Q) * factor
    model = Model(
        made.A,
        made.C * scale[:, None],
        news @ news.T,
        made.R * (factor * scale) ** 2,
        log.dt,
        offset=mean + made.mean * scale,
        x0=made.x0,
        P0=made.P0 * factor**2,
        sensors=sensors,
        fitted=True,
        learns=learns,
        largest_move=move,
        **control,
        **facts,
    )
    held_out = [_held_out(trial, z, folds[0], scale) for trial in latest[: len(folds[0].sizes)]]
    return Fit(model, log, usable.left_out, tuple(filter(None, held_out)), recipe, factor, cycle)


def _held_out(trial: Trial, z: Floats, fold: Fold, scale: Floats) -> HeldOut | None:
    if not np.isfinite(trial.errors).any():
        return None

    def rms(errors: Floats) -> float:
        return float(np.sqrt(np.nanmean(errors**2)))

    past, units = z[: fold.rows.start, trial.scored], scale[trial.scored]
    plain = z[fold.rows][np.ix_(trial.rows, trial.scored)] - np.nanmean(past, axis=0)
    return HeldOut(
        trial.heard, rms(trial.errors * units), rms(plain * units), rms(trial.errors) / (rms(plain) or 1.0)
    )
