"""What the controls add to each cell, from a fit to the untreated ones beside two-way effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hdreg.covariance.sandwich import Sandwich
from hdreg.design.subsets import as_absorbed, needed_columns
from hdreg.estimation.fitting import fit_each
from hdreg.estimation.options import Options
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul, probe
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.ols.fit import Fit
from hdreg.storage.interface import MEAN, SQUARES
from hdreg.synth.panel import Panel
from hdreg.synth.two_way import TwoWayFit

_CLUSTERS_PER_CONTROL = 4  # with fewer, even a classical fit hides much of persistent noise


class Controls:
    """With X the controls on every row and b their coefficients, `explained` is X b."""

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
        return cls(panel, two_way, options) if len(panel.sample.labels) else None

    def _times(self, coefficients: Array) -> Array:
        """X @ coefficients, but for a constant."""
        W = self._sample.W
        free, penalized = np.split(coefficients, [self._sample.m])
        return mul(self._free, free) + W.dot(penalized, W.moments[:, MEAN])

    def imbalance(self, weights: Array) -> Array:
        """X'weights, for weights that sum to zero."""
        W = self._sample.W
        return np.append(mul(self._free.T, weights), W.rdot(weights, W.moments[:, MEAN]))

    def row_weights(self, weights: Array) -> Array:
        """The weights on y of weights'(y - X b)."""
        design = self.design
        free, penalized = np.split(self.imbalance(weights), [design.m])
        of_fit = design.free_weights(free[None])[0]
        if design.q:
            of_fit += design.penalized_weights((design.controls.scale * penalized)[:, None])[:, 0]
        total = weights.copy()
        total[self._two_way.rows] -= design.free.weigh(of_fit)
        return total

    def _column_blocks(self) -> Iterator[Array]:
        for some in block_slices(len(self._panel.period), len(self._sample.labels)):
            yield np.arange(some.start, some.stop)

    @cached_property
    def jackknife(self) -> Array:
        """Clusters x coefficients: b less its value without that cluster. NaN if undefined."""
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
        """The free controls that have no coefficient once some cluster is left out."""
        return self._sample.label(np.flatnonzero(np.isnan(self.jackknife).any(axis=0)))

    @property
    def are_few(self) -> bool:
        """Whether the residuals of the fit itself show nearly all of the noise."""
        fitted = self.design.m + self.design.rank
        has_room = fitted * _CLUSTERS_PER_CONTROL <= len(self._panel.cluster.levels)
        return has_room and self.design.df_resid > fitted

    @cached_property
    def without_overfit(self) -> Array:
        """`explained`; for many controls, with each cluster's b fitted to the other clusters.

        An interpolator leaves no residual in the untreated cells, and so no error to measure.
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

        If they do, an outcome that the controls explain without noise is predicted exactly.
        """
        T, W = np.asarray(self._panel.sample.T), self._panel.sample.W
        lengths = np.append(column_lengths(T), np.sqrt(W.moments[:, SQUARES]))
        truth = probe(len(lengths), 1)[:, 0] / np.where(lengths > 0, lengths, 1.0)
        outcome = mul(T, truth[: T.shape[1]]) + W.dot(truth[T.shape[1] :])
        rows = self._two_way.rows
        fit = Fit(self.design.under(0.0), outcome[rows], self._sample.T[rows])
        missed = self._two_way.residuals(outcome - self._times(fit.params))[self._panel.treated]
        return bool(is_rounding(np.abs(missed).max(), np.abs(outcome).max(), SOLVED))
