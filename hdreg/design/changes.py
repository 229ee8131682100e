"""How code depends on a column, found by changing that column and computing it again.

See docs/methods.md, "What a term reads".
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from hdreg.design.row_dependence import equal_rows
from hdreg.design.units import labels_of, numbers_of
from hdreg.errors import DataError
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers

Parts = Sequence[str | Expression]  # the columns and code whose product is a term

_MOST_ROWS_TRIED = 5
_AS_MUCH = 3 / 4  # of the squared change in a row's own value, for those of the others together


def pools_rows(code: Expression, column: str, table: Table) -> bool:
    """Whether code reads other rows' values of `column` as it reads a row's own, or only those.

    A group's mean does, even times another variable, and so do its maximum and the sum over its
    other rows. A product with the column does not, even if that is centred. The column is changed
    on each of a few rows. It pools if most of those that move it spread their change, if one moves
    several others just as itself, or if none moves it.
    """
    values = column_of(table, column)
    others = other_values(values)

    def change_from(row: int) -> Floats:
        changed = with_columns(table, {column: values.mask(values.index == row, others)})
        with np.errstate(invalid="ignore"):  # a dropped row may be infinite
            return np.nan_to_num(numbers_of(code, changed) - before, posinf=0.0, neginf=0.0)

    try:
        before = numbers_of(code, table)
        fitted = chosen_rows(table)
        tried = np.union1d(a_few(fitted), a_few(fitted[before[fitted] != 0]))
        changes = {row: change_from(row) for row in tried}
    except DataError:
        return False
    if np.isnan(before).all():  # labels
        return False
    size = np.abs(before[np.isfinite(before)]).max(initial=0.0)
    moved = {row: x for row, x in changes.items() if not is_rounding(np.abs(x).max(), size)}
    spreading = sum(_spreads(change, row) for row, change in moved.items())
    is_copied = any(_count_alike(change, row) > 1 for row, change in moved.items())
    return not moved or is_copied or 2 * spreading > len(moved)


def _spreads(change: Floats, row: int) -> bool:
    """Whether a `change` (n,) that one `row` has caused is as much the other rows' as its own.

    It is if one of them moves just as that row does, or alone; or if several move as far together.
    """
    own, elsewhere = change[row], np.delete(change, row)
    size = np.abs(elsewhere).max(initial=0.0)
    is_shared = np.count_nonzero(elsewhere) > 1 and elsewhere @ elsewhere >= _AS_MUCH * own**2
    return bool(is_rounding(abs(own), size, SOLVED) or _count_alike(change, row) or is_shared)


def _count_alike(change: Floats, row: int) -> int:
    """The number of other rows whose `change` is that of this `row`; 0 if that one has none."""
    own = change[row]
    return int(np.sum(is_rounding(np.abs(change - own), own, SOLVED))) - 1 if own else 0


def is_label(column: str, code: Expression, table: Table) -> bool:
    """Whether a column only groups the rows: relabelling its values changes nothing in the code."""
    relabelled = with_columns(table, {column: other_values(column_of(table, column))})
    return bool(equal_rows(labels_of(code, relabelled), labels_of(code, table)).all())


def read_same_rows(first: Parts, second: Parts, columns: Collection[str], table: Table) -> bool:
    """Whether two terms take the `columns` from the same rows, as diff(x) and diff(x**2) do.

    The columns are made missing on a few rows, and both terms must go missing on the same ones. If
    the first fills its gaps, those rows get other values, and the second may move only with it.
    """
    fitted = chosen_rows(table)
    is_tried = np.isin(np.arange(len(table.frame)), a_few(fitted))
    values = {name: column_of(table, name) for name in columns}

    def missing(term: Parts, trial: Table) -> Mask:
        return np.any([labels_of(part, trial).isna() for part in term], axis=0)[fitted]

    def moved(term: Parts, trial: Table) -> Mask:
        same = [equal_rows(labels_of(x, trial), labels_of(x, table)) for x in term]
        return ~np.all(same, axis=0)[fitted]

    try:
        blanked = with_columns(table, {name: x.mask(is_tried) for name, x in values.items()})
        if (of_first := missing(first, blanked)).any():
            return bool((of_first == missing(second, blanked)).all())
        changed = {name: x.mask(is_tried, other_values(x)) for name, x in values.items()}
        trial = with_columns(table, changed)
        of_second = moved(second, trial)
        return bool(of_second.any() and moved(first, trial)[of_second].all())
    except DataError:
        return False


def is_multiple_of(base: Parts, code: Expression, columns: Collection[str], table: Table) -> bool:
    """Whether code is linear in the term `base`, with a slope that differs between rows.

    I(np.log(x) * z) is so in np.log(x), but I(z / x) and np.log(x * z) are not. The `columns`,
    which are those behind `base`, are exchanged among the rows twice. Most rows that respond
    must then have their three values on a line.
    """
    fitted = chosen_rows(table)
    positions = np.arange(len(table.frame))

    def changes(term: Parts, rows: Mask) -> list[Floats]:
        """The term's two changes on the fitted rows, if the columns change on these `rows`."""
        tables = [table]
        for share in (1 / 3, 2 / 3):
            changed = {name: _exchanged(column_of(table, name), rows, share) for name in columns}
            tables.append(with_columns(table, changed))
        before, *after = (np.prod([numbers_of(x, one) for x in term], axis=0) for one in tables)
        return [np.nan_to_num(new - before, posinf=0.0, neginf=0.0)[fitted] for new in after]

    def has_slopes(rows: Mask) -> bool:
        (run, next_run), (rise, next_rise) = changes(base, rows), changes([code], rows)
        products = np.abs(rise * next_run) + np.abs(next_rise * run)
        moves = ~is_rounding(np.abs(run), np.abs(run).max(), SOLVED)
        on_a_line = moves & is_rounding(np.abs(rise * next_run - next_rise * run), products, SOLVED)
        responds = ~is_rounding(np.abs(rise), np.abs(rise).max(), SOLVED)
        if not responds.any() or on_a_line[responds].mean() <= 0.5:
            return False
        slopes = rise[on_a_line] / run[on_a_line]
        return not is_rounding(np.ptp(slopes), np.abs(slopes).max(), SOLVED)

    try:
        # A difference of products is linear only where just one of its two rows has changed.
        return has_slopes(positions >= 0) or has_slopes(positions % 3 == 0)
    except DataError:
        return False


