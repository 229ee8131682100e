"""The contract of every result, in two base classes.

A `Result` has `summary()`, `nobs` and `cautions`. An `Estimated` one also has `params`, `bse`,
`pvalues` and `tidy()`. `tests/report/test_contract.py` holds every subclass to that.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hdreg.caution import Caution, distinct
from hdreg.covariance.estimates import Estimates
from hdreg.errors import OptionError, require_level
from hdreg.numerics.arrays import Floats
from hdreg.pickling import Versioned
from hdreg.report import cells
from hdreg.report.column import Column
from hdreg.report.content import Block, Content
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary

DEFAULT_ALPHA = 0.05  # of `summary()`, and so of the `cautions` that depend on a level


class Interval(NamedTuple):
    """The interval of a single estimate, as the named tuple (lower, upper)."""

    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"Interval(lower={cells.number(self.lower)}, upper={cells.number(self.upper)})"

    @property
    def iloc(self) -> Floats:
        """The bounds as one row (1, 2), which is how table packages read statsmodels' intervals.

        maketables would otherwise put 1.96 standard errors in their place, without a word.
        """
        return np.array([self])


class Immutable(Versioned):
    """An object whose public attributes cannot be set. Private ones and cached properties can."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")


class Result(Immutable):
    """The base of every result: it counts its rows, has cautions, and shows as its summary.

    A subclass sets `_row_count`. It keeps the cautions that it meets while it is built in
    `_raised`, or overrides `_checks()` to find them on first use. It builds `summary()` with
    `_summary()`, which adds the count and the cautions.
    """

    _row_count: RowCount
    _raised: Sequence[Caution] = ()

    @property
    def nobs(self) -> float:
        """The number of rows behind the result; a float, as in statsmodels."""
        return float(self._row_count.used)

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions that `summary()` prints. Having none is no proof that all is well."""
        return self._cautions

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        """The cautions of `_checks()` without repeats, found once as checks can be costly."""
        return distinct(self._checks())

    def _checks(self) -> Iterable[Caution]:
        """The cautions from this result's checks, worst first."""
        return self._raised

    def summary(self) -> Summary:
        """The result's tables, cautions and notes, as it prints.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        raise NotImplementedError

    def _summary(
        self,
        title: str,
        blocks: Sequence[Block],
        notes: Iterable[str] = (),
        cautions: Iterable[Caution] | None = None,
    ) -> Summary:
        """A summary with the result's cautions, and a first note on the rows that were left out.

        `cautions` replaces the result's own where they depend on the summary's arguments.
        """
        on_rows = " ".join(self._row_count.sentences())
        all_notes = [on_rows, *notes] if on_rows else notes
        printed = self.cautions if cautions is None else cautions
        return Summary(Content.of(title, blocks, all_notes, printed))

    def _members(self) -> Mapping[str, Result]:
        """The results by name that this one sets side by side; empty for a single model."""
        return {}

    def _column(self) -> Column:
        """This result as a column in a table of models; an OptionError unless it is overridden."""
        raise OptionError(
            "compare() takes fits, effects, decompositions and tests by resampling, not a "
            f"{type(self).__name__}."
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Estimated(Result):
    """A result with named estimates. A subclass gives their `_names` and `_estimates`."""

    @property
    def _names(self) -> pd.Index:
        """The names of the estimates, in their order."""
        raise NotImplementedError

    @property
    def _estimates(self) -> Estimates:
        """The estimates with their standard errors and degrees of freedom."""
        raise NotImplementedError

    @property
    def _values(self) -> Floats:
        """The point estimates. A fit overrides this, as its errors cost far more."""
        return self._estimates.value

    @property
    def _errors(self) -> Floats:
        """The standard errors. A fit overrides this, as its degrees of freedom cost more."""
        return self._estimates.error

    def _more_columns(self) -> Mapping[str, object]:
        """The columns that `tidy()` has after the seven that all results share."""
        return {}

    def _by_name(self, values: Floats) -> pd.Series:
        """A Series with an entry per estimate, which the caller may change freely."""
        return pd.Series(values, self._names.copy(deep=True), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates by name, also if there is just one."""
        return self._by_name(self._values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors by name. NaN for an estimate that has none."""
        return self._by_name(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics by name. NaN for an estimate that has no t test."""
        return self._by_name(self._estimates.t)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values by name. NaN for an estimate that has no test."""
        return self._by_name(self._estimates.p)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence interval of each estimate.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            The bounds in the columns 0 and 1, as in statsmodels.
        """
        require_level(alpha)
        bounds = np.column_stack(self._estimates.interval(alpha))
        return pd.DataFrame(bounds, self._names.copy(deep=True))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a table, with a row for each.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            Its first columns are `estimate`, `std_error`, `t`, `df`, `pvalue`, `ci_lower` and
            `ci_upper`. What does not apply is NaN.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.tidy().loc["D", ["estimate", "std_error"]].astype(float).round(2).tolist()
        [2.08, 0.23]
        >>> res.effect().tidy().shape
        (1, 7)
        """
        require_level(alpha)
        estimates = self._estimates
        lower, upper = estimates.interval(alpha)
        columns = {
            "estimate": self._values,
            "std_error": estimates.error,
            "t": estimates.t,
            "df": estimates.df,
            "pvalue": estimates.p,
            "ci_lower": lower,
            "ci_upper": upper,
            **self._more_columns(),
        }
        return pd.DataFrame(columns, self._names.copy(deep=True), copy=True)


class HasOwnTest(Protocol):
    """A result with one estimate, whose p-value and interval need not be a t test's."""

    @property
    def pvalue(self) -> float: ...

    def conf_int(self, alpha: float = ...) -> Interval: ...


@dataclass(frozen=True)
class OwnTests(Estimates):
    """Estimates whose p-values and intervals come from results of their own, one for each.

    `df` and `t` are NaN where those do not follow from a t reference, as for a posterior interval.
    """

    results: Sequence[HasOwnTest]

    @classmethod
    def single(cls, result: HasOwnTest, value: float, error: float, df: float) -> OwnTests:
        """The one estimate of a `result`, with its value, standard error and degrees of freedom."""
        return cls(np.array([value]), np.array([error]), np.array([df]), [result])

    @classmethod
    def stacked(cls, several: Sequence[Estimates]) -> OwnTests:
        """The estimates of several results in a row, each of which has tests of its own."""
        tests = [one for one in several if isinstance(one, OwnTests)]
        values, errors, degrees = np.hstack([(one.value, one.error, one.df) for one in tests])
        return cls(values, errors, degrees, [result for one in tests for result in one.results])

    @property
    def t(self) -> Floats:
        """The estimates over their standard errors; NaN where there is no t reference."""
        return np.where(np.isnan(self.df), np.nan, super().t)

    @property
    def p(self) -> Floats:
        """The p-value that each result gives itself."""
        return np.array([result.pvalue for result in self.results])

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of the results' own intervals at the level 1 - `alpha`."""
        lower, upper = np.array([result.conf_int(alpha) for result in self.results]).T
        return lower, upper


def without_errors(values: Floats) -> Estimates:
    """Estimates that have no standard errors, and so no tests or intervals."""
    unknown = np.full(len(values), np.nan)
    return Estimates(values, unknown, unknown)
