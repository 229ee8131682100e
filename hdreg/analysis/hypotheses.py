"""The t and F tests of linear hypotheses, with statsmodels' names.

There are h hypotheses R b = r about the coefficients b. If b has the row weights A, then R b has
the row weights R A (h, n), and so any covariance serves. See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.multiplicity import with_adjusted
from hdreg.analysis.restrictions import Restrictions, read_restrictions
from hdreg.analysis.testable import FitCoefficients, Testable
from hdreg.caution import Caution
from hdreg.choices import Adjustment
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.wald import WaldTest, wald_test
from hdreg.errors import IdentificationError, OptionError, SizeError, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul
from hdreg.numerics.rank import independent_columns
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.progress import tracked
from hdreg.report import cells
from hdreg.report.frames import inference_table, number_table
from hdreg.report.result import Estimated, Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable

_MOST_CHECKED = 8  # hypotheses of a t test


def _contrasts(tested: Testable, hypotheses: Any) -> tuple[Restrictions, Floats, Floats]:
    """The user's `hypotheses` as R b = r, the estimates R b (h,), and their row weights R A."""
    restrictions = read_restrictions(hypotheses, tested.labels, tested.with_errors)
    row_weights = mul(restrictions.matrix, tested.row_weights(restrictions.positions))
    return restrictions, restrictions.matrix @ tested.params[restrictions.positions], row_weights


def _joint_test(
    tested: Testable, positions: Positions, row_weights: Floats, distance: Floats
) -> WaldTest:
    """The Wald test that k estimates with the `row_weights` (k, n) have their null values.

    `distance` (k,) is the estimates less those values. If the test is undefined, this raises an
    IdentificationError with the worst caution as its reason. The `positions` of the coefficients
    that are involved serve only to find that caution.
    """
    if test := wald_test(tested.covariance, row_weights, distance):
        return test
    reasons = tested.cautions(positions, row_weights, "this hypothesis")
    if len(row_weights) == 1:
        cause = "This hypothesis cannot be tested."
    else:
        cause = (
            f"These {len(row_weights)} constraints cannot be tested jointly: their estimated "
            "covariance is singular, or rests on too few clusters or rows. Test fewer at a time."
        )
    raise IdentificationError(" ".join([cause, *reasons[:1]]))


