"""What every method yields: gaps between outcomes and counterfactuals, and their averages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import pandas as pd

from hdreg.numerics.arrays import Array
from hdreg.synth.controls import Controls
from hdreg.synth.panel import Panel, Spans
from hdreg.synth.variance import Variance


@dataclass(frozen=True)
class Average:
    observed: float
    effect: float
    variance: Variance


@dataclass(frozen=True)
class Placebos:
    """What a mean gap would have been, had donors stood in the treated units' places.

    A donor's gap is from the other donors alone. One that cannot stand in has NaN, or no row.
    """

    parts: pd.DataFrame  # donors x groups of treated units that have one path of weights over time
    sizes: Array  # of those groups

    @property
    def whole(self) -> pd.Series:
        """With one donor in every place."""
        return self.parts.dropna().sum(axis=1)


class CellGaps(ABC):
    """Of the cells that were predicted. Each method takes a mask of the `cohort` and `period`."""

    cohort: Array  # as its adoption
    period: Array

    @property
    def event_time(self) -> Array:
        return self.period - self.cohort

    @abstractmethod
    def average(self, chosen: Array) -> Average:
        """The mean gap over the chosen cells."""

    @abstractmethod
    def placebos(self, chosen: Array) -> Placebos:
        """Of that mean."""

    @abstractmethod
    def donor_weights(self) -> pd.Series:
        """Each donor's weight in the counterfactual of the mean over all the cells."""


class Predictor(ABC):
    """A method on a panel."""

    panel: Panel
    controls: Controls | None
    after: CellGaps  # of the treated cells

    @abstractmethod
    def before(self, spans: Spans) -> CellGaps:
        """Of untreated cells that are held out, and predicted from their units' earlier ones.

        Those without an earlier cell are predicted from the later untreated ones.
        """
