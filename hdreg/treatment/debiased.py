"""A treatment effect that allows the controls to drive both the treatment and the outcome.

Let s be the eigenvalues of M M' for the model without D, and d and z be D and y in that basis.
If the two equations' coefficients are correlated but favour no direction of W, then
E[d (z - tau d)] = c s, and weights with sum(w s) = 0 cancel the unknown c. This rests on
simulation, not on a theorem.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.covariance.dependence import INDEPENDENT
from hdreg.covariance.trust import Doubt, TrustCheck
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import effective_size
from hdreg.ols.fit import Fit
from hdreg.treatment.reml import Coordinates, variance_components

_ROUNDS = 2
_STRONG = 1.96  # the strength below which Fieller's 95% interval is unbounded
_NO_SPREAD, _LITTLE_SPREAD = 1.0, 4.0  # in directions; the second suffices only for a strong ratio


@dataclass(frozen=True)
class Debiased:
    estimate: float
    error: float
    df: float
    strength: float  # the t statistic of the estimator's denominator
    identified: bool = True
    doubt: Doubt | None = None

    @property
    def widening(self) -> float:
        """A ratio with a weak denominator has heavier tails than its standard error admits."""
        return max(1.0, _STRONG / self.strength) if self.identified else 1.0


def _spread(values: Array) -> float:
    """About how many directions tell the noise in D from the part that the controls explain.

    That is their number less Kish's effective number, of the eigenvalues or of their inverses. It
    is 0 for equal eigenvalues, and a few very large or very small ones count only as a few.
    """
    effective = max(effective_size(values / values.max()), effective_size(values.min() / values))
    return len(values) - effective


def _reml_variances(values: Array, coordinates: Array) -> Array:
    signal, noise = variance_components(Coordinates(values, coordinates[:, None], len(values)))
    return signal * values + noise if noise > 0 else np.ones(len(values))


def debias(fit: Fit, position: int) -> Debiased:
    """With u = 1 / (var d var r) by REML, and w = u (1 - s sum(u s) / sum(u s^2)),

    tau = sum(w d z) / sum(w d^2),    error = |w d (z - tau d)| / |sum(w d^2)|.
    """
    free = fit.design.free
    s, vectors = fit.design.spectrum(without=position)
    s = s / np.median(s)
    columns = np.column_stack([fit.T[:, position], fit.y])
    centred = columns - columns.mean(axis=0) if free.has_constant else columns
    d, z = mul(vectors.T, free.weigh(centred)).T
    spread = _spread(s)
    if spread < _NO_SPREAD:
        return Debiased(np.nan, np.inf, np.nan, 0.0, identified=False)

    estimate = float(fit.tau[position])
    treatment_variance = _reml_variances(s, d)
    for _ in range(_ROUNDS):
        outcome_variance = _reml_variances(s, z - estimate * d)
        u = 1 / (treatment_variance * outcome_variance)
        instrument = u * (1 - s * (u @ s) / (u @ s**2)) * d
        estimate = float(instrument @ z / (instrument @ d))
    denominator = abs(instrument @ d)
    strength = float(denominator / np.linalg.norm(instrument * d))
    if strength < _STRONG and spread < _LITTLE_SPREAD:
        return Debiased(np.nan, np.inf, np.nan, strength, identified=False)
    # The directions are independent, and so take the place of rows.
    weights = instrument[None] / denominator
    error = float(np.sqrt(Unadjusted(z - estimate * d).total_variance(weights)))
    df = effective_size(instrument**2 * outcome_variance)  # Satterthwaite's
    doubt = TrustCheck(INDEPENDENT, free.root).judge_reference(mul(weights, vectors.T), df)
    return Debiased(estimate, error, df, strength, doubt=doubt)
