"""Symmetric (n, n) matrices, stored whole for wide designs and as factors for tall ones.

X is the matrix that an object stands for, such as the P or N of factorization.py.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.squares import Factored, Product, Square, add, dense, product
from hdreg.linalg.tall_matrix import Explicit, TallMatrix
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_squares, lower_gram, mirror, mul, probe, row_squares, thin_qr
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SOLVED, SPANNED, is_rounding

# Below this, 1 - leverage has lost too many digits and is computed again from its definition.
NEARLY_NULL = 1e-4
_LEAST_ZERO = 1e-12  # what projecting twice on an orthonormal basis may leave of a unit vector


class Symmetric(ABC):
    """A symmetric matrix X (n, n), with what the statistics need of it, whatever its storage."""

    @abstractmethod
    def dot(self, v: Floats) -> Floats:
        """The product X v, for a vector or a matrix v."""

    @property
    @abstractmethod
    def diagonal(self) -> Floats:
        """The diagonal (n,) of X."""

    @property
    @abstractmethod
    def squared(self) -> Symmetric:
        """The matrix square X X, which is the covariance of X y under unit noise."""

    @property
    def squared_diagonal(self) -> Floats:
        """The diagonal (n,) of X X: the sum of squares of each row of X."""
        return self.squared.diagonal

    def squared_diagonal_at(self, rows: Positions) -> Floats:
        """The diagonal of X X at these rows, which may cost less than all of it."""
        return self.squared_diagonal[rows]

    def rows(self, index: Positions) -> Floats:
        """The rows (k, n) of X at the positions `index`."""
        return self.dot(1.0 * np.equal.outer(np.arange(len(self.diagonal)), index)).T

    def quadratic(self, vectors: Floats) -> Floats:
        """The quadratic form v'X v for a vector v, or for each column of a matrix."""
        return np.einsum("i...,i...->...", vectors, self.dot(vectors))

    @abstractmethod
    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        """The diagonal blocks X_gg of a batch of groups, stacked (groups, size, size).

        `rows` (groups, size) has each group's positions. With an orthonormal `basis`
        (groups, size, r), the blocks are B_g'X_gg B_g instead, stacked (groups, r, r).
        """

    @abstractmethod
    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Square:
        """The matrix S diag(left) X diag(right) S' (groups, groups), whole or in factors.

        The sparse S = `groups` sums each group's rows, and None stands for I. So entry (g, h) is
        the sum of left_i X_ij right_j over the rows i of group g and j of group h.
        """

    @property
    def dense_basis(self) -> Floats | None:
        """The F with X = I - F F' if it is held as a plain array, and otherwise None."""
        return None

    def local_basis(self, rows: Positions) -> Floats | None:
        """An orthonormal basis (groups, size, r) outside which each block X_gg is the identity.

        `rows` (groups, size) has each group's positions. It is None if no basis with r < size is
        known.
        """
        return None


class Dense(Symmetric):
    """A symmetric matrix that is held whole."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix

    def dot(self, v: Floats) -> Floats:
        return mul(self.matrix, v)

    def rows(self, index: Positions) -> Floats:
        return self.matrix[:, index].T

    @cached_property
    def diagonal(self) -> Floats:
        return self.matrix.diagonal().copy()

    @cached_property
    def squared(self) -> Symmetric:
        """The square X X, held whole. X is symmetric, so it is a Gram product."""
        what = f"This statistic works on matrices of order {len(self.matrix):,}, and"
        require_memory(24.0 * self.matrix.size, what, "Use fewer rows.")  # with its users' copies
        return Dense(mirror(lower_gram(self.matrix)))

    @cached_property
    def squared_diagonal(self) -> Floats:
        return column_squares(self.matrix)

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        """The diagonal blocks X_gg of the groups in `rows`, or B_g'X_gg B_g in their `basis`."""
        blocks = self.matrix[rows[:, :, None], rows[:, None, :]]
        if basis is None:
            return blocks
        return basis.swapaxes(1, 2) @ blocks @ basis

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Square:
        """The dense matrix S diag(left) X diag(right) S', where S = `groups` sums rows."""
        right_summed = Explicit(self.matrix).summed(groups, right).T  # X diag(right) S'
        return Explicit(right_summed).summed(groups, left)


