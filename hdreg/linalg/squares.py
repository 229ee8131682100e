"""Square matrices kept as a diagonal plus products of thin factors, dense or sparse.

Degrees of freedom need only traces and Frobenius products, and these follow from the factors'
small cross products: <L M R', A B C'> = <M' (L'A) B, R'C>.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import lower_gram, mirror, mul, scale_rows
from hdreg.numerics.blocks import block_slices

_SMALL_ORDER = 400  # up to this order, forming a matrix beats crossing its sparse factors
_CROWDED = 0.2  # a sparse matrix this full is faster as a dense one


def dense(a: Any) -> Array:
    return a.toarray() if sp.issparse(a) else a


def matmul(a: Any, b: Any) -> Any:
    return a @ b if sp.issparse(a) or sp.issparse(b) else mul(a, b)


def frobenius(a: Any, b: Any) -> float:
    if sp.issparse(a) or sp.issparse(b):
        return float((a.multiply(b) if sp.issparse(a) else b.multiply(a)).sum())
    return float(np.einsum("ij,ij->", a, b))


def row_products(a: Any, b: Any) -> Array:
    """The product of each row of one matrix with the same row of the other."""
    if sp.issparse(a) or sp.issparse(b):
        return np.asarray((a.multiply(b) if sp.issparse(a) else b.multiply(a)).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", a, b)


def weighted_sums(groups: Any, weights: Array) -> Any:
    """groups @ diag(weights), for a matrix from `group_sums`."""
    return sp.csc_matrix((weights, groups.indices, groups.indptr), groups.shape)


@dataclass(frozen=True)
class ThinFactor:
    """The thin factor matrix @ mix. The product is put off where it would be far less sparse."""

    matrix: Any  # dense, or with compressed rows
    mix: Any = None

    def rows(self, index: Array | slice) -> Any:
        return self.matrix[index] if self.mix is None else self.matrix[index] @ self.mix

    def dot(self, v: Any) -> Any:
        return matmul(self.matrix, v if self.mix is None else self.mix @ v)

    def cross(self, other: ThinFactor) -> Any:
        """The transpose of this times the other."""
        if self is other and not sp.issparse(self.matrix):
            return mirror(lower_gram(self.matrix.T))
        product = matmul(self.matrix.T, other.matrix)
        product = product if self.mix is None else self.mix.T @ product
        return product if other.mix is None else product @ other.mix

    def summed(self, groups: Any, weights: Array) -> ThinFactor:
        if groups is None:
            if sp.issparse(self.matrix):
                return ThinFactor(sp.diags(weights, format="csr") @ self.matrix, self.mix)
            return ThinFactor(scale_rows(weights, self.matrix))
        sums = weighted_sums(groups, weights)
        matrix = (sums.tocsr() if sp.issparse(self.matrix) else sums) @ self.matrix
        matrix = matrix if self.mix is None else matrix @ self.mix
        crowded = sp.issparse(matrix) and matrix.nnz > _CROWDED * np.prod(matrix.shape)
        return ThinFactor(matrix.toarray() if crowded and self.mix is not None else matrix)

    def local(self, rows: Array) -> tuple[Array, Array | None]:
        """Each block of rows on just the columns that it touches, and those columns (None: all)."""
        part = self.rows(rows.ravel())
        if not sp.issparse(part):
            return part.reshape(*rows.shape, -1), None
        block, row = np.divmod(np.repeat(np.arange(rows.size), np.diff(part.indptr)), rows.shape[1])
        keys, slot = np.unique(block * part.shape[1] + part.indices, return_inverse=True)
        owner, column = np.divmod(keys, part.shape[1])
        place = np.arange(len(keys)) - np.searchsorted(owner, owner)
        width = int(place.max(initial=-1)) + 1
        values = np.zeros((*rows.shape, width))
        columns = np.zeros((len(rows), width), dtype=int)
        values[block, row, place[slot]], columns[owner, place] = part.data, column
        return values, columns


@dataclass(frozen=True)
class Product:
    """sign * left @ middle @ right.T. Sparse sides have the same pattern; `middle` is symmetric."""

    left: ThinFactor
    right: ThinFactor
    sign: float = 1.0
    middle: Array | None = None
    known_diagonal: Array | None = None  # without the sign

    @cached_property
    def diagonal(self) -> Array:
        if self.known_diagonal is not None:
            return self.sign * self.known_diagonal
        n = self.left.matrix.shape[0]
        runs = [slice(n)] if self.middle is None else block_slices(len(self.middle), n)
        parts = [row_products(self.right.rows(some), self._left_rows(some)) for some in runs]
        return self.sign * np.concatenate(parts)

    def _left_rows(self, index: Array | slice) -> Any:
        rows = self.left.rows(index)
        return rows if self.middle is None else matmul(rows, self.middle)

    def rows(self, index: Array | slice) -> Array:
        return self.sign * dense(self.right.dot(self._left_rows(index).T)).T

    @property
    def T(self) -> Product:
        return replace(self, left=self.right, right=self.left)

    def grouped(self, left: Array, right: Array, groups: Any) -> Product:
        first = self.left.summed(groups, left)
        same = right is left and self.right is self.left
        second = first if same else self.right.summed(groups, right)
        known = self.sign * self.diagonal * left * right if groups is None else None
        return Product(first, second, self.sign, self.middle, known)

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        left, columns = self.left.local(rows)
        right = left if self.right is self.left else self.right.local(rows)[0]
        if basis is not None:
            left = basis.swapaxes(1, 2) @ left
            right = basis.swapaxes(1, 2) @ right
        if self.middle is not None and columns is None:
            left = left @ self.middle
        elif self.middle is not None and columns is not None:
            for some in block_slices(columns.shape[1] ** 2, len(rows)):
                chosen = self.middle[columns[some, :, None], columns[some, None, :]]
                left = left.copy() if left is right else left
                left[some] = left[some] @ chosen
        return self.sign * (left @ right.swapaxes(1, 2))

    def inner(self, other: Product) -> float:
        sign = self.sign * other.sign
        first = self.middle
        second = other.middle
        if self._has_crowded_rows and other._has_crowded_rows:
            return sign * frobenius(*(p.left.matrix @ p.right.matrix.T for p in (self, other)))
        lefts = self.left.cross(other.left)
        same = self.right is self.left and other.right is other.left
        rights = lefts if same else self.right.cross(other.right)
        if first is not None and second is not None:
            return sign * frobenius(matmul(lefts.T, first).T, matmul(rights, second))
        if first is not None:
            return sign * frobenius(first, matmul(lefts, rights.T))
        if second is not None:
            return sign * frobenius(second, matmul(lefts.T, rights))
        return sign * frobenius(lefts, rights)

    @cached_property
    def _has_crowded_rows(self) -> bool:
        """Whether the product itself is sparser than its factor's cross product."""
        matrix = self.left.matrix
        if self.middle is not None or not sp.issparse(matrix):
            return False
        by_row = np.diff(matrix.indptr)
        by_column = np.bincount(matrix.indices)
        return bool(np.sum((1.0 * by_row) ** 2) > np.sum((1.0 * by_column) ** 2))


