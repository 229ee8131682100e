"""A variance as a sum of parts, and the part that is the treated units' own noise."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MOST_PLACEBOS = 200  # donors, where each costs a fit of its own
_DONORS_COUNT_AS = 3  # degrees of freedom of the treated units' own spread


class Variance(NamedTuple):
    value: float
    df: float

    def times(self, factor: float) -> Variance:
        return Variance(factor * self.value, self.df)


def total(parts: Iterable[Variance]) -> Variance:
    """The sum, with Satterthwaite's degrees of freedom."""
    present = [part for part in parts if part.value != 0]
    value = sum(part.value for part in present)
    spread = sum((part.value / value) ** 2 / part.df for part in present)
    return Variance(value, 1 / spread if present else np.inf)


def own_share(df: float) -> float:
    """How far the treated units' noise is judged by their own spread, and not by the donors'.

    A single unit has no spread. Many have, and then need not be as noisy as the donors.
    """
    return df / (df + _DONORS_COUNT_AS)
