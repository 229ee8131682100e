"""The fast route for wide designs: one Gram product, a Cholesky factorization and an inverse."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Dense, Outer
from hdreg.linalg.prepared_controls import Gram, PreparedControls
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import (
    column_squares,
    eigen,
    lower_gram,
    lower_mul,
    mirror,
    mul,
    probe,
    scale_rows,
    thin_qr,
)
from hdreg.numerics.rounding import ACCURACY, EPS, rank_tolerance
from hdreg.progress import announced


class GramFactorization(Factorization):
    """P = (Pi K Pi + ridge I + c F F')^-1 - F F' / (c + ridge), where F spans T and `null`.

    Raises LinAlgError when that matrix is not positive definite, or plainly too close to singular
    for an error below `limit`.
    """

    def __init__(
        self,
        controls: PreparedControls,
        gram: Gram,
        null: Array,
        ridge: float = 0.0,
        limit: float = np.inf,
    ) -> None:
        super().__init__(controls, ridge)
        self._gram, self._null = gram, null
        self.rank = self.n - self.free.rank - null.shape[1]
        self.N = Outer(null)
        filled = np.hstack([self.free.span, null])
        matrix, level = _fill(gram, filled)
        matrix[np.diag_indices(self.n)] += ridge
        with announced("factorizing", self.n**3 / 3):
            factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=True, clean=False)
        size = gram.cancelled + gram.size + ridge
        if failed or self.rank == 0 or EPS * size > limit * factor.diagonal().min() ** 2:
            raise np.linalg.LinAlgError
        with announced("inverting", self.n**3 * 2 / 3):
            inverse = lapack.dpotri(factor, lower=1, overwrite_c=True)[0]
        self.P = Dense(mirror(lower_gram(filled, into=inverse, times=-1 / (level + ridge))))
        self.rounding_error = (
            EPS * size * max(float(np.sqrt(self.P.squared_diagonal.sum())), 1 / size)
        )
        self.tolerance = 10 * max(self.rounding_error, rank_tolerance(self.n, self.q))

    def _with_ridge(self, ridge: float) -> Factorization:
        return GramFactorization(self.controls, self._gram, self._null, ridge)

    def penalized(self, y: Array) -> Array:
        coefficients = self.controls.rdot_noting_free(self.free.project(self.P.dot(y)))
        coefficients[self._gram.absorbed] = 0.0
        return coefficients

    def penalized_weights(self, combinations: Any) -> Array:
        if self._gram.absorbed.any():
            combinations = sp.diags(1.0 * ~self._gram.absorbed) @ combinations
        return self.P.dot(self.controls.dot(combinations))

    @cached_property
    def transfer(self) -> Array:
        return self.free.project(self.P.dot(self._gram.coupling)).T

    @cached_property
    def imbalance_factor(self) -> Array:
        gram, factor = self._gram, self.free.factor
        if self.m == 0:
            return gram.inner
        explained = mul(self.transfer, gram.coupling)
        schur = gram.inner - explained + self.ridge * np.eye(self.m)
        # The difference can cancel. It is always added to T'T, so judge the rounding against both.
        total = schur + mul(factor, factor.T)
        sizes = np.abs(total.diagonal())
        rounding = EPS * (gram.cancelled + gram.inner.diagonal())
        if (rounding + self.rounding_error * np.abs(explained.diagonal()) > ACCURACY * sizes).any():
            squares = np.eye(self.m) + mul(self.transfer, self.transfer.T)
            imbalance = self.controls.imbalance_factor(self.transfer)
            schur = mul(imbalance, imbalance.T) + self.ridge * squares
        sizes = np.sqrt(np.maximum(np.abs(schur.diagonal()), EPS * sizes))
        values, vectors = scipy.linalg.eigh(schur / np.outer(sizes, sizes))
        return scale_rows(sizes, vectors * np.sqrt(np.maximum(values, 0.0)))

    def kernel_form(self, vectors: Array) -> Array:
        gram = self._gram
        along = mul(self.free.basis.T, vectors)
        across = lower_mul(gram.projected, vectors) + 2 * mul(gram.coupling, along)
        return np.einsum("ij,ij->j", vectors, across) + (along * mul(gram.inner, along)).sum(axis=0)

    def spectrum(self, without: int | None = None) -> tuple[Array, Array]:
        matrix, count = self._gram.projected, self.rank
        if without is not None:
            direction = self.free.own_direction(without)
            unit = mul(self.free.basis, direction)
            own = direction @ self._gram.inner @ direction
            border = np.outer(mul(self._gram.coupling, direction) + own / 2 * unit, unit)
            matrix = matrix + border + border.T
            count = count + 1
        values, vectors = eigen(matrix)
        return np.maximum(values[-count:], EPS * values[-1]), vectors[:, -count:]


def _fill(gram: Gram, directions: Array) -> tuple[Array, float]:
    """Pi K Pi with its average eigenvalue added along directions where it is zero."""
    level = float(gram.projected.trace()) / len(directions)
    return lower_gram(directions, into=gram.projected.copy(order="F"), times=level), level


def _accurate(controls: PreparedControls, gram: Gram, null: Array) -> Factorization | None:
    """None if the bound on the relative error, eps ||K||_F ||P||_F, is too large."""
    try:
        factorization = GramFactorization(controls, gram, null, limit=ACCURACY)
    except np.linalg.LinAlgError:
        return None
    return factorization if factorization.rounding_error <= ACCURACY else None


def _deflated(controls: PreparedControls, gram: Gram) -> Factorization | None:
    """The same route for a design that is well conditioned but for exactly dependent rows.

    The Gram matrix only proposes the null space. It is confirmed on W, where a small singular
    value and a zero one can be told apart.
    """
    floor = 100 * EPS * (gram.cancelled + gram.size)
    matrix, _ = _fill(gram, controls.free.span)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=floor, lower=1, overwrite_a=True)
    if rank in (0, controls.n):
        return None
    # Each row past the rank, less its expression in the rows before it.
    kept, rest = factor[:rank, :rank], factor[rank:, :rank]
    null = np.empty((controls.n, controls.n - rank))
    null[pivots[:rank] - 1] = -scipy.linalg.solve_triangular(kept, rest.T, trans="T", lower=True)
    null[pivots[rank:] - 1] = np.eye(controls.n - rank)
    if not is_null(controls, null):
        return None
    return _accurate(controls, gram, thin_qr(controls.free.project(null))[0])


def is_null(controls: PreparedControls, directions: Array) -> bool:
    """Whether every column of W, at length one, is orthogonal to these directions."""
    if directions.shape[1] == 0:
        return True
    mixtures = controls.free.project(mul(directions, probe(directions.shape[1], 4)))
    images = column_squares(scale_rows(1 / controls.units, controls.rdot(mixtures)))
    return bool(
        (images <= rank_tolerance(controls.n, controls.q) ** 2 * column_squares(mixtures)).all()
    )


def factorize_by_gram(controls: PreparedControls) -> tuple[Factorization | None, Gram]:
    """None when the Gram matrix, which squares the condition number, cannot deliver 1e-9."""
    for shortcuts in (True, False):
        gram = controls.gram(shortcuts)
        if not gram.projected.trace() > 0:
            break
        found = _accurate(controls, gram, np.zeros((controls.n, 0))) or _deflated(controls, gram)
        # A second product helps only if removing T afterwards is what lost the digits.
        if found or gram.cancelled < 10 * gram.size:
            return found, gram
    return None, gram
