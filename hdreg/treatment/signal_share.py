"""The signal's share of a variable: a scale for a mixed model's ratio g that has no units."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.numerics.arrays import Array

# The table of log g runs from where no direction has signal to where none has noise.
_BELOW, _ABOVE, _POINTS = 25, 35, 160


class Shares:
    """The share is the mean of g s / (1 + g s) over the positive eigenvalues s. This inverts it."""

    def __init__(self, values: Array) -> None:
        if len(values) == 0:
            values = np.ones(1)
        lowest = -np.log(values.max()) - _BELOW
        highest = -np.log(values.min()) + _ABOVE
        self._log_ratios = np.linspace(lowest, highest, _POINTS)
        signal_to_noise = np.outer(np.exp(self._log_ratios), values)
        noise = 1 / (1 + signal_to_noise)
        signal = signal_to_noise * noise
        self._logits = np.log(signal.sum(axis=1) / noise.sum(axis=1))

    def at(self, shares: Array) -> Array:
        """The g with each of these shares."""
        return self.at_logits(special.logit(shares))

    def at_logits(self, logits: Array) -> Array:
        return np.exp(np.interp(logits, self._logits, self._log_ratios))
