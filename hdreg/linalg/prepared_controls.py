"""W as the solvers see it: rows weighted, columns scaled, and T removed a block at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyr2k

from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.operators import Dense, Symmetric
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import (
    column_squares,
    lower_gram,
    lower_mul,
    mul,
    scale_rows,
    subtract_product,
    thin_qr,
)
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import EPS, is_rounding, rank_tolerance
from hdreg.storage.interface import MEAN, SPREAD, SQUARES, block_moments
from hdreg.storage.local import SparseStorage
from hdreg.storage.raw_controls import RawControls

_FEW_FREE = 4


class NonFiniteControls(Exception):
    """W holds NaN or infinity, or numbers whose squares overflow."""


def is_constant(moments: Array) -> Array:
    """Whether each column varies by no more than rounding."""
    return moments[:, SPREAD] <= (16 * EPS) ** 2 * moments[:, SQUARES]


def inverse_deviations(moments: Array, n: int) -> Array:
    """One over each standard deviation. Constant columns have none, and keep their scale."""
    return np.where(is_constant(moments), 1.0, moments[:, SPREAD] / max(n - 1, 1)) ** -0.5


@dataclass(frozen=True)
class Preparation:
    """Turns a raw block into (residual on T, coordinates on T). Small enough to send to workers."""

    free: FreeColumns
    standardize: bool

    def split(
        self, block: Array, moments: Array, out: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The residual, the coordinates, and which columns T absorbs whole."""
        with np.errstate(invalid="ignore", over="ignore"):  # the caller checks the moments
            whole = moments[:, SQUARES]
            if self.free.weighted:
                whole = np.einsum("i,ij,ij->j", self.free.root**2, block, block)
            left, coordinates = self.free.split(block, out)
            kept = column_squares(left)
            # What is left of a column in T's span is rounding, and must not be fitted.
            absorbed = is_rounding(kept, beside=whole, rule=rank_tolerance(self.free.n, 1) ** 2)
            left[:, absorbed] = 0.0
            if self.standardize:
                scale = inverse_deviations(moments, self.free.n)
                left *= scale
                coordinates *= scale
        return left, coordinates, absorbed

    def stacked(self, block: Array) -> Array:
        """A row per column: its residual, then its coordinates."""
        return np.vstack(self.split(block, block_moments(block))[:2]).T

    def gram_task(self, block: Array) -> tuple[Any, Array]:
        moments = block_moments(block)
        left, coordinates, absorbed = self.split(block, moments)
        stacked = np.concatenate([left, coordinates]) if len(coordinates) else left
        return partial(lower_gram, stacked), np.column_stack([moments, absorbed])

    def absorbed_task(self, block: Array) -> tuple[None, Array]:
        return None, self.split(block, block_moments(block))[2]


@dataclass(frozen=True)
class Gram:
    """K = W W' in pieces, with U the basis of T and Pi = I - U U'."""

    projected: Array  # the lower triangle of Pi K Pi
    coupling: Array  # Pi K U
    inner: Array  # U' K U
    cancelled: float  # the size of what was formed before T was removed, which sets the rounding
    absorbed: Array

    @cached_property
    def size(self) -> float:
        return frobenius_bound(self.projected)


def frobenius_bound(lower: Array) -> float:
    """At least the Frobenius norm of a symmetric matrix, from its zero-padded lower triangle."""
    return float(np.sqrt(2 * column_squares(lower).sum()))


def _leverage_task(prepare: Preparation, P: Symmetric, block: Array) -> tuple[None, Array]:
    return None, P.quadratic(prepare.split(block, block_moments(block))[0])


