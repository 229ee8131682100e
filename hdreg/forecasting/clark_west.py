"""Clark and West's (2007) test that a model's further terms hold nothing of the outcome."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.covariance.corrections import cluster_correction
from hdreg.covariance.timeline import FEWEST_BLOCKS, Timeline
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.rounding import SOLVED, is_rounding


def clark_west_pvalue(
    y: Floats, forecasts: Floats, benchmark: Floats, root: Floats, timeline: Timeline
) -> float:
    """The one-sided p-value of the null that the forecasts f are no better than the benchmark b.

    All arrays are (n,), on the rows that were forecast, and `root` holds the square roots of the
    weights. Useless terms add estimation error to a forecast, so the gain in squared error is taken
    before that error:

        gain = (y - b)^2 - (y - f)^2 + (f - b)^2 = 2 (y - b) (f - b).

    The statistic is the weighted mean gain over its CR1 standard error, clustered by B blocks of
    periods. Its reference is t on B - 1 degrees of freedom. The result is NaN if B < 4, which means
    that the periods with rows are under four horizons, or if f equals b but for rounding.
    See docs/methods.md, "Rows in time order".
    """
    no_difference = is_rounding(
        column_lengths(forecasts - benchmark), column_lengths(y - benchmark), SOLVED
    )
    if timeline.block_count < FEWEST_BLOCKS or no_difference:
        return np.nan
    blocks = timeline.blocks()
    gains = 2 * (y - benchmark) * (forecasts - benchmark)
    row_weights = root / (root @ root)
    mean = row_weights @ (root * gains)
    correction = cluster_correction(len(y), 1, blocks.count)
    variance = Unadjusted(root * (gains - mean), blocks.codes, correction).variances(
        row_weights[None]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(special.stdtr(correction.df, -mean / np.sqrt(variance[0])))
