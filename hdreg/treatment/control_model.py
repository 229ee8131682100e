"""The model without the treatment, from which every estimator of an effect starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.covariance.two_way import added_by_second_way
from hdreg.design.sample import Sample
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.blas import Array, column_lengths, probe
from hdreg.numerics.groups import is_constant_within, nested_levels, sum_by
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.tables.labels import Groups
from hdreg.treatment.directions import Directions


class Determined(Exception):
    """The free terms and the controls, at `positions` if they are few, determine the treatment."""

    def __init__(self, positions: Array | None = None) -> None:
        self.positions = np.zeros(0, dtype=int) if positions is None else positions


@dataclass(frozen=True)
class ControlModel:
    """The standardized controls and the other free terms, factorized without a ridge."""

    design: Factorization
    clusters: Array | None = None  # the way that the estimators work with
    second_way: Array | None = None  # it only widens intervals

    @classmethod
    def without(
        cls, sample: Sample, positions: Array | list[int], ways: list[Groups], treatment: Array
    ) -> ControlModel:
        """The sample less the free columns at these positions, for the effect of `treatment`."""
        others = sample.only(np.delete(np.arange(sample.m), positions))
        design = replace(others, W=sample.W).factorize(standardize=True)
        return cls(design, *_in_order(ways, treatment))

    @cached_property
    def controls(self) -> PartialledControls:
        return PartialledControls(self.design.controls)

    @cached_property
    def directions(self) -> Directions:
        return Directions.of(self.design)

    @property
    def independent_units(self) -> int:
        """The number of clusters, or else of rows."""
        return self.design.n if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def has_cluster_effects(self) -> bool:
        """Whether the free terms hold an effect for every cluster: tried on one random mixture."""
        if self.clusters is None:
            return False
        effects = probe(self.independent_units, 1)[self.clusters, 0]
        free = self.design.free
        weighted = free.weigh(effects / np.sqrt(sum_by(self.clusters, free.root**2))[self.clusters])
        left = free.project(weighted)
        return bool(is_rounding(column_lengths(left), column_lengths(weighted), SOLVED))

    def second_way_variance(self, scores: Array) -> tuple[float, float]:
        """What it adds to the variance of a sum of row scores, and its limit on the df."""
        if self.clusters is None or self.second_way is None:
            return 0.0, np.inf
        return added_by_second_way(scores, self.clusters, self.second_way)


def _in_order(ways: list[Groups], treatment: Array) -> list[Array]:
    """First the coarser way if it holds the treatment constant, and else the finer."""
    codes = [way.codes for way in sorted(ways, key=lambda way: way.count)]
    if len(codes) < 2:
        return codes
    coarser, finer = codes
    if nested_levels(finer, coarser).all():  # the finer adds nothing
        return [coarser]
    return [coarser, finer] if is_constant_within(treatment, coarser) else [finer, coarser]
