"""The model without the treatment, from which every estimator of an effect starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import TrustCheck
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.design.sample import Sample
from hdreg.design.subsets import formed_columns, without_singletons
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.operators import Complement
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, less_projection, probe
from hdreg.numerics.groups import Groups, is_binary, is_constant_within, nested_levels, sum_by
from hdreg.numerics.rank import span, unit_columns
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.directions import Directions

_PART = 1e-5  # of a determined variable; a control with a smaller share has no part in it


class Determined(Exception):
    """The free terms and the controls, at `positions` if they are few, determine the treatment."""

    def __init__(self, positions: Array | None = None) -> None:
        self.positions = np.zeros(0, dtype=int) if positions is None else positions


@dataclass(frozen=True)
class ControlModel:
    """The standardized controls and the other free terms, factorized without a ridge.

    It leaves out the rows that those free terms fit exactly, so that they change no count and no
    scale. `on_rows` takes a variable of the sample to the rows that are left.
    """

    design: Factorization
    sample: Sample
    rows: Array
    dependence: Dependence  # the estimators model its first way; a second only widens intervals

    @classmethod
    def without(
        cls,
        sample: Sample,
        positions: Array | list[int],
        dependence: Dependence,
        treatment: Array,
        has_singletons: bool = True,
    ) -> ControlModel:
        """The sample less the free columns at these positions, for the effect of `treatment`.

        `has_singletons` is False if the model with those columns has none, which saves a search.
        """
        others = sample.without_free(positions)
        rows = np.arange(len(sample.y))
        if has_singletons:
            others, rows = without_singletons(others)
            dependence = dependence.only(rows)
            dependence.require_several()
        design = others.factorize(standardize=True)
        ordered = _in_order(dependence, design.free, treatment[rows], others.y)
        return cls(design, others, rows, ordered)

    def on_rows(self, values: Array) -> Array:
        return values if len(values) == len(self.rows) else values[self.rows]

    @property
    def clusters(self) -> Array | None:
        """The codes of the way that the estimators model."""
        return self.dependence.groupings[0]

    @property
    def lasso_clusters(self) -> Array | None:
        """Never blocks of periods: a score over ten of them cannot reach the lasso's penalty."""
        return next((way.codes for way in self.dependence.clusters), None)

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

    @property
    def trust(self) -> TrustCheck:
        return TrustCheck(self.dependence, self.design.free.root)

    def effective_units(self, row_weights: Array) -> float:
        """The rows or clusters that an estimate rests on, in the way that has fewest."""
        ways = self.dependence.groupings
        return min(self.trust.support(row_weights[None], codes).effective for codes in ways)

    def residual_maker(self, *regressors: Array) -> Complement:
        """Of the free terms and of some weighted columns that are orthogonal to them."""
        free = self.design.free
        return Complement(np.hstack([free.basis, span(np.column_stack(regressors))]), free.effects)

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

    @cached_property
    def nested_effects(self) -> int:
        """The effects within clusters, less an intercept. They take nothing from the scores."""
        if self.clusters is None or not self.has_cluster_effects:
            return 0
        free = self.design.free
        factors = free.effects.factors if free.effects else []
        nested = [codes for codes in factors if nested_levels(codes, self.clusters).all()]
        count = AbsorbedEffects(nested).rank - 1 if nested else 0
        for column in formed_columns(self.sample.T, free)[0].T:
            count += bool(is_binary(column) and np.ptp(self.clusters[column == 1]) == 0)
        return max(min(count, free.rank - 1), self.independent_units - 1)

    def determining(self, selected: Array, left: Array) -> Determined:
        """Blame just those of the selected controls that the variable `left` is made from."""
        columns = unit_columns(self.controls.dense(selected))
        coefficients = np.linalg.lstsq(columns, left, rcond=SOLVED)[0]
        return Determined(selected[~is_rounding(np.abs(coefficients), column_lengths(left), _PART)])


def adjusted_cov_type(dependence: Dependence) -> str:
    """For least squares on a few columns: HC2, CR2, or in time CR3."""
    return "CR3" if dependence.blocks else "CR2" if dependence.clustered else "HC2"


def _in_order(
    dependence: Dependence, free: FreeColumns, treatment: Array, outcome: Array
) -> Dependence:
    """First the coarser way if it holds the treatment constant, and else the finer.

    Blocks of periods are few, and so need the first way's allowance for their leverage.
    """
    if not dependence.two_way:
        return dependence
    if blocks := dependence.blocks:
        (units,) = dependence.clusters
        assigned_whole = is_constant_within(treatment, units.codes)
        return replace(dependence, ways=(units, blocks) if assigned_whole else (blocks, units))
    coarser, finer = sorted(dependence.ways, key=lambda way: way.count)
    if nested_levels(finer.codes, coarser.codes).all():  # the finer adds nothing
        return Dependence((coarser,))
    if coarser.count == finer.count:
        return _equal_ways_in_order(dependence, free, treatment, outcome)
    if is_constant_within(treatment, coarser.codes):
        return Dependence((coarser, finer))
    return Dependence((finer, coarser))


def _equal_ways_in_order(
    dependence: Dependence, free: FreeColumns, treatment: Array, outcome: Array
) -> Dependence:
    """First one that holds the treatment constant, and else that with the larger plain variance."""
    v, y = free.split(np.column_stack([treatment, outcome]))[0].T
    residual = less_projection(y, span(v[:, None]))

    def claim(way: Groups) -> tuple[bool, float]:
        plain = Unadjusted(residual, way.codes, may_vanish=True).total_variance(v[None])
        return is_constant_within(treatment, way.codes), plain

    return Dependence(tuple(sorted(dependence.ways, key=claim, reverse=True)))
