"""A synthetic control for one cohort, and what a method must supply for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from hdreg.numerics.arrays import Array


@dataclass(frozen=True)
class Synthesis:
    """With D the treated units' outcomes less the weighted donors', the gaps are

        D[:, later] - D[:, earlier] @ period_weights,

    or, for the ridge and the interpolator, respond to the outcomes nearly as that does.
    """

    gaps: Array  # treated units x later periods
    donor_weights: Array
    period_weights: Array  # earlier x later periods
    placebos: Array  # the gaps of the first donors, each against all the others
    noise: Array  # the same, scaled to the noise of one unit of variance 1
    donor_variances: Array | float = 1.0  # of each unit's noise
    treated_variance: float = 1.0  # their mean over the treated units
    extrapolation: float = 0.0  # what shrinkage adds to the variance of the cohort's mean gap
    bias: Array | float = 0.0  # by later period: the part of the gaps that all units share


class Synthesizer(ABC):
    """A method on some donors: units x periods, none of them treated."""

    looks_ahead = False  # whether an untreated period is predicted from the later ones too

    def __init__(self, donors: Array) -> None:
        self.donors = donors

    @abstractmethod
    def fit(self, treated: Array, earlier: Array, later: Array) -> Synthesis:
        """Predict the `later` periods of the treated units from their `earlier` ones."""
