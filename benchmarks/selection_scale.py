"""The whole `select` command on up to 100,000 sensors, beside a loop that builds each Wₖ and calls `eigh`."""

import tempfile
import time
from pathlib import Path

import numpy as np
import orjson
import scipy.linalg

from benchmarks.meter import usage
from benchmarks.tables import print_table
from fewsense.models.files import save_model
from harness.selection_systems import large_site

HORIZON = 20
GOALS = ["--method spectral", "--epsilon 0.5", "--budget 20", "--max-error-ratio 2"]


def loop_seconds(model):
    """Only the scores γₖ, with the powers of A worked out once."""
    start = time.process_time()
    powers = np.stack([np.linalg.matrix_power(model.A, t) for t in range(HORIZON)])
    W = (powers.transpose(0, 2, 1) @ (model.C.T @ model.C) @ powers).sum(axis=0)
    for row in model.C:
        block = row @ powers
        scipy.linalg.eigh(block.T @ block, W, eigvals_only=True)
    return time.process_time() - start


def metered(path, flags):
    """The sensors chosen, the CPU seconds and the peak megabytes."""
    used = usage("select", path, "-o", path.with_suffix(".json"), "--json", *flags)
    return orjson.loads(used.output)["chosen"], used.seconds, used.megabytes


def rows(folder):
    for m in (10_000, 30_000, 100_000):
        model, path = large_site(m), folder / "site.npz"
        save_model(model, path)
        for goal in GOALS:
            chosen, seconds, megabytes = metered(path, ["--horizon", str(HORIZON), *goal.split()])
            lead = f"{loop_seconds(model) / seconds:.1f}×" if "spectral" in goal else ""
            yield f"{m:,}", f"`{goal}`", f"{chosen:,}", f"{seconds:.1f}", f"{megabytes:.0f}", lead


def main():
    header = ["Sensors", "Goal", "Chosen", "CPU s", "Peak MB", "Faster than the loop"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("select with 50 states and T = 20, files included", header, rows(Path(folder)))


if __name__ == "__main__":
    main()
