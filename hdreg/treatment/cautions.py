"""When an estimate of an effect deserves doubt. The adaptive effect has further checks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.numerics.rounding import is_rounding
from hdreg.report import cells
from hdreg.tables.labels import Groups
from hdreg.treatment.distributions import Distribution
from hdreg.treatment.selection import DoubleSelection

_LEVEL = 0.01
_FEW_CLUSTERS = 20
_FEW_DEGREES = 5
_LITTLE_LEFT = 0.02  # of the treatment's variation
_MANY_SELECTED = 0.2  # as a share of the rows


def cluster_cautions(ways: list[Groups]) -> Iterator[str]:
    fewest = min((way.count for way in ways), default=_FEW_CLUSTERS)
    if fewest < _FEW_CLUSTERS:
        yield (
            f"There are only {fewest} clusters, so the interval leans on normal errors of equal "
            "variance, and can be too narrow."
        )


def error_cautions(effect: Distribution, ways: list[Groups], name: str) -> Iterator[str]:
    """The worst that is wrong with the standard error, for any method."""
    units = "clusters" if ways else "rows"
    if is_rounding(effect.error, beside=effect.estimate):
        yield (
            "The outcome is fitted exactly, or is constant, or one row or cluster holds all "
            f"the variation in {name!r}, so the interval means nothing."
        )
    elif not (np.isfinite(effect.error) and effect.df > 0):
        yield (
            f"The variation in {name!r} lies in too few {units} for a robust interval, "
            "as when a single one is treated. Use ritest()."
        )
    elif few_clusters := list(cluster_cautions(ways)):
        yield from few_clusters
    elif effect.df < _FEW_DEGREES:
        yield (
            f"A few {units} hold most of the variation in {name!r} ({effect.df:.1f} degrees of "
            "freedom), so the interval leans on normal errors of equal variance. See diagnostics()."
        )


def selection_cautions(found: DoubleSelection, n: int, name: str) -> Iterator[str]:
    if found.unexplained < _LITTLE_LEFT:
        yield (
            f"The selected controls nearly determine {name!r}: they leave "
            f"{found.unexplained:.2%} of its variation, so any control that was missed can "
            "bias the estimate. Remove controls that cannot affect the outcome."
        )
    if len(found.selected) > _MANY_SELECTED * n:
        yield (
            f"The lasso chose {len(found.selected):,} controls for {n:,} rows, "
            "which is not the few that this method assumes. Use method='adaptive'."
        )


def randomized_cautions(confounding_pvalue: float, name: str) -> Iterator[str]:
    if confounding_pvalue <= _LEVEL:
        yield (
            f"The controls predict {name!r} ({cells.p_is(confounding_pvalue)}), which random "
            "assignment seldom allows. If it was assigned within strata, put them in unpen(); if "
            "it was not randomized, use method='adaptive'."
        )
