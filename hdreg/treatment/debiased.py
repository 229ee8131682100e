"""A treatment effect that allows the controls to drive both the treatment and the outcome.

Let s be the positive eigenvalues of M M', for the controls M with all free terms but the treatment
D partialled out. Let d and z be the coordinates of D and y along their eigenvectors. If the two
equations' coefficients are correlated but favour no direction of W, then E[d (z - tau d)] = c s,
and direction weights with sum(w s) = 0 cancel the unknown c. This rests on simulation, not on a
theorem. See docs/methods.md, "The debiased effect".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.covariance.dependence import INDEPENDENT
from hdreg.covariance.trust import Doubt, TrustCheck
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import effective_size
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.ols.fit import Fit
from hdreg.treatment.reml import Coordinates, variance_components

_ROUNDS = 2
_STRONG = 1.96  # the strength below which Fieller's 95% interval is unbounded
_NO_SPREAD, _LITTLE_SPREAD = 1.0, 4.0  # in directions; the second suffices only for a strong ratio


@dataclass(frozen=True)
class Debiased:
    """A debiased estimate, with what its interval and its cautions need."""

    estimate: float
    error: float  # the standard error, before any widening
    df: float
    strength: float  # the t statistic of the estimator's denominator
    identified: bool = True  # False if the eigenvalues are too alike; the estimate is then NaN
    doubt: Doubt | None = None

    @property
    def widening(self) -> float:
        """The factor max(1, 1.96 / strength) by which the interval is widened.

        A ratio with a weak denominator has heavier tails than its standard error admits.
        """
        if not self.identified:
            return 1.0
        return max(1.0, _STRONG / self.strength)


def _spread(values: Floats) -> float:
    """The rough number of directions that tell the noise in D from what the controls explain.

    Only unequal eigenvalues `values` can do that. So it is their number less Kish's effective
    number (sum x)^2 / sum x^2, of the eigenvalues or of their inverses, whichever is larger. It is
    0 for equal eigenvalues, and a few very large or very small ones count only as a few.
    """
    effective = max(effective_size(values / values.max()), effective_size(values.min() / values))
    return len(values) - effective


def _reml_variances(values: Floats, coordinates: Floats) -> Floats:
    """REML's variances (k,), signal * s + noise, of a variable with these `coordinates` (k,).

    `values` are the eigenvalues s. A variable that is all 0 gets ones, which are safe to divide by.
    """
    signal, noise = variance_components(Coordinates(values, coordinates[:, None], len(values)))
    if noise > 0:
        return signal * values + noise
    return np.ones(len(values))


def _ties(values: Floats) -> Integers:
    """A code (k,) for each of the eigenvalues, which those share that are equal up to rounding."""
    order = np.argsort(values)
    ascending = values[order]
    is_new = ~is_rounding(np.diff(ascending), beside=ascending[1:], rule=SOLVED)
    return np.append(0, np.cumsum(is_new))[np.argsort(order)]


def _squared_products(a: Floats, b: Floats, ties: Integers) -> float:
    """The sum of (a_j b_j)^2 over the directions, in a form that no choice of eigenvectors changes.

    Equal eigenvalues leave their basis open, so k of them add the mean of that sum over all bases:
    (|a|^2 |b|^2 + 2 (a'b)^2) / (k + 2). For k = 1 that is the plain term.
    """
    aa, bb, ab = (np.bincount(ties, products) for products in (a * a, b * b, a * b))
    return float(np.sum((aa * bb + 2 * ab**2) / (np.bincount(ties) + 2)))


def debias(fit: Fit, position: int) -> Debiased:
    """The debiased effect of the free column at this `position`, in a fit that cannot estimate it.

    From the fit's own coefficient tau, with r = z - tau d and variances by REML, two rounds take

        u = 1 / (var d var r),    w = u (1 - s sum(u s) / sum(u s^2)),    so that sum(w s) = 0
        tau = sum(w d z) / sum(w d^2)

    So w d is an instrument for d. The standard error is |w d r| / |sum(w d^2)|, and the strength
    is |sum(w d^2)| / |w d^2|, where the bars on a vector are its length. The degrees of freedom are
    Kish's effective number of the terms (w d)^2 var r. The effect is not identified if the
    eigenvalues' `_spread` is under 1, or under 4 with a strength under 1.96. The estimate is then
    NaN, and its error infinite. See docs/methods.md, "The debiased effect".
    """
    free = fit.design.free
    s, vectors = fit.design.spectrum(without=position)
    s = s / np.median(s)
    columns = np.column_stack([fit.T[:, position], fit.y])
    if free.has_constant:  # so that a large offset costs no digits
        columns = columns - columns.mean(axis=0)
    d, z = mul(vectors.T, free.weigh(columns)).T
    spread = _spread(s)
    if spread < _NO_SPREAD:
        return Debiased(np.nan, np.inf, np.nan, 0.0, identified=False)

    estimate = float(fit.tau[position])
    treatment_variance = _reml_variances(s, d)
    for _ in range(_ROUNDS):
        outcome_variance = _reml_variances(s, z - estimate * d)
        u = 1 / (treatment_variance * outcome_variance)
        w = u * (1 - s * (u @ s) / (u @ s**2))
        instrument = w * d
        estimate = float(instrument @ z / (instrument @ d))
    denominator = abs(instrument @ d)
    ties = _ties(s)
    strength = float(denominator / np.sqrt(_squared_products(instrument, d, ties)))
    if strength < _STRONG and spread < _LITTLE_SPREAD:
        return Debiased(np.nan, np.inf, np.nan, strength, identified=False)
    # The directions are independent, and so take the place of rows.
    direction_weights = instrument[None] / denominator
    error = float(np.sqrt(_squared_products(instrument, z - estimate * d, ties)) / denominator)
    scaled = instrument * np.sqrt(outcome_variance)
    scaled /= np.abs(scaled).max()
    df = float((scaled @ scaled) ** 2 / _squared_products(scaled, scaled, ties))  # Satterthwaite's
    row_weights = mul(direction_weights, vectors.T)
    doubt = TrustCheck(INDEPENDENT, free.root).judge_reference(row_weights, df)
    return Debiased(estimate, error, df, strength, doubt=doubt)