def product(left: Any, right: Any = None, sign: float = 1.0) -> Product:
    """sign * left @ right.T, where `right` is `left` unless given."""
    side = ThinFactor(left)
    return Product(side, side if right is None or right is left else ThinFactor(right), sign)


@dataclass(frozen=True)
class Factored:
    """diag(base) plus a sum of products."""

    base: Array
    products: tuple[Product, ...]

    @cached_property
    def product_diagonal(self) -> Array:
        return sum((part.diagonal for part in self.products), np.zeros(len(self.base)))

    def diagonal(self) -> Array:
        return self.base + self.product_diagonal

    def trace(self) -> float:
        return float(self.diagonal().sum())

    def product_rows(self, index: Array) -> Array:
        total = np.zeros((len(index), len(self.base)))
        return sum((part.rows(index) for part in self.products), total)

    def whole(self) -> Array:
        return np.diag(self.base) + self.product_rows(np.arange(len(self.base)))

    @property
    def T(self) -> Factored:
        return Factored(self.base, tuple(part.T for part in self.products))

    def grouped(self, left: Array, right: Array, groups: Any) -> Factored:
        """S diag(left) X diag(right) S', where the sparse S = `groups` sums rows (None: I)."""
        base = left * self.base * right
        products = tuple(part.grouped(left, right, groups) for part in self.products)
        return Factored(base if groups is None else groups @ base, products)

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        """The diagonal block for each row of indices in `rows`, in that block's `basis`."""
        base = self.base[rows][:, :, None]
        total = (
            base * np.eye(rows.shape[1]) if basis is None else basis.swapaxes(1, 2) @ (base * basis)
        )
        for part in self.products:
            total += part.blocks(rows, basis)
        return total


Square = Factored | Array


def _whole(a: Square) -> Array:
    return a.whole() if isinstance(a, Factored) else a


def add(a: Square, b: Square) -> Square:
    if isinstance(a, Factored) and isinstance(b, Factored):
        return Factored(a.base + b.base, a.products + b.products)
    return _whole(a) + _whole(b)


def _small_and_sparse(a: Factored) -> bool:
    return len(a.base) <= _SMALL_ORDER and any(sp.issparse(p.left.matrix) for p in a.products)


def inner(a: Square, b: Square) -> float:
    """The sum of the elementwise product."""
    if not (isinstance(a, Factored) and isinstance(b, Factored)) or _small_and_sparse(a):
        first = _whole(a)
        return frobenius(first, first if b is a else _whole(b))
    own = a.product_diagonal * b.product_diagonal
    net = a.diagonal() * b.diagonal()
    # Where the two parts of the diagonal cancel, subtracting them from a total would leave only
    # rounding, so those rows and columns are formed explicitly.
    rest = (np.abs(own) <= 1e4 * np.abs(net)) | (np.abs(own) <= np.abs(net).mean())
    cancels = np.flatnonzero(~rest)
    total = float(np.sum(net - rest * own))
    for some in block_slices(len(rest), len(cancels)):
        chosen = cancels[some]
        rows = a.product_rows(chosen) * b.product_rows(chosen)
        rows[np.arange(len(chosen)), chosen] = 0.0
        total += rows.sum() + (a.T.product_rows(chosen) * b.T.product_rows(chosen) * rest).sum()
    same = b is a
    if len(cancels):
        mask = 1.0 * rest
        a, b = a.grouped(mask, mask, None), b.grouped(mask, mask, None)
    for i, first_part in enumerate(a.products):
        if same:
            total += first_part.inner(first_part)
            total += 2 * sum(first_part.inner(part) for part in a.products[:i])
        else:
            total += sum(first_part.inner(part) for part in b.products)
    return total
