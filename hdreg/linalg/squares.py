"""Square matrices kept as a diagonal plus products of thin factors, dense or sparse.

Degrees of freedom need only traces and Frobenius products <X, Y> = sum X_ij Y_ij. These follow from
the factors' small cross products: <L M R', A B C'> = <M' (L'A) B, R'C>.

`groups` is a sparse S (groups, n) from `group_sums` that sums each group's rows, or None for I. A
batch of equally large groups is given by `rows` (groups, size), with each one's positions in a row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Array, DenseOrSparse, Floats, Positions
from hdreg.numerics.blas import lower_gram, mirror, mul, scale_rows
from hdreg.numerics.blocks import block_slices

_SMALL_ORDER = 400  # up to this order, forming a matrix beats crossing its sparse factors
_CROWDED = 0.2  # a sparse matrix this full is faster as a dense one


def dense(a: DenseOrSparse) -> Floats:
    """The matrix as a NumPy array, with no copy if it is one already."""
    return a.toarray() if sp.issparse(a) else a


def matmul(a: DenseOrSparse, b: DenseOrSparse) -> DenseOrSparse:
    """The product a @ b of dense or sparse matrices, through SciPy's BLAS if both are dense."""
    if sp.issparse(a) or sp.issparse(b):
        return a @ b
    return mul(a, b)


def _sparse_elementwise(a: DenseOrSparse, b: DenseOrSparse) -> sp.spmatrix:
    """The elementwise product of two matrices, of which at least one is sparse."""
    if sp.issparse(a):
        return a.multiply(b)
    return b.multiply(a)


def frobenius(a: DenseOrSparse, b: DenseOrSparse) -> float:
    """The Frobenius product sum a_ij b_ij = tr(a'b) of two dense or sparse matrices."""
    if sp.issparse(a) or sp.issparse(b):
        return float(_sparse_elementwise(a, b).sum())
    return float(np.einsum("ij,ij->", a, b))


