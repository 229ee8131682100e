"""A formula's matrices on new rows. See docs/blocks.md, "New rows"."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.layout import BlockLayout
from hdreg.design.matrices import MatrixVariable
from hdreg.design.row_dependence import equal_rows
from hdreg.design.sample import Source
from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Positions
from hdreg.tables.containers import is_matrix
from hdreg.tables.list_columns import holds_lists
from hdreg.tables.rows import RowIndex, RowMismatch
from hdreg.tables.table import OTHER, Table

_MOST_COMPARED = 50  # columns, to tell whether new rows are the fit's own


def without_matrices(newdata: Any, layout: BlockLayout) -> tuple[Any, dict[str, Any]]:
    """New data less any of the layout's matrices that it holds as a dict, and those by name."""
    if not isinstance(newdata, Mapping):
        return newdata, {}
    names = {matrix.name for matrix in layout.matrices.values()}
    given = {name: newdata[name] for name in names & newdata.keys() if is_matrix(newdata[name])}
    columns = {name: values for name, values in newdata.items() if name not in given}
    others = [name for name, x in columns.items() if is_matrix(x) and x.shape[1] != 1]
    if names and others:
        raise _misnamed(others, sorted(names))
    if given and not columns:  # the first matrix then gives the rows
        first = given[min(given)]
        index = first.index if isinstance(first, pd.DataFrame) else range(first.shape[0])
        return pd.DataFrame(index=index), given
    return columns, given


def _misnamed(given: list[str], wanted: list[str]) -> DataError:
    """The error for new matrices under the `given` names, which are not the formula's."""
    return DataError(
        f"The formula has no matrix {listing(given)}. Name each as the formula writes it: "
        f"{listing(wanted)}. If that is code, pass its result, as it is not run again."
    )


def matrices_on(table: Table, given: Mapping[str, Any], source: Source) -> BlockLayout:
    """The fit's layout, with each matrix on the rows of a new table.

    A matrix is one of those `given`, or else the table's list column of its name. Failing that, a
    labelled frame of the caller's is matched by label, and any other matrix only to the rows that
    the fit's own data has.
    """
    layout, header = source.spec.layout, source.spec.atoms.header
    matrices = {}
    for atom, matrix in layout.matrices.items():
        name = matrix.name
        if name in given:
            matrices[atom] = matrix.like(given[name], table.row_index)
        elif name in table.header or atom < len(header):
            position = table.positions([name])[0]
            matrices[atom] = MatrixVariable.of_column(table, position, matrix.values.shape[1])
        else:
            matrices[atom] = _from_the_fit(matrix, table, source)
    return replace(layout, matrices=matrices)


def _from_the_fit(matrix: MatrixVariable, table: Table, source: Source) -> MatrixVariable:
    """The rows of the caller's matrix that belong to a new table; or else a DataError."""
    known = source.spec.atoms.header
    for position in np.flatnonzero(table.kinds == OTHER).tolist():
        name = table.header.names[position]
        if name not in known and holds_lists(table.column(position)):
            raise _misnamed([name], [matrix.name])
    try:
        if matrix.labelled and table.row_index.own and not _reuses_labels(table, source):
            return matrix.by_label(table.row_index)
        rows = _among_the_fits_rows(table, source)
    except RowMismatch:
        raise DataError(
            f"The new rows need their own rows of the matrix {matrix.name}. Pass it beside their "
            f"columns, as in predict({{**new, {matrix.name!r}: values}}), or as a column of lists. "
            "No code in that name is run on them."
        ) from None
    return replace(matrix, values=matrix.on_rows(rows))


def _among_the_fits_rows(table: Table, source: Source) -> Positions | None:
    """The position of each new row in the fit's data, or None if they are all its rows in order.

    Labels alone prove nothing, as another frame may count its rows from 0 too. So RowMismatch is
    raised unless the rows also agree in most of their columns.
    """
    order, agree = _agreement(table, source)
    if not agree or np.mean(agree) <= 0.5:
        raise RowMismatch("The rows are not those of the fit's data.")
    return order


def _reuses_labels(table: Table, source: Source) -> bool:
    """Whether new rows have labels of the fit's data, but other values in most of their columns."""
    try:
        agree = _agreement(table, source)[1]
    except RowMismatch:
        return False
    return bool(agree and np.mean(agree) <= 0.5)


def _agreement(table: Table, source: Source) -> tuple[Positions | None, list[bool]]:
    """The new rows' positions in the fit's data, and whether each column is the same there.

    Those are the columns that vary and are in no free term. Unknown labels raise RowMismatch.
    """
    spec = source.spec
    free = spec.atoms.column_names(tuple(spec.unpenalized.atoms.tolist()))
    own_columns = spec.atoms.header.names[: spec.atoms.header.width]
    shared = [name for name in own_columns if name in table.header and name not in free]
    fitted = source.snapshot.table(shared[:_MOST_COMPARED]).only(None)
    rows: RowIndex = table.row_index
    order = rows.locate(fitted.row_index, "the fit's data")
    agree = []
    for position, name in enumerate(fitted.header.names[: fitted.header.width]):
        before = fitted.column(position)
        if _varies(before):
            matched = before if order is None else before.iloc[order]
            now = table.column(table.header.position(name))
            agree.append(bool(equal_rows(now, matched).all()))
    return order, agree


def _varies(column: pd.Series) -> bool:
    """Whether a column has several values that can be compared, which lists cannot."""
    try:
        return column.nunique() > 1
    except (TypeError, NotImplementedError):
        return False
