"""W as the solvers see it: rows weighted, columns scaled, and T removed a block at a time.

The notation is that of factorization.py. `moments` (q, 3) holds each raw column's unweighted mean,
centred sum of squares and raw sum of squares. A *task* is run on each block by `Storage.scan`. It
returns a part to be summed over the blocks, and a part with a row for each column.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyr2k

from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.operators import Dense, Symmetric
from hdreg.numerics.arrays import DenseOrSparse, Floats, Mask, Positions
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
from hdreg.storage.interface import MEAN, SPREAD, SQUARES, Storage, Task, block_moments, combine
from hdreg.storage.local import SparseStorage
from hdreg.storage.provenance import Provenance
from hdreg.storage.raw_controls import RawControls

_FEW_FREE = 4  # up to this many columns of T ride along in a pass over W at next to no cost


class NonFiniteControls(Exception):
    """The error that W holds NaN or infinity, or numbers whose squares overflow."""


def is_constant(moments: Floats) -> Mask:
    """Whether each column varies by no more than rounding, judged from its `moments`."""
    return moments[:, SPREAD] <= (16 * EPS) ** 2 * moments[:, SQUARES]


def inverse_deviations(moments: Floats, n: int) -> Floats:
    """One over each column's sample standard deviation; 1 for a constant column, which has none."""
    variances = moments[:, SPREAD] / max(n - 1, 1)
    return np.where(is_constant(moments), 1.0, variances) ** -0.5


def _pooled_inverse_deviation(matrix: Storage) -> float:
    """One over the root of the mean variance of a matrix's varying columns; 1 if it has none."""
    if not np.isfinite(matrix.moments).all():
        raise NonFiniteControls
    varies = ~is_constant(matrix.moments)
    if not varies.any():
        return 1.0
    return float(matrix.moments[varies, SPREAD].mean() / (matrix.shape[0] - 1)) ** -0.5


@dataclass(frozen=True)
class Preparation:
    """The steps that weigh, partial and scale a raw block of W. Small enough to send to workers."""

    free: FreeColumns
    standardize: bool  # whether each column is divided by its own standard deviation
    multiplier: float | Floats = 1.0  # a further factor: one for all columns, or one for each

    def split(
        self, block: Floats, moments: Floats, out: Floats | None = None
    ) -> tuple[Floats, Floats, Mask]:
        """The partialled block Pi W (n, k), its coordinates U'W (m, k), and which columns T spans.

        `block` (n, k) holds raw columns, with their `moments`. Both arrays are weighted and
        scaled. A column that the free terms span is partialled to
        exactly 0. The partialled block goes into `out`, if that is given.
        """
        with np.errstate(invalid="ignore", over="ignore"):  # the caller checks the moments
            whole = moments[:, SQUARES]
            if self.free.weighted:
                whole = np.einsum("i,ij,ij->j", self.free.root**2, block, block)
            partialled, coordinates = self.free.split(block, out, moments[:, MEAN])
            kept = column_squares(partialled)
            # The residual of a column in T's span is rounding, and must not be fitted.
            absorbed = is_rounding(kept, beside=whole, rule=rank_tolerance(self.free.n, 1) ** 2)
            partialled[:, absorbed] = 0.0
            scale = self.multiplier
            if self.standardize:
                scale = scale * inverse_deviations(moments, self.free.n)
            if np.any(scale != 1):
                partialled *= scale
                coordinates *= scale
        return partialled, coordinates, absorbed

    def stacked(self, block: Floats) -> Floats:
        """The transpose (k, n + m) of [Pi W; U'W] for a raw block (n, k): a row for each column."""
        return np.vstack(self.split(block, block_moments(block))[:2]).T

    def gram_task(self, block: Floats) -> tuple[Any, Floats]:
        """A function that adds a raw block's Gram matrix to a total, and a row for each column.

        The Gram matrix is the lower triangle of that of [Pi W; U'W], of order n + m. A column's row
        holds its three moments, and 1 if the free terms span it.
        """
        moments = block_moments(block)
        partialled, coordinates, absorbed = self.split(block, moments)
        stacked = np.concatenate([partialled, coordinates]) if len(coordinates) else partialled
        return partial(lower_gram, stacked), np.column_stack([moments, absorbed])

    def absorbed_task(self, block: Floats) -> tuple[None, Mask]:
        """Whether the free terms span each column of a raw block, with nothing to be summed."""
        return None, self.split(block, block_moments(block))[2]


