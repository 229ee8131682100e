"""A synthetic control for one cohort, and what a method must supply for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from hdreg.numerics.arrays import Floats, Positions


@dataclass(frozen=True)
class Synthesis:
    """One synthetic control: the gaps of m treated units, and the N donors' placebos.

    With D (m, periods) the treated units' outcomes less the weighted donors', the gaps are

        D[:, later] - D[:, earlier] @ period_weights,

    or, for the ridge and the interpolator, respond to the outcomes nearly as that does. For "sc" it
    holds for the cohort's mean, as the units' gaps are also less their earlier levels about the
    cohort's. The fields from `studentized` on serve the variance.
    See docs/methods.md, "Their variance".
    """

    gaps: Floats  # (m, later): outcomes less counterfactuals
    donor_weights: Floats  # (N,), in the counterfactual of the treated units' mean
    period_weights: Floats  # (earlier, later)
    placebos: Floats  # (at most N, later): the first donors' gaps, each against all the others
    studentized: Floats  # the placebos, scaled to the noise of one unit of relative variance 1
    donor_variances: Floats | float = 1.0  # (N,): of each one's noise, relative to a typical donor
    treated_variance: float = 1.0  # the mean of such variances over the treated units
    extrapolation: float = 0.0  # what shrinkage adds to the variance of the cohort's mean gap
    bias: Floats | float = 0.0  # (later,): the part of the gaps that all units share


class Synthesizer(ABC):
    """A method of synthetic control, set up on the outcomes (N, periods) of untreated `donors`."""

    looks_ahead = False  # whether an untreated period is predicted from the later ones too
    shows_its_fit = False  # whether its gaps in the periods that it was fitted to mean anything

    def __init__(self, donors: Floats) -> None:
        self.donors = donors

    @staticmethod
    def work_to_set_up(periods: int) -> float:
        """The time that setting up on this many periods takes, in floating-point operations."""
        return 0.0

    def work_to_fit(self, earlier: int) -> float:
        """The time that one `fit` on this many earlier periods takes, in such operations."""
        return 8e3 * len(self.donors) * earlier

    @abstractmethod
    def fit(self, treated: Floats, earlier: Positions, later: Positions) -> Synthesis:
        """The synthetic control that predicts the `later` periods from the `earlier` ones.

        `treated` (m, periods) holds one cohort's outcomes, in the donors' periods. For a placebo
        before adoption, some of the `earlier` periods may in fact follow the `later` ones.
        """
