"""Samples from arrays: NumPy, memory-mapped, SciPy sparse, Dask, or frames used as arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hdreg.covariance.dependence import Dependence
from hdreg.design import arguments
from hdreg.design.dropped import cluster_factors, fitted_rows
from hdreg.design.pieces import densify, read_numbers
from hdreg.design.row_options import RowValues
from hdreg.design.sample import NumberedLabels, Sample
from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.storage.raw_controls import RawControls, is_dask, store
from hdreg.tables.containers import as_column, has_named_columns
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import RowIndex, shared_index
from hdreg.tables.table import Table

_COPY_BYTES = 2**24  # a larger W is read where it is


@dataclass(frozen=True)
class Matrix:
    """One of the user's y, W and T as a matrix of numbers, with its names and index, if any."""

    values: Any  # two-dimensional: a NumPy, SciPy sparse or Dask array
    names: list[str] | None = None  # of the columns
    index: RowIndex | None = None
    borrowed: bool = False  # whether `values` is still the user's own, and not a copy

    @property
    def rows(self) -> RowIndex:
        """Its index, or one that only counts the rows if it came without."""
        return RowIndex.counting(self.values.shape[0]) if self.index is None else self.index

    def columns(self) -> RawControls:
        """The matrix as penalized columns, in the storage that suits it."""
        return RawControls(self.values.shape[0], [store(self.values, self.borrowed)])

    def dense(self) -> Floats:
        """A dense float64 copy of the values."""
        if is_dask(self.values):  # its chunks may be sparse or masked, which its storage handles
            return self.columns().dense()
        return np.array(densify(self.values))


def read_columns(table: Table, positions: Positions) -> Matrix:
    """The table's columns at these positions as a Matrix, with their names and index."""
    table.header.require_unique(positions)
    names = [table.header.names[position] for position in positions.tolist()]
    return Matrix(read_numbers(table, positions, narrow=True), names, table.row_index)


def read_matrix(role: str, given: Any) -> Matrix:
    """The Matrix of anything that a user may pass as y, W or T. `role` names it in messages.

    A vector becomes one column. Tables and named pandas Series keep their names. Their values are
    copied, as is a NumPy array of up to `_COPY_BYTES`. A larger one, or a sparse or Dask array, is
    borrowed.
    """
    if has_named_columns(given):
        table = Table.read(given)
        return read_columns(table, np.arange(table.header.width))
    if hasattr(given, "to_numpy") and (column := as_column(given)) is not None:
        frame = column.to_frame(role if column.name is None else column.name)
        table = Table(frame, row_index=RowIndex.of(given, frame.index.copy(deep=True)))
        matrix = read_columns(table, np.arange(1))
        if isinstance(given, pd.Series) and column.name is not None:
            return matrix
        return replace(matrix, names=None)
    if not (sp.issparse(given) or is_dask(given)):
        given = _as_array(role, given)
    if given.dtype.kind not in "biuf":
        raise DataError(f"{role} must hold real numbers, not {given.dtype}. Convert it first.")
    if given.ndim == 1:
        given = given.reshape((-1, 1))
    if given.ndim != 2:
        raise DataError(f"{role} must be a vector or a matrix; it has the shape {given.shape}.")
    if np.isnan(given.shape).any():
        raise DataError(f"The shape of {role} is unknown. Call compute_chunk_sizes() on it first.")
    if isinstance(given, np.ndarray) and given.nbytes <= _COPY_BYTES:
        return Matrix(np.array(given, dtype=np.float64))
    return Matrix(given, borrowed=True)


def _as_array(role: str, given: Any) -> Array:
    """The input as a NumPy array, with NaN for masked entries, and objects read as numbers."""
    try:
        if np.ma.isMA(given):
            return np.ma.filled(given.astype(np.float64), np.nan)
        array = np.asarray(given)
        if array.dtype == object and array.ndim in (1, 2):
            return read_matrix(role, pd.DataFrame(array)).values
    except ValueError as error:
        raise DataError(f"{role} cannot be read as numbers: {error}") from error
    return array


