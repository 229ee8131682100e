"""The Anderson-Rubin set of 2SLS: the fit's joint test of the instruments, inverted exactly."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from hdreg.covariance.interface import ByWay
from hdreg.covariance.trust import Doubt
from hdreg.covariance.wald import f_quantile, usable_matrices
from hdreg.errors import IdentificationError
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.iv.two_stage import FirstStage
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul, scale_rows

_NO_TEST = 1e30  # a critical value from next to no degrees of freedom


@dataclass(frozen=True)
class _WaldPolynomials:
    """The coefficients of 1, t and t^2 in the Wald test's two matrices, and its F reference."""

    squares: Array  # of pi(t) pi(t)'
    covariance: ByWay  # of V(t)
    df: float
    factor: float


class AndersonRubin:
    """The Wald test that the instruments' coefficients vanish for the response y - tau D.

    A joint test on unadjusted residuals can reject far too often. If it need not match a fit's own
    test, `calibrate` gives it Hotelling's reference where the check on it finds so.
    """

    def __init__(self, first: FirstStage, y: Array, D: Array, calibrate: bool = False) -> None:
        self._calibrate = calibrate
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
        of_e, of_v, of_sum = (x.by_way(lambda way: way.matrix(weights)) for x in covariances)
        df, factor = 0.0, 0.0
        if usable_matrices(of_e) or usable_matrices(of_sum):
            df, factor = self._calibration or covariances[0].joint_reference(weights)
        if not df > 0:
            raise IdentificationError(self.refusal())

        # A variance that cancels is NaN, as is D's if everyone complies. Here it is just 0.
        parts = np.nan_to_num([of_e.parts, of_v.parts, of_sum.parts])
        typical = np.abs(np.einsum("rwii->rw", parts)).max() / first.count
        covariance = [
            np.array([Ve, Ve + Vv - Vs, Vv]) for Ve, Vv, Vs in zip(*parts / typical, strict=True)
        ]
        a, b = (first.gram_root @ first.coefficients(np.column_stack([e, v]))).T
        squares = np.array([np.outer(a, a), -np.outer(a, b) - np.outer(b, a), np.outer(b, b)])
        return _WaldPolynomials(squares / typical, of_e.with_parts(covariance), df, factor)

    @cached_property
    def _calibration(self) -> tuple[float, float] | None:
        first = self._first
        if not self._calibrate:
            return None
        return first.trust.calibration(first.weights, first.covariance(self._y))

    @cached_property
    def doubt(self) -> Doubt | None:
        return None if self._calibration else self._first.doubt(self._y)

    def refusal(self) -> str:
        """Why there is no set, if there is none."""
        first, doubt = self._first, self.doubt
        if doubt and doubt.hides_noise:
            unit = "cluster" if first.trust.dependence.clustered else "row"
            return (
                f"There is no Anderson-Rubin set: some instruments vary in a single {unit} only, "
                "as a judge's dummy may, so the residuals show no noise for them. Merge rare "
                "levels, cluster in another way, or use method='jackknife'."
            )
        return (
            f"There is no Anderson-Rubin set: {first.count:,} instruments are too many for the "
            "clusters or rows behind their covariance. Use fewer, or method='jackknife'."
        )

    def accepted(self, alpha: float) -> Intervals:
        """pi'V^-1 pi is at most c just where c V(t) - pi(t) pi(t)' is positive semidefinite.

        That can change only where the matrix is singular. Under two ways the set is the union of
        those of each V that `wald.py` uses, and the combined V may become usable or cease to be.
        """
        wald, k = self._polynomials, self._first.count
        quantile = f_quantile(k, wald.df, alpha)
        if not quantile < _NO_TEST:
            return [(-np.inf, np.inf)]
        critical = k * quantile / wald.factor

        def accepts(t: float) -> bool:
            powers = t ** np.arange(3)
            parts = [np.tensordot(powers, V, 1) for V in wald.covariance.parts]
            matrices = usable_matrices(wald.covariance.with_parts(parts)) or parts
            squares = np.tensordot(powers, wald.squares, 1)
            return any(np.linalg.eigvalsh(critical * V - squares)[0] >= 0 for V in matrices)

        edges = [_singular_at(critical * V - wald.squares) for V in wald.covariance.parts]
        if wald.covariance.ways:
            edges.append(_singular_at(wald.covariance.combined))
        return self._scale.effects(accepted_between(np.concatenate(edges), accepts))


def _singular_at(coefficients: Array) -> Array:
    """The t at which a matrix that is quadratic in t is singular: an eigenvalue problem."""
    constant, linear, quadratic = coefficients
    eye = np.eye(len(constant))
    zero = np.zeros(constant.shape)
    return scipy.linalg.eigvals(
        np.block([[zero, eye], [-constant, -linear]]),
        np.block([[eye, zero], [zero, quadratic]]),
    )
