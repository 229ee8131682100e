"""Difference in differences by imputation (Borusyak, Jaravel and Spiess 2024; Gardner 2022).

The effects and the controls are fitted to the untreated cells, and predict the treated ones. A
mean gap is then a'y, and its variance the sum over clusters of (a_g' e_g)^2. Here e is the
residual of an untreated cell, and the gap less the mean gap of a treated one.

The `shares` (n,) of a mean are each row's share in it, and sum to one. The row weights a (n,) are
those shares, less each untreated row's weight in the prediction. See docs/methods.md, "Imputation".
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdreg.covariance.trust import actual_size
from hdreg.estimation.options import Options
from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import effective_size
from hdreg.numerics.rounding import SOLVED, TIED, TINY, is_rounding
from hdreg.synth.controls import Controls
from hdreg.synth.gaps import Average, CellGaps, Noise, Placebos, Predictor
from hdreg.synth.order import latest_first
from hdreg.synth.panel import Panel, Spans
from hdreg.synth.two_way import TwoWayFit
from hdreg.synth.variance import MOST_PLACEBOS, Variance, own_share, total

# Equal clusters and periods meet both limits exactly, so rounding must not decide.
_ENOUGH_VISIBLE = 0.9 - TIED  # of a variance, as with ten equal clusters. From here on, did2s's
_LEAST_COVERED = 0.75 - TIED  # of a treated unit's weights over time, for a donor to stand in


@dataclass(frozen=True)
class ImputedNoise(Noise):
    """The terms whose squares sum to a mean gap's variance, and that `variance`."""

    variance: Variance
    scores: Floats  # (clusters,): a_g'e_g, each scaled as its part of the variance is
    placebos: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (stand-ins, treated)
    treated: Positions = field(default_factory=lambda: np.zeros(0, dtype=np.intp))  # those clusters

    def covariance(self, other: ImputedNoise) -> float:
        _, own, others = np.intersect1d(self.treated, other.treated, True, return_indices=True)
        of_placebos = np.sum(self.placebos[:, own] * other.placebos[:, others]) if len(own) else 0.0
        return float(self.scores @ other.scores + of_placebos)


class _StandIns(NamedTuple):
    """Some clusters, with two tables of clusters x periods that are 0 where they have no row."""

    clusters: Positions
    means: Floats  # the weighted mean residual of their fitted rows
    present: Floats  # 1 where there are such rows


class Imputation(Predictor):
    """The method "did", in which one fit to the untreated cells predicts all the treated ones.

    `two_way` holds that fit's effects. Each check before adoption needs another fit, which keeps
    the first one's ridge. `plain` errors are did2s's, however few the clusters.
    """

    def __init__(self, panel: Panel, two_way: TwoWayFit, options: Options, plain: bool) -> None:
        self.panel, self.is_plain = panel, plain
        self.after = self._imputed = gaps = ImputedGaps(
            panel, two_way, panel.treated, options, plain
        )
        self.controls = gaps.controls
        ridge = gaps.controls.design.ridge if gaps.controls else 0.0
        self._options = replace(options, ridge=ridge)

    def before(self, spans: Spans) -> CellGaps:
        """The gaps of the cells in `spans`, from a new fit that holds them out.

        The cells between a span and its cohort's adoption are left out of that fit too, unless
        their unit has no earlier cell to give its effect.
        """
        panel = self.panel
        held_out = panel.within(spans)
        later = panel.within({date: range(span.stop, date) for date, span in spans.items()})
        earlier = ~(panel.treated | held_out | later)
        has_no_earlier = np.bincount(panel.unit.codes, earlier)[panel.unit.codes] == 0
        two_way = TwoWayFit(panel, earlier | (later & has_no_earlier))
        return ImputedGaps(panel, two_way, held_out, self._options, self.is_plain, self._imputed)

    def work_before(self, lead: int) -> float:
        return 2e4 * len(self.panel.period)  # as measured without controls


