"""All that the estimators need to know besides the treatment and the outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hdreg.effects.columns import Columns
from hdreg.effects.directions import Directions
from hdreg.linalg.blas import Array
from hdreg.linalg.factorization import Factorization


@dataclass(frozen=True)
class Study:
    design: Factorization  # standardized, with no ridge, and *without* the treatment
    clusters: Array | None  # 0, 1, ... for each row

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.design.controls)

    @cached_property
    def directions(self) -> Directions:
        return Directions.of(self.design)