@dataclass(frozen=True)
class Gram:
    """The Gram matrix K = W W' in three pieces: beyond the free terms, across, and along T.

    `absorbed` may miss columns that the free terms span. Where those terms were removed after the
    product, it marks only constant columns.
    """

    projected: Floats  # (n, n) the lower triangle of Pi K Pi
    coupling: Floats  # (n, m) Pi K U
    inner: Floats  # (m, m) U'K U
    cancelled: float  # the norm of what was formed before T was removed, which sets the rounding
    absorbed: Mask  # (q,) the columns that the free terms were found to span

    @cached_property
    def size(self) -> float:
        """A bound on the Frobenius norm of Pi K Pi."""
        return frobenius_bound(self.projected)


def frobenius_bound(lower: Floats) -> float:
    """An upper bound on a symmetric matrix's Frobenius norm, from its zero-padded lower triangle.

    It counts the diagonal twice, so it is at most sqrt(2) times too large.
    """
    return float(np.sqrt(2 * column_squares(lower).sum()))


def _raw_gram(part: Storage, prepare: Preparation) -> Floats | None:
    """The lower triangle (n, n) of the Gram matrix of a scaled part, if it has a shortcut."""
    if not np.isfinite(part.moments).all():
        raise NonFiniteControls
    scale = inverse_deviations(part.moments, part.shape[0]) if prepare.standardize else None
    gram = part.raw_gram(scale)
    if gram is not None and prepare.multiplier != 1:
        gram *= prepare.multiplier**2
    return gram


def _leverage_task(prepare: Preparation, P: Symmetric, block: Floats) -> tuple[None, Floats]:
    """The leverage w'P w of each prepared column w of a raw block, with nothing to be summed."""
    return None, P.quadratic(prepare.split(block, block_moments(block))[0])


