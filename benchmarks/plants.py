"""Engineers' plants: --readings, tuned noise, reduced models, a schedule, square sets, a water network."""

import re
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

import fewsense
from benchmarks.selection_scale import metered
from benchmarks.tables import print_table
from fewsense.runtime.config.settings import Settings
from fewsense.simulators import DryRun, Scenario, Site, embedded_broker, heated_plate
from fewsense.simulators.trial import run_trial
from harness import heated_pipe as pipe
from harness import large_plants
from harness.selection_oracles import by_volume_exchanges, least_squares_trace
from harness.support import DATA, ROOT

# Each log, the rows that it is fitted on, and the readings a step.
SPLITS = [
    ("long/house.csv", 336, 4),
    ("beijing_pm25/pm25_ground.txt", 336, 6),
    ("long/europe_temp.csv", 180, 4),
    ("long/rivers.csv", 180, 9),
]


def simulated(model, steps, seed):
    moments = list(Site(model, Scenario(seed=seed)).moments(0, steps))
    X, Y = (np.array([getattr(moment, key) for moment in moments]) for key in ("truth", "readings"))
    return X, Y, np.tile(model.u_op, (steps, 1))


def tuned_rows():
    plate, still = heated_plate(6, 8), pipe.linear(1.0)
    for name, true, count, run in (
        ("Plate, 8 states", plate, 8, partial(simulated, plate)),
        ("Pipe at one flow, 26 states", still, 4, partial(simulated, still)),
        ("Nonlinear pipe, scheduled", pipe.scheduled(), 4, pipe.run),
    ):
        _, Y, U = run(1500, 0)
        Y[np.random.default_rng(0).random(Y.shape) < 0.1] = np.nan
        guess, start = true.replace(Q=1, R=1), time.process_time()
        tuned = fewsense.tune(guess, pd.DataFrame(np.c_[Y, U], columns=[*true.sensors, *true.inputs]))
        seconds, (X, Y, U) = time.process_time() - start, run(3000, 1)
        heard = fewsense.select(true.model_for(None), budget=count).indices
        tracks = [
            fewsense.KalmanFilter(m.subset(heard)).filter(Y[:, heard], U if m.p else None)
            for m in (true, guess, tuned)
        ]
        errors = [rms((track.x - X)[100:]) for track in tracks]
        held = [np.mean((np.abs(track.x - X) < 1.96 * track.std)[100:]) for track in tracks]
        yield name, *(f"{errors[k] / errors[0]:.3f}, {held[k]:.1%}" for k in (1, 2)), f"{seconds:.1f}"


def reduced_rows(folder):
    for name, everywhere in (("rail_1357", False), ("rail_20209", False), ("rail_20209", True)):
        if not (path := DATA / "models" / f"{name}.mat").exists():
            continue
        rail = scipy.io.loadmat(path)
        noise = {"Q": 1e-3} if everywhere else {"G": 300 * rail["B"], "Q": 1}
        fields = {"A": rail["A"], "E": rail["E"], "dt": 10, "R": 0.01, **noise}
        scipy.io.savemat(folder / "rail.mat", fields | {"B": rail["B"]})
        flags = ["--continuous", "--candidates", "states", "--reduce", "auto", "--budget", "8"]
        _, seconds, megabytes = metered(folder / "rail.mat", flags)
        plan = fewsense.load_plan(folder / "rail.json")
        truths = large_plants.states(fields, 2000)
        error, stated, held = large_plants.score(plan, fewsense.KalmanFilter(plan), truths, 0.1, skip=500)
        figures = f"{seconds:.0f}", f"{megabytes:.0f}", f"{error:.3f}", f"{stated:.3f}", f"{held:.1%}"
        yield f"`{name}`", "on every state" if everywhere else "through B", plan.model.n, *figures


def scheduled_rows():
    X, Y, U = pipe.run(2000)
    for name, model, goal in (
        ("One linearisation, 4 fixed", pipe.linear(1.0), {"budget": 4}),
        ("21 models, 4 fixed", pipe.scheduled(), {"budget": 4}),
        ("21 models, `--readings 4`", pipe.scheduled(), {"readings": 4}),
    ):
        plan = fewsense.select(model, **goal)
        steps = list(DryRun(plan, Settings()).play(Site(model, log=(Y, U))))
        heard = np.full_like(Y, np.nan)
        for k, step in enumerate(steps):
            sensors = [*plan.indices, *(plan.turns[round(step.t) % len(plan.turns)] if plan.turns else ())]
            heard[k, sensors] = Y[k, sensors]
        errors, peer = np.array([step.estimate.x for step in steps]) - X, pipe.extended(heard, U) - X
        trusted = np.mean([step.trusted for step in steps])
        yield name, f"{rms(errors[50:]):.3f}", f"{rms(peer[50:]):.3f}", f"{trusted:.1%}"


def square_rows():
    for m, n in ((100, 20), (500, 50)):
        ratios, seconds = [], 0.0
        for seed in range(5):
            rng = np.random.default_rng(seed)
            H, start = rng.normal(size=(m, n)), time.process_time()
            chosen = fewsense.select(fewsense.Model(np.eye(n), H, 0, 1), budget=n).indices
            seconds += (time.process_time() - start) / 5
            ratios.append((least_squares_trace(H, chosen) / by_volume_exchanges(H, rng)) ** 0.5)
        yield f"{n} of {m}", f"{min(ratios):.2f} to {max(ratios):.2f}", f"{seconds:.1f}"


def split_rows():
    for name, rows, readings in SPLITS:
        if not (DATA / name).exists():
            continue
        log = pd.read_csv(DATA / name, index_col=0, parse_dates=True)
        model = fewsense.fit(log[:rows])
        select = partial(fewsense.select, model, normalise=True)
        chosen = select(readings=readings)
        plans = [chosen, *(select(budget=k, rotating=readings - k) for k in (1, readings - 1, readings))]
        errors = []
        for plan in plans:
            (replay := fewsense.Replay(plan, log[rows:])).estimates()
            relative = replay.scores.each_rmse / log[list(replay.scores.sensors)].std()
            errors.append(np.average(relative**2, weights=replay.scores.counts) ** 0.5)
        split = f"{len(chosen.names)} + {chosen.goal.rotating}"
        yield Path(name).stem, split, *(f"{error:.3f}" for error in errors)


def water(folder):
    """The worked example, as the manual has it."""
    example, page = {}, (ROOT / "docs" / "examples.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], example)
    print("\n### The water network: error and coverage, then error and alarms with a burst\n")
    with embedded_broker() as url:
        example["test_eight_gauges_stand_in_for_all"](
            partial(run_trial, fewsense.Runtime, broker=url), folder
        )


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fewsense.Notice)
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            "--readings",
            ["Log", "Fixed + rotating", "As chosen", "One fixed", "One rotating", "All fixed"],
            split_rows(),
        )
        print_table("Tuning", ["Plant", "Q = R = 1", "Tuned", "CPU s"], tuned_rows())
        header = ["Model", "Noise", "States kept", "CPU s", "MB", "Error", "Stated", "95% held"]
        print_table("Reducing", header, reduced_rows(Path(scratch)))
        print_table("A schedule", ["Model", "Error", "Extended filter", "Trusted"], scheduled_rows())
        print_table("Square sets", ["Sensors", "Error over volume exchanges", "CPU s"], square_rows())
        water(Path(scratch))
