"""How code depends on a column, found by changing that column and computing it again.

See docs/methods.md, "What a term reads".
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from hdreg.design.units import labels_of, numbers_of
from hdreg.errors import DataError
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers

Factors = Sequence[str | Expression]  # the columns and code whose product is a term

_MOST_ROWS_TRIED = 5
_MINOR_SHARE = 1 / 4  # of a variance. A change in a stationary series never leaves less to one end


def pools_rows(code: Expression, column: str, table: Table) -> bool:
    """Whether code reads other rows' values of `column` as it reads a row's own, or only those.

    A group's mean does, and so does the sum over its other rows. A product with the column does
    not, even if that is centred. The column is changed on each of a few rows, and most decide.
    """
    values = _column(table, column)
    others = other_values(values)

    def pools(row: int) -> bool:
        changed = _with(table, {column: values.mask(values.index == row, others)})
        change = numbers_of(code, changed) - before
        own, elsewhere = change[row], np.delete(np.nan_to_num(change), row)
        size = np.abs(elsewhere).max(initial=0.0)
        is_like_own = is_rounding(np.abs(elsewhere - own), size, SOLVED)
        return bool(size and (is_rounding(abs(own), size, SOLVED) or is_like_own.any()))

    try:
        before = numbers_of(code, table)
        return bool(np.mean([pools(row) for row in a_few(chosen_rows(table))]) > 0.5)
    except DataError:
        return False


def read_same_rows(first: Factors, second: Factors, columns: Collection[str], table: Table) -> bool:
    """Whether two terms take the `columns` from the same rows, as diff(x) and diff(x**2) do.

    The columns are made missing on a few rows, and both terms must go missing on the same ones.
    """
    fitted = chosen_rows(table)
    is_blanked = np.isin(np.arange(len(table.frame)), a_few(fitted))
    blanked = _with(table, {name: _column(table, name).mask(is_blanked) for name in columns})

    def missing(term: Factors) -> Mask:
        return np.any([labels_of(factor, blanked).isna() for factor in term], axis=0)[fitted]

    try:
        of_first = missing(first)
        return bool(of_first.any() and (of_first == missing(second)).all())
    except DataError:
        return False


def is_multiple_of(base: Factors, code: Expression, columns: Collection[str], table: Table) -> bool:
    """Whether code is linear in the term `base`, with a slope that differs between rows.

    I(np.log(x) * z) is so in np.log(x), but I(z / x) and np.log(x * z) are not. The `columns`,
    which are those behind `base`, get other values twice. Most rows that respond must then have
    their three values on a line.
    """
    fitted = chosen_rows(table)
    positions = np.arange(len(table.frame))

    def changes(term: Factors, rows: Mask) -> list[Floats]:
        """The term's two changes on the fitted rows, if the columns change on these `rows`."""
        tables = [table]
        for share in (1 / 3, 2 / 3):
            values = {name: _column(table, name) for name in columns}
            changed = {name: x.mask(rows, other_values(x, share)) for name, x in values.items()}
            tables.append(_with(table, changed))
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


def main_column(code: Expression, table: Table) -> str | None:
    """The one column that makes most of some code's variation, as `ret` does of I(ret - rate).

    With the other numeric columns held at their medians, the code must miss its values by under a
    quarter of their variance. The result is None if no column does so.
    """
    fitted = chosen_rows(table)
    numbers = {name: as_numbers(_column(table, name)) for name in code.value_columns}
    medians = {
        name: values.where(values.isna(), values.median())
        for name, values in numbers.items()
        if values is not None
    }

    def alone(name: str) -> Floats:
        held = {other: values for other, values in medians.items() if other != name}
        return numbers_of(code, _with(table, held))[fitted]

    try:
        actual = numbers_of(code, table)[fitted]
        with np.errstate(invalid="ignore"):  # a median may make the code infinite
            missed = {name: np.var(actual - alone(name)) for name in medians}
    except DataError:
        return None
    main = [name for name in missed if missed[name] < _MINOR_SHARE * np.var(actual)]
    return main[0] if len(main) == 1 else None


def _column(table: Table, name: str) -> pd.Series:
    """A column, or a level of the index, on all the frame's rows and numbered from 0."""
    return labels_of(name, table).reset_index(drop=True)


def _with(table: Table, columns: Mapping[str, pd.Series]) -> Table:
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


def other_values(values: pd.Series, share: float = 1 / 2) -> pd.Series:
    """Values of the same kind and range that differ from these, where the column varies at all.

    Each is replaced by the distinct value that lies this `share` of them further on, in a circle.
    """
    codes, distinct = pd.factorize(values, sort=as_numbers(values) is not None)
    if len(distinct) == 0:
        return values
    others = distinct.take((codes + max(int(share * len(distinct)), 1)) % len(distinct))
    return pd.Series(others, values.index).where(codes >= 0, values)
