"""All that the estimators need to know besides the treatment and the outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.blas import Array, column_squares
from hdreg.numerics.groups import intersection
from hdreg.treatment.directions import Directions


@dataclass(frozen=True)
class ControlModel:
    design: Factorization  # standardized, with no ridge, and *without* the treatment
    clusters: Array | None  # 0, 1, ... for each row
    crossing: Array | None = None  # a second way of clustering, which only widens intervals

    @cached_property
    def columns(self) -> PartialledControls:
        return PartialledControls(self.design.controls)

    @cached_property
    def directions(self) -> Directions:
        return Directions.of(self.design)

    def crossing_variance(self, scores: Array) -> tuple[float, float]:
        """What the second way adds to the variance of a sum of scores, and its df."""
        if self.clusters is None or self.crossing is None:
            return 0.0, np.inf
        cells, df = intersection(self.clusters, self.crossing), float(self.crossing.max())
        own = column_squares(np.bincount(self.crossing, scores)) * (df + 1) / df
        shared = column_squares(scores if cells is None else np.bincount(cells, scores))
        return max(float(own - shared), 0.0), df


class Determined(Exception):
    """The free terms and the controls, at `positions` if they are few, determine the treatment."""

    def __init__(self, positions: Array | None = None) -> None:
        self.positions = np.zeros(0, dtype=int) if positions is None else positions
