"""The controls' principal directions, in which a mixed model has independent coordinates.

If x = T a + W b + noise, with independent random b, then x's coordinate along a direction with the
eigenvalue s has a variance proportional to 1 + g s, for one signal-to-noise ratio g.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, eigen, mul, thin_qr
from hdreg.numerics.rank import first_independent, nonzero_eigenpairs
from hdreg.numerics.rounding import NEGLIGIBLE, PROJECTED
from hdreg.treatment.reml import Coordinates, likeliest_ratio


def _unchanged(vectors: Array) -> Array:
    return vectors


@dataclass(frozen=True)
class Directions:
    """Those with a positive eigenvalue. They live on units, which are rows or cluster means.

    They are orthonormal under the `precision` of the noise.
    """

    values: Array
    vectors: Array  # units x directions
    duals: Array  # rows x directions: a weighted column x has the coordinates duals' x
    count: int  # of directions in all, those with the eigenvalue 0 included
    free_leverages: Array  # each unit's, on the free terms
    clusters: Array | None = None  # of the units, where they are not independent
    to_units: Callable[[Array], Array] = _unchanged
    precision: Callable[[Array], Array] = _unchanged

    @classmethod
    def of(cls, design: Factorization) -> Directions:
        """For independent rows."""
        values = np.zeros(0)
        vectors = np.zeros((design.n, 0))
        if design.rank:
            values, vectors = nonzero_eigenpairs(*design.spectrum())
        count = design.n - design.free.rank
        return cls(values, vectors, vectors, count, 1 - design.beyond_free.diagonal)

    def split(self, left: Array) -> tuple[Coordinates, Array]:
        """For what the free terms leave of some variables: their coordinates, and the rest.

        The rest lies along the directions that no control reaches, and has a row for each unit.
        """
        along = mul(self.duals.T, left)
        rest = self.to_units(left) - mul(self.vectors, along)
        if self.count == len(self.values):  # there are none, so it is rounding
            rest[:] = 0.0
        rest_products = mul(rest.T, self.precision(rest))
        return Coordinates.of(self.values, along, rest_products, self.count), rest

    def likeliest_ratio(self, left: Array) -> float:
        """REML's g on its grid, for what the free terms leave of one variable."""
        return likeliest_ratio(self.split(left[:, None])[0])


def set_free(values: Array, controls: Array) -> tuple[Array, Array, Array]:
    """Make free terms of the controls that have these coordinates.

    Returns the new eigenvalues, their vectors in the old coordinates, and a basis F of the freed.
    The new ones are those of (I - F F') S (I - F F') - max(s) F F', for S = diag(values). The last
    term moves F's own below zero, where they sort first and cannot be taken for small ones.
    """
    count = controls.shape[1]
    if count == 0:
        return values, np.eye(len(values)), controls
    freed = thin_qr(controls)[0]
    # That matrix is S - F Y' - Y F', with Y = S F - F (F'S F - max(s) I) / 2.
    image = values[:, None] * freed
    inner = mul(freed.T, image) - values.max() * np.eye(count)
    half = image - mul(freed, inner) / 2
    matrix = scipy.linalg.blas.dsyr2k(-1.0, freed, half, lower=1)
    matrix[np.diag_indices(len(values))] += values
    new_values, vectors = eigen(matrix, overwrite=True)
    new_values = np.maximum(new_values[count:], NEGLIGIBLE * values.max())
    return new_values, vectors[:, count:], freed


def orthonormal_variables(left: Array) -> tuple[Array, Array]:
    """(basis, loadings) with left = basis @ loadings, in order. A column that repeats adds none."""
    basis = first_independent(left, column_lengths(left), PROJECTED)[0]
    return basis, basis.T @ left
