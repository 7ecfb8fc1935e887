"""The last release, for a benchmark to measure beside this tree in the same run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

COMMIT = "f906dd6"
ROOT = Path(__file__).parents[1]


def environment(tree=ROOT):
    """For a process that imports that tree's fewsense, and this tree's benchmarks and harness."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(tree / "src"), str(ROOT)])}


@contextmanager
def released():
    """The `environment` of the release, unpacked in a temporary folder. None without its commit."""
    try:
        packed = subprocess.run(["git", "archive", COMMIT, "src"], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"\nThe comparison with {COMMIT} is skipped: it needs git and the project's history.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
            archive.extractall(folder, filter="data")
        # Neither tree must pay for compiling while it is timed.
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "src"], check=True)
        yield environment(Path(folder))
