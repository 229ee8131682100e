"""The default method: a ridge that shrinks the interpolator towards a time-series model.

The donors' later changes are regressed on their earlier differences, with an intercept, and the
fit is applied to the treated units. With X the donors' centred rows and Psi the prior's scale,
the regression is read off the blocks of c Psi + X'X. As the strength c falls it interpolates, and
as c grows it becomes the time-series forecast. Donors that are noisier than the treated units
count less, and the strengths are averaged by the donors' leave-one-out errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, row_squares, scale_rows
from hdreg.numerics.rounding import EPS, INPUT, TINY, is_rounding
from hdreg.synth.prior import prior_scale
from hdreg.synth.synthesis import Synthesis, Synthesizer

STRENGTHS = np.logspace(-1, 3, 13)
_PERIODS_OF_DOUBT = 4  # a unit's variance is shrunk to the typical one, as if by this many periods
_CARRIED_OVER = 0.75  # the elasticity of a unit's later variance to its earlier one
_SHARPNESS = 1 / 4  # per donor. The likelihood's 1/2 would trust a noisy choice of strength too far
_LEAST_SQUARE = 1e-6  # of the mean one, so that a donor at the very centre has a logarithm


def relative_variances(squares: Array, of_donors: Array, periods: int) -> Array:
    """From units' mean squares over some periods: their variances over the typical donor's."""
    floor = _LEAST_SQUARE * of_donors.mean() + TINY
    typical = np.exp(np.mean(np.log(of_donors + floor)))
    return (_PERIODS_OF_DOUBT + periods * (squares + floor) / typical) / (
        _PERIODS_OF_DOUBT + periods
    )


@dataclass(frozen=True)
class RidgeFit:
    """Of the regression, as a mean over several strengths."""

    coefficients: Array  # earlier differences x later periods
    donor_weights: Array  # behind the prediction for the treated units' mean
    loo: Array  # donors x later periods
    leverages: Array  # of the donors
    treated_leverage: float  # the variance of that prediction, over a typical unit's


class GeneralizedRidge:
    """Weighted, of `changes` on `differences` and an intercept, under any strength.

    `prior` is Psi for the differences, and `prior_cross` between them and the changes. With
    V'(X'X)V = diag(s) and V' Psi V = I, every inverse is V diag(1 / (s + c)) V'.
    """

    def __init__(
        self,
        differences: Array,
        changes: Array,
        precisions: Array,
        prior: Array,
        prior_cross: Array,
    ) -> None:
        self._precisions = precisions
        self._shares = precisions / precisions.sum()
        self._centre = mul(differences.T, self._shares)
        self._changes = changes - mul(changes.T, self._shares)
        centred = differences - self._centre
        products = mul(centred.T, scale_rows(precisions, centred))
        self._values, self._vectors = _eigenpairs(products, prior)
        self._rotated = mul(centred, self._vectors)
        self._squares = self._rotated**2
        self._cross = mul(self._rotated.T, scale_rows(precisions, self._changes))
        self._prior_cross = mul(self._vectors.T, prior_cross)

    def _inverses(self, strengths: Array) -> tuple[Array, Array]:
        """Of s + c, and the donors' leverages. Both have a column for each strength."""
        inverses = 1 / np.add.outer(self._values, strengths)
        of_slopes = scale_rows(self._precisions, mul(self._squares, inverses))
        return inverses, self._shares[:, None] + of_slopes

    def loo_errors(self, strengths: Array) -> Array:
        """Under each, the weighted sum of squared LOO residuals of the donors' mean change."""
        inverses, leverages = self._inverses(strengths)
        pulls = np.outer(self._prior_cross.mean(axis=1), strengths)
        slopes = inverses * (self._cross.mean(axis=1, keepdims=True) + pulls)
        residuals = self._changes.mean(axis=1, keepdims=True) - mul(self._rotated, slopes)
        return mul((residuals / _slack(leverages)).T ** 2, self._precisions)

    def mixture(self, strengths: Array, shares: Array, treated: Array) -> RidgeFit:
        """The mean of the fits under these strengths. `treated` holds the mean differences."""
        inverses, leverages = self._inverses(strengths)
        slopes = [
            scale_rows(inverse, self._cross + strength * self._prior_cross)
            for inverse, strength in zip(inverses.T, strengths, strict=True)
        ]
        fitted = np.hsplit(mul(self._rotated, np.hstack(slopes)), len(strengths))
        factors = shares / _slack(leverages)
        loo = sum(scale_rows(factors[:, at], self._changes - one) for at, one in enumerate(fitted))
        own = mul(self._vectors.T, treated - self._centre)
        solved = mul(inverses, shares) * own
        return RidgeFit(
            mul(self._vectors, np.tensordot(shares, slopes, 1)),
            self._shares + self._precisions * mul(self._rotated, solved),
            np.asarray(loo),
            mul(leverages, shares),
            1 / self._precisions.sum() + float(solved @ own),
        )


def _slack(leverages: Array) -> Array:
    return np.maximum(1 - leverages, EPS)


