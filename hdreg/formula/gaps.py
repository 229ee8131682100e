"""Find missing and infinite values in the columns that a model reads."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hdreg.formula import Array
from hdreg.formula.expressions import Expression
from hdreg.formula.table import DENSE, OTHER, SPARSE, Table
from hdreg.formula.values import as_numbers
from hdreg.missing import Gaps


def find_gaps(table: Table, columns: Array, expressions: Iterable[Expression], gaps: Gaps) -> None:
    """Add what these columns, and the inputs of this code, lack on any row of the frame."""
    table, names = table.only(None), table.header.names
    inputs = [source for expression in expressions for source in expression.inputs.values()]
    read = table.positions([source for source in inputs if isinstance(source, str)])
    columns = np.union1d(columns, read) if len(read) else columns
    kinds = table.kinds[columns]

    dense = columns[kinds == DENSE]
    for span, values in table.chunks(dense):
        gaps.add_block(values, lambda k, some=dense[span]: names[some[k]])
    if len(sparse := columns[kinds == SPARSE]):
        matrix = table.sparse(sparse)
        entries = np.flatnonzero(~np.isfinite(matrix.data))
        for k in np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1):
            gaps.add(names[sparse[k]], matrix[:, [k]].toarray()[:, 0])
            gaps.hint = (
                " Sparse columns whose fill value is NaN count every absent entry as missing: "
                "use a fill value of 0."
            )
    for position in columns[kinds == OTHER]:
        column = table.column(position)
        numbers = as_numbers(column)
        gaps.add(
            names[position], np.where(column.isna(), np.nan, 0) if numbers is None else numbers
        )
    for source in inputs:
        if isinstance(source, Expression):
            gaps.add(source.text, np.where(source.on_every_row(table).isna(), np.nan, 0))