class PreparedControls:
    """The penalized columns W (n, q), weighted and scaled, with the products that solvers need.

    The raw `columns` stay in their storage. Weights, scales and `free` are applied during each
    product.
    """

    def __init__(self, columns: RawControls, free: FreeColumns, standardize: bool) -> None:
        self.columns = columns
        self.free = free
        self.standardize = standardize
        self.n, self.q = columns.n, columns.q
        self._along_free: Floats | None = None

    def _preparation(self, provenance: Provenance) -> Preparation:
        """The steps for a part of W. The penalty w divides its columns by sqrt(w).

        A penalty that is yet to be learned counts as 1. A matrix is standardized as a whole.
        """
        multiplier = (provenance.block.penalty or 1.0) ** -0.5
        if self.standardize and provenance.matrix:
            multiplier *= _pooled_inverse_deviation(provenance.matrix.columns)
            return Preparation(self.free, False, multiplier)
        return Preparation(self.free, self.standardize, multiplier)

    def parts(self) -> Iterator[tuple[Storage, slice, Preparation]]:
        """Each part of W, with the slice of the columns that it holds and their preparation."""
        for (part, span), provenance in zip(self.columns, self.columns.provenance, strict=True):
            yield part, span, self._preparation(provenance)

    def scan(self, task: Callable[..., tuple[Any, Any]], *arguments: Any) -> tuple[Any, Any]:
        """The summed and the stacked results of task(preparation, *arguments, block) over W."""

        def bound(prepare: Preparation) -> Task:
            return partial(task, prepare, *arguments)

        return combine(part.scan(bound(prepare)) for part, _, prepare in self.parts())

    def split(self, positions: Positions, out: Floats | None = None) -> tuple[Floats, Floats, Mask]:
        """The result of `Preparation.split` for the columns at these ascending positions."""
        block = self.columns.select(positions).dense(into=out)
        prepare = Preparation(self.free, False, self.scale[positions])
        return prepare.split(block, self.moments[positions], out)

    def preparation_of(self, positions: Positions) -> Preparation:
        """The steps for other values of the columns at these positions, which are in no matrix."""
        multipliers = np.empty(self.q)
        for _, span, prepare in self.parts():
            multipliers[span] = prepare.multiplier
        return Preparation(self.free, self.standardize, multipliers[positions])

    def select(self, positions: Positions) -> PreparedControls:
        """The columns at these ascending positions."""
        return PreparedControls(self.columns.select(positions), self.free, self.standardize)

    @cached_property
    def moments(self) -> Floats:
        """The raw columns' moments (q, 3). Raises NonFiniteControls unless they are all finite."""
        if not np.isfinite(self.columns.moments).all():
            raise NonFiniteControls
        return self.columns.moments

    @cached_property
    def scale(self) -> Floats:
        """The multiplier (q,) of each column before the one penalty applies.

        It is one over the root of its block's penalty, and if standardized over its standard
        deviation too. That is the raw column's: unweighted, not partialled, and with the divisor
        n - 1. For a constant column it counts as 1.
        """
        scale = np.empty(self.q)
        for _, span, prepare in self.parts():
            scale[span] = prepare.multiplier
            if prepare.standardize:
                scale[span] *= inverse_deviations(self.moments[span], self.n)
        return scale

    @property
    def per_deviation(self) -> Floats:
        """The multipliers (q,) that take products with the scaled columns to standardized ones."""
        return inverse_deviations(self.moments, self.n) / self.scale

    @cached_property
    def units(self) -> Floats:
        """Each scaled column's length (q,) before T is removed, to which its rounding is relative.

        Weights enter by their mean alone. A column of zeros gets 1.
        """
        squares = self.moments[:, SQUARES] * np.mean(self.free.root**2)
        return np.where(squares > 0, np.sqrt(squares) * self.scale, 1.0)

    @cached_property
    def _shift(self) -> Floats:
        """The number (q,) to subtract from each raw column in a product: its mean, or else 0.

        It is the mean where the offset would cost three digits or more, and the free terms hold a
        constant, which makes the shift harmless.
        """
        offset = self.moments[:, SQUARES] > 1e6 * self.moments[:, SPREAD]
        return np.where(offset & self.free.has_constant, self.moments[:, MEAN], 0.0)

    def dot(self, vectors: DenseOrSparse) -> Floats:
        """The product Pi W @ vectors (n, ...), for dense or sparse vectors (q, ...)."""
        if (self.scale != 1).any():
            vectors = sp.diags(self.scale) @ vectors
        return self.free.split(self.columns.dot(vectors, self._shift))[0]

    def rdot(self, vectors: Floats, sum_to_zero: bool = True) -> Floats:
        """The product W' @ vectors (q, ...), for weighted vectors (n, ...), with T not removed.

        `sum_to_zero` promises that they are orthogonal to the weighted constant, if the free terms
        hold one. Columns with a large offset are then centred first, for accuracy.
        """
        shift = self._shift if sum_to_zero else np.zeros(self.q)
        return scale_rows(self.scale, self.columns.rdot(self.free.weigh(vectors), shift))

    def is_spanned_by_free(self, position: int) -> bool:
        """Whether the free terms span the column at this position."""
        return bool(self.split(np.array([position]))[2][0])

    def rdot_noting_free(self, vectors: Floats) -> Floats:
        """The product W' @ vectors of `rdot`, in a pass that also stores W'U if T is narrow.

        That spares `along_free` a pass of its own. Narrow means at most _FEW_FREE columns. The
        vectors must be orthogonal to the weighted constant, if the free terms hold one.
        """
        if self._along_free is not None or self.free.m > _FEW_FREE:
            return self.rdot(vectors)
        products = self.rdot(np.column_stack([vectors, self.free.basis]))
        of_vectors, self._along_free = np.hsplit(products, [products.shape[1] - self.free.m])
        return of_vectors.reshape(-1, *vectors.shape[1:]).copy()

    def along_free(self, direction: Floats) -> Floats:
        """The product W'U @ direction (q,), for coordinates (m,) orthogonal to T's constant."""
        if self._along_free is None:
            return self.rdot(mul(self.free.basis, direction))
        return mul(self._along_free, direction)

    def imbalance_factor(self, transfer: Floats) -> Floats:
        """A factor F (m, at most m) with F F' = E E', for the imbalance E = (U' - transfer) W.

        E (m, q) is computed from the columns a block at a time, and reduced to the triangle of a
        QR. That avoids the cancellation of finding E E' from the Gram matrix.
        """
        row_weights = self.free.weigh(self.free.basis - transfer.T)
        triangle: Floats = np.zeros((0, self.free.m))
        for run in block_slices(self.free.m, self.q):
            columns = self.columns.select(np.arange(run.start, run.stop))
            imbalance = scale_rows(self.scale[run], columns.rdot(row_weights, np.zeros(columns.q)))
            triangle = thin_qr(np.vstack([triangle, imbalance]))[1]
        return triangle.T

    def leverages(self, P: Symmetric) -> Floats:
        """The leverage w'P w (q,) of each weighted and scaled column w.

        P annihilates the free terms, so sparse columns need not be partialled, and can stay sparse.
        """
        leverages = np.empty(self.q)
        for part, span, prepare in self.parts():
            if isinstance(part, SparseStorage) and isinstance(P, Dense) and not self._shift.any():
                weighted = self.free.weigh(self.free.weigh(P.matrix).T)
                leverages[span] = part.quadratic(weighted) * self.scale[span] ** 2
            else:
                leverages[span] = part.scan(partial(_leverage_task, prepare, P))[1]
        return leverages

    def gram(self, shortcuts: bool) -> Gram:
        """The Gram matrix K = W W' in its pieces, from one pass over W.

        With `shortcuts`, T is removed after the product where the storage finds that faster, which
        can cancel digits. Otherwise it is removed from each block before, and that pass also sets
        the storage's `moments`.
        """
        n, m = self.n, self.free.m
        raw = None  # the Gram matrix of the parts that take the shortcut, with T still in it
        stacked = None  # that of [Pi W; U'W] for the other parts
        absorbed = np.zeros(self.q, dtype=bool)
        for part, span, prepare in self.parts():
            direct = None
            if shortcuts and not part.lazy:
                direct = _raw_gram(part, prepare)
            if direct is not None:
                if raw is None:
                    raw = direct
                else:
                    raw += direct
                continue
            total, rows = part.scan(prepare.gram_task)
            stacked = total if stacked is None else stacked + total
            part.moments = rows[:, :-1]  # saves a second pass
            absorbed[span] = rows[:, -1] > 0
        absorbed |= is_constant(self.moments) & self.free.has_constant
        if raw is None:
            projected: Floats = np.zeros((n, n), order="F")
            coupling: Floats = np.zeros((n, m))
            inner: Floats = np.zeros((m, m))
            cancelled = 0.0
        else:
            projected, coupling, inner, cancelled = self._remove_free(raw)
        if stacked is not None:
            projected += stacked[:n, :n]
            coupling += stacked[n:, :n].T
            inner += stacked[n:, n:] + np.tril(stacked[n:, n:], -1).T
        return Gram(projected, coupling, inner, cancelled, absorbed)

    def _remove_free(self, lower: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The pieces Pi K Pi, Pi K U and U'K U, and a bound on K's norm, from an unweighted K.

        `lower` is its lower triangle, and is overwritten by that of Pi K Pi. For a basis V of all
        the free terms, Pi K Pi = K - V H' - H V' with H = Pi K V + V (V'K V) / 2, which is one
        symmetric update.
        """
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
        of_T = slice(self.free.rank - self.free.m, None)
        return lower, image[:, of_T], inner[of_T, of_T], size