class Arrays:
    """The user's y (n,), W (n, q) and T (n, m) on every original row, with their names.

    They are checked for shape and for matching rows. W or T may be None, for no columns.
    """

    def __init__(self, y: Any, W: Any, T: Any) -> None:
        response = read_matrix("y", y)
        n, width = response.values.shape
        if width != 1:
            raise DataError(f"y must be one column; it has the shape {response.values.shape}.")
        empty = Matrix(np.zeros((n, 0)))
        controls = empty if W is None else read_matrix("W", W)
        free = empty if T is None else read_matrix("T", T)
        self.index = shared_index({"y": response.rows, "W": controls.rows, "T": free.rows})
        self.y = response.dense()[:, 0]
        self.T = free.dense()
        self.W = controls.columns()
        self.response = response.names[0] if response.names else "y"
        self.labels = _labels(self.T, free.names, self.W.q, controls.names)

    def sample(
        self, missing: str, given: RowValues, search_W: bool
    ) -> tuple[Sample, Dependence, Gaps]:
        """The sample of the rows to fit, their dependence, and the record of missing values.

        `missing` is the policy, "drop" or "raise". Searching W for missing values costs a pass, so
        a fit first tries without `search_W`, and W may then still hold NaN. Warning of the dropped
        rows is left to the caller.
        """
        gaps = Gaps(len(self.y))
        weights = arguments.screen(given.weights, given.ways, gaps)
        gaps.add(self.response, self.y)
        gaps.add_block(self.T, lambda column: self.labels[column])
        if search_W and self.W.q:
            self._search_W(gaps)
        rows = fitted_rows(self.index, gaps, missing, cluster_factors(given.ways))
        kept = rows.kept
        W = self.W
        if len(kept) < len(self.y):
            W = W.select_rows(kept)
        if weights is not None:
            weights = weights[kept]
        sample = Sample(self.y[kept], self.T[kept], W, self.response, self.labels, rows, weights)
        return replace(sample, calendar=given.calendar), given.dependence(rows), gaps

    def _search_W(self, gaps: Gaps) -> None:
        """Add W's missing values on the rows in use to `gaps`, and raise for infinite ones."""
        used = np.flatnonzero(~gaps.unused)
        W = self.W.select_rows(used) if gaps.unused.any() else self.W
        by_row, by_column = W.gaps()
        gaps.incomplete[used[by_row > 0]] = True
        for column in np.flatnonzero(by_column.any(axis=1)):
            name = self.labels[self.T.shape[1] + column]
            gaps.refuse_infinite(name, int(by_column[column, 1]))
            gaps.counts[name] = int(by_column[column, 0])


def _is_made_up(name: str, q: int) -> bool:
    """Whether the name is one of x1, ..., xq, which unnamed columns of W get."""
    number = name[1:]
    return name[:1] == "x" and number.isdecimal() and 0 < int(number) <= q and number[0] != "0"


def _labels(
    T: Floats, free: list[str] | None, q: int, penalized: list[str] | None
) -> Sequence[str]:
    """The names of T's columns and then of W's q columns, which must all differ.

    `free` and `penalized` are the names that they came with, or None. Then T's are t1, t2, ...,
    with "Intercept" for its first column of ones, and W's are x1, x2, ....
    """
    if T.shape[1] + q == 0:
        raise DataError("W and T have no columns, so there is nothing to fit.")
    if free is None:
        intercept = np.flatnonzero((T == 1).all(axis=0))[:1].tolist()
        free = [
            "Intercept" if column in intercept else f"t{column + 1}" for column in range(T.shape[1])
        ]
    if penalized is None:
        labels: Sequence[str] = NumberedLabels(free, q)
        # Of the q made-up names, only those that T has too are needed to find a clash.
        names = free + [name for name in free if _is_made_up(name, q)]
    else:
        labels = names = free + penalized
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"More than one column of W and T is named {listing(twice)}. Rename them.")
    return labels
