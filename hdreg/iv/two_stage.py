"""Two-stage least squares in the inner product that the controls leave (see linalg/submodel.py).

The first stage is the fit with the instruments Z free. With its coefficients pi, the estimate is
the coefficient of Z pi in a second fit. Given the response y - (D - Z pi) tau, that second fit has
the structural residuals, so every covariance of the interpolator serves as it stands.

There are K instruments, and p endogenous columns D, so pi is (K, p). A (K, n) holds the row weights
that give pi, and G (K, K) the instruments' inner products. See docs/methods.md, "2SLS".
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
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, column_squares, mul, scale_rows, thin_qr
from hdreg.numerics.rank import correlation, is_singular
from hdreg.numerics.rounding import PROJECTED, is_rounding

WEAK_BELOW = 10.0  # Staiger and Stock's rule


class FirstStage:
    """The regression of any response on the controls and the free instruments, as 2SLS uses it.

    `design` has the instruments `Z` (n, K) as its last free columns. They are `estimable` if the
    controls span no combination of them, and there is no ridge. `covariance` takes a response (n,)
    to the covariance of the design's estimates for it.
    """

    def __init__(
        self,
        design: Factorization,
        Z: Floats,
        estimable: bool,
        covariance: Callable[[Floats], Covariance],
        trust: TrustCheck,
    ) -> None:
        self.trust = trust
        self.design = design
        self.estimable = estimable
        self.covariance = covariance
        self.count = Z.shape[1]
        self.positions = np.arange(design.m - self.count, design.m)
        self.row_weights = design.A(self.positions)  # the row weights A (K, n)
        self._Z = Z

    @cached_property
    def gram(self) -> Floats:
        """The instruments' inner products G (K, K), in the model that has only the controls.

        G is Z'N0 Z for that model's residual maker N0 if the instruments are estimable, and else
        Z'P0 Z. See docs/methods.md, "The treatment's geometry".
        """
        if self.estimable:  # as in OLS, G is the inverse of A A' = R'R, for A' = Q R
            half = np.linalg.inv(thin_qr(self.row_weights.T)[1])
            return half @ half.T
        free = self.design.free
        Z = self._Z
        if free.has_constant:  # P0 annihilates the means, which would only cost digits
            Z = Z - Z.mean(axis=0)
        Z = free.weigh(Z)
        return mul(Z.T, without(self.design, self.positions).range_dot(Z))

    @cached_property
    def gram_root(self) -> Floats:
        """The Cholesky factor R (K, K) with R'R = G, so that |R pi|^2 is the signal pi'G pi."""
        return scipy.linalg.cholesky(self.gram)

    def coefficients(self, responses: Floats) -> Floats:
        """The instruments' coefficients: (K,) for one response (n,), or (K, k) for k columns."""
        return self.design.unpenalized(responses)[-self.count :]

    def fitted(self, D: Floats, free_part: Floats) -> Floats:
        """The columns (n, p) that stand for D in the second stage.

        They are D's fitted values if the instruments are estimable. A wide fit's fitted values
        would be D itself, so otherwise they are `free_part` (n, p): the free columns, instruments
        included, times their first-stage coefficients.
        """
        if not self.estimable:
            return free_part
        free = self.design.free
        residuals = self.design.N.dot(free.split(D)[0])
        return D - scale_rows(1 / free.root, residuals)

    def estimates(self, y: Floats, D: Floats) -> Floats:
        """The 2SLS estimate tau = (pi'G pi)^-1 pi'G gamma (p,), for y (n,) and D (n, p).

        gamma (K,) is the reduced form: the instruments' coefficients for y. Raises `Unidentified`
        if a column of pi is only rounding, or if its columns are collinear.
        """
        both = self.coefficients(np.column_stack([y, D]))
        gamma, pi = both[:, 0], both[:, 1:]
        partialled = self.design.free.split(D)[0]
        largest_possible = np.outer(column_lengths(self.row_weights.T), column_lengths(partialled))
        if is_rounding(np.abs(pi), beside=largest_possible).all(axis=0).any():
            raise Unidentified
        products = pi.T @ self.gram @ pi
        if is_singular(correlation(products)):
            raise Unidentified
        return np.linalg.solve(products, pi.T @ self.gram @ gamma)

    def strength(self, D: Floats) -> Strength:
        """Montiel Olea and Pflueger's effective F for each endogenous column of D (n, p).

        It is pi'G pi / tr(V G), where V is the covariance of pi under the fit's own `cov_type`.
        With p > 1, each column is first taken less its 2SLS fit on the others, and the statistic is
        multiplied by K / (K - p + 1). It is NaN if the residuals hide most of V, which would
        inflate it; but infinite if the first stage has no noise. See docs/methods.md, "2SLS".
        """
        pi = self.coefficients(D)
        factor = self.count / (self.count - D.shape[1] + 1)
        statistics = []
        for combination in given_the_others(pi.T @ self.gram @ pi).T:
            signal = (pi @ combination) @ self.gram @ (pi @ combination)
            statistics.append(factor * self._signal_to_noise(signal, mul(D, combination)))
        measure = "effective F" if D.shape[1] == 1 else "conditional effective F"
        return Strength(measure, np.array(statistics), WEAK_BELOW)

    def _signal_to_noise(self, signal: float, response: Floats) -> float:
        """The ratio of `signal` = pi'G pi to tr(V G), for the first stage of one response (n,).

        It is NaN if the residuals show under half of V. It is infinite if tr(V G) is only rounding
        although they would show it, or if the first stage leaves no residual at all.
        """
        covariance = self.covariance(response)
        row_weights = mul(self.gram_root, self.row_weights)
        variance = covariance.total_variance(row_weights)  # tr(R V R') = tr(V G)
        visible = min(self.trust.visible_shares(row_weights, covariance, shared_noise=0))
        is_hidden = visible < LEAST_VISIBLE
        if not is_rounding(variance, beside=signal, rule=PROJECTED**2):
            if is_hidden:
                return np.nan
            return signal / variance
        residuals = self.design.N.dot(self.design.free.split(response)[0])
        all_comply = is_rounding(column_squares(residuals), beside=signal, rule=PROJECTED**2)
        if is_hidden and not all_comply:
            return np.nan
        return np.inf

    def doubt(self, response: Floats) -> Doubt | None:
        """What the check on errors finds wrong with the instruments' joint test for a response.

        That is the test which the Anderson-Rubin set inverts. None means that it can be trusted.
        """
        return self.trust.judge(self.row_weights, self.covariance(response))

    def nagar_bias(self, D: Floats, residual: Floats) -> Floats:
        """Nagar's approximate bias (p,) of 2SLS: (K - p - 1) (pi'G pi)^-1 cov(v, e).

        `residual` (n,) is e = y - D tau, and v is the first stage's noise. Their covariance is
        D'N e / tr N if the instruments are estimable, and else D'P e / tr P times tr(G A A') / K,
        for the first stage's N and P. See docs/methods.md, "2SLS".
        """
        design = self.design
        v = design.free.split(D)[0]
        e = design.free.split(residual)[0]
        if self.estimable:
            covariance = mul(design.N.dot(v).T, e) / design.df_resid
        else:  # noise enters pi through its weights A, and A A' is no longer the inverse of G
            per_instrument = (
                np.sum(self.gram * mul(self.row_weights, self.row_weights.T)) / self.count
            )
            covariance = per_instrument * mul(design.P.dot(v).T, e) / design.P.diagonal.sum()
        pi = self.coefficients(D)
        return (self.count - D.shape[1] - 1) * np.linalg.solve(pi.T @ self.gram @ pi, covariance)