class ImputedGaps(CellGaps):
    """The gaps of the rows marked `predicted`, from a fit to the rows that `two_way` fits.

    There is an entry for each such row whose prediction is determined. A fit that holds out
    earlier cells is given the gaps `after` adoption.
    """

    def __init__(
        self,
        panel: Panel,
        two_way: TwoWayFit,
        predicted: Mask,
        options: Options,
        plain: bool,
        after: ImputedGaps | None = None,
    ) -> None:
        self._after = after
        self._panel, self._is_plain = panel, plain
        self._fitted = two_way.fitted
        self._donors_by_period = panel.clusters_by_period(two_way.fitted)
        self._two_way = two_way
        self.controls = controls = Controls.of(panel, two_way, options)
        y = panel.sample.y
        adjusted = y - controls.explained if controls else y
        self._gaps = two_way.residuals(adjusted)
        # The estimate uses the gaps, and its variance the residuals, which must not be overfitted.
        self._residuals = self._gaps
        if controls and not controls.are_few:
            self._residuals = two_way.residuals(y - controls.without_overfit)
        self._rows = np.flatnonzero(predicted & two_way.determined)
        self.cohort = panel.adoption[self._rows]
        self.period = panel.period[self._rows]

    def _shares(self, chosen: Mask) -> Floats:
        """Each row's share (n,) in the mean over the chosen cells, by the user's weights."""
        shares = np.zeros(len(self._gaps))
        shares[self._rows[chosen]] = self._panel.weights[self._rows[chosen]]
        return shares / shares.sum()

    def _row_weights(self, shares: Floats) -> Floats:
        """The row weights a (n,) with a'y = shares'gaps, through the effects and the controls."""
        row_weights = self._two_way.row_weights(shares)
        if self.controls:
            return self.controls.row_weights(row_weights)
        return row_weights

    def _by_cluster(self, values: Floats) -> Array:
        """The sums (clusters,) of the rows' values within each cluster."""
        return np.bincount(self._panel.cluster.codes, values)

    def average(self, chosen: Mask) -> Average:
        """The mean gap over the chosen cells, by the user's weights, with its variance."""
        shares = self._shares(chosen)
        rows = self._rows[chosen]
        observed = float(shares[rows] @ self._panel.sample.y[rows])
        effect = float(shares[rows] @ self._gaps[rows])
        units = len(np.unique(self._panel.unit.codes[rows]))
        noise = self._noise(shares, effect)
        return Average(observed, effect, noise.variance, units, noise)

    def _parts(self, shares: Floats, row_weights: Floats) -> tuple[Floats, Floats]:
        """The clusters' shares (clusters,) of a mean's treated part, and of its donors' part."""
        treated = self._by_cluster(shares)
        return treated, self._by_cluster(np.abs(row_weights)) * (treated == 0)

    def plain_size(self, chosen: Mask) -> float:
        """How often a test at 5% with did2s's error rejects, if one part makes all its variance.

        That is the larger of the treated clusters' and the donors' figure, for normal noise.
        """
        shares = self._shares(chosen)
        df = len(self._panel.cluster.levels) - 1.0
        return max(
            actual_size(1, max(effective_size(part**2) - 1, 1.0), max(_visible_share(part), 0), df)
            for part in self._parts(shares, self._row_weights(shares))
            if part.any()
        )

    def _noise(self, shares: Floats, effect: float) -> ImputedNoise:
        """The noise of the mean gap `effect`, which averages the rows by these `shares`.

        The sum over clusters of (a_g' e_g)^2 is split in two: the treated clusters, which have a
        share in the mean, and the donors. Unless the errors are plain, each part is corrected if
        centring hides over a tenth of it, as with under ten equal clusters. The variance is NaN if
        none of the averaged periods has two clusters in the fit, or if a single treated cluster has
        under two placebos.
        """
        row_weights = self._row_weights(shares)
        scores = self._by_cluster(row_weights * (self._residuals - effect * (shares > 0)))
        if (self._donors_by_period[self._panel.position[shares > 0]] < 2).all():
            return ImputedNoise(Variance(np.nan, np.nan), scores)
        if self._is_plain:
            variance = Variance(float(scores @ scores), len(scores) - 1.0)
            return ImputedNoise(variance, scores)
        treated_shares, donor_shares = self._parts(shares, row_weights)
        is_treated = treated_shares > 0
        of_treated, of_donors = scores * is_treated, scores * ~is_treated
        donors = _corrected_for_centring(float(of_donors @ of_donors), donor_shares)
        spread = _corrected_for_centring(float(of_treated @ of_treated), treated_shares)
        own, implied = self._with_placebos(spread, shares, row_weights)
        scaled = _with_squares(of_treated, own.value) + _with_squares(of_donors, donors.value)
        variance = total([own, implied, donors])
        if not implied.value:
            return ImputedNoise(variance, scaled)
        # Every mean takes these from the same stand-ins, so that their products are covariances.
        placebos = self._placebos(shares, row_weights, self._shared_stand_ins).fillna(0.0)
        of_placebos = _with_squares(placebos.to_numpy(), implied.value)
        return ImputedNoise(variance, scaled, of_placebos, np.flatnonzero(is_treated))

    def _with_placebos(
        self, spread: Variance, shares: Floats, row_weights: Floats
    ) -> tuple[Variance, Variance]:
        """The treated clusters' variance from their own `spread`, and that from placebos.

        Centring on the mean gap hides some of their noise. If at least 0.9 stays visible, the
        spread serves alone. Otherwise it counts only lambda = d / (d + 3), where
        d = (sum pi^2)^2 / sum pi^4 - 1 for the clusters' shares pi. The other 1 - lambda comes from
        placebos: a cluster with K of them adds their mean square times (K - 1) / K. If any has
        under two, the spread serves alone, or NaN for a single treated cluster.
        See docs/methods.md, "Imputation".
        """
        treated_shares = self._by_cluster(shares)
        nothing = Variance(0.0, np.inf)
        if _visible_share(treated_shares) >= _ENOUGH_VISIBLE:
            return spread, nothing
        share = own_share(effective_size(treated_shares**2) - 1)
        placebos = self._placebos(shares, row_weights)
        counts = placebos.count()
        if counts.min() < 2:  # and one treated cluster has no spread of its own
            return spread if share else Variance(np.nan, np.nan), nothing
        implied = ((placebos**2).mean() * (counts - 1) / counts).sum()
        return spread.times(share), Variance((1 - share) * implied, counts.min() - 1.0)

    def _table(self, values: Floats, clusters: Positions) -> Array:
        """The table (clusters, periods) of sums of the rows' values (n,), for these clusters."""
        panel = self._panel
        place = np.full(len(panel.cluster.levels), -1)  # each cluster's row in the table, if any
        place[clusters] = np.arange(len(clusters))
        rows = np.flatnonzero(place[panel.cluster.codes] >= 0)
        width = len(panel.periods)
        cells = place[panel.cluster.codes[rows]] * width + panel.position[rows]
        return np.bincount(cells, values[rows], len(clusters) * width).reshape(-1, width)

    def _residual_tables(self, clusters: Positions) -> _StandIns:
        """The `clusters` with their mean residuals by period, and where they have any."""
        weights = self._panel.weights * self._fitted
        totals = self._table(weights, clusters)
        means = self._table(weights * self._residuals, clusters) / np.where(totals, totals, 1.0)
        return _StandIns(clusters, means, 1.0 * (totals > 0))

    @cached_property
    def stand_ins(self) -> _StandIns:
        """The clusters that serve as placebos.

        They are the 200 at most whose first adoption is latest, and among equals a fair sample.
        """
        panel = self._panel
        every = self._residual_tables(np.arange(len(panel.cluster.levels)))
        if len(every.clusters) <= MOST_PLACEBOS:
            return every
        adoption = np.full(len(every.clusters), panel.adoption.max())
        np.minimum.at(adoption, panel.cluster.codes, panel.adoption)
        clusters = np.sort(latest_first(adoption, every.means)[:MOST_PLACEBOS])
        return _StandIns(clusters, every.means[clusters], every.present[clusters])

    @cached_property
    def _shared_stand_ins(self) -> _StandIns:
        """The stand-ins of the fit for the treated cells, with this fit's residuals."""
        if self._after is None or len(self._panel.cluster.levels) <= MOST_PLACEBOS:
            return self.stand_ins
        return self._residual_tables(self._after.stand_ins.clusters)

    def placebos(self, chosen: Mask) -> Placebos:
        """The placebos of the mean gap over the chosen cells, a part for each treated cluster."""
        shares = self._shares(chosen)
        parts = self._placebos(shares, self._row_weights(shares))
        return Placebos(parts, np.ones(parts.shape[1], dtype=int))

    def _placebos(
        self, shares: Floats, row_weights: Floats, stand_ins: _StandIns | None = None
    ) -> pd.DataFrame:
        """The placebos (stand-ins, treated clusters) of each treated cluster's part in a mean.

        As in Conley and Taber (2011), the row weights of a cluster's treated units are summed by
        period, and applied to a stand-in's mean residuals. Where that lacks periods, the positive
        and the negative weights are each scaled up. It has NaN if it covers under three quarters of
        either, or itself has a share in this mean. Each of K stand-ins helped to fit the period
        effects, so the factor K / (K - 1) gives its gap from the others alone. With K < 2 the whole
        column is NaN. See docs/methods.md, "Imputation".
        """
        panel = self._panel
        treated = np.flatnonzero(self._by_cluster(shares))
        is_treated_unit = np.bincount(panel.unit.codes, shares)[panel.unit.codes] > 0
        contrasts = self._table(row_weights * is_treated_unit, treated).T  # periods x treated
        clusters, means, present = stand_ins or self.stand_ins
        gaps = np.zeros((len(clusters), len(treated)))
        for side in (np.maximum(contrasts, 0), np.minimum(contrasts, 0)):
            mass = side.sum(axis=0)
            covered = np.divide(mul(present, side), mass, out=np.ones(gaps.shape), where=mass != 0)
            gaps += mul(means, side) / np.where(covered >= _LEAST_COVERED, covered, np.nan)
        gaps[np.isin(clusters, treated)] = np.nan
        counts = np.sum(~np.isnan(gaps), axis=0)
        from_the_others = counts / np.where(counts > 1, counts - 1, np.nan)
        return pd.DataFrame(gaps * from_the_others, panel.cluster.levels[clusters], treated)

    def donor_weights(self) -> pd.Series:
        """Each donor's share of the period effects behind the counterfactual of the overall mean.

        That is minus the sum of its row weights over its fitted rows in the predicted periods. The
        controls' part is left aside.
        """
        panel = self._panel
        shares = self._shares(np.ones(len(self._rows), dtype=bool))
        row_weights = self._two_way.row_weights(shares)
        is_donor = self._fitted & np.isin(panel.period, self.period)
        donors = np.unique(panel.unit.codes[is_donor])
        by_unit = np.bincount(panel.unit.codes, -row_weights * is_donor)
        return pd.Series(by_unit[donors], panel.unit.levels[donors])


