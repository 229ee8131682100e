"""Clark and West's (2007) test that a model's further terms hold nothing of the outcome."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.covariance.corrections import cluster_correction
from hdreg.covariance.timeline import FEWEST_BLOCKS, Timeline
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.rounding import SOLVED, is_rounding


def clark_west_pvalue(
    y: Array, forecasts: Array, benchmark: Array, root: Array, timeline: Timeline
) -> float:
    """One-sided, over blocks of periods; NaN if those are too few, or the forecasts the same.

    Useless terms add noise to a forecast, so the gain in squared error is taken before that noise:
    (y - b)^2 - (y - f)^2 + (f - b)^2 = 2 (y - b) (f - b).
    """
    no_difference = is_rounding(
        column_lengths(forecasts - benchmark), column_lengths(y - benchmark), SOLVED
    )
    if timeline.block_count < FEWEST_BLOCKS or no_difference:
        return np.nan
    blocks = timeline.blocks()
    gains = 2 * (y - benchmark) * (forecasts - benchmark)
    weights = root / (root @ root)
    mean = weights @ (root * gains)
    correction = cluster_correction(len(y), 1, blocks.count)
    variance = Unadjusted(root * (gains - mean), blocks.codes, correction).variances(weights[None])
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(special.stdtr(correction.df, -mean / np.sqrt(variance[0])))
