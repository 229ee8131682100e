"""Intervals that allow for the bias a'W beta, given a bound on the norm of beta."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from hdreg.covariance.estimates import t_quantile
from hdreg.errors import OptionError
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import INPUT, SPANNED, is_rounding


def imbalance_norms(design: Factorization, positions: Array) -> Array:
    """||W'a|| for unpenalized coefficients: the largest bias per unit of ||beta||."""
    norms = np.zeros(len(positions))
    if design.rank == design.q and not design.ridge:
        return norms
    for some in block_slices(design.q, len(positions)):
        weights = design.row_weights(positions[some]).T
        errors = design.coefficient_errors(positions[some], weights)
        norms[some] = np.where(_is_balanced(design, weights, errors), 0.0, column_lengths(errors))
    return norms


def _is_balanced(design: Factorization, weights: Array, images: Array) -> Array:
    """Whether each column of row weights has only rounding as its product with W."""
    in_unit_columns = column_lengths(images / design.controls.units[:, None])
    return is_rounding(in_unit_columns, column_lengths(weights), design.tolerance)


def _coverage(critical: float, shift: float, df: float) -> float:
    """P(|Z + shift| <= critical * S), for S^2 a chi-square over its degrees of freedom."""
    if shift < 30:  # the noncentral F's own series: older SciPy sums it to only four digits
        mean = shift**2 / 2
        j = np.arange(int(shift**2 / 2 + 8 * shift + 30))
        poisson = np.exp(special.xlogy(j, mean) - mean - special.gammaln(j + 1))
        return float(poisson @ special.betainc(j + 0.5, df / 2, critical**2 / (critical**2 + df)))
    # Beyond that the series is long, but Z + shift is positive and quadrature is exact.
    nodes, masses = np.polynomial.hermite_e.hermegauss(96)
    if critical**2 < 2 * df:  # integrate over whichever of Z and S moves the event less
        levels = special.ndtr(-np.abs(nodes))
        tails = special.gammaincinv(df / 2, levels), special.gammainccinv(df / 2, levels)
        spread = np.sqrt(2 * np.where(nodes < 0, *tails) / df)
        inside = special.ndtr(critical * spread - shift) - special.ndtr(-critical * spread - shift)
    else:
        inside = special.chdtrc(df, df * ((nodes + shift) / critical) ** 2)
    return float(masses @ inside / masses.sum())


def half_width(error: float, df: float, bias: float, alpha: float) -> float:
    """error * sqrt(the 1 - alpha quantile of the noncentral F(1, df, (bias / error)^2))"""
    from scipy.optimize import brentq

    plain = float(t_quantile(df, alpha))
    if not (bias > 0 and error > 0):
        return plain * error + bias
    shift = bias / error
    high = plain + bias / error

    def excess(critical: float) -> float:
        return _coverage(critical, shift, df) - (1 - alpha)

    if excess(plain) >= 0:
        return plain * error
    while excess(high) < 0:
        high *= 2
    return error * brentq(excess, plain, high, xtol=INPUT)


def largest_harmless_bias(estimate: float, error: float, df: float, alpha: float) -> float:
    """The bias bound at which the interval reaches zero; 0 if it already holds zero."""
    from scipy.optimize import brentq

    if not error > 0:
        return abs(estimate) if error == 0 else np.nan
    t = abs(estimate) / error

    def excess(shift: float) -> float:
        return _coverage(t, shift, df) - (1 - alpha)

    return 0.0 if excess(0.0) <= 0 else error * brentq(excess, 0.0, 10 * t + 10, xtol=INPUT)


def bias_aware_intervals(est: Estimation, alpha: float, bound: Any) -> tuple[Array, Array]:
    if isinstance(bound, bool) or not isinstance(bound, Real) or not 0 <= float(bound) < math.inf:
        raise OptionError(f"bias_bound must be a finite number of at least 0; got {bound!r}.")
    all_of = est.inference.all_estimates
    lower, upper = all_of.interval(alpha)  # right as it is for estimable penalized coefficients
    for at, norm in enumerate(imbalance_norms(est.design, np.arange(est.sample.m))):
        half = half_width(all_of.error[at], all_of.df[at], float(bound) * norm, alpha)
        lower[at] = all_of.value[at] - half
        upper[at] = all_of.value[at] + half
    return lower, upper


def largest_bound(est: Estimation, treatment: Any, alpha: float) -> float:
    where = np.array([est.terms.treatment(treatment)])
    own = est.inference.estimates(where)
    norm = float(imbalance_norms(est.design, where)[0])
    bias = largest_harmless_bias(own.value[0], own.error[0], own.df[0], alpha)
    return float(bias / norm if norm else math.inf if bias > 0 else bias)


def biased_terms(est: Estimation) -> list[int]:
    """The unpenalized columns in view, but for the intercept, that depend on the penalty."""
    design = est.design
    positions = np.array(est.display.treatments, dtype=np.intp)
    if not len(positions) or not design.q or (design.rank == design.q and not design.ridge):
        return []
    # The imbalance a'K a is usually plain to see, which saves a pass over W.
    weights = design.row_weights(positions).T
    largest_possible = column_squares(design.controls.units) * column_squares(weights)
    biased = ~is_rounding(design.kernel_form(weights), largest_possible, 10 * SPANNED)
    in_doubt = np.flatnonzero(~biased)
    for some in block_slices(design.q, len(in_doubt)):
        chosen = in_doubt[some]
        images = design.images(positions[chosen], weights[:, chosen])
        biased[chosen] = ~_is_balanced(design, weights[:, chosen], images)
    return positions[biased].tolist()