def _with_squares(scores: Floats, squares: float) -> Floats:
    """The `scores` scaled to this sum of `squares`, unless they are all 0."""
    return scores / max(float(np.linalg.norm(scores)), TINY) * np.sqrt(squares)


def _visible_share(shares: Floats) -> float:
    """The share of a weighted mean's variance that the clusters' deviations from that mean show.

    Let pi be the clusters' `shares`, scaled to sum to one, and u their noise, independent and of
    variance 1. The mean pi'u has the variance sum pi^2. Over that, the expected sum of the squared
    scores pi_g (u_g - pi'u) is

        1 - 2 sum pi^3 / sum pi^2 + sum pi^2,

    which is 1 - 1 / G for G equal clusters. See docs/methods.md, "Imputation".
    """
    shares = shares / shares.sum()
    squares = np.sum(shares**2)
    return float(1 - 2 * np.sum(shares**3) / squares + squares)


def _corrected_for_centring(squares: float, shares: Floats) -> Variance:
    """The variance from some clusters' sum of squared scores, allowing for what centring hides.

    `squares` is divided by its visible share if that is under 0.9. For the clusters' `shares` pi,
    the degrees of freedom are (sum pi^2)^2 / sum pi^4 - 1, and at least 1. A single cluster's
    square stays as it is, on 1 degree of freedom. See docs/methods.md, "Imputation".
    """
    if np.sum(~is_rounding(shares, shares.max(), SOLVED)) < 2:
        return Variance(squares, 1.0)
    visible = _visible_share(shares)
    df = max(effective_size(shares**2) - 1, 1.0)
    if visible >= _ENOUGH_VISIBLE:
        return Variance(squares, df)
    return Variance(squares / visible, df)
