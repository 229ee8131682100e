"""Columns whose cells are equally long lists or arrays, such as embeddings, as matrices."""

from __future__ import annotations

import zlib
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd

from hdreg.errors import DataError, counted, listing
from hdreg.numerics.arrays import Array

_FIRST_CELLS = 20
_ARROW_LISTS = ("list<", "large_list<", "fixed_size_list<")


def holds_lists(column: pd.Series) -> bool:
    """Whether a column holds lists or arrays, by its type or first values. Tuples are labels."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return str(column.dtype).startswith(_ARROW_LISTS)
    if column.dtype != object:
        return False
    return any(isinstance(cell, list | np.ndarray) for cell in column.dropna().iloc[:_FIRST_CELLS])


def checksum(column: pd.Series) -> int:
    """A number that changes with the numbers in a column's lists, which no copy of it protects."""
    total = 0
    for cell in column:
        with suppress(TypeError, ValueError):  # no matrix can be made of it
            total = zlib.crc32(np.ascontiguousarray(cell, dtype=np.float64).data, total)
    return total


def as_matrix(name: str, column: pd.Series, index: pd.Index, width: int | None = None) -> Array:
    """A copy (n, k) of a column of lists, with NaN throughout a row whose list is missing.

    `index` has the rows' labels, for messages. Every list must have the given `width`, or else the
    most common one. Single precision is kept, and any other numbers become float64.
    """
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas()
    present = np.flatnonzero(column.notna())
    cells = column.to_numpy(dtype=object)[present]
    lengths = np.array([len(x) if isinstance(x, list | tuple | np.ndarray) else -1 for x in cells])
    if width is None:
        width = Counter(lengths.tolist()).most_common(1)[0][0] if len(cells) else 0
    if len(ragged := present[lengths != width]):
        raise DataError(
            f"The lists in {name!r} must be equally long, with {width:,} entries, but are not in "
            f"{counted(len(ragged), 'row')} ({listing(index[ragged], 3)}). Correct those, or set "
            "them to None."
        )
    is_single = len(cells) > 0 and all(getattr(x, "dtype", None) == np.float32 for x in cells)
    matrix = np.full((len(column), width), np.nan, np.float32 if is_single else np.float64)
    for row, cell in zip(present, cells, strict=True):
        matrix[row] = _as_numbers(name, cell, index[row : row + 1])
    return matrix


def _as_numbers(name: str, cell: object, label: pd.Index) -> Array:
    """One row's list as a vector of real numbers, with NaN for its gaps; or else a DataError."""
    try:
        values = np.asarray(cell)
        if values.dtype == object and not any(isinstance(value, str) for value in values):
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
        if values.ndim == 1 and values.dtype.kind in "biuf":
            return values
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"The lists in {name!r} must hold real numbers, and that in row {listing(label)} does not. "
        "Turn them into numbers first, as word counts or embeddings."
    )