def _eigenpairs(products: Array, prior: Array) -> tuple[Array, Array]:
    if len(prior) == 0:  # one earlier period has no differences
        return np.zeros(0), prior
    values, vectors = scipy.linalg.eigh(products, prior, driver="gv", check_finite=False)
    return np.maximum(values, 0.0), vectors


def shares_by_error(errors: Array, donors: int) -> Array:
    logs = np.log(errors + TINY)
    odds = np.exp(-_SHARPNESS * donors * (logs - logs.min()))
    return odds / odds.sum()


def relative_noise(treated: int, donors: int) -> float:
    """Of a cohort's mean gap, over one unit's. A cohort shares its bias, so it is shrunk less."""
    return (1 / treated + 1 / donors) / (1 + 1 / donors)


class Ridge(Synthesizer):
    def __init__(self, donors: Array) -> None:
        super().__init__(donors)
        differences = np.diff(donors)
        differences -= differences.mean(axis=0)
        size = np.sqrt(np.mean(differences**2))
        self._are_parallel = is_rounding(size, np.abs(donors).max(), INPUT)
        self._size = 1.0 if self._are_parallel else size
        periods = differences.shape[1]
        scale = np.eye(periods) if self._are_parallel else _robust_prior(differences / size)
        self._of_levels = np.pad(scale.cumsum(axis=0).cumsum(axis=1), (1, 0))

    def _prior(self, order: Array, earlier: int) -> tuple[Array, Array]:
        """Psi for the earlier differences, and between them and the later changes."""
        with_levels = np.diff(self._of_levels[np.ix_(order[:earlier], order)], axis=0)
        return _differences_and_changes(with_levels, earlier)

    def _variances(self, of_donors: Array, of_treated: Array, prior: Array) -> tuple[Array, Array]:
        """Each unit's, by the Mahalanobis length of its earlier differences under the prior."""
        count, periods = of_donors.shape
        if periods == 0 or self._are_parallel:
            return np.ones(count), np.ones(len(of_treated))
        centred = np.vstack([of_donors, of_treated]) - _robust_centre(of_donors)[0]
        factor = scipy.linalg.cholesky(prior, lower=True, check_finite=False)
        white = scipy.linalg.solve_triangular(factor, centred.T, lower=True, check_finite=False)
        squares = row_squares(white.T)
        variances = relative_variances(squares, squares[:count], periods)
        return variances[:count], variances[count:]

    def fit(self, treated: Array, earlier: Array, later: Array) -> Synthesis:
        order = np.append(earlier, later)
        donors, treated = self.donors[:, order], treated[:, order]
        differences, changes = _differences_and_changes(donors / self._size, len(earlier))
        own = np.diff(treated[:, : len(earlier)]) / self._size
        prior, prior_cross = self._prior(order, len(earlier))
        variances, treated_variances = self._variances(differences, own, prior)
        precisions = np.minimum(max(treated_variances.mean(), 1.0) / variances, 1.0)

        regression = GeneralizedRidge(differences, changes, precisions, prior, prior_cross)
        shares = shares_by_error(regression.loo_errors(STRENGTHS), len(donors))
        strengths = STRENGTHS * relative_noise(len(treated), len(donors))
        fit = regression.mixture(strengths, shares, own.mean(axis=0))

        padded = np.pad(fit.coefficients, ((1, 1), (0, 0)))
        period_weights = -np.diff(padded, axis=0)  # from differences to levels
        period_weights[-1] += 1  # as a change is from the last earlier period
        apart = treated - mul(donors.T, precisions) / precisions.sum()
        placebos = self._size * fit.loo
        later_variances = variances**_CARRIED_OVER
        studentized = np.sqrt(_slack(fit.leverages) / later_variances)
        of_noise = np.sum(fit.donor_weights**2 / precisions)
        return Synthesis(
            gaps=apart[:, len(earlier) :] - mul(apart[:, : len(earlier)], period_weights),
            donor_weights=fit.donor_weights,
            period_weights=period_weights,
            placebos=placebos,
            noise=scale_rows(studentized, placebos),
            donor_variances=later_variances,
            treated_variance=float(np.mean(treated_variances**_CARRIED_OVER)),
            extrapolation=max(fit.treated_leverage - of_noise, 0.0),
        )


def _differences_and_changes(paths: Array, earlier: int) -> tuple[Array, Array]:
    """Between the earlier periods; and of each later one from the last of those."""
    return np.diff(paths[:, :earlier]), paths[:, earlier:] - paths[:, [earlier - 1]]


def _robust_centre(rows: Array) -> tuple[Array, Array]:
    """The mean in which each row counts by its precision, and those precisions."""
    squares = row_squares(rows - rows.mean(axis=0))
    precisions = 1 / relative_variances(squares, squares, rows.shape[1])
    return mul(rows.T, precisions) / precisions.sum(), precisions


def _robust_prior(differences: Array) -> Array:
    """So that a few wild donors do not choose the model for all."""
    centre, precisions = _robust_centre(differences)
    return prior_scale(scale_rows(np.sqrt(precisions), differences - centre))
