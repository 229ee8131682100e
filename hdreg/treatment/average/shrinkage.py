"""The posterior of the interactions' coefficients, when they are too many for least squares.

Beyond the free terms, and with the variances in units of the noise's,

    y = X a + W b + F c + Z d + Q h + noise,    b ~ N(0, g0),   d ~ N(0, g1),   h ~ N(0, g2)

X holds the treatment and the strong confounders. F, Z and Q are the interactions with the free
terms, with all the controls and with the strong ones; a and c have flat priors. g0 is set to a
likely value, and g1 and g2 are averaged over a grid, in which some of the prior lies on 0.

Gains often follow the chance of treatment, and shrinking that direction like any other is a bias.
So Q has a last column for it, whose variance is either 0 or a multiple of g1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from hdreg.numerics.arrays import Array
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
    """All weighted, and less the free terms. The directions' eigenvalues sum to the rows."""

    outcome: Array
    directions: Directions  # of W
    unshrunk: Array  # X, and then F
    weak: Array  # Z
    strong: Array  # Q


@dataclass(frozen=True)
class Coefficients:
    unshrunk: Array
    weak: Array
    strong: Array


class _Products:
    """Those of Z, Q and y in the metric that X, F and W leave, with Z turned so that Z'Z = diag."""

    def __init__(self, weak: Array, strong: Array, outcome: Array) -> None:
        values, self.rotation = eigen(lower_gram(weak.T), overwrite=True)
        self.ZZ = np.maximum(values, 0.0)
        self.ZQ = mul(self.rotation.T, mul(weak.T, strong))
        self.Zy = mul(self.rotation.T, mul(weak.T, outcome))
        self.QQ = mul(strong.T, strong)
        self.Qy = mul(strong.T, outcome)
        self.yy = float(outcome @ outcome)


class _GivenRatios:
    """The ridge regression on Z and Q for one variance of d and one for each entry of h."""

    def __init__(self, products: _Products, weak: float, strong: Array, df: int) -> None:
        self.weak = weak
        self._ZQ = ZQ = products.ZQ
        self.of_weak = weak / (1 + weak * products.ZZ)
        beyond_weak = products.QQ - ZQ.T @ scale_rows(self.of_weak, ZQ)
        system = np.eye(len(beyond_weak)) + scale_rows(strong, beyond_weak)
        self._of_strong = np.linalg.solve(system, np.diag(strong))

        right = np.append(products.Zy, products.Qy)
        self.mean = self.solve(right)
        squares = max(products.yy - right @ self.mean, CANCELLED * products.yy)
        self.noise = squares / df
        log_determinant = np.log1p(weak * products.ZZ).sum() + np.linalg.slogdet(system)[1]
        self.log_likelihood = -(df * np.log(squares) + log_determinant) / 2
        self.fitted_df = self.of_weak @ products.ZZ + np.sum(self._of_strong * beyond_weak)

    def solve(self, right: Array) -> Array:
        """The coefficients' posterior covariance over the noise's variance, times a vector."""
        for_weak, for_strong = np.split(right, [len(self.of_weak)])
        strong = self._of_strong @ (for_strong - self._ZQ.T @ (self.of_weak * for_weak))
        return np.append(self.of_weak * (for_weak - self._ZQ @ strong), strong)


def _prior(ratios: Array) -> list[tuple[float, float]]:
    """(ratio, probability). Beside 0, the share g / (1 + g) has an arcsine distribution."""
    density = np.sqrt(ratios) / (1 + ratios)
    masses = (1 - _NO_VARIATION) * density / density.sum()
    return [(0.0, _NO_VARIATION), *zip(ratios, masses, strict=True)]


def _grid(strong_controls: int) -> Iterator[tuple[float, Array, float]]:
    """Each point's variance of d, its variances of h, and its prior probability."""
    of_strong = _prior(_STRONG_RATIOS) if strong_controls else [(0.0, 1.0)]
    for point in product(_prior(_WEAK_RATIOS), of_strong, _ALONG_CHANCE.items()):
        (weak, strong, multiple), probabilities = zip(*point, strict=True)
        variances = np.append(np.full(strong_controls, strong), multiple * weak)
        yield weak, variances, math.prod(probabilities)