class Outer(Symmetric):
    """The symmetric matrix X = F F', held by its `factor` F (n, k).

    `root` is any small matrix with root'root = F'F, if one is at hand.
    """

    def __init__(self, factor: TallMatrix | Floats, root: Floats | None = None) -> None:
        self.factor = Explicit(factor) if isinstance(factor, np.ndarray) else factor
        self._given_root = root
        self.order = self.factor.shape[0]  # n

    @cached_property
    def _root(self) -> Floats:
        """A small matrix R with R'R = F'F: the one given, or else the triangle of F's QR."""
        if self._given_root is not None:
            return self._given_root
        return thin_qr(self.factor.whole())[1]

    def dot(self, v: Floats) -> Floats:
        return self.factor.dot(self.factor.rdot(v))

    def rows(self, index: Positions) -> Floats:
        return self.factor.dot(self.factor.rows(index).T).T

    def quadratic(self, vectors: Floats) -> Floats:
        """The form v'X v = |F'v|^2, for a vector v or each column of a matrix."""
        return column_squares(self.factor.rdot(vectors))

    @cached_property
    def diagonal(self) -> Floats:
        return self.factor.row_squares()

    @cached_property
    def squared(self) -> Symmetric:
        """The square F (F'F) F', held by its factor F R'."""
        return Outer(self.factor.times(self._root.T))

    def squared_diagonal_at(self, rows: Positions) -> Floats:
        """The diagonal of X X at these rows: the squared lengths of those rows of F R'."""
        if len(rows) >= self.factor.shape[1]:
            return self.squared_diagonal[rows]
        return row_squares(mul(self.factor.rows(rows), self._root.T))

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        """The diagonal blocks F_g F_g' of the groups in `rows`, in their `basis`, if any."""
        local = self.factor.rows(rows)
        if basis is not None:
            local = basis.swapaxes(1, 2) @ local
        return local @ local.swapaxes(1, 2)

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Factored:
        """The matrix S diag(left) X diag(right) S', with each side's F summed by group."""
        first = self.factor.summed(groups, left)
        second = first if right is left else self.factor.summed(groups, right)
        return Factored(np.zeros(len(first)), (product(first, second),))


class Updated(Symmetric):
    """The symmetric matrix X = base + F F', for a narrow `factor` F (n, k).

    The sum is formed only for `squared` and `squared_diagonal`, and only if the base is whole.
    """

    def __init__(self, base: Dense | Outer, factor: Floats) -> None:
        self._base = base
        self._factor = factor
        self._update = Outer(factor)

    def dot(self, v: Floats) -> Floats:
        return self._base.dot(v) + self._update.dot(v)

    @cached_property
    def diagonal(self) -> Floats:
        return self._base.diagonal + self._update.diagonal

    def squared_diagonal_at(self, rows: Positions) -> Floats:
        """The diagonal of X X at these rows, from those of base^2 + (F F')^2 + 2 base F F'."""
        cross = np.einsum("ij,ij->i", self._base.dot(self._factor)[rows], self._factor[rows])
        squares = self._base.squared_diagonal_at(rows) + self._update.squared_diagonal_at(rows)
        return squares + 2 * cross

    @cached_property
    def squared(self) -> Symmetric:
        """The square X X, whole if the base is, and else from the base's factor joined by F."""
        if isinstance(self._base, Dense):
            return Dense(self._base.matrix + mul(self._factor, self._factor.T)).squared
        whole = self._base.factor.whole()
        return Outer(np.hstack([whole, self._factor])).squared

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        return self._base.blocks(rows, basis) + self._update.blocks(rows, basis)

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Square:
        of_base = self._base.grouped(left, right, groups)
        return add(of_base, self._update.grouped(left, right, groups))


