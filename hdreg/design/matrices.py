"""The user's matrices: y, W and T as arrays, and the matrices that stand in a formula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hdreg.design.pieces import densify, read_numbers
from hdreg.errors import DataError
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.storage.interface import Storage
from hdreg.storage.raw_controls import RawControls, is_dask, store
from hdreg.tables.containers import as_column, has_named_columns
from hdreg.tables.list_columns import as_matrix, holds_lists
from hdreg.tables.rows import RowIndex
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


@dataclass(frozen=True)
class MatrixVariable:
    """A matrix that is one variable of a formula: a column of lists, or the caller's.

    `values` has a row for each row of a frame, dropped ones too. `fields` are the names of its
    columns, if it came with any. A frame of the caller's is also kept whole, as `labelled`, as it
    may have the rows of new data too.
    """

    name: str
    values: Storage
    fields: list[str] | None = None
    labelled: Matrix | None = None

    @classmethod
    def of_column(cls, table: Table, position: int, width: int | None = None) -> MatrixVariable:
        """The matrix in a table's column of lists, which must have any given `width`."""
        name, whole = table.header.names[position], table.only(None)
        return cls(name, store(as_matrix(name, whole.column(position), whole.index, width)))

    @classmethod
    def of_callers(cls, name: str, given: Any, rows: RowIndex) -> MatrixVariable:
        """The caller's matrix on these `rows`: by label if both have an index, else by position."""
        matrix = _callers_matrix(name, given)
        values = _in_order(name, matrix, rows)
        return cls(name, values, matrix.names, matrix if matrix.rows.own else None)

    @property
    def labels(self) -> list[str]:
        """The name of each column, such as words[0]."""
        fields = self.fields or range(self.values.shape[1])
        return [f"{self.name}[{field}]" for field in fields]

    def on_rows(self, rows: Positions | None) -> Storage:
        """The matrix on the frame's rows at these positions, or on all of them for None."""
        return self.values if rows is None else self.values.select(rows)

    def like(self, given: Any, rows: RowIndex) -> MatrixVariable:
        """The `given` new values of this matrix on new `rows`. Named columns go by name."""
        if self.fields and has_named_columns(given):
            table = Table.read(given)
            matrix = read_columns(table, table.positions(self.fields))
        else:
            matrix = _callers_matrix(self.name, given)
        width, fitted_width = matrix.values.shape[1], self.values.shape[1]
        if width != fitted_width:
            raise DataError(
                f"The new {self.name} has {width:,} columns, and the fitted one {fitted_width:,}. "
                "Make it as that was made, with the same vocabulary or model."
            )
        return replace(self, values=_in_order(self.name, matrix, rows))

    def by_label(self, rows: RowIndex) -> MatrixVariable:
        """The rows of the `labelled` frame that have the labels of these new `rows`."""
        assert self.labelled is not None
        return replace(self, values=_in_order(self.name, self.labelled, rows))


def _callers_matrix(name: str, given: Any) -> Matrix:
    """The Matrix of whatever the caller put in a block(), which may be a Series of lists."""
    if isinstance(given, list | tuple) and any(isinstance(entry, str) for entry in given):
        raise DataError(
            f"In block(), {name} is a list of text, and no matrix. If those are columns, write "
            f"them into the formula, as with ' + '.join({name})."
        )
    is_column = hasattr(given, "to_numpy") and not has_named_columns(given)
    column = as_column(given) if is_column else None
    if column is None or not holds_lists(column):
        return read_matrix(name, given)
    return Matrix(as_matrix(name, column, column.index), index=RowIndex.of(given, column.index))


def _in_order(name: str, matrix: Matrix, rows: RowIndex) -> Storage:
    """The storage of a matrix with its rows in the order of `rows`; or else a RowMismatch."""
    order = rows.locate(matrix.rows, f"the matrix {name}")
    if order is None:
        return store(matrix.values, matrix.borrowed)
    return store(matrix.values[order])
