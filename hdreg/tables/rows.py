"""The one rule for rows.

Two things that both have an index of their own meet by label, and a mismatch is an error.
Otherwise they meet by position, at equal lengths.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, OptionError, counted, listing, warn
from hdreg.numerics.arrays import Array
from hdreg.tables.containers import as_column, has_own_index


class RowMismatch(DataError):
    """Something that should have a value for each row does not."""


@dataclass(frozen=True)
class RowIndex:
    """The rows of one input. Without an `own` index, the labels only count the positions."""

    labels: pd.Index
    own: bool = True
    stored: bool = False  # kept inside an Arrow table, where its user may not think of it

    @classmethod
    def of(cls, given: Any, labels: pd.Index) -> RowIndex:
        """`labels` is the index that `given` has as a pandas object."""
        own = has_own_index(given)
        return cls(labels, own, own and hasattr(given, "column_names"))

    @classmethod
    def counting(cls, n: int) -> RowIndex:
        return cls(pd.RangeIndex(n), own=False)

    def __len__(self) -> int:
        return len(self.labels)

    def only(self, rows: Array) -> RowIndex:
        return RowIndex(self.labels[rows], self.own, self.stored)

    def locate(self, other: RowIndex, what: str) -> Array | None:
        """Where each of these rows stands in `other`; None if they are in step."""
        if not (self.own and other.own):
            if len(other) != len(self):
                raise RowMismatch(
                    f"There are {len(self):,} rows, but {what} has {len(other):,}. "
                    "Rows meet by position unless both have a pandas index."
                )
            return None
        theirs = _levels_like(other.labels, self.labels)
        if theirs.equals(self.labels):
            return None
        if not (theirs.is_unique and self.labels.is_unique):
            raise _mismatch(what, "labels repeat, so they cannot be matched")
        if theirs.nlevels != self.labels.nlevels:
            raise _mismatch(what, f"it has {counted(theirs.nlevels, 'level')}")
        found = theirs.get_indexer(self.labels)
        if (found < 0).any():
            raise _mismatch(what, f"it lacks {listing(self.labels[found < 0], 3)}")
        if self.stored or other.stored:
            warn(
                f"The pandas index that the Arrow table holds gives {what} another order, which is "
                "used. Pass its .to_numpy() to match rows by position."
            )
        return found

    def column(self, values: Any, what: str) -> pd.Series:
        """A copy of one column of any library, with a value for each of these rows in turn."""
        column = as_column(values)
        if column is None or (len(column) != len(self) and not has_own_index(values)):
            shape = getattr(values, "shape", ()) if column is None else column.shape
            raise OptionError(
                f"{what} must be one column's name, or have one value for each of the "
                f"{len(self):,} rows; it has the shape {shape}."
            )
        order = self.locate(RowIndex.of(values, column.index), what)
        return (column if order is None else column.iloc[order]).reset_index(drop=True).copy()

    def fitted_column(self, values: Any, kept: Array, what: str) -> pd.Series:
        """The same for the `kept` rows, from values for all the rows or for just those."""
        column = as_column(values)
        if column is not None and len(kept) < len(self):
            fewer = self.own and has_own_index(values) and len(column) != len(self)
            if fewer or len(column) == len(kept):
                return self.only(kept).column(values, what)
        return self.column(values, what).iloc[kept].reset_index(drop=True)


@dataclass(frozen=True)
class Rows:
    """Which of the user's rows were fitted."""

    given: RowIndex
    kept: Array
    incomplete: int  # how many were dropped for missing values; the rest had a weight of 0
    missing: str  # the policy

    @property
    def original(self) -> pd.Index:
        return self.given.labels

    @cached_property
    def index(self) -> pd.Index:
        return self.original if len(self.kept) == len(self.original) else self.original[self.kept]


def shared_index(inputs: Mapping[str, RowIndex]) -> RowIndex:
    """The rows of matrices that are read where they are, and so must already be in step."""
    (first, rows), *_ = inputs.items()
    for role, other in inputs.items():
        if len(other) != len(rows):
            raise RowMismatch(f"{first} has {len(rows):,} rows, but {role} has {len(other):,}.")
    own = [index for index in inputs.values() if index.own]
    if any(not _levels_like(index.labels, own[0].labels).equals(own[0].labels) for index in own):
        raise RowMismatch(
            f"The indexes of {', '.join(inputs)} differ. Align them, as with .loc[W.index], or "
            "pass NumPy arrays."
        )
    return own[0] if own else RowIndex.counting(len(rows))


def counts_positions(index: pd.Index) -> bool:
    """Whether this is the index that pandas makes up when it is given none."""
    plain = index.nlevels == 1 and index.dtype.kind in "iu"
    return plain and bool(np.array_equal(index, np.arange(len(index))))


def _levels_like(index: pd.Index, model: pd.Index) -> pd.Index:
    """(year, firm) holds the same labels as (firm, year)."""
    names = list(index.names)
    if len(set(names)) == len(names) > 1 and None not in names and set(names) == set(model.names):
        return index.reorder_levels(model.names) if len(names) == model.nlevels else index
    return index


def _mismatch(what: str, why: str) -> RowMismatch:
    return RowMismatch(
        f"The index of {what} does not match the data's: {why}. Align them, or pass its "
        ".to_numpy() to match rows by position."
    )
