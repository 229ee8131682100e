"""Two-stage least squares in the inner product that the controls leave (see linalg/submodel.py).

The first stage is the fit with the instruments Z free. With its coefficients pi, the estimate is
the coefficient of Z pi in a second fit. Given the response y - (D - Z pi) tau, that second fit has
the structural residuals, so every covariance of the interpolator serves as it stands.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import special

from hdreg.covariance.interface import Covariance
from hdreg.errors import IdentificationError
from hdreg.iv.estimate import Strength, Unidentified, given_the_others
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.submodel import without
from hdreg.numerics.blas import Array, column_lengths, mul, scale_rows, thin_qr
from hdreg.numerics.rank import correlation, is_singular
from hdreg.numerics.rounding import PROJECTED, is_rounding

WEAK_BELOW = 10.0  # Staiger and Stock's rule
_NO_TEST = 1e30  # a critical value from next to no degrees of freedom


class FirstStage:
    """`design` has the instruments `Z` as its last free columns.

    They are `estimable` if the controls span no combination of them. `covariance` gives that of
    the design's estimates for a response.
    """

    def __init__(
        self,
        design: Factorization,
        Z: Array,
        estimable: bool,
        covariance: Callable[[Array], Covariance],
    ) -> None:
        self.design = design
        self.estimable = estimable
        self.covariance = covariance
        self.count = Z.shape[1]
        self.positions = np.arange(design.m - self.count, design.m)
        self.weights = design.A(self.positions)
        self._Z = Z

    @cached_property
    def gram(self) -> Array:
        """G = Z'N0 Z where the controls leave residuals of Z, and else Z'P0 Z."""
        if self.estimable:  # as in OLS, G is the inverse of A A'
            half = np.linalg.inv(thin_qr(self.weights.T)[1])
            return half @ half.T
        free = self.design.free
        Z = free.weigh(self._Z - self._Z.mean(axis=0) if free.has_constant else self._Z)
        return mul(Z.T, without(self.design, self.positions).range_dot(Z))

    @cached_property
    def gram_root(self) -> Array:
        """R with R'R = G, so that R pi has the length of the instruments' part of a variable."""
        return scipy.linalg.cholesky(self.gram)

    def coefficients(self, responses: Array) -> Array:
        """The instruments', for a response or for each column."""
        return self.design.unpenalized(responses)[-self.count :]

    def fitted(self, D: Array, free_part: Array) -> Array:
        """What stands for D in the second stage. A wide fit's own fitted values would be D."""
        if not self.estimable:
            return free_part
        free = self.design.free
        residuals = self.design.N.dot(free.split(D)[0])
        return D - scale_rows(1 / free.root, residuals)

    def estimates(self, y: Array, D: Array) -> Array:
        """tau = (pi'G pi)^-1 pi'G gamma, where gamma is to y what pi is to D."""
        both = self.coefficients(np.column_stack([y, D]))
        gamma, pi = both[:, 0], both[:, 1:]
        left = self.design.free.split(D)[0]
        largest_possible = np.outer(column_lengths(self.weights.T), column_lengths(left))
        if is_rounding(np.abs(pi), beside=largest_possible).all(axis=0).any():
            raise Unidentified
        products = pi.T @ self.gram @ pi
        if is_singular(correlation(products)):
            raise Unidentified
        return np.linalg.solve(products, pi.T @ self.gram @ gamma)

    def strength(self, D: Array) -> Strength:
        """Montiel Olea and Pflueger's effective F: pi'G pi / tr(V G), under the fit's own V.

        With K instruments and p endogenous columns, it is for each given the others, and times
        K / (K - p + 1).
        """
        pi = self.coefficients(D)
        weights = mul(self.gram_root, self.weights)
        factor = self.count / (self.count - D.shape[1] + 1)
        statistics = []
        for combination in given_the_others(pi.T @ self.gram @ pi).T:
            signal = (pi @ combination) @ self.gram @ (pi @ combination)
            noise = self.covariance(mul(D, combination)).variances(weights).sum()
            all_comply = is_rounding(noise, beside=signal, rule=PROJECTED**2)
            statistics.append(np.inf if all_comply else factor * signal / noise)
        measure = "effective F" if D.shape[1] == 1 else "conditional effective F"
        return Strength(measure, np.array(statistics), WEAK_BELOW)

    def nagar_bias(self, D: Array, residual: Array) -> Array:
        """Of 2SLS: (K - p - 1) (pi'G pi)^-1 cov(v, e), for the structural `residual` y - D tau."""
        design = self.design
        v = design.free.split(D)[0]
        e = design.free.split(residual)[0]
        if self.estimable:
            covariance = mul(design.N.dot(v).T, e) / design.df_resid
        else:  # noise enters pi through its weights A, and A A' is no longer the inverse of G
            per_instrument = np.sum(self.gram * mul(self.weights, self.weights.T)) / self.count
            covariance = per_instrument * mul(design.P.dot(v).T, e) / design.P.diagonal.sum()
        pi = self.coefficients(D)
        return (self.count - D.shape[1] - 1) * np.linalg.solve(pi.T @ self.gram @ pi, covariance)


