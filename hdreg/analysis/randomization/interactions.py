"""The treatment's coefficient when several columns change with each assignment.

Let N0 and P0 belong to the model without those columns Z, and r = y - Z c. The fit with them
first minimizes r'N0 r, and among those minima r'P0 r plus the squares of the penalized part of c.
With a ridge it minimizes the sum, with r'N0 r divided by the ridge. So a draw needs no refit.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import Preparation
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, less_projection, mul, thin_qr
from hdreg.numerics.rank import general_solution, orthonormal_basis
from hdreg.numerics.rounding import TINY, is_rounding, rank_tolerance
from hdreg.storage.interface import block_moments


class JointRedraw:
    """The treatment's coefficient under re-drawn columns Z, without refitting the other columns.

    `base` is the design without Z, and `targets` (n, t) holds the unweighted responses. Z has
    `free` unpenalized columns first, and the treatment is the one at `position`. The others
    are scaled by `prepare`, as they are in the fit.
    """

    def __init__(
        self, base: Factorization, targets: Floats, free: int, position: int, prepare: Preparation
    ) -> None:
        self._prepare = prepare
        self._base, self._free, self._position = base, free, position
        values, vectors = base.spectrum()
        self._half = vectors / np.sqrt(values + base.ridge)  # P0 = half @ half.T
        self._targets = self._images(base.free.split(targets)[0])

    def _images(self, partialled: Floats) -> tuple[Floats, Floats]:
        """Two images of each partialled column v, whose squared lengths are v'N0 v and v'P0 v.

        The first has no rows if the base model interpolates, as N0 is then zero.
        """
        null = self._base.N.dot(partialled) if self._base.df_resid else partialled[:0]
        ranged = mul(self._half.T, partialled)
        return null, ranged

    def statistics(self, draws: Floats) -> Iterator[Floats]:
        """The treatment's coefficient (t,) for each target, for each Z in `draws` (draws, n, k).

        Z is unweighted. A draw is skipped if the other free terms absorb the treatment. Z's free
        columns are made orthonormal with the treatment partialled on the others, which only
        rescales its coefficient.
        """
        base = self._base
        rule = 10 * rank_tolerance(base.n, 1)
        for Z in draws:
            free, penalized = Z[:, : self._free], Z[:, self._free :]
            lengths = np.maximum(column_lengths(base.free.weigh(free)), TINY)
            partialled = base.free.split(free)[0] / lengths
            others = orthonormal_basis(np.delete(partialled, self._position, axis=1), rule)
            treatment = less_projection(partialled[:, self._position], others)
            remaining_length = float(column_lengths(treatment))
            if is_rounding(remaining_length, beside=1.0, rule=rule):
                continue
            penalized = self._prepare.split(penalized, block_moments(penalized))[0]
            if penalized.shape[1] > len(Z):  # only their Gram matrix matters
                penalized = thin_qr(penalized.T)[1].T
            columns = np.column_stack([treatment / remaining_length, others, penalized])
            coefficients = self._solve(columns, free=1 + others.shape[1])
            yield coefficients[0] / (remaining_length * lengths[self._position])

    def _solve(self, columns: Floats, free: int) -> Floats:
        """The coefficients c (k, t) of the partialled `columns` (n, k), for each target.

        The first `free` columns are unpenalized. With a ridge, or if N0 is zero, the problem at the
        top of this module is one of least squares. Otherwise r'N0 r is minimized first, and the
        penalty then chooses along the directions that this leaves undetermined.
        """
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


def _least_squares(system: Floats, wanted: Floats) -> Floats:
    """The least-squares solution x of system @ x = wanted.

    The columns are scaled to length one for the solver, so that their units do not decide its rank.
    """
    from scipy.linalg import lstsq

    lengths = column_lengths(system)
    return lstsq(system / lengths, wanted, lapack_driver="gelsy")[0] / lengths[:, None]
