"""Symmetric n x n matrices, stored whole for wide designs and as factors for tall ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.squares import Factored, Product, Square, add, dense, product
from hdreg.linalg.tall_matrix import Explicit, TallMatrix
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, lower_gram, mirror, mul, probe, row_squares, thin_qr
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SOLVED, SPANNED, is_rounding

# Below this, 1 - leverage has lost too many digits and is computed again from its definition.
NEARLY_NULL = 1e-4
_LEAST_ZERO = 1e-12  # what projecting twice on an orthonormal basis may leave of a unit vector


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

    def rows(self, index: Array) -> Array:
        return self.dot(1.0 * np.equal.outer(np.arange(len(self.diagonal)), index)).T

    def quadratic(self, vectors: Array) -> Array:
        """v' X v for a vector, or for each column of a matrix."""
        return np.einsum("i...,i...->...", vectors, self.dot(vectors))

    @abstractmethod
    def blocks(self, rows: Array, basis: Array | None) -> Array:
        """The diagonal block for each row of indices in `rows`, in that block's `basis`."""

    @abstractmethod
    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        """S diag(left) X diag(right) S', where the sparse S = `groups` sums rows (None: I)."""

    @property
    def dense_basis(self) -> Array | None:
        """The F with X = I - F F', if it is held as a plain array."""
        return None

    def local_basis(self, rows: Array) -> Array | None:
        """Per block, a small basis outside which X is the identity; None if nothing is saved."""
        return None


class Dense(Symmetric):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def dot(self, v: Array) -> Array:
        return mul(self.matrix, v)

    def rows(self, index: Array) -> Array:
        return self.matrix[:, index].T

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
        self._given_root, self.order = root, self.factor.shape[0]

    @cached_property
    def _root(self) -> Array:
        if self._given_root is not None:
            return self._given_root
        return thin_qr(self.factor.whole())[1]

    def dot(self, v: Array) -> Array:
        return self.factor.dot(self.factor.rdot(v))

    def rows(self, index: Array) -> Array:
        return self.factor.dot(self.factor.rows(index).T).T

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

    def grouped(self, left: Array, right: Array, groups: Any) -> Factored:
        first = self.factor.summed(groups, left)
        second = first if right is left else self.factor.summed(groups, right)
        return Factored(np.zeros(len(first)), (product(first, second),))


class Updated(Symmetric):
    """base + F F' for a narrow F. The sum is formed only if its square is asked for whole."""

    def __init__(self, base: Dense | Outer, factor: Array) -> None:
        self._base = base
        self._factor = factor
        self._update = Outer(factor)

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
        whole = self._base.factor.whole()
        return Outer(np.hstack([whole, self._factor])).squared

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        return self._base.blocks(rows, basis) + self._update.blocks(rows, basis)

    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        return add(*(part.grouped(left, right, groups) for part in (self._base, self._update)))


