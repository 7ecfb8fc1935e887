"""`python -m benchmarks [NAME …]`: each in a process of its own, so that none inherits another's memory."""

import os
import platform
import subprocess
import sys

NAMES = [
    "months",
    "kalman",
    "core",
    "runtime",
    "soak",
    "year",
    "selection",
    "selection_scale",
    "logs_scale",
    "small_site",
    "accuracy",
    "alarms",
    "devices",
    "selection_held_out",
    "recording",
    "sites",
    "protect",
    "plants",
    "paper",
]

if __name__ == "__main__":
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores.", flush=True)
    wanted = sys.argv[1:] or NAMES
    failed = [name for name in wanted if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"])]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
