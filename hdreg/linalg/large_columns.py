"""Wide designs with a few columns in far larger units, as dollars and their squares are.

In a Gram matrix they would drown the others. So the others are factorized alone, to P_0, and the
large columns L (n, l) are a low-rank update. Their coefficients are a ridge regression in that
metric:

    beta_L = B y,    B = (I + L'P_0 L)^-1 L'P_0,    P = P_0 - P_0 L B.

H is a factor with H H' = (I + L'P_0 L)^-1. The other notation is that of factorization.py.
See docs/methods.md, "Numerics".
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.gram import factorize_by_gram, is_null
from hdreg.linalg.operators import Dense, Outer
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.squares import dense
from hdreg.linalg.workspace import require_spectrum_room
from hdreg.numerics.arrays import DenseOrSparse, Floats, Positions
from hdreg.numerics.blas import (
    column_squares,
    eigen,
    less_projection,
    lower_gram,
    mirror,
    mul,
    probe,
    right_inverse,
    row_squares,
    thin_qr,
    thin_svd,
)
from hdreg.numerics.rounding import ACCURACY, EPS
from hdreg.storage.interface import SPREAD, SQUARES

_MOST_PER_ROW = 0.25  # large columns; more are no update of low rank
_MARGIN = 10  # the update is tried once a plain Gram matrix comes this near to failing


class LargeColumns:
    """The columns L of `controls` at some ascending positions, held as dense arrays.

    `partialled` is Pi L (n, l), `coordinates` is U'L (m, l), and `others` has the remaining
    positions.
    """

    def __init__(self, controls: PreparedControls, positions: Positions) -> None:
        self.controls = controls
        self.others = np.delete(np.arange(controls.q), positions)
        self.positions = positions
        self.partialled, self.coordinates, _ = controls.split(positions)


class _UpdatedInverse(Dense):
    """The matrix P = P_0 - P_0 L B, with products that stay accurate for vectors as large as L.

    Its entries are too coarse for those, so a product first takes L B v out of v, and then applies
    P_0. `base` is P_0, `partialled` is Pi L and `half` is H.
    """

    def __init__(
        self, matrix: Floats, base: Dense, partialled: Floats, B: Floats, half: Floats
    ) -> None:
        super().__init__(matrix)
        self._base = base
        self._partialled = partialled
        self._B = B
        self._half = half

    def split(self, v: Floats) -> tuple[Floats, Floats]:
        """The large columns' coefficients b = B v, and the remainder v - L b.

        A second step removes the rounding of the first: b should equal L'P_0 (v - L b), and H H'
        times the difference corrects it.
        """
        coefficients = mul(self._B, v)
        remainder = v - mul(self._partialled, coefficients)
        missed = mul(self._B, remainder) - mul(self._half, mul(self._half.T, coefficients))
        return coefficients + missed, remainder - mul(self._partialled, missed)

    def dot(self, v: Floats) -> Floats:
        """The product P v = P_0 (v - L B v)."""
        return self._base.dot(self.split(v)[1])

    def quadratic(self, vectors: Floats) -> Floats:
        """The form v'P v, as r'P_0 r + |b|^2 for b = B v and r = v - L b, where nothing cancels."""
        coefficients, remainder = self.split(vectors)
        return self._base.quadratic(remainder) + column_squares(coefficients)


class UpdatedFactorization(Factorization):
    """The factorization of all the columns, as an update of `base`, that of the ordinary ones.

    The large columns must add nothing to the span of the others, so that N and the rank stay as
    they are.
    """

    def __init__(self, base: Factorization, large: LargeColumns) -> None:
        super().__init__(large.controls, base.ridge)
        assert isinstance(base.P, Dense)
        self._base = base
        self._large = large
        self.N, self.rank = base.N, base.rank
        # L'P_0 L squares the columns' sizes, so it is kept as whitened' whitened.
        frame, triangle = thin_qr(large.partialled)
        image = base.P.dot(frame)
        values, vectors = eigen(mul(frame.T, image))
        kept = values > base.rounding_error * values[-1]
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        whitened = mul((vectors * roots).T, triangle)
        self._half, rotation = right_inverse(np.hstack([whitened.T, np.eye(len(large.positions))]))
        taken = mul(image, mul(vectors / roots, rotation[: len(roots)]))  # P_0 L H
        self._B = mul(self._half, taken.T)
        matrix = mirror(lower_gram(taken, into=base.P.matrix.copy(order="F"), times=-1.0))
        self._inverse = _UpdatedInverse(matrix, base.P, large.partialled, self._B, self._half)
        self.P = self._inverse
        # A large column that is nearly one row's dummy cancels that row's digits.
        used = ~base.singletons & ~base.has_residual
        shrinkage = self.P.diagonal[used] / base.P.diagonal[used]
        self.rounding_error = base.rounding_error / max(shrinkage.min(initial=1.0), EPS)
        self.tolerance = max(base.tolerance, 10 * self.rounding_error)

    def _with_ridge(self, ridge: float) -> Factorization:
        return UpdatedFactorization(self._base.under(ridge), self._large)

    def penalized(self, y: Floats) -> Floats:
        """The penalized coefficients: B y for the large columns, then the base's for y - L B y."""
        large = self._large
        of_large, remainder = self._inverse.split(y)
        coefficients = np.empty((self.q, *y.shape[1:]))
        coefficients[large.positions] = of_large
        coefficients[large.others] = self._base.penalized(remainder)
        return coefficients

    def penalized_weights(self, combinations: DenseOrSparse) -> Floats:
        """The row weights P W C (n, k) of the estimates C'beta, for the `combinations` C (q, k).

        They are a + B'(C_L - L'a), where a are the base's row weights for the ordinary columns'
        rows of C, and C_L holds the large columns' rows.
        """
        large = self._large
        if sp.issparse(combinations):
            combinations = combinations.tocsr()
        of_base = self._base.penalized_weights(combinations[large.others])
        on_large = dense(combinations[large.positions]) - mul(large.partialled.T, of_base)
        return of_base + mul(self._B.T, on_large)

    def column_leverages(self) -> Floats:
        """The leverage w'P w (q,) of each column, with the large ones' from L'P L = I - H H'."""
        leverages = super().column_leverages()
        leverages[self._large.positions] = 1 - row_squares(self._half)
        return leverages

    @cached_property
    def _base_imbalance(self) -> Floats:
        """The imbalance (U' - transfer_0) L (m, l) that the base leaves in the large columns."""
        return self._large.coordinates - mul(self._base.transfer, self._large.partialled)

    @cached_property
    def transfer(self) -> Floats:
        """The matrix U'K P (m, n): the base's, plus its imbalance in the large columns times B."""
        return self._base.transfer + mul(self._base_imbalance, self._B)

    @cached_property
    def imbalance_factor(self) -> Floats:
        """The base's imbalance factor, joined by its imbalance in the large columns times H."""
        return np.hstack([self._base.imbalance_factor, mul(self._base_imbalance, self._half)])

    def kernel_form(self, vectors: Floats) -> Floats:
        """The form v'K v for each column v: that of the ordinary columns, plus |L'v|^2."""
        large = self._large
        along = mul(large.coordinates.T, mul(self.free.basis.T, vectors))
        across = mul(large.partialled.T, vectors)
        return self._base.kernel_form(vectors) + column_squares(across + along)

    def spectrum(self, without: int | None = None) -> tuple[Floats, Floats]:
        """The positive eigenvalues of Pi K Pi and their eigenvectors, in ascending order.

        No one matrix has the digits of them all. All but the largest l are the reciprocals of
        eigenvalues of P without a ridge. Those l come from an SVD of W'V, for a basis V of the rest
        of the range.

        Leaving the column `without` out of T adds a a' / |W'a|^2 to P, for its row weights a.
        """
        require_spectrum_room(self.n, self.rank)
        design = self.under(0.0)
        assert isinstance(design.P, Dense)
        inverse = design.P.matrix
        positions = np.array([] if without is None else [without], dtype=np.intp)
        released: Floats = np.zeros((self.n, 0))  # the direction that T no longer removes
        if without is not None:
            row_weights = design.A(positions).T
            imbalance = mul(self.free.solving_rows(positions), design.imbalance_factor)
            inverse = inverse + mul(row_weights, row_weights.T) / row_squares(imbalance)
            released = mul(self.free.basis, self.free.own_direction(without))[:, None]
        count = self.rank + len(positions)
        ordinary = max(count - len(self._large.positions), 0)
        values, vectors = eigen(inverse)
        values, vectors = values[::-1], vectors[:, ::-1]  # the largest of P come first
        values = 1 / values[:ordinary]
        vectors = vectors[:, :ordinary].copy("F")
        # A basis of the rest of the range. The second round removes the rounding of the first.
        top = probe(self.n, count - ordinary)
        for _ in range(2):
            top = self.free.project(top) - self.N.dot(top) + mul(released, mul(released.T, top))
            top = thin_qr(less_projection(top, vectors))[0]
        images = self.images(positions, top)
        images = images[np.argsort(-row_squares(images))]
        _, roots, rotation = thin_svd(images, graded=True)
        top_values = roots[::-1] ** 2
        top_vectors = mul(top, rotation[::-1].T)
        return np.append(values, top_values), np.hstack([vectors, top_vectors])


