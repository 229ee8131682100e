"""The standard errors and degrees of freedom of a fit's coefficients, under one covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdreg.covariance.estimates import Estimates
from hdreg.covariance.interface import Covariance
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit
from hdreg.progress import tracked


def has_error(design: Factorization, positions: Array) -> Array:
    """Unpenalized coefficients always have a standard error; penalized ones if estimable."""
    known = np.ones(len(positions), dtype=bool)
    penalized = positions >= design.m
    if penalized.any():
        known[penalized] = design.estimable[positions[penalized] - design.m]
    return known


class CoefficientInference:
    """Coefficients go by position, the unpenalized first. Those without an error have NaN."""

    def __init__(self, fit: Fit, covariance: Covariance) -> None:
        self._fit = fit
        self._design = fit.design
        self._covariance = covariance
        # Each of these costs a pass over the factorization.
        self._known_variances: dict[int, float] = {}
        self._known_df: dict[int, float] = {}

    def _for_each(
        self, known: dict[int, float], statistic: Callable[[Array], Array], positions: Array
    ) -> Array:
        """A statistic of each coefficient's row weights, which are formed a few at a time."""
        values = np.full(len(positions), np.nan)
        defined = has_error(self._design, positions)
        wanted = positions[defined].tolist()
        new = [at for at in wanted if at not in known]
        for some in tracked(block_slices(self._design.n, len(new)), "standard errors"):
            weights = self._design.row_weights(np.array(new[some]))
            known.update(zip(new[some], statistic(weights), strict=True))
        values[defined] = [known[at] for at in wanted]
        return values

    def errors(self, positions: Array) -> Array:
        variances = self._covariance.variances
        return np.sqrt(self._for_each(self._known_variances, variances, positions))

    def degrees_of_freedom(self, positions: Array) -> Array:
        if (df := self._covariance.common_df) is not None:
            return np.where(has_error(self._design, positions), df, np.nan)
        return self._for_each(self._known_df, self._covariance.degrees_of_freedom, positions)

    def estimates(self, positions: Array) -> Estimates:
        all_free = (positions < self._design.m).all()
        values = self._fit.tau if all_free else self._fit.params
        return Estimates(
            values[positions], self.errors(positions), self.degrees_of_freedom(positions)
        )

    @property
    def _all_positions(self) -> Array:
        return np.arange(self._design.m + self._design.q)

    @cached_property
    def all_errors(self) -> Array:
        return self.errors(self._all_positions)

    @cached_property
    def all_estimates(self) -> Estimates:
        df = self.degrees_of_freedom(self._all_positions)
        return Estimates(self._fit.params, self.all_errors, df)

    def matrix(self, positions: Array) -> Array:
        """The covariance of coefficients that have errors."""
        return self._covariance.matrix(self._design.row_weights(positions))
