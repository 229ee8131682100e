"""A sample on some of its rows, less the free columns that those leave redundant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.free_columns import FreeColumns
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, scale_rows
from hdreg.numerics.groups import renumbered
from hdreg.numerics.rank import constant_column, independent_columns
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix


def without_singletons(sample: Sample) -> tuple[Sample, Array]:
    """Rows that the free terms fit exactly hold no information. The others, and their sample."""
    free_alone = sample.only(np.arange(sample.m)).factorize(standardize=False)
    rows = np.flatnonzero(~free_alone.singletons)
    if len(rows) == len(sample.y):
        return sample, rows
    return on_rows(sample, free_alone.free, rows), rows


def on_rows(sample: Sample, free: FreeColumns, rows: Array) -> Sample:
    """For ascending rows. `free` is the sample's own; a large factor in it becomes absorbed."""
    weights = None if sample.weights is None else sample.weights[rows]
    factors = [renumbered(codes[rows]) for codes in free.effects.factors] if free.effects else []
    columns, positions = formed_columns(sample.T, free)
    kept = needed_columns(columns[rows], factors, weights)
    return replace(
        sample,
        y=sample.y[rows],
        T=columns[rows][:, kept],
        W=sample.W.select_rows(rows),
        labels=[*sample.label(positions[kept]), *sample.labels[sample.m :]],
        rows=replace(sample.rows, kept=sample.rows.kept[rows]),
        weights=weights,
        source=None,
        absorbed=as_absorbed(factors),
    )


def as_absorbed(factors: list[Array]) -> tuple[Absorbed, ...]:
    return tuple(Absorbed("effects", codes, pd.RangeIndex(codes.max() + 1)) for codes in factors)


def formed_columns(T: FreeMatrix, free: FreeColumns) -> tuple[Array, Array]:
    """The columns of T that `free.effects` does not stand for, and their positions."""
    if isinstance(T, IndicatorMatrix) and free.effects and not free.absorbed:
        return T.formed, T.formed_at
    return np.asarray(T), np.arange(T.shape[1])


def needed_columns(columns: Array, factors: list[Array], weights: Array | None) -> Array:
    """As many as are independent beyond the factors. An intercept stays, if they hold none."""
    root = np.ones(len(columns)) if weights is None else np.sqrt(weights)
    lengths = column_lengths(scale_rows(root, columns))
    constant = constant_column(columns)
    if factors or len(constant):
        columns = columns - columns.mean(axis=0)
    left = scale_rows(root, columns)
    if factors:
        return independent_columns(AbsorbedEffects(factors, weights).remove(left), lengths)
    return np.union1d(constant, independent_columns(left, lengths))
