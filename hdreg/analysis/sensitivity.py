"""The result of `sensitivity()`: what an unobserved confounder could do to an estimate.

`confounder.py` has the mathematics. `r2_d` and `r2_y` are a confounder's partial R2 with the
treatment and with the outcome. See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hdreg.analysis.confounder import Confounding, TreatmentGeometry, benchmark_bounds
from hdreg.caution import Caution
from hdreg.checks.fit import confounding_cautions
from hdreg.checks.gaps import gap_cautions, gapped_columns, understated_cautions
from hdreg.covariance.estimates import Estimates
from hdreg.design.entangled import product_notes, require_separable
from hdreg.design.term_groups import TermGroups
from hdreg.errors import OptionError, require_level, warn
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.rounding import INPUT
from hdreg.report import cells, plots
from hdreg.report.content import Block
from hdreg.report.result import Estimated
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NOTABLE_CHANCE = 0.02  # a partial R2


class _Bound(NamedTuple):
    """The partial R2 values of a confounder that is some times as strong as a benchmark."""

    label: str  # such as "2x educ"
    kd: float  # the multiple of the benchmark's strength with the treatment
    ky: float  # and with the outcome
    r2_d: float
    r2_y: float


def _numbers(option: str, values: Any, below: float, rule: str) -> Floats:
    """The user's `values` as floats, if there are any and each is at least 0 and under `below`.

    Otherwise this raises an OptionError, which says that the `option` must follow the `rule`.
    """
    try:
        numbers = np.asarray(values, dtype=float)
        if numbers.size and ((numbers >= 0) & (numbers < below)).all():
            return numbers
    except (TypeError, ValueError):
        pass
    raise OptionError(f"{option} must {rule}; got {values!r}.")


def _multiples(kd: Any, ky: Any) -> tuple[Floats, Floats]:
    """The user's multiples of a benchmark's strength, kd and ky, as two equally long arrays.

    `ky` is `kd` if it is None, and a single value is repeated to match the other's length.
    """
    rule = "be a number of at least 0, or a list of them"
    kd = _numbers("kd", kd, np.inf, rule).ravel()
    ky = kd if ky is None else _numbers("ky", ky, np.inf, rule).ravel()
    if len(kd) != len(ky) and 1 not in (len(kd), len(ky)):
        raise OptionError(f"kd has {len(kd)} values and ky has {len(ky)}. Give as many, or one.")
    kd, ky = np.broadcast_arrays(kd, ky)
    return kd, ky


def _benchmarks(est: Estimation, benchmark: Any) -> Iterator[tuple[str, Positions]]:
    """The name and the columns of each benchmark: none, one, a list, a dict or ready groups."""
    if isinstance(benchmark, TermGroups):
        yield from benchmark.members.items()
        return
    if isinstance(benchmark, Mapping):
        named = [(str(name), terms) for name, terms in benchmark.items()]
    elif isinstance(benchmark, Iterable) and not isinstance(benchmark, str):
        named = [(str(terms), terms) for terms in benchmark]
    else:
        named = [] if benchmark is None else [(str(benchmark), benchmark)]
    for name, terms in named:
        positions = est.terms.positions(terms)
        require_separable(est.sample, positions, est.terms.emptied(terms))
        yield name, positions


@dataclass(frozen=True)
class Stressed:
    """An estimate as a sensitivity analysis sees it: a fit's coefficient, or an effect."""

    est: Estimation  # in which benchmarks are looked up
    position: int  # the treatment's
    confounding: Confounding
    strength: Callable[[Positions], tuple[float, float]]  # a benchmark's r2_d and r2_y
    row_count: RowCount
    notes: Sequence[str]
    cautions: Sequence[Caution]
    residual_df: int | None  # if a benchmark's R2 is that of least squares, and so holds chance
    gapped: Positions  # the fit's columns that have filled cells on the estimate's rows


