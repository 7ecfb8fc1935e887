"""`tune`: keep a model's matrices, and learn its Q and R from a log."""

import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError, Notice, blaming, notice
from fewsense.estimators import batch
from fewsense.estimators.recursion import KalmanRecursion
from fewsense.estimators.spread import UNKNOWN
from fewsense.fitting.tuning.noise_family import NoiseFamily
from fewsense.fitting.tuning.search import Search
from fewsense.fitting.tuning.tuned import Check, Tuned
from fewsense.logs import read_log
from fewsense.logs.formats.sources import sole
from fewsense.logs.unwrapping import angles_of, unwrapped
from fewsense.models.files import load_model
from fewsense.models.model import Z95, Model
from fewsense.progress import Progress, silent
from fewsense.text import listing

_FEWEST_STEPS, _FEWEST_READINGS = 50, 10
# So many steps fix a variance to a few percent. A large model gets fewer, as each holds a covariance.
_MOST_STEPS, _MOST_NUMBERS, _ALWAYS_STEPS = 10_000, 10_000_000, 500


def tune(model: Any, log: Any, *, progress: Progress | None = None, **log_flags: Any) -> Model:
    """The same model, with the Q and R that make the log likeliest. Its own Q and R need only be a guess.

    `model` is anything that `load_model` takes, and `log` anything that `read_log` takes, with a column for
    each input. Each sensor gets its own variance, and so does each column of G, or else each state. Variances
    of zero stay zero. Other keywords are those of `read_log`.
    """
    tuned = tune_in_detail(model, log, progress=progress, **log_flags)
    if tuned.doubt:
        notice(tuned.doubt)
    return tuned.model


def tune_in_detail(model: Any, log: Any, *, progress: Progress | None = None, **log_flags: Any) -> Tuned:
    """As `tune`, with a summary to print."""
    progress, given = progress or silent, load_guess(model)
    if (dt := log_flags.pop("dt", None)) not in (None, given.dt):
        raise InputError(f"--dt is {dt:g}, but the model's step is {given.dt:g} s. Change dt in the model.")
    progress("Reading the log", None)
    with blaming(sole(log)):
        read = read_log(log, model=given, **log_flags)
        Y, U = unwrapped(read, angles_of(given, read)).line_up(given)
        whole = _stretch(given, batch.Block(Y, None, U))
        heard = _heard(given, whole.Y)
    if any(own.correlated for own in given.models):
        notice("R is not diagonal. The sensors' noises are tuned as independent.")
    block, families = whole._replace(Y=whole.Y[:, heard]), [NoiseFamily(own) for own in given.models]
    if len({tuple(family.channels) for family in families}) > 1:
        raise InputError(
            "the models of the schedule differ in which noises they have. Give all the same Q and G."
        )
    stated_R = given.variances * ~given.exact
    with threadpool_limits(1, "blas"):
        search = Search(given.replace(R=stated_R).subset(heard), families, block)
        factors, found_R = search.run(progress)
        # A sensor that the log lacks is taken to be as far off as the others were.
        noisy = ~given.exact[heard]
        R = stated_R * (np.median(found_R[noisy] / stated_R[heard][noisy]) if noisy.any() else 1.0)
        R[heard] = found_R * noisy
        points = iter(families)
        tuned = given.each(lambda _: next(points).tuned(factors, R))
        before, after = (_check(one.subset(heard), block) for one in (given, tuned))
    middle = families[len(families) // 2]
    stated, found = (
        np.sqrt(np.concatenate([Q.diagonal()[middle.channels], variances]))
        for Q, variances in ((given.stated_Q, stated_R), (middle.stated_Q(factors), R))
    )
    on_states = given.G is None and len(given.stated_Q) == given.n
    channels = tuple(given.states[at] if on_states else f"w{at}" for at in middle.channels)
    return Tuned(tuned, len(block.Y), search.glitches, channels, stated, found, before, after)


def load_guess(source: Any, **flags: Any) -> Model:
    """As `load_model`, without its advice to give the Q and R that are about to be learnt."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model has no [QR],", Notice)
        return load_model(source, **flags)


def _stretch(model: Model, block: batch.Block) -> batch.Block:
    """From the first reading to the last; or, of a long log, the latest stretch with the most readings."""
    counts = np.isfinite(block.Y).sum(axis=1)
    if len(filled := np.flatnonzero(counts)) < _FEWEST_STEPS:
        raise InputError(
            f"the log has readings at {len(filled)} steps, but tuning needs {_FEWEST_STEPS}. Record longer."
        )
    start, stop = int(filled[0]), int(filled[-1]) + 1
    most = max(_ALWAYS_STEPS, min(_MOST_STEPS, _MOST_NUMBERS // (model.n**2 + model.m)))
    if stop - start > most:
        totals = np.cumsum(np.concatenate([[0], counts]))
        within = totals[most:] - totals[:-most]
        start = len(within) - 1 - int(within[::-1].argmax())
        stop = start + most
        notice(f"Tuning on steps {start:,} to {stop:,} of the log's {len(counts):,}, which is enough.")
    return block.part(start, stop)


def _heard(model: Model, Y: Floats) -> Indices:
    """The sensors whose noise the log shows."""
    counts = np.isfinite(Y).sum(axis=0)
    heard = (counts >= _FEWEST_READINGS) & (np.fmax.reduce(Y) > np.fmin.reduce(Y))
    if not heard.any():
        raise InputError(f"no sensor has {_FEWEST_READINGS} readings that vary, so the log shows no noise.")
    if not heard.all():
        names = listing([model.sensors[at] for at in np.flatnonzero(~heard)])
        notice(
            f"The log has too few readings of {names}, or they never change. Their R is scaled as the "
            "others' is."
        )
    return np.flatnonzero(heard)


def _check(model: Model, block: batch.Block) -> Check:
    kalman, errors = KalmanRecursion(model), np.empty(block.Y.shape)
    prior = kalman.initial()
    for k in range(len(errors)):
        y, u, _ = block.row(k)
        gaps, deviations = kalman.innovations(prior, y, u)
        errors[k] = np.where(deviations < UNKNOWN / 2, gaps / deviations, np.nan)
        prior = kalman.predict(kalman.update(prior, y, u), u)
    errors = errors[len(errors) // 20 :]  # the model's own prior may be far off
    known, pairs = errors[np.isfinite(errors)], errors[1:] * errors[:-1]
    square = float(np.mean(known**2))
    memory = float(np.nansum(pairs) / max(np.isfinite(pairs).sum(), 1) / square)
    return Check(float(np.mean(np.abs(known) <= Z95)), square**0.5, memory)
