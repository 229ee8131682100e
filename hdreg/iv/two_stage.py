"""Two-stage least squares in the inner product that the controls leave (see linalg/submodel.py).

The first stage is the fit with the instruments Z free. With its coefficients pi, the estimate is
the coefficient of Z pi in a second fit. Given the response y - (D - Z pi) tau, that second fit has
the structural residuals, so every covariance of the interpolator serves as it stands.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from hdreg.covariance.interface import LEAST_VISIBLE, Covariance
from hdreg.covariance.trust import Doubt, TrustCheck
from hdreg.iv.estimate import Strength, Unidentified, given_the_others
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.submodel import without
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, mul, scale_rows, thin_qr
from hdreg.numerics.rank import correlation, is_singular
from hdreg.numerics.rounding import PROJECTED, is_rounding

WEAK_BELOW = 10.0  # Staiger and Stock's rule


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
        trust: TrustCheck,
    ) -> None:
        self.trust = trust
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
        K / (K - p + 1). It is NaN if the residuals hide most of V, which would inflate it.
        """
        pi = self.coefficients(D)
        factor = self.count / (self.count - D.shape[1] + 1)
        statistics = []
        for combination in given_the_others(pi.T @ self.gram @ pi).T:
            signal = (pi @ combination) @ self.gram @ (pi @ combination)
            statistics.append(factor * self._signal_to_noise(signal, mul(D, combination)))
        measure = "effective F" if D.shape[1] == 1 else "conditional effective F"
        return Strength(measure, np.array(statistics), WEAK_BELOW)

    def _signal_to_noise(self, signal: float, response: Array) -> float:
        covariance = self.covariance(response)
        weights = mul(self.gram_root, self.weights)
        noise = covariance.total_variance(weights)
        hidden = min(self.trust.visible_shares(weights, covariance, shared_noise=0)) < LEAST_VISIBLE
        if not is_rounding(noise, beside=signal, rule=PROJECTED**2):
            return np.nan if hidden else signal / noise
        residuals = self.design.N.dot(self.design.free.split(response)[0])
        all_comply = is_rounding(column_squares(residuals), beside=signal, rule=PROJECTED**2)
        return np.inf if all_comply or not hidden else np.nan

    def doubt(self, response: Array) -> Doubt | None:
        """About the joint test of the instruments, which the Anderson-Rubin set inverts."""
        return self.trust.judge(self.weights, self.covariance(response))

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