@dataclass(frozen=True)
class _WaldPolynomials:
    """The coefficients of 1, t and t^2 in the Wald test's two matrices, and its F reference."""

    squares: Array  # of pi(t) pi(t)'
    covariance: Array  # of V(t)
    df: float
    factor: float


class AndersonRubin:
    """The Wald test that the instruments' coefficients vanish for the response y - tau D."""

    def __init__(self, first: FirstStage, y: Array, D: Array) -> None:
        self._first = first
        self._y = y
        self._D = D

    @cached_property
    def _scale(self) -> EffectScale:
        """From the residuals and the instruments' part, which is all of D if everyone complies."""
        first = self._first
        pair = np.column_stack([self._y, self._D])
        residuals = first.design.free.split(pair)[0]
        explained = scale_rows(1 / column_lengths(first.weights.T), first.coefficients(pair))
        return EffectScale.of(*np.vstack([residuals, explained]).T)

    @cached_property
    def _polynomials(self) -> _WaldPolynomials:
        """For the response e - t v, pi is linear in t. Its covariance is quadratic in the response,

        V(t) = V(e) + t (V(e) + V(v) - V(e + v)) + t^2 V(v).
        """
        first = self._first
        e, v = self._scale.pair(self._y, self._D)
        weights = mul(first.gram_root, first.weights)
        covariances = [first.covariance(response) for response in (e, v, e + v)]
        of_e, of_v, of_sum = (covariance.matrix(weights) for covariance in covariances)
        typical = np.trace(of_e + of_v) / first.count
        df, factor = 0.0, 0.0
        if typical > 0 and not is_singular((of_e + of_v) / typical):
            df, factor = covariances[0].joint_reference(weights)
        if not df > 0:
            raise IdentificationError(
                f"There is no Anderson-Rubin set: {first.count:,} instruments are too many for the "
                "clusters or rows behind their covariance. Use fewer, or method='jackknife'."
            )
        a, b = (first.gram_root @ first.coefficients(np.column_stack([e, v]))).T
        squares = np.array([np.outer(a, a), -np.outer(a, b) - np.outer(b, a), np.outer(b, b)])
        covariance = np.array([of_e, of_e + of_v - of_sum, of_v])
        return _WaldPolynomials(squares / typical, covariance / typical, df, factor)

    def accepted(self, alpha: float) -> Intervals:
        """pi'V^-1 pi is at most c just where c V(t) - pi(t) pi(t)' is positive semidefinite.

        That can change only where the matrix is singular: a quadratic eigenvalue problem.
        """
        wald, k = self._polynomials, self._first.count
        quantile = special.fdtri(k, wald.df, 1 - alpha)
        if not quantile < _NO_TEST:
            return [(-np.inf, np.inf)]
        critical = k * quantile / wald.factor
        constant, linear, quadratic = critical * wald.covariance - wald.squares

        def accepts(t: float) -> bool:
            return bool(np.linalg.eigvalsh(constant + t * linear + t * t * quadratic)[0] >= 0)

        eye = np.eye(k)
        zero = np.zeros((k, k))
        edges = scipy.linalg.eigvals(
            np.block([[zero, eye], [-constant, -linear]]),
            np.block([[eye, zero], [zero, quadratic]]),
        )
        return self._scale.effects(accepted_between(edges, accepts))
