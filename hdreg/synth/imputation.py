"""Difference in differences by imputation (Borusyak, Jaravel and Spiess 2024; Gardner 2022).

The effects and the controls are fitted to the untreated cells, and predict the treated ones. A
mean gap is then a'y, and its variance the sum over clusters of (a_g' e_g)^2. Here e is the
residual of an untreated cell, and the gap less the mean gap of a treated one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.covariance.unadjusted import Unadjusted
from hdreg.estimation.options import Options
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import effective_size
from hdreg.synth.controls import Controls
from hdreg.synth.gaps import Average, CellGaps, Placebos, Predictor
from hdreg.synth.panel import Panel, Spans, latest_first
from hdreg.synth.two_way import TwoWayFit
from hdreg.synth.variance import MOST_PLACEBOS, Variance, own_share, total

_ENOUGH_VISIBLE = 0.9  # of a variance, as with ten equal clusters. From here on it is did2s's
_LEAST_COVERED = 0.75  # of a treated unit's weights over time, for a donor to stand in for it


class Imputation(Predictor):
    """One fit predicts all the treated cells. Each pre-trend test needs another."""

    def __init__(self, panel: Panel, two_way: TwoWayFit, options: Options) -> None:
        self.panel = panel
        self.after = gaps = ImputedGaps(panel, two_way, panel.treated, options)
        self.controls = gaps.controls
        ridge = gaps.controls.design.ridge if gaps.controls else 0.0
        self._options = replace(options, ridge=ridge)

    def before(self, spans: Spans) -> CellGaps:
        panel = self.panel
        held_out = panel.within(spans)
        later = panel.within({date: range(span.stop, date) for date, span in spans.items()})
        earlier = ~(panel.treated | held_out | later)
        has_no_earlier = np.bincount(panel.unit.codes, earlier)[panel.unit.codes] == 0
        two_way = TwoWayFit(panel, earlier | (later & has_no_earlier))
        return ImputedGaps(panel, two_way, held_out, self._options)


class ImputedGaps(CellGaps):
    """`predicted` is a mask of rows."""

    def __init__(
        self, panel: Panel, two_way: TwoWayFit, predicted: Array, options: Options
    ) -> None:
        self._panel = panel
        self._fitted = two_way.fitted
        self._donors_by_period = panel.clusters_by_period(two_way.fitted)
        self._two_way = two_way
        self.controls = controls = Controls.of(panel, two_way, options)
        y = panel.sample.y
        self._gaps = two_way.residuals(y - controls.explained if controls else y)
        self._residuals = self._gaps
        if controls and not controls.are_few:
            self._residuals = two_way.residuals(y - controls.without_overfit)
        self._rows = np.flatnonzero(predicted & two_way.determined)
        self.cohort = panel.adoption[self._rows]
        self.period = panel.period[self._rows]

    def _shares(self, chosen: Array) -> Array:
        """Each row's share in the mean over the chosen cells."""
        shares = np.zeros(len(self._gaps))
        shares[self._rows[chosen]] = self._panel.weights[self._rows[chosen]]
        return shares / shares.sum()

    def _row_weights(self, shares: Array) -> Array:
        weights = self._two_way.row_weights(shares)
        return self.controls.row_weights(weights) if self.controls else weights

    def _by_cluster(self, values: Array) -> Array:
        return np.bincount(self._panel.cluster.codes, values)

    def average(self, chosen: Array) -> Average:
        shares = self._shares(chosen)
        rows = self._rows[chosen]
        observed = float(shares[rows] @ self._panel.sample.y[rows])
        effect = float(shares[rows] @ self._gaps[rows])
        return Average(observed, effect, self._variance(shares, effect))

    def _variance(self, shares: Array, effect: float) -> Variance:
        codes = self._panel.cluster.codes
        periods = self._panel.position[shares > 0]
        if (self._donors_by_period[periods] < 2).all():
            return Variance(np.nan, np.nan)
        weights = self._row_weights(shares)
        treated_shares = self._by_cluster(shares)
        is_treated = (treated_shares > 0)[codes]
        residuals = self._residuals - effect * (shares > 0)
        sandwich = Unadjusted(residuals, codes, may_vanish=True)
        own, of_donors = sandwich.variances(np.array([weights * is_treated, weights * ~is_treated]))
        donor_shares = self._by_cluster(np.abs(weights) * ~is_treated)
        parts = self._treated_noise(own, treated_shares, shares, weights)
        return total([*parts, _made_up(of_donors, donor_shares)])

    def _treated_noise(
        self, own: float, treated_shares: Array, shares: Array, weights: Array
    ) -> list[Variance]:
        """Centring hides the noise of a few treated clusters, so the donors' placebos help out."""
        spread = _made_up(own, treated_shares)
        if _visible(treated_shares) >= _ENOUGH_VISIBLE:
            return [spread]
        share = own_share(effective_size(treated_shares**2) - 1)
        placebos = self._placebos(shares, weights)
        counts = placebos.count()
        if counts.min() < 2:
            return [spread if share else Variance(np.nan, np.nan)]
        implied = ((placebos**2).mean() * (counts - 1) / counts).sum()
        return [spread.times(share), Variance((1 - share) * implied, counts.min() - 1.0)]

    def _table(self, values: Array, clusters: Array) -> Array:
        """Sums for these clusters x the periods."""
        panel = self._panel
        place = np.full(len(panel.cluster.levels), -1)
        place[clusters] = np.arange(len(clusters))
        rows = np.flatnonzero(place[panel.cluster.codes] >= 0)
        width = len(panel.periods)
        cells = place[panel.cluster.codes[rows]] * width + panel.position[rows]
        return np.bincount(cells, values[rows], len(clusters) * width).reshape(-1, width)

    @cached_property
    def _stand_ins(self) -> tuple[Array, Array, Array]:
        """The clusters that stay untreated longest; their mean residuals by period; and where."""
        panel = self._panel
        adoption = np.full(len(panel.cluster.levels), panel.adoption.max())
        np.minimum.at(adoption, panel.cluster.codes, panel.adoption)
        clusters = np.sort(latest_first(adoption)[:MOST_PLACEBOS])
        weights = panel.weights * self._fitted
        totals = self._table(weights, clusters)
        means = self._table(weights * self._residuals, clusters) / np.where(totals, totals, 1.0)
        return clusters, means, 1.0 * (totals > 0)

    def placebos(self, chosen: Array) -> Placebos:
        shares = self._shares(chosen)
        parts = self._placebos(shares, self._row_weights(shares))
        return Placebos(parts, np.ones(parts.shape[1], dtype=int))

    def _placebos(self, shares: Array, weights: Array) -> pd.DataFrame:
        """A treated cluster's weights over time, on a donor's residuals (Conley and Taber 2011)."""
        panel = self._panel
        treated = np.flatnonzero(self._by_cluster(shares))
        is_treated_unit = np.bincount(panel.unit.codes, shares)[panel.unit.codes] > 0
        contrasts = self._table(weights * is_treated_unit, treated).T
        clusters, means, present = self._stand_ins
        gaps = np.zeros((len(clusters), len(treated)))
        for side in (np.maximum(contrasts, 0), np.minimum(contrasts, 0)):
            mass = side.sum(axis=0)
            covered = np.divide(mul(present, side), mass, out=np.ones(gaps.shape), where=mass != 0)
            gaps += mul(means, side) / np.where(covered >= _LEAST_COVERED, covered, np.nan)
        gaps[np.isin(clusters, treated)] = np.nan
        counts = np.sum(~np.isnan(gaps), axis=0)
        from_the_others = counts / np.where(counts > 1, counts - 1, np.nan)
        return pd.DataFrame(gaps * from_the_others, panel.cluster.levels[clusters])

    def donor_weights(self) -> pd.Series:
        """Its share of the period effects behind the counterfactual."""
        panel = self._panel
        weights = self._two_way.row_weights(self._shares(np.ones(len(self._rows), dtype=bool)))
        is_donor = self._fitted & np.isin(panel.period, self.period)
        donors = np.unique(panel.unit.codes[is_donor])
        by_unit = np.bincount(panel.unit.codes, -weights * is_donor)
        return pd.Series(by_unit[donors], panel.unit.levels[donors])


def _visible(shares: Array) -> float:
    """The part of their mean's variance that the clusters' deviations from that mean show."""
    shares = shares / shares.sum()
    squares = np.sum(shares**2)
    return float(1 - 2 * np.sum(shares**3) / squares + squares)


def _made_up(squares: float, shares: Array) -> Variance:
    """The sum of some clusters' squared scores, raised by what it hides if that is much."""
    if np.count_nonzero(shares) < 2:
        return Variance(squares, 1.0)
    visible = _visible(shares)
    raised = squares if visible >= _ENOUGH_VISIBLE else squares / visible
    return Variance(raised, max(effective_size(shares**2) - 1, 1.0))
