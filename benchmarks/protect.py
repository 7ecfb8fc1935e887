"""`--protect` on the real logs: each sensor is hidden in turn. Arguments: [DAYS [LOG …]]."""

import sys

import pandas as pd

from benchmarks.tables import print_table
from harness.hidden_sensors import hide_in_turn
from harness.months import CASES, Case
from harness.support import DATA

LOGS = {"Brittany temperatures": Case("molene/temperature.csv", 14 * 24, 0, 0), **CASES}


def row(name, case, days):
    frame = case.frame()
    span = round(pd.Timedelta(days=days) / (frame.index[1] - frame.index[0]))
    if case.fit_rows + span > len(frame):
        return [name, *"––––––"]
    cover = hide_in_turn(frame, case.fit_rows, span)
    errors = (f"{error:.2f}" for error in (cover.error, cover.last_value, cover.neighbour))
    return [name, f"{cover.readings:,}", f"{cover.trusted:.0%}", f"{cover.held:.1%}", *errors]


if __name__ == "__main__":
    header = [
        "Log",
        "Hidden readings",
        "Trusted",
        "In the 95% interval",
        "Error",
        "Last value",
        "Best neighbour",
    ]
    days, *names = sys.argv[1:] or ["7"]
    rows = [row(name, LOGS[name], int(days)) for name in names or LOGS if (DATA / LOGS[name].file).exists()]
    print_table(f"Each sensor hidden for {days} days", header, rows)