def fit_under_stress(est: Estimation, treatment: Any) -> Stressed:
    """The coefficient of a fit's `treatment`, with its scale from the treatment's geometry."""
    position = est.terms.treatment(treatment)
    geometry = TreatmentGeometry(est.fit, position)
    own = est.inference.estimates(np.array([position]))
    # Only for plain OLS errors do the two R2 values determine the adjusted error.
    exact = geometry.classical and not est.robust and est.sigma2_name == "Wc"
    confounding = geometry.confounding(own.error.item(), own.df.item(), exact)
    notes = []
    if not geometry.classical:
        notes.append(
            "R2 here is the share by which an unpenalized confounder shrinks the squared norm "
            "of the penalized coefficients. The bias is exact for such a confounder, and an "
            "upper bound for a penalized one. It omits the bias from observed controls, which "
            "effect().sensitivity() allows for."
        )
        if est.design.df_resid > 0 and not est.design.ridge:
            notes.append("This assumes that the confounder repeats wherever the design's rows do.")
    if not exact:
        notes.append("Adjusted standard errors, and the value at alpha, are approximate.")
    cautions = list(confounding_cautions(est, [position], "report effect().sensitivity()"))
    cautions += gap_cautions(est.sample, est.dependence, [position])
    rows = RowCount.of(est.sample.rows)

    def strength(positions: Positions) -> tuple[float, float]:
        return geometry.strength(positions, est.sample.columns(positions))

    residual_df = est.design.df_resid if geometry.classical else None
    gapped = gapped_columns(est.sample)
    return Stressed(
        est, position, confounding, strength, rows, notes, cautions, residual_df, gapped
    )


def _benchmark_notes(stressed: Stressed, name: str, positions: Positions) -> Iterator[str]:
    """The notes on a benchmark that is part of a product, or has many columns for its rows."""
    yield from product_notes(stressed.est.sample, {name: positions})
    count = len(positions)
    if stressed.residual_df is not None and count > 1:
        chance = count / (count + stressed.residual_df)
        if chance > _NOTABLE_CHANCE:
            yield (
                f"The {count:,} columns of {name!r} would have an R2 of about {chance:.2f} by "
                "chance alone, which its bounds include."
            )


