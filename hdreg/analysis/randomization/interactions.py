"""The treatment's coefficient when several columns change with each assignment.

Let N0 and P0 belong to the model without those columns Z, and r = y - Z c. The fit with them
first minimizes r'N0 r, and among those minima r'P0 r plus the squares of the penalized part of c.
With a ridge it minimizes the sum, with r'N0 r divided by the ridge. So a draw needs no refit.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, less_projection, mul, thin_qr
from hdreg.numerics.rank import general_solution, orthonormal_basis
from hdreg.numerics.rounding import TINY, is_rounding, rank_tolerance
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
        base = self._base
        rule = 10 * rank_tolerance(base.n, 1)
        for Z in draws:
            free, penalized = Z[:, : self._free], Z[:, self._free :]
            lengths = np.maximum(column_lengths(base.free.weigh(free)), TINY)
            left = base.free.split(free)[0] / lengths
            others = orthonormal_basis(np.delete(left, self._own, axis=1), rule)
            treatment = less_projection(left[:, self._own], others)
            share_left = float(column_lengths(treatment))
            if is_rounding(share_left, beside=1.0, rule=rule):
                continue
            penalized = base.controls.prepare.split(penalized, block_moments(penalized))[0]
            if penalized.shape[1] > len(Z):  # only their Gram matrix matters
                penalized = thin_qr(penalized.T)[1].T
            columns = np.column_stack([treatment / share_left, others, penalized])
            coefficients = self._solve(columns, free=1 + others.shape[1])
            yield coefficients[0] / (share_left * lengths[self._own])

    def _solve(self, columns: Array, free: int) -> Array:
        """The coefficients c of these columns, whose first few are `free`, for each target."""
        base, k = self._base, columns.shape[1]
        null, ranged = self._images(columns)
        null_y, ranged_y = self._targets
        # The penalty, as a least-squares problem: r'P0 r, and the squares of c's penalized part.
        penalty = np.vstack([ranged, np.eye(k)[free:]])
        penalty_y = np.vstack([ranged_y, np.zeros((k - free, ranged_y.shape[1]))])
        if base.ridge:
            root = np.sqrt(base.ridge)
            return _least_squares(
                np.vstack([null / root, penalty]), np.vstack([null_y / root, penalty_y])
            )
        if not base.df_resid:
            return _least_squares(penalty, penalty_y)

        lengths = column_lengths(columns)
        lengths[lengths == 0] = 1.0
        solution, undetermined = general_solution(null / lengths, null_y, 10 * base.zero)
        solution = solution / lengths[:, None]
        undetermined = undetermined / lengths[:, None]
        if undetermined.shape[1] == 0:
            return solution
        steps = _least_squares(mul(penalty, undetermined), penalty_y - mul(penalty, solution))
        return solution + mul(undetermined, steps)


def _least_squares(system: Array, wanted: Array) -> Array:
    from scipy.linalg import lstsq

    lengths = column_lengths(system)
    return lstsq(system / lengths, wanted, lapack_driver="gelsy")[0] / lengths[:, None]
