"""What every method yields: gaps between outcomes and counterfactuals, and their averages.

A cell is a unit in a period, and its gap is its outcome less the prediction without the treatment.
An effect is a mean of gaps. See docs/methods.md, "Counterfactuals".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hdreg.numerics.arrays import Integers, Mask
from hdreg.synth.controls import Controls
from hdreg.synth.panel import Panel, Spans
from hdreg.synth.variance import Variance


class Noise(ABC):
    """What the variance of a mean gap is made of, in a form that gives its covariances too."""

    @abstractmethod
    def covariance(self, other: Any) -> float:
        """The covariance with another mean's noise, by the same method on the same panel."""


@dataclass(frozen=True)
class Average:
    """The means of the outcome and of the gap over some cells."""

    observed: float  # the mean outcome
    effect: float  # the mean gap
    variance: Variance  # of the effect
    units: int  # the treated ones that have a cell in it
    noise: Noise


@dataclass(frozen=True)
class Placebos:
    """What a mean gap would have been, had donors stood in the treated units' places.

    The mean is split into parts, one for each group of treated units that have one path of row
    weights over time: a cohort, or for imputation a cluster. A donor's gap is from the other donors
    alone. One that cannot stand in has NaN, or no row. A group has one label in every mean.
    """

    parts: pd.DataFrame  # donors x groups: the group's part of the mean, with that donor for it
    sizes: Integers  # (groups,): the units in a cohort, or 1 for a cluster

    @property
    def whole(self) -> pd.Series:
        """Each donor's placebo of the whole mean, if it can stand in for every group at once."""
        return self.parts.dropna().sum(axis=1)


class CellGaps(ABC):
    """The gaps of the cells that a method predicted, ready to be averaged.

    `cohort` and `period` have an entry for each cell, or for each cohort's cells in one period. The
    argument `chosen` is a mask of those entries.
    """

    cohort: Integers  # named by its period of adoption
    period: Integers

    @property
    def event_time(self) -> Integers:
        """The periods since adoption of each entry: 0 in the first treated one, negative before."""
        return self.period - self.cohort

    @abstractmethod
    def average(self, chosen: Mask) -> Average:
        """The mean gap over the chosen cells, with its variance and their mean outcome."""

    @abstractmethod
    def placebos(self, chosen: Mask) -> Placebos:
        """The donors' placebos of the mean gap over the chosen cells."""

    @abstractmethod
    def donor_weights(self) -> pd.Series:
        """Each donor's weight in the counterfactual of the mean over all the cells."""


class Predictor(ABC):
    """A method applied to a panel: it predicts cells as they would be without the treatment."""

    panel: Panel
    controls: Controls | None  # their fit to the untreated cells; None if there are none
    after: CellGaps  # of the treated cells
    is_plain = False  # whether its errors are the clustered sandwich as it is, without placebos

    def in_sample(self) -> CellGaps | None:
        """The gaps before adoption of the fit that gives `after`, where papers report those."""
        return None

    @abstractmethod
    def before(self, spans: Spans) -> CellGaps:
        """The gaps of untreated cells that are held out, to check the method before adoption.

        `spans` gives some cohorts a run of periods to hold out. Those cells are predicted from
        their units' earlier ones, or from the later untreated ones if a unit has no earlier cell.
        The interpolator uses both.
        """

    @abstractmethod
    def work_before(self, lead: int) -> float:
        """The floating-point operations of `before`, for a span at this negative event time."""
