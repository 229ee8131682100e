"""Unit and period effects that are fitted to some rows of a panel, and predict the others."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.absorbed import AbsorbedEffects, indicators_among
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.groups import renumbered
from hdreg.synth.panel import Panel


class TwoWayFit:
    """The weighted least-squares fit of unit and period effects to the rows marked `fitted`.

    It serves any variable. Arguments and results are (n,), with a value for every row of the panel.
    `determined` marks the rows whose prediction is the same in every solution: the fitted rows
    have their unit and their period, and connect the two.
    """

    def __init__(self, panel: Panel, fitted: Mask) -> None:
        self.fitted = fitted
        self.rows = np.flatnonzero(fitted)
        factors = [panel.unit.codes, panel.position]
        of_fitted = [codes[self.rows] for codes in factors]
        weights = None if panel.sample.weights is None else panel.weights[self.rows]
        self.effects = AbsorbedEffects(list(map(renumbered, of_fitted)), weights)
        self._indicators, seen = indicators_among(of_fitted, factors)
        self.determined = seen & self.effects.determines(self._indicators)

    def residuals(self, values: Floats) -> Floats:
        """The values less the unit and period effects that their fitted rows give.

        They are in the values' own units, and mean nothing in rows that are not `determined`.
        """
        centred = values - values[self.rows].mean()  # a large mean would only cost digits
        weighted = self.effects.root * centred[self.rows]
        return centred - self._indicators @ self.effects.coefficients(weighted)

    def row_weights(self, shares: Floats) -> Floats:
        """The row weights a (n,) for which a'values = shares'residuals(values), for any values.

        They are the `shares`, less each fitted row's weight in the prediction of shares'values.
        """
        effects = self.effects
        of_prediction = effects.row_weights(self._indicators.T @ shares)
        row_weights = shares.copy()
        row_weights[self.rows] -= effects.root * of_prediction
        return row_weights
