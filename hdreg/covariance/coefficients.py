"""The standard errors and degrees of freedom of a fit's coefficients, under one covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdreg.covariance.estimates import Estimates
from hdreg.covariance.interface import Covariance
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit
from hdreg.progress import tracked


def has_error(design: Factorization, positions: Positions) -> Mask:
    """Whether each coefficient at `positions`, counting T's first, can have a standard error.

    A free coefficient always can. A penalized one can only if there is no ridge and it is
    estimable: the same in every least-squares solution. The covariance may still give NaN, as when
    one cluster alone determines the coefficient.
    """
    defined = np.ones(len(positions), dtype=bool)
    penalized = positions >= design.m
    if penalized.any():
        defined[penalized] = design.estimable[positions[penalized] - design.m]
    return defined


class CoefficientInference:
    """The standard errors and degrees of freedom of a fit's coefficients, found on demand.

    Coefficients go by position, the free ones first. Those without a standard error have NaN.
    """

    def __init__(self, fit: Fit, covariance: Covariance) -> None:
        self._fit = fit
        self._design = fit.design
        self._covariance = covariance
        # Each of these costs a pass over the factorization.
        self._known_variances: dict[int, float] = {}
        self._known_df: dict[int, float] = {}

    def _for_each(
        self, cache: dict[int, float], statistic: Callable[[Floats], Floats], positions: Positions
    ) -> Floats:
        """A statistic of each coefficient at `positions`, or NaN if it has no standard error.

        `statistic` takes row weights (k, n) to k values. The row weights are formed a block at a
        time to save memory, and the values are kept in `cache` by position.
        """
        values = np.full(len(positions), np.nan)
        defined = has_error(self._design, positions)
        wanted = positions[defined].tolist()
        uncached = [position for position in wanted if position not in cache]
        for block in tracked(block_slices(self._design.n, len(uncached)), "standard errors"):
            row_weights = self._design.row_weights(np.array(uncached[block]))
            cache.update(zip(uncached[block], statistic(row_weights), strict=True))
        values[defined] = [cache[position] for position in wanted]
        return values

    def errors(self, positions: Positions) -> Floats:
        """The standard errors of the coefficients at `positions`."""
        variances = self._covariance.variances
        return np.sqrt(self._for_each(self._known_variances, variances, positions))

    def degrees_of_freedom(self, positions: Positions) -> Floats:
        """The degrees of freedom of the t reference of each coefficient at `positions`."""
        if (df := self._covariance.common_df) is not None:
            return np.where(has_error(self._design, positions), df, np.nan)
        return self._for_each(self._known_df, self._covariance.degrees_of_freedom, positions)

    def estimates(self, positions: Positions) -> Estimates:
        """The coefficients at `positions`, with their standard errors and degrees of freedom."""
        all_free = (positions < self._design.m).all()
        values = self._fit.tau if all_free else self._fit.params  # tau needs no pass over W
        return Estimates(
            values[positions], self.errors(positions), self.degrees_of_freedom(positions)
        )

    @property
    def _all_positions(self) -> Positions:
        return np.arange(self._design.m + self._design.q)

    @cached_property
    def all_errors(self) -> Floats:
        """The standard errors (m + q,) of all the coefficients."""
        return self.errors(self._all_positions)

    @cached_property
    def all_estimates(self) -> Estimates:
        """All m + q coefficients, with their standard errors and degrees of freedom."""
        df = self.degrees_of_freedom(self._all_positions)
        return Estimates(self._fit.params, self.all_errors, df)

    def matrix(self, positions: Positions) -> Floats:
        """The covariance (k, k) of the coefficients at `positions`, which must have errors."""
        return self._covariance.matrix(self._design.row_weights(positions))
