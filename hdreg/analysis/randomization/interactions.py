"""The treatment's coefficient when several columns change with each assignment.

Let N0 and P0 belong to the model without those columns Z, and r = y - Z c. The fit with them
first minimizes r'N0 r, and among those minima r'P0 r plus the squares of the penalized part of c.
With a ridge it minimizes the sum, with r'N0 r divided by the ridge. So a draw needs no refit.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array, column_squares, mul, rank_tolerance, thin_qr, thin_svd
from hdreg.storage.interface import block_moments


class JointRedraw:
    """Z has `free` unpenalized columns first, and the treatment is the one at `own`."""

    def __init__(self, base: Factorization, targets: Array, free: int, own: int) -> None:
        self._base, self._free, self._own = base, free, own
        values, vectors = base.spectrum()
        self._half = vectors / np.sqrt(values + base.ridge)
        self._targets = self._images(base.free.split(targets)[0])

    def _images(self, left: Array) -> tuple[Array, Array]:
        """Vectors whose squared lengths are v'N0 v and v'P0 v."""
        return self._base.N.dot(left) if self._base.df_resid else left[:0], mul(self._half.T, left)

    def statistics(self, draws: Array) -> Iterator[Array]:
        """Per draw of Z in which it is determined, the treatment's coefficient for each target."""
        prepare, zero = self._base.controls.prepare, rank_tolerance(self._base.n, 1)
        for Z in draws:
            free = self._base.free.split(Z[:, : self._free])[0]
            free /= np.maximum(_lengths(self._base.free.weigh(Z[:, : self._free])), 1e-300)
            basis, values, _ = thin_svd(np.delete(free, self._own, axis=1))
            basis = basis[:, values > 10 * zero]
            treatment = free[:, self._own] - mul(basis, mul(basis.T, free[:, self._own]))
            if (size := float(_lengths(treatment))) <= 10 * zero:
                continue
            penalized = prepare.split(Z[:, self._free :], block_moments(Z[:, self._free :]))[0]
            if penalized.shape[1] > len(Z):  # only their Gram matrix matters
                penalized = thin_qr(penalized.T)[1].T
            columns = np.column_stack([treatment / size, basis, penalized])
            length = size * _lengths(self._base.free.weigh(Z[:, self._own]))
            yield self._solve(columns, 1 + basis.shape[1])[0] / length

    def _solve(self, columns: Array, free: int) -> Array:
        base, k = self._base, columns.shape[1]
        (null, ranged), (null_y, range_y) = self._images(columns), self._targets
        system = np.vstack([ranged, np.eye(k)[free:]])
        wanted = np.vstack([range_y, np.zeros((k - free, range_y.shape[1]))])
        if base.ridge:
            root = np.sqrt(base.ridge)
            return _least_squares(
                np.vstack([null / root, system]), np.vstack([null_y / root, wanted])
            )
        if not base.df_resid:
            return _least_squares(system, wanted)
        lengths = _lengths(columns)
        lengths[lengths == 0] = 1.0
        left, values, right = thin_svd(null / lengths)
        rank = int(np.sum(values > 10 * base.zero))
        first = (
            mul(right[:rank].T / values[:rank], mul(left[:, :rank].T, null_y)) / lengths[:, None]
        )
        if rank == k:
            return first
        open_directions = right[rank:].T / lengths[:, None]
        rest = _least_squares(mul(system, open_directions), wanted - mul(system, first))
        return first + mul(open_directions, rest)


def _lengths(columns: Array) -> Array:
    return np.sqrt(column_squares(columns))


def _least_squares(system: Array, wanted: Array) -> Array:
    from scipy.linalg import lstsq

    lengths = _lengths(system)
    return lstsq(system / lengths, wanted, lapack_driver="gelsy")[0] / lengths[:, None]
