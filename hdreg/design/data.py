"""The user's data as a table. Of a lazy frame, only the columns that a call may use are read."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

from hdreg.design.arguments import column_name, is_name
from hdreg.design.row_options import RowOptions
from hdreg.errors import FormulaError, listing
from hdreg.formula.mentions import has_dot, mentioned_columns
from hdreg.tables.containers import is_matrix
from hdreg.tables.header import Header
from hdreg.tables.lazy import collected, column_names, is_lazy
from hdreg.tables.table import Table


def read_data(data: Any, formula: str, options: RowOptions) -> Table:
    """The table of the `data` for a formula, with its clusters, weights and time."""
    if not (is_lazy(data) and isinstance(formula, str)):
        return Table.read(data)
    several = isinstance(options.cluster, list | tuple) and len(options.cluster) <= 2
    given = [*(options.cluster if several else [options.cluster]), options.weights, options.time]
    return read_for(data, formula, (str(column_name(x)) for x in given if is_name(x)))


def read_for(data: Any, formula: str, others: Iterable[str]) -> Table:
    """The table of the `data`: if it is lazy, of the columns in a formula or in `others` texts."""
    if not is_lazy(data):
        return Table.read(data)
    header = Header(list(map(str, column_names(data))))
    names = mentioned_columns(header, formula, others)
    table = Table.read(collected(data, names))
    table.header.unread = [name for name in header.names if name not in table.header]
    return table


def matrices_apart(
    data: Any, formula: str, context: Mapping[str, Any]
) -> tuple[Any, Mapping[str, Any]]:
    """The data without any matrices that it holds as a dict, and the caller's names with them.

    It raises FormulaError if a `.` in the formula would pass over one of them.
    """
    if not isinstance(data, Mapping):
        return data, context
    matrices = {name: values for name, values in data.items() if _has_several_columns(values)}
    if not matrices:
        return data, context
    words = re.findall(r"\w+", str(formula))
    if has_dot(str(formula)) and (passed_over := [x for x in matrices if x not in words]):
        raise FormulaError(
            f"`.` does not take the matrix {listing(passed_over)}. Add it in block(), or leave it "
            "out of the data."
        )
    columns = {name: values for name, values in data.items() if name not in matrices}
    return columns, ChainMap(matrices, dict(context))


def _has_several_columns(values: Any) -> bool:
    if is_lazy(values):
        return len(column_names(values)) > 1
    return is_matrix(values) and values.shape[1] != 1
