"""The results of `hdiv`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError, counted, listing, require_level
from hdreg.iv.methods import IVModel
from hdreg.numerics.blas import Array
from hdreg.report import cells
from hdreg.report.column import Column, cluster_counts, covariance_rows
from hdreg.report.frames import inference_table, tidy_table
from hdreg.report.result import Interval, Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.results import notes
from hdreg.results.column import fit_column
from hdreg.results.results import covariance_table
from hdreg.results.summary import describe_terms
from hdreg.treatment.results import POSTERIOR, name_some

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


class HDIVResults(Result):
    """What `hdiv` returns. "2sls" has every coefficient, and the others the endogenous ones."""

    def __init__(self, formula: str, problem: IVModel, method: str) -> None:
        self._formula, self._problem, self._method = formula, problem, method
        self._outcome = problem.solve(method)
        self._answer, self._second = self._outcome.answer, self._outcome.second

    def __repr__(self) -> str:
        return f"<HDIVResults {self._formula[:80]!r}: {self._method}; see .summary()>"

    @property
    def method(self) -> str:
        return self._method

    @property
    def nobs(self) -> float:
        return float(len(self._problem.y))

    @property
    def cov_type(self) -> str:
        return self._outcome.covariance

    @property
    def endog_names(self) -> str:
        """The response, by statsmodels' name for it."""
        return self._problem.sample.response

    @cached_property
    def _names(self) -> pd.Index:
        return self._second.sample.names if self._second else pd.Index(self._problem.names)

    def _estimates(self, positions: Array | None = None) -> Estimates:
        positions = np.arange(len(self._names)) if positions is None else positions
        if second := self._second:
            return second.inference.estimates(positions)
        answer, df = self._answer, np.full(len(positions), self._answer.df)
        variances = answer.covariance.diagonal()
        errors = np.sqrt(np.where(variances < 0, np.nan, variances))
        own = answer.estimates[positions], errors[positions], df
        return _Inverted(*own, self) if self._outcome.inverted else Estimates(*own)

    @cached_property
    def _all(self) -> Estimates:
        return self._estimates()

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._names.copy(deep=True), copy=True)

    @property
    def params(self) -> pd.Series:
        return self._series(self._second.fit.params if self._second else self._answer.estimates)

    @property
    def bse(self) -> pd.Series:
        """For "adaptive", the error that gives the 95% interval its width; perhaps infinite."""
        return self._series(self._second.inference.all_errors if self._second else self._all.error)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return self._series(self._all.p)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns 0 and 1. For "adaptive", the ends of `anderson_rubin`."""
        require_level(alpha)
        return pd.DataFrame(np.column_stack(self._all.interval(alpha)), self.params.index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table."""
        require_level(alpha)
        table = tidy_table(self._all, self.params.index, alpha)
        return table.assign(endogenous=table.index.isin(self._problem.names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients that have standard errors."""
        if self._second:
            return covariance_table(self._second)
        return pd.DataFrame(
            self._answer.covariance, self.params.index, self.params.index, copy=True
        )

    @property
    def first_stage(self) -> pd.DataFrame:
        """A row per endogenous column: the `statistic`, its `threshold`, `weak`, and `measure`."""
        strength = self._answer.strength
        columns = {
            "statistic": strength.statistics,
            "threshold": strength.threshold,
            "weak": ~(strength.statistics >= strength.threshold),
            "measure": strength.measure,
        }
        return pd.DataFrame(columns, self._problem.names, copy=True)

    def anderson_rubin(self, alpha: float = 0.05) -> list[Interval]:
        """The effects that a test which allows for weak instruments does not reject.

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
        if self._answer.test is None:
            raise IdentificationError(
                f"With several endogenous columns ({listing(self._problem.names)}) the "
                "Anderson-Rubin set is a joint region, not intervals. See first_stage."
            )
        return [Interval(*map(float, ends)) for ends in self._answer.test.accepted(float(alpha))]

    @property
    def selected(self) -> tuple[str, ...]:
        """The instruments and controls that "selection" chose, or that "adaptive" freed."""
        return self._outcome.selected

    @property
    def cautions(self) -> tuple[str, ...]:
        """A sentence for each check that fired."""
        return (*self._outcome.cautions(), *self._weakness())

    def _weakness(self) -> Iterator[str]:
        weak = self.first_stage.query("weak")
        for name, (statistic, threshold, _, measure) in weak.iterrows():
            way_out = "Report anderson_rubin()." if self._answer.test else "Instrument fewer terms."
            wald = "" if self._outcome.inverted else " The usual interval can mislead."
            yield (
                f"The instruments are weak for {name!r}: the {measure} is {statistic:.3g}, below "
                f"{threshold:.3g}.{wald} {way_out}"
            )

    def _column(self) -> Column:
        problem, sample, strength = self._problem, self._problem.sample, self._answer.strength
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
                counts | covariance_rows(self.cov_type, problem.ways),
                [*(factor.name for factor in sample.absorbed), *problem.folded],
                notes=[POSTERIOR] * (self._method == "adaptive"),
            )
        values = ", ".join(cells.number(value, 3) for value in strength.statistics)
        column.statistics |= {
            "Method": f"IV, {self._method}",
            "Instruments": f"{self._outcome.count:,}",
            "First stage": f"{values} ({strength.measure})",
        }
        column.cautions = self.cautions
        return column

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients, the first stage and the Anderson-Rubin set, with the cautions first."""
        require_level(alpha)
        problem, sample, second = self._problem, self._problem.sample, self._second
        clusters = f", {cluster_counts(problem.ways)} clusters" if problem.ways else ""
        pairs = [
            ("Observations (n)", f"{len(sample.y):,}"),
            ("Instruments", f"{self._outcome.count:,}"),
            ("Penalized (q)", f"{sample.W.q:,}"),
            ("Rows dropped", f"{len(sample.rows.original) - len(sample.y):,}"),
            ("Method", self._method + f" ({problem.select})" * (self._method == "selection")),
            ("Covariance", self.cov_type + clusters),
            *([("Regime", second.design.regime)] if second else []),
            *(
                [("Ridge", cells.number(second.design.ridge))]
                if second and second.design.ridge
                else []
            ),
            *[("Weighted", "yes")] * (sample.weights is not None),
        ]
        shown = np.arange(len(self._names))
        if second:
            shown = np.append(
                problem.positions, np.setdiff1d(second.display.in_view, problem.positions)
            )
        blocks: list[TextTable | str] = [
            facts(pairs),
            *describe_terms(sample, problem.instruments.readings),
        ]
        labels, show_df = list(self._names[shown]), bool(second and second.robust)
        blocks.append(inference_table(labels, self._estimates(shown), alpha, "", show_df))
        blocks += [f"{name}: {len(span):,} fixed effects" for name, span in problem.folded.items()]
        strength = self._answer.strength
        values = zip(problem.names, strength.statistics, strict=True)
        rows = [
            [name, cells.number(x, 4), cells.number(strength.threshold, 3)] for name, x in values
        ]
        blocks.append(TextTable(rows, ["First stage", strength.measure, "weak below"]))
        if self._answer.test:
            blocks.append(f"Anderson-Rubin {cells.percent(1 - alpha)} set: {self._set(alpha)}")
        if self._method in ("selection", "adaptive"):
            verb = "Selected" if self._method == "selection" else "Freed controls"
            blocks.append(f"{verb}: {name_some(self.selected)}")
        lines = [*(f"Caution: {caution}" for caution in self.cautions), *self._notes(shown)]
        return Summary(
            f"hdiv: {cells.shorten(' '.join(self._formula.split()), 160)}", blocks, lines
        )

    def _set(self, alpha: float) -> str:
        if self._second and self._outcome.count > _MOST_IN_SUMMARY:
            return (
                f"see anderson_rubin(), as there are {counted(self._outcome.count, 'instrument')}"
            )
        try:
            pieces = self.anderson_rubin(alpha)
        except IdentificationError:
            return "undefined with so few clusters or rows"
        texts = (" to ".join(cells.number(end, 5) for end in piece) for piece in pieces)
        return ", and ".join(texts) or "empty, as the instruments contradict each other"

    def _notes(self, shown: Array) -> Iterator[str]:
        if second := self._second:
            yield from [_WIDE] * bool(notes.biased_terms(second))
            yield from notes.thin_evidence(second, shown)
            yield from notes.working_model(second, self._problem.positions.tolist())
        else:
            yield _ASSUMES[self._method]
        if self._method == "selection" and self.cov_type == "nonrobust":
            yield "The errors take the noise as homoskedastic, as hdm's do. See cov_type='HC1'."
        yield from notes.dropped_terms(self._problem.sample)


class _Inverted(Estimates):
    """An estimate whose interval and p-value come from its test, not from its error."""

    def __init__(self, value: Array, error: Array, df: Array, results: HDIVResults) -> None:
        super().__init__(value, error, df)
        assert results._outcome.inverted is not None
        self._test = results._outcome.inverted

    @property
    def p(self) -> Array:
        return np.array([self._test.pvalue(0.0)])

    def interval(self, alpha: float) -> tuple[Array, Array]:
        pieces = self._test.accepted(alpha)
        return np.array([pieces[0][0]]), np.array([pieces[-1][1]])
