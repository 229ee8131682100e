"""The normal equations of the other absorbed factors, once the largest one is removed.

Their matrix is the Schur complement S = Z~'Z~, for the weighted indicators Z~ less their means
within the largest factor's levels. A small S is inverted. A large one is solved by conjugate
gradients, until that has cost as much as inverting it, or until leverages need its inverse.
See docs/methods.md, "Absorbed effects".
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from hdreg.errors import IdentificationError, SizeError
from hdreg.linalg.squares import dense, matmul
from hdreg.memory import require_memory
from hdreg.numerics.arrays import DenseOrSparse, Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths, mirror, mul, scale_rows
from hdreg.numerics.conjugate import ConjugateGradients
from hdreg.numerics.groups import crosstab, nested_levels
from hdreg.numerics.rounding import EPS, INPUT, SOLVED
from hdreg.numerics.threads import in_halves
from hdreg.progress import announced

LARGE_FROM = 2_000  # levels. Beyond this, leverages cost several times the rest of a fit
MOST_LEVELS = 10_000  # that are ever inverted: the time grows with the cube of this
_DENSE_SPEED = 40  # operations of LAPACK in the time of one of a sparse product
_CELLS_PER_ENTRY = 16  # a sparse entry is read twice, and each time reaches a line of the cache
_MOST_SWEEPS = 20  # steps for each level. Without rounding, one would do


def require_invertible(count: int) -> None:
    """Raise SizeError if an S with `count` levels is too large to invert, in time or memory."""
    if count > MOST_LEVELS:
        raise SizeError(
            f"This needs the rows' leverages, and so a matrix with a row for each of the {count:,} "
            f"fixed effects beside the largest factor; the limit is {MOST_LEVELS:,}. The "
            "coefficients, and their errors under cov_type='CR1' or 'HC1', need no leverages."
        )
    what = f"Relating {count:,} levels beside the largest factor"
    require_memory(24.0 * count**2, what, "Use cov_type='CR1' or 'HC1', or coarser levels.")


def _side_by_side(tables: list[DenseOrSparse]) -> DenseOrSparse:
    """The tables joined horizontally, as a sparse matrix if any of them is sparse."""
    if any(map(sp.issparse, tables)):
        return sp.hstack([sp.csr_matrix(table) for table in tables], format="csr")
    return np.hstack(tables)


class Schur:
    """The matrix S (count, count), and the solution of equations in it.

    `first` holds the largest factor's codes, and `others` those of the other factors. S covers
    their `kept` levels, which are numbered factor after factor. `means` has a row for each level of
    the largest factor, with the weighted mean of each kept indicator in it.
    """

    def __init__(
        self, first: Integers, others: Sequence[Integers], weights: Floats, kept: Positions
    ) -> None:
        self._first = first
        self._others = others
        self._weights = weights
        self._kept = kept
        self.count = len(kept)
        self.is_large = self.count > LARGE_FROM
        self.is_invertible = self.count <= MOST_LEVELS
        self._sums = _side_by_side([crosstab(first, codes, weights) for codes in others])
        self._per_level = sp.diags(1 / np.bincount(first, weights), format="csr")
        self.means = self._per_level @ self._sums[:, kept]  # of Z, within the largest factor
        self.rounding_error = INPUT if self.is_large else EPS  # the relative error of a solution
        self._inverse: Floats | None = None

    def _crossed(self, weights: Floats) -> sp.csr_matrix:
        """The sparse Z' diag(weights) Z, for the 0-1 indicators Z of all the others' levels."""
        if len(self._others) == 1:
            return sp.diags(np.bincount(self._others[0], weights), format="csr")
        tables = [[crosstab(a, b, weights) for b in self._others] for a in self._others]
        return sp.bmat([list(map(sp.csr_matrix, row)) for row in tables], format="csr")

    def matrix(self) -> Floats:
        """The dense S = Z'Z - Z'F F'Z on the kept levels, for the largest factor's basis F."""
        require_invertible(self.count)
        sums = self._sums
        whole = -dense(matmul(sums.T, self._per_level @ sums))
        crossed = self._crossed(self._weights).tocoo()
        whole[crossed.row, crossed.col] += crossed.data
        # A factor's indicators sum to a constant, which gives the diagonal without cancellation.
        np.fill_diagonal(whole, 0.0)
        ends = np.cumsum([0, *(codes.max() + 1 for codes in self._others)])
        for start, stop in pairwise(ends):
            block = whole[start:stop, start:stop]
            np.fill_diagonal(block, -block.sum(axis=0))
        return whole[np.ix_(self._kept, self._kept)]

    def inverse(self) -> Floats:
        """The inverse of S, computed on first use. Raises if S is too large or nearly singular."""
        if self._inverse is None:
            require_invertible(self.count)
            with announced(f"inverting {self.count:,} fixed effects", float(self.count) ** 3):
                self._inverse = self._inverted(self.matrix())
        return self._inverse

    def _inverted(self, matrix: Floats) -> Floats:
        """The inverse of `matrix`, which is S and is overwritten, by a Cholesky factorization.

        It also lifts `rounding_error` to at least eps max_j S_jj (S^-1)_jj. It raises
        IdentificationError if that exceeds SOLVED, or if S is not positive definite.
        """
        diagonal = matrix.diagonal().copy()
        factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=True)
        if failed:
            raise _barely_connected()
        inverse = mirror(lapack.dpotri(factor, lower=1, overwrite_c=True)[0])
        rounding_error = EPS * float(np.max(diagonal * inverse.diagonal()))
        if rounding_error > SOLVED:
            raise _barely_connected()
        self.rounding_error = max(self.rounding_error, rounding_error)
        return inverse.T

    @cached_property
    def iteration(self) -> ConjugateGradients:
        """The conjugate gradient solver for S, with as many steps as would pay for its inverse.

        It holds S as Z'Z - H'H, where H = F'Z for the largest factor's basis F. A level of that
        factor in which no other factor varies adds the same to both terms, so its rows are left
        out. The budget of steps is shared by all solves, and is unlimited if S is too large to
        invert.
        """
        stays = np.all([nested_levels(self._first, codes) for codes in self._others], axis=0)
        crossed = self._crossed(self._weights * ~stays[self._first])[self._kept][:, self._kept]
        half = sp.csr_matrix(self.means)[~stays]
        half = sp.diags(self._per_level.diagonal()[~stays] ** -0.5, format="csr") @ half
        uncentred = crossed.diagonal()
        of_means = np.bincount(half.indices, half.data**2, len(uncentred))
        diagonal = np.maximum(uncentred - of_means, EPS * uncentred)
        step_work = 2 * half.nnz + crossed.nnz + 10 * self.count
        most_steps = _MOST_SWEEPS * self.count
        budget = np.inf
        if self.is_invertible:
            budget = self.count**3 / _DENSE_SPEED / step_work
        return ConjugateGradients(_Operator(crossed, half), diagonal, most_steps, budget)

    def solve(self, sums: Floats, tolerance: Floats | None = None) -> Floats:
        """The solution S^-1 sums, by iterating if S is large, and by its inverse if that gives up.

        `tolerance` is the error that each column's fitted values may keep. By default it is their
        rounding. Once the inverse exists, it is always used. If iterating gives up and S is too
        large to invert, this raises IdentificationError.
        """
        if self.is_large and self._inverse is None:
            if tolerance is None:
                tolerance = INPUT * column_lengths(scale_rows(self.iteration.scale, sums))
            solution = self.iteration.solve(sums, tolerance, "removing the fixed effects")
            if solution is not None:
                return solution
            if not self.is_invertible:
                raise _barely_connected()
        return mul(self.inverse(), sums)


class _Operator:
    """The product with S = crossed - half' half, whose sparse parts are far smaller than S."""

    def __init__(self, crossed: sp.csr_matrix, half: sp.csr_matrix) -> None:
        self._crossed = crossed
        self._cells = _CELLS_PER_ENTRY * half.nnz
        parts = in_halves(lambda rows: half[rows], half.shape[0], self._cells)
        self._parts = [(part, part.T) for part in parts]  # one for each thread

    def __call__(self, vectors: Floats) -> Floats:
        def of_parts(run: slice) -> list[Floats]:
            return [transposed @ (rows @ vectors) for rows, transposed in self._parts[run]]

        image = self._crossed @ vectors
        for terms in in_halves(of_parts, len(self._parts), self._cells):
            for term in terms:
                image -= term
        return image


def _barely_connected() -> IdentificationError:
    """The error to raise when S is too close to singular to be solved accurately."""
    return IdentificationError(
        "The fixed effects are connected only by rows of next to no weight, so they "
        "cannot be told apart accurately. Drop those rows, or trim the weights."
    )
