"""CPU for a step of the core and for `replay`, beside the last release's."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fewsense
from benchmarks.meter import usage
from benchmarks.released import COMMIT, environment, released
from benchmarks.tables import print_table
from harness.logs import field, frame

STEPS, ROUNDS, START = 3000, 11, 1_700_000_000
REPLAYED_ROWS = (8_760, 87_600)


def step_seconds(folder, settings):
    """Readings in, and judged steps out. Both releases run this."""
    from fewsense.runtime.settings import Settings

    from fewsense.runtime.core.core import Core

    plan = fewsense.load_plan(Path(folder) / "plan.json")
    core, chosen = Core(plan, Settings(**settings)), plan.indices.tolist()
    rows = np.load(Path(folder) / "readings.npy")[:, chosen].tolist()
    began = time.process_time()
    for k, row in enumerate(rows):
        now = (START // 3600 + k) * 3600.0
        for sensor, value in zip(chosen, row, strict=True):
            core.engine.reading(sensor, value, now, now)
        assert len(list(core.advance(now))) == 1
    return (time.process_time() - began) / len(rows)


def best(*runs, rounds=ROUNDS):
    """They take turns, so that a busy spell of the host falls on all alike."""
    return np.min([[run() for run in runs] for _ in range(rounds)], axis=0)


def main(old, folder):
    new, values = environment(), field(max(REPLAYED_ROWS), 36).round(2)
    frame(values[:2000]).to_csv(folder / "log.csv")
    np.save(folder / "readings.npy", values[2000 : 2000 + STEPS])
    # The release makes the plan, so that both read it, and neither learns unless asked.
    usage("fit", folder / "log.csv", "--states", 8, "-o", folder / "model.npz", env=old)
    usage("select", folder / "model.npz", "--budget", 8, "-o", folder / "plan.json", env=old)

    def step(env, **settings):
        return lambda: float(usage(folder, json.dumps(settings), module="benchmarks.core", env=env).output)

    def replay(env, *flags):
        command = "replay", folder / "plan.json", folder / "log.csv", "-o", folder / "estimates.csv", *flags
        return lambda: usage(*command, env=env).seconds

    rows = [["A step, µs", *(1e6 * best(step(old), step(new), step(new, learn=True)))]]
    for count in REPLAYED_ROWS:
        frame(values[:count]).to_csv(folder / "log.csv")
        rows.append(
            [
                f"`replay` of {count:,} rows, s",
                *best(replay(old), replay(new), replay(new, "--learn"), rounds=2),
            ]
        )
    print_table(
        "8 states, and 8 of 36 sensors",
        ["", COMMIT, "Now", "Ratio", "Learning, over frozen"],
        [[name, f"{a:.3g}", f"{b:.3g}", f"{b / a:.2f}", f"{c / b:.2f}"] for name, a, b, c in rows],
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(step_seconds(sys.argv[1], json.loads(sys.argv[2])))
    else:
        with released() as release, tempfile.TemporaryDirectory() as scratch:
            if release:
                main(release, Path(scratch))
