"""Notice that a term's value on one row depends on the other rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.errors import DataError
from hdreg.formula._formulaic import Categories
from hdreg.formula.expressions import Computed, Expression, Inputs
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY
from hdreg.tables.labels import number_labels
from hdreg.tables.values import as_numbers

_SINGLE_PRECISION = 1e-6  # a term may be computed in float32, in another order


class Witness:
    """Code with its inputs and values at the fit. Whether it goes row by row is found by trial.

    Code that is `ordered`, such as a lag, is meant to look at its neighbours. It is tried on
    stretches of rows, and may leave the ends of a stretch missing.
    """

    def __init__(self, code: Expression, inputs: Inputs, values: Computed, ordered: bool) -> None:
        self.code, self._inputs, self._ordered = code, inputs, ordered
        self._values = _columns(values)

    def vouches_for(self, inputs: Inputs, values: Computed) -> bool:
        """Whether new rows were treated as the fitted ones were."""
        columns = _columns(values)
        new, fitted = self._rows_seen_before(inputs)
        if not self._agree(_at(columns, new), _at(self._values, fitted)):
            return False
        if len(new) == len(inputs.index) == len(self._inputs.index):
            return True
        return self._passes_on_subsets and (self._ordered or self._passes_jointly(inputs, columns))

    def _rows_seen_before(self, inputs: Inputs) -> tuple[Array, Array]:
        """The rows with the label and the columns of a fitted one, among the new and the fitted."""
        known = self._inputs.index
        nothing = np.zeros(0, dtype=np.intp)
        if known.equals(inputs.index):
            found = np.arange(len(known))
        elif known.is_unique and known.nlevels == inputs.index.nlevels:
            found = known.get_indexer(inputs.index)
        else:
            return nothing, nothing
        new = np.flatnonzero(found >= 0)
        for alias, source in self.code.inputs.items():
            if isinstance(source, str):
                before = self._inputs.by_row[alias].iloc[found[new]]
                new = new[_equal(inputs.by_row[alias].iloc[new], before)]
        return new, found[new]

    def _subsets(self) -> Iterator[Array]:
        n = len(self._inputs.index)
        orders = [np.arange(n)]
        if not self._ordered:  # the extremes move a mean, a median or a rank the most
            series = [v for v in self._inputs.by_row.values() if isinstance(v, pd.Series)]
            for values in (self._values[0], *series[:3]):
                numbers = as_numbers(values)
                key = number_labels(self.code.text, values)[0] if numbers is None else numbers
                orders.append(np.argsort(np.asarray(key), kind="stable"))
        for order in orders:
            for some in (order[:2], order[-2:], order[: n // 2 + 1], order[n // 2 :]):
                yield np.sort(some)

    @cached_property
    def _passes_on_subsets(self) -> bool:
        try:
            return all(
                self._agree(self._run(self._inputs.only(rows)), _at(self._values, rows))
                for rows in self._subsets()
            )
        except DataError:
            return False

    def _passes_jointly(self, inputs: Inputs, columns: list[pd.Series]) -> bool:
        """The new rows may differ in a way that the fitted ones never did."""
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
        return _columns(self.code.compute(inputs)[0])

    def _agree(self, trial: list[pd.Series], expected: list[pd.Series]) -> bool:
        return len(trial) == len(expected) and all(
            (_equal(a, b) | (self._ordered & (a.isna().to_numpy() | b.isna().to_numpy()))).all()
            for a, b in zip(trial, expected, strict=True)
        )


def same_on_subset(code: Expression, inputs: Inputs, kept: Array, compared: Array) -> bool:
    """Whether the `compared` rows keep their values when the code sees only the `kept` ones."""
    whole = _at(_columns(code.compute(inputs)[0]), compared)
    try:
        part = _columns(code.compute(inputs.only(kept))[0])
    except DataError:
        return False
    part = _at(part, np.searchsorted(kept, compared))
    return len(part) == len(whole) and all(
        _equal(a, b).all() for a, b in zip(part, whole, strict=True)
    )


def _columns(values: Computed) -> list[pd.Series]:
    if isinstance(values, dict):
        return list(values.values())
    return [values.data if isinstance(values, Categories) else values]


def _at(columns: list[pd.Series], rows: Array) -> list[pd.Series]:
    return [column.iloc[rows] for column in columns]


def _join(first: pd.Series | Array, second: pd.Series | Array) -> pd.Series | Array:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.concatenate([first, second])
    return pd.concat([first, second], ignore_index=True)


def _equal(a: pd.Series, b: pd.Series) -> Array:
    """Row by row, up to rounding, with missing equal to missing."""
    x, y = as_numbers(a), as_numbers(b)
    if x is None or y is None:
        return np.asarray(a.to_numpy(object, na_value=None) == b.to_numpy(object, na_value=None))
    size = np.abs(y[np.isfinite(y)]).to_numpy().max(initial=0.0)
    return np.isclose(
        x.to_numpy(), y.to_numpy(), _SINGLE_PRECISION, ACCURACY * size, equal_nan=True
    )
