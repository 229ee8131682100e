"""Wide designs with a few columns in far larger units, as dollars and their squares are.

In a Gram matrix they would drown the others. So the others are factorized alone, to P_0, and the
large columns L are a low-rank update. Their coefficients are a ridge regression in that metric:

    beta_L = B y,    B = (I + L'P_0 L)^-1 L'P_0,    P = P_0 - P_0 L B.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.gram import factorize_by_gram, is_null
from hdreg.linalg.operators import Dense, Outer
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.squares import dense
from hdreg.numerics.arrays import Array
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
    """The columns of `controls` at some positions, as what T leaves and their coordinates on T."""

    def __init__(self, controls: PreparedControls, positions: Array) -> None:
        self.controls = controls
        self.others = np.delete(np.arange(controls.q), positions)
        block = controls.columns.select(positions).dense()
        self.positions = positions
        self.left, self.coordinates, _ = controls.prepare.split(block, controls.moments[positions])


class _UpdatedInverse(Dense):
    """P. Its entries are too coarse for vectors as large as L, so products first take out L B.

    `half` is an H with H H' = (I + L'P_0 L)^-1.
    """

    def __init__(self, matrix: Array, base: Dense, left: Array, B: Array, half: Array) -> None:
        super().__init__(matrix)
        self._base, self._left, self._B, self._half = base, left, B, half

    def split(self, v: Array) -> tuple[Array, Array]:
        """B v, and what that leaves of v. A second step removes the rounding of the first."""
        coefficients = mul(self._B, v)
        rest = v - mul(self._left, coefficients)
        missed = mul(self._B, rest) - mul(self._half, mul(self._half.T, coefficients))
        return coefficients + missed, rest - mul(self._left, missed)

    def dot(self, v: Array) -> Array:
        return self._base.dot(self.split(v)[1])

    def quadratic(self, vectors: Array) -> Array:
        coefficients, rest = self.split(vectors)
        return self._base.quadratic(rest) + column_squares(coefficients)


class UpdatedFactorization(Factorization):
    """`base` is the factorization of the other columns, whose null space must be that of all."""

    def __init__(self, base: Factorization, large: LargeColumns) -> None:
        super().__init__(large.controls, base.ridge)
        assert isinstance(base.P, Dense)
        self._base, self._large = base, large
        self.N, self.rank = base.N, base.rank
        # L'P_0 L squares the columns' sizes, so it is kept as whitened' whitened.
        frame, triangle = thin_qr(large.left)
        image = base.P.dot(frame)
        values, vectors = eigen(mul(frame.T, image))
        kept = values > base.rounding_error * values[-1]
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        whitened = mul((vectors * roots).T, triangle)
        self._half, rotation = right_inverse(np.hstack([whitened.T, np.eye(len(large.positions))]))
        taken = mul(image, mul(vectors / roots, rotation[: len(roots)]))
        self._B = mul(self._half, taken.T)
        matrix = mirror(lower_gram(taken, into=base.P.matrix.copy(order="F"), times=-1.0))
        self.P = self._inverse = _UpdatedInverse(matrix, base.P, large.left, self._B, self._half)
        # A large column that is nearly one row's dummy cancels that row's digits.
        used = ~base.singletons & ~base.has_residual
        shrinkage = self.P.diagonal[used] / base.P.diagonal[used]
        self.rounding_error = base.rounding_error / max(shrinkage.min(initial=1.0), EPS)
        self.tolerance = max(base.tolerance, 10 * self.rounding_error)

    def _with_ridge(self, ridge: float) -> Factorization:
        return UpdatedFactorization(self._base.under(ridge), self._large)

    def penalized(self, y: Array) -> Array:
        large = self._large
        of_large, rest = self._inverse.split(y)
        coefficients = np.empty((self.q, *y.shape[1:]))
        coefficients[large.positions] = of_large
        coefficients[large.others] = self._base.penalized(rest)
        return coefficients

    def penalized_weights(self, combinations: Any) -> Array:
        large = self._large
        combinations = combinations.tocsr() if sp.issparse(combinations) else combinations
        weights = self._base.penalized_weights(combinations[large.others])
        on_large = dense(combinations[large.positions]) - mul(large.left.T, weights)
        return weights + mul(self._B.T, on_large)

    def column_leverages(self) -> Array:
        leverages = super().column_leverages()
        leverages[self._large.positions] = 1 - row_squares(self._half)
        return leverages

    @cached_property
    def _base_imbalance(self) -> Array:
        """What the base's weights for T's coordinates leave of the large columns."""
        return self._large.coordinates - mul(self._base.transfer, self._large.left)

    @cached_property
    def transfer(self) -> Array:
        return self._base.transfer + mul(self._base_imbalance, self._B)

    @cached_property
    def imbalance_factor(self) -> Array:
        return np.hstack([self._base.imbalance_factor, mul(self._base_imbalance, self._half)])

    def kernel_form(self, vectors: Array) -> Array:
        large = self._large
        along = mul(large.coordinates.T, mul(self.free.basis.T, vectors))
        return self._base.kernel_form(vectors) + column_squares(mul(large.left.T, vectors) + along)

    def spectrum(self, without: int | None = None) -> tuple[Array, Array]:
        """P has the digits of all but the largest eigenvalues, and W has those of the largest."""
        design = self.under(0.0)
        assert isinstance(design.P, Dense)
        inverse = design.P.matrix
        positions = np.array([] if without is None else [without], dtype=np.intp)
        released = np.zeros((self.n, 0))  # the direction that T no longer removes
        if without is not None:
            weights = design.A(positions).T
            imbalance = mul(self.free.solving_rows(positions), design.imbalance_factor)
            inverse = inverse + mul(weights, weights.T) / row_squares(imbalance)
            released = mul(self.free.basis, self.free.own_direction(without))[:, None]
        count = self.rank + len(positions)
        ordinary = max(count - len(self._large.positions), 0)
        values, vectors = eigen(inverse)
        values, vectors = 1 / values[::-1][:ordinary], vectors[:, ::-1][:, :ordinary].copy("F")
        top = probe(self.n, count - ordinary)
        for _ in range(2):
            top = self.free.project(top) - self.N.dot(top) + mul(released, mul(released.T, top))
            top = thin_qr(less_projection(top, vectors))[0]
        images = self.images(positions, top)
        images = images[np.argsort(-row_squares(images))]
        _, roots, rotation = thin_svd(images, graded=True)
        return np.append(values, roots[::-1] ** 2), np.hstack([vectors, mul(top, rotation[::-1].T)])


def _large_positions(controls: PreparedControls) -> Array:
    """Those that stand out from the Gram matrix of all smaller ones, if they would spoil it."""
    n = controls.n
    sizes = controls.moments[:, SPREAD if controls.free.has_constant else SQUARES]
    sizes = sizes * controls.scale**2
    most = min(int(_MOST_PER_ROW * n), controls.q - (n - controls.free.rank), controls.q - 1)
    order = np.argpartition(-sizes, most)
    order[:most] = order[np.argsort(-sizes[order[:most]])]
    rests = np.cumsum(sizes[order][::-1])[::-1][: most + 1]
    count = int(np.argmax(sizes[order[: most + 1]] * np.sqrt(n) <= rests))
    # The error is eps |K| |P|, and |P| is at least sqrt(n) over the rest's mean eigenvalue.
    spoils = EPS * sizes[order[0]] * n**1.5 > ACCURACY / _MARGIN * rests[count]
    return np.sort(order[: count if spoils and rests[count] else 0])


def factorize_by_update(controls: PreparedControls) -> Factorization | None:
    """None if no few columns stand out, or if this route cannot deliver 1e-9."""
    if controls.q == 0 or len(positions := _large_positions(controls)) == 0:
        return None
    large = LargeColumns(controls, positions)
    if not large.left.any():  # T absorbs them, and a plain Gram matrix can leave them out
        return None
    base, _ = factorize_by_gram(controls.select(large.others))
    if base is None:
        return None
    assert isinstance(base.N, Outer)
    if not is_null(controls.select(positions), base.N.factor.whole()):
        return None
    updated = UpdatedFactorization(base, large)
    return updated if updated.rounding_error <= ACCURACY else None
