"""Keep count of missing values across all of a model's inputs, and decide which rows remain.

See docs/input.md, "Missing values".
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hdreg.errors import DataError, counted, listing, warn
from hdreg.numerics.arrays import Array, Positions
from hdreg.numerics.blas import column_sums
from hdreg.tables.table import DENSE, OTHER, SPARSE, Table
from hdreg.tables.values import as_numbers


class Gaps:
    """A running record of which of n rows have a missing value, and in which columns.

    Each input of a model is added in turn. Then `rows_to_fit` gives the complete rows, and
    `announce` warns of the others. Once a row is marked `unused`, later inputs are not checked
    there.
    """

    def __init__(self, n: int) -> None:
        self.incomplete = np.zeros(n, dtype=bool)  # rows with a missing value
        self.unused = np.zeros(n, dtype=bool)  # rows left out on purpose, such as by a zero weight
        self.counts: dict[str, int] = {}  # the missing values of each column that has any
        self.hint = ""  # sentences to end the message with, each with a leading space
        self.may_be_filled = False  # whether missing="fill" would fill some of the gaps

    def apart(self) -> Gaps:
        """A new record for the same rows in use, whose gaps drop no row from this one."""
        other = Gaps(len(self.unused))
        other.unused = self.unused
        return other

    def add(self, name: str, values: ArrayLike) -> None:
        """Record the NaNs of a numeric column (n,) as missing, and raise DataError for infinity."""
        values = np.asarray(values, dtype=np.float64)
        self.refuse_infinite(name, int((np.isinf(values) & ~self.unused).sum()))
        self.add_mask(name, np.isnan(values))

    def add_mask(self, name: str, absent: ArrayLike) -> None:
        """Record that the column `name` is missing in the rows where `absent` (n,) is true."""
        missing = np.asarray(absent, dtype=bool) & ~self.unused
        if missing.any():
            self.incomplete |= missing
            self.counts[name] = int(missing.sum())

    def add_block(self, values: Array, name_of: Callable[..., str]) -> None:
        """Record the NaNs of each column of `values` (n, k), and raise DataError for infinity.

        `name_of(j)` names column j, and is called only for columns that are not all finite.
        """
        if values.dtype.kind != "f":
            return
        with np.errstate(over="ignore", invalid="ignore"):
            sums = column_sums(values)  # one pass: a sum is finite only if every entry is
        for k in np.flatnonzero(~np.isfinite(sums)):
            self.add(name_of(k), values[:, k])

    def add_columns(self, table: Table, columns: Positions) -> None:
        """Record the missing values of the table's columns at these ascending positions.

        All the rows of the frame are read, whichever of them the table has chosen.
        """
        table = table.only(None)
        names = table.header.names
        kinds = table.kinds[columns]

        dense = columns[kinds == DENSE]
        table.gather(dense)
        for span, values in table.chunks(dense):
            self.add_block(values, lambda k, chunk=dense[span]: names[chunk[k]])

        sparse = columns[kinds == SPARSE]
        if len(sparse):
            matrix = table.sparse(sparse)
            not_finite = np.flatnonzero(~np.isfinite(matrix.data))
            column_of_entry = np.searchsorted(matrix.indptr, not_finite, side="right") - 1
            for k in np.unique(column_of_entry):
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
        """Raise DataError unless `count`, the number of infinite values in a column, is 0.

        Infinity is never taken for a missing value.
        """
        if count:
            raise DataError(
                f"Column {name!r} is infinite in {counted(count, 'row')}. Correct those values, "
                "or replace them with NaN to drop the rows."
            )

    @property
    def complete(self) -> Positions:
        """The positions of the rows that are in use and have no missing value."""
        return np.flatnonzero(~(self.incomplete | self.unused))

    @property
    def _worst_columns(self) -> str:
        """The five columns with the most missing values, as text: "'age' (12), 'wage' (3)"."""
        ranked = sorted(self.counts, key=lambda name: -self.counts[name])
        shown = ", ".join(f"{name!r} ({self.counts[name]:,})" for name in ranked[:5])
        if len(ranked) > 5:
            shown += f" and {counted(len(ranked) - 5, 'other column')}"
        return shown

    def rows_to_fit(self, missing: str) -> Positions:
        """The positions of the complete rows, under the policy `missing`.

        Raises DataError if no row remains, or if any value is missing under "raise".
        """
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
                f"{self._rows_have} missing values, in {self._worst_columns}. Fill them, or use "
                "missing='drop'."
            )
        if len(rows) == 0:
            raise DataError(
                f"No rows are left: each has a missing value, most often in {self._worst_columns}. "
                f"Fill those columns or leave them out.{self._ending}"
            )
        return rows

    @property
    def _ending(self) -> str:
        """The sentences that end a message on dropped rows, each with a leading space."""
        if not self.may_be_filled:
            return self.hint
        return f"{self.hint} missing='fill' keeps the rows that lack only penalized controls."

    @property
    def _rows_have(self) -> str:
        """The start of a sentence on the incomplete rows, such as "3 of 200 rows have"."""
        lost = int(self.incomplete.sum())
        return f"{lost:,} of {int((~self.unused).sum()):,} rows {'has' if lost == 1 else 'have'}"

    def announce(self) -> None:
        """Warn of the rows that were dropped for missing values, if there are any."""
        if self.counts:
            verb = "were dropped" if self.incomplete.sum() > 1 else "was dropped"
            warn(
                f"{self._rows_have} missing values and {verb}. Missing in "
                f"{self._worst_columns}.{self._ending}"
            )