class PreparedControls:
    def __init__(self, columns: RawControls, free: FreeColumns, standardize: bool) -> None:
        self.columns, self.free, self.standardize = columns, free, standardize
        self.n, self.q = columns.n, columns.q
        self.prepare = Preparation(free, standardize)
        self._along_free: Array | None = None

    def select(self, positions: Array) -> PreparedControls:
        """The columns at these ascending positions."""
        return PreparedControls(self.columns.select(positions), self.free, self.standardize)

    @cached_property
    def moments(self) -> Array:
        if not np.isfinite(self.columns.moments).all():
            raise NonFiniteControls
        return self.columns.moments

    @cached_property
    def scale(self) -> Array:
        """What each column is multiplied by before the penalty applies."""
        return inverse_deviations(self.moments, self.n) if self.standardize else np.ones(self.q)

    @property
    def per_deviation(self) -> Array:
        """What takes a product with the scaled columns to one per standard deviation."""
        return inverse_deviations(self.moments, self.n) / self.scale

    @cached_property
    def units(self) -> Array:
        """Each column's length before T is removed: its rounding is relative to this."""
        squares = self.moments[:, SQUARES] * np.mean(self.free.root**2)
        return np.where(squares > 0, np.sqrt(squares) * self.scale, 1.0)

    @cached_property
    def _shift(self) -> Array:
        """The means of the columns whose offset would cost a product three digits or more."""
        offset = self.moments[:, SQUARES] > 1e6 * self.moments[:, SPREAD]
        return np.where(offset & self.free.has_constant, self.moments[:, MEAN], 0.0)

    def dot(self, vectors: Any) -> Array:
        """Pi W @ vectors, for dense or sparse vectors."""
        if self.standardize:
            vectors = sp.diags(self.scale) @ vectors
        return self.free.split(self.columns.dot(vectors, self._shift))[0]

    def rdot(self, vectors: Array, sum_to_zero: bool = True) -> Array:
        """W' @ vectors. `sum_to_zero` promises that they are orthogonal to T's constant."""
        shift = self._shift if sum_to_zero else np.zeros(self.q)
        return scale_rows(self.scale, self.columns.rdot(self.free.weigh(vectors), shift))

    def rdot_noting_free(self, vectors: Array) -> Array:
        """`rdot`, in a pass that also finds W' U if that is small, which spares another."""
        if self._along_free is not None or self.free.m > _FEW_FREE:
            return self.rdot(vectors)
        products = self.rdot(np.column_stack([vectors, self.free.basis]))
        own, self._along_free = np.hsplit(products, [products.shape[1] - self.free.m])
        return own.reshape(-1, *vectors.shape[1:]).copy()

    def along_free(self, direction: Array) -> Array:
        """W' U @ direction, for a direction in T that is orthogonal to its constant."""
        if self._along_free is None:
            return self.rdot(mul(self.free.basis, direction))
        return mul(self._along_free, direction)

    def imbalance_factor(self, transfer: Array) -> Array:
        """A small factor of E E', for E = (U' - transfer) W, from the columns themselves."""
        weights = self.free.weigh(self.free.basis - transfer.T)
        triangle = np.zeros((0, self.free.m))
        for some in block_slices(self.free.m, self.q):
            columns = self.columns.select(np.arange(some.start, some.stop))
            imbalance = scale_rows(self.scale[some], columns.rdot(weights, np.zeros(columns.q)))
            triangle = thin_qr(np.vstack([triangle, imbalance]))[1]
        return triangle.T

    def leverages(self, P: Symmetric) -> Array:
        """w' P w for each column w."""
        leverages = np.empty(self.q)
        for part, span in self.columns:
            if isinstance(part, SparseStorage) and isinstance(P, Dense) and not self._shift.any():
                weighted = self.free.weigh(self.free.weigh(P.matrix).T)
                leverages[span] = part.quadratic(weighted) * self.scale[span] ** 2
            else:
                leverages[span] = part.scan(partial(_leverage_task, self.prepare, P))[1]
        return leverages

    def gram(self, shortcuts: bool) -> Gram:
        """K in one pass. With `shortcuts`, T is removed after the product where that is faster."""
        n, m = self.n, self.free.m
        raw = None
        stacked = None
        absorbed = np.zeros(self.q, dtype=bool)
        for part, span in self.columns:
            direct = None
            if shortcuts and not part.lazy:
                direct = part.raw_gram(self.scale[span] if self.standardize else None)
            if direct is not None:
                raw = direct if raw is None else np.add(raw, direct, out=raw)
                continue
            total, rows = part.scan(self.prepare.gram_task)
            stacked = total if stacked is None else stacked + total
            part.moments, absorbed[span] = rows[:, :-1], rows[:, -1] > 0  # saves a second pass
        absorbed |= is_constant(self.moments) & self.free.has_constant
        if raw is None:
            pieces = [np.zeros((n, n), order="F"), np.zeros((n, m)), np.zeros((m, m))]
            cancelled = 0.0
        else:
            *pieces, cancelled = self._remove_free(raw)
        if stacked is not None:
            pieces[0] += stacked[:n, :n]
            pieces[1] += stacked[n:, :n].T
            pieces[2] += stacked[n:, n:] + np.tril(stacked[n:, n:], -1).T
        return Gram(pieces[0], pieces[1], pieces[2], cancelled, absorbed)

    def _remove_free(self, lower: Array) -> tuple[Any, Any, Any, float]:
        """The pieces of a raw Gram matrix, which is overwritten."""
        basis = self.free.span
        if self.free.weighted:
            lower *= self.free.root
            lower *= self.free.root[:, None]
        size = frobenius_bound(lower)
        image = lower_mul(lower, basis)
        inner = mul(basis.T, image)
        subtract_product(image, basis, inner)
        if self.free.rank:
            half = image + mul(basis, inner) / 2
            lower = dsyr2k(-1.0, basis, half, 1.0, lower, lower=1, overwrite_c=True)
        own = slice(self.free.rank - self.free.m, None)
        return lower, image[:, own], inner[own, own], size
