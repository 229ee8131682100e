"""Arguments with one value per row, given as a column's name or as an array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.sample import Rows, Sample
from hdreg.errors import DataError, IdentificationError, OptionError, counted, listing
from hdreg.linalg.blas import Array
from hdreg.tables.missing import Gaps
from hdreg.tables.table import Table
from hdreg.tables.values import require_numbers


@dataclass(frozen=True)
class Groups:
    name: str
    codes: Array  # 0, 1, ... for each fitted row

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def _as_series(option: str, value: Any, index: pd.Index) -> pd.Series:
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if np.shape(value) != (len(index),):
        raise OptionError(
            f"{option} must be one column's name, or have one value for each of the "
            f"{len(index):,} rows; it has the shape {np.shape(value)}."
        )
    if not isinstance(value, pd.Series):
        return pd.Series(value.to_numpy() if hasattr(value, "to_numpy") else value, copy=True)
    if not value.index.equals(index):
        if not (value.index.is_unique and index.is_unique and index.isin(value.index).all()):
            raise DataError(
                f"The index of {option} does not match the data's. Pass its .to_numpy() to match "
                "rows by position."
            )
        value = value.reindex(index)
    return value.reset_index(drop=True).copy()


def read(option: str, value: Any, index: pd.Index, table: Table | None) -> pd.Series:
    """The argument's values on every original row, named for messages."""
    if not is_name(value):
        name = getattr(value, "name", None)
        return _as_series(option, value, index).rename(name if isinstance(name, str) else option)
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
        gaps.add(str(cluster.name), np.where(cluster.isna(), np.nan, 0.0))
    return numbers


def groups(labels: pd.Series, rows: Rows) -> Groups:
    codes, _ = pd.factorize(labels.iloc[rows.kept] if len(labels) > len(rows.kept) else labels)
    if (codes < 0).any():
        raise DataError(
            f"{labels.name!r} is missing in {counted(int((codes < 0).sum()), 'fitted row')} "
            f"({listing(rows.index[codes < 0], 3)}). Fill them, or fit again without those rows."
        )
    return Groups(str(labels.name), codes)


def groups_after_fit(option: str, value: Any, sample: Sample) -> Groups:
    """Labels for the original rows, or for just the fitted ones."""
    rows, table = sample.rows, None
    if is_name(value) and sample.source:
        table = sample.source.snapshot.table()
    fitted_only = np.shape(value)[:1] == (len(rows.kept),)
    return groups(read(option, value, rows.index if fitted_only else rows.original, table), rows)


def require_several(clusters: Groups) -> Groups:
    if clusters.count < 2:
        raise IdentificationError(
            f"{clusters.name!r} puts every row in one cluster, and clustering needs at least two."
        )
    return clusters
