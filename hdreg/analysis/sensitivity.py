"""Sensitivity to an unobserved confounder."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hdreg.analysis.confounder import TreatmentGeometry, benchmark_bounds
from hdreg.caution import Caution
from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.errors import OptionError, require_level, warn
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import INPUT
from hdreg.report import cells, plots
from hdreg.report.result import Estimated
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _numbers(option: str, values: Any, below: float, rule: str) -> Array:
    try:
        numbers = np.asarray(values, dtype=float)
        if numbers.size and ((numbers >= 0) & (numbers < below)).all():
            return numbers
    except (TypeError, ValueError):
        pass
    raise OptionError(f"{option} must {rule}; got {values!r}.")


def _multiples(kd: Any, ky: Any) -> tuple[Array, Array]:
    rule = "be a number of at least 0, or a list of them"
    kd = _numbers("kd", kd, np.inf, rule).ravel()
    ky = kd if ky is None else _numbers("ky", ky, np.inf, rule).ravel()
    if len(kd) != len(ky) and 1 not in (len(kd), len(ky)):
        raise OptionError(f"kd has {len(kd)} values and ky has {len(ky)}. Give as many, or one.")
    kd, ky = np.broadcast_arrays(kd, ky)
    return kd, ky


class Sensitivity(Estimated):
    """How strong a confounder must be, in partial R2 with treatment and outcome, to matter.

    Its `params` are the fit's estimate, and that estimate adjusted for each benchmark.
    """

    def __init__(
        self, est: Estimation, treatment: Any, benchmark: Any, kd: Any, ky: Any, alpha: float
    ) -> None:
        require_level(alpha)
        kd, ky = _multiples(kd, ky)
        at = est.terms.treatment(treatment)
        geometry = TreatmentGeometry(est.fit, at)
        own = est.inference.estimates(np.array([at]))
        self._unadjusted = own
        self._row_count = RowCount.of(est.sample.rows)
        self._raised: list[Caution] = []
        self._classical = geometry.classical
        self._exact = geometry.classical and not est.robust and est.sigma2_name == "Wc"
        self._model = geometry.confounding(float(own.error[0]), float(own.df[0]), self._exact)
        self._treatment, self._alpha = est.sample.labels[at], alpha
        self._mixed = not geometry.classical and est.design.df_resid > 0 and not est.design.ridge
        several = isinstance(benchmark, Iterable) and not isinstance(benchmark, str)
        self._points: list[tuple[str, float, float, float, float]] = []
        if not several:
            benchmark = [] if benchmark is None else [benchmark]
        for name in benchmark:
            positions = est.terms.positions(name)
            if at in positions or est.design.free.constant in positions.tolist():
                raise OptionError(
                    f"The benchmark {name!r} includes the treatment or the intercept."
                )
            strength = geometry.strength(positions, est.sample.columns(positions))
            self._add_bounds(name if isinstance(name, str) else str(name), *strength, kd, ky)

    def _add_bounds(self, name: str, r2_d: float, r2_y: float, kd: Array, ky: Array) -> None:
        bound_d, bound_y = benchmark_bounds(r2_d, r2_y, kd, ky)
        if not (bound_d < 1).all():
            raise OptionError(
                f"No confounder can be kd={kd.max():g} times as strong as {name!r}: it would "
                f"explain all of the treatment. Use kd below {(1 - r2_d) / r2_d:.3g}."
            )
        if (bound_y > 1).any():
            caution = Caution(
                "bound_capped",
                f"That multiple of {name!r} would explain all of the outcome; its R2 is set to 1. "
                "Use a smaller ky.",
            )
            warn(caution)
            self._raised.append(caution)
        for row in zip(kd, ky, bound_d, np.minimum(bound_y, 1.0), strict=True):
            times = f"{row[0]:g}" if row[0] == row[1] else f"{row[0]:g}/{row[1]:g}"
            self._points.append((f"{times}x {name}", *row))

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment, *self.bounds.index])

    @property
    def _estimates(self) -> Estimates:
        bounds = self.bounds
        return Estimates(
            np.append(self.estimate, bounds["adjusted_estimate"]),
            np.append(self._unadjusted.error, bounds["adjusted_se"]),
            np.append(self._unadjusted.df, np.full(len(bounds), self._adjusted_df)),
        )

    @property
    def _adjusted_df(self) -> float:
        """The degrees of freedom of the adjusted intervals. As in sensemakr, those of the fit."""
        return self._model.df + self._exact

    def _checks(self) -> list[Caution]:
        return self._raised

    @property
    def estimate(self) -> float:
        """The treatment's coefficient in the fit."""
        return self._model.estimate

    @property
    def partial_r2(self) -> float:
        """Of the treatment with the outcome."""
        return self._model.partial_r2

    @property
    def robustness_value(self) -> float:
        """The partial R2, with both treatment and outcome, that brings the estimate to zero."""
        return self._model.robustness()

    @property
    def robustness_value_alpha(self) -> float:
        """The partial R2 that makes the estimate insignificant at the level alpha."""
        return self._model.robustness(self._alpha)

    def bias(self, r2_d: ArrayLike, r2_y: ArrayLike) -> float | Array:
        """The absolute bias from a confounder with these partial R2 values.

        Parameters
        ----------
        r2_d
            Its partial R2 with the treatment: at least 0, and below 1.
        r2_y
            Its partial R2 with the outcome, from 0 to 1.

        Returns
        -------
        float or ndarray
            In the shape of the two, broadcast together.
        """
        rule = "lie between 0 and 1"
        return self._model.bias(
            _numbers("r2_d", r2_d, 1, rule), _numbers("r2_y", r2_y, 1 + INPUT, rule)
        )

    @property
    def bounds(self) -> pd.DataFrame:
        """A row per benchmark and multiple, with the estimate moved towards zero."""
        columns = ["label", "kd", "ky", "r2_d", "r2_y"]
        table = pd.DataFrame(self._points, columns=columns).set_index("label").astype(float)
        model, r2 = self._model, (table["r2_d"], table["r2_y"])
        estimate, error = model.adjusted(*r2), model.adjusted_error(*r2)
        half = t_quantile(self._adjusted_df, self._alpha) * error
        return table.rename_axis(None).assign(
            adjusted_estimate=estimate,
            adjusted_se=error,
            adjusted_lower=estimate - half,
            adjusted_upper=estimate + half,
        )

    def summary(self) -> Summary:
        """The robustness values, and the bounds from any benchmarks.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        pairs = [
            ("Estimate", cells.number(self.estimate)),
            ("Partial R2 with the outcome", cells.number(self.partial_r2, 4)),
            ("Robustness value", cells.number(self.robustness_value, 4)),
            (f"... at alpha = {self._alpha:g}", cells.number(self.robustness_value_alpha, 4)),
        ]
        blocks: list[TextTable | str] = [facts(pairs)]
        if self._points:
            rows = [
                [label, *(cells.number(value, 4) for value in values[2:])]
                for label, *values in self.bounds.itertuples()
            ]
            header = ["", "R2 with D", "R2 with y", "adjusted", "std err", "lower", "upper"]
            blocks.append(TextTable(rows, header, "A confounder as strong as"))
        notes = [
            f"A confounder that explains less than {cells.percent(self.robustness_value)} of what "
            "is left of both the treatment and the outcome cannot bring the estimate to zero."
        ]
        if not self._classical:
            notes.append(
                "R2 here is the share by which an unpenalized confounder shrinks the squared norm "
                "of the penalized coefficients. The bias is exact for such a confounder, and an "
                "upper bound for a penalized one. It omits the bias from observed controls."
            )
        if self._mixed:
            notes.append("This assumes that the confounder repeats wherever the design's rows do.")
        if not self._exact:
            notes.append("Adjusted standard errors, and the value at alpha, are approximate.")
        return self._summary(
            f"Sensitivity of {self._treatment} to an omitted confounder", blocks, notes
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Contours of the adjusted estimate, with the benchmarks.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        points = [(label, r2_d, r2_y) for label, _, _, r2_d, r2_y in self._points]
        largest = max([self.robustness_value, 0.01, *(max(point[1:]) for point in points)])
        limit = min(1.6 * largest, max(0.95, min(largest, 0.999)))
        return plots.contours(self._model.adjusted, limit, points, self._treatment, ax)
