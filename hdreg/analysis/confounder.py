"""How strong an omitted variable must be to change the estimate.

This is Cinelli and Hazlett (2020) in the treatment's own inner product (see linalg/submodel.py):

    |bias| = sqrt(R2_y R2_D / (1 - R2_D)) * sqrt(y'P y / D'P0 D)

P0 is P for the model without the treatment D. Where D's coefficient is estimable, the residual
makers N and N0 take their places, and all of this is classical. R2_D and R2_y, in code `r2_d` and
`r2_y`, are the confounder's partial R2 with the treatment and with the outcome.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.errors import IdentificationError
from hdreg.estimation.goodness import shows_no_noise
from hdreg.linalg.submodel import Submodel, is_estimable, without
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, column_squares, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import PROJECTED, SINGULAR, is_rounding, rank_tolerance
from hdreg.ols.fit import Fit

NO_VARIATION = "The outcome has no variation left for a confounder."
SPANNED_BENCHMARK = (
    "The other terms of the model already span this benchmark, so it has no strength of its own. "
    "Choose another, or name the whole group of collinear columns."
)

_FAR_SMALLER = 1e-6  # times the metric's typical eigenvalue: the least that others are judged by


@dataclass(frozen=True)
class Confounding:
    """What a confounder's two partial R2 values would do to an estimate."""

    estimate: float
    error: float  # its standard error, without the confounder
    df: float  # its degrees of freedom
    unit: float  # sqrt(y'P y / D'P0 D)
    exact: bool = False  # whether the error is that of plain least squares

    @property
    def _df_after(self) -> float:
        """The degrees of freedom with the confounder, which costs one in plain least squares."""
        return self.df - 1 if self.exact else self.df

    @property
    def _error_growth(self) -> float:
        """The standard error's factor for the degree of freedom that the confounder costs, or 1."""
        return (self.df / (self.df - 1)) ** 0.5 if self.exact else 1.0

    @property
    def partial_r2(self) -> float:
        """The partial R2 of the treatment with the outcome.

        It is f^2 / (1 + f^2), where f = estimate / unit is Cohen's partial f.
        """
        return self.estimate**2 / (self.estimate**2 + self.unit**2)

    def bias(self, r2_d: Any, r2_y: Any) -> Any:
        """The absolute bias sqrt(r2_y r2_d / (1 - r2_d)) * unit, for numbers or arrays of R2."""
        return np.sqrt(r2_y * r2_d / (1 - r2_d)) * self.unit

    def adjusted(self, r2_d: Any, r2_y: Any) -> Any:
        """The estimate, moved by that confounder's bias towards zero and perhaps past it."""
        return self.estimate - np.copysign(self.bias(r2_d, r2_y), self.estimate)

    def adjusted_error(self, r2_d: Any, r2_y: Any) -> Any:
        """The standard error that the estimate would have with the confounder in the model.

        The confounder takes the share r2_y of the residual variance, and r2_d of the treatment's.
        So it is error * error_growth * sqrt((1 - r2_y) / (1 - r2_d)), which is exact only for plain
        least squares with nonrobust errors.
        """
        return self.error * self._error_growth * np.sqrt((1 - r2_y) / (1 - r2_d))

    def estimates(self, r2_d: Floats, r2_y: Floats) -> Estimates:
        """The estimate, and then the adjusted one for each of these confounders, with their errors.

        One that leaves no noise would give an interval of no width, and has NaN. As in sensemakr,
        all have the estimate's own degrees of freedom.
        """
        errors = np.where(r2_y < 1, self.adjusted_error(r2_d, r2_y), np.nan)
        values = np.append(self.estimate, self.adjusted(r2_d, r2_y))
        return Estimates(values, np.append(self.error, errors), np.full(len(values), self.df))

    def robustness(self, alpha: float | None = None) -> float:
        """The robustness value: the least R2, with both, at which a confounder undoes the result.

        Without `alpha` it must bring the estimate to zero, and with it the end of the interval at
        the level 1 - alpha. Let f be |estimate| / unit, and c the half-width in that unit, with
        `error_growth`, or 0 without `alpha`. The value is 0 if f <= c. With both R2 equal,
        R2 / sqrt(1 - R2) = f - c gives 2 / (1 + sqrt(1 + 4 / (f - c)^2)). If f c > 1, a lower R2
        with y does more harm, as it shrinks the error less. The value is then
        (f^2 - c^2) / (1 + f^2).
        """
        f = abs(self.estimate) / self.unit
        critical = 0.0
        if alpha is not None:
            half_width = float(t_quantile(self._df_after, alpha)) * self.error * self._error_growth
            critical = half_width / self.unit
        if f <= critical:
            return 0.0
        if f * critical > 1:  # the worst confounder then explains less of y than of D
            return (f**2 - critical**2) / (1 + f**2)
        return equal_strength(f - critical)


def equal_strength(bias: float) -> float:
    """The partial R2, with treatment and outcome alike, that gives a `bias` of so many units."""
    return 2 / (1 + (1 + 4 / bias**2) ** 0.5) if bias > 0 else 0.0