def _exchanged(values: pd.Series, rows: Mask, share: float) -> pd.Series:
    """The values with those on some `rows` exchanged, which keeps their mean and their spread.

    Each of these rows gets the value that lies a `share` of them higher, in a circle.
    """
    chosen = np.flatnonzero(rows & values.notna())
    ranks = pd.factorize(values.iloc[chosen], sort=as_numbers(values) is not None)[0]
    ascending = chosen[np.argsort(ranks, kind="stable")]
    source = np.arange(len(values))
    source[ascending] = np.roll(ascending, -int(share * len(chosen)))
    return values.iloc[source].reset_index(drop=True)


def column_of(table: Table, name: str) -> pd.Series:
    """A column, or a level of the index, on all the frame's rows and numbered from 0."""
    return labels_of(name, table).reset_index(drop=True)


def with_columns(table: Table, columns: Mapping[str, pd.Series]) -> Table:
    """A table of all the frame's rows, in which these `columns` replace those of their names."""
    frame = table.frame.rename(columns=str)
    for name, values in columns.items():
        frame[name] = values.array
    return Table(frame, row_index=table.row_index)


def chosen_rows(table: Table) -> Positions:
    """The positions in the frame of the table's rows."""
    return np.arange(len(table)) if table.rows is None else table.rows


def a_few(values: Array) -> Array:
    """Up to five of the values, spread evenly over them."""
    count = min(len(values), _MOST_ROWS_TRIED)
    return values[np.linspace(0, len(values) - 1, count).astype(int)]


def other_values(values: pd.Series) -> pd.Series:
    """Values of the same kind and range that differ from these, where the column varies at all.

    Each is replaced by the distinct value that lies half of them further on, in a circle.
    """
    codes, distinct = pd.factorize(values, sort=as_numbers(values) is not None)
    if len(distinct) == 0:
        return values
    others = distinct.take((codes + max(len(distinct) // 2, 1)) % len(distinct))
    return pd.Series(others, values.index).where(codes >= 0, values)
