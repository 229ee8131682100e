"""Arguments with one value per row, given as a column's name or as the values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.sample import Sample
from hdreg.errors import DataError, IdentificationError, OptionError, counted
from hdreg.tables import Array
from hdreg.tables.containers import is_table
from hdreg.tables.labels import Groups, group
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import RowIndex, Rows
from hdreg.tables.table import Table
from hdreg.tables.values import require_numbers


def is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def column_name(value: Any) -> str | None:
    """The column that an argument stands for: df["w"] names it just as "w" does."""
    if is_table(value):
        names = list(getattr(value, "column_names", value.columns))
        return str(names[0]) if len(names) == 1 else None
    name = value if is_name(value) else getattr(value, "name", None)
    return None if name is None or hasattr(value, "dask") else str(name)


def read(option: str, value: Any, rows: RowIndex, table: Table | None) -> pd.Series:
    """The argument's values on every original row, named for messages."""
    if not is_name(value):
        return rows.column(value, option).rename(column_name(value) or option)
    if table is None:
        raise OptionError(
            f"A model fitted on arrays has no column {value!r}. Pass {option} as values."
        )
    return table.only(None).column(table.positions([str(value)])[0]).rename(str(value))


def screen(weights: pd.Series | None, cluster: pd.Series | None, gaps: Gaps) -> Array | None:
    """Mark rows with a zero or missing weight or no cluster, and return the weights as numbers."""
    numbers = None
    if weights is not None:
        name = str(weights.name)
        numbers = require_numbers(name, weights)
        if (negative := numbers < 0).any():
            raise DataError(
                f"Weights cannot be negative, but {name!r} is in "
                f"{counted(int(negative.sum()), 'row')}, such as {numbers[negative][0]:g}."
            )
        gaps.add(name, numbers)
        gaps.unused |= numbers == 0
    if cluster is not None:
        gaps.add_mask(str(cluster.name), cluster.isna())
    return numbers


def groups(option: str, labels: pd.Series, rows: Rows) -> Groups:
    """From labels for every original row, or for just the fitted ones."""
    fitted = labels.iloc[rows.kept] if len(labels) > len(rows.kept) else labels
    return group(fitted, rows.index, f"{option} variable")


def groups_after_fit(option: str, value: Any, sample: Sample) -> Groups:
    rows = sample.rows
    if is_name(value):
        table = sample.source.snapshot.table() if sample.source else None
        return groups(option, read(option, value, rows.given, table), rows)
    labels = rows.given.fitted_column(value, rows.kept, option)
    return groups(option, labels.rename(column_name(value) or option), rows)


def require_several(clusters: Groups) -> Groups:
    if clusters.count < 2:
        raise IdentificationError(
            f"{clusters.name!r} puts every row in one cluster, and clustering needs at least two."
        )
    return clusters
