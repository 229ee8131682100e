"""New rows, built as the fitted ones were."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.from_arrays import Matrix, read_matrix
from hdreg.design.sample import NumberedLabels, Sample
from hdreg.errors import DataError, OptionError
from hdreg.linalg.blas import Array, mul
from hdreg.linalg.raw_controls import RawControls, store
from hdreg.tables.missing import Gaps
from hdreg.tables.table import Table, as_frame


@dataclass(frozen=True)
class NewRows:
    """T and W hold just the complete rows."""

    index: pd.Index
    complete: Array
    T: Array
    W: RawControls

    def predict(self, params: Array) -> Array:
        m = self.T.shape[1]
        return mul(self.T, params[:m]) + self.W.dot(params[m:])

    def spread(self, values: Array) -> Array:
        """Values for the complete rows, with NaN for the others."""
        everywhere = np.full(len(self.index), np.nan)
        everywhere[self.complete] = values
        return everywhere


def read_new_rows(sample: Sample, newdata: Any, T: Any) -> NewRows:
    if sample.source is None:
        return _from_arrays(sample, newdata, T)
    if T is not None:
        raise OptionError("T is for models fitted on arrays. Pass one frame with every column.")
    table = Table(as_frame(newdata))
    gaps = Gaps(len(table))
    sample.source.design.find_gaps(table, gaps, response=False)
    complete = gaps.complete
    if len(complete) == 0:
        nothing = RawControls(0, [store(np.zeros((0, sample.W.q)))])
        return NewRows(table.index, complete, np.zeros((0, sample.m)), nothing)
    free, blocks, _ = sample.source.design.build(table.only(complete))
    return NewRows(table.index, complete, free, RawControls(len(complete), [*map(store, blocks)]))


def _by_name(role: str, given: Any, names: Any) -> Matrix:
    """A frame's columns in the fitted order, unless the fit made up their names."""
    if hasattr(given, "columns") and names is not None:
        table = Table(as_frame(given))
        given = table.frame.iloc[:, table.positions(list(names))]
    return read_matrix(role, given)


def _from_arrays(sample: Sample, W: Any, T: Any) -> NewRows:
    m, q, named = sample.m, sample.W.q, not isinstance(sample.labels, NumberedLabels)
    if T is None and m:  # one matrix, with the columns in the order of the coefficients
        both = _by_name("newdata", W, sample.labels if named else None)
        if both.values.shape[1] != m + q:
            raise DataError(
                f"The new data has {both.values.shape[1]:,} columns. Pass W with {q:,} columns "
                f"and T with {m:,}, as in predict(W, T)."
            )
        columns = both.columns()
        free, penalized = columns.select(np.arange(m)).dense(), columns.select(np.arange(m, m + q))
        index = both.index
    else:
        matched = hasattr(T, "columns") and set(map(str, T.columns)) >= set(sample.labels[:m])
        unpenalized = (
            None if T is None else _by_name("T", T, sample.labels[:m] if matched else None)
        )
        controls = None if W is None else _by_name("W", W, sample.labels[m:] if named else None)
        first = controls or unpenalized
        if first is None:
            raise DataError("Pass the new rows, as in predict(W, T).")
        empty = Matrix(np.zeros((first.values.shape[0], 0)))
        free, penalized, index = (
            (unpenalized or empty).dense(),
            (controls or empty).columns(),
            first.index,
        )
        if free.shape != (penalized.n, m) or penalized.q != q:
            raise DataError(
                f"The new W is {penalized.n:,} x {penalized.q:,} and the new T is {len(free):,} x "
                f"{free.shape[1]:,}. They need the same rows, and {q:,} and {m:,} columns."
            )
    gaps = Gaps(len(free))
    gaps.add_block(free, lambda at: sample.labels[at])
    if q and len(free):
        by_row, by_column = penalized.gaps()
        gaps.incomplete |= by_row > 0
        for at in np.flatnonzero(by_column[:, 1])[:1]:
            gaps.refuse_infinite(sample.labels[m + at], int(by_column[at, 1]))
    complete = gaps.complete
    if len(complete) < len(free):
        penalized = penalized.select_rows(complete)
    return NewRows(
        pd.RangeIndex(len(free)) if index is None else index, complete, free[complete], penalized
    )