def null_squares(maker: Symmetric, directions: sp.spmatrix, rough: Floats, zero: float) -> Floats:
    """The squared length |maker d|^2 (k,) of each column d of the sparse `directions` (n, k).

    `maker` is a residual maker. `rough` holds earlier values of these squares that have lost their
    digits. A direction seems null if its value is below SPANNED.

    Thousands of singletons would each cost a pass over the rows. A random mixture of directions is
    null only if all of them are, so those that seem null are tested together, and halved on
    failure. A batch of j passes if its mixture's residual is no longer than `zero` sqrt(j), and
    then gets exactly 0. Batches of up to four are computed singly, as are all other directions, and
    keep their rounding.
    """
    lengths = np.zeros(len(rough))
    single = np.flatnonzero(rough >= SPANNED).tolist()
    pending = [np.flatnonzero(rough < SPANNED)]
    while pending:
        chosen = pending.pop()
        if len(chosen) <= 4:
            single += chosen.tolist()
            continue
        sizes = 1 + np.abs(probe(len(chosen), 1)[:, 0])
        signs = np.sign(probe(len(chosen), 2)[:, 1])
        mixture = directions[:, chosen] @ (sizes * signs)
        if column_squares(maker.dot(mixture)) > zero**2 * len(chosen):
            pending += np.array_split(chosen, 2)
    for batch in block_slices(directions.shape[0], len(single)):
        columns = single[batch]
        lengths[columns] = column_squares(maker.dot(directions[:, columns].toarray()))
    return lengths


class Complement(Symmetric):
    """The residual maker X = I - B B' - (the projection on any absorbed `effects`).

    The `basis` B (n, k) is orthonormal, and orthogonal to the effects.
    """

    def __init__(self, basis: TallMatrix | Floats, effects: AbsorbedEffects | None = None) -> None:
        self._projection = Outer(basis)
        self.effects = effects
        self.basis = self._projection.factor
        self.order = self._projection.order  # n

    @property
    def zero(self) -> float:
        """The length below which the residual of a unit vector is only rounding."""
        if self.effects is None:
            return _LEAST_ZERO
        return max(_LEAST_ZERO, 1e3 * self.effects.rounding_error)

    @property
    def is_costly(self) -> bool:
        """Whether its entries cost far more than its products, and may be refused."""
        return self.effects is not None and self.effects.is_large

    @cached_property
    def _absorbed(self) -> tuple[Product, ...]:
        """The terms of the projection on the effects, with the largest factor's first."""
        return self.effects.projection if self.effects else ()

    def _absorbed_leverages(self) -> Floats | float:
        """Each row's leverage (n,) on the absorbed effects, or 0 if there are none."""
        if self.effects is None:
            return 0.0
        return self.effects.first_leverages + self.effects.other_leverages

    def _once(self, v: Floats) -> Floats:
        """The residual X v from one pass, which still holds rounding of the size of v."""
        v = v - self._projection.dot(v)
        if self.effects is None:
            return v
        return v - self.effects.fitted(v)

    def dot(self, v: Floats) -> Floats:
        """The residual X v of a vector, or of each column of a matrix."""
        # The second pass removes the rounding of the first, which scales with v, not the result.
        return self._once(self._once(v))

    def rows(self, index: Positions) -> Floats:
        """The rows (k, n) of X at `index`, with their diagonal entries taken from `diagonal`."""
        rows = sum((part.rows(index) for part in self._absorbed), self._projection.rows(index))
        rows *= -1.0
        rows[np.arange(len(index)), index] = self.diagonal[index]
        return rows

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal (n,) of X: one less each row's leverage.

        Where that difference cancels, it is computed again as |X e_i|^2, which is the same for a
        projection. A row that is alone in its level of the largest factor gets exactly 0.
        """
        diagonal = 1.0 - self._projection.diagonal - self._absorbed_leverages()
        rows = np.flatnonzero(diagonal < NEARLY_NULL)
        if self.effects and len(rows):
            diagonal[rows[self.effects.alone[rows]]] = 0.0
            rows = rows[~self.effects.alone[rows]]
        if len(rows):
            entries = (np.ones(len(rows)), rows, np.arange(len(rows) + 1))
            units = sp.csc_matrix(entries, shape=(len(diagonal), len(rows)))
            diagonal[rows] = null_squares(self, units, diagonal[rows], self.zero)
        return diagonal

    @cached_property
    def fitted_rows(self) -> Mask:
        """Whether the effects and the basis fit each row exactly, so that X_ii = 0.

        Where leverages are costly, these are found as the rows in which random vectors leave no
        residual.
        """
        if self.is_costly:
            residuals = self.dot(probe(self.order, 2))
            return is_rounding(row_squares(residuals), beside=1.0, rule=SOLVED**2)
        return is_rounding(self.diagonal, beside=1.0, rule=self.zero**2)

    @property
    def squared(self) -> Symmetric:
        """The matrix itself, as a residual maker is idempotent."""
        return self

    @property
    def dense_basis(self) -> Floats | None:
        if isinstance(self.basis, Explicit) and not self.effects:
            return self.basis.matrix
        return None

    @property
    def width(self) -> int:
        """The dimension of the space that it removes: n less its rank."""
        return self.basis.shape[1] + (self.effects.rank if self.effects else 0)

    def spanning(self) -> Floats:
        """A dense orthonormal basis G (n, width) of all that it removes, so that X = I - G G'."""
        if self.effects is None:
            return self.basis.whole()
        of_largest = dense(self._of_largest)
        return np.hstack([self.basis.whole(), of_largest, self.effects.other_basis()])

    @property
    def _of_largest(self) -> sp.csr_matrix:
        """The orthonormal indicators of those levels of the largest factor that it removes."""
        assert self.effects is not None
        return self.effects.first_basis

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        """The diagonal blocks X_gg of the groups in `rows`: I less those of each projection.

        With an orthonormal `basis` for each group, they are B_g'X_gg B_g.
        """
        blocks = self._projection.blocks(rows, basis)
        for part in self._absorbed:
            blocks += part.blocks(rows, basis)
        return np.eye(blocks.shape[1]) - blocks

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Square:
        """The matrix S diag(left) X diag(right) S', as a diagonal less products of thin factors.

        The identity in X gives the diagonal, since each row is in one group.
        """
        first = self.basis.summed(groups, left)
        second = first if right is left else self.basis.summed(groups, right)
        return self.grouped_from(product(first, second), left, right, groups)

    def grouped_from(
        self, of_basis: Product, left: Floats, right: Floats, groups: sp.csc_matrix | None
    ) -> Factored:
        """The result of `grouped`, given its term `of_basis`, S diag(left) B B' diag(right) S'.

        Each side of that term costs a pass over B, and may serve a caller more than once.
        """
        parts = (of_basis, *(part.grouped(left, right, groups) for part in self._absorbed))
        diagonal = left * right if groups is None else groups @ (left * right)
        return Factored(diagonal, tuple(replace(part, sign=-1.0) for part in parts))

    def local_basis(self, rows: Positions) -> Floats | None:
        """An orthonormal basis (groups, size, r) of each group's rows of all that X removes.

        Outside it, the block X_gg is the identity. The result is None unless 0 < r < size.
        """
        if rows.shape[1] <= self.basis.shape[1] or rows.shape[1] == 1:
            return None
        spans = [part.left.local(rows)[0] for part in self._absorbed]
        if rows.shape[1] <= self.basis.shape[1] + sum(span.shape[2] for span in spans):
            return None
        spanning = np.concatenate([self.basis.rows(rows), *spans], axis=2)
        if spanning.size == 0:
            return None
        return np.linalg.qr(spanning)[0]


