"""The matrices of a large model, checked as a Model's are, but left sparse."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from fewsense.arrays import Floats, square_root
from fewsense.errors import InputError, notice
from fewsense.models import checks

Sparse = Any
# The root of a Q that is not diagonal is dense.
_WIDEST_FULL_Q = 2000


class SparseModel:
    """E x' = A x + `pushes` [u; 1] + `noise` w, where w is white with unit variance and x counts from x_op.

    x' is the next state, or the rate of change if the model is `continuous`.
    """

    def __init__(self, fields: Mapping[str, Any], mass: Any, continuous: bool) -> None:
        self.A, self.continuous = sparse("A", fields["A"]), continuous
        self.n = n = self.A.shape[0]
        if self.A.shape != (n, n):
            raise InputError(f"A is {checks.shape_text(self.A)}, but must be square, with one row per state.")
        by_A = f"A is {n} × {n}"
        self.E = scipy.sparse.eye_array(n, format="csc") if mass is None else sparse("E", mass, n, n, by_A)
        self.C = sparse("C", fields["C"], None, n, by_A)
        self.dt = float(checks.vector("dt", fields.get("dt", 1), 1, "it is one number")[0])
        if self.dt <= 0:
            raise InputError(f"dt is {self.dt:g}, but must be one number of seconds above zero.")
        self.x_op, dx_op = (checks.vector(key, fields.get(key, 0), n, by_A) for key in ("x_op", "dx_op"))
        self.x0 = checks.vector("x0", fields.get("x0", self.x_op), n, by_A) - self.x_op
        B = checks.matrix("B", fields["B"], n, None, by_A) if "B" in fields else np.zeros((n, 0))
        self.pushes: Floats = np.column_stack([B, dx_op])

        through = sparse("G", fields["G"], n, None, by_A) if "G" in fields else self.E
        if "Q" not in fields:
            notice("The model has no Q, so the process noise is the identity. Give Q or --process-noise.")
        self.noise: Sparse = through @ _root(fields.get("Q", 1), through.shape[1], "G" in fields)
        if not self.noise.count_nonzero():
            raise InputError("Q is zero, but --reduce keeps what the noise moves most. Give --process-noise.")


def sparse(
    name: str, value: Any, rows: int | None = None, columns: int | None = None, because: str = ""
) -> Sparse:
    if not scipy.sparse.issparse(value):
        value = checks.matrix(name, value, rows, columns, because) if because else checks.square(name, value)
    checks.check_shape(name, value, value, rows, columns, because)
    matrix = scipy.sparse.csc_array(value)
    matrix.data = checks.numbers(f"the entries of {name}", matrix.data)
    return matrix


def _root(Q: Any, size: int, through_G: bool) -> Sparse:
    because = f"G has {size} columns" if through_G else f"A is {size} × {size}"
    is_full = scipy.sparse.issparse(Q) and Q.shape == (size, size) and Q.count_nonzero() > size
    if is_full and size > _WIDEST_FULL_Q:
        raise InputError("Q is large and not diagonal. To --reduce, give a root of it as G, and Q = 1.")
    own = checks.covariance("Q", Q, size, because, definite=False)
    return (
        scipy.sparse.diags_array(np.sqrt(own)) if own.ndim == 1 else scipy.sparse.csc_array(square_root(own))
    )