def row_products(a: DenseOrSparse, b: DenseOrSparse) -> Floats:
    """The dot product of each row of one matrix with the same row of the other."""
    if sp.issparse(a) or sp.issparse(b):
        return np.asarray(_sparse_elementwise(a, b).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", a, b)


def weighted_sums(groups: sp.csc_matrix, multipliers: Floats) -> sp.csc_matrix:
    """The sparse matrix S diag(multipliers), for a matrix S = `groups` of ones that sums rows.

    S has one entry in each column, as `group_sums` makes it, so its entries are simply replaced.
    """
    return sp.csc_matrix((multipliers, groups.indices, groups.indptr), groups.shape)


@dataclass(frozen=True)
class ThinFactor:
    """A thin matrix F = matrix @ mix (n, k), left unformed where it would be far less sparse."""

    matrix: DenseOrSparse  # (n, j), dense or with compressed rows
    mix: DenseOrSparse = None  # (j, k); None for I, as it always is if `matrix` is dense

    def rows(self, index: Positions | slice) -> DenseOrSparse:
        """The rows of F at `index`, dense or sparse."""
        if self.mix is None:
            return self.matrix[index]
        return self.matrix[index] @ self.mix

    def dot(self, v: DenseOrSparse) -> DenseOrSparse:
        """The product F v."""
        if self.mix is not None:
            v = self.mix @ v
        return matmul(self.matrix, v)

    def transposed_dot(self, v: Floats) -> Floats:
        """The product F'v, for a dense v."""
        product = matmul(self.matrix.T, v)
        return product if self.mix is None else self.mix.T @ product

    def cross(self, other: ThinFactor) -> DenseOrSparse:
        """The cross product F'G with the other factor G."""
        if self is other and not sp.issparse(self.matrix):
            return mirror(lower_gram(self.matrix.T))
        product = matmul(self.matrix.T, other.matrix)
        if self.mix is not None:
            product = self.mix.T @ product
        if other.mix is not None:
            product = product @ other.mix
        return product

    def summed(self, groups: sp.csc_matrix | None, multipliers: Floats) -> ThinFactor:
        """The factor S diag(multipliers) F, which sums the multiplied rows within each group."""
        if groups is None:
            if sp.issparse(self.matrix):
                return ThinFactor(sp.diags(multipliers, format="csr") @ self.matrix, self.mix)
            return ThinFactor(scale_rows(multipliers, self.matrix))
        sums = weighted_sums(groups, multipliers)
        if sp.issparse(self.matrix):
            sums = sums.tocsr()
        matrix = sums @ self.matrix
        if self.mix is None:
            return ThinFactor(matrix)
        matrix = matrix @ self.mix
        if sp.issparse(matrix) and matrix.nnz > _CROWDED * np.prod(matrix.shape):
            matrix = matrix.toarray()
        return ThinFactor(matrix)

    def local(self, rows: Positions) -> tuple[Floats, Positions | None]:
        """Each group's rows of F on just the columns that they touch, and those columns' positions.

        The values are (groups, size, width) and the positions (groups, width), both padded with
        zeros to the widest group. Dense rows keep all their columns, and then the positions are
        None.
        """
        part = self.rows(rows.ravel())
        if not sp.issparse(part):
            return part.reshape(*rows.shape, -1), None
        # Each stored entry's group, and its row within that group.
        block, row = np.divmod(np.repeat(np.arange(rows.size), np.diff(part.indptr)), rows.shape[1])
        # The distinct pairs of a group and a column, and each pair's place within its group.
        keys, slot = np.unique(block * part.shape[1] + part.indices, return_inverse=True)
        owner, column = np.divmod(keys, part.shape[1])
        place = np.arange(len(keys)) - np.searchsorted(owner, owner)
        width = int(place.max(initial=-1)) + 1
        values = np.zeros((*rows.shape, width))
        columns = np.zeros((len(rows), width), dtype=int)
        values[block, row, place[slot]] = part.data
        columns[owner, place] = column
        return values, columns


@dataclass(frozen=True)
class Product:
    """The square matrix X = sign * L M R' (n, n), held by its thin factors."""

    left: ThinFactor  # L (n, k)
    right: ThinFactor  # R (n, k), with the pattern of L if they are sparse
    sign: float = 1.0  # 1 or -1
    middle: Array | None = None  # M (k, k), symmetric; None for I
    known_diagonal: Floats | None = None  # (n,) that of L M R', without the sign, if it is at hand

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal (n,) of X, from the dot products of the rows of L M with those of R."""
        if self.known_diagonal is not None:
            return self.sign * self.known_diagonal
        n = self.left.matrix.shape[0]
        runs = [slice(n)] if self.middle is None else block_slices(len(self.middle), n)
        parts = [row_products(self.right.rows(run), self._left_rows(run)) for run in runs]
        return self.sign * np.concatenate(parts)

    def _left_rows(self, index: Positions | slice) -> DenseOrSparse:
        """The rows of L M at `index`."""
        rows = self.left.rows(index)
        if self.middle is None:
            return rows
        return matmul(rows, self.middle)

    def rows(self, index: Positions | slice) -> Floats:
        """The dense rows (k, n) of X at `index`."""
        return self.sign * dense(self.right.dot(self._left_rows(index).T)).T

    def dot(self, v: Floats) -> Floats:
        """The product X v (n, k), for a dense v."""
        inner = self.right.transposed_dot(v)
        if self.middle is not None:
            inner = matmul(self.middle, inner)
        return self.sign * dense(self.left.dot(inner))

    @property
    def T(self) -> Product:
        return replace(self, left=self.right, right=self.left)

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Product:
        """The product S diag(left) X diag(right) S', which sums each factor's rows by group."""
        first = self.left.summed(groups, left)
        same = right is left and self.right is self.left
        second = first if same else self.right.summed(groups, right)
        known = None
        if groups is None:
            known = self.sign * self.diagonal * left * right
        return Product(first, second, self.sign, self.middle, known)

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        """The diagonal blocks X_gg (groups, size, size), or B_g'X_gg B_g in their `basis`.

        Sparse factors use only the columns that a group touches, with the matching part of M.
        """
        left, columns = self.left.local(rows)
        right = left if self.right is self.left else self.right.local(rows)[0]
        if basis is not None:
            left = basis.swapaxes(1, 2) @ left
            right = basis.swapaxes(1, 2) @ right
        if self.middle is not None and columns is None:
            left = left @ self.middle
        elif self.middle is not None and columns is not None:
            for batch in block_slices(columns.shape[1] ** 2, len(rows)):
                chosen = self.middle[columns[batch, :, None], columns[batch, None, :]]
                if left is right:
                    left = left.copy()
                left[batch] = left[batch] @ chosen
        return self.sign * (left @ right.swapaxes(1, 2))

    def inner(self, other: Product) -> float:
        """The Frobenius product <X, Y> with another product Y, from the factors' cross products.

        For Y = A B C' it is <M (L'A) B, R'C>, times both signs. If both are sparser than those
        cross products would be, they are formed instead.
        """
        sign = self.sign * other.sign
        first = self.middle
        second = other.middle
        if self._has_crowded_rows and other._has_crowded_rows:
            formed = self.left.matrix @ self.right.matrix.T
            return sign * frobenius(formed, other.left.matrix @ other.right.matrix.T)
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
        """Whether the sparse L R' is cheaper to form than the cross product L'L.

        The first costs the sum of the squared numbers of entries in L's columns, and the second
        that in its rows.
        """
        matrix = self.left.matrix
        if self.middle is not None or not sp.issparse(matrix):
            return False
        by_row = np.diff(matrix.indptr)
        by_column = np.bincount(matrix.indices)
        return bool(np.sum((1.0 * by_row) ** 2) > np.sum((1.0 * by_column) ** 2))


def product(left: DenseOrSparse, right: DenseOrSparse = None, sign: float = 1.0) -> Product:
    """The `Product` sign * left @ right', where `right` is `left` unless it is given."""
    side = ThinFactor(left)
    if right is None or right is left:
        return Product(side, side, sign)
    return Product(side, ThinFactor(right), sign)


