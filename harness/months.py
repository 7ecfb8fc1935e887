"""Fit on a log's first rows, run the rest through the whole core, and score what was not heard."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fewsense
from fewsense.replay.playback import Playback
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from harness.support import DATA


class Case(NamedTuple):
    file: str
    fit_rows: int
    fixed: int
    rotating: int

    def frame(self):
        frame = pd.read_csv(DATA / self.file, index_col=0, parse_dates=True)
        return frame.asfreq(frame.index.to_series().diff().median())


CASES = {
    "House": Case("long/house.csv", 14 * 24, 3, 1),
    "Beijing PM2.5": Case("beijing_pm25/pm25_ground.txt", 14 * 24, 4, 2),
    "European temperatures": Case("long/europe_temp.csv", 180, 3, 1),
    "Rivers": Case("long/rivers.csv", 180, 6, 3),
}


def quiet_fit(frame, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fewsense.Notice)
        return fewsense.fit(frame, **options)


def rooms(steps, sensors=12, seed=0, period="h"):
    """A steady site: three shared patterns, and a slow part and noise of each room's own."""
    rng = np.random.default_rng(seed)
    shared = lfilter([0.14], [1, -0.99], rng.normal(size=(steps, 3)), axis=0)
    own = lfilter([0.03], [1, -0.95], rng.normal(size=(steps, sensors)), axis=0)
    values = 21 + shared @ np.abs(rng.normal(size=(3, sensors))) * 0.6 + own
    values += 0.05 * rng.normal(size=values.shape)
    index = pd.date_range("2026-01-01", periods=steps, freq=period)
    return pd.DataFrame(values, index, [f"room{at}" for at in range(sensors)])


@dataclass
class Run:
    """Tables are steps × sensors."""

    readings: np.ndarray
    values: np.ndarray
    std: np.ndarray
    trusted: np.ndarray
    heard: np.ndarray
    """By the main filter: as a chosen sensor, a spare or in a turn."""
    faulty: np.ndarray
    audited: np.ndarray
    playback: Playback

    @classmethod
    def of(cls, plan, readings, **settings):
        """With `run`'s defaults, unless `settings` say otherwise."""
        playback = Playback(plan, readings, **{"shadow": "audit", "failover": True} | settings)
        sensors = PredictedSensors(plan.model, np.arange(plan.model.m))
        values, std = np.empty((2, *readings.shape))
        trusted, heard, faulty = np.zeros((3, *readings.shape), dtype=bool)
        audited = np.zeros(len(readings), dtype=bool)
        for at, step in enumerate(playback.steps()):
            values[at], std[at] = sensors.virtual(step)
            trusted[at], audited[at] = step.trusted, playback.audited
            trusted[at, list(step.disputed)], faulty[at, list(step.faulty)] = False, True
            heard[at, [*step.sensors, *(step.turn.sensors if step.turn else ())]] = True
        return cls(readings, values, std, trusted, heard, faulty, audited, playback)

    @property
    def scored(self):
        return ~self.heard & np.isfinite(self.readings)

    def rmse(self, scored=None):
        """Each error is in its sensor's deviations."""
        errors = (self.values - self.readings) / np.nanstd(self.readings, axis=0)
        return float(np.sqrt(np.mean(errors[self.scored if scored is None else scored] ** 2)))

    def over(self, other):
        """On the readings that neither heard."""
        scored = self.scored & other.scored
        return self.rmse(scored) / other.rmse(scored)

    @property
    def trusted_scores(self):
        return np.abs((self.values - self.readings) / self.std)[self.scored & self.trusted]

    @property
    def held(self):
        return float(np.mean(self.trusted_scores < 1.96))

    @property
    def share_trusted(self):
        return float(self.trusted[self.scored].mean())
