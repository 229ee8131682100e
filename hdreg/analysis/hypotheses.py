"""t and F tests of linear hypotheses, with statsmodels' names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.restrictions import Restrictions, read_restrictions
from hdreg.analysis.testable import FitCoefficients, Testable
from hdreg.caution import Caution
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.wald import WaldTest, wald_test
from hdreg.errors import IdentificationError, OptionError, SizeError, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, Floats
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

_MOST_LISTED = 8  # hypotheses, in a title or in the cautions


def _contrasts(tested: Testable, hypotheses: Any) -> tuple[Restrictions, Array, Array]:
    """The hypotheses, the estimates R b, and their weights."""
    read = read_restrictions(hypotheses, tested.labels, tested.with_errors)
    weights = mul(read.matrix, tested.row_weights(read.positions))
    return read, read.matrix @ tested.params[read.positions], weights


def _joint_test(tested: Testable, positions: Array, weights: Array, distance: Array) -> WaldTest:
    if test := wald_test(tested.covariance, weights, distance):
        return test
    reasons = tested.cautions(positions, weights, "this hypothesis")
    if len(weights) == 1:
        cause = "This hypothesis cannot be tested."
    else:
        cause = (
            f"These {len(weights)} constraints cannot be tested jointly: their estimated "
            "covariance is singular, or rests on too few clusters or rows. Test fewer at a time."
        )
    raise IdentificationError(" ".join([cause, *reasons[:1]]))


@dataclass(frozen=True)
class _AgainstNull(Estimates):
    """Estimates R b whose t statistics measure them from the values r of their hypotheses."""

    null: Floats

    @property
    def _distances(self) -> Estimates:
        return Estimates(self.value - self.null, self.error, self.df)

    @property
    def t(self) -> Floats:
        return self._distances.t

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        lower, upper = self._distances.interval(alpha)
        return lower + self.null, upper + self.null


class TTest(Estimated):
    """One t test per hypothesis. As in statsmodels, values are arrays with an entry each."""

    def __init__(self, tested: Testable, hypotheses: Any) -> None:
        read, self._effect, weights = _contrasts(tested, hypotheses)
        self._row_count = tested.row_count
        self._written = read.written(tested.labels)
        errors = np.sqrt(tested.covariance.variances(weights))

        def cautions(row: int) -> list[Caution]:
            used = read.positions[read.matrix[row] != 0]
            return tested.cautions(used, weights[[row]], repr(self._written[row]))

        for row in np.flatnonzero(np.isnan(errors))[:1]:
            raise IdentificationError(
                " ".join(["This hypothesis cannot be tested.", *cautions(row)[:1]])
            )
        checked = range(len(errors))[:_MOST_LISTED]
        self._raised = [caution for row in checked for caution in cautions(row)]
        df = tested.covariance.degrees_of_freedom(weights)
        self._test = _AgainstNull(self._effect, errors, df, read.values)

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._written)

    @property
    def _estimates(self) -> Estimates:
        return self._test

    def _checks(self) -> list[Caution]:
        return self._raised

    @property
    def effect(self) -> Array:
        """The estimate of each hypothesis's left side, R b."""
        return self._effect.copy()

    @property
    def sd(self) -> Array:
        """Their standard errors."""
        return self._test.error.copy()

    @property
    def tvalue(self) -> Array:
        """(R b - r) over its standard error."""
        return self._test.t

    @property
    def statistic(self) -> Array:
        """Another name for `tvalue`."""
        return self._test.t

    @property
    def pvalue(self) -> Array:
        """For a single hypothesis it has no dimension, as in statsmodels, so float() works."""
        return np.squeeze(self._test.p)

    @property
    def df_denom(self) -> float | Array:
        """The degrees of freedom: an array if they differ among the hypotheses."""
        df = self._test.df
        return float(df[0]) if (df == df[0]).all() else df.copy()

    def conf_int(self, alpha: float = 0.05) -> Array:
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
        rows = [f"c{at}" for at in range(len(self._effect))]
        columns = [self._effect, self.sd, self.tvalue, self._test.p, *self.conf_int(alpha).T]
        names = ["coef", "std err", "t", "P>|t|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(dict(zip(names, columns, strict=True)), rows)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The tests, each labelled with its hypothesis.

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
        return self._summary(f"t test of {_joined(self._written)}", [table])


class FTest(Result):
    """The joint test of all the hypotheses."""

    def __init__(self, tested: Testable, hypotheses: Any) -> None:
        read, effect, weights = _contrasts(tested, hypotheses)
        kept = _independent(read.matrix, read.values)
        distance = (effect - read.values)[kept]
        self._test = _joint_test(tested, read.positions, weights[kept], distance)
        self._raised = tested.cautions(read.positions, weights[kept], "this test")
        self._text = _joined(read.written(tested.labels))
        self._row_count = tested.row_count

    def _checks(self) -> list[Caution]:
        return self._raised

    @property
    def fvalue(self) -> float:
        """Under HC2, HC3, CR2 and CR3 it includes Hotelling's factor."""
        return self._test.f

    @property
    def statistic(self) -> float:
        """Another name for `fvalue`."""
        return self._test.f

    @property
    def pvalue(self) -> float:
        """Of `fvalue` on `df_num` and `df_denom`."""
        return self._test.pvalue

    @property
    def df_num(self) -> int:
        """The number of independent hypotheses."""
        return self._test.rank

    @property
    def df_denom(self) -> float:
        """The degrees of freedom of the covariance."""
        return self._test.df

    def summary(self) -> Summary:
        """The statistic, its degrees of freedom and its p-value.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        row = [
            cells.number(self._test.f),
            str(self._test.rank),
            cells.degrees(self._test.df),
            cells.number(self._test.pvalue, 4),
        ]
        table = TextTable([row], ["F", "df_num", "df_denom", "p-value"], align="rrrr")
        return self._summary(f"F test of {self._text}", [table])


def _testable_terms(est: Estimation) -> dict[str, Any]:
    labels, source = est.sample.labels, est.sample.source
    known = has_error(est.design, np.arange(len(labels)))
    if source is None:
        return {labels[at]: [at] for at in np.flatnonzero(known).tolist()}
    spec = source.spec
    terms = (term for piece in spec.free_pieces + spec.pieces for term, _ in piece.term_widths())
    return {
        spec.atoms.label(term) if term else "Intercept": span
        for term in terms
        if len(span := spec.spans[tuple(sorted(term))]) and known[span].all()
    }


class TermTests(Result):
    """A joint test for each term. One that cannot be tested has NaN."""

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

    def _checks(self) -> list[Caution]:
        return self._raised

    def _test(self, est: Estimation, name: str, span: Array) -> tuple[float, float, int, float]:
        try:
            what = f"Testing {len(span):,} coefficients at once"
            require_memory(32.0 * est.design.n * len(span), what, "Absorb the term after |.")
            tested = FitCoefficients(est)
            weights = tested.row_weights(span)
            test = _joint_test(tested, span, weights, tested.params[span])
        except (IdentificationError, SizeError) as refusal:
            self._raised.append(Caution("refused", f"{name}: {refusal}"))
            return np.nan, np.nan, len(span), np.nan
        if len(span) > 1:  # the fit's summary has those of single coefficients
            self._raised += tested.cautions(span, weights, f"the test of {name}")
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
        """The table, and why any term could not be tested.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        table = number_table(self.summary_frame())
        return self._summary("Wald tests of the terms", [table])


def _joined(hypotheses: list[str]) -> str:
    rest = len(hypotheses) - _MOST_LISTED
    return ", ".join(hypotheses[:_MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def _independent(matrix: Array, null: Array) -> Array:
    """The hypotheses that the others do not imply."""
    lengths = np.linalg.norm(matrix, axis=1)
    kept = independent_columns(matrix.T, lengths)
    unit = matrix / lengths[:, None]
    values = null / lengths
    implied = unit @ np.linalg.lstsq(unit[kept], values[kept], rcond=None)[0]
    if not is_rounding(np.abs(implied - values).max(), np.abs(values).max(), ACCURACY):
        raise OptionError("The hypotheses contradict each other.")
    return kept
