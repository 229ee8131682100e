"""The one rule for rows.

Two things that both have an index of their own meet by label, and a mismatch is an error.
Otherwise they meet by position, at equal lengths. See docs/input.md, "Rows".

Throughout, `what` names the other input in a message, as "weights" does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, OptionError, counted, listing, warn
from hdreg.numerics.arrays import Positions
from hdreg.tables.containers import as_column, has_own_index


class RowMismatch(DataError):
    """The error that an input does not have a value for each row."""


@dataclass(frozen=True)
class RowIndex:
    """The labels of one input's rows, by which other inputs are matched to them."""

    labels: pd.Index
    own: bool = True  # the input came with these labels; if not, they only count its positions
    stored: bool = False  # kept inside an Arrow table, where its user may not think of it

    @classmethod
    def of(cls, given: Any, labels: pd.Index) -> RowIndex:
        """The rows of the user's input `given`, whose index as a pandas object is `labels`.

        Converting to pandas gives anything an index, so only `given` shows whether it is its own.
        """
        own = has_own_index(given)
        is_arrow = hasattr(given, "column_names")
        return cls(labels, own, stored=own and is_arrow)

    @classmethod
    def counting(cls, n: int) -> RowIndex:
        """The rows 0, ..., n - 1 of an input that has no index, such as an array."""
        return cls(pd.RangeIndex(n), own=False)

    def __len__(self) -> int:
        return len(self.labels)

    def only(self, rows: Positions) -> RowIndex:
        """The index of the rows at these positions."""
        return RowIndex(self.labels[rows], self.own, self.stored)

    def locate(self, other: RowIndex, what: str) -> Positions | None:
        """The position (n,) in `other` of each of these rows, or None if no reordering is needed.

        For the labels a, b here and b, c, a there, it is 2, 0. `other` may have more labels, but
        must have all of these, and repeated labels match only in the same order. If either side has
        no index of its own, the lengths must be equal. A failure raises RowMismatch. A reordering
        by the index that an Arrow table holds gets a warning.
        """
        if not (self.own and other.own):
            if len(other) != len(self):
                raise RowMismatch(
                    f"There are {len(self):,} rows, but {what} has {len(other):,}. "
                    "Rows meet by position unless both have a pandas index."
                )
            return None
        other_labels = _levels_like(other.labels, self.labels)
        if other_labels.equals(self.labels):
            return None
        if not (other_labels.is_unique and self.labels.is_unique):
            raise _mismatch(what, "labels repeat, so they cannot be matched")
        if other_labels.nlevels != self.labels.nlevels:
            raise _mismatch(what, f"it has {counted(other_labels.nlevels, 'level')}")
        positions = other_labels.get_indexer(self.labels)
        if (positions < 0).any():
            raise _mismatch(what, f"it lacks {listing(self.labels[positions < 0], 3)}")
        if self.stored or other.stored:
            warn(
                f"The pandas index that the Arrow table holds gives {what} another order, which is "
                "used. Pass its .to_numpy() to match rows by position."
            )
        return positions

    def column(self, values: Any, what: str) -> pd.Series:
        """A copy of the column `values`, matched to these rows and indexed 0, ..., n - 1.

        It may be of any library. It is matched by label if both have an index, or else by position.
        """
        column = as_column(values)
        if column is None or (len(column) != len(self) and not has_own_index(values)):
            shape = getattr(values, "shape", ()) if column is None else column.shape
            raise OptionError(
                f"{what} must be one column's name, or have one value for each of the "
                f"{len(self):,} rows; it has the shape {shape}."
            )
        order = self.locate(RowIndex.of(values, column.index), what)
        if order is not None:
            column = column.iloc[order]
        return column.reset_index(drop=True).copy()

    def fitted_column(self, values: Any, kept: Positions, what: str) -> pd.Series:
        """A copy of the column `values` on the fitted rows, whose positions are `kept`.

        The user may give a value for each original row, or for just the fitted ones. A labelled
        column of any other length needs only the labels of the fitted ones.
        """
        column = as_column(values)
        if column is not None and len(kept) < len(self):
            by_label = self.own and has_own_index(values)
            if len(column) == len(kept) or (by_label and len(column) != len(self)):
                return self.only(kept).column(values, what)
        return self.column(values, what).iloc[kept].reset_index(drop=True)


@dataclass(frozen=True)
class Rows:
    """The record of which of the user's rows were fitted."""

    given: RowIndex  # all the user's rows
    kept: Positions  # (n,) the fitted ones among them, ascending
    incomplete: int  # how many were dropped for missing values; the rest had a weight of 0
    missing: str  # the policy for missing values: "drop", "raise" or "fill"
    # For each way of clustering and absorbed factor, by name, the levels that lost all their rows.
    lost_units: Mapping[str, int] = field(default_factory=dict)
    filled: int = 0  # how many of the fitted ones had gaps in the controls, which were filled

    @property
    def original(self) -> pd.Index:
        """The labels of all the user's rows, before any was dropped."""
        return self.given.labels

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self.original if len(self.kept) == len(self.original) else self.original[self.kept]


def shared_index(inputs: Mapping[str, RowIndex]) -> RowIndex:
    """The one index that all these inputs share, or 0, ..., n - 1 if none has its own.

    The keys name the inputs, such as y, W and T. Matrices are read where they are, and are never
    reordered. So unequal lengths or indexes raise RowMismatch, even if only the order differs.
    """
    (first, rows), *_ = inputs.items()
    for role, other in inputs.items():
        if len(other) != len(rows):
            raise RowMismatch(f"{first} has {len(rows):,} rows, but {role} has {len(other):,}.")
    labelled = [index for index in inputs.values() if index.own]
    if not labelled:
        return RowIndex.counting(len(rows))
    labels = labelled[0].labels
    if not all(_levels_like(index.labels, labels).equals(labels) for index in labelled):
        raise RowMismatch(
            f"The indexes of {', '.join(inputs)} differ. Align them, as with .loc[W.index], or "
            "pass NumPy arrays."
        )
    return labelled[0]


def counts_positions(index: pd.Index) -> bool:
    """Whether this index is 0, 1, 2, ..., which pandas makes up when it is given none."""
    of_integers = index.nlevels == 1 and index.dtype.kind in "iu"
    return of_integers and bool(np.array_equal(index, np.arange(len(index))))


def _levels_like(index: pd.Index, model: pd.Index) -> pd.Index:
    """The index with its levels in the order of `model`'s, if both have the same named levels.

    (year, firm) holds the same labels as (firm, year). Any other index is returned unchanged.
    """
    names = list(index.names)
    named_apart = len(set(names)) == len(names) > 1 and None not in names
    if named_apart and set(names) == set(model.names) and len(names) == model.nlevels:
        return index.reorder_levels(model.names)
    return index


def _mismatch(what: str, why: str) -> RowMismatch:
    """The error that the index of the input `what` does not match the data's, and `why`."""
    return RowMismatch(
        f"The index of {what} does not match the data's: {why}. Align them, or pass its "
        ".to_numpy() to match rows by position."
    )
