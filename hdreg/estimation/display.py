"""Which coefficients a report shows, and which it folds into a line of fixed effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.design.sample import Sample
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import is_binary
from hdreg.ols.fit import Fit

_INDICATORS_IN_VIEW = 5
_MANY_LEVELS = 10
_MANY_BESIDE_EFFECTS = 50  # where effects are absorbed, a factor in unpen() is there to be read
_MANY_INDICATORS = 20


def largest(sizes: Array, count: int) -> Array:
    """The positions of the largest, in descending order."""
    top = np.argpartition(-sizes, count)[:count] if count < len(sizes) else np.arange(len(sizes))
    return top[np.argsort(-sizes[top], kind="stable")]


class Display:
    def __init__(self, sample: Sample, fit: Fit) -> None:
        self._sample = sample
        self._fit = fit
        self._constant = fit.design.free.constant

    @cached_property
    def folded(self) -> dict[str, list[int]]:
        """The unpenalized columns that reports fold into a line, by the name of that line."""
        sample = self._sample
        most_levels = _MANY_BESIDE_EFFECTS if sample.absorbed else _MANY_LEVELS
        factors = sample.source.spec.unpenalized_factors() if sample.source else ()
        folded = {label: list(span) for label, span in factors if len(span) > most_levels}

        taken = {self._constant, *(at for span in folded.values() for at in span)}
        rest = [at for at in range(sample.m) if at not in taken]
        most_indicators = _MANY_BESIDE_EFFECTS if sample.absorbed else _MANY_INDICATORS
        if len(rest) > most_indicators:  # perhaps dummies that the user made
            indicators = [at for at in rest if is_binary(sample.T[:, at])]
            if len(indicators) > most_indicators:
                folded["other indicators"] = indicators[_INDICATORS_IN_VIEW:]
        return folded

    @property
    def in_view(self) -> Array:
        """The unpenalized columns that are not folded."""
        folded = [at for span in self.folded.values() for at in span]
        return np.delete(np.arange(self._sample.m), folded)

    @property
    def treatments(self) -> list[int]:
        """Those in view but for the intercept: what a reader may take for an effect."""
        return [at for at in self.in_view.tolist() if at != self._constant]

    def largest_penalized(self, count: int) -> Array:
        """By size on the scale that the penalty applies to."""
        m = self._sample.m
        sizes = np.abs(self._fit.params[m:] / self._fit.design.controls.scale)
        return largest(sizes, count) + m
