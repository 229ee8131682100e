"""The fast route for wide designs: one Gram product, a Cholesky factorization and an inverse.

The notation is that of factorization.py. See docs/methods.md, "Numerics".
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.linalg.blas import dsyr2k

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.operators import Dense, Outer
from hdreg.linalg.prepared_controls import Gram, PreparedControls, is_constant
from hdreg.linalg.workspace import require_spectrum_room
from hdreg.numerics.arrays import DenseOrSparse, Floats, Positions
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
    """The factorization of a wide design from its Gram matrix, with P held whole.

    `null` is an orthonormal basis (n, df_resid) of the residual space. Let F join it to a basis of
    the free terms. Pi K Pi is zero just along F, so adding c F F' for some c > 0 makes it
    invertible, and

        P = (Pi K Pi + ridge I + c F F')^-1 - F F' / (c + ridge).

    Raises LinAlgError when Pi W has rank 0, when that matrix is not positive definite, or when its
    least Cholesky pivot already rules out a relative error below `limit`.
    """

    def __init__(
        self,
        controls: PreparedControls,
        gram: Gram,
        null: Floats,
        ridge: float = 0.0,
        limit: float = np.inf,
    ) -> None:
        super().__init__(controls, ridge)
        self._gram = gram
        self._null = null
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
        lower = lower_gram(filled, into=inverse, times=-1 / (level + ridge))
        self.P = Dense(mirror(lower))
        norm_of_P = float(np.sqrt(self.P.squared_diagonal.sum()))
        self.rounding_error = EPS * size * max(norm_of_P, 1 / size)
        self.tolerance = 10 * max(self.rounding_error, rank_tolerance(self.n, self.q))

    def _with_ridge(self, ridge: float) -> Factorization:
        return GramFactorization(self.controls, self._gram, self._null, ridge)

    def reused_for(
        self, controls: PreparedControls, added: Positions, removed: Positions
    ) -> Factorization | None:
        if controls.q < controls.n - controls.free.rank:
            return None
        gram = _under(self._gram, self.free, controls)
        gone = PreparedControls(self.controls.columns, controls.free, controls.standardize)
        gram = _with_columns(_with_columns(gram, controls, added, 1.0), gone, removed, -1.0)
        return _accurate(controls, gram, np.zeros((self.n, 0))) or _deflated(controls, gram)

    def penalized(self, y: Floats) -> Floats:
        """The penalized coefficients W'P y, with exactly 0 for the columns in `Gram.absorbed`.

        Any other column that the free terms span gets 0 up to rounding. If T is narrow, the first
        call also stores W'U for `controls.along_free`.
        """
        coefficients = self.controls.rdot_noting_free(self.free.project(self.P.dot(y)))
        coefficients[self._gram.absorbed] = 0.0
        return coefficients

    def penalized_weights(self, combinations: DenseOrSparse) -> Floats:
        """The row weights P W C (n, k) of the estimates C'beta, for the `combinations` C (q, k).

        The columns in `Gram.absorbed` have a coefficient of exactly 0, so their rows of C are
        zeroed.
        """
        if self._gram.absorbed.any():
            combinations = sp.diags(1.0 * ~self._gram.absorbed) @ combinations
        return self.P.dot(self.controls.dot(combinations))

    @cached_property
    def transfer(self) -> Floats:
        """The matrix U'K P (m, n), as the transpose of P times the Gram matrix's piece Pi K U."""
        return self.free.project(self.P.dot(self._gram.coupling)).T

    @cached_property
    def imbalance_factor(self) -> Floats:
        """A square root E (m, m) of B (K + ridge I) B' = U'K U - U'K P K U + ridge I.

        If that difference has cancelled, the matrix is computed again from B W, in a pass over W.
        The root comes from its eigenvectors, after it is scaled by its diagonal.
        """
        gram, factor = self._gram, self.free.factor
        if self.m == 0:
            return gram.inner
        explained = mul(self.transfer, gram.coupling)
        schur = gram.inner - explained + self.ridge * np.eye(self.m)
        # The difference can cancel. It is always added to T'T, so judge the rounding against both.
        total = schur + mul(factor, factor.T)
        sizes = np.abs(total.diagonal())
        rounding = EPS * (gram.cancelled + gram.inner.diagonal())
        rounding = rounding + self.rounding_error * np.abs(explained.diagonal())
        if (rounding > ACCURACY * sizes).any():
            squares = np.eye(self.m) + mul(self.transfer, self.transfer.T)
            imbalance = self.controls.imbalance_factor(self.transfer)
            schur = mul(imbalance, imbalance.T) + self.ridge * squares
        sizes = np.sqrt(np.maximum(np.abs(schur.diagonal()), EPS * sizes))
        values, vectors = scipy.linalg.eigh(schur / np.outer(sizes, sizes))
        return scale_rows(sizes, vectors * np.sqrt(np.maximum(values, 0.0)))

    def kernel_form(self, vectors: Floats) -> Floats:
        """The form v'K v for each column v, summed from the Gram matrix's three pieces.

        With c = U'v, it is v'(Pi K Pi) v + 2 v'(Pi K U) c + c'(U'K U) c.
        """
        gram = self._gram
        along = mul(self.free.basis.T, vectors)
        across = lower_mul(gram.projected, vectors) + 2 * mul(gram.coupling, along)
        return np.einsum("ij,ij->j", vectors, across) + (along * mul(gram.inner, along)).sum(axis=0)

    def spectrum(self, without: int | None = None) -> tuple[Floats, Floats]:
        """The ascending positive eigenvalues of Pi K Pi, and their eigenvectors.

        Leaving the column `without` out of T turns Pi into Pi + u u', for its own direction u. That
        adds b u' + u b' to the matrix, where b = Pi K u + (u'K u) u / 2. An eigenvalue below eps
        times the largest is raised to that.
        """
        require_spectrum_room(self.n, self.rank)
        matrix, count = self._gram.projected, self.rank
        if without is not None:
            direction = self.free.own_direction(without)
            unit = mul(self.free.basis, direction)
            corner = direction @ self._gram.inner @ direction
            border = np.outer(mul(self._gram.coupling, direction) + corner / 2 * unit, unit)
            matrix = matrix + border + border.T
            count = count + 1
        values, vectors = eigen(matrix)
        return np.maximum(values[-count:], EPS * values[-1]), vectors[:, -count:]


def _under(gram: Gram, old: FreeColumns, controls: PreparedControls) -> Gram:
    """The pieces of a `gram` matrix under the free terms of `controls`, in place of the `old` ones.

    For the old basis U, K = Pi K Pi + H U' + U H' with H = Pi K U + U (U'K U) / 2. The new residual
    maker is applied to H and U before they are multiplied. It removes the columns that the two
    share, such as the constant, so large means cancel no digits.
    """
    free, U = controls.free, old.basis
    V = free.basis
    H = gram.coupling + mul(U, gram.inner) / 2
    of_projected = lower_mul(gram.projected, V)
    image = of_projected + mul(H, mul(U.T, V)) + mul(U, mul(H.T, V))  # K V
    half = of_projected - mul(V, mul(V.T, of_projected)) / 2
    left = np.hstack([free.project(H), -V])
    right = np.hstack([free.project(U), half])
    projected = gram.projected.copy(order="F")
    if left.size:
        projected = dsyr2k(1.0, left, right, 1.0, projected, lower=1, overwrite_c=True)
    absorbed = is_constant(controls.moments) & free.has_constant
    cancelled = max(gram.cancelled, gram.size)
    return Gram(projected, free.project(image), mul(V.T, image), cancelled, absorbed)


def _with_columns(
    gram: Gram, controls: PreparedControls, positions: Positions, sign: float
) -> Gram:
    """The `gram` matrix plus `sign` times that of the controls at these ascending `positions`."""
    if not len(positions):
        return gram
    partialled, coordinates, _ = controls.split(positions)
    return replace(
        gram,
        projected=lower_gram(partialled, into=gram.projected, times=sign),
        coupling=gram.coupling + sign * mul(partialled, coordinates.T),
        inner=gram.inner + sign * mul(coordinates, coordinates.T),
    )


def _fill(gram: Gram, directions: Floats) -> tuple[Floats, float]:
    """The lower triangle of Pi K Pi + c F F', and c, for the orthonormal `directions` F.

    Pi K Pi is zero along F. Its mean eigenvalue c fills those directions without harming its
    condition.
    """
    level = float(gram.projected.trace()) / len(directions)
    return lower_gram(directions, into=gram.projected.copy(order="F"), times=level), level


def _accurate(controls: PreparedControls, gram: Gram, null: Floats) -> Factorization | None:
    """The Gram factorization with this null space, or None if it cannot deliver 1e-9.

    The bound on its relative error is eps |K| |P|, in Frobenius norms.
    """
    try:
        factorization = GramFactorization(controls, gram, null, limit=ACCURACY)
    except np.linalg.LinAlgError:
        return None
    if factorization.rounding_error <= ACCURACY:
        return factorization
    return None


def _deflated(controls: PreparedControls, gram: Gram) -> Factorization | None:
    """The Gram factorization of a design with exactly dependent rows, such as repeated ones.

    A pivoted Cholesky factorization of the Gram matrix only proposes the null space. It is
    confirmed on W, where a small singular value and a zero one can be told apart. The result is
    None if there is no such space, if it is not confirmed, or if the rest of the design is
    ill-conditioned too.
    """
    floor = 100 * EPS * (gram.cancelled + gram.size)
    matrix, _ = _fill(gram, controls.free.span)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=floor, lower=1, overwrite_a=True)
    if rank in (0, controls.n):
        return None
    # Each row past the rank, less its expression in the rows before it.
    kept = factor[:rank, :rank]
    dependent = factor[rank:, :rank]
    order = pivots - 1  # LAPACK counts from 1
    null = np.empty((controls.n, controls.n - rank))
    null[order[:rank]] = -scipy.linalg.solve_triangular(kept, dependent.T, trans="T", lower=True)
    null[order[rank:]] = np.eye(controls.n - rank)
    if not is_null(controls, null):
        return None
    return _accurate(controls, gram, thin_qr(controls.free.project(null))[0])


def is_null(controls: PreparedControls, directions: Floats) -> bool:
    """Whether every partialled column of W is orthogonal to the `directions` (n, k).

    Four random mixtures stand in for all the directions. Each column is judged at length one, so
    that its units do not matter.
    """
    if directions.shape[1] == 0:
        return True
    mixtures = controls.free.project(mul(directions, probe(directions.shape[1], 4)))
    images = column_squares(scale_rows(1 / controls.units, controls.rdot(mixtures)))
    tolerance = rank_tolerance(controls.n, controls.q)
    return bool((images <= tolerance**2 * column_squares(mixtures)).all())


def factorize_by_gram(controls: PreparedControls) -> tuple[Factorization | None, Gram]:
    """The factorization of a wide design from its Gram matrix, and that matrix for other routes.

    The factorization is None when the Gram matrix, which squares the condition number, cannot
    deliver 1e-9, or is zero beyond the free terms. At first those are removed after the product
    where the storage allows, which is faster. If that fails and has cancelled a digit or more, a
    second product removes them before.
    """
    for shortcuts in (True, False):
        gram = controls.gram(shortcuts)
        if not gram.projected.trace() > 0:
            break
        no_null = np.zeros((controls.n, 0))
        factorization = _accurate(controls, gram, no_null) or _deflated(controls, gram)
        # A second product helps only if removing T afterwards is what lost the digits.
        if factorization or gram.cancelled < 10 * gram.size:
            return factorization, gram
    return None, gram