def _large_positions(controls: PreparedControls) -> Positions:
    """The ascending positions of the few columns that would spoil the Gram matrix, if any.

    Their sums of squares are scaled, unweighted, and centred if the free terms hold a constant. As
    many columns must remain as the free terms leave dimensions.
    """
    n = controls.n
    sizes = controls.moments[:, SPREAD if controls.free.has_constant else SQUARES]
    most = min(controls.q - (n - controls.free.rank), controls.q - 1)
    return few_large(sizes * controls.scale**2, n, most)


def few_large(sizes: Floats, n: int, most: int) -> Positions:
    """The ascending positions of the few columns of n rows that stand out by their `sizes` (q,).

    Columns are taken by descending sum of squares, until one holds at most 1 / sqrt(n) of the total
    of itself and all smaller ones. None are taken if that needs more than n / 4 of them or than
    `most`, or if the plain Gram matrix would be accurate anyway.
    """
    most = min(int(_MOST_PER_ROW * n), most)
    order = np.argpartition(-sizes, most)
    order[:most] = order[np.argsort(-sizes[order[:most]])]
    sums_from_the_end = np.cumsum(sizes[order][::-1])
    tails = sums_from_the_end[::-1][: most + 1]  # each candidate's size, plus all after it
    is_ordinary = sizes[order[: most + 1]] * np.sqrt(n) <= tails
    count = int(np.argmax(is_ordinary))
    # The error is eps |K| |P|, and |P| is at least sqrt(n) over the others' mean eigenvalue.
    spoils = EPS * sizes[order[0]] * n**1.5 > ACCURACY / _MARGIN * tails[count]
    if not (spoils and tails[count]):
        count = 0
    return np.sort(order[:count])


def factorize_by_update(controls: PreparedControls) -> Factorization | None:
    """The factorization of a wide design with its few large columns as a low-rank update.

    It is None if no few columns stand out, if the free terms span them all, if they add to the span
    of the others, or if this route cannot deliver 1e-9.
    """
    if controls.q == 0:
        return None
    positions = _large_positions(controls)
    if len(positions) == 0:
        return None
    large = LargeColumns(controls, positions)
    if not large.partialled.any():  # T absorbs them, and a plain Gram matrix can leave them out
        return None
    base, _ = factorize_by_gram(controls.select(large.others))
    if base is None:
        return None
    assert isinstance(base.N, Outer)
    if not is_null(controls.select(positions), base.N.factor.whole()):
        return None
    updated = UpdatedFactorization(base, large)
    if updated.rounding_error <= ACCURACY:
        return updated
    return None
