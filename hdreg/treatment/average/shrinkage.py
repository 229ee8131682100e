"""The posterior of the interactions' coefficients, when they are too many for least squares.

With the free terms partialled out, and the variances in units of the noise's,

    y = X a + W b + F c + Z d + Q h + noise,    b ~ N(0, g0),   d ~ N(0, g1),   h ~ N(0, g2)

X holds the treatment and the strong confounders. F, Z and Q are the interactions with the free
terms, with all the controls (weak) and with the strong ones; a and c have flat priors. g0 is set to
a likely value, and g1 and g2 are averaged over a grid, in which some of the prior lies on 0.

Gains often follow the chance of treatment, and shrinking that direction like any other is a bias.
So X has an index of that chance, and Q has its interaction as a last column, whose variance is
either 0 or a multiple of g1.

Whitening by V^(-1/2), for V = I + g0 W W', integrates out b. Taking residuals on the whitened X and
F integrates out a and c. That leaves a ridge regression on Z and Q at each point of the grid.
See docs/methods.md, "The adaptive average".
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import (
    column_squares,
    eigen,
    less_projection,
    lower_gram,
    mul,
    scale_rows,
    thin_qr,
)
from hdreg.numerics.rounding import CANCELLED
from hdreg.treatment.directions import Directions

_WEAK_RATIOS = 2.0 ** np.arange(-6, 13)
_STRONG_RATIOS = 4.0 ** np.arange(-3, 7)
_NO_VARIATION = 0.5  # the prior probability that a ratio is 0
_ALONG_CHANCE = {0.0: 0.3, 9.0: 0.7}  # that multiple, with its probability. Tuned by simulation
_STEP = 3.0  # the factor between the values of g0 that are tried, from 1
_MOST_STEPS = {_STEP: 10, 1 / _STEP: 6}
_LEAST_GAIN = 0.25  # in the log of the evidence, for a step to be taken


@dataclass(frozen=True)
class Regression:
    """The outcome and the regressors of the module's model, all partialled and with n rows."""

    outcome: Floats  # y
    directions: Directions  # of W, scaled so that the eigenvalues sum to n
    unshrunk: Floats  # X, and then F
    weak: Floats  # Z
    strong: Floats  # Q
    indices: int = 1  # the last columns of Q, which are those of chances


@dataclass(frozen=True)
class Coefficients:
    """A number for each column of a `Regression`: its coefficient, or a multiplier of that."""

    unshrunk: Floats  # for a, and then c
    weak: Floats  # for d
    strong: Floats  # for h


class _Products:
    """The cross products of Z, Q and y, which every point of the grid shares.

    All three come whitened, and as residuals on X and F. Z is replaced by Z @ `rotation`, for the
    eigenvectors of Z'Z. So `ZZ` is just a diagonal, and no g1 needs a large solve.
    """

    def __init__(self, weak: Floats, strong: Floats, outcome: Floats) -> None:
        values, self.rotation = eigen(lower_gram(weak.T), overwrite=True)
        self.ZZ = np.maximum(values, 0.0)
        self.ZQ = mul(self.rotation.T, mul(weak.T, strong))
        self.Zy = mul(self.rotation.T, mul(weak.T, outcome))
        self.QQ = mul(strong.T, strong)
        self.Qy = mul(strong.T, outcome)
        self.yy = float(outcome @ outcome)


class _GivenRatios:
    """The ridge regression of y on U = [Z, Q] at one point of the grid.

    The prior variances, in a diagonal G, are `weak_ratio` for all of d and `strong_ratios` for each
    entry of h. `df` counts the directions that X and F leave. With C = (G^-1 + U'U)^-1,

        mean = C U'y,    RSS = y'y - y'U mean,    noise_variance = RSS / df
        log_likelihood = -(df log RSS + log |I + G U'U|) / 2

    `mean` stacks the rotated d on h. As Z'Z is diagonal, d is eliminated first, which leaves a
    small system for h. G is never inverted, so a variance may be 0. `fitted_df` adds the degrees of
    freedom of the ridge on Z alone, and those of Q given Z.
    """

    def __init__(
        self, products: _Products, weak_ratio: float, strong_ratios: Floats, df: int
    ) -> None:
        self.weak_ratio = weak_ratio
        self._ZQ = ZQ = products.ZQ
        # The posterior variances of d given h, and the posterior covariance of h, over the noise's.
        self.weak_variances = weak_ratio / (1 + weak_ratio * products.ZZ)
        QQ_given_weak = products.QQ - ZQ.T @ scale_rows(self.weak_variances, ZQ)
        system = np.eye(len(QQ_given_weak)) + scale_rows(strong_ratios, QQ_given_weak)
        self._strong_covariance = np.linalg.solve(system, np.diag(strong_ratios))

        Uy = np.append(products.Zy, products.Qy)
        self.mean = self.solve(Uy)
        rss = max(products.yy - Uy @ self.mean, CANCELLED * products.yy)
        self.noise_variance = rss / df
        log_determinant = np.log1p(weak_ratio * products.ZZ).sum() + np.linalg.slogdet(system)[1]
        self.log_likelihood = -(df * np.log(rss) + log_determinant) / 2
        weak_df = self.weak_variances @ products.ZZ
        self.fitted_df = weak_df + np.sum(self._strong_covariance * QQ_given_weak)

    def solve(self, vector: Floats) -> Floats:
        """The product C @ vector, for the posterior covariance C of (d, h) over the noise variance.

        Both the vector and the result stack the rotated d's entries on h's. The part for h is
        solved first, with d eliminated, and that for d follows from it.
        """
        for_weak, for_strong = np.split(vector, [len(self.weak_variances)])
        weak_alone = self.weak_variances * for_weak
        strong = self._strong_covariance @ (for_strong - self._ZQ.T @ weak_alone)
        weak = self.weak_variances * (for_weak - self._ZQ @ strong)
        return np.append(weak, strong)


