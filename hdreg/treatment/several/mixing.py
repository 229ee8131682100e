"""The check that a local projection's horizons do not borrow from each other.

The outcome h periods ahead responds to the treatment in each of them. So if what the controls leave
of the treatment is correlated with its own later values, by r_j at j periods, the estimate at h
holds the sum of r_j times the effect at h - j. Persistent controls make r_j negative in a short
series (Herbst and Johannsen 2024). See docs/methods.md, "Horizons".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.units import the_unit
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats
from hdreg.report import cells
from hdreg.treatment.influence import Influence
from hdreg.treatment.results import Effect

_FAR = 1.5  # standard errors


def mixing_cautions(
    effects: Sequence[Effect], leads: Sequence[int], labels: Sequence[str]
) -> Iterator[Caution]:
    """The caution for the horizons that owe over 1.5 standard errors to the earlier ones.

    The `effects` are those of one treatment at the ascending `leads`. The check needs its lag held
    fixed, as a treatment that persists is meant to carry its later values along.
    """
    known = [k for k, x in enumerate(effects) if leads[k] >= 0 and x._holds_lag and x.std_error > 0]
    if len(known) < 2 or not isinstance(influence := effects[known[0]]._influence, Influence):
        return
    horizons = np.array([leads[k] for k in known])
    values, errors = np.transpose([(effects[k].estimate, effects[k].std_error) for k in known])
    response = np.interp(np.arange(horizons[-1] + 1), horizons, values)
    correlations = _autocorrelations(effects[known[0]]._origin.est, influence, horizons[-1])
    borrowed = np.convolve(np.append(0.0, correlations), response)[horizons]
    far = np.flatnonzero(np.abs(borrowed) > _FAR * errors)
    if len(far):
        worst = far[np.argmax(np.abs(borrowed / errors)[far])]
        yield Caution(
            "mixed_horizons",
            f"What the controls leave of {effects[0].treatment!r} is correlated with its later "
            "values, so each horizon holds a part of the earlier ones. That moves the estimate at "
            f"{horizons[worst]} by about {cells.number(borrowed[worst], 3)}. Use fewer persistent "
            f"controls, or their changes; or report only the horizons before {horizons[far[0]]}.",
            [labels[known[k]] for k in far],
        )


def _autocorrelations(est: Estimation, influence: Influence, count: int) -> Floats:
    """The correlations (count,) of an estimate's row weights with their own, 1, 2, ... periods on.

    In a panel they stay within its unit. If it names none, the rows of a period are summed.
    """
    timeline = est.dependence.timeline
    assert timeline is not None
    unit = the_unit(est.dependence.named_groupings, timeline.periods)
    rows = np.searchsorted(est.sample.rows.kept, influence.rows)
    units = unit.codes[rows] if unit else np.zeros(len(rows), dtype=int)
    by_cell = pd.Series(influence.row_weights).groupby([units, timeline.periods[rows]]).sum()
    units, periods = (by_cell.index.get_level_values(level) for level in (0, 1))
    products = []
    for ahead in range(1, count + 1):
        later = by_cell.reindex(pd.MultiIndex.from_arrays([units, periods + ahead]), fill_value=0.0)
        products.append(by_cell.to_numpy() @ later.to_numpy())
    return np.array(products) / float(by_cell @ by_cell)
