"""Arguments with one value per row, given as a column's name or as the values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.errors import DataError, OptionError, counted
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import Groups
from hdreg.tables.containers import as_frame, has_own_index, is_array, is_table
from hdreg.tables.labels import check_labels, group, number_labels, number_together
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
    names = crossed_names(str(value), table) if option != "weights" else [str(value)]
    columns = [table.only(None).column(at) for at in table.positions(names)]
    column = columns[0] if len(names) == 1 else _combinations(option, names, columns)
    return column.rename(str(value))


def crossed_names(text: str, table: Table) -> list[str]:
    """The columns in "state^year" or "state:year", unless a column has that very name."""
    if text in table.header:
        return [text]
    names = [name.strip().strip("`") for name in re.split(r"[:^]", text)]
    elsewhere = [name.strip() for name in re.split(r"[#*]+|\s+", text.lstrip("~ "))]
    unknown = len(names) == 1 and names[0] not in table.header
    if unknown and all(name in table.header for name in elsewhere):
        raise OptionError(
            f"{text!r} is not a column. Write one as 'state', two ways of clustering as "
            "'state + year', and their combinations as 'state^year'."
        )
    return names


def _combinations(option: str, names: list[str], columns: list[pd.Series]) -> pd.Series:
    """A number for each combination of labels, which is missing where any of them is."""
    codes = []
    for name, column in zip(names, columns, strict=True):
        own, present = number_labels(name, column)
        check_labels(f"{option} variable {name!r}", present)
        codes.append(own)
    together = pd.Series(number_together(codes), columns[0].index)
    return together.where(together >= 0)


def cluster_ways(cluster: Any, table: Table | None) -> list[Any]:
    """One value for each way of clustering: from "a + b", two names or columns, or a table."""
    ways = [] if cluster is None else [cluster]
    if isinstance(cluster, str):
        if table is not None and cluster not in table.header:
            ways = [re.sub(r"^`([^`]*)`$", r"\1", part.strip()) for part in cluster.split("+")]
    elif is_table(cluster) and (frame := as_frame(cluster)).shape[1] > 1:
        ways = [frame.iloc[:, at] for at in range(frame.shape[1])]
        ways = ways if has_own_index(cluster) else [way.array for way in ways]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2 and cluster.shape[1] == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and 0 < len(cluster) <= 3:
        named = table is not None and len(cluster) != len(table.frame)
        if all((named and isinstance(way, str)) or is_array(way) for way in cluster):
            ways = list(cluster)
    if len(ways) > 2:
        raise OptionError(f"cluster has {len(ways)} ways, and at most two are supported.")
    return ways


def screen(weights: pd.Series | None, clusters: Sequence[pd.Series], gaps: Gaps) -> Array | None:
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
    for cluster in clusters:
        gaps.add_mask(str(cluster.name), cluster.isna())
    return numbers


def groups(option: str, labels: pd.Series, rows: Rows) -> Groups:
    """From labels for every original row, or for just the fitted ones."""
    fitted = labels.iloc[rows.kept] if len(labels) > len(rows.kept) else labels
    return group(fitted, rows.index, f"{option} variable")


def dependence_after_fit(cluster: Any, sample: Sample) -> Dependence:
    given = cluster[:3] if isinstance(cluster, list | tuple) else [cluster]
    table = sample.source.snapshot.table() if sample.source and any(map(is_name, given)) else None
    ways = cluster_ways(cluster, table)
    return Dependence(tuple(groups_after_fit("cluster", way, sample) for way in ways))


def groups_after_fit(option: str, value: Any, sample: Sample) -> Groups:
    rows = sample.rows
    if is_name(value):
        table = sample.source.snapshot.table() if sample.source else None
        return groups(option, read(option, value, rows.given, table), rows)
    labels = rows.given.fitted_column(value, rows.kept, option)
    return groups(option, labels.rename(column_name(value) or option), rows)
