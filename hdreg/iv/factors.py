"""Tall matrices that are held as a few parts side by side, each sparse or dense."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.squares import dense, matmul
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul

_DENSE_ORDER = 2500  # up to this order, small matrices are kept dense


def compact(matrix: Any) -> Any:
    """A matrix without a row for each observation, in the form that suits its order."""
    return dense(matrix) if max(matrix.shape) <= _DENSE_ORDER else sp.csr_matrix(matrix)


def cross_product(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """L'R"""
    return compact(sp.bmat([[sp.csr_matrix(matmul(a.T, b)) for b in right] for a in left]))


def combined(parts: Sequence[Any], mix: Any, rows: Array | slice = slice(None)) -> Any:
    """Some rows of the parts, times `mix`. The product is sparse if all its terms are."""
    terms = []
    start = 0
    for part in parts:
        if part.shape[1]:
            terms.append(matmul(part[rows], mix[start : start + part.shape[1]]))
        start += part.shape[1]
    return sum(terms if all(map(sp.issparse, terms)) else map(dense, terms))


class ControlBasis:
    """An orthonormal basis F of all the controls, in two parts.

    The `first` holds the largest absorbed factor's normalized indicators, with one entry in each
    row. The `rest` is dense: the other absorbed effects, and then `basis`.
    """

    def __init__(self, effects: AbsorbedEffects | None, basis: Array) -> None:
        self.n = len(basis)
        if effects:
            self.first = effects.first_basis
            self._levels, self._entries = self.first.indices, self.first.data
            basis = np.hstack([effects.other_basis(), basis])
        else:  # one empty column, so that no part is missing
            self.first = sp.csr_matrix((self.n, 1))
            self._levels = np.zeros(self.n, dtype=np.intp)
            self._entries = np.zeros(self.n)
        self.rest = np.ascontiguousarray(basis)
        self.parts = [self.first, self.rest]
        self.width = self.first.shape[1] + self.rest.shape[1]

    def inner(self, matrix: Any) -> tuple[Any, Array, Array]:
        """F'M F for a sparse, symmetric M: its first-first, first-rest and rest-rest parts."""
        image = matrix @ self.rest
        first_first = compact(self.first.T @ (matrix @ self.first))
        return first_first, self.first.T @ image, mul(self.rest.T, image)

    def blocks(self, rows: Array, middle: tuple[Any, Array, Array] | None = None) -> Array:
        """The diagonal blocks of F B F' at these rows, for a B from `inner`; or of F F'."""
        levels, entries, rest = self._levels[rows], self._entries[rows], self.rest[rows]
        across, down = np.broadcast_arrays(levels[:, :, None], levels[:, None, :])
        # The terms that involve `rest` are written as half @ rest' plus its transpose.
        if middle is None:
            between_levels = across == down
            half = rest / 2
        else:
            first_first, first_rest, rest_rest = middle
            between_levels = np.asarray(first_first[across.ravel(), down.ravel()])
            between_levels = between_levels.reshape(across.shape)
            half = entries[:, :, None] * first_rest[levels] + rest @ rest_rest / 2
        of_first = entries[:, :, None] * between_levels * entries[:, None, :]
        of_rest = half @ rest.swapaxes(1, 2)
        return of_first + of_rest + of_rest.swapaxes(1, 2)
