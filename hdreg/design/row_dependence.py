"""Notice that a term's value on one row depends on the other rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.errors import DataError
from hdreg.formula._formulaic import Categories
from hdreg.formula.expressions import Computed, Expression, Inputs
from hdreg.numerics.arrays import Array, Mask, Positions
from hdreg.numerics.rounding import ACCURACY
from hdreg.tables.labels import number_labels
from hdreg.tables.values import as_numbers

_SINGLE_PRECISION = 1e-6  # a term may be computed in float32, in another order


class Witness:
    """A record of some code's inputs and values at the fit, to judge its values on new rows by.

    Code such as x - x.mean() gives a row another value among other rows, which makes predictions
    wrong. Whether code goes row by row is found by trial. Code that is `ordered`, such as a lag, is
    meant to look at its neighbours. It is tried on stretches of rows, and may leave the ends of a
    stretch missing.
    """

    def __init__(self, code: Expression, inputs: Inputs, values: Computed, ordered: bool) -> None:
        self.code, self._inputs, self._ordered = code, inputs, ordered
        self._values = as_columns(values)

    def vouches_for(self, inputs: Inputs, values: Computed) -> bool:
        """Whether new rows, with these `inputs` and `values`, were treated as the fitted ones were.

        Any that the fit saw must have the values that they had then, which settles it if they are
        all the fitted rows. Otherwise the code must also give the same values on subsets of the
        fitted rows, and unless it is ordered, on the fitted and the new rows together.
        """
        columns = as_columns(values)
        new, fitted = self._rows_seen_before(inputs)
        if not self._agree(_on_rows(columns, new), _on_rows(self._values, fitted)):
            return False
        if len(new) == len(inputs.index) == len(self._inputs.index):
            return True
        return self._passes_on_subsets and (self._ordered or self._passes_jointly(inputs, columns))

    def _rows_seen_before(self, inputs: Inputs) -> tuple[Positions, Positions]:
        """The new rows that the fit saw too: their positions among the new and the fitted rows.

        Such a row has the index label of a fitted row, and its values in the columns that the code
        reads. None are found if the labels cannot be matched.
        """
        known = self._inputs.index
        nothing = np.zeros(0, dtype=np.intp)
        if known.equals(inputs.index):
            matches = np.arange(len(known))
        elif known.is_unique and known.nlevels == inputs.index.nlevels:
            matches = known.get_indexer(inputs.index)
        else:
            return nothing, nothing
        new = np.flatnonzero(matches >= 0)
        for alias, source in self.code.inputs.items():
            if isinstance(source, str):
                before = self._inputs.by_row[alias].iloc[matches[new]]
                new = new[equal_rows(inputs.by_row[alias].iloc[new], before)]
        return new, matches[new]

    def _subsets(self) -> Iterator[Positions]:
        """The subsets of the fitted rows to try the code on, each as ascending positions.

        They are the first two rows, the last two and each half, in the order of the rows. Unless
        the code is ordered, they are also taken in the order of its values and of up to three
        inputs.
        """
        n = len(self._inputs.index)
        orders = [np.arange(n)]
        if not self._ordered:  # the extremes move a mean, a median or a rank the most
            series = [v for v in self._inputs.by_row.values() if isinstance(v, pd.Series)]
            for values in (self._values[0], *series[:3]):
                numbers = as_numbers(values)
                key = number_labels(self.code.text, values)[0] if numbers is None else numbers
                orders.append(np.argsort(np.asarray(key), kind="stable"))
        for order in orders:
            for rows in (order[:2], order[-2:], order[: n // 2 + 1], order[n // 2 :]):
                yield np.sort(rows)

    @cached_property
    def _passes_on_subsets(self) -> bool:
        """Whether the code gives each subset of the fitted rows the values it had in the fit."""
        try:
            return all(
                self._agree(self._run(self._inputs.only(rows)), _on_rows(self._values, rows))
                for rows in self._subsets()
            )
        except DataError:
            return False

    def _passes_jointly(self, inputs: Inputs, columns: list[pd.Series]) -> bool:
        """Whether the fitted and the new rows keep their values when they are computed together.

        `columns` are the new rows' values when computed alone. This trial is needed as the new rows
        may differ in a way that the fitted ones never did. If it cannot be run, the code passes.
        """
        old = self._inputs
        if old.by_row.keys() != inputs.by_row.keys():
            return True
        joined = {alias: _join(old.by_row[alias], inputs.by_row[alias]) for alias in old.by_row}
        try:
            together = self._run(Inputs(old.index.append(inputs.index), joined, old.others))
        except DataError:  # as when it looks the labels up, which now repeat
            return True
        return self._agree(
            together, [_join(*pair) for pair in zip(self._values, columns, strict=False)]
        )

    def _run(self, inputs: Inputs) -> list[pd.Series]:
        """The columns that the code gives for these inputs."""
        return as_columns(self.code.compute(inputs)[0])

    def _agree(self, trial: list[pd.Series], expected: list[pd.Series]) -> bool:
        """Whether two lists of columns are equal up to rounding.

        For ordered code, a missing value on either side agrees with anything.
        """
        if len(trial) != len(expected):
            return False
        for a, b in zip(trial, expected, strict=True):
            agrees = equal_rows(a, b)
            if self._ordered:
                agrees = agrees | a.isna().to_numpy() | b.isna().to_numpy()
            if not agrees.all():
                return False
        return True


def as_columns(values: Computed) -> list[pd.Series]:
    """What code has computed, as a list of columns. A factor gives one column of its labels."""
    if isinstance(values, dict):
        return list(values.values())
    return [values.data if isinstance(values, Categories) else values]


def _on_rows(columns: list[pd.Series], rows: Positions) -> list[pd.Series]:
    """Each of the columns on the rows at these positions."""
    return [column.iloc[rows] for column in columns]


def _join(first: pd.Series | Array, second: pd.Series | Array) -> pd.Series | Array:
    """The rows of `first` and then those of `second`: an array if either is one, else a Series."""
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.concatenate([first, second])
    return pd.concat([first, second], ignore_index=True)


def equal_rows(a: pd.Series, b: pd.Series) -> Mask:
    """The mask of the rows in which two columns are equal, with missing equal to missing.

    Numbers count as equal if |a - b| <= 1e-6 |b| + 1e-9 max|b|, with the maximum over the finite
    values.
    """
    x, y = as_numbers(a), as_numbers(b)
    if x is None or y is None:
        return np.asarray(a.to_numpy(object, na_value=None) == b.to_numpy(object, na_value=None))
    size = np.abs(y[np.isfinite(y)]).to_numpy().max(initial=0.0)
    return np.isclose(
        x.to_numpy(), y.to_numpy(), rtol=_SINGLE_PRECISION, atol=ACCURACY * size, equal_nan=True
    )