class Sensitivity(Estimated):
    """The strength that a confounder needs, in partial R2 with treatment and outcome, to matter.

    A benchmark is an observed term. It bounds a confounder that is `kd` times as strong with the
    treatment and `ky` times with the outcome. The `params` are the estimate, and that
    estimate adjusted for each benchmark and multiple.
    """

    def __init__(self, stressed: Stressed, benchmark: Any, kd: Any, ky: Any, alpha: float) -> None:
        require_level(alpha)
        kd, ky = _multiples(kd, ky)
        est, position = stressed.est, stressed.position
        self._model = stressed.confounding
        self._row_count = stressed.row_count
        self._raised: list[Caution] = list(stressed.cautions)
        self._notes = list(stressed.notes)
        self._treatment, self._alpha = est.sample.labels[position], alpha
        self._points: list[_Bound] = []
        for name, positions in _benchmarks(est, benchmark):
            if position in positions or est.design.free.constant in positions.tolist():
                raise OptionError(
                    f"The benchmark {name!r} includes the treatment or the intercept."
                )
            strength = stressed.strength(positions)
            self._notes += _benchmark_notes(stressed, name, positions)
            gapped = np.intersect1d(positions, stressed.gapped)
            self._raised += understated_cautions(est.sample, gapped, "a benchmark's strength")
            self._add_bounds(name, *strength, kd, ky)

    def _add_bounds(self, name: str, r2_d: float, r2_y: float, kd: Floats, ky: Floats) -> None:
        """Record the bounds on a confounder that is kd and ky times as strong as one benchmark.

        `r2_d` and `r2_y` are the benchmark's own partial R2 values. A bound of 1 or more with the
        treatment is refused. One over 1 with the outcome is set to 1, with a caution that is also
        issued as a warning.
        """
        bound_d, bound_y = benchmark_bounds(r2_d, r2_y, kd, ky)
        if not (bound_d < 1).all():
            raise OptionError(
                f"No confounder can be kd={kd.max():g} times as strong as {name!r}: it would "
                f"explain all of the treatment. Use kd below {(1 - r2_d) / r2_d:.3g}."
            )
        if (bound_y > 1).any():
            caution = Caution(
                "bound_capped",
                f"That multiple of {name!r} would explain all of the outcome; its R2 is set to 1, "
                "and it has no interval. Use a smaller ky or kd.",
            )
            warn(caution)
            self._raised.append(caution)
        capped_y = np.minimum(bound_y, 1.0)
        for times_d, times_y, with_d, with_y in zip(kd, ky, bound_d, capped_y, strict=True):
            times = f"{times_d:g}"
            if times_d != times_y:
                times += f"/{times_y:g}"
            self._points.append(_Bound(f"{times}x {name}", times_d, times_y, with_d, with_y))

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment, *self.bounds.index])

    @property
    def _estimates(self) -> Estimates:
        r2_d = np.array([bound.r2_d for bound in self._points])
        r2_y = np.array([bound.r2_y for bound in self._points])
        return self._model.estimates(r2_d, r2_y)

    @property
    def estimate(self) -> float:
        """The treatment's coefficient in the fit, or the estimate of the effect."""
        return self._model.estimate

    @property
    def partial_r2(self) -> float:
        """The partial R2 of the treatment with the outcome."""
        return self._model.partial_r2

    @property
    def robustness_value(self) -> float:
        """The partial R2, with both treatment and outcome, that brings the estimate to zero."""
        return self._model.robustness()

    @property
    def robustness_value_alpha(self) -> float:
        """The partial R2 that makes the estimate insignificant at the level alpha.

        It is 0 if the estimate is insignificant already, and NaN if it has no standard error.
        """
        return self._model.robustness(self._alpha)

    def bias(self, r2_d: ArrayLike, r2_y: ArrayLike) -> float | Floats:
        """The absolute bias from a confounder with these partial R2 values.

        It is sqrt(r2_y r2_d / (1 - r2_d)) times a scale, which in ordinary least squares is the
        length of the outcome's residual over the treatment's.
        See docs/methods.md, "The treatment's geometry".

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
        """A table of the adjusted estimates, with a row for each benchmark and multiple.

        Each has the confounder's bounds `r2_d` and `r2_y`, and the estimate moved towards zero by
        its bias, with a standard error and an interval. An effect's are its own, shifted. A fit's
        are exact only for ordinary least squares with nonrobust errors. Both are NaN where `r2_y`
        reaches 1.
        """
        columns = ["label", "kd", "ky", "r2_d", "r2_y"]
        table = pd.DataFrame(self._points, columns=columns).set_index("label").astype(float)
        estimates = self._estimates
        lower, upper = estimates.interval(self._alpha)
        return table.rename_axis(None).assign(
            adjusted_estimate=estimates.value[1:],
            adjusted_se=estimates.error[1:],
            adjusted_lower=lower[1:],
            adjusted_upper=upper[1:],
        )

    def summary(self) -> Summary:
        """A summary of the robustness values, and of the bounds from any benchmarks.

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
        blocks: list[Block] = [facts(pairs)]
        if self._points:
            rows = [
                [label, *(cells.number(value, 4) for value in values[2:])]
                for label, *values in self.bounds.itertuples()
            ]
            header = ["", "R2 with D", "R2 with y", "adjusted", "std err", "lower", "upper"]
            blocks.append(TextTable(rows, header, "A confounder as strong as"))
        notes = [
            f"A confounder that explains less than {cells.percent(self.robustness_value)} of what "
            "is left of both the treatment and the outcome cannot bring the estimate to zero.",
            *self._notes,
        ]
        return self._summary(
            f"Sensitivity of {self._treatment} to an omitted confounder", blocks, notes
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A contour plot of the adjusted estimate over the two partial R2, with the benchmarks.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        points = [(bound.label, bound.r2_d, bound.r2_y) for bound in self._points]
        of_benchmarks = [max(bound.r2_d, bound.r2_y) for bound in self._points]
        largest = max([self.robustness_value, 0.01, *of_benchmarks])
        ceiling = max(0.95, min(largest, 0.999))  # the bias is infinite at an R2 of 1
        limit = min(1.6 * largest, ceiling)
        return plots.contours(self._model.adjusted, limit, points, self._treatment, ax)
