"""Time and memory of the `fit`, `select` and `replay` commands, files included, as a log grows.

Then the time to read each long form, beside that of pandas on the same file.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.meter import usage
from benchmarks.tables import print_table
from fewsense import Notice, read_log
from fewsense.readings.amendments import HEADER
from harness.logs import field, frame

SIZES = [(8_760, 36), (87_600, 36), (2_000, 200), (20_000, 200), (500, 3_000)]
RECORDED_DAYS = (3, 10, 30)
BUDGET = 20
MISSING = 0.05
LONG_STEPS, LONG_SENSORS = 5_000, 50
# The header, a row, and the time column.
LONG_FORMS = {
    "Home Assistant": ("entity_id,state,last_changed\n", "sensor.t{j},{value},{iso}\n", "last_changed"),
    "InfluxDB 2": (
        ",result,table,_time,_value,_field,_measurement,room\n",
        ",,{j},{iso},{value},t,air,{j}\n",
        "_time",
    ),
    "JSON lines": ("", '{{"time": "{iso}", "id": {j}, "t": {value}}}\n', "time"),
}


def metered(folder, *arguments):
    return "{:.1f} s, {:.0f} MB".format(*usage(*arguments, cwd=folder))


def write_log(folder, steps, m):
    values = field(steps, m).round(2)
    values[np.random.default_rng(0).random(values.shape) < MISSING] = np.nan
    frame(values).to_csv(folder / "log.csv")


def rows(folder):
    for steps, m in SIZES:
        write_log(folder, steps, m)
        yield (
            f"{steps:,} × {m:,}",
            metered(folder, "fit", "log.csv", "-o", "model.npz"),
            metered(folder, "select", "model.npz", "--budget", BUDGET, "-o", "plan.json"),
            metered(folder, "replay", "plan.json", "log.csv", "-o", "estimates.csv"),
        )


def recording_rows(folder):
    """Logs as `record` writes them. The longest takes 2.7 GB of disk."""
    day, names = field(8640, 200), pa.array([f"site/room{j:03}/temperature" for j in range(200)])
    rng, blank, days = np.random.default_rng(0), pa.nulls(day.size), 0
    (folder / "log.csv").write_bytes(HEADER)
    for wanted in RECORDED_DAYS:
        with (folder / "log.csv").open("ab") as file:
            for at in range(days, days := wanted):
                times = 1.8e9 + 10 * (8640 * at + np.arange(8640))[:, None] + rng.uniform(0, 1, day.shape)
                # Forward and back in turn, so that one day runs on into the next.
                values = day[:: (-1) ** at].round(2).ravel()
                columns = [times.round(6).ravel(), names.take(np.tile(np.arange(200), 8640)), values]
                options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
                pyarrow.csv.write_csv(
                    pa.table([*columns, blank, blank, blank], list("abcdef")), file, options
                )
        yield days, f"{days * day.size:,}", metered(folder, "fit", "log.csv", "-o", "model.npz")


def cpu_seconds(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


def reading_rows(path):
    table = frame(field(LONG_STEPS, LONG_SENSORS).round(2), period="min")
    stamps = table.index.strftime("%Y-%m-%dT%H:%M:%S")

    def by_pandas(header, time_column):
        rows = pd.read_csv(path) if header else pd.read_json(path, lines=True)
        pd.to_datetime(rows[time_column])

    for name, (header, row, time_column) in LONG_FORMS.items():
        cells = (
            (stamp, j, value)
            for stamp, values in zip(stamps, table.to_numpy(), strict=True)
            for j, value in enumerate(values)
        )
        path.write_text(header + "".join(row.format(iso=f"{t}.{j:03}Z", j=j, value=v) for t, j, v in cells))
        with warnings.catch_warnings(action="ignore", category=Notice):
            ours, theirs = cpu_seconds(read_log, path), cpu_seconds(by_pandas, header, time_column)
        yield name, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.1f}"


def main():
    header = ["Rows × sensors", "`fit`", f"`select --budget {BUDGET}`", "`replay`"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            f"CPU time and peak memory, with {MISSING:.0%} of readings missing", header, rows(Path(folder))
        )
        print_table(
            "A recording of 200 sensors every 10 s", ["Days", "Rows", "`fit`"], recording_rows(Path(folder))
        )
        print_table(
            f"CPU time to read {LONG_STEPS * LONG_SENSORS:,} rows",
            ["Form", "`read_log`, to steps", "pandas, to a long table", "Ratio"],
            reading_rows(Path(folder) / "long.txt"),
        )


if __name__ == "__main__":
    main()
