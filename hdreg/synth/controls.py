"""What the controls add to each cell, from a fit to the untreated ones beside two-way effects.

X (n, k) holds the controls on every row of the panel, the free ones first, and b (k,) holds their
coefficients. See docs/methods.md, "Controls".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hdreg.covariance.sandwich import Sandwich
from hdreg.design.subsets import as_absorbed, needed_columns
from hdreg.estimation.fitting import fit_each
from hdreg.estimation.options import Options
from hdreg.linalg.prepared_controls import Preparation
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths, mul, probe
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import is_constant_within, renumbered
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.ols.fit import Fit
from hdreg.storage.interface import MEAN, SQUARES
from hdreg.storage.raw_controls import RawControls
from hdreg.synth.panel import Panel
from hdreg.synth.two_way import TwoWayFit

_CLUSTERS_PER_CONTROL = 4  # with fewer, even a classical fit hides much of persistent noise
_MOST_SPREADING = 1.5  # of the units' levels, by controls that should rather explain them


class Controls:
    """The fit of the outcome to the controls and two-way effects, on the rows that `two_way` fits.

    `explained` (n,) is X b on every row, but for a constant. `redundant` names the free controls
    that were dropped, as the effects and the others span them in the fitted rows.
    """

    def __init__(self, panel: Panel, two_way: TwoWayFit, options: Options) -> None:
        self._panel = panel
        self._two_way = two_way
        sample, rows = panel.sample, two_way.rows
        weights = None if sample.weights is None else sample.weights[rows]
        factors = two_way.effects.factors
        free = needed_columns(sample.T[rows], factors, weights)
        self.redundant = sample.label(np.delete(np.arange(sample.m), free))
        self._sample = sample = sample.only(np.append(free, sample.m + np.arange(sample.W.q)))
        self._free = np.asarray(sample.T) - np.asarray(sample.T).mean(axis=0)
        untreated = replace(
            sample,
            y=sample.y[rows],
            T=sample.T[rows],
            W=sample.W.select_rows(rows),
            weights=weights,
            absorbed=as_absorbed(factors),
        )
        design = untreated.factorize(options.standardize)
        self._fit = fit_each(design, [untreated], options.ridge, None)[0]
        self.design = self._fit.design
        self.explained = self._times(self._fit.params)

    @classmethod
    def of(cls, panel: Panel, two_way: TwoWayFit, options: Options) -> Controls | None:
        """The controls' fit, or None if the panel has no controls."""
        if not len(panel.sample.labels):
            return None
        return cls(panel, two_way, options)

    @cached_property
    def idle(self) -> list[str]:
        """The names of the penalized controls that the effects and the free controls span."""
        controls = self.design.controls
        if not controls.q:
            return []
        is_spanned = controls.scan(Preparation.absorbed_task)[1]
        return list(self._sample.control_labels(np.flatnonzero(is_spanned)))

    @property
    def count(self) -> int:
        """The number of controls that do something: those that are neither redundant nor idle."""
        return len(self._sample.labels) - len(self.idle)

    @cached_property
    def guesses_levels(self) -> bool:
        """Whether what the controls add to each unit's level rests on how they were written.

        The fit sees only changes within units, and so cannot tell that part.
        """
        return self._add_up_to_a_trait() or self._spread_the_levels()

    def _add_up_to_a_trait(self) -> bool:
        """Whether free controls that vary within units sum to a constant, as size:C(year) does."""
        if not self.redundant:
            return False
        panel, rows = self._panel, self._two_way.rows
        T, units = np.asarray(panel.sample.T)[rows], panel.unit.codes[rows]
        beside_periods = needed_columns(T, [renumbered(panel.period[rows])], None)
        varying = [j for j in beside_periods if not is_constant_within(T[:, j], units)]
        beside_units_too = needed_columns(T[:, varying], self._two_way.effects.factors, None)
        return len(beside_units_too) < len(varying)

    def _spread_the_levels(self) -> bool:
        """Whether the units' levels lie much further apart without the controls' part.

        They do under size:year, whose trends are traced back to the year 0.
        """
        panel, rows = self._panel, self._two_way.rows
        units = panel.unit.codes[rows]
        observed, adjusted = (
            np.std(np.bincount(units, y[rows]) / np.bincount(units))
            for y in (panel.sample.y, panel.sample.y - self.explained)
        )
        return bool(adjusted > _MOST_SPREADING * observed)

    def _times(self, coefficients: Floats) -> Floats:
        """The product X @ coefficients (n,), with X centred. The effects absorb any constant."""
        W = self._sample.W
        free, penalized = np.split(coefficients, [self._sample.m])
        return mul(self._free, free) + W.dot(penalized, W.moments[:, MEAN])

    def imbalance(self, contrast: Floats) -> Floats:
        """The imbalance X'contrast (k,) that row weights (n,) leave in the controls.

        The `contrast` must sum to zero, as X is centred here.
        """
        W = self._sample.W
        return np.append(mul(self._free.T, contrast), W.rdot(contrast, W.moments[:, MEAN]))

    def row_weights(self, contrast: Floats) -> Floats:
        """The row weights a (n,) with a'y = contrast'(y - X b), for a contrast that sums to zero.

        The coefficients are linear in the fitted rows' outcomes: b = B y. So a is the contrast
        less B'X'contrast, which is the row weights of the combination (X'contrast)'b.
        """
        design = self.design
        free, penalized = np.split(self.imbalance(contrast), [design.m])
        of_fit = design.free_weights(free[None])[0]
        if design.q:
            standardized = design.controls.scale * penalized
            of_fit += design.penalized_weights(standardized[:, None])[:, 0]
        row_weights = contrast.copy()
        row_weights[self._two_way.rows] -= design.free.weigh(of_fit)
        return row_weights

    def _column_blocks(self) -> Iterator[Positions]:
        """The positions of X's columns, in runs that are small enough to hold as dense arrays."""
        for block in block_slices(len(self._panel.period), len(self._sample.labels)):
            yield np.arange(block.start, block.stop)

    @cached_property
    def jackknife(self) -> Floats:
        """The shifts (clusters, k): b less its value when a cluster is left out of the fit.

        If leaving out any one cluster leaves a coefficient undefined, its shift is NaN for every
        cluster in the fit. A cluster that has no fitted row has shifts of 0. The shifts are the
        jackknife sandwich's scores, so nothing is refitted: the ridge and the controls' scaling
        keep their values from the fit to all the clusters.
        """
        cluster, count = self._panel.cluster, len(self._sample.labels)
        what = f"Leaving out each of {len(cluster.levels):,} units from {count:,} controls"
        require_memory(8.0 * len(cluster.levels) * count, what, "Use fewer controls.")
        present, codes = np.unique(cluster.codes[self._two_way.rows], return_inverse=True)
        sandwich = Sandwich(self._fit, jackknife=True, codes=codes)
        shifts = np.zeros((len(cluster.levels), count))
        for columns in self._column_blocks():
            shifts[np.ix_(present, columns)] = sandwich.scores(self.design.row_weights(columns))
        return shifts

    @property
    def of_one_cluster(self) -> list[str]:
        """The names of the free controls that have no coefficient once some cluster is left out."""
        is_undefined = np.isnan(self.jackknife).any(axis=0)
        return self._sample.label(np.flatnonzero(is_undefined))

    @cached_property
    def own_trends(self) -> list[str]:
        """The names of the penalized controls that are a treated cluster's own trend.

        Such a control is 0 outside that cluster. Within it, it varies and is seldom 0. The list is
        empty unless every treated cluster has one, as under C(unit):year.
        """
        W, codes = self._sample.W, self._panel.cluster.codes
        if not W.q:
            return []
        treated = np.unique(codes[self._panel.treated])
        found: list[int] = []
        for cluster, columns in zip(treated, _columns_within(W, codes, treated), strict=True):
            values = W.select(columns).select_rows(np.flatnonzero(codes == cluster)).dense()
            is_trend = (np.mean(values != 0, axis=0) > 0.5) & (np.ptp(values, axis=0) > 0)
            if not is_trend.any():
                return []
            found += columns[is_trend].tolist()
        return list(self._sample.control_labels(np.array(sorted(found), dtype=np.intp)))

    @property
    def are_few(self) -> bool:
        """Whether the controls are so few that their fit's residuals show nearly all the noise.

        That takes four clusters for each independent control, and more residual degrees of freedom
        than such controls.
        """
        independent = self.design.m + self.design.rank
        has_room = independent * _CLUSTERS_PER_CONTROL <= len(self._panel.cluster.levels)
        return has_room and self.design.df_resid > independent

    @cached_property
    def without_overfit(self) -> Floats:
        """The controls' part (n,) of the outcome, in a form that leaves the noise to be measured.

        With few controls it is `explained`. Many overfit: an interpolator leaves no residual in the
        untreated cells. Then each cluster's rows use the b that is fitted to the other clusters,
        which is b less its `jackknife` shift. A coefficient whose shifts are NaN keeps its value in
        b, for every cluster.
        """
        if self.are_few:
            return self.explained
        explained = self.explained.copy()
        for columns in self._column_blocks():
            shifts = np.nan_to_num(self.jackknife[:, columns])[self._panel.cluster.codes]
            values = self._sample.columns(columns)
            explained -= np.einsum("ij,ij->i", values - values.mean(axis=0), shifts)
        return explained

    @cached_property
    def are_determined(self) -> bool:
        """Whether all least-squares fits to the untreated cells agree on the treated ones.

        If they do, an outcome that the controls explain without noise is predicted exactly. So this
        makes one from generic coefficients, fits it without a ridge, and checks the treated cells.
        """
        T, W = np.asarray(self._panel.sample.T), self._panel.sample.W
        lengths = np.append(column_lengths(T), np.sqrt(W.moments[:, SQUARES]))
        truth = probe(len(lengths), 1)[:, 0] / np.where(lengths > 0, lengths, 1.0)
        outcome = mul(T, truth[: T.shape[1]]) + W.dot(truth[T.shape[1] :])
        rows = self._two_way.rows
        fit = Fit(self.design.under(0.0), outcome[rows], self._sample.T[rows])
        missed = self._two_way.residuals(outcome - self._times(fit.params))[self._panel.treated]
        return bool(is_rounding(np.abs(missed).max(), np.abs(outcome).max(), SOLVED))


def _columns_within(W: RawControls, codes: Integers, clusters: Integers) -> Iterator[Positions]:
    """The positions of W's columns that are 0 outside a cluster, for each of these `clusters`.

    Each cluster draws a random tag, and each column weighs the rows' tags by its own values, times
    noise. If it lies in one cluster, its mean tag is that cluster's, and has no variance. So three
    passes over W serve all the clusters.
    """
    tags = probe(codes.max() + 1, 2)[:, 1]
    noise = probe(len(codes), 1)[:, 0]
    total, of_tags, of_squares = (
        W.rdot(noise * tags[codes] ** power, np.zeros(W.q)) for power in range(3)
    )
    variance = np.abs(of_tags**2 - total * of_squares)  # times total^2
    has_one_tag = (total != 0) & is_rounding(variance, of_tags**2, SOLVED)
    for cluster in clusters:
        has_its_tag = is_rounding(np.abs(of_tags - tags[cluster] * total), of_tags, SOLVED)
        yield np.flatnonzero(has_one_tag & has_its_tag)
