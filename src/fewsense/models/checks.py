"""Turn what users give into clean arrays. Each error names the matrix, what was wanted and what was found."""

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from fewsense.arrays import Floats, everywhere, largest, square_root, symmetric
from fewsense.errors import InputError
from fewsense.text import count_text

# Applied to the correlation matrix, so that units do not matter.
_ROUNDING = 1e-8
# The same for a matrix that has been held as float32, or printed to six digits.
_COARSE_ROUNDING = 5e-6
_MOST_DENSE_ENTRIES = 200_000_000


def shape_text(array: Floats) -> str:
    if array.ndim == 0:
        return "a number"
    if array.ndim == 1:
        return f"a vector of {array.size}"
    return " × ".join(map(str, array.shape))


def numbers(name: str, value: Any) -> Floats:
    """A finite float copy of a dense or sparse array."""
    if hasattr(value, "toarray"):
        if math.prod(value.shape) > _MOST_DENSE_ENTRIES:
            raise InputError(
                f"{name} is {shape_text(value)}, too large to hold as a dense matrix. "
                "Give select --reduce auto, which keeps it sparse."
            )
        value = value.toarray()
    try:
        raw = np.asarray(value)
        if raw.dtype.kind == "c" and not raw.imag.any():
            raw = raw.real
        if raw.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        if (quoted := _quoted_number(value)) is not None:
            raise InputError(
                f'{name} holds "{quoted[:40]}" in quotes, which makes it text. Take the quotes away.'
            ) from None
        raise InputError(f"{name} must hold real numbers only, in rows of equal length.") from None
    if not everywhere(np.isfinite(array)):
        place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        where = f"{name}{list(place)}" if place else name
        raise InputError(f"{where} is {array[place]}. Every entry of {name} must be a finite number.")
    return array


def _quoted_number(value: Any) -> str | None:
    with suppress(ValueError):
        for entry in np.asarray(value, dtype=object).flat:
            if isinstance(entry, str):
                float(entry.replace(",", "."))
                return entry
    return None


def matrix(name: str, value: Any, rows: int | None, columns: int | None, because: str) -> Floats:
    """A matrix of the wanted shape; a vector serves where it can only mean one row or one column."""
    given = array = numbers(name, value)
    if array.ndim < 2:
        one_column = columns == 1 or (columns is None and rows != 1)
        array = array.reshape((-1, 1) if one_column else (1, -1))
    check_shape(name, array, given, rows, columns, because)
    return array


def check_shape(
    name: str, array: Any, given: Any, rows: int | None, columns: int | None, because: str
) -> None:
    """`given` is the array as the user gave it."""
    fits = array.ndim == 2 and rows in (None, array.shape[0]) and columns in (None, array.shape[1])
    if not fits or 0 in array.shape:
        if rows is None:
            wanted = f"have {count_text(columns or 0, 'column')}"
        else:
            wanted = f"have {count_text(rows, 'row')}" if columns is None else f"be {rows} × {columns}"
        flipped = given.ndim == 2 and rows in (None, given.shape[1]) and columns in (None, given.shape[0])
        hint = " It may need transposing." if flipped else ""
        raise InputError(f"{name} is {shape_text(given)}, but {because}, so {name} must {wanted}.{hint}")


def square(name: str, value: Any) -> Floats:
    array = numbers(name, value)
    if array.size == 1:
        return array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise InputError(f"{name} is {shape_text(array)}, but must be square, with one row per state.")
    return array


def vector(name: str, value: Any, size: int, because: str) -> Floats:
    array = numbers(name, value)
    if array.size == 1:
        return np.full(size, array.item())
    if array.size != size or size not in array.shape:
        raise InputError(
            f"{name} is {shape_text(array)}, but {because}, so {name} must be a vector of {size}."
        )
    return array.reshape(size)


def covariance(name: str, value: Any, size: int, because: str, *, definite: bool, remedy: str = "") -> Floats:
    """A covariance: the vector of variances if it is diagonal, and otherwise the matrix.

    A variance may be zero. With `definite`, the others must not be perfectly correlated.
    """
    if hasattr(value, "toarray") and value.shape == (size, size):
        diagonal = value.diagonal()
        if value.count_nonzero() == np.count_nonzero(diagonal):
            value = diagonal
    array = numbers(name, value)
    if array.size == 1 or (array.size == size and size in array.shape):
        array = vector(name, array, size, because)
    elif array.shape != (size, size):
        raise InputError(
            f"{name} is {shape_text(array)}, but {because}, so {name} must be {size} × {size}, "
            f"a vector of {size} or a number.{remedy}"
        )
    elif np.count_nonzero(array) == np.count_nonzero(array.diagonal()):
        array = array.diagonal().copy()

    kind = "positive definite" if definite else "positive semidefinite"
    variances = array if array.ndim == 1 else array.diagonal()
    if (bad := (variances < 0).nonzero()[0]).size:
        raise InputError(
            f"{name} is not {kind}: variance {bad[0]} is {variances[bad[0]]:g}. "
            f"Every variance must be zero or more.{remedy}"
        )
    if array.ndim == 1:
        return array

    scale = np.sqrt(np.where(variances > 0, variances, largest(variances) or 1.0))
    correlation = array / (scale * scale[:, None])
    lopsided = np.abs(correlation - correlation.T)
    if largest(lopsided) > 2 * _COARSE_ROUNDING:
        i, j = np.unravel_index(lopsided.argmax(), lopsided.shape)
        raise InputError(
            f"{name} is not symmetric: {name}[{i}, {j}] is {array[i, j]:g} but {name}[{j}, {i}] is "
            f"{array[j, i]:g}. Give a covariance, not a factor of one.{remedy}"
        )
    if definite:  # a row of zeros is an exact sensor, and is not judged
        correlation += np.diag(1.0 * ~array.any(axis=1))
    lowest = np.linalg.eigvalsh(symmetric(correlation))[0]
    if not definite and -_COARSE_ROUNDING * size < lowest <= -_ROUNDING * size:
        root = square_root(symmetric(array))
        return symmetric(root @ root.T)
    if lowest <= (size * np.finfo(float).eps if definite else -_ROUNDING * size):
        raise InputError(
            f"{name} is not {kind}: its correlation matrix has the eigenvalue {lowest:.3g}. "
            f"Check the entries off the diagonal, or add to the diagonal.{remedy}"
        )
    return symmetric(array)


def names(key: str, value: Iterable[Any] | None, count: int, prefix: str, because: str) -> tuple[str, ...]:
    if value is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    try:
        given = [value] if isinstance(value, str) else list(value)
        result = tuple(name.decode() if isinstance(name, bytes) else str(name) for name in given)
    except (TypeError, UnicodeDecodeError):
        raise InputError(f"{key} must be a list of names, as UTF-8 text.") from None
    if len(result) != count:
        raise InputError(
            f"{key} has {count_text(len(result), 'name')}, but {because}. Give one name for each."
        )
    if "" in result:
        raise InputError(f"{key}[{result.index('')}] is empty. Give it a name.")
    if len(set(result)) != count:
        name, times = Counter(result).most_common(1)[0]
        raise InputError(f"{key} has a duplicate name: {name!r} stands {times} times. Make each name unique.")
    return result
