"""A treatment effect that allows the controls to drive both the treatment and the outcome.

Let s be the eigenvalues of M M' for the model without D, and d and z be D and y in that basis.
If the two equations' coefficients are correlated but favour no direction of W, then
E[d (z - tau d)] = c s, and weights with sum(w s) = 0 cancel the unknown c. This rests on
simulation, not on a theorem.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.analysis.reml import Coordinates, variance_components
from hdreg.numerics.blas import Array, mul
from hdreg.ols.fit import Fit

_ROUNDS = 2
STRONG = 1.96  # the strength below which Fieller's 95% interval is unbounded
_NO_SPREAD, _LITTLE_SPREAD = 1.0, 4.0


@dataclass(frozen=True)
class Debiased:
    estimate: float
    error: float
    df: float
    strength: float  # the t statistic of the estimator's denominator
    identified: bool = True

    @property
    def widening(self) -> float:
        """A ratio with a weak denominator has heavier tails than its standard error admits."""
        return max(1.0, STRONG / self.strength) if self.identified else 1.0


def spread(values: Array) -> float:
    """About how many directions tell the noise in D from the part that the controls explain.

    It is 0 for equal eigenvalues. A few very large or very small ones count only as a few.
    """
    scaled = (values / values.max(), values.min() / values)
    return float(min(len(values) - x.sum() ** 2 / (x @ x) for x in scaled))


def _variances(values: Array, coordinates: Array) -> Array:
    slope, noise = variance_components(Coordinates(values, coordinates[:, None], len(values)))
    return slope * values + noise if noise > 0 else np.ones(len(values))


def debias(fit: Fit, position: int) -> Debiased:
    free = fit.design.free
    s, vectors = fit.design.spectrum(without=position)
    s = s / np.median(s)
    columns = np.column_stack([fit.T[:, position], fit.y])
    centred = columns - columns.mean(axis=0) if free.has_constant else columns
    d, z = mul(vectors.T, free.weigh(centred)).T
    information = spread(s)
    if information < _NO_SPREAD:
        return Debiased(np.nan, np.inf, len(s) - 1.0, 0.0, identified=False)

    estimate, treatment_variance = float(fit.tau[position]), _variances(s, d)
    for _ in range(_ROUNDS):
        outcome_variance = _variances(s, z - estimate * d)
        u = 1 / (treatment_variance * outcome_variance)
        instrument = u * (1 - s * (u @ s) / (u @ s**2)) * d
        estimate = float(instrument @ z / (instrument @ d))
    denominator = abs(instrument @ d)
    strength = float(denominator / np.linalg.norm(instrument * d))
    if strength < STRONG and information < _LITTLE_SPREAD:
        return Debiased(np.nan, np.inf, len(s) - 1.0, strength, identified=False)
    error = float(np.linalg.norm(instrument * (z - estimate * d)) / denominator)
    shares = instrument**2 * outcome_variance
    return Debiased(estimate, error, float(shares.sum() ** 2 / (shares @ shares)), strength)
