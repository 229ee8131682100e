"""The jackknife's tall matrices, held as a few parts side by side, each sparse or dense.

A list of parts [X_1, X_2, ...], each with n rows, stands for the matrix X that joins their columns.
X is never formed, so that sparse instruments and absorbed effects stay sparse.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.squares import dense, matmul
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul

_DENSE_ORDER = 2500  # up to this order, small matrices are kept dense


def _is_small(shape: Sequence[int]) -> bool:
    """Whether a matrix of this shape is kept dense."""
    return max(shape) <= _DENSE_ORDER


def compact(matrix: Any) -> Any:
    """The matrix as a dense array if it is small, and else with compressed sparse rows.

    Small means that neither side exceeds 2,500. It is meant for matrices between the columns of the
    parts, without a row for each observation.
    """
    if _is_small(matrix.shape):
        return dense(matrix)
    return sp.csr_matrix(matrix)


def cross_product(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """The product L'R of two matrices that are given as lists of parts. It is dense if small."""
    blocks = [[matmul(a.T, b) for b in right] for a in left]
    shape = sum(a.shape[1] for a in left), sum(b.shape[1] for b in right)
    if _is_small(shape):  # making each block sparse first would cost more than its product
        joined = np.block([[dense(block) for block in row] for row in blocks])
        return np.ascontiguousarray(joined)
    return sp.bmat([[sp.csr_matrix(block) for block in row] for row in blocks], format="csr")


def combined(parts: Sequence[Any], mix: Any, rows: Positions | slice = slice(None)) -> Any:
    """The product X[rows] @ mix, for the matrix X that has these parts side by side.

    `mix` has a row for each column of X. The product is sparse if all its terms are, and the
    number 0 if X has no columns.
    """
    terms = []
    start = 0
    for part in parts:
        if part.shape[1]:
            terms.append(matmul(part[rows], mix[start : start + part.shape[1]]))
        start += part.shape[1]
    if all(map(sp.issparse, terms)):
        return sum(terms)
    return sum(map(dense, terms))


class ControlBasis:
    """An orthonormal basis F = [sparse_part, dense_part] of all the controls, so N = I - F F'.

    `sparse_part` holds the largest absorbed factor's normalized indicators, with one entry in each
    row. `dense_part` holds the other absorbed effects, and then `basis` (n, r): an orthonormal
    basis of what the `effects` leave of the other controls.
    """

    def __init__(self, effects: AbsorbedEffects | None, basis: Floats) -> None:
        self.n = len(basis)
        # Row i of the sparse part has the value `_entries[i]` in the column `_levels[i]`.
        if effects:
            self.sparse_part = effects.first_basis
            self._levels, self._entries = self.sparse_part.indices, self.sparse_part.data
            basis = np.hstack([effects.other_basis(), basis])
        else:  # one empty column, so that no part is missing
            self.sparse_part = sp.csr_matrix((self.n, 1))
            self._levels = np.zeros(self.n, dtype=np.intp)
            self._entries = np.zeros(self.n)
        self.dense_part = np.ascontiguousarray(basis)
        self.parts = [self.sparse_part, self.dense_part]
        self.width = self.sparse_part.shape[1] + self.dense_part.shape[1]

    def inner(self, matrix: Any) -> tuple[Any, Floats, Floats]:
        """The three distinct blocks of F'M F, for a sparse and symmetric `matrix` M (n, n).

        With S the sparse part and E the dense one, they are S'M S, S'M E and E'M E.
        """
        image = matrix @ self.dense_part
        sparse_sparse = compact(self.sparse_part.T @ (matrix @ self.sparse_part))
        return sparse_sparse, self.sparse_part.T @ image, mul(self.dense_part.T, image)

    def blocks(self, rows: Positions, middle: tuple[Any, Floats, Floats] | None = None) -> Floats:
        """The diagonal blocks (groups, size, size) of F B F', for equally large groups of rows.

        `rows` is (groups, size). `middle` is the symmetric B as `inner` returns it. Without it B is
        I, which gives the blocks of the controls' hat matrix. For the sparse and dense parts S, E:

            F B F' = S B_SS S' + half E' + E half',   where half = S B_SE + E B_EE / 2.

        S has one entry in each row, so a product with it is a look-up by the rows' levels.
        """
        levels, entries, E = self._levels[rows], self._entries[rows], self.dense_part[rows]
        row_levels, column_levels = np.broadcast_arrays(levels[:, :, None], levels[:, None, :])
        if middle is None:
            between_levels = row_levels == column_levels
            half = E / 2
        else:
            sparse_sparse, sparse_dense, dense_dense = middle
            between_levels = np.asarray(sparse_sparse[row_levels.ravel(), column_levels.ravel()])
            between_levels = between_levels.reshape(row_levels.shape)
            half = entries[:, :, None] * sparse_dense[levels] + E @ dense_dense / 2
        of_sparse = entries[:, :, None] * between_levels * entries[:, None, :]
        of_dense = half @ E.swapaxes(1, 2)
        return of_sparse + of_dense + of_dense.swapaxes(1, 2)
