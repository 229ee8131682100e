"""New rows, built as the fitted ones were."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.data import read_for
from hdreg.design.filling import filled_like
from hdreg.design.matrices import Matrix, read_columns, read_matrix
from hdreg.design.new_matrices import matrices_on, without_matrices
from hdreg.design.sample import NumberedLabels, Sample
from hdreg.errors import DataError, OptionError, counted, listing, warn
from hdreg.linalg.absorbed import indicators
from hdreg.numerics.arrays import Floats, Positions
from hdreg.storage.indicator_matrix import FreeMatrix, free_product
from hdreg.storage.raw_controls import RawControls, store
from hdreg.tables.containers import row_as_frame
from hdreg.tables.missing import Gaps
from hdreg.tables.names import find_named
from hdreg.tables.rows import RowIndex
from hdreg.tables.table import Table


@dataclass(frozen=True)
class NewRows:
    """The regressors of new data, on those of its rows that can be predicted."""

    index: pd.Index  # of all the new rows
    complete: Positions  # the k rows with no missing value and no unknown effect
    T: FreeMatrix  # (k, m)
    W: RawControls  # (k, q)
    levels: Any = None  # (k, levels): sparse indicators of the absorbed effects

    def predict(self, params: Floats, effects: Floats | None = None) -> Floats:
        """The predictions T tau + W beta + levels @ effects of the complete rows, (k,).

        `params` (m + q,) is tau and then beta. `effects` has a value for each absorbed level.
        """
        m = self.T.shape[1]
        values = free_product(self.T, params[:m]) + self.W.dot(params[m:])
        if self.levels is None:
            return values
        return values + self.levels @ effects

    def spread(self, values: Floats) -> Floats:
        """A value for every new row: the given `values` (k,) on the complete ones, and else NaN."""
        everywhere = np.full(len(self.index), np.nan)
        everywhere[self.complete] = values
        return everywhere


def read_new_rows(sample: Sample, newdata: Any, T: Any) -> NewRows:
    """The regressors of new data, with the levels and transforms that the fit learned.

    After a formula, `newdata` is a table and `T` must be None. After a fit on arrays, `newdata` is
    the new W, or T and W side by side if `T` is None. Gaps are filled as the fit's
    were. Rows with any other missing value are left out silently, and rows whose absorbed effects
    the fit does not determine with a warning. An unseen level of any other factor raises DataError.
    """
    if sample.source is None:
        return _from_arrays(sample, newdata, T)
    if T is not None:
        raise OptionError("T is for models fitted on arrays. Pass one frame with every column.")
    if isinstance(newdata, pd.Series):
        newdata = _series_as_frame(newdata, sample)
    spec = sample.source.spec
    newdata, given = without_matrices(newdata, spec.layout)
    table = read_for(newdata, sample.source.formula, spec.columns_for_new_rows)
    spec = spec.with_layout(matrices_on(table, given, sample.source))
    gaps = Gaps(len(table))
    spec.find_gaps(table, gaps, response=False)
    complete, levels = gaps.complete, None
    if sample.absorbed and len(complete):
        known, levels = _levels(sample, table.only(complete))
        complete = complete[known]
    if len(complete) == 0:
        nothing = RawControls(0, [store(np.zeros((0, sample.W.q)))])
        return NewRows(table.index, complete, np.zeros((0, sample.m)), nothing)
    kept = table.only(complete)
    with kept.quoting_every_row():
        free, assembly = spec.build(kept)
    W = filled_like(sample.W, assembly.controls) if spec.fills_gaps else assembly.controls
    return NewRows(table.index, complete, free, W, levels)


def _levels(sample: Sample, table: Table) -> tuple[Positions, Any]:
    """The positions of the rows whose absorbed effects the fit determines, and their indicators.

    The indicators are sparse, with a column for each absorbed level. Other rows are left out with a
    warning: those with a level that the fit did not see, and those that combine levels which the
    fitted rows do not connect.
    """
    assert sample.source is not None and sample.effects is not None
    spec, effects = sample.source.spec, sample.effects
    pairs = zip(sample.absorbed, spec.absorbed, strict=True)
    codes = np.array([factor.locate(term, spec.atoms, table) for factor, term in pairs])
    seen = (codes >= 0).all(axis=0)
    if not seen.all():
        names = (sample.absorbed[k].name for k in np.flatnonzero((codes < 0).any(axis=1)))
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
    """A Series of new data as a frame of one row, or of one column if it looks like a column.

    It does if it has the name of one of the data's columns, and no label of its index has.
    """
    assert sample.source is not None
    header = sample.source.spec.atoms.header
    if str(values.name) in header and not any(str(label) in header for label in values.index):
        return values.to_frame()
    return row_as_frame(values, sample.rows.original.names)


def _by_name(role: str, given: Any, names: Sequence[str], made_up: bool) -> Matrix:
    """A new matrix, with its columns taken by the fitted `names` if it has labels, else in order.

    If the fit `made_up` those names, a table that lacks them is taken in order too.
    """
    named = find_named(given, names, made_up)
    if named is None:
        return read_matrix(role, given)
    return read_columns(*named)


def _from_arrays(sample: Sample, W: Any, T: Any) -> NewRows:
    """The complete rows of a new W and T, for a model that was fitted on arrays.

    If the model has free columns and T is None, W must hold them too. Infinite values are refused.
    """
    if T is None and sample.m:
        rows, free, penalized = _from_one_matrix(sample, W)
    else:
        rows, free, penalized = _from_two_matrices(sample, W, T)
    gaps = Gaps(len(free))
    gaps.add_block(free, lambda column: sample.labels[column])
    if sample.W.q and len(free):
        by_row, by_column = penalized.gaps()
        infinite = by_column[:, 1]
        for column in np.flatnonzero(infinite).tolist():
            gaps.refuse_infinite(sample.labels[sample.m + column], int(infinite[column]))
        if sample.rows.missing == "fill":
            penalized = filled_like(sample.W, penalized)
        else:
            gaps.incomplete |= by_row > 0
    complete = gaps.complete
    if len(complete) < len(free):
        penalized = penalized.select_rows(complete)
    return NewRows(rows.labels, complete, free[complete], penalized)


def _made_up_names(sample: Sample) -> tuple[bool, bool]:
    """Whether the fit made up the names of T's columns, and whether it did those of W's."""
    m, labels = sample.m, sample.labels
    T_made_up = m > 0 and all(labels[k] in ("Intercept", f"t{k + 1}") for k in range(m))
    W_made_up = isinstance(labels, NumberedLabels) and sample.W.q > 0
    return T_made_up, W_made_up


def _from_one_matrix(sample: Sample, newdata: Any) -> tuple[RowIndex, Floats, RawControls]:
    """The index, T and W of one new matrix, whose columns are in the order of the coefficients."""
    m, q = sample.m, sample.W.q
    T_made_up, W_made_up = _made_up_names(sample)
    both = _by_name("newdata", newdata, sample.labels, W_made_up or (T_made_up and not q))
    if both.values.shape[1] != m + q:
        raise DataError(
            f"The new data has {both.values.shape[1]:,} columns. Pass W with {q:,} columns "
            f"and T with {m:,}, as in predict(W, T)."
        )
    columns = both.columns()
    free = columns.select(np.arange(m)).dense()
    penalized = columns.select(np.arange(m, m + q))
    return both.rows, free, penalized


def _from_two_matrices(sample: Sample, W: Any, T: Any) -> tuple[RowIndex, Floats, RawControls]:
    """The index, T and W of a new W and a new T, with T's rows put in the order of W's.

    Either may be None if the model has no such columns. The index is W's, unless only T has one.
    """
    m, q, labels = sample.m, sample.W.q, sample.labels
    T_made_up, W_made_up = _made_up_names(sample)
    unpenalized = controls = None
    if T is not None:
        unpenalized = _by_name("T", T, labels[:m], T_made_up or not m)
    if W is not None:
        names = NumberedLabels([], q) if W_made_up else labels[m:]
        controls = _by_name("W", W, names, W_made_up or not q)
    first = controls or unpenalized
    if first is None:
        raise DataError("Pass the new rows, as in predict(W, T).")
    empty = Matrix(np.zeros((first.values.shape[0], 0)))
    unpenalized, controls = unpenalized or empty, controls or empty
    free, penalized = unpenalized.dense(), controls.columns()
    order = controls.rows.locate(unpenalized.rows, "the new T")
    if order is not None:
        free = free[order]
    if free.shape[1] != m or penalized.q != q:
        raise DataError(
            f"The new W is {penalized.n:,} x {penalized.q:,} and the new T is {len(free):,} x "
            f"{free.shape[1]:,}. They need the same rows, and {q:,} and {m:,} columns."
        )
    if unpenalized.rows.own and not controls.rows.own:
        return unpenalized.rows, free, penalized
    return controls.rows, free, penalized
