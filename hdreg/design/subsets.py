"""A sample on some of its rows, less the free columns that those leave redundant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.free_columns import FreeColumns
from hdreg.numerics.arrays import Array, Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths, scale_rows
from hdreg.numerics.groups import renumbered
from hdreg.numerics.rank import constant_column, independent_columns
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix


def without_singletons(sample: Sample) -> tuple[Sample, Array]:
    """The sample without its singletons, and the positions of the rows that remain.

    A singleton is a row that the free terms fit exactly, such as the only row of a unit with its
    own effect. Its leverage on them is 1, so it holds no information on anything else. Without any,
    the sample itself is returned. Otherwise the result also loses its formula, and the free columns
    that are redundant on the remaining rows.
    """
    free_alone = sample.factorize_free()
    rows = np.flatnonzero(~free_alone.singletons)
    if len(rows) == len(sample.y):
        return sample, rows
    return on_rows(sample, free_alone.free, rows), rows


def on_rows(sample: Sample, free: FreeColumns, rows: Positions) -> Sample:
    """The sample on these ascending rows, less the free columns that are redundant on them.

    `rows` are positions among the sample's n, and `free` is from its own factorization. A large
    factor in T becomes an absorbed one. The result has no formula, and its absorbed factors lose
    their names and labels.
    """
    weights = None if sample.weights is None else sample.weights[rows]
    factors = []
    if free.effects:
        factors = [renumbered(codes[rows]) for codes in free.effects.factors]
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


def as_absorbed(factors: list[Integers]) -> tuple[Absorbed, ...]:
    """Unnamed absorbed factors, from codes (n,) that number the levels from 0."""
    return tuple(Absorbed("effects", codes, pd.RangeIndex(codes.max() + 1)) for codes in factors)


def formed_columns(T: FreeMatrix, free: FreeColumns) -> tuple[Floats, Positions]:
    """The dense columns of T that `free.effects` does not stand for, and their positions in T.

    That is all of T, unless the factorization treats its large factors as effects.
    """
    if isinstance(T, IndicatorMatrix) and free.effects and not free.absorbed:
        return T.formed, T.formed_at
    return np.asarray(T), np.arange(T.shape[1])


def needed_columns(columns: Floats, factors: list[Integers], weights: Floats | None) -> Positions:
    """The ascending positions of a largest set of `columns` (n, m) that is linearly independent.

    Independence is judged under the weights, with the absorbed `factors` partialled out, and beside
    each column's length before that. A pivoted QR chooses among collinear columns, so it need not
    be the first that stays. Without factors, the first constant column other than 0 always stays,
    as the intercept. Beside factors or an intercept, the columns are centred first, which changes
    no rank and removes the intercept from the choice.
    """
    root = np.ones(len(columns)) if weights is None else np.sqrt(weights)
    lengths = column_lengths(scale_rows(root, columns))
    constant = constant_column(columns)
    if factors or len(constant):
        columns = columns - columns.mean(axis=0)
    weighted = scale_rows(root, columns)
    if factors:
        return independent_columns(AbsorbedEffects(factors, weights).remove(weighted), lengths)
    return np.union1d(constant, independent_columns(weighted, lengths))
