"""Benchmarks, each beside its peer in the same run. `python -m benchmarks` runs them all."""

import os

# Set before numpy loads, and inherited by every process a benchmark starts.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