class Shrinkage:
    """The posterior at one g0."""

    def __init__(self, regression: Regression, ratio: float) -> None:
        self._regression = regression
        signal = ratio * regression.directions.values
        self._removed = 1 - (1 + signal) ** -0.5
        self._basis, self._triangle = thin_qr(self._whitened(regression.unshrunk))
        self._weak, self._strong, self._outcome = (
            less_projection(self._whitened(columns), self._basis)
            for columns in (regression.weak, regression.strong, regression.outcome)
        )
        products = _Products(self._weak, self._strong, self._outcome)
        self._rotation = products.rotation

        df = regression.directions.count - self._basis.shape[1]
        self._grid = []
        log_mass = []
        for weak, strong, probability in _grid(self._strong.shape[1] - 1):
            point = _GivenRatios(products, weak, strong, df)
            self._grid.append(point)
            log_mass.append(point.log_likelihood + np.log(probability))
        self._mass = special.softmax(log_mass)
        log_determinant = np.log1p(signal).sum() + np.log(self._triangle.diagonal() ** 2).sum()
        self.log_evidence = float(special.logsumexp(log_mass) - log_determinant / 2)

    @classmethod
    def likeliest(cls, regression: Regression) -> Shrinkage:
        """Climb from g0 = 1, upwards or else downwards. Each step costs an eigendecomposition."""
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

    def _whitened(self, columns: Array) -> Array:
        """Times (I + g0 W W')^(-1/2)."""
        vectors = self._regression.directions.vectors
        return columns - mul(vectors, scale_rows(self._removed, mul(vectors.T, columns)))

    def _unrotated(self, stacked: Array) -> tuple[Array, Array]:
        weak, strong = np.split(stacked, [len(self._rotation)])
        return mul(self._rotation, weak), strong

    @property
    def fitted_df(self) -> float:
        """The degrees of freedom that Z and Q take."""
        return float(self._mass @ [point.fitted_df for point in self._grid])

    @property
    def noise(self) -> float:
        return float(self._mass @ [point.noise for point in self._grid])

    def mean(self) -> Coefficients:
        regression = self._regression
        weak, strong = self._unrotated(self._mass @ [point.mean for point in self._grid])
        rest = regression.outcome - mul(regression.weak, weak) - mul(regression.strong, strong)
        unshrunk = solve_triangular(self._triangle, mul(self._basis.T, self._whitened(rest)))
        return Coefficients(unshrunk, weak, strong)

    def residuals(self, mean: Coefficients) -> Array:
        """The posterior mean of the noise."""
        fitted = mul(self._weak, mean.weak) + mul(self._strong, mean.strong)
        return self._whitened(self._outcome - fitted)

    def total_variance(self, multipliers: Array, squares: float) -> float:
        """The sum of the variances of these rows times d, given h.

        With the directions that Z lacks, where the prior stands, the rows have these `squares`.
        """
        seen = column_squares(mul(multipliers, self._rotation))
        unseen = squares - seen.sum()
        variances = [x.noise * (x.of_weak @ seen + x.weak * unseen) for x in self._grid]
        return float(self._mass @ variances)

    def combination(self, multipliers: Coefficients) -> tuple[float, Array]:
        """Of the coefficients times these multipliers: the variance, and the mean's row weights."""
        regression = self._regression
        # The unshrunk ones are fitted to what the others leave, so those count through them too.
        direct = mul(self._basis, solve_triangular(self._triangle, multipliers.unshrunk, trans="T"))
        on_rows = self._whitened(direct)
        of_weak = mul(self._rotation.T, multipliers.weak - mul(regression.weak.T, on_rows))
        right = np.append(of_weak, multipliers.strong - mul(regression.strong.T, on_rows))

        solved = np.array([point.solve(right) for point in self._grid])
        noises = np.array([point.noise for point in self._grid])
        means = np.array([point.mean @ right for point in self._grid])
        within = noises * (solved @ right + direct @ direct)
        between = (means - self._mass @ means) ** 2
        weak, strong = self._unrotated(self._mass @ solved)
        weights = self._whitened(direct + mul(self._weak, weak) + mul(self._strong, strong))
        return float(self._mass @ (within + between)), weights