def _prior(ratios: Floats) -> list[tuple[float, float]]:
    """The prior of a variance g, as pairs (g, probability) for 0 and for each of the `ratios`.

    0 has the probability 1/2. The ratios are evenly spaced in log g, so masses in proportion to
    sqrt(g) / (1 + g) give the share g / (1 + g) an arcsine distribution.
    """
    density = np.sqrt(ratios) / (1 + ratios)
    masses = (1 - _NO_VARIATION) * density / density.sum()
    return [(0.0, _NO_VARIATION), *zip(ratios, masses, strict=True)]


def _grid(strong_controls: int, indices: int) -> Iterator[tuple[float, Floats, float]]:
    """Each point of the grid, as the variance g1 of d, the variances of h, and a prior probability.

    h has an entry with the variance g2 for each of the `strong_controls`, and then one for each of
    the `indices`, with 0 or 9 g1. The three choices are independent a priori.
    """
    strong_prior = _prior(_STRONG_RATIOS) if strong_controls else [(0.0, 1.0)]
    for point in product(_prior(_WEAK_RATIOS), strong_prior, _ALONG_CHANCE.items()):
        (g1, g2, multiple), probabilities = zip(*point, strict=True)
        variances = np.repeat([g2, multiple * g1], [strong_controls, indices])
        yield g1, variances, math.prod(probabilities)