class TreatmentGeometry:
    """The inner products in which the treatment's coefficient is a simple regression.

    The treatment is the fit's free column at `position`. It is `classical` if its coefficient is
    estimable. The inner products then come from residual makers N, and otherwise from P. A
    classical one with under 2 residual degrees of freedom raises an IdentificationError.
    """

    def __init__(self, fit: Fit, position: int) -> None:
        self.fit, self.position, design = fit, position, fit.design
        self.classical = is_estimable(design, position)
        if self.classical and design.df_resid < 2:
            raise IdentificationError(
                "The treatment's coefficient rests on ordinary residuals, and fewer than 2 degrees "
                "of freedom are left for them, so no confounder can be added. Use fewer controls."
            )
        self._treatment = design.free.beyond_absorbed(design.free.weigh(fit.T[:, position]))

    def _metric(self, positions: Positions) -> tuple[Submodel, Callable[[Floats], Floats]]:
        """The model without the columns at `positions`, and the function v -> M v of its metric.

        M is that model's residual maker N if the treatment is classical, and otherwise its P. Two
        models' P are comparable only if they fit the same directions, so for a treatment that is
        not classical this raises if they do not.
        """
        smaller = without(self.fit.design, positions)
        if smaller.loses_directions and not self.classical:
            raise IdentificationError(
                "Without this benchmark the model no longer fits the same directions of the data, "
                "so its strength is not comparable. Choose another benchmark."
            )
        return smaller, smaller.null_dot if self.classical else smaller.range_dot

    def confounding(self, error: float, df: float, exact_ols: bool) -> Confounding:
        """The treatment's estimate with the scale sqrt(y'P y / D'P0 D) of a confounder's bias.

        `error` and `df` are the estimate's own. `exact_ols` says that they are those of classical
        least squares, where the confounder costs one degree of freedom. This raises an
        IdentificationError if y'P y is 0, or the free terms leave only rounding of y.
        """
        partialled = self.fit.partialled
        _, full_metric = self._metric(np.zeros(0, dtype=int))
        outcome_squares = float(partialled @ full_metric(partialled))
        smaller, _ = self._metric(np.array([self.position]))
        # P0 = P + u u' for an update u along the row weights a. As P D = 0 and a'D = 1,
        # D'P0 D = |u|^2 / |a|^2.
        update = (smaller.lost if self.classical else smaller.factor)[:, 0]
        row_weights = self.fit.design.A([self.position])[0]
        unit = np.sqrt(
            max(outcome_squares, 0.0) * column_squares(row_weights) / column_squares(update)
        )
        if not unit > 0 or shows_no_noise(self.fit, partialled):
            raise IdentificationError(NO_VARIATION)
        return Confounding(float(self.fit.tau[self.position]), error, df, float(unit), exact_ols)

    def strength(self, positions: Positions, columns: Floats) -> tuple[float, float]:
        """The partial R2 of some benchmark controls with the treatment, and with the outcome.

        They stand at `positions` of the model, and `columns` (n, k) holds their unweighted values.
        The first R2 is taken in the model without them and the treatment, and the second in the
        model without them alone. Effects or means are removed first, as they would cost digits.
        """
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
            columns = _centred(columns, free.root)
            y = _centred(y, free.root)
        r2_d = self._share(both, columns, self._treatment)
        r2_y = self._share(positions, columns, y)
        return r2_d, r2_y

    def _share(self, dropped: Positions, columns: Floats, target: Floats) -> float:
        """The R2 of a `target` t (n,) on `columns` X (n, k), in the model that lacks `dropped`.

        With that model's metric M it is t'M X (X'M X)^+ X'M t / t'M t. If M leaves only rounding of
        X, this raises an IdentificationError.
        """
        _, metric = self._metric(dropped)
        basis = span(columns, PROJECTED)
        image = metric(basis)
        sizes, vectors = np.linalg.eigh(mul(basis.T, image))
        # Sizes are judged beside the metric's typical one, or the largest if all are far smaller.
        typical = 1.0 if self.classical else float(self.fit.design.P.diagonal.mean())
        reference = np.clip(sizes.max(initial=0.0), _FAR_SMALLER * typical, typical)
        real = ~is_rounding(sizes, beside=reference, rule=SINGULAR)
        if not real.any():
            raise IdentificationError(SPANNED_BENCHMARK)
        explained = np.sum((vectors[:, real].T @ mul(image.T, target)) ** 2 / sizes[real])
        return float(np.clip(explained / (target @ metric(target)), 0.0, 1.0))


def _centred(values: Floats, root: Floats) -> Floats:
    """Values less their weighted means, for rows that carry the weights' square roots `root`."""
    return values - np.multiply.outer(root, root @ values) / (root @ root)


def benchmark_bounds(r2_d: float, r2_y: float, kd: Floats, ky: Floats) -> tuple[Floats, Floats]:
    """The bounds on R2_D and R2_y of a confounder that is kd and ky times as strong as a benchmark.

    `r2_d` and `r2_y` are the benchmark's own, and the confounder is taken as unrelated to it.
    Holding the treatment fixed relates the two, with the partial R2 `collider`, which raises the
    bound on R2_y. These are the bounds of Cinelli and Hazlett (2020), one for each kd and ky.
    Neither is capped at 1, and the second means nothing unless the first is below 1.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # the caller refuses a first value over 1
        bound_d = kd * r2_d / (1 - r2_d)
        collider = kd * r2_d**2 / ((1 - kd * r2_d) * (1 - r2_d))
        multiple_y = (np.sqrt(ky) + np.sqrt(collider)) ** 2 / (1 - collider)
        bound_y = multiple_y * r2_y / (1 - r2_y)
    return bound_d, bound_y
