"""Simultaneous (sup-t) bands: critical values that cover several estimates at once."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.checks.coefficients import coefficient_cautions
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.estimates import t_quantile
from hdreg.covariance.interface import Homoskedastic
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rank import correlation

_DRAWS = 100_000
_LEAST_IN_TAIL = 100  # draws; with fewer, their quantile is too rough


def pointwise_level(
    covariance: Floats, alpha: float, rng: np.random.Generator, shared_df: float | None = None
) -> float:
    """The level of each of k two-sided intervals, such that they all cover at 1 - alpha.

    `covariance` (k, k) gives the correlations of simulated normals z. If one estimate of the noise
    on `shared_df` divides them all, the largest |t| of the multivariate t distribution is exact.
    Otherwise each has a denominator of its own, and the largest |z| gives the level. It is kept
    within alpha / k and alpha. For an alpha under 0.001 nothing is simulated, and it is
    Bonferroni's alpha / k.
    """
    count = len(covariance)
    if alpha * _DRAWS < _LEAST_IN_TAIL:  # so far out, Bonferroni's level is nearly exact
        return alpha / count
    values, vectors = np.linalg.eigh(correlation(covariance))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    largest = np.empty(_DRAWS)
    for block in block_slices(count, _DRAWS):
        draws = rng.standard_normal((block.stop - block.start, count))
        largest[block] = np.abs(mul(draws, root.T)).max(axis=1)
    if shared_df is None:
        level = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
    else:
        largest /= np.sqrt(rng.chisquare(shared_df, _DRAWS) / shared_df)
        level = 2 * special.stdtr(shared_df, -np.quantile(largest, 1 - alpha))
    # The level lies between Bonferroni's and a single test's, whatever the draws say.
    return float(np.clip(level, alpha / count, alpha))


def critical_values(
    covariance: Floats, df: Floats, shared_scale: bool, alpha: float, rng: np.random.Generator
) -> Floats:
    """The critical value (k,) of each estimate's t on its `df` (k,), at the `pointwise_level`.

    With a `shared_scale`, one estimate of the noise is behind all the errors.
    """
    shared_df = float(df[0]) if shared_scale else None
    return t_quantile(df, pointwise_level(covariance, alpha, rng, shared_df))


def joint_bands(est: Estimation, positions: Positions, alpha: float) -> tuple[Floats, Floats]:
    """The lower and upper ends of intervals that cover all the coefficients at `positions` at once.

    They do so with probability 1 - alpha. The critical values are simulated from a fixed seed. A
    coefficient without a positive standard error raises an IdentificationError.
    """
    estimates = est.inference.estimates(positions)
    lacking = positions[~(estimates.error > 0)]
    if len(lacking):
        penalized = not has_error(est.design, lacking).all()
        reasons = (
            ["Or list it in effect([...])."] if penalized else coefficient_cautions(est, lacking)
        )
        raise IdentificationError(
            f"{listing(est.sample.label(lacking))} has no standard error, so no band can cover it. "
            + " ".join(["Leave it out.", *reasons])
        )
    what = f"Bands over {len(positions):,} coefficients"
    require_memory(32.0 * est.design.n * len(positions), what, "Ask for fewer terms.")
    # In the order of the names, so that the draws do not follow the order of the columns.
    order = np.argsort(est.sample.label(positions))
    matrix = est.inference.matrix(positions[order])
    shared_scale = isinstance(est.covariance, Homoskedastic)
    rng = np.random.default_rng(0)
    critical = critical_values(matrix, estimates.df[order], shared_scale, alpha, rng)
    half = estimates.error * critical[order.argsort()]
    return estimates.value - half, estimates.value + half
