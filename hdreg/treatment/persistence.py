"""The check that persistent controls do not take up a lasting effect in a local projection.

The outcome h periods ahead responds to the treatment's shocks in each of them. Those are
independent, but what the controls leave of them is not: a residual maker M that removes slow
movements gives it negative autocorrelations, tr(M L^j) / tr(M) for the lead L. So the estimate
loses a part of the effect at each earlier horizon.
See docs/methods.md, "Horizons".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.units import the_unit
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import less_projection
from hdreg.treatment.chance import Predictors

_MUCH_LOST = 1 / 3


def persistence_cautions(predictors: Predictors, outcome: Floats) -> Iterator[Caution]:
    """The caution, if the estimate would miss a third of an effect that lasts to its horizon."""
    timeline = predictors.model.dependence.timeline
    assert timeline is not None
    if (lost := share_lost(predictors, outcome)) > _MUCH_LOST:
        yield Caution(
            "persistent_controls",
            "The controls are so many and so persistent that they take up the outcome's slow "
            f"movements. At the horizon {timeline.horizon}, the estimate would miss "
            f"{min(lost, 1.0):.0%} or more of an effect that lasts. Use fewer controls, or their "
            "changes in place of their levels; or report only shorter horizons.",
        )


def share_lost(predictors: Predictors, outcome: Floats) -> float:
    """The share that the estimate misses of an effect which is the same at every horizon up to h.

    It is -sum(tr(M L^j)) / tr(M) over j from 1 to h. M removes the free columns and the selected
    controls, and of each other direction the share that the `predictors` fit of the `outcome` (n,).
    """
    model = predictors.model
    free = model.design.free
    vectors = np.hstack([free.basis, predictors.basis])
    shares = np.ones(vectors.shape[1])
    if predictors.others and model.design.rank:
        directions = model.directions
        fitted: Floats = np.ones(len(directions.values))
        if predictors.others == "ridge":
            residual = less_projection(free.split(outcome)[0], predictors.basis)
            fitted = predictors.ridge_shares(residual)
        vectors = np.hstack([vectors, less_projection(directions.vectors, predictors.basis)])
        shares = np.append(shares, fitted)
    with_leads = np.sum(vectors * _sum_of_leads(vectors, model.dependence), axis=0)
    absorbed = free.rank - free.m
    remaining = free.n - absorbed - shares @ np.sum(vectors**2, axis=0)
    return float(shares @ with_leads / remaining)


def _sum_of_leads(vectors: Floats, dependence: Dependence) -> Floats:
    """The sum (n, k) of the `vectors`' leads from 1 to the horizon, within a panel's unit.

    If it names none, the mean of a period's rows stands in for each.
    """
    timeline = dependence.timeline
    assert timeline is not None
    periods = timeline.periods
    unit = the_unit(dependence.named_groupings, periods)
    units = unit.codes if unit else np.zeros(len(periods), dtype=int)
    codes, cells = pd.MultiIndex.from_arrays([units, periods]).factorize()
    n, count = len(codes), len(cells)
    means = sp.csr_matrix((1 / np.bincount(codes)[codes], (codes, np.arange(n))), (count, n))
    later = sp.csr_matrix((n, count))
    for ahead in range(1, timeline.horizon + 1):
        found = cells.get_indexer(pd.MultiIndex.from_arrays([units, periods + ahead]))
        rows = np.flatnonzero(found >= 0)
        later += sp.csr_matrix((np.ones(len(rows)), (rows, found[rows])), (n, count))
    return later @ (means @ vectors)
