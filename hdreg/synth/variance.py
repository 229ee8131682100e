"""A variance as a sum of parts, each with its degrees of freedom.

See docs/methods.md, "Their variance".
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MOST_PLACEBOS = 200  # donors, where each costs a fit of its own
_DONORS_COUNT_AS = 3  # degrees of freedom of the treated units' own spread


class Variance(NamedTuple):
    """An estimated variance with its degrees of freedom. Both are NaN if it is unknown."""

    value: float
    df: float

    def times(self, factor: float) -> Variance:
        """This variance times a constant, on the same degrees of freedom."""
        return Variance(factor * self.value, self.df)


def total(parts: Iterable[Variance]) -> Variance:
    """The sum of independent parts v_i, on Satterthwaite's (sum v_i)^2 / sum (v_i^2 / df_i).

    Parts that are 0 do not count. If there are no others, the degrees of freedom are infinite. One
    part that is NaN makes both NaN.
    """
    present = [part for part in parts if part.value != 0]
    value = sum(part.value for part in present)
    if not present:
        return Variance(value, np.inf)
    inverse_df = sum((part.value / value) ** 2 / part.df for part in present)
    return Variance(value, 1 / inverse_df)


def own_share(df: float) -> float:
    """The share lambda = df / (df + 3) of the treated units' noise that their own spread judges.

    `df` is that spread's degrees of freedom, and the donors' placebos judge the other 1 - lambda.
    A single unit has no spread. Many have, and then need not be as noisy as the donors.
    """
    return df / (df + _DONORS_COUNT_AS)