class BeyondNested(Complement):
    """A residual maker that no longer removes the largest factor's levels within one cluster.

    It is X = maker + F F', for their orthonormal indicators F = `nested`. `crossing` has those of
    the factor's other levels. The nested ones are orthogonal to the rest of the design within their
    cluster. So on vectors that are orthogonal to them too, each cluster's block acts as before, and
    has a far smaller basis. See docs/methods.md, "Absorbed effects".
    """

    def __init__(self, maker: Complement, nested: sp.csr_matrix, crossing: sp.csr_matrix) -> None:
        super().__init__(maker.basis, maker.effects)
        self._projection = maker._projection
        self._maker = maker
        self._nested = nested
        of_largest = (product(crossing),) if crossing.nnz else ()
        self.crossing = crossing
        self.other_effects = maker._absorbed[1:]
        self._absorbed = of_largest + self.other_effects

    def _absorbed_leverages(self) -> Floats | float:
        """Each row's leverage (n,) on the crossing levels and the other factors; 0 without any."""
        return sum((part.diagonal for part in self._absorbed), 0.0)

    @property
    def width(self) -> int:
        """The dimension of what it removes: that of the maker, less the nested levels."""
        return int(super().width - self._nested.shape[1])

    @property
    def _of_largest(self) -> sp.csr_matrix:
        return self.crossing

    def dot(self, v: Floats) -> Floats:
        """The product X v: the maker's residual of v, plus v's fit on the nested levels."""
        return self._maker.dot(v) + self._nested @ (self._nested.T @ v)
