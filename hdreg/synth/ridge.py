"""The default method: a ridge that shrinks the interpolator towards a time-series model.

The donors' later changes are regressed on their earlier differences, with an intercept, and the
fit is applied to the treated units. With X the donors' centred rows and Psi the prior's scale,
the regression is read off the blocks of c Psi + X'X. As the strength c falls it interpolates, and
as c grows it becomes the time-series forecast. Donors that are noisier than the treated units
count less, and the strengths are averaged by the donors' leave-one-out errors.

There are N donors and m treated units. A unit's `differences` (k,) are those between its k + 1
earlier periods, and its `changes` (later,) are its later outcomes less the last earlier one. A
donor's precision p is how much it counts in the regression. See docs/methods.md, "The ridge".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul, row_squares, scale_rows, thin_svd
from hdreg.numerics.rounding import EPS, INPUT, TINY, is_rounding
from hdreg.synth.prior import prior_scale
from hdreg.synth.synthesis import Synthesis, Synthesizer

STRENGTHS = np.logspace(-1, 3, 13)
_PRIOR_PERIODS = 4  # a unit's variance is shrunk to the typical one, as if by this many periods
_CARRIED_OVER = 0.75  # the elasticity of a unit's later variance to its earlier one
_SHARPNESS = 1 / 4  # per donor. The likelihood's 1/2 would trust a noisy choice of strength too far
_LEAST_SQUARE = 1e-6  # of the mean one, so that a donor at the very centre has a logarithm


def relative_variances(squares: Floats, of_donors: Floats, periods: int) -> Floats:
    """Each unit's variance relative to a typical donor's, shrunk towards 1.

    `squares` holds the units' sums of squares q over this many periods, and `of_donors` the donors'
    own, whose geometric mean is g. The variance is (4 + periods * q / g) / (4 + periods), as if
    four typical periods had been seen too. Every sum of squares is first raised by 1e-6 of the
    donors' mean one, so that g is positive. See docs/methods.md, "The ridge".
    """
    floor = _LEAST_SQUARE * of_donors.mean() + TINY
    typical = np.exp(np.mean(np.log(of_donors + floor)))
    observed = periods * (squares + floor) / typical
    return (_PRIOR_PERIODS + observed) / (_PRIOR_PERIODS + periods)


@dataclass(frozen=True)
class RidgeFit:
    """The regression of the changes on the differences, averaged over several strengths."""

    coefficients: Floats  # (k, later)
    donor_weights: Floats  # (N,), behind the prediction for the treated units' mean
    loo: Floats  # (N, later): the donors' LOO residuals
    leverages: Floats  # (N,), of the donors
    treated_leverage: float  # the posterior variance of that prediction, over a typical unit's


class GeneralizedRidge:
    """The ridge regression of `changes` on `differences` and an intercept, at any strength.

    Let X (N, k) and Z (N, later) be those two, centred by the `precisions` p (N,). `prior_root` is
    the lower Cholesky factor of the block Psi_xx (k, k) of the prior's scale, and `prior_cross` is
    Psi_xz (k, later). At the strength c, the slopes are

        B_c = (X' diag(p) X + c Psi_xx)^-1 (X' diag(p) Z + c Psi_xz).

    Let V have a column for each direction in which the donors differ, with V' Psi_xx V = I and
    V'X' diag(p) X V = diag(s). In those directions the inverse is V diag(1 / (s + c)) V', and in
    any others only the prior counts. So one decomposition serves every strength, and the methods
    work with the rotated rows X V.
    """

    def __init__(
        self,
        differences: Floats,
        changes: Floats,
        precisions: Floats,
        prior_root: Floats,
        prior_cross: Floats,
    ) -> None:
        self._precisions = precisions
        self._shares = precisions / precisions.sum()  # of each donor in the means
        self._centre = mul(differences.T, self._shares)
        self._changes = changes - mul(changes.T, self._shares)
        self._root = prior_root
        white = _whitened(prior_root, (differences - self._centre).T).T
        _, values, directions = thin_svd(scale_rows(np.sqrt(precisions), white))
        self._values = values**2
        self._directions = directions  # orthonormal rows U', with V = root^-T U
        self._rotated = mul(white, directions.T)
        self._squares = self._rotated**2
        self._cross = mul(self._rotated.T, scale_rows(precisions, self._changes))
        self._white_prior_cross = _whitened(prior_root, prior_cross)
        self._prior_cross = mul(directions, self._white_prior_cross)

    def _inverses(self, strengths: Floats) -> tuple[Floats, Floats]:
        """The factors 1 / (s + c) (k, strengths), and the donors' leverages (N, strengths).

        Donor i has the leverage p_i / sum p from the intercept, and from the slopes
        p_i sum_j (X V)_ij^2 / (s_j + c).
        """
        inverses = 1 / np.add.outer(self._values, strengths)
        of_slopes = scale_rows(self._precisions, mul(self._squares, inverses))
        return inverses, self._shares[:, None] + of_slopes

    def loo_errors(self, strengths: Floats) -> Floats:
        """The donors' sum of squared LOO residuals, weighted by precision, for each strength.

        The response is a donor's mean change over the later periods. Its LOO residual is its
        residual over 1 - leverage.
        """
        inverses, leverages = self._inverses(strengths)
        pulls = np.outer(self._prior_cross.mean(axis=1), strengths)
        slopes = inverses * (self._cross.mean(axis=1, keepdims=True) + pulls)
        residuals = self._changes.mean(axis=1, keepdims=True) - mul(self._rotated, slopes)
        return mul((residuals / _one_less_leverage(leverages)).T ** 2, self._precisions)

    def mixture(self, strengths: Floats, shares: Floats, treated: Floats) -> RidgeFit:
        """The mean of the fits under these `strengths`, in `shares` that sum to one.

        `treated` (k,) holds the treated units' mean differences, and x is that less the donors'
        centre. With S the mean of the inverses (X' diag(p) X + c Psi_xx)^-1, the donors' weights
        are p / sum p + diag(p) X S x, and the treated leverage is 1 / sum p + x'S x.
        """
        inverses, leverages = self._inverses(strengths)
        slopes = [
            scale_rows(inverse, self._cross + strength * self._prior_cross)
            for inverse, strength in zip(inverses.T, strengths, strict=True)
        ]
        fitted = np.hsplit(mul(self._rotated, np.hstack(slopes)), len(strengths))
        factors = shares / _one_less_leverage(leverages)
        loo = sum(
            scale_rows(factor, self._changes - prediction)
            for factor, prediction in zip(factors.T, fitted, strict=True)
        )
        white_treated = _whitened(self._root, treated - self._centre)
        rotated_treated = mul(self._directions, white_treated)
        solved = mul(inverses, shares) * rotated_treated
        unseen = white_treated - mul(self._directions.T, rotated_treated)  # in no donor's direction
        of_slopes = solved @ rotated_treated + (unseen @ unseen) * np.sum(shares / strengths)
        beyond_prior = np.tensordot(shares, slopes, 1) - self._prior_cross
        white_slopes = self._white_prior_cross + mul(self._directions.T, beyond_prior)
        return RidgeFit(
            coefficients=_whitened(self._root, white_slopes, transposed=True),
            donor_weights=self._shares + self._precisions * mul(self._rotated, solved),
            loo=np.asarray(loo),
            leverages=mul(leverages, shares),
            treated_leverage=1 / self._precisions.sum() + float(of_slopes),
        )


def _one_less_leverage(leverages: Floats) -> Floats:
    """The divisor 1 - h that turns a residual into a LOO residual, kept above 0."""
    return np.maximum(1 - leverages, EPS)


def _whitened(root: Floats, values: Floats, transposed: bool = False) -> Floats:
    """The product root^-1 @ values for a lower triangle (k, k), or root^-T @ values."""
    if len(root) == 0:  # one earlier period has no differences
        return values
    return scipy.linalg.solve_triangular(root, values, int(transposed), True, check_finite=False)


def shares_by_error(errors: Floats, donors: int) -> Floats:
    """Each strength's share in the mixture, in proportion to its LOO error to the power -N / 4.

    N is the number of `donors`. The shares sum to one. Logarithms keep the power from overflowing.
    """
    logs = np.log(errors + TINY)
    odds = np.exp(-_SHARPNESS * donors * (logs - logs.min()))
    return odds / odds.sum()


def relative_noise(treated: int, donors: int) -> float:
    """The variance (1/m + 1/N) / (1 + 1/N) of a cohort's mean gap, relative to one unit's gap.

    It multiplies the strengths, which are chosen for single donors. The mean of m `treated` units
    has less noise than one unit, but no less bias, so it is shrunk less.
    """
    return (1 / treated + 1 / donors) / (1 + 1 / donors)


class Ridge(Synthesizer):
    """The synthetic control by ridge, whose prior is fitted once to all the donors' periods.

    The outcomes are divided by the root mean square of the donors' differences about each period's
    mean. If that is only rounding, the donors are parallel, and the prior is a random walk.
    """

    def __init__(self, donors: Floats) -> None:
        super().__init__(donors)
        differences = np.diff(donors)
        differences -= differences.mean(axis=0)
        size = np.sqrt(np.mean(differences**2))
        self._are_parallel = is_rounding(size, np.abs(donors).max(), INPUT)
        scale: Floats
        if self._are_parallel:
            self._size = 1.0
            scale = np.eye(differences.shape[1])
        else:
            self._size = size
            scale = _robust_prior(differences / size)
        # Psi (periods, periods) for the levels less the first one, which are sums of differences.
        self._of_levels = np.pad(scale.cumsum(axis=0).cumsum(axis=1), (1, 0))

    @staticmethod
    def work_to_set_up(periods: int) -> float:
        return 300.0 * periods**3  # a hundred likelihoods, each with two inverses

    def work_to_fit(self, earlier: int) -> float:
        of_prior = earlier**3 / 2 + 1.5e3 * earlier**2
        return of_prior + super().work_to_fit(earlier)

    def _prior(self, order: Positions, earlier: int) -> tuple[Floats, Floats]:
        """The blocks Psi_xx (k, k) and Psi_xz (k, later), for the differences x and the changes z.

        `order` lists the periods, of which the first `earlier` are the earlier ones. Both x and z
        are contrasts of the levels, so they are applied to each side of the levels' Psi.
        """
        of_levels = self._of_levels[np.ix_(order[:earlier], order)]
        differences_with_levels = np.diff(of_levels, axis=0)
        return _differences_and_changes(differences_with_levels, earlier)

    def _variances(
        self, of_donors: Floats, of_treated: Floats, prior_root: Floats
    ) -> tuple[Floats, Floats]:
        """The relative variances of the donors (N,) and of the treated units (m,).

        `of_donors` (N, k) and `of_treated` (m, k) hold their differences. A unit's sum of squares
        is their squared Mahalanobis length under the prior, about the donors' robust centre. All
        are 1 if there are no differences, or the donors are parallel.
        """
        count, periods = of_donors.shape
        if periods == 0 or self._are_parallel:
            return np.ones(count), np.ones(len(of_treated))
        centred = np.vstack([of_donors, of_treated]) - _robust_centre(of_donors)[0]
        squares = row_squares(_whitened(prior_root, centred.T).T)
        variances = relative_variances(squares, squares[:count], periods)
        return variances[:count], variances[count:]

    def fit(self, treated: Floats, earlier: Positions, later: Positions) -> Synthesis:
        """The cohort's synthetic control, from the donors' regression of changes on differences.

        A donor of relative variance v has the precision
        min(1, max(1, the treated units' mean v) / v). A gap is a treated unit's change less the
        regression's prediction of it, which is averaged over 13 strengths. The placebos are the
        donors' LOO residuals, with the prior, the precisions and the strengths' shares held fixed.
        To studentize them, they are multiplied by sqrt((1 - leverage) / v^0.75).
        See docs/methods.md, "The ridge".
        """
        order = np.append(earlier, later)
        donors, treated = self.donors[:, order], treated[:, order]
        differences, changes = _differences_and_changes(donors / self._size, len(earlier))
        treated_differences = np.diff(treated[:, : len(earlier)]) / self._size
        prior, prior_cross = self._prior(order, len(earlier))
        root = scipy.linalg.cholesky(prior, lower=True, check_finite=False) if len(prior) else prior
        variances, treated_variances = self._variances(differences, treated_differences, root)
        precisions = np.minimum(max(treated_variances.mean(), 1.0) / variances, 1.0)

        regression = GeneralizedRidge(differences, changes, precisions, root, prior_cross)
        shares = shares_by_error(regression.loo_errors(STRENGTHS), len(donors))
        strengths = STRENGTHS * relative_noise(len(treated), len(donors))
        fit = regression.mixture(strengths, shares, treated_differences.mean(axis=0))

        padded = np.pad(fit.coefficients, ((1, 1), (0, 0)))
        period_weights = -np.diff(padded, axis=0)  # from differences to levels
        period_weights[-1] += 1  # as a change is from the last earlier period
        apart = treated - mul(donors.T, precisions) / precisions.sum()  # removes the intercept
        placebos = self._size * fit.loo
        later_variances = variances**_CARRIED_OVER
        studentizing = np.sqrt(_one_less_leverage(fit.leverages) / later_variances)
        # This much of the treated leverage is the donors' noise, and the remainder is shrinkage.
        of_noise = np.sum(fit.donor_weights**2 / precisions)
        return Synthesis(
            gaps=apart[:, len(earlier) :] - mul(apart[:, : len(earlier)], period_weights),
            donor_weights=fit.donor_weights,
            period_weights=period_weights,
            placebos=placebos,
            studentized=scale_rows(studentizing, placebos),
            donor_variances=later_variances,
            treated_variance=float(np.mean(treated_variances**_CARRIED_OVER)),
            extrapolation=max(fit.treated_leverage - of_noise, 0.0),
        )


def _differences_and_changes(paths: Floats, earlier: int) -> tuple[Floats, Floats]:
    """Each row's first differences over its first `earlier` periods, and its later changes.

    A change is a later value less the last earlier one. For `paths` (rows, periods), the shapes
    are (rows, earlier - 1) and (rows, periods - earlier).
    """
    return np.diff(paths[:, :earlier]), paths[:, earlier:] - paths[:, [earlier - 1]]


def _robust_centre(rows: Floats) -> tuple[Floats, Floats]:
    """The mean of the rows (N, k) in which each counts by its precision, and those precisions.

    A precision is 1 over the row's relative variance, from its squared distance to the plain mean.
    """
    squares = row_squares(rows - rows.mean(axis=0))
    precisions = 1 / relative_variances(squares, squares, rows.shape[1])
    return mul(rows.T, precisions) / precisions.sum(), precisions


def _robust_prior(differences: Floats) -> Floats:
    """The prior's scale Psi, fitted to the donors' differences (N, periods - 1) at equal variances.

    Each row is taken about the robust centre, and divided by the root of its relative variance, so
    that a few wild donors do not choose the model for all.
    """
    centre, precisions = _robust_centre(differences)
    return prior_scale(scale_rows(np.sqrt(precisions), differences - centre))
