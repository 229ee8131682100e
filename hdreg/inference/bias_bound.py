"""Intervals that allow for the bias a'W beta, given a bound on the norm of beta."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.inference.covariance import t_quantile
from hdreg.linalg.blas import Array, column_squares
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.storage import block_slices


def imbalance_norms(design: Factorization, positions: Array) -> Array:
    """||W'a|| for unpenalized coefficients: the largest bias per unit of ||beta||."""
    norms = np.zeros(len(positions))
    if design.rank == design.q and not design.ridge:
        return norms
    for some in block_slices(design.q, len(positions)):
        weights = design.weights(positions[some]).T
        images = design.images(positions[some], weights)
        relative = column_squares(images / design.controls.units[:, None])
        real = relative > design.tolerance**2 * column_squares(weights)
        norms[some] = np.sqrt(column_squares(images)) * real
    return norms


def _coverage(critical: float, shift: float, df: float) -> float:
    """P(|Z + shift| <= critical * S), for S^2 a chi-square over its degrees of freedom."""
    if shift < 30:  # the noncentral F's own series: older SciPy sums it to only four digits
        mean, j = shift**2 / 2, np.arange(int(shift**2 / 2 + 8 * shift + 30))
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
    shift, high = bias / error, plain + bias / error

    def excess(critical: float) -> float:
        return _coverage(critical, shift, df) - (1 - alpha)

    if excess(plain) >= 0:
        return plain * error
    while excess(high) < 0:
        high *= 2
    return error * brentq(excess, plain, high, xtol=1e-13)


def largest_harmless_bias(estimate: float, error: float, df: float, alpha: float) -> float:
    """The bias bound at which the interval reaches zero; 0 if it already holds zero."""
    from scipy.optimize import brentq

    if not error > 0:
        return abs(estimate) if error == 0 else np.nan
    t = abs(estimate) / error

    def excess(shift: float) -> float:
        return _coverage(t, shift, df) - (1 - alpha)

    return 0.0 if excess(0.0) <= 0 else error * brentq(excess, 0.0, 10 * t + 10, xtol=1e-13)
