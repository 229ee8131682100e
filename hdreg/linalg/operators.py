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
from hdreg.linalg.storage import block_slices
from hdreg.linalg.tall_matrix import Explicit, TallMatrix

# Below this, 1 - leverage has lost too many digits and is computed again from its definition.
NEARLY_NULL = 1e-4


@dataclass(frozen=True)
class LowRank:
    """The square matrix diag(diagonal) + sign * left @ right.T."""

    diagonal: Array
    left: Array
    right: Array
    sign: float = 1.0

    def whole(self) -> Array:
        return np.diag(self.diagonal) + self.sign * mul(self.left, self.right.T)

    @cached_property
    def product_diagonal(self) -> Array:
        return self.sign * np.einsum("ij,ij->i", self.left, self.right)

    def trace(self) -> float:
        return float(np.sum(self.diagonal + self.product_diagonal))

    @property
    def T(self) -> LowRank:
        return LowRank(self.diagonal, self.right, self.left, self.sign)


Square = LowRank | Array


def _whole(a: Square) -> Array:
    return a.whole() if isinstance(a, LowRank) else a


def add(a: Square, b: Square) -> Square:
    if isinstance(a, LowRank) and isinstance(b, LowRank):
        left, right = np.hstack([a.sign * a.left, b.sign * b.left]), np.hstack([a.right, b.right])
        return LowRank(a.diagonal + b.diagonal, left, right)
    return _whole(a) + _whole(b)


def inner(a: Square, b: Square) -> float:
    """The sum of the elementwise product."""
    if not (isinstance(a, LowRank) and isinstance(b, LowRank)):
        return float(np.einsum("ij,ij->", _whole(a), _whole(b)))
    own = a.product_diagonal * b.product_diagonal
    net = (a.diagonal + a.product_diagonal) * (b.diagonal + b.product_diagonal)
    # Where the two parts of the diagonal cancel, subtracting them from a total would leave only
    # rounding, so those rows and columns are formed explicitly.
    rest = np.abs(own) <= 1e4 * np.abs(net)
    cancels = np.flatnonzero(~rest)

    def products(first: Array, second: Array) -> Array:
        if len(cancels):
            return mul(first[rest].T, second[rest])
        return mirror(lower_gram(first.T)) if first is second else mul(first.T, second)

    lefts = products(a.left, b.left)
    rights = lefts if a.right is a.left and b.right is b.left else products(a.right, b.right)
    rows = mul(a.left[cancels], a.right.T) * mul(b.left[cancels], b.right.T)
    rows[np.arange(len(cancels)), cancels] = 0.0
    columns = mul(a.right[cancels], a.left.T) * mul(b.right[cancels], b.left.T)
    off_diagonal = np.sum(lefts * rights) + rows.sum() + (columns * rest).sum()
    return float(a.sign * b.sign * off_diagonal + np.sum(net - rest * own))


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
        return Explicit(Explicit(self.matrix).summed(groups, right).T).summed(groups, left)


class Outer(Symmetric):
    """F F'. `root` is any small matrix with root'root = F'F, if one is at hand."""

    def __init__(self, factor: TallMatrix | Array, root: Array | None = None) -> None:
        self.factor = Explicit(factor) if isinstance(factor, np.ndarray) else factor
        self._given_root = root

    @cached_property
    def _root(self) -> Array:
        if self._given_root is not None:
            return self._given_root
        return thin_qr(self.factor.rows(np.arange(self.factor.shape[0])))[1]

    def dot(self, v: Array) -> Array:
        return self.factor.dot(self.factor.rdot(v))

    def quadratic(self, vectors: Array) -> Array:
        return column_squares(self.factor.rdot(vectors))

    @cached_property
    def diagonal(self) -> Array:
        return self.factor.row_squares()

    @cached_property
    def squared(self) -> Symmetric:
        return Outer(self.factor.times(self._root.T))

    def squared_diagonal_at(self, rows: Array) -> Array:
        if len(rows) >= self.factor.shape[1]:
            return self.squared_diagonal[rows]
        return row_squares(mul(self.factor.rows(rows), self._root.T))

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        local = self.factor.rows(rows)
        local = local if basis is None else basis.swapaxes(1, 2) @ local
        return local @ local.swapaxes(1, 2)

    def grouped(self, left: Array, right: Array, groups: Any) -> LowRank:
        first = self.factor.summed(groups, left)
        second = first if right is left else self.factor.summed(groups, right)
        return LowRank(np.zeros(len(first)), first, second)


class Updated(Symmetric):
    """base + F F' for a narrow F. The sum is formed only if its square is asked for whole."""

    def __init__(self, base: Dense | Outer, factor: Array) -> None:
        self._base, self._factor, self._update = base, factor, Outer(factor)

    def dot(self, v: Array) -> Array:
        return self._base.dot(v) + self._update.dot(v)

    @cached_property
    def diagonal(self) -> Array:
        return self._base.diagonal + self._update.diagonal

    def squared_diagonal_at(self, rows: Array) -> Array:
        cross = np.einsum("ij,ij->i", self._base.dot(self._factor)[rows], self._factor[rows])
        own = self._base.squared_diagonal_at(rows) + self._update.squared_diagonal_at(rows)
        return own + 2 * cross

    @cached_property
    def squared(self) -> Symmetric:
        if isinstance(self._base, Dense):
            return Dense(self._base.matrix + mul(self._factor, self._factor.T)).squared
        whole = self._base.factor.rows(np.arange(len(self._factor)))
        return Outer(np.hstack([whole, self._factor])).squared

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        return self._base.blocks(rows, basis) + self._update.blocks(rows, basis)

    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        return add(*(part.grouped(left, right, groups) for part in (self._base, self._update)))


class Complement(Symmetric):
    """The residual maker I - F F' of an orthonormal basis F."""

    def __init__(self, basis: TallMatrix | Array) -> None:
        self._projection = Outer(basis)
        self._basis = self._projection.factor

    def dot(self, v: Array) -> Array:
        # The second pass removes the rounding of the first, which scales with v, not the result.
        once = v - self._projection.dot(v)
        return once - self._projection.dot(once)

    @cached_property
    def diagonal(self) -> Array:
        diagonal = 1.0 - self._projection.diagonal
        doubtful = np.flatnonzero(diagonal < NEARLY_NULL)
        for some in block_slices(len(diagonal), len(doubtful)):
            rows = doubtful[some]
            columns = self._basis.dot(self._basis.rows(rows).T)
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
        return LowRank(diagonal, part.left, part.right, -1.0)

    def local_basis(self, rows: Array) -> Array | None:
        large = rows.shape[1] > self._basis.shape[1]
        return np.linalg.qr(self._basis.rows(rows))[0] if large else None
