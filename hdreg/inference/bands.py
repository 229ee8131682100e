"""Simultaneous (sup-t) bands: critical values that cover several estimates at once."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.inference.covariance import t_quantile
from hdreg.linalg.blas import Array, mul
from hdreg.linalg.storage import block_slices

_DRAWS = 100_000


def critical_values(
    covariance: Array, df: Array, shared_scale: bool, alpha: float, rng: np.random.Generator
) -> Array:
    """A multiple of its standard error for each estimate, by simulation.

    With a `shared_scale`, one estimate of the noise divides them all, and the largest |t| of the
    multivariate t distribution is exact. Otherwise each has a denominator of its own: the largest
    |z| gives a pointwise level, and each estimate takes its own t quantile at that level.
    """
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    largest = np.empty(_DRAWS)
    for some in block_slices(len(df), _DRAWS):
        draws = rng.standard_normal((some.stop - some.start, len(df)))
        largest[some] = np.abs(mul(draws, root.T)).max(axis=1)
    if shared_scale:
        largest /= np.sqrt(rng.chisquare(df[0], _DRAWS) / df[0])
    quantile = np.quantile(largest, 1 - alpha)
    level = 2 * (special.stdtr(df[0], -quantile) if shared_scale else special.ndtr(-quantile))
    # The level lies between Bonferroni's and a single test's, whatever the draws say.
    return t_quantile(df, float(np.clip(level, alpha / len(df), alpha)))
