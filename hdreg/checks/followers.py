"""The columns of a panel's model that follow from the treatment's path.

"Ever treated", a cohort's dummy and an event time are such columns. If paths are re-drawn and they
stay behind, no draw has the design of the real assignment. See docs/methods.md, "Re-drawing paths".
"""

from __future__ import annotations

import numpy as np

from hdreg.design.paths import Paths
from hdreg.errors import OptionError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Integers, Mask
from hdreg.numerics.blas import column_lengths, probe
from hdreg.numerics.groups import nested_levels
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.storage.interface import MEAN, SPREAD
from hdreg.tables.labels import number_together

_LEAST_REPEATS = 2  # clusters to a path, on average. With fewer, any column follows from the path


def constant_within(est: Estimation, groups: Integers) -> Mask:
    """Whether each column (m + q,) of the model is constant within the `groups` (n,).

    Just those are orthogonal to a generic vector that sums to zero in each group, so one product
    with W serves for any number of columns.
    """
    sample = est.sample
    generic = probe(len(groups), 1)[:, 0]
    generic -= (np.bincount(groups, generic) / np.bincount(groups))[groups]
    moments = sample.W.moments
    of_W = sample.W.rdot(generic, moments[:, MEAN])
    in_W = is_rounding(np.abs(of_W), np.sqrt(moments[:, SPREAD]), SOLVED)
    in_T = [_is_orthogonal(np.asarray(sample.T[:, j]), generic) for j in range(sample.m)]
    return np.append(np.array(in_T, dtype=bool), in_W)


def _is_orthogonal(column: Floats, vector: Floats) -> bool:
    """Whether the centred `column` (n,) has only rounding in common with a generic `vector`."""
    centred = column - column.mean()
    return bool(is_rounding(abs(centred @ vector), column_lengths(centred), SOLVED))


def following_the_path(est: Estimation, paths: Paths) -> Mask:
    """Whether each column (m + q,) depends on the path and the period, and on nothing else.

    A column of the period alone does not count. Nor does a part of a term, such as the treated
    unit's dummy in C(unit), nor a trait of the clusters if each has an effect of its own.
    """
    sample = est.sample
    if len(paths.table) * _LEAST_REPEATS > paths.clusters.count:
        return np.zeros(len(sample.labels), dtype=bool)
    follows = constant_within(est, number_together([paths.of_row, paths.periods.codes]))
    if sample.spec:
        for span in sample.spec.spans.values():
            if len(span) > 1:
                follows[span] = follows[span].all()
    follows &= ~constant_within(est, paths.periods.codes)
    if _has_cluster_effects(est, paths.clusters.codes):
        follows &= ~constant_within(est, paths.clusters.codes)
    return follows


def require_effects_stay(est: Estimation, paths: Paths) -> None:
    """Raise an OptionError if an absorbed factor follows from the path, as it cannot be moved."""
    if len(paths.table) * _LEAST_REPEATS > paths.clusters.count:
        return
    for factor in est.sample.absorbed:
        follows = len(factor.levels) > 1 and nested_levels(paths.of_row, factor.codes).all()
        if follows and not _has_cluster_effects(est, paths.clusters.codes):
            raise OptionError(
                f"The effects of {factor.name!r} follow from the treatment's path, and would have "
                f"to move with it. Write C({factor.name}) before the |, or absorb "
                f"{paths.clusters.name!r} in their place."
            )


def _has_cluster_effects(est: Estimation, clusters: Integers) -> bool:
    """Whether the model fits any level of each cluster; in a wide fit, by its free terms."""
    design = est.design
    levels = design.free.weigh(probe(int(clusters.max()) + 1, 1)[clusters, 0])
    maker = design.N if est.is_ordinary else design.beyond_free
    return bool(is_rounding(column_lengths(maker.dot(levels)), column_lengths(levels), SOLVED))
