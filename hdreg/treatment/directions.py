"""The controls' principal directions, in which a mixed model has independent coordinates.

They are the eigenvectors of Pi W W'Pi within the range of Pi, the free terms' residual maker.
If x = T a + W b + noise, with independent random b, then x's coordinate along a direction with the
eigenvalue s has a variance proportional to 1 + g s, for one signal-to-noise ratio g.

Of the k directions, r have a positive eigenvalue. The others are unreached: no control has a part
in them. See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import column_lengths, eigen, mul, thin_qr
from hdreg.numerics.rank import first_independent, nonzero_eigenpairs
from hdreg.numerics.rounding import NEGLIGIBLE, PROJECTED
from hdreg.treatment.reml import Coordinates, likeliest_ratio


def _unchanged(vectors: Floats) -> Floats:
    return vectors


@dataclass(frozen=True)
class Directions:
    """The r directions with a positive eigenvalue, as vectors over the units.

    The units are the n rows, or else cluster means. The vectors are orthonormal under the precision
    S of the noise: vectors' S vectors = I. For independent units, S changes nothing.
    """

    values: Floats  # (r,), the eigenvalues
    vectors: Floats  # (units, r)
    duals: Floats  # (n, r): a partialled column x has the coordinates duals' x
    count: int  # k, which includes the unreached directions
    free_leverages: Floats  # (units,), on the free terms
    clusters: Integers | None = None  # (units,) codes, where the units are not independent
    to_units: Callable[[Floats], Floats] = _unchanged  # takes partialled columns from rows to units
    precision: Callable[[Floats], Floats] = _unchanged  # multiplies columns by S

    @classmethod
    def of(cls, design: Factorization) -> Directions:
        """The directions of the design's controls, with its rows as independent units."""
        values = np.zeros(0)
        vectors = np.zeros((design.n, 0))
        if design.rank:
            values, vectors = nonzero_eigenpairs(*design.spectrum())
        count = design.n - design.free.rank
        return cls(values, vectors, vectors, count, 1 - design.beyond_free.diagonal)

    def split(self, partialled: Floats) -> tuple[Coordinates, Floats]:
        """The coordinates of some `partialled` variables (n, v), and their unreached part.

        That part (units, v) is what remains of them beyond the r directions. The coordinates keep
        only its cross products, under the precision of the noise.
        """
        along = mul(self.duals.T, partialled)
        unreached = self.to_units(partialled) - mul(self.vectors, along)
        if self.count == len(self.values):  # every direction is reached, so it is rounding
            unreached[:] = 0.0
        unreached_products = mul(unreached.T, self.precision(unreached))
        return Coordinates.of(self.values, along, unreached_products, self.count), unreached

    def likeliest_ratio(self, partialled: Floats) -> float:
        """The ratio g on REML's grid that is most likely for one `partialled` variable (n,)."""
        coordinates, _ = self.split(partialled[:, None])
        return likeliest_ratio(coordinates)


def set_free(values: Floats, controls: Floats) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues and directions that remain once f controls join the free terms.

    `values` (r,) are the old eigenvalues, and `controls` (r, f) the coordinates of those controls.
    Returns the new eigenvalues (r - f,), their vectors (r, r - f), and an orthonormal basis
    F (r, f) of the controls. Both matrices are in the old coordinates.

    With S = diag(values), it decomposes (I - F F') S (I - F F') - max(s) F F'. The last term moves
    the eigenvalues along F below zero, where they sort first and cannot be taken for small ones.
    See docs/methods.md, "The adaptive effect".
    """
    count = controls.shape[1]
    if count == 0:
        return values, np.eye(len(values)), controls
    F = thin_qr(controls)[0]
    # That matrix is S - F Y' - Y F', with Y = S F - F (F'S F - max(s) I) / 2.
    SF = values[:, None] * F
    inner = mul(F.T, SF) - values.max() * np.eye(count)
    Y = SF - mul(F, inner) / 2
    matrix = scipy.linalg.blas.dsyr2k(-1.0, F, Y, lower=1)
    matrix[np.diag_indices(len(values))] += values
    new_values, vectors = eigen(matrix, overwrite=True)
    new_values = np.maximum(new_values[count:], NEGLIGIBLE * values.max())
    return new_values, vectors[:, count:], F


def orthonormal_variables(partialled: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis (n, rank) of the variables (n, v), and their loadings (rank, v) on it.

    So partialled = basis @ loadings. The basis is Gram-Schmidt's, in the order of the columns, and
    a column that those before it span adds no vector.
    """
    basis = first_independent(partialled, column_lengths(partialled), PROJECTED)[0]
    return basis, basis.T @ partialled
