"""The model without the treatment, from which every estimator of an effect starts.

A variable is partialled once it is multiplied by the square roots of the weights, and this model's
free terms are removed from it. See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from hdreg.covariance.corrections import Correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import TrustCheck
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.design.sample import Sample
from hdreg.design.subsets import formed_columns, without_singletons
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.operators import Complement
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths, less_projection, probe
from hdreg.numerics.groups import Groups, is_binary, is_constant_within, nested_levels, sum_by
from hdreg.numerics.rank import span, unit_columns
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.block_directions import BlockDirections
from hdreg.treatment.directions import Directions
from hdreg.treatment.shared_work import SharedWork

_PART = 1e-5  # of a determined variable; a control with a smaller share has no part in it


class Determined(Exception):
    """The free terms and the controls determine the treatment, so its effect is not identified.

    `positions` are those in W of the controls to blame. It is empty if no few can be named.
    """

    def __init__(self, positions: Positions | None = None) -> None:
        self.positions = np.zeros(0, dtype=int) if positions is None else positions


@dataclass(frozen=True)
class ControlModel:
    """The standardized controls and the free terms but the treatment, factorized without a ridge.

    It drops the singletons, which those free terms fit exactly, so that they change no count and no
    scale. `on_rows` takes a variable of the whole sample to the n rows that remain. Every block has
    the penalty 1.
    """

    sample: Sample  # on those rows, and without the treatment
    rows: Positions  # (n,), in the whole sample
    dependence: Dependence  # the estimators model its first way; a second only widens intervals
    shared: SharedWork | None = None  # with the other effects of one call

    @classmethod
    def without(
        cls,
        sample: Sample,
        positions: Positions | list[int],
        dependence: Dependence,
        treatment: Floats,
        has_singletons: bool = True,
        shared: SharedWork | None = None,
    ) -> ControlModel:
        """The model of the `sample` without its free columns at these `positions`.

        The `treatment`, on all of the sample's rows, serves only to order two ways of clustering.
        `has_singletons` is False if the model with those columns has none, which saves a search.
        """
        others = sample.without_free(positions).evenly_penalized()
        rows = np.arange(len(sample.y))
        if has_singletons:
            others, rows = without_singletons(others)
            dependence = dependence.only(rows)
            dependence.require_several()
        return cls(others, rows, _ways_in_order(dependence, others, treatment[rows]), shared)

    @cached_property
    def design(self) -> Factorization:
        """The factorization of the standardized controls and the free terms."""
        if self.shared:
            return self.shared.design(self.sample)
        return self.sample.factorize(standardize=True)

    @cached_property
    def free(self) -> FreeColumns:
        """The free terms of the `design`, for work that may not need the controls factorized."""
        if "design" in vars(self):
            return self.design.free
        return self.sample.factorize_free().free

    def on_rows(self, values: Floats) -> Floats:
        """A variable of the whole sample, on this model's rows. It is not copied if none went."""
        return values if len(values) == len(self.rows) else values[self.rows]

    def on_every_row(self, values: Floats, count: int) -> Floats:
        """Some `values` (n, ...) on the whole sample's `count` rows, with 0 for the singletons."""
        whole = np.zeros((count, *values.shape[1:]))
        whole[self.rows] = values
        return whole

    @property
    def clusters(self) -> Integers | None:
        """The codes (n,) of the way of clustering that the estimators model, or None for rows."""
        return self.dependence.groupings[0]

    @property
    def lasso_clusters(self) -> Integers | None:
        """The codes (n,) of the clusters that set the lasso's penalty, or None for rows.

        They are those of the first way that is not blocks of periods. A score over ten blocks
        cannot reach the penalty, so nothing would be selected.
        """
        return next((way.codes for way in self.dependence.clusters), None)

    @cached_property
    def controls(self) -> PartialledControls:
        """The standardized controls, partialled."""
        return PartialledControls(self.design.controls)

    @cached_property
    def directions(self) -> Directions:
        """The controls' principal directions, with the rows taken as independent."""
        return Directions.of(self.design)

    @cached_property
    def blocks(self) -> dict[str, BlockDirections]:
        """The principal directions of each block of controls, by its name."""
        blocks = self.sample.W.blocks.items()
        return {x.name: BlockDirections.of(self.design, x.name, columns) for x, columns in blocks}

    @property
    def independent_units(self) -> int:
        """The number of clusters in the first way, or of rows if there are no clusters."""
        return len(self.rows) if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def trust(self) -> TrustCheck:
        """The check on the standard errors of estimates on this model's rows."""
        return TrustCheck(self.dependence, self.free.root)

    def effective_units(self, row_weights: Floats) -> float:
        """The effective number of rows or clusters behind an estimate with the `row_weights` (n,).

        Under two ways of clustering it is the smaller number.
        See docs/methods.md, "The check on errors".
        """
        ways = self.dependence.groupings
        return min(self.trust.support(row_weights[None], codes).effective for codes in ways)

    def variance(self, scores: Floats, adjusted: Floats | None = None) -> float:
        """The robust variance of the sum of the rows' `scores` (n,).

        It sums the squared totals of the rows or clusters, with no small-sample factor. A second
        way of H clusters adds max(0, V_2 H / (H - 1) - V_12), for such sums over its clusters and
        over the cells of both ways. If scores `adjusted` (n,) for leverage are given, the first way
        takes those instead.
        See docs/methods.md, "Arm by arm".
        """
        if adjusted is None:
            adjusted = scores
        first_way = Unadjusted(adjusted, self.clusters, Correction(), may_vanish=True)
        covariance = widened(first_way, scores, self.dependence)
        return covariance.variances(np.ones((1, len(scores)))).item()

    def residual_maker(self, *regressors: Floats) -> Complement:
        """The residual maker of the free terms together with some partialled `regressors`."""
        free = self.design.free
        return Complement(np.hstack([free.basis, span(np.column_stack(regressors))]), free.effects)

    @cached_property
    def has_cluster_effects(self) -> bool:
        """Whether the free terms span an effect for every cluster.

        One random combination of the clusters' indicators is tried. The free terms fit it exactly
        only if they fit each indicator.
        """
        if self.clusters is None:
            return False
        effects = probe(self.independent_units, 1)[self.clusters, 0]
        free = self.design.free
        indicator_lengths = np.sqrt(sum_by(self.clusters, free.root**2))
        weighted = free.weigh(effects / indicator_lengths[self.clusters])
        partialled = free.project(weighted)
        return bool(is_rounding(column_lengths(partialled), column_lengths(weighted), SOLVED))

    @cached_property
    def nested_effects(self) -> int:
        """The number of free effects that are nested in the clusters, less one for an intercept.

        They take nothing from the clusters' scores, so a small-sample factor does not count them.
        They are the absorbed factors whose levels each lie within a cluster, and the dummies that
        do. The number is 0 unless every cluster has an effect, and then at least the clusters less
        one. See docs/methods.md, "Double selection".
        """
        if self.clusters is None or not self.has_cluster_effects:
            return 0
        free = self.design.free
        factors = free.effects.factors if free.effects else []
        nested = [codes for codes in factors if nested_levels(codes, self.clusters).all()]
        count = 0
        if nested:
            count = AbsorbedEffects(nested).rank - 1
        for column in formed_columns(self.sample.T, free)[0].T:
            if is_binary(column) and np.ptp(self.clusters[column == 1]) == 0:
                count += 1
        count = min(count, free.rank - 1)
        return max(count, self.independent_units - 1)

    def determining(self, selected: Positions, partialled: Floats) -> Determined:
        """The error to raise when the `selected` controls fit the `partialled` treatment exactly.

        It blames only those whose term in that fit is over 1e-5 of the treatment's length.
        """
        columns = unit_columns(self.controls.dense(selected))
        coefficients = np.linalg.lstsq(columns, partialled, rcond=SOLVED)[0]
        has_part = ~is_rounding(np.abs(coefficients), column_lengths(partialled), _PART)
        return Determined(selected[has_part])


