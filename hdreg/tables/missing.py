"""Keep count of missing values across all of a model's inputs, and decide which rows remain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdreg.errors import DataError, counted, listing, warn
from hdreg.numerics.arrays import Array
from hdreg.tables.table import DENSE, OTHER, SPARSE, Table
from hdreg.tables.values import as_numbers


class Gaps:
    def __init__(self, n: int) -> None:
        self.incomplete = np.zeros(n, dtype=bool)
        self.unused = np.zeros(n, dtype=bool)  # rows left out on purpose, such as by a zero weight
        self.counts: dict[str, int] = {}
        self.hint = ""

    def add(self, name: str, values: ArrayLike) -> None:
        """Note a column's NaNs. Infinity is never taken for a missing value."""
        values = np.asarray(values, dtype=np.float64)
        self.refuse_infinite(name, int((np.isinf(values) & ~self.unused).sum()))
        self.add_mask(name, np.isnan(values))

    def add_mask(self, name: str, absent: ArrayLike) -> None:
        missing = np.asarray(absent, dtype=bool) & ~self.unused
        if missing.any():
            self.incomplete |= missing
            self.counts[name] = int(missing.sum())

    def add_block(self, values: NDArray[Any], name_of: Callable[..., str]) -> None:
        if values.dtype.kind != "f":
            return
        with np.errstate(over="ignore", invalid="ignore"):
            # einsum is the fastest single pass; a sum is finite only if every entry is.
            sums = np.einsum("ij->j", values)
        for k in np.flatnonzero(~np.isfinite(sums)):
            self.add(name_of(k), values[:, k])

    def add_columns(self, table: Table, columns: Array) -> None:
        """Note what these columns lack on any row of the frame."""
        table, names = table.only(None), table.header.names
        kinds = table.kinds[columns]

        dense = columns[kinds == DENSE]
        table.gather(dense)
        for span, values in table.chunks(dense):
            self.add_block(values, lambda k, some=dense[span]: names[some[k]])
        if len(sparse := columns[kinds == SPARSE]):
            matrix = table.sparse(sparse)
            entries = np.flatnonzero(~np.isfinite(matrix.data))
            for k in np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1):
                self.add(names[sparse[k]], matrix[:, [k]].toarray()[:, 0])
                self.hint = (
                    " Sparse columns whose fill value is NaN count every absent entry as missing: "
                    "use a fill value of 0."
                )
        for position in columns[kinds == OTHER]:
            column = table.column(position)
            numbers = as_numbers(column)
            if numbers is None:
                self.add_mask(names[position], column.isna())
            else:
                self.add(names[position], numbers)

    @staticmethod
    def refuse_infinite(name: str, count: int) -> None:
        if count:
            raise DataError(
                f"Column {name!r} is infinite in {counted(count, 'row')}. Correct those values, "
                "or replace them with NaN to drop the rows."
            )

    @property
    def complete(self) -> NDArray[np.intp]:
        return np.flatnonzero(~(self.incomplete | self.unused))

    @property
    def worst(self) -> str:
        ranked = sorted(self.counts, key=lambda name: -self.counts[name])
        shown = ", ".join(f"{name!r} ({self.counts[name]:,})" for name in ranked[:5])
        return shown + (f" and {counted(len(ranked) - 5, 'other column')}" if ranked[5:] else "")

    def rows_to_fit(self, missing: str) -> NDArray[np.intp]:
        """The complete rows, or an error if the policy or the data leaves none."""
        n = len(self.incomplete)
        rows = self.complete
        if n == 0 or self.unused.all():
            raise DataError("There are no rows to fit" + (": every weight is 0." if n else "."))
        usable = n - int(self.unused.sum())
        if empty := [name for name, count in self.counts.items() if count == usable]:
            raise DataError(
                f"Every value is missing in the column {listing(empty)}. Leave it out of the model."
            )
        if self.counts and missing == "raise":
            raise DataError(
                f"{self._lost} missing values, in {self.worst}. Fill them, or use missing='drop'."
            )
        if len(rows) == 0:
            raise DataError(
                f"No rows are left: each has a missing value, most often in {self.worst}. "
                f"Fill those columns or leave them out.{self.hint}"
            )
        return rows

    @property
    def _lost(self) -> str:
        lost = int(self.incomplete.sum())
        return f"{lost:,} of {int((~self.unused).sum()):,} rows {'has' if lost == 1 else 'have'}"

    def announce(self) -> None:
        if self.counts:
            verb = "were dropped" if self.incomplete.sum() > 1 else "was dropped"
            warn(f"{self._lost} missing values and {verb}. Missing in {self.worst}.{self.hint}")
