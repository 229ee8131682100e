"""Intervals that allow for the bias a'W beta, given a bound on the norm of beta.

A free coefficient with the row weights a has a bias of at most ||W'a|| ||beta||, by Cauchy and
Schwarz's inequality. W and beta are on the scale that the penalty applies to.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from hdreg.checks.balance import imbalance_norms
from hdreg.covariance.estimates import t_quantile
from hdreg.errors import OptionError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import INPUT


def _coverage(critical: float, shift: float, df: float) -> float:
    """The probability that estimate +- critical * error covers, at a bias of `shift` errors.

    That is P(|Z + shift| <= critical * S), for a standard normal Z and S^2 a chi-square over its
    `df`: the noncentral F(1, df, shift^2) distribution function at critical^2. A small shift takes
    its Poisson mixture of beta probabilities, and a large one Gauss-Hermite quadrature.
    """
    if shift < 30:  # the noncentral F's own series: older SciPy sums it to only four digits
        mean = shift**2 / 2
        j = np.arange(int(shift**2 / 2 + 8 * shift + 30))
        poisson = np.exp(special.xlogy(j, mean) - mean - special.gammaln(j + 1))
        return float(poisson @ special.betainc(j + 0.5, df / 2, critical**2 / (critical**2 + df)))
    # Beyond that the series is long, but Z + shift is positive and quadrature is exact.
    nodes, masses = np.polynomial.hermite_e.hermegauss(96)
    if critical**2 < 2 * df:  # integrate over whichever of Z and S moves the event less
        # S at the nodes' normal quantiles, each from its nearer tail to keep the digits.
        levels = special.ndtr(-np.abs(nodes))
        tails = special.gammaincinv(df / 2, levels), special.gammainccinv(df / 2, levels)
        spread = np.sqrt(2 * np.where(nodes < 0, *tails) / df)
        inside = special.ndtr(critical * spread - shift) - special.ndtr(-critical * spread - shift)
    else:
        inside = special.chdtrc(df, df * ((nodes + shift) / critical) ** 2)
    return float(masses @ inside / masses.sum())


def half_width(error: float, df: float, bias: float, alpha: float) -> float:
    """The half-width of an interval that covers at 1 - alpha under any bias up to `bias`.

    It is the standard `error` times the square root of the 1 - alpha quantile of the noncentral
    F(1, df, (bias / error)^2). Without a bias that is the t interval, and for an `error` of 0 it is
    the bias. An `error` of NaN gives NaN.
    """
    from scipy.optimize import brentq

    plain = float(t_quantile(df, alpha))
    if not (bias > 0 and error > 0):
        return plain * error + bias
    shift = bias / error
    high = plain + bias / error

    def excess(critical: float) -> float:
        """The coverage at this critical value less the nominal one, which rises with it."""
        return _coverage(critical, shift, df) - (1 - alpha)

    if excess(plain) >= 0:
        return plain * error
    while excess(high) < 0:
        high *= 2
    return error * brentq(excess, plain, high, xtol=INPUT)


def largest_harmless_bias(estimate: float, error: float, df: float, alpha: float) -> float:
    """The bound on the bias at which the bias-aware interval just reaches zero.

    It is 0 if the plain interval already holds zero, |estimate| if the standard `error` is 0, and
    NaN if that is NaN. The interval reaches zero when its critical value is |t|, so this solves for
    the bias at which that critical value covers with probability 1 - alpha.
    """
    from scipy.optimize import brentq

    if not error > 0:
        return abs(estimate) if error == 0 else np.nan
    t = abs(estimate) / error

    def excess(shift: float) -> float:
        """The coverage at a bias of `shift` standard errors, less the nominal one."""
        return _coverage(t, shift, df) - (1 - alpha)

    if excess(0.0) <= 0:
        return 0.0
    return error * brentq(excess, 0.0, 10 * t + 10, xtol=INPUT)


def bias_aware_intervals(est: Estimation, alpha: float, bound: Any) -> tuple[Floats, Floats]:
    """The lower and upper ends (m + q,) of all coefficients' intervals, if ||beta|| <= `bound`.

    Each free coefficient's interval is widened for a bias of up to bound * ||W'a||. A penalized
    coefficient is unbiased if it has an error at all, and keeps its plain interval.
    """
    if isinstance(bound, bool) or not isinstance(bound, Real) or not 0 <= float(bound) < math.inf:
        raise OptionError(f"bias_bound must be a finite number of at least 0; got {bound!r}.")
    estimates = est.inference.all_estimates
    lower, upper = estimates.interval(alpha)  # right as it is for estimable penalized coefficients
    for position, norm in enumerate(imbalance_norms(est.design, np.arange(est.sample.m))):
        half = half_width(
            estimates.error[position], estimates.df[position], float(bound) * norm, alpha
        )
        lower[position] = estimates.value[position] - half
        upper[position] = estimates.value[position] + half
    return lower, upper


def largest_bound(est: Estimation, treatment: Any, alpha: float) -> float:
    """The bound on ||beta|| at which the treatment's bias-aware interval just reaches zero.

    It is the largest harmless bias over ||W'a||. That is 0 if the plain interval holds zero, and
    otherwise infinite for an estimate that has no bias. Without a standard error it is NaN.
    """
    positions = np.array([est.terms.treatment(treatment)])
    estimate = est.inference.estimates(positions)
    norm = float(imbalance_norms(est.design, positions)[0])
    bias = largest_harmless_bias(estimate.value[0], estimate.error[0], estimate.df[0], alpha)
    if norm:
        return float(bias / norm)
    return math.inf if bias > 0 else float(bias)
