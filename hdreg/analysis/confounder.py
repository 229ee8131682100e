"""How strong an omitted variable must be to change the estimate.

This is Cinelli and Hazlett (2020) in the treatment's own inner product (see linalg/submodel.py):

    |bias| = sqrt(R2_y R2_D / (1 - R2_D)) * sqrt(y'P y / D'P0 D)
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdreg.covariance.estimates import t_quantile
from hdreg.errors import IdentificationError
from hdreg.estimation.goodness import shows_no_noise
from hdreg.linalg.submodel import Submodel, is_estimable, without
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import PROJECTED, SINGULAR, is_rounding, rank_tolerance
from hdreg.ols.fit import Fit

_FAR_SMALLER = 1e-6


@dataclass(frozen=True)
class Confounding:
    """What a confounder's two partial R2 values would do to an estimate."""

    estimate: float
    error: float
    df: float  # left after the confounder is added
    error_growth: float  # the standard error's factor for that lost degree of freedom
    unit: float  # sqrt(y'P y / D'P0 D)

    @property
    def partial_r2(self) -> float:
        return self.estimate**2 / (self.estimate**2 + self.unit**2)

    def bias(self, r2_d: Any, r2_y: Any) -> Any:
        return np.sqrt(r2_y * r2_d / (1 - r2_d)) * self.unit

    def adjusted(self, r2_d: Any, r2_y: Any) -> Any:
        """The estimate, moved towards zero and perhaps past it."""
        return self.estimate - np.copysign(self.bias(r2_d, r2_y), self.estimate)

    def adjusted_error(self, r2_d: Any, r2_y: Any) -> Any:
        return self.error * self.error_growth * np.sqrt((1 - r2_y) / (1 - r2_d))

    def robustness(self, alpha: float | None = None) -> float:
        """The least R2, with both, that brings the estimate or else its interval to zero.

        With f the estimate over `unit`, less its critical value: 2 / (1 + sqrt(1 + 4 / f^2)).
        """
        f = abs(self.estimate) / self.unit
        critical = 0.0
        if alpha is not None:
            critical = (
                float(t_quantile(self.df, alpha)) * self.error * self.error_growth / self.unit
            )
        if f <= critical:
            return 0.0
        if f * critical > 1:  # the worst confounder then explains less of y than of D
            return (f**2 - critical**2) / (1 + f**2)
        return 2 / (1 + (1 + 4 / (f - critical) ** 2) ** 0.5)


class TreatmentGeometry:
    """The inner products in which the treatment's coefficient is a simple regression."""

    def __init__(self, fit: Fit, position: int) -> None:
        self.fit, self.position, design = fit, position, fit.design
        self.classical = is_estimable(design, position)
        if self.classical and design.df_resid < 2:
            raise IdentificationError(
                "The treatment's coefficient rests on ordinary residuals, and fewer than 2 degrees "
                "of freedom are left for them, so no confounder can be added. Use fewer controls."
            )
        self._treatment = design.free.beyond_absorbed(design.free.weigh(fit.T[:, position]))

    def _metric(self, positions: Array) -> tuple[Submodel, Callable[[Array], Array]]:
        smaller = without(self.fit.design, positions)
        if smaller.loses_directions and not self.classical:
            raise IdentificationError(
                "Without this benchmark the model no longer fits the same directions of the data, "
                "so its strength is not comparable. Choose another benchmark."
            )
        return smaller, smaller.null_dot if self.classical else smaller.range_dot

    def confounding(self, error: float, df: float, exact_ols: bool) -> Confounding:
        left = self.fit.partialled
        outcome = float(left @ self._metric(np.zeros(0, dtype=int))[1](left))
        smaller, _ = self._metric(np.array([self.position]))
        # P D = 0, so the update alone gives D'P0 D; and the weights a have a'D = 1.
        update = (smaller.lost if self.classical else smaller.factor)[:, 0]
        weights = self.fit.design.A([self.position])[0]
        unit = np.sqrt(max(outcome, 0.0) * column_squares(weights) / column_squares(update))
        if not unit > 0 or shows_no_noise(self.fit, left):
            raise IdentificationError("The outcome has no variation left for a confounder.")
        left_df, growth = (df - 1, (df / (df - 1)) ** 0.5) if exact_ols else (df, 1.0)
        return Confounding(float(self.fit.tau[self.position]), error, left_df, growth, float(unit))

    def strength(self, positions: Array, columns: Array) -> tuple[float, float]:
        """The partial R2 of some controls with the treatment and with the outcome."""
        free = self.fit.design.free
        columns = free.weigh(columns)
        y = free.weigh(self.fit.y)
        both = np.append(positions, self.position)
        if free.absorbed:
            before = column_lengths(columns)
            columns = free.beyond_absorbed(columns)
            y = free.beyond_absorbed(y)
            absorbed = is_rounding(column_lengths(columns), before, rank_tolerance(free.n, 1))
            columns[:, absorbed] = 0.0
        elif free.has_constant and free.constant not in both.tolist():
            columns, y = (
                v - np.multiply.outer(free.root, free.root @ v) / (free.root @ free.root)
                for v in (columns, y)
            )
        return self._share(both, columns, self._treatment), self._share(positions, columns, y)

    def _share(self, dropped: Array, columns: Array, target: Array) -> float:
        """How much of the target the columns explain, in the model that lacks `dropped`."""
        _, metric = self._metric(dropped)
        basis = span(columns, PROJECTED)
        image = metric(basis)
        sizes, vectors = np.linalg.eigh(mul(basis.T, image))
        # Sizes are judged beside the metric's typical one, or the largest if all are far smaller.
        typical = 1.0 if self.classical else float(self.fit.design.P.diagonal.mean())
        reference = np.clip(sizes.max(initial=0.0), _FAR_SMALLER * typical, typical)
        real = ~is_rounding(sizes, beside=reference, rule=SINGULAR)
        if not real.any():
            raise IdentificationError(
                "The other terms of the model already span this benchmark, so it has no strength "
                "of its own. Choose another, or name the whole group of collinear columns."
            )
        explained = np.sum((vectors[:, real].T @ mul(image.T, target)) ** 2 / sizes[real])
        return float(np.clip(explained / (target @ metric(target)), 0.0, 1.0))


def benchmark_bounds(r2_d: float, r2_y: float, kd: Array, ky: Array) -> tuple[Array, Array]:
    """The R2 values of a confounder unrelated to a benchmark, and kd and ky times as strong.

    Holding the treatment fixed relates the two, with the partial R2 `collider`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # the caller refuses a first value over 1
        bound_d = kd * r2_d / (1 - r2_d)
        collider = kd * r2_d**2 / ((1 - kd * r2_d) * (1 - r2_d))
        return bound_d, (np.sqrt(ky) + np.sqrt(collider)) ** 2 / (1 - collider) * r2_y / (1 - r2_y)