def adjusted_cov_type(dependence: Dependence) -> Literal["HC2", "CR2", "CR3"]:
    """The covariance type for a few columns: CR3 by blocks of periods, CR2 by clusters, or HC2."""
    if dependence.blocks:
        return "CR3"
    if dependence.clustered:
        return "CR2"
    return "HC2"


def _ways_in_order(dependence: Dependence, sample: Sample, treatment: Floats) -> Dependence:
    """The dependence with the way of clustering that the estimators should model put first.

    That is the coarser way if the treatment is constant within its clusters, and else the finer. A
    way that is nested in the other is dropped, and two with equally many clusters go to
    `_equal_ways_in_order`. Blocks of periods are never dropped, and come first unless the treatment
    is constant within the other way's clusters: the blocks are few, and so need the first way's
    allowance for their leverage.
    See docs/methods.md, "What the effects share".
    """
    if not dependence.two_way:
        return dependence
    if blocks := dependence.blocks:
        (units,) = dependence.clusters
        if is_constant_within(treatment, units.codes):
            return replace(dependence, ways=(units, blocks))
        return replace(dependence, ways=(blocks, units))
    coarser, finer = sorted(dependence.ways, key=lambda way: way.count)
    if nested_levels(finer.codes, coarser.codes).all():  # the finer adds nothing
        return Dependence((coarser,))
    if coarser.count == finer.count:
        return _equal_ways_in_order(dependence, sample.factorize_free().free, treatment, sample.y)
    if is_constant_within(treatment, coarser.codes):
        return Dependence((coarser, finer))
    return Dependence((finer, coarser))


def _equal_ways_in_order(
    dependence: Dependence, free: FreeColumns, treatment: Floats, outcome: Floats
) -> Dependence:
    """The dependence with its two ways, which have equally many clusters, ordered by the data.

    A way that holds the treatment constant comes first. If both or neither do, it is the one under
    which the slope of the partialled outcome on the partialled treatment has the larger variance.
    So the order in which the user named them changes nothing, unless the two tie exactly.
    """
    d, y = free.split(np.column_stack([treatment, outcome]))[0].T
    residual = less_projection(y, span(d[:, None]))

    def priority(way: Groups) -> tuple[bool, float]:
        """Whether the way holds the treatment constant, and the slope's variance times (d'd)^2."""
        variance = Unadjusted(residual, way.codes, may_vanish=True).total_variance(d[None])
        return is_constant_within(treatment, way.codes), variance

    return Dependence(tuple(sorted(dependence.ways, key=priority, reverse=True)))