class Shrinkage:
    """The posterior of a `regression` at g0 = `ratio`: a mixture of ridges over g1 and g2.

    A point's mass is its prior probability times its REML likelihood. `log_evidence` is the log of
    their total, with the terms -(log |V| + log |[X, F]'V^-1 [X, F]|) / 2 that depend on g0 alone.
    So it can be compared across g0.
    """

    def __init__(self, regression: Regression, ratio: float) -> None:
        self._regression = regression
        signal = ratio * regression.directions.values
        self._removed = 1 - (1 + signal) ** -0.5  # the share of each direction that whitening takes
        self._basis, self._triangle = thin_qr(self._whitened(regression.unshrunk))
        self._weak, self._strong, self._outcome = (
            less_projection(self._whitened(columns), self._basis)
            for columns in (regression.weak, regression.strong, regression.outcome)
        )
        products = _Products(self._weak, self._strong, self._outcome)
        self._rotation = products.rotation

        df = regression.directions.count - self._basis.shape[1]
        strong_controls = self._strong.shape[1] - regression.indices
        self._points = []
        log_mass = []
        for weak_ratio, strong_ratios, probability in _grid(strong_controls, regression.indices):
            point = _GivenRatios(products, weak_ratio, strong_ratios, df)
            self._points.append(point)
            log_mass.append(point.log_likelihood + np.log(probability))
        self._mass = special.softmax(log_mass)
        log_determinant = np.log1p(signal).sum() + np.log(self._triangle.diagonal() ** 2).sum()
        self.log_evidence = float(special.logsumexp(log_mass) - log_determinant / 2)

    @classmethod
    def likeliest(cls, regression: Regression) -> Shrinkage:
        """The posterior at the g0 that a short climb of the evidence reaches.

        From 1, g0 is multiplied by 3 while the log of the evidence gains 0.25, at most ten times.
        If the first step up fails, it is divided instead, at most six times. The steps are large,
        as each costs an eigendecomposition.
        """
        start = cls(regression, 1.0)
        best = start
        for step, most in _MOST_STEPS.items():
            for taken in range(1, most + 1):
                further = cls(regression, step**taken)
                if further.log_evidence < best.log_evidence + _LEAST_GAIN:
                    break
                best = further
            if best is not start:
                break
        return best

    def _whitened(self, columns: Floats) -> Floats:
        """The product V^(-1/2) @ columns, for V = I + g0 W W' and a vector or matrix with n rows.

        It scales each direction of W by (1 + g0 s)^(-1/2), and leaves all else as it is.
        """
        vectors = self._regression.directions.vectors
        return columns - mul(vectors, scale_rows(self._removed, mul(vectors.T, columns)))

    def _unrotated(self, stacked: Floats) -> tuple[Floats, Floats]:
        """The parts for d and for h of a point's stacked vector, with d back on Z's own columns."""
        weak, strong = np.split(stacked, [len(self._rotation)])
        return mul(self._rotation, weak), strong

    @property
    def fitted_df(self) -> float:
        """The posterior mean of the degrees of freedom that the ridge on Z and Q takes."""
        return float(self._mass @ [point.fitted_df for point in self._points])

    @property
    def noise_variance(self) -> float:
        """The estimate RSS / df of the noise variance, averaged over the grid's posterior."""
        return float(self._mass @ [point.noise_variance for point in self._points])

    def mean(self) -> Coefficients:
        """The posterior mean of the coefficients.

        Those of Z and Q are averaged over the grid. Those of X and F are then generalized least
        squares on y - Z d - Q h, which is linear in d and h.
        """
        regression = self._regression
        weak, strong = self._unrotated(self._mass @ [point.mean for point in self._points])
        remainder = regression.outcome - mul(regression.weak, weak) - mul(regression.strong, strong)
        unshrunk = solve_triangular(self._triangle, mul(self._basis.T, self._whitened(remainder)))
        return Coefficients(unshrunk, weak, strong)

    def residuals(self, mean: Coefficients) -> Floats:
        """The posterior mean (n,) of the noise, from the posterior `mean` of the coefficients.

        It is V^-1 (y - X a - F c - Z d - Q h), which also takes out the posterior mean of W b. The
        stored columns are whitened once already, so one more whitening gives V^-1.
        """
        fitted = mul(self._weak, mean.weak) + mul(self._strong, mean.strong)
        return self._whitened(self._outcome - fitted)

    def total_variance(self, multipliers: Floats, total_squares: float) -> float:
        """The sum, over the rows m of `multipliers`, of the posterior variance of m'd given h.

        The multipliers have a column for each of Z's. But Z omits the combinations of the controls
        that the data cannot see, whose coefficients keep their prior variance g1. `total_squares`
        is the multipliers' sum of squares with those included. The result is averaged over the
        grid.
        """
        seen = column_squares(mul(multipliers, self._rotation))
        unseen = total_squares - seen.sum()
        variances = [
            point.noise_variance * (point.weak_variances @ seen + point.weak_ratio * unseen)
            for point in self._points
        ]
        return float(self._mass @ variances)

    def combination(self, multipliers: Coefficients) -> tuple[float, Floats]:
        """The posterior variance of a combination of coefficients, and its mean's row weights.

        The combination is the sum of the coefficients times their `multipliers`. Its posterior mean
        is u'y for the row weights u (n,), if the grid's masses are held fixed.

        Given d and h, generalized least squares gives the unshrunk part as l'(y - Z d - Q h),
        with the variance l'V l. So d and h have the net multipliers m = (m_d - Z'l, m_h - Q'l), and
        a point of the grid has the variance noise_variance * (m'C m + l'V l). The result is the
        mean of those, plus the variance of the points' means.
        """
        regression = self._regression
        # `direct` is V^(1/2) l, and `unshrunk_row_weights` is l.
        direct = mul(self._basis, solve_triangular(self._triangle, multipliers.unshrunk, trans="T"))
        unshrunk_row_weights = self._whitened(direct)
        net_weak = multipliers.weak - mul(regression.weak.T, unshrunk_row_weights)
        net_strong = multipliers.strong - mul(regression.strong.T, unshrunk_row_weights)
        net = np.append(mul(self._rotation.T, net_weak), net_strong)

        solved = np.array([point.solve(net) for point in self._points])
        noise_variances = np.array([point.noise_variance for point in self._points])
        means = np.array([point.mean @ net for point in self._points])
        within = noise_variances * (solved @ net + direct @ direct)
        between = (means - self._mass @ means) ** 2
        weak, strong = self._unrotated(self._mass @ solved)
        row_weights = self._whitened(direct + mul(self._weak, weak) + mul(self._strong, strong))
        return float(self._mass @ (within + between)), row_weights
