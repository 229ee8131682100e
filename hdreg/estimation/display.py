"""Which coefficients a report shows, and which it folds into a line of fixed effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.design.sample import Sample
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.groups import is_binary
from hdreg.ols.fit import Fit

_INDICATORS_IN_VIEW = 5  # of the user's own dummies, when the others are folded
_MANY_LEVELS = 10  # a factor with more columns is folded
_MANY_BESIDE_EFFECTS = 50  # where effects are absorbed, a factor in unpen() is there to be read
_MANY_INDICATORS = 20  # more of the user's own dummies are folded


def largest(sizes: Floats, count: int) -> Positions:
    """The positions of the `count` largest `sizes`, the largest first."""
    top = np.argpartition(-sizes, count)[:count] if count < len(sizes) else np.arange(len(sizes))
    return top[np.argsort(-sizes[top], kind="stable")]


class Display:
    """The choice of a fit's coefficients for its reports, by their positions.

    Unpenalized columns that serve as fixed effects are *folded*: one line stands for them all.
    """

    def __init__(self, sample: Sample, fit: Fit) -> None:
        self._sample = sample
        self._fit = fit
        self._constant = fit.design.free.constant

    @property
    def fixed_effects(self) -> list[str]:
        """The names of the fixed effects: those that are absorbed, and then the folded ones."""
        return [*(factor.name for factor in self._sample.absorbed), *self.folded]

    @cached_property
    def folded(self) -> dict[str, list[int]]:
        """The positions of the unpenalized columns that are folded, by the name of their line.

        A factor with over 10 columns has a line of its own. If over 20 other columns besides the
        intercept are 0/1, all but the first 5 of those share the line "other indicators". Beside
        absorbed effects, both limits are 50.
        """
        sample = self._sample
        most_levels = _MANY_BESIDE_EFFECTS if sample.absorbed else _MANY_LEVELS
        factors = sample.source.spec.unpenalized_factors() if sample.source else ()
        folded = {label: list(span) for label, span in factors if len(span) > most_levels}

        taken = {self._constant, *(j for span in folded.values() for j in span)}
        unfolded = [j for j in range(sample.m) if j not in taken]
        most_indicators = _MANY_BESIDE_EFFECTS if sample.absorbed else _MANY_INDICATORS
        if len(unfolded) > most_indicators:  # perhaps dummies that the user made
            indicators = [j for j in unfolded if is_binary(sample.T[:, j])]
            if len(indicators) > most_indicators:
                folded["other indicators"] = indicators[_INDICATORS_IN_VIEW:]
        return folded

    @property
    def in_view(self) -> Positions:
        """The positions of the unpenalized columns that are not folded."""
        folded = [j for span in self.folded.values() for j in span]
        return np.delete(np.arange(self._sample.m), folded)

    @property
    def treatments(self) -> list[int]:
        """The positions in view, less the intercept: what a reader may take for an effect."""
        return [j for j in self.in_view.tolist() if j != self._constant]

    def largest_penalized(self, count: int) -> Positions:
        """The positions of the `count` largest penalized coefficients, the largest first.

        Size is the absolute value, per standard deviation in a standardized fit. The columns of a
        matrix are left out. Positions count the m unpenalized columns first.
        """
        m, controls = self._sample.m, self._fit.design.controls
        sizes = np.abs(self._fit.params[m:])
        if controls.standardize:
            sizes = sizes / inverse_deviations(controls.moments, controls.n)
        singly = self._sample.W.in_no_matrix
        return m + singly[largest(sizes[singly], count)]
