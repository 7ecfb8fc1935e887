"""Helpers that every test folder shares."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fewsense import Model

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("FEWSENSE_DATA", ROOT.parent / "shared" / "data"))
FEWSENSE = [sys.executable, "-m", "fewsense"]


def real_data(name):
    """A file of third-party data. Without that folder the test is skipped; with it, nothing may be."""
    if not (DATA / name).exists():
        problem = f"{name} is third-party data that the project does not ship; see docs/development.md"
        (pytest.fail if os.environ.get("CI") and DATA.exists() else pytest.skip)(problem)
    return DATA / name


def program(name):
    """The path of a system program. Its absence skips the test, except in CI, where it fails."""
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"]))
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def cli(*arguments, status=0, **options):
    done = subprocess.run([*FEWSENSE, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def random_model(n, m, seed=0, radius=0.95, correlated=False, **changes):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    root = rng.normal(size=(n, n))
    R = rng.uniform(0.05, 0.5, m)
    if correlated:
        shared = rng.normal(size=(m, 2))
        R = np.diag(R) + 0.1 * shared @ shared.T
    fields = {
        "A": A * radius / np.abs(np.linalg.eigvals(A)).max(),
        "C": rng.normal(size=(m, n)),
        "Q": 0.1 * root @ root.T / n + 0.01 * np.eye(n),
        "R": R,
        "P0": np.eye(n),
    }
    return Model(**fields | changes)
