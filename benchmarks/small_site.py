"""CPU time of `fit` and `select --budget 4` on a small log, whole commands, beside the last release."""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.logs_scale import write_log
from benchmarks.meter import usage
from benchmarks.released import COMMIT, environment, released
from benchmarks.tables import print_table

STEPS, SENSORS, ROUNDS = 2_000, 20, 7
COMMANDS = {
    "fit": "fit log.csv -o model.npz",
    "select --budget 4": "select model.npz --budget 4 -o plan.json",
}


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or the release would also be charged for its idle threads
    with released() as release, tempfile.TemporaryDirectory() as folder:
        if release is None:
            return
        write_log(Path(folder), STEPS, SENSORS)
        seconds = [
            [
                [usage(*line.split(), cwd=folder, env=tree).seconds for line in COMMANDS.values()]
                for tree in (release, environment())
            ]
            for _ in range(ROUNDS)
        ]
    rows = (
        (f"`{name}`", f"{then:.2f}", f"{now:.2f}", f"{now / then:.2f}")
        for name, then, now in zip(COMMANDS, *np.min(seconds, axis=0), strict=True)
    )
    print_table(f"CPU s on {STEPS:,} × {SENSORS}, the best of {ROUNDS}", ["", COMMIT, "Now", "Ratio"], rows)


if __name__ == "__main__":
    main()