@dataclass(frozen=True)
class _AgainstNull(Estimates):
    """Estimates R b whose t statistics measure them from the values r of their hypotheses."""

    null: Floats  # r (h,)

    @property
    def _distances(self) -> Estimates:
        """The estimates R b - r, which are 0 under the hypotheses."""
        return Estimates(self.value - self.null, self.error, self.df)

    @property
    def t(self) -> Floats:
        return self._distances.t

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The lower and upper bounds (h,) for R b: those for R b - r, moved back by r."""
        lower, upper = self._distances.interval(alpha)
        return lower + self.null, upper + self.null


class TTest(Estimated):
    """A t test of each of some linear hypotheses R b = r.

    As in statsmodels, its values are arrays with an entry for each. A hypothesis without a standard
    error is refused, and only the first eight are checked for cautions.
    """

    def __init__(self, tested: Testable, hypotheses: Any) -> None:
        restrictions, self._effect, row_weights = _contrasts(tested, hypotheses)
        self._row_count = tested.row_count
        self._written = restrictions.written(tested.labels)
        errors = np.sqrt(tested.covariance.variances(row_weights))

        def cautions(row: int) -> list[Caution]:
            """The cautions on the hypothesis in this row of R, tested alone."""
            used = restrictions.positions[restrictions.matrix[row] != 0]
            return tested.cautions(used, row_weights[[row]], repr(self._written[row]))

        untestable = np.flatnonzero(np.isnan(errors))
        if len(untestable):
            reasons = cautions(untestable[0])
            raise IdentificationError(" ".join(["This hypothesis cannot be tested.", *reasons[:1]]))
        checked = range(len(errors))[:_MOST_CHECKED]
        self._raised = [caution for row in checked for caution in cautions(row)]
        df = tested.covariance.degrees_of_freedom(row_weights)
        self._test = _AgainstNull(self._effect, errors, df, restrictions.values)

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._written)

    @property
    def _estimates(self) -> Estimates:
        return self._test

    @property
    def effect(self) -> Floats:
        """The estimate of each hypothesis's left side, R b."""
        return self._effect.copy()

    @property
    def sd(self) -> Floats:
        """The standard error of each hypothesis's left side, R b."""
        return self._test.error.copy()

    @property
    def tvalue(self) -> Floats:
        """The t statistic of each hypothesis: R b - r over its standard error."""
        return self._test.t

    @property
    def statistic(self) -> Floats:
        """The t statistics, as in `tvalue`."""
        return self._test.t

    @property
    def pvalue(self) -> Floats:
        """The two-sided p-value of each hypothesis.

        For a single hypothesis the array has no dimension, as in statsmodels, so float() works.
        """
        return np.squeeze(self._test.p)

    @property
    def df_denom(self) -> float | Floats:
        """The degrees of freedom: an array if they differ among the hypotheses."""
        df = self._test.df
        if (df == df[0]).all():
            return float(df[0])
        return df.copy()

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The interval of each hypothesis's left side.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        ndarray
            A row of (lower, upper) per hypothesis.
        """
        require_level(alpha)
        return np.column_stack(self._test.interval(alpha))

    def tidy(self, alpha: float = 0.05, *, adjust: Adjustment | None = None) -> pd.DataFrame:
        """The tests as a table, with a row for each hypothesis.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        adjust
            "holm" or "fdr", for a further column of p-values that allow for their number.

        Returns
        -------
        DataFrame
            The columns of every result, and any `adjusted_pvalue`.
        """
        return with_adjusted(super().tidy(alpha), adjust)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The tests as a table, with statsmodels' names.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            A row per hypothesis, named c0, c1, ...
        """
        rows = [f"c{row}" for row in range(len(self._effect))]
        columns = [self._effect, self.sd, self.tvalue, self._test.p, *self.conf_int(alpha).T]
        names = ["coef", "std err", "t", "P>|t|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(dict(zip(names, columns, strict=True)), rows)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the tests, each labelled with its hypothesis.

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
        table = inference_table(self._written, self._test, alpha, show_df=True)
        return self._summary(f"t test of {cells.some_of(self._written)}", [table])


class FTest(Result):
    """The joint F test of some linear hypotheses R b = r, less those that the others imply."""

    def __init__(self, tested: Testable, hypotheses: Any) -> None:
        restrictions, effect, row_weights = _contrasts(tested, hypotheses)
        kept = _independent(restrictions.matrix, restrictions.values)
        distance = (effect - restrictions.values)[kept]
        self._test = _joint_test(tested, restrictions.positions, row_weights[kept], distance)
        self._raised = tested.cautions(restrictions.positions, row_weights[kept], "this test")
        self._text = cells.some_of(restrictions.written(tested.labels))
        self._row_count = tested.row_count

    @property
    def fvalue(self) -> float:
        """The F statistic: the Wald statistic over `df_num`.

        Under HC2, HC3, CR2 and CR3 it includes Hotelling's factor. Under two ways of clustering it
        is the least of the statistics that count. See docs/methods.md, "Robust errors".
        """
        return self._test.f

    @property
    def statistic(self) -> float:
        """The F statistic, as in `fvalue`."""
        return self._test.f

    @property
    def pvalue(self) -> float:
        """The p-value of `fvalue`, from the F distribution on `df_num` and `df_denom`."""
        return self._test.pvalue

    @property
    def df_num(self) -> int:
        """The number of independent hypotheses."""
        return self._test.rank

    @property
    def df_denom(self) -> float:
        """The denominator's degrees of freedom, which come from the covariance.

        Under HC2, HC3, CR2 and CR3 they are those of the approximate Hotelling test, and so depend
        on the hypotheses.
        """
        return self._test.df

    def summary(self) -> Summary:
        """A summary with the statistic, its degrees of freedom and its p-value.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        row = [
            cells.number(self._test.f),
            cells.count(self._test.rank),
            cells.degrees(self._test.df),
            cells.number(self._test.pvalue, 4),
        ]
        table = TextTable([row], ["F", "df_num", "df_denom", "p-value"], align="rrrr")
        return self._summary(f"F test of {self._text}", [table])


def _testable_terms(est: Estimation) -> dict[str, Sequence[int]]:
    """The positions of each term's columns by its name, for the terms that can be tested.

    Those are the terms whose coefficients are all free or estimable. In a fit without a formula,
    each column is a term.
    """
    labels, source = est.sample.labels, est.sample.source
    with_error = has_error(est.design, np.arange(len(labels)))
    if source is None:
        return {labels[position]: [position] for position in np.flatnonzero(with_error).tolist()}
    spec = source.spec
    spans: dict[str, Sequence[int]] = {}
    for term, span in spec.written_spans():
        if len(span) and with_error[span].all():
            name = spec.atoms.label(term) if term else "Intercept"
            spans[name] = span
    return spans


class TermTests(Result):
    """An F test for each term of a fit, that all of its coefficients are 0.

    A term is left out if any of its coefficients is penalized and has no standard error. One whose
    test is refused has NaN, and a caution that says why.
    """

    def __init__(self, est: Estimation) -> None:
        spans = _testable_terms(est)
        self._row_count = RowCount.of(est.sample.rows)
        self._raised: list[Caution] = []
        rows = [
            self._test(est, name, np.array(span))
            for name, span in tracked(spans.items(), "testing terms")
        ]
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        self._table = pd.DataFrame(rows, list(spans), columns)

    def _test(self, est: Estimation, name: str, span: Positions) -> tuple[float, float, int, float]:
        """The F statistic, p-value and two degrees of freedom for the term with columns at `span`.

        For a term of several columns it also records the test's cautions. If the test is undefined
        or would not fit in memory, the refusal becomes a caution, and all but the number of columns
        are NaN.
        """
        try:
            what = f"Testing {len(span):,} coefficients at once"
            require_memory(32.0 * est.design.n * len(span), what, "Absorb the term after |.")
            tested = FitCoefficients(est)
            row_weights = tested.row_weights(span)
            test = _joint_test(tested, span, row_weights, tested.params[span])
        except (IdentificationError, SizeError) as refusal:
            self._raised.append(Caution("refused", f"{name}: {refusal}"))
            return np.nan, np.nan, len(span), np.nan
        if len(span) > 1:  # the fit's summary has those of single coefficients
            self._raised += tested.cautions(span, row_weights, f"the test of {name}")
        return test.f, test.pvalue, test.rank, test.df

    @property
    def table(self) -> pd.DataFrame:
        """A row per term: the F `statistic`, `pvalue`, `df_constraint` and `df_denom`."""
        return self._table.copy()

    def summary_frame(self) -> pd.DataFrame:
        """The table under statsmodels' other set of names.

        Returns
        -------
        DataFrame
            `F`, `P>F`, `df constraint` and `df denom`, with a row per term.
        """
        return self.table.set_axis(["F", "P>F", "df constraint", "df denom"], axis=1)

    def summary(self) -> Summary:
        """A summary of the terms' tests, which says why any term could not be tested.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        table = number_table(self.summary_frame())
        return self._summary("Wald tests of the terms", [table])


def _independent(matrix: Floats, null: Floats) -> Positions:
    """The positions of linearly independent rows of R b = r that imply all the other rows.

    `matrix` is R (h, p) and `null` is r (h,). A b that solves the kept rows must solve the others
    too, or else the hypotheses contradict each other and this raises. Rows are scaled to length
    one, so that their units do not matter.
    """
    lengths = np.linalg.norm(matrix, axis=1)
    kept = independent_columns(matrix.T, lengths)
    unit_rows = matrix / lengths[:, None]
    values = null / lengths
    solution = np.linalg.lstsq(unit_rows[kept], values[kept], rcond=None)[0]
    implied = unit_rows @ solution
    if not is_rounding(np.abs(implied - values).max(), np.abs(values).max(), ACCURACY):
        raise OptionError("The hypotheses contradict each other.")
    return kept
