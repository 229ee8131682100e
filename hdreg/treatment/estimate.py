"""What one method finds of an effect, before it becomes a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.trust import Doubt
from hdreg.numerics.arrays import Floats, Positions
from hdreg.report.result import Interval, OwnTests
from hdreg.treatment.block_directions import Offer
from hdreg.treatment.distributions import Distribution
from hdreg.treatment.influence import Combination, Influence
from hdreg.treatment.setting import CONSTANT


@dataclass(frozen=True)
class DistributionTest:
    """A distribution as a row of `tidy()`, with its own p-value and interval."""

    distribution: Distribution

    @property
    def pvalue(self) -> float:
        return self.distribution.pvalue()

    def conf_int(self, alpha: float = 0.05) -> Interval:
        return Interval(*self.distribution.interval(alpha))


@dataclass(frozen=True)
class EffectEstimate:
    """One method's estimate of an effect, with all that its result reports."""

    distribution: Distribution  # the estimate, with its error, p-value and intervals
    doubt: Doubt | None = None  # about its error; `EffectMethods.estimate` words it as a caution
    selected: Positions = field(default_factory=lambda: np.zeros(0, dtype=int))  # positions in W
    cautions: tuple[Caution, ...] = ()
    notes: tuple[str, ...] = ()  # what was done, where that is not obvious
    statistics: dict[str, str] = field(default_factory=dict)  # its own rows in a table of models
    estimand: str = CONSTANT
    posterior: bool = False  # whether the interval is a posterior one
    uses_every_control: bool = False  # whether it is regression adjustment on all of them
    balance: pd.DataFrame | None = None  # for a binary treatment
    noise_ratio: float = np.nan  # the deviation of the outcome's noise over that of the treatment's
    row_weights: Floats | None = None  # (n,), up to a factor; of the adaptive and the randomized
    offers: Sequence[Offer] = ()  # what it freed of blocks
    rows: Positions | None = None  # those that it kept, if the gaps of others could confound
    extrapolated: Positions = field(default_factory=lambda: np.zeros(0, dtype=int))  # its own rows
    gap_variance: float = 0.0  # what the allowance for gaps adds to its squared error
    influence: Influence | Combination | None = None  # for a method's covariance with others

    @property
    def df(self) -> float:
        """The degrees of freedom of the t reference. NaN for a posterior, which has none."""
        return np.nan if self.posterior else self.distribution.df

    @property
    def estimates(self) -> Estimates:
        """The estimate as one row of `tidy()`."""
        found = self.distribution
        return OwnTests.single(DistributionTest(found), found.estimate, found.error, self.df)

    @property
    def shows_noise(self) -> bool:
        """Whether it has an error that is not too small by construction."""
        return self.doubt is None or not self.doubt.hides_noise

    def among(self, rows: Positions) -> EffectEstimate:
        """A copy for the whole sample, if this one was found on just these `rows` of it."""
        return replace(self, rows=rows if self.rows is None else rows[self.rows])
