"""The results of `hdiv`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.analysis.bias_bound import biased_terms
from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError, counted, listing, require_level
from hdreg.iv.adaptive import InvertedEffect, InvertedEstimates
from hdreg.iv.cautions import iv_cautions
from hdreg.iv.equation_methods import EquationMethods
from hdreg.iv.methods import fit_by
from hdreg.iv.model import IVModel
from hdreg.numerics.arrays import Array
from hdreg.report import cells
from hdreg.report.column import Column, covariance_in_words, covariance_rows
from hdreg.report.frames import inference_table, tidy_table
from hdreg.report.result import Interval, Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.results import notes
from hdreg.results.column import fit_column
from hdreg.results.results import covariance_table
from hdreg.results.summary import describe_terms, describe_time
from hdreg.treatment.results import POSTERIOR, STRONG_CONTROLS, name_some

_MOST_IN_SUMMARY = 10  # instruments for which the summary inverts the test of 2SLS unasked
_WIDE = (
    "The controls are not all balanced, which is harmless only if the instruments are as good as "
    "randomized without them."
)
_ASSUMES = {
    "jackknife": "It assumes one effect for all rows, and many instruments for the normal limit.",
    "adaptive": f"The interval and p-value invert the instrument's adaptive effect. {POSTERIOR}",
    "selection": "It assumes that a few of the controls or instruments do all the work.",
}


class HDIVResults(EquationMethods, Result):
    """What `hdiv` returns. "2sls" has every coefficient, and the others the endogenous ones."""

    def __init__(self, formula: str, model: IVModel, method: str) -> None:
        self._formula = formula
        self._model = model
        self._method = method
        self._fit = fit_by(method, model)
        self._estimate = self._fit.estimate
        self._second = self._fit.two_stage.second if self._fit.two_stage else None

    def __repr__(self) -> str:
        return f"<HDIVResults {self._formula[:80]!r}: {self._method}; see .summary()>"

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._method

    @property
    def nobs(self) -> float:
        """The number of fitted rows; a float, as in statsmodels."""
        return float(len(self._model.y))

    @property
    def cov_type(self) -> str:
        """The covariance in use."""
        return self._fit.cov_type

    @property
    def endog_names(self) -> str:
        """The response, by statsmodels' name for it."""
        return self._model.sample.response

    @cached_property
    def _names(self) -> pd.Index:
        return self._second.sample.names if self._second else pd.Index(self._model.names)

    def _estimates(self, positions: Array | None = None) -> Estimates:
        positions = np.arange(len(self._names)) if positions is None else positions
        if second := self._second:
            return second.inference.estimates(positions)
        estimate = self._estimate
        variances = estimate.covariance.diagonal()[positions]
        errors = np.sqrt(np.where(variances < 0, np.nan, variances))
        df = np.full(len(positions), estimate.df)
        if isinstance(estimate.test, InvertedEffect):
            return InvertedEstimates(estimate.values[positions], errors, df, estimate.test)
        return Estimates(estimate.values[positions], errors, df)

    @cached_property
    def _all(self) -> Estimates:
        return self._estimates()

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names.copy(deep=True), copy=True)

    @property
    def params(self) -> pd.Series:
        """Every coefficient for "2sls", and otherwise the endogenous ones."""
        return self._series(self._second.fit.params if self._second else self._estimate.values)

    @property
    def bse(self) -> pd.Series:
        """For "adaptive", the error that gives the 95% interval its width; perhaps infinite."""
        return self._series(self._second.inference.all_errors if self._second else self._all.error)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided. For "adaptive", from the test that `anderson_rubin` inverts."""
        return self._series(self._all.p)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals. For "adaptive", the ends of `anderson_rubin`.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            The bounds in the columns 0 and 1.
        """
        require_level(alpha)
        return pd.DataFrame(np.column_stack(self._all.interval(alpha)), self.params.index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `t`, `df`, `pvalue`, `ci_lower`, `ci_upper` and `endogenous`.
        """
        require_level(alpha)
        table = tidy_table(self._all, self.params.index, alpha)
        return table.assign(endogenous=table.index.isin(self._model.names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients that have standard errors.

        Returns
        -------
        DataFrame
            Square, and labelled by coefficient.
        """
        if self._second:
            return covariance_table(self._second)
        return pd.DataFrame(
            self._estimate.covariance, self.params.index, self.params.index, copy=True
        )

    @property
    def first_stage(self) -> pd.DataFrame:
        """A row per endogenous column: the `statistic`, its `threshold`, `weak`, and `measure`."""
        strength = self._estimate.strength
        columns = {
            "statistic": strength.statistics,
            "threshold": strength.threshold,
            "weak": ~(strength.statistics >= strength.threshold),
            "measure": strength.measure,
        }
        return pd.DataFrame(columns, self._model.names, copy=True)

    def anderson_rubin(self, alpha: float = 0.05) -> list[Interval]:
        """The effects that a test which allows for weak instruments does not reject.

        Parameters
        ----------
        alpha
            The level of the test.

        Returns
        -------
        list of (lower, upper)
            In ascending order. The set is unbounded when the instruments may be irrelevant, and
            empty when they contradict each other.

        Examples
        --------
        >>> from hdreg import hdiv, simulate
        >>> df = simulate.covariates(n=200, q=3, seed=0)
        >>> df = df.assign(D=df.x1 + df.x2, y=2 * (df.x1 + df.x2) + df.x2 + df.x3)
        >>> [(lower, upper)] = hdiv("y ~ [D ~ x1]", df).anderson_rubin()
        >>> lower < 2 < upper
        True
        """
        require_level(alpha)
        if self._estimate.test is None:
            raise IdentificationError(
                f"With several endogenous columns ({listing(self._model.names)}) the "
                "Anderson-Rubin set is a joint region, not intervals. See first_stage."
            )
        return [Interval(*map(float, ends)) for ends in self._estimate.test.accepted(float(alpha))]

    @property
    def selected(self) -> tuple[str, ...]:
        """The instruments and controls that "selection" chose, or that "adaptive" freed."""
        return self._fit.selected

    @cached_property
    def _cautions(self) -> tuple[str, ...]:
        return tuple(iv_cautions(self._model, self._fit, self._method))

    @property
    def cautions(self) -> tuple[str, ...]:
        """A sentence for each check that fired."""
        return self._cautions

    def _column(self) -> Column:
        model, sample, strength = self._model, self._model.sample, self._estimate.strength
        if self._second:
            column = fit_column(self._second, of_response=False)
            column.notes = [_WIDE if note == notes.LIMIT else note for note in column.notes]
        else:
            numbers = np.column_stack([self._all.value, self._all.error, self._all.p])
            counts = {"Observations (n)": f"{len(sample.y):,}", "Penalized (q)": f"{sample.W.q:,}"}
            column = Column(
                sample.response,
                self._names,
                lambda at: numbers[at],
                list(self._names),
                counts | covariance_rows(self.cov_type, model.dependence),
                [*(factor.name for factor in sample.absorbed), *model.folded],
                notes=[POSTERIOR] if self._method == "adaptive" else [],
            )
        values = ", ".join(cells.number(value, 3) for value in strength.statistics)
        column.statistics |= {
            "Method": f"IV, {self._method}",
            "Instruments": f"{self._fit.count:,}",
            "First stage": f"{values} ({strength.measure})",
        }
        column.cautions = self.cautions
        column.check = None  # those hold what matters of it
        return column

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients, the first stage and the Anderson-Rubin set, with the cautions first.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        require_level(alpha)
        model, second = self._model, self._second
        shown = np.arange(len(self._names))
        if second:  # the endogenous columns first
            others = np.setdiff1d(second.display.in_view, model.positions)
            shown = np.append(model.positions, others)
        show_df = bool(second and second.robust)
        blocks: list[TextTable | str] = [
            self._overview(),
            *describe_time(model.sample, model.dependence),
            *describe_terms(model.sample, model.instruments.spec.readings),
            inference_table(list(self._names[shown]), self._estimates(shown), alpha, "", show_df),
            *(f"{name}: {len(span):,} fixed effects" for name, span in model.folded.items()),
            self._first_stage_table(),
        ]
        if self._estimate.test:
            blocks.append(f"Anderson-Rubin {cells.percent(1 - alpha)} set: {self._set(alpha)}")
        if self._method in ("selection", "adaptive"):
            verb = "Selected" if self._method == "selection" else STRONG_CONTROLS
            blocks.append(f"{verb}: {name_some(self.selected)}")
        title = f"hdiv: {cells.shorten(' '.join(self._formula.split()), 160)}"
        return Summary(title, blocks, list(self._notes(shown)), self.cautions)

    def _overview(self) -> TextTable:
        model, sample = self._model, self._model.sample
        select = f" ({model.select})" if self._method == "selection" else ""
        pairs = [
            ("Observations (n)", f"{len(sample.y):,}"),
            ("Instruments", f"{self._fit.count:,}"),
            ("Penalized (q)", f"{sample.W.q:,}"),
            ("Rows dropped", f"{len(sample.rows.original) - len(sample.y):,}"),
            ("Method", self._method + select),
            ("Covariance", covariance_in_words(self.cov_type, model.dependence)),
        ]
        if self._second:
            design = self._second.design
            pairs.append(("Regime", design.regime))
            if design.ridge:
                pairs.append(("Ridge", cells.number(design.ridge)))
        if sample.weights is not None:
            pairs.append(("Weighted", "yes"))
        return facts(pairs)

    def _first_stage_table(self) -> TextTable:
        strength = self._estimate.strength
        rows = [
            [name, cells.number(statistic, 4), cells.number(strength.threshold, 3)]
            for name, statistic in zip(self._model.names, strength.statistics, strict=True)
        ]
        return TextTable(rows, ["First stage", strength.measure, "weak below"])

    def _set(self, alpha: float) -> str:
        if self._second and self._fit.count > _MOST_IN_SUMMARY:
            return f"see anderson_rubin(), as there are {counted(self._fit.count, 'instrument')}"
        try:
            intervals = self.anderson_rubin(alpha)
        except IdentificationError:
            return "undefined with so few clusters or rows"
        texts = (" to ".join(cells.number(end, 5) for end in interval) for interval in intervals)
        return ", and ".join(texts) or "empty, as the instruments contradict each other"

    def _notes(self, shown: Array) -> Iterator[str]:
        if second := self._second:
            if biased_terms(second):
                yield _WIDE
            others = np.setdiff1d(shown, self._model.positions)
            yield from (f"Caution: {text}" for text in notes.thin_evidence(second, others))
            yield from notes.working_model(second, self._model.positions.tolist())
            yield from notes.time_in_errors(second)
        else:
            yield _ASSUMES[self._method]
        if self._method == "selection" and self.cov_type == "nonrobust":
            yield "The errors take the noise as homoskedastic, as hdm's do. See cov_type='HC1'."
        yield from notes.dropped_terms(self._model.sample)
