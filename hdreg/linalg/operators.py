"""Symmetric n x n matrices, stored whole for wide designs and as factors for tall ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdreg.linalg.blas import (
    Array,
    column_squares,
    lower_gram,
    mirror,
    mul,
    row_squares,
    thin_qr,
)

# Below this, 1 - leverage has lost too many digits and is computed again from its definition.
NEARLY_NULL = 1e-4


@dataclass(frozen=True)
class LowRank:
    """The square matrix diag(diagonal) + left @ right.T."""

    diagonal: Array
    left: Array
    right: Array

    def whole(self) -> Array:
        return np.diag(self.diagonal) + mul(self.left, self.right.T)

    @property
    def T(self) -> LowRank:
        return LowRank(self.diagonal, self.right, self.left)


Square = LowRank | Array


def _whole(a: Square) -> Array:
    return a.whole() if isinstance(a, LowRank) else a


def add(a: Square, b: Square) -> Square:
    if isinstance(a, LowRank) and isinstance(b, LowRank):
        left, right = np.hstack([a.left, b.left]), np.hstack([a.right, b.right])
        return LowRank(a.diagonal + b.diagonal, left, right)
    return _whole(a) + _whole(b)


def inner(a: Square, b: Square) -> float:
    """The sum of the elementwise product."""
    if not (isinstance(a, LowRank) and isinstance(b, LowRank)):
        return float(np.einsum("ij,ij->", _whole(a), _whole(b)))
    own_a, own_b = (np.einsum("ij,ij->i", x.left, x.right) for x in (a, b))
    net_a, net_b = a.diagonal + own_a, b.diagonal + own_b
    # Where the two parts of the diagonal cancel, subtracting them from a total would leave only
    # rounding, so those rows and columns are formed explicitly.
    cancels = np.flatnonzero(np.abs(own_a * own_b) > 1e4 * np.abs(net_a * net_b))
    rest = np.ones(len(net_a))
    rest[cancels] = 0.0
    lefts = mul(a.left.T * rest, b.left)
    rights = lefts if a.right is a.left and b.right is b.left else mul(a.right.T * rest, b.right)
    total = np.sum(lefts * rights) + np.sum(net_a * net_b - rest * own_a * own_b)
    rows = mul(a.left[cancels], a.right.T) * mul(b.left[cancels], b.right.T)
    rows[np.arange(len(cancels)), cancels] = 0.0
    columns = mul(a.right[cancels], a.left.T) * mul(b.right[cancels], b.left.T)
    return float(total + rows.sum() + (columns * rest).sum())


def _group_sums(groups: Any, weights: Array, a: Array) -> Array:
    weighted = a * weights[:, None]
    return weighted if groups is None else groups @ weighted


class Symmetric(ABC):
    """What the statistics need from P, N or a projection, whatever its storage."""

    @abstractmethod
    def dot(self, v: Array) -> Array:
        """The product with a vector or a matrix."""

    @property
    @abstractmethod
    def diagonal(self) -> Array: ...

    @property
    @abstractmethod
    def squared(self) -> Symmetric: ...

    @property
    def squared_diagonal(self) -> Array:
        return self.squared.diagonal

    def squared_diagonal_at(self, rows: Array) -> Array:
        return self.squared_diagonal[rows]

    def quadratic(self, vectors: Array) -> Array:
        """v' X v for a vector, or for each column of a matrix."""
        return np.einsum("i...,i...->...", vectors, self.dot(vectors))

    @abstractmethod
    def blocks(self, rows: Array, basis: Array | None) -> Array:
        """The diagonal block for each row of indices in `rows`, in that block's `basis`."""

    @abstractmethod
    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        """S diag(left) X diag(right) S', where the sparse S = `groups` sums rows (None: I)."""

    def plus_outer(self, factor: Array) -> Symmetric:
        """X + factor @ factor.T. Only P needs it."""
        raise NotImplementedError

    def local_basis(self, rows: Array) -> Array | None:
        """Per block, a small basis outside which X is the identity; None if nothing is saved."""
        return None


