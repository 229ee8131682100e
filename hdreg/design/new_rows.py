"""New rows, built as the fitted ones were."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.from_arrays import Matrix, read_columns, read_matrix
from hdreg.design.sample import NumberedLabels, Sample
from hdreg.errors import DataError, OptionError, counted, listing, warn
from hdreg.linalg.absorbed import indicators
from hdreg.numerics.arrays import Array
from hdreg.storage.indicator_matrix import FreeMatrix, times
from hdreg.storage.raw_controls import RawControls, store
from hdreg.tables.containers import row_as_frame
from hdreg.tables.missing import Gaps
from hdreg.tables.names import find_named
from hdreg.tables.table import Table


@dataclass(frozen=True)
class NewRows:
    """T and W hold just the complete rows."""

    index: pd.Index
    complete: Array
    T: FreeMatrix
    W: RawControls
    levels: Any = None  # sparse indicators of the absorbed effects

    def predict(self, params: Array, effects: Array | None = None) -> Array:
        m = self.T.shape[1]
        values = times(self.T, params[:m]) + self.W.dot(params[m:])
        return values if self.levels is None else values + self.levels @ effects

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
    if isinstance(newdata, pd.Series):
        newdata = _series_as_frame(newdata, sample)
    table = Table.read(newdata)
    gaps = Gaps(len(table))
    sample.source.spec.find_gaps(table, gaps, response=False)
    complete, levels = gaps.complete, None
    if sample.absorbed and len(complete):
        known, levels = _levels(sample, table.only(complete))
        complete = complete[known]
    if len(complete) == 0:
        nothing = RawControls(0, [store(np.zeros((0, sample.W.q)))])
        return NewRows(table.index, complete, np.zeros((0, sample.m)), nothing)
    with (kept := table.only(complete)).quoting_every_row():
        free, blocks, _ = sample.source.spec.build(kept)
    W = RawControls(len(complete), [*map(store, blocks)])
    return NewRows(table.index, complete, free, W, levels)


def _levels(sample: Sample, table: Table) -> tuple[Array, Any]:
    """Which rows have effects that the fit determines, and those rows' indicators."""
    assert sample.source is not None and sample.effects is not None
    spec, effects = sample.source.spec, sample.effects
    pairs = zip(sample.absorbed, spec.absorbed, strict=True)
    codes = np.array([factor.locate(term, spec.atoms, table) for factor, term in pairs])
    seen = (codes >= 0).all(axis=0)
    if not seen.all():
        names = (
            factor.name for factor, c in zip(sample.absorbed, codes, strict=True) if c.min() < 0
        )
        warn(
            f"No prediction is made for {counted(int((~seen).sum()), 'row')} "
            f"({listing(table.index[~seen], 3)}) with a level of {listing(names)} that the fit "
            "did not see, as its effect is unknown."
        )
    levels = indicators(list(codes[:, seen]), effects.counts, np.ones(seen.sum()))
    determined, rows = effects.determines(levels), np.flatnonzero(seen)
    if not determined.all():
        warn(
            f"No prediction is made for {counted(int((~determined).sum()), 'row')} "
            f"({listing(table.index[rows[~determined]], 3)}) with levels that the fitted rows do "
            "not connect, as the sum of their effects is unknown."
        )
    return rows[determined], levels[determined]


def _series_as_frame(values: pd.Series, sample: Sample) -> pd.DataFrame:
    """One row of the data, unless it is named and indexed like one of its columns."""
    assert sample.source is not None
    header = sample.source.spec.atoms.header
    if str(values.name) in header and not any(str(label) in header for label in values.index):
        return values.to_frame()
    return row_as_frame(values, sample.rows.original.names)


def _by_name(role: str, given: Any, names: Sequence[str], made_up: bool) -> Matrix:
    found = find_named(given, names, made_up)
    return read_matrix(role, given) if found is None else read_columns(*found)


def _from_arrays(sample: Sample, W: Any, T: Any) -> NewRows:
    m, q, labels = sample.m, sample.W.q, sample.labels
    W_made_up = isinstance(labels, NumberedLabels) and q > 0
    T_made_up = m > 0 and all(labels[at] in ("Intercept", f"t{at + 1}") for at in range(m))
    if T is None and m:  # one matrix, with the columns in the order of the coefficients
        both = _by_name("newdata", W, labels, W_made_up or (T_made_up and not q))
        if both.values.shape[1] != m + q:
            raise DataError(
                f"The new data has {both.values.shape[1]:,} columns. Pass W with {q:,} columns "
                f"and T with {m:,}, as in predict(W, T)."
            )
        columns = both.columns()
        rows = both.rows
        free = columns.select(np.arange(m)).dense()
        penalized = columns.select(np.arange(m, m + q))
    else:
        unpenalized = None if T is None else _by_name("T", T, labels[:m], T_made_up or not m)
        numbered = NumberedLabels([], q) if W_made_up else labels[m:]
        controls = None if W is None else _by_name("W", W, numbered, W_made_up or not q)
        first = controls or unpenalized
        if first is None:
            raise DataError("Pass the new rows, as in predict(W, T).")
        empty = Matrix(np.zeros((first.values.shape[0], 0)))
        unpenalized, controls = unpenalized or empty, controls or empty
        free, penalized = unpenalized.dense(), controls.columns()
        order = controls.rows.locate(unpenalized.rows, "the new T")
        free = free if order is None else free[order]
        rows = controls.rows if controls.rows.own or not unpenalized.rows.own else unpenalized.rows
        if free.shape[1] != m or penalized.q != q:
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
    return NewRows(rows.labels, complete, free[complete], penalized)
