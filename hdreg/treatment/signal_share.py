"""The signal's share of a variable: a scale for a mixed model's ratio g that has no units."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.numerics.arrays import Floats

# The table of log g runs from where no direction has signal to where none has noise.
_BELOW, _ABOVE, _POINTS = 25, 35, 160


class Shares:
    """A table that turns signal shares into ratios g, for the positive eigenvalues s in `values`.

    The share of g is the mean of g s / (1 + g s). It rises with g but has no closed inverse, so
    log g is interpolated linearly in the share's logit.
    See docs/methods.md, "What the effects share".
    """

    def __init__(self, values: Floats) -> None:
        if len(values) == 0:  # g then has no effect, and any table serves
            values = np.ones(1)
        lowest = -np.log(values.max()) - _BELOW
        highest = -np.log(values.min()) + _ABOVE
        self._log_ratios = np.linspace(lowest, highest, _POINTS)
        signal_to_noise = np.outer(np.exp(self._log_ratios), values)
        noise_shares = 1 / (1 + signal_to_noise)
        signal_shares = signal_to_noise * noise_shares
        self._logits = np.log(signal_shares.sum(axis=1) / noise_shares.sum(axis=1))

    def ratios_at(self, shares: Floats) -> Floats:
        """The ratio g that has each of these signal shares, which lie between 0 and 1."""
        return self.ratios_at_logits(special.logit(shares))

    def ratios_at_logits(self, logits: Floats) -> Floats:
        """The ratio g at each of these logits of the signal share. It stops at the table's ends."""
        return np.exp(np.interp(logits, self._logits, self._log_ratios))
