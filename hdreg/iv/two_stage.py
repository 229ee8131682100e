"""Two-stage least squares in the inner product that the controls leave (see inference/geometry).

The first stage is the fit with the instruments Z free. With its coefficients Pi, the estimate is
the coefficient of Z Pi in a second fit. Given the response y - (D - Z Pi) tau, that second fit has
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
from hdreg.iv.estimate import (
    Pieces,
    Scale,
    Strength,
    Unidentified,
    accepted_between,
    partial_combinations,
)
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.submodel import without
from hdreg.numerics.blas import Array, column_squares, mul, scale_rows, thin_qr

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
    ) -> None:
        self.design, self.count, self._Z, self.covariance = design, Z.shape[1], Z, covariance
        self._positions, self.estimable = np.arange(design.m - self.count, design.m), estimable
        self.weights = design.A(self._positions)

    @cached_property
    def metric(self) -> Array:
        """Z'N0 Z where the controls leave residuals of Z, and else Z'P0 Z."""
        if self.estimable:
            half = np.linalg.inv(thin_qr(self.weights.T)[1])
            return half @ half.T
        free = self.design.free
        centred = free.weigh(self._Z - self._Z.mean(axis=0) * free.has_constant)
        return mul(centred.T, without(self.design, self._positions).range_dot(centred))

    def coefficients(self, responses: Array) -> Array:
        return self.design.unpenalized(responses)[-self.count :]

    def fitted(self, D: Array, free_part: Array) -> Array:
        """What stands for D in the second stage. A wide fit's own fitted values would be D."""
        if not self.estimable:
            return free_part
        free = self.design.free
        return D - scale_rows(1 / free.root, self.design.N.dot(free.split(D)[0]))

    def estimates(self, y: Array, D: Array) -> Array:
        reduced = self.coefficients(np.column_stack([y, D]))
        sizes = np.sqrt(column_squares(self.design.free.split(D)[0]))
        noise = 1e-10 * np.outer(np.sqrt(column_squares(self.weights.T)), sizes)
        if (np.abs(reduced[:, 1:]) <= noise).all(axis=0).any():
            raise Unidentified
        products = reduced[:, 1:].T @ self.metric @ reduced
        lengths = np.sqrt(products[:, 1:].diagonal())
        if np.linalg.eigvalsh(products[:, 1:] / np.outer(lengths, lengths))[0] < 1e-12:
            raise Unidentified
        return np.linalg.solve(products[:, 1:], products[:, 0])

    def strength(self, D: Array) -> Strength:
        """Montiel Olea and Pflueger's effective F: pi'G pi / tr(V G), under the fit's own V."""
        pi, statistics = self.coefficients(D), []
        whitened = mul(scipy.linalg.cholesky(self.metric), self.weights)
        spare = self.count / (self.count - D.shape[1] + 1)
        for mixture in partial_combinations(pi.T @ self.metric @ pi).T:
            noise = self.covariance(mul(D, mixture)).variances(whitened).sum()
            signal = spare * (pi @ mixture) @ self.metric @ (pi @ mixture)
            statistics.append(np.inf if noise <= 1e-22 * signal else signal / noise)  # all comply
        measure = "effective F" if D.shape[1] == 1 else "conditional effective F"
        return Strength(measure, np.array(statistics), WEAK_BELOW)


@dataclass
class AndersonRubin:
    """The Wald test that the instruments' coefficients vanish for the response y - tau D."""

    first: FirstStage
    y: Array
    D: Array

    @cached_property
    def _parts(self) -> tuple[Scale, Array, Array, tuple[float, float]]:
        """The coefficients are linear in t, and their covariance is quadratic."""
        first, free = self.first, self.first.design.free
        pair, lengths = np.column_stack([self.y, self.D]), column_squares(first.weights.T) ** -0.5
        # With the instruments' part, which is all of D if everyone complies.
        parts = free.split(pair)[0], lengths[:, None] * first.coefficients(pair)
        scale = Scale.of(*np.vstack(parts).T)
        e, v = scale.pair(self.y, self.D)
        whiten = scipy.linalg.cholesky(first.metric)
        weights = mul(whiten, first.weights)
        covariances = [first.covariance(response) for response in (e, v, e + v)]
        ee, vv, both = (covariance.matrix(weights) for covariance in covariances)
        size = np.trace(ee + vv) / first.count
        quadratic = np.array([ee, ee + vv - both, vv]) / size
        values = np.linalg.eigvalsh(ee + vv) if np.isfinite(size) else np.zeros(1)
        usable = values[0] > 1e-12 * values[-1]
        df, factor = covariances[0].joint_reference(weights) if usable else (0.0, 0.0)
        if not df > 0:
            raise IdentificationError(
                f"There is no Anderson-Rubin set: {first.count:,} instruments are too many for the "
                "clusters or rows behind their covariance. Use fewer, or method='jackknife'."
            )
        pi = whiten @ first.coefficients(np.column_stack([e, v])) / np.sqrt(size)
        return scale, pi.T, quadratic, (df, factor)

    def accepted(self, alpha: float) -> Pieces:
        """Where c V(t) - pi(t) pi(t)' is positive definite: a quadratic eigenvalue problem."""
        scale, (a, b), quadratic, (df, factor) = self._parts
        k = len(a)
        outer = np.array([np.outer(a, a), -np.outer(a, b) - np.outer(b, a), np.outer(b, b)])
        quantile = special.fdtri(k, df, 1 - alpha)
        if not quantile < 1e30:  # next to no degrees of freedom
            return [(-np.inf, np.inf)]
        low, middle, high = k * quantile / factor * quadratic - outer
        eye, zero = np.eye(k), np.zeros((k, k))
        pencil = np.block([[zero, eye], [-low, -middle]]), np.block([[eye, zero], [zero, high]])

        def accepts(t: float) -> bool:
            return bool(np.linalg.eigvalsh(low + t * middle + t * t * high)[0] >= 0)

        return scale.restored(accepted_between(scipy.linalg.eigvals(*pencil), accepts))