def null_lengths(maker: Symmetric, directions: Any, rough: Array, zero: float) -> Array:
    """||maker d||^2 for the sparse columns d, where the `rough` values have lost their digits.

    Thousands of singletons would each cost a pass over the rows. A mixture of directions is null
    only if all of them are, so those that seem null are tested together, and halved on failure.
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
        mixture = directions[:, chosen] @ (sizes * np.sign(probe(len(chosen), 2)[:, 1]))
        if column_squares(maker.dot(mixture)) > zero**2 * len(chosen):
            pending += np.array_split(chosen, 2)
    for some in block_slices(directions.shape[0], len(single)):
        lengths[single[some]] = column_squares(maker.dot(directions[:, single[some]].toarray()))
    return lengths


class Complement(Symmetric):
    """The residual maker of some absorbed effects, and of an orthonormal basis beyond them."""

    def __init__(self, basis: TallMatrix | Array, effects: AbsorbedEffects | None = None) -> None:
        self._projection = Outer(basis)
        self.effects = effects
        self.basis, self.order = self._projection.factor, self._projection.order

    @property
    def zero(self) -> float:
        return max(_LEAST_ZERO, 1e3 * self.effects.rounding_error) if self.effects else _LEAST_ZERO

    @property
    def is_costly(self) -> bool:
        """Whether its entries cost far more than its products, and may be refused."""
        return self.effects is not None and self.effects.is_large

    @cached_property
    def _absorbed(self) -> tuple[Product, ...]:
        return self.effects.projection if self.effects else ()

    def _absorbed_leverages(self) -> Array | float:
        return self.effects.first_leverages + self.effects.other_leverages if self.effects else 0.0

    def _once(self, v: Array) -> Array:
        v = v - self._projection.dot(v)
        return v - self.effects.fitted(v) if self.effects else v

    def dot(self, v: Array) -> Array:
        # The second pass removes the rounding of the first, which scales with v, not the result.
        return self._once(self._once(v))

    def rows(self, index: Array) -> Array:
        rows = sum((part.rows(index) for part in self._absorbed), self._projection.rows(index))
        rows *= -1.0
        rows[np.arange(len(index)), index] = self.diagonal[index]
        return rows

    @cached_property
    def diagonal(self) -> Array:
        diagonal = 1.0 - self._projection.diagonal - self._absorbed_leverages()
        rows = np.flatnonzero(diagonal < NEARLY_NULL)
        if self.effects and len(rows):
            diagonal[rows[self.effects.alone[rows]]] = 0.0
            rows = rows[~self.effects.alone[rows]]
        if len(rows):
            entries = (np.ones(len(rows)), rows, np.arange(len(rows) + 1))
            units = sp.csc_matrix(entries, shape=(len(diagonal), len(rows)))
            diagonal[rows] = null_lengths(self, units, diagonal[rows], self.zero)
        return diagonal

    @cached_property
    def fitted_rows(self) -> Array:
        """Those that the effects and the basis fit exactly, and so leave no residual of noise."""
        if self.is_costly:
            residuals = self.dot(probe(self.order, 2))
            return is_rounding(row_squares(residuals), beside=1.0, rule=SOLVED**2)
        return is_rounding(self.diagonal, beside=1.0, rule=self.zero**2)

    @property
    def squared(self) -> Symmetric:
        return self

    @property
    def dense_basis(self) -> Array | None:
        return self.basis.matrix if isinstance(self.basis, Explicit) and not self.effects else None

    @property
    def width(self) -> int:
        """The dimension of what it removes."""
        return self.basis.shape[1] + (self.effects.rank if self.effects else 0)

    def spanning(self) -> Array:
        """The dense B with this equal to I - B B'."""
        if self.effects is None:
            return self.basis.whole()
        of_largest = dense(self._of_largest)
        return np.hstack([self.basis.whole(), of_largest, self.effects.other_basis()])

    @property
    def _of_largest(self) -> Any:
        assert self.effects is not None
        return self.effects.first_basis

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        blocks = self._projection.blocks(rows, basis)
        for part in self._absorbed:
            blocks += part.blocks(rows, basis)
        return np.eye(blocks.shape[1]) - blocks

    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        parts = self._projection.grouped(left, right, groups).products
        parts += tuple(part.grouped(left, right, groups) for part in self._absorbed)
        diagonal = left * right if groups is None else groups @ (left * right)
        return Factored(diagonal, tuple(replace(part, sign=-1.0) for part in parts))

    def local_basis(self, rows: Array) -> Array | None:
        if rows.shape[1] <= self.basis.shape[1] or rows.shape[1] == 1:
            return None
        spans = [part.left.local(rows)[0] for part in self._absorbed]
        if rows.shape[1] <= self.basis.shape[1] + sum(span.shape[2] for span in spans):
            return None
        spanning = np.concatenate([self.basis.rows(rows), *spans], axis=2)
        return np.linalg.qr(spanning)[0] if spanning.size else None


class BeyondNested(Complement):
    """A residual maker less the columns of the largest factor that lie within one cluster.

    Those are orthogonal to the rest of the design within their cluster. So on vectors that are
    orthogonal to them too, each cluster's block acts as before, and has a far smaller basis.
    """

    def __init__(self, maker: Complement, nested: Any, crossing: Any) -> None:
        super().__init__(maker.basis, maker.effects)
        self._projection, self._maker, self._nested = maker._projection, maker, nested
        of_largest = (product(crossing),) if crossing.nnz else ()
        self.crossing, self.other_effects = crossing, maker._absorbed[1:]
        self._absorbed = of_largest + self.other_effects

    def _absorbed_leverages(self) -> Array | float:
        return sum((part.diagonal for part in self._absorbed), 0.0)

    @property
    def width(self) -> int:
        return int(super().width - self._nested.shape[1])

    @property
    def _of_largest(self) -> Any:
        return self.crossing

    def dot(self, v: Array) -> Array:
        return self._maker.dot(v) + self._nested @ (self._nested.T @ v)
