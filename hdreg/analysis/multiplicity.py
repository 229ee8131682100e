"""p-values that allow for testing several effects."""

from __future__ import annotations

from typing import get_args

import numpy as np
import pandas as pd

from hdreg.choices import Adjustment
from hdreg.errors import require_choice
from hdreg.numerics.arrays import Floats

IN_WORDS = {
    "holm": "Holm's adjusted p-values bound the chance of any false rejection.",
    "fdr": "Benjamini and Hochberg's p-values bound the expected share of false rejections.",
}


def adjusted_pvalues(pvalues: Floats, adjust: Adjustment) -> Floats:
    """The `pvalues` (k,) by Holm's rule, or by Benjamini and Hochberg's for "fdr".

    Of m that are not NaN, the i-th least is multiplied by m - i + 1 or by m / i. Holm's is then
    raised to the largest before it, and the other lowered to the least after it.
    """
    require_choice("adjust", adjust, [*get_args(Adjustment), None])
    count = int(np.sum(~np.isnan(pvalues)))
    order = np.argsort(pvalues)[:count]
    ranks = np.arange(1, count + 1)
    if adjust == "holm":
        in_order = np.maximum.accumulate(pvalues[order] * (count - ranks + 1))
    else:
        in_order = np.minimum.accumulate((pvalues[order] * count / ranks)[::-1])[::-1]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(in_order, 1.0)
    return adjusted


def with_adjusted(table: pd.DataFrame, adjust: Adjustment | None) -> pd.DataFrame:
    """A `tidy()` table with the column `adjusted_pvalue`; as it is if `adjust` is None."""
    if adjust is None:
        return table
    return table.assign(adjusted_pvalue=adjusted_pvalues(table["pvalue"].to_numpy(), adjust))
