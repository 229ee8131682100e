"""The Anderson-Rubin set of 2SLS: the fit's joint test of the instruments, inverted exactly.

On the `EffectScale`, the tested response y - tau D is e - t v. Let pi(t) be the K instruments'
coefficients for that response, and V(t) their covariance. The set holds the t at which the Wald
statistic pi'V^-1 pi is at most its critical value. As pi is linear in t and V is quadratic, the
set's ends are eigenvalues, and no grid is needed. See docs/methods.md, "2SLS".
"""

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
from hdreg.numerics.arrays import Array, Floats
from hdreg.numerics.blas import column_lengths, mul, scale_rows

_NO_TEST = 1e30  # a critical value from next to no degrees of freedom


@dataclass(frozen=True)
class _WaldPolynomials:
    """The coefficients of 1, t and t^2 in the Wald test's two matrices, and its F reference."""

    squares: Floats  # (3, K, K), of pi(t) pi(t)'
    covariance: ByWay  # each part (3, K, K), of V(t)
    df: float  # the reference's denominator degrees of freedom
    factor: float  # this times the Wald statistic over K is about F(K, df)


class AndersonRubin:
    """The Wald test that the instruments' coefficients vanish for the response y - tau D.

    `y` and the single endogenous column `D` are (n,). A joint test on unadjusted residuals can
    reject far too often. If it need not match a fit's own test, `calibrate` gives it Hotelling's
    reference where the check on it finds so.
    """

    def __init__(self, first: FirstStage, y: Floats, D: Floats, calibrate: bool = False) -> None:
        self._calibrate = calibrate
        self._first = first
        self._y = y
        self._D = D

    @cached_property
    def _scale(self) -> EffectScale:
        """The scale of t, from the parts of y and D that the exogenous free terms do not explain.

        Those are the partialled variables, stacked on the instruments' coefficients over their
        errors under unit noise. The instruments are free here, so if everyone complies, the
        partialled D is 0 and cannot serve alone.
        """
        first = self._first
        pair = np.column_stack([self._y, self._D])
        partialled = first.design.free.split(pair)[0]
        explained = scale_rows(1 / column_lengths(first.row_weights.T), first.coefficients(pair))
        return EffectScale.of(*np.vstack([partialled, explained]).T)

    @cached_property
    def _polynomials(self) -> _WaldPolynomials:
        """The matrices pi(t) pi(t)' and V(t) as quadratics in t, with the test's F reference.

        With a and b the coefficients for the responses e and v, pi(t) = a - t b. A covariance is
        quadratic in the response, so three of them give

            V(t) = V(e) + t (V(e) + V(v) - V(e + v)) + t^2 V(v).

        The coefficients are taken times `gram_root`, and both matrices are divided by a typical
        variance. That removes their units, and leaves the Wald statistic as it is. Raises
        `IdentificationError` if V is singular both for e and for e + v, or if the reference has no
        degrees of freedom.
        """
        first = self._first
        e, v = self._scale.pair(self._y, self._D)
        row_weights = mul(first.gram_root, first.row_weights)
        covariances = [first.covariance(response) for response in (e, v, e + v)]
        of_e, of_v, of_sum = (
            covariance.by_way(lambda way: way.matrix(row_weights)) for covariance in covariances
        )
        df, factor = 0.0, 0.0
        if usable_matrices(of_e) or usable_matrices(of_sum):
            df, factor = self._calibration or covariances[0].joint_reference(row_weights)
        if not df > 0:
            raise IdentificationError(self.refusal())

        # A variance that cancels is NaN, as is D's if everyone complies. Here it is just 0.
        parts = np.nan_to_num([of_e.parts, of_v.parts, of_sum.parts])  # responses x ways x K x K
        traces = np.einsum("rwii->rw", parts)
        typical = np.abs(traces).max() / first.count
        quadratics = [
            np.array([Ve, Ve + Vv - Vs, Vv]) for Ve, Vv, Vs in zip(*parts / typical, strict=True)
        ]
        a, b = (first.gram_root @ first.coefficients(np.column_stack([e, v]))).T
        squares = np.array([np.outer(a, a), -np.outer(a, b) - np.outer(b, a), np.outer(b, b)])
        return _WaldPolynomials(squares / typical, of_e.with_parts(quadratics), df, factor)

    @cached_property
    def _calibration(self) -> tuple[float, float] | None:
        """Hotelling's reference (df, factor), or None if the covariance's own reference stays.

        It is used only under `calibrate`, and where the check finds that the test would reject too
        often. The check takes the covariance for the response y, and so at tau = 0.
        See docs/methods.md, "The check on errors".
        """
        first = self._first
        if not self._calibrate:
            return None
        return first.trust.calibration(first.row_weights, first.covariance(self._y))

    @cached_property
    def doubt(self) -> Doubt | None:
        """What the check on errors finds wrong with the test of tau = 0.

        It is None if the check finds nothing, or if calibration has replaced the reference.
        """
        return None if self._calibration else self._first.doubt(self._y)

    def refusal(self) -> str:
        """The message that says why the test's covariance gives no set, and names a way out."""
        first, doubt = self._first, self.doubt
        jackknife = "method='jackknife'"
        if first.trust.dependence.two_way:
            jackknife += ", without one of the two ways"
        if doubt and doubt.hides_noise:
            unit = "cluster" if first.trust.dependence.clustered else "row"
            return (
                f"There is no Anderson-Rubin set: some instruments vary in a single {unit} only, "
                "as a judge's dummy may, so the residuals show no noise for them. Merge rare "
                f"levels, cluster in another way, or use {jackknife}."
            )
        return (
            f"There is no Anderson-Rubin set: {first.count:,} instruments are too many for the "
            f"clusters or rows behind their covariance. Use fewer, or {jackknife}."
        )

    def accepted(self, alpha: float) -> Intervals:
        """The Anderson-Rubin set: the tau that the Wald test accepts at the level alpha.

        pi'V^-1 pi is at most the critical value c just where c V(t) - pi(t) pi(t)' is positive
        semidefinite. That can change only at a t where this matrix is singular. Under two ways of
        clustering the set is the union of those of each V that `covariance/wald.py` uses. The
        combined V may become usable or cease to be, so its singular points are edges too. Where no
        V is usable, all are tried. The set is the whole line if the reference has so few degrees of
        freedom that its quantile reaches 1e30.
        """
        wald, k = self._polynomials, self._first.count
        quantile = f_quantile(k, wald.df, alpha)
        if not quantile < _NO_TEST:
            return [(-np.inf, np.inf)]
        critical = k * quantile / wald.factor

        def accepts(t: float) -> bool:
            """Whether the Wald statistic at t is at most the critical value, for some usable V."""
            powers = t ** np.arange(3)
            parts = [np.tensordot(powers, V, 1) for V in wald.covariance.parts]
            matrices = usable_matrices(wald.covariance.with_parts(parts)) or parts
            squares = np.tensordot(powers, wald.squares, 1)
            return any(np.linalg.eigvalsh(critical * V - squares)[0] >= 0 for V in matrices)

        edges = [_singular_at(critical * V - wald.squares) for V in wald.covariance.parts]
        if wald.covariance.ways:
            edges.append(_singular_at(wald.covariance.combined))
        return self._scale.effects(accepted_between(np.concatenate(edges), accepts))


def _singular_at(coefficients: Floats) -> Array:
    """The 2K values of t at which C0 + t C1 + t^2 C2 is singular. Some are complex or infinite.

    `coefficients` (3, K, K) holds C0, C1 and C2. If that matrix annihilates x, then u = [x, t x]
    solves the generalized eigenvalue problem [[0, I], [-C0, -C1]] u = t [[I, 0], [0, C2]] u.
    """
    constant, linear, quadratic = coefficients
    eye = np.eye(len(constant))
    zero = np.zeros(constant.shape)
    return scipy.linalg.eigvals(
        np.block([[zero, eye], [-constant, -linear]]),
        np.block([[eye, zero], [zero, quadratic]]),
    )
