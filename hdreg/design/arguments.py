"""Arguments with one value per row, given as a column's name or as the values.

The original rows are all those of the user's data, and the fitted rows are those left after
dropping. `option` is the argument's name, such as "cluster", for messages.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.covariance.dependence import Dependence
from hdreg.design.absorbed import Absorbed
from hdreg.design.factors import in_time_order
from hdreg.design.sample import Sample
from hdreg.errors import DataError, OptionError, counted
from hdreg.numerics.arrays import Floats
from hdreg.numerics.groups import Groups
from hdreg.tables.containers import as_frame, has_own_index, is_array, is_table
from hdreg.tables.labels import check_labels, group, number_labels, number_together
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import RowIndex, Rows
from hdreg.tables.table import Table
from hdreg.tables.values import require_numbers


def is_name(value: Any) -> bool:
    """Whether an argument is the name of a column, as text or an integer, and not its values."""
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def column_name(value: Any) -> str | None:
    """The name of the column that an argument stands for, or None if it has none.

    df["w"] and df[["w"]] name it just as "w" does.
    """
    if is_table(value):
        names = list(getattr(value, "column_names", value.columns))
        return str(names[0]) if len(names) == 1 else None
    if is_name(value):
        return str(value)
    name = getattr(value, "name", None)
    if name is None or hasattr(value, "dask"):  # a Dask array's name is a key of its graph
        return None
    return str(name)


def read(option: str, value: Any, rows: RowIndex, table: Table | None) -> pd.Series:
    """The argument's values on every original row, as a Series that is named for messages.

    A name is looked up in the `table`, which is None for a fit on arrays. Except for the weights,
    "a^b" gives the combinations of two columns. Values are matched to the `rows`.
    """
    if not is_name(value):
        return rows.column(value, option).rename(column_name(value) or option)
    if table is None:
        raise OptionError(
            f"A model fitted on arrays has no column {value!r}. Pass {option} as values."
        )
    names = crossed_names(str(value), table) if option != "weights" else [str(value)]
    columns = [table.only(None).column(position) for position in table.positions(names)]
    if len(names) == 1:
        return columns[0].rename(str(value))
    return _combinations(option, names, columns).rename(str(value))


def crossed_names(text: str, table: Table) -> list[str]:
    """The names of the columns that "state^year" or "state:year" combines, or a list of one name.

    Text that is itself a column's name is never split. Other software's spellings get an error that
    shows hdreg's.
    """
    if text in table.header:
        return [text]
    names = [name.strip().strip("`") for name in re.split(r"[:^]", text)]
    # As other software writes several columns: "state#year", "state*year" or "~ state year".
    foreign_names = [name.strip() for name in re.split(r"[#*]+|\s+", text.lstrip("~ "))]
    unknown = len(names) == 1 and names[0] not in table.header
    if unknown and all(name in table.header for name in foreign_names):
        raise OptionError(
            f"{text!r} is not a column. Write one as 'state', two ways of clustering as "
            "'state + year', and their combinations as 'state^year'."
        )
    return names


def _combinations(option: str, names: list[str], columns: list[pd.Series]) -> pd.Series:
    """A code for each row's combination of labels, which is missing where any of them is."""
    codes = []
    for name, column in zip(names, columns, strict=True):
        column_codes, present = number_labels(name, column)
        check_labels(f"{option} variable {name!r}", present)
        codes.append(column_codes)
    together = pd.Series(number_together(codes), columns[0].index)
    return together.where(together >= 0)


def cluster_ways(cluster: Any, table: Table | None) -> list[Any]:
    """The argument `cluster`, split into a name or a column of values for each way of clustering.

    Two ways may be written as "a + b", as a pair of names or of columns, or as a table or an array
    with two columns. More than two are refused, and None gives an empty list.
    """
    ways = [] if cluster is None else [cluster]
    if isinstance(cluster, str):
        if table is not None and cluster not in table.header:
            ways = [re.sub(r"^`([^`]*)`$", r"\1", part.strip()) for part in cluster.split("+")]
    elif is_table(cluster) and (frame := as_frame(cluster)).shape[1] > 1:
        ways = [frame.iloc[:, k] for k in range(frame.shape[1])]
        if not has_own_index(cluster):  # so that the rows meet by position
            ways = [way.array for way in ways]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2 and cluster.shape[1] == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and 0 < len(cluster) <= 3:
        # With one entry for each row, text is a row's label and not a column's name.
        may_be_names = table is not None and len(cluster) != len(table.frame)
        if all((may_be_names and isinstance(way, str)) or is_array(way) for way in cluster):
            ways = list(cluster)
    if len(ways) > 2:
        raise OptionError(f"cluster has {len(ways)} ways, and at most two are supported.")
    return ways


def screen(weights: pd.Series | None, clusters: Sequence[pd.Series], gaps: Gaps) -> Floats | None:
    """The weights of every original row as numbers, or None if there are no weights.

    It also marks rows in `gaps`: as incomplete if they lack a weight or a cluster, and as unused if
    their weight is 0. A negative weight is refused.
    """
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
    """The groups of the fitted rows, from labels for every original row or for just those."""
    fitted = labels.iloc[rows.kept] if len(labels) > len(rows.kept) else labels
    return group(fitted, rows.index, f"{option} variable")


def dependence_after_fit(cluster: Any, sample: Sample) -> Dependence:
    """The clustering of the fitted rows by a `cluster` argument that is given after the fit.

    The data is restored from its snapshot only if a column is named. A list of ways has at most
    three entries, so a long list of labels is not searched to its end. The result has only these
    clusters, and none of the fit's own clusters or time.
    """
    given = cluster[:3] if isinstance(cluster, list | tuple) else [cluster]
    table = None
    if sample.source and any(map(is_name, given)):
        table = sample.source.snapshot.table()
    ways = cluster_ways(cluster, table)
    return Dependence(tuple(groups_after_fit("cluster", way, sample) for way in ways))


def groups_after_fit(option: str, value: Any, sample: Sample) -> Groups:
    """The groups of the fitted rows by an argument that is given after the fit, such as strata."""
    return groups(option, _labels_after_fit(option, value, sample), sample.rows)


def periods_after_fit(time: Any, sample: Sample) -> Groups:
    """The fitted rows' periods in time order, by a `time` that is given after the fit."""
    labels = _labels_after_fit("time", time, sample)
    groups("time", labels, sample.rows)  # it refuses missing labels
    return in_time_order(Absorbed.of(labels))


def _labels_after_fit(option: str, value: Any, sample: Sample) -> pd.Series:
    """The named labels (n,) of the fitted rows, by an argument that is given after the fit.

    `value` names a column of the data as it was at the fit, or holds a label for each original row
    or for each fitted one.
    """
    rows = sample.rows
    if is_name(value):
        table = sample.source.snapshot.table() if sample.source else None
        return read(option, value, rows.given, table).iloc[rows.kept]
    labels = rows.given.fitted_column(value, rows.kept, option)
    return labels.rename(column_name(value) or option)
