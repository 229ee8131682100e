"""Unit and period effects that are fitted to some rows of a panel, and predict the others."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.absorbed import AbsorbedEffects, indicators
from hdreg.numerics.blas import Array
from hdreg.synth.panel import Panel


class TwoWayFit:
    """`fitted` is a mask. Arguments and results have a value for every row of the panel."""

    def __init__(self, panel: Panel, fitted: Array) -> None:
        self.fitted = fitted
        self.rows = np.flatnonzero(fitted)
        seen = np.ones(len(fitted), dtype=bool)
        factors = []
        for codes in (panel.unit.codes, panel.position):
            present = np.bincount(codes, fitted) > 0
            seen &= present[codes]
            factors.append(np.maximum(np.cumsum(present) - 1, 0)[codes])
        weights = None if panel.sample.weights is None else panel.weights[self.rows]
        self.effects = AbsorbedEffects([codes[self.rows] for codes in factors], weights)
        self._levels = indicators(factors, self.effects.counts, np.ones(len(fitted)))
        self.determined = seen & self.effects.determines(self._levels)

    def residuals(self, values: Array) -> Array:
        """The values less their prediction. They mean nothing where it is not `determined`."""
        centred = values - values[self.rows].mean()
        fitted = self.effects.root * centred[self.rows]
        return centred - self._levels @ self.effects.coefficients(fitted)

    def row_weights(self, shares: Array) -> Array:
        """The a for which a'values = shares'residuals(values)."""
        effects = self.effects
        of_prediction = effects.indicators @ effects.solve(self._levels.T @ shares)
        weights = shares.copy()
        weights[self.rows] -= effects.root * of_prediction
        return weights
