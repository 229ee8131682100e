"""The controls' principal directions, in which a mixed model has independent coordinates.

If x = T a + W b + noise, with independent random b, then x's coordinate along a direction with the
eigenvalue s has a variance proportional to 1 + g s, for one signal-to-noise ratio g.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hdreg.analysis.reml import Coordinates
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array, eigen, mul, thin_qr
from hdreg.numerics.rank import nonzero_eigenpairs
from hdreg.numerics.rounding import NEGLIGIBLE


def _unchanged(vectors: Array) -> Array:
    return vectors


@dataclass(frozen=True)
class Directions:
    """They live on units (rows or cluster means), and are orthonormal under `precision`."""

    values: Array  # positive
    vectors: Array  # units x directions
    duals: Array  # rows x directions: a weighted column's coordinates are duals' column
    count: int  # of directions in all, those with the eigenvalue 0 included
    slack: Array  # one less each unit's leverage on the free terms
    groups: Array | None = None  # the units' clusters, where they are not independent
    to_units: Callable[[Array], Array] = _unchanged
    precision: Callable[[Array], Array] = _unchanged

    @classmethod
    def of(cls, design: Factorization) -> Directions:
        values, vectors = design.spectrum() if design.rank else ([], np.zeros((design.n, 0)))
        values, vectors = nonzero_eigenpairs(np.asarray(values), vectors)
        return cls(
            values, vectors, vectors, design.n - design.free.rank, design.beyond_free.diagonal
        )

    def split(self, left: Array) -> tuple[Coordinates, Array]:
        """For what the free terms leave of some variables: their coordinates, and the rest."""
        along = mul(self.duals.T, left)
        rest = self.to_units(left) - mul(self.vectors, along)
        if self.count == len(self.values):
            rest[:] = 0.0
        return Coordinates.of(
            self.values, along, mul(rest.T, self.precision(rest)), self.count
        ), rest


def set_free(values: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Make free terms of the controls that have these coordinates.

    Returns the new eigenvalues, their vectors in the old coordinates, and a basis of the freed.
    """
    if columns.shape[1] == 0:
        return values, np.eye(len(values)), columns
    freed = thin_qr(columns)[0]
    image = values[:, None] * freed
    # The projected matrix, with the freed directions moved below zero, where they sort first.
    image -= mul(freed, mul(freed.T, image) - values.max() * np.eye(freed.shape[1])) / 2
    matrix = scipy.linalg.blas.dsyr2k(-1.0, freed, image, lower=1)
    matrix[np.diag_indices(len(values))] += values
    new, vectors = eigen(matrix, overwrite=True)
    kept = slice(freed.shape[1], None)
    return np.maximum(new[kept], NEGLIGIBLE * values.max()), vectors[:, kept], freed