@dataclass(frozen=True)
class Factored:
    """The square matrix X = diag(base) + the sum of the `products`."""

    base: Floats  # (n,)
    products: tuple[Product, ...]

    @cached_property
    def product_diagonal(self) -> Floats:
        """The diagonal (n,) of the sum of the products, without the base."""
        return sum((part.diagonal for part in self.products), np.zeros(len(self.base)))

    def diagonal(self) -> Floats:
        return self.base + self.product_diagonal

    def trace(self) -> float:
        return float(self.diagonal().sum())

    def product_rows(self, index: Positions) -> Floats:
        """The rows (k, n) at `index` of the sum of the products, without the base."""
        total = np.zeros((len(index), len(self.base)))
        return sum((part.rows(index) for part in self.products), total)

    def dot(self, v: Floats) -> Floats:
        """The product X v (n, k), for a dense v."""
        return sum((part.dot(v) for part in self.products), scale_rows(self.base, v))

    def whole(self) -> Floats:
        """The matrix X as a dense array (n, n)."""
        return np.diag(self.base) + self.product_rows(np.arange(len(self.base)))

    @property
    def T(self) -> Factored:
        return Factored(self.base, tuple(part.T for part in self.products))

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Factored:
        """The matrix S diag(left) X diag(right) S', still in factors.

        The base stays diagonal, since each row is in one group.
        """
        base = left * self.base * right
        products = tuple(part.grouped(left, right, groups) for part in self.products)
        if groups is not None:
            base = groups @ base
        return Factored(base, products)

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        """The diagonal blocks X_gg (groups, size, size), or B_g'X_gg B_g in their `basis`."""
        base = self.base[rows][:, :, None]
        if basis is None:
            total = base * np.eye(rows.shape[1])
        else:
            total = basis.swapaxes(1, 2) @ (base * basis)
        for part in self.products:
            total += part.blocks(rows, basis)
        return total


Square = Factored | Floats  # a square matrix, in factors or whole


def _whole(a: Square) -> Floats:
    """The square matrix as a dense array."""
    return a.whole() if isinstance(a, Factored) else a


def add(a: Square, b: Square) -> Square:
    """The sum a + b, which stays in factors if both are, and is dense otherwise."""
    if isinstance(a, Factored) and isinstance(b, Factored):
        return Factored(a.base + b.base, a.products + b.products)
    return _whole(a) + _whole(b)


def _small_and_sparse(a: Factored) -> bool:
    """Whether the matrix has sparse factors, and is so small that forming it is faster."""
    return len(a.base) <= _SMALL_ORDER and any(sp.issparse(p.left.matrix) for p in a.products)


def inner(a: Square, b: Square) -> float:
    """The Frobenius product sum a_ij b_ij of two square matrices, without forming large ones.

    In factors, it is the sum of <p, q> over all pairs of their products, with the products' share
    of the diagonal replaced by that of the whole matrices. A row whose base and products nearly
    cancel on the diagonal, as at a leverage near 1, is summed entry by entry instead, and so is its
    column.
    """
    if not (isinstance(a, Factored) and isinstance(b, Factored)) or _small_and_sparse(a):
        first = _whole(a)
        return frobenius(first, first if b is a else _whole(b))
    of_products = a.product_diagonal * b.product_diagonal
    net = a.diagonal() * b.diagonal()
    # Where the two parts of the diagonal cancel, subtracting them from a total would leave only
    # rounding, so those rows and columns are formed explicitly.
    safe = (np.abs(of_products) <= 1e4 * np.abs(net)) | (np.abs(of_products) <= np.abs(net).mean())
    cancels = np.flatnonzero(~safe)
    total = float(np.sum(net - safe * of_products))
    for batch in block_slices(len(safe), len(cancels)):
        chosen = cancels[batch]
        rows = a.product_rows(chosen) * b.product_rows(chosen)
        rows[np.arange(len(chosen)), chosen] = 0.0
        in_columns = (a.T.product_rows(chosen) * b.T.product_rows(chosen) * safe).sum()
        total += rows.sum() + in_columns
    same = b is a
    if len(cancels):
        mask = 1.0 * safe
        a, b = a.grouped(mask, mask, None), b.grouped(mask, mask, None)
    for i, first_part in enumerate(a.products):
        if same:
            total += first_part.inner(first_part)
            total += 2 * sum(first_part.inner(part) for part in a.products[:i])
        else:
            total += sum(first_part.inner(part) for part in b.products)
    return total