class Dense(Symmetric):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def dot(self, v: Array) -> Array:
        return mul(self.matrix, v)

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal().copy()

    @cached_property
    def squared(self) -> Symmetric:
        return Dense(mirror(lower_gram(self.matrix)))

    @cached_property
    def squared_diagonal(self) -> Array:
        return column_squares(self.matrix)

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        blocks = self.matrix[rows[:, :, None], rows[:, None, :]]
        return blocks if basis is None else basis.swapaxes(1, 2) @ blocks @ basis

    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        return _group_sums(groups, left, _group_sums(groups, right, self.matrix).T)

    def plus_outer(self, factor: Array) -> Symmetric:
        return _Updated(self, factor)


class _Updated(Dense):
    """base + factor @ factor.T, formed whole only if a block or the square is asked for."""

    def __init__(self, base: Dense, factor: Array) -> None:
        self._base, self._update = base, Outer(factor)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return self._base.matrix + mul(self._update.factor, self._update.factor.T)

    def dot(self, v: Array) -> Array:
        return self._base.dot(v) + self._update.dot(v)

    @cached_property
    def diagonal(self) -> Array:
        return self._base.diagonal + self._update.diagonal

    @cached_property
    def squared_diagonal(self) -> Array:
        factor = self._update.factor
        cross = np.einsum("ij,ij->i", self._base.dot(factor), factor)
        return self._base.squared_diagonal + 2 * cross + self._update.squared_diagonal


class Outer(Symmetric):
    """factor @ factor.T"""

    def __init__(self, factor: Array) -> None:
        self.factor = factor

    def dot(self, v: Array) -> Array:
        return mul(self.factor, mul(self.factor.T, v))

    def quadratic(self, vectors: Array) -> Array:
        return column_squares(mul(self.factor.T, vectors))

    @cached_property
    def diagonal(self) -> Array:
        return row_squares(self.factor)

    @cached_property
    def squared(self) -> Symmetric:
        return Outer(mul(self.factor, thin_qr(self.factor)[1].T))

    def squared_diagonal_at(self, rows: Array) -> Array:
        if len(rows) >= self.factor.shape[1]:
            return self.squared_diagonal[rows]
        return row_squares(mul(self.factor[rows], self.factor.T))

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        local = self.factor[rows] if basis is None else basis.swapaxes(1, 2) @ self.factor[rows]
        return local @ local.swapaxes(1, 2)

    def grouped(self, left: Array, right: Array, groups: Any) -> LowRank:
        first = _group_sums(groups, left, self.factor)
        second = first if right is left else _group_sums(groups, right, self.factor)
        return LowRank(np.zeros(len(first)), first, second)

    def plus_outer(self, factor: Array) -> Symmetric:
        return Outer(np.hstack([self.factor, factor]))


class Complement(Symmetric):
    """The residual maker I - basis @ basis.T of an orthonormal basis."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        self._projection = Outer(basis)

    def dot(self, v: Array) -> Array:
        # The second pass removes the rounding of the first, which scales with v, not the result.
        once = v - self._projection.dot(v)
        return once - self._projection.dot(once)

    @cached_property
    def diagonal(self) -> Array:
        diagonal = 1.0 - self._projection.diagonal
        rows = np.flatnonzero(diagonal < NEARLY_NULL)
        columns = mul(self.basis, self.basis[rows].T)
        columns[rows, np.arange(len(rows))] -= 1.0
        diagonal[rows] = column_squares(columns)
        return diagonal

    @property
    def squared(self) -> Symmetric:
        return self

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        blocks = self._projection.blocks(rows, basis)
        return np.eye(blocks.shape[1]) - blocks

    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        part = self._projection.grouped(left, right, groups)
        diagonal = left * right if groups is None else groups @ (left * right)
        return LowRank(diagonal, -part.left, part.right)

    def local_basis(self, rows: Array) -> Array | None:
        return np.linalg.qr(self.basis[rows])[0] if rows.shape[1] > self.basis.shape[1] else None
