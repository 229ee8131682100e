"""Unit and period effects that are fitted to some rows of a panel, and predict the others."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.absorbed import AbsorbedEffects, indicators_among
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import renumbered
from hdreg.synth.panel import Panel


class TwoWayFit:
    """`fitted` is a mask. Arguments and results have a value for every row of the panel."""

    def __init__(self, panel: Panel, fitted: Array) -> None:
        self.fitted = fitted
        self.rows = np.flatnonzero(fitted)
        factors = [panel.unit.codes, panel.position]
        of_fitted = [codes[self.rows] for codes in factors]
        weights = None if panel.sample.weights is None else panel.weights[self.rows]
        self.effects = AbsorbedEffects(list(map(renumbered, of_fitted)), weights)
        self._levels, seen = indicators_among(of_fitted, factors)
        self.determined = seen & self.effects.determines(self._levels)

    def residuals(self, values: Array) -> Array:
        """The values less their prediction. They mean nothing where it is not `determined`."""
        centred = values - values[self.rows].mean()
        fitted = self.effects.root * centred[self.rows]
        return centred - self._levels @ self.effects.coefficients(fitted)

    def row_weights(self, shares: Array) -> Array:
        """The a for which a'values = shares'residuals(values)."""
        effects = self.effects
        of_prediction = effects.row_weights(self._levels.T @ shares)
        weights = shares.copy()
        weights[self.rows] -= effects.root * of_prediction
        return weights
