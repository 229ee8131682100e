"""Forecasts by fitting a window anew: the slow route, which takes every design."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdreg.design.penalties import with_learned_penalties
from hdreg.design.subsets import as_absorbed, needed_columns
from hdreg.errors import IdentificationError
from hdreg.forecasting.history import History, Window
from hdreg.linalg.absorbed import indicators_among
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers, Mask
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import renumbered
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.ols.fit import Fit
from hdreg.storage.raw_controls import RawControls


class Refit:
    """A new fit to the rows of one window, which forecasts its targets under any ridge.

    `y` and `design` are the window's outcome and factorization. Raises IdentificationError if the
    window has no rows, if every target has an absorbed level that the window lacks, or if the
    window cannot be factorized.
    """

    def __init__(self, history: History, window: Window) -> None:
        self._history = history
        self._rows = rows = slice(window.first, window.stop)
        self._targets = window.targets
        fitted = [codes[rows] for codes in history.factors]
        self._levels: Any = None  # the targets' sparse indicators of the window's absorbed levels
        # Which targets have only levels that occur in the window.
        self._seen = np.ones(len(history.y[window.targets]), dtype=bool)
        if fitted and window.size:
            targets = [codes[window.targets] for codes in history.factors]
            self._levels, self._seen = indicators_among(fitted, targets)
        if not (window.size and self._seen.any()):
            raise IdentificationError("No earlier row has these effects.")
        self.y = history.y[rows]
        self.design = self._factorize(list(map(renumbered, fitted)))

    def _factorize(self, factors: list[Integers]) -> Factorization:
        """The factorization of the window, given the codes of its absorbed `factors`.

        Free columns that are collinear within the window are left out. It records the others in
        `_T`, and their positions in `_kept`. Penalties that the fit learned are learned anew, from
        the window alone.
        """
        history, rows = self._history, self._rows
        weights = None if history.sample.weights is None else history.root[rows] ** 2
        self._kept = needed_columns(history.T[rows], factors, weights)
        self._T = history.T[rows][:, self._kept]
        values = history.W[history.order[rows]]
        W = history.sample.W.with_values(values) if history.q else RawControls(len(self.y), [])
        window_sample = replace(
            history.sample,
            y=self.y,
            T=self._T,
            W=W,
            weights=weights,
            source=None,
            absorbed=as_absorbed(factors),
        )
        return with_learned_penalties(window_sample, history.standardize).factorize(
            history.standardize
        )

    def forecasts(self, ridges: Floats) -> Floats:
        """The forecasts (targets, len(ridges)), with NaN for a target that is not identified."""
        columns = [self._predict(self.design.under(ridge), self.y) for ridge in ridges.tolist()]
        return np.where(self._identified()[:, None], np.column_stack(columns), np.nan)

    def _predict(self, design: Factorization, response: Floats) -> Floats:
        """The predictions T tau + W beta + effects at the targets, from a fit of `response`.

        `response` has a value for each row of the window, and `design` is the window's.
        """
        history = self._history
        fit = Fit(design, response, self._T)
        tau, beta = np.split(fit.params, [design.m])
        controls = history.W[history.order[self._targets]]
        values = mul(history.T[self._targets][:, self._kept], tau) + controls @ beta
        if self._levels is None:
            return values
        return values + self._levels @ fit.effects

    def _identified(self) -> Mask:
        """Which targets have a forecast that is the same for every solution of the window's fit.

        The window must hold a target's absorbed levels, and determine the sum of their effects. And
        a free column that was left out, being a combination of the others in the window, must be
        that same combination in the target. So the column is predicted as an outcome would be, and
        may miss by rounding only.
        """
        identified = self._seen.copy()
        if effects := self.design.free.effects:
            identified &= effects.determines(self._levels)
        for column in np.delete(self._history.T, self._kept, axis=1).T:
            miss = column[self._targets] - self._predict(self.design, column[self._rows])
            identified &= is_rounding(np.abs(miss), np.abs(column[self._rows]).max(), SOLVED)
        return identified
