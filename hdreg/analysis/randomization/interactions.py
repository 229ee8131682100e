"""The treatment's coefficient when several columns change with each assignment.

Let N0 and P0 belong to the model without those columns Z, and r = y - Z c. The fit with them
first minimizes r'N0 r, and among those minima r'P0 r plus the squares of the penalized part of c.
With a ridge it minimizes the sum, with r'N0 r divided by the ridge. So a draw needs no refit.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hdreg.analysis.randomization.statistic import Randomization, randomization_from
from hdreg.design.redraw import Redraw
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import Preparation
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.numerics.blas import column_lengths, less_projection, mul, scale_rows, thin_qr
from hdreg.numerics.blocks import BLOCK_CELLS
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

        Z is unweighted. A draw is skipped if the other free terms absorb the treatment.
        """
        for _, _, coefficients, length in self._refits(draws):
            yield coefficients[0] / length

    def scores(self, draws: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The numerators (t,) and the rows' scores (n, t) of the t statistics, for each Z.

        Where the refit has residuals, the scores are those times the treatment's own residual.
        Otherwise they are P0 r times the partialled treatment.
        """
        base = self._base
        null_y, ranged_y = self._targets
        for columns, free, coefficients, _ in self._refits(draws):
            null, ranged = self._images(columns)
            left_of_y = null_y - mul(null, coefficients)
            if base.df_resid and not base.ridge:
                own = _beyond_the_others(null, column_lengths(columns), base.zero)
                if not is_rounding(column_lengths(own), beside=1.0, rule=10 * base.zero):
                    yield coefficients[0] * (own @ own), scale_rows(own, left_of_y)
                    continue
            residuals = mul(self._half, ranged_y - mul(ranged, coefficients))
            system = np.vstack([ranged, np.eye(ranged.shape[1])[free:]])
            if base.ridge and base.df_resid:
                system = np.vstack([system, null / np.sqrt(base.ridge)])
                residuals += left_of_y / base.ridge
            own = _beyond_the_others(system, column_lengths(system), base.zero)
            yield coefficients[0] * (own @ own), scale_rows(columns[:, 0], residuals)

    def _refits(self, draws: Floats) -> Iterator[tuple[Floats, int, Floats, float]]:
        """Each draw's columns (n, k), how many are free, their coefficients (k, t), and a length.

        All are partialled. The free ones are made orthonormal, with the treatment first and
        partialled on the others. That divides it by the length.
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
            count = 1 + others.shape[1]
            coefficients = self._solve(columns, free=count)
            yield columns, count, coefficients, remaining_length * lengths[self._position]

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


def _beyond_the_others(columns: Floats, lengths: Floats, zero: float) -> Floats:
    """The residual of the first of the `columns` on the others, which are judged by `lengths`."""
    others = orthonormal_basis(columns[:, 1:] / np.maximum(lengths[1:], TINY), 10 * zero)
    return less_projection(columns[:, 0], others)


def _least_squares(system: Floats, wanted: Floats) -> Floats:
    """The least-squares solution x of system @ x = wanted.

    The columns are scaled to length one for the solver, so that their units do not decide its rank.
    """
    from scipy.linalg import lstsq

    lengths = column_lengths(system)
    return lstsq(system / lengths, wanted, lapack_driver="gelsy")[0] / lengths[:, None]


def joint_redraw(est: Estimation, position: int, changing: Positions, y: Floats) -> JointRedraw:
    """The refits in which the columns at the ascending positions `changing` are re-drawn.

    The treatment is at `position` among the model's. The targets are `y` (n,) and the treatment.
    """
    sample = est.sample
    unchanged = np.delete(np.arange(len(sample.labels)), changing)
    base = est.refit(sample.only(unchanged)).design
    targets = np.column_stack([y, sample.columns(np.array([position]))])
    free_count = int((changing < sample.m).sum())
    as_fitted = est.design.controls.preparation_of(changing[free_count:] - sample.m)
    prepare = replace(as_fitted, free=base.free)
    return JointRedraw(base, targets, free_count, changing.tolist().index(position), prepare)


def randomize_jointly(
    est: Estimation, position: int, redraw: Redraw, batches: Iterator[Array]
) -> Randomization:
    """The randomization distribution of a treatment from which other columns are built too.

    The treatment is the free column at `position`, and `redraw` rebuilds all the columns that read
    it. `batches` yields assignments (n, draws), as codes of the treatment's values. The model
    without those columns is fitted once, and each draw enters it as a low-rank update.
    """
    joint = joint_redraw(est, position, redraw.positions, est.sample.y)
    step = max(1, BLOCK_CELLS // (est.design.n * len(redraw.positions)))
    statistics: list[Floats] = []
    for drawn in batches:
        for start in range(0, drawn.shape[1], step):
            statistics += joint.statistics(redraw.with_codes(drawn.T[start : start + step]))
    return randomization_from(est.fit, position, np.reshape(statistics, (-1, 2)))
