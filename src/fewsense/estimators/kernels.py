"""scipy's BLAS and LAPACK wrappers, without the rest of scipy.linalg.

Importing that package brings unittest, f2py and more, which would be an eighth of a gateway's memory budget.
"""

import importlib.machinery
import importlib.util
import os
import sys
from importlib import import_module
from typing import Any

import scipy


def _load(public: str, compiled: str) -> Any:
    folders = [os.path.join(folder, "linalg") for folder in scipy.__path__]
    spec = importlib.machinery.PathFinder.find_spec(f"scipy.linalg.{compiled}", folders)
    if spec is None or spec.loader is None or "scipy.linalg" in sys.modules:
        return import_module(f"scipy.linalg.{public}")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(spec.name, None)  # so that a later import of scipy.linalg finds nothing half done
    return module


blas = _load("blas", "_fblas")
lapack = _load("lapack", "_flapack")
