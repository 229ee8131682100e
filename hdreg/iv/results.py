"""The results of `hdiv`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hdreg.analysis.description import blocks_table, describe_blocks, describe_terms, describe_time
from hdreg.caution import Caution, has_code
from hdreg.checks.balance import biased_terms
from hdreg.choices import IVMethod
from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError, counted, listing, require_level
from hdreg.iv.adaptive import InvertedEffect, InvertedEstimates
from hdreg.iv.cautions import anderson_rubin_cautions, inverts_unasked, iv_cautions
from hdreg.iv.equation_methods import EquationMethods
from hdreg.iv.methods import fit_by
from hdreg.iv.model import IVModel
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.report import cells
from hdreg.report.column import Coefficient, Column, covariance_in_words, covariance_rows
from hdreg.report.content import Block
from hdreg.report.frames import inference_table
from hdreg.report.result import DEFAULT_ALPHA, Estimated, Interval
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.results.column import fit_column
from hdreg.results.notes import covariance_notes, dropped_terms
from hdreg.results.results import covariance_table
from hdreg.treatment.results import POSTERIOR, STRONG_CONTROLS

_WIDE = (
    "The controls are not all balanced, which is harmless only if the instruments are as good as "
    "randomized without them."
)
_ASSUMES = {
    "jackknife": "It assumes one effect for all rows, and many instruments for the normal limit.",
    "adaptive": f"The interval and p-value invert the instrument's adaptive effect. {POSTERIOR}",
    "selection": "It assumes that a few of the controls or instruments do all the work.",
}


class HDIVResults(EquationMethods, Estimated):
    """The estimates by instrumental variables that `hdiv` returns.

    "2sls" has every coefficient, and the other methods the endogenous ones. Intervals are Wald's,
    except for "adaptive". Its `conf_int` is the ends of `anderson_rubin`, its p-value is from the
    test that those invert, and its `bse` gives the 95% interval its width.
    """

    def __init__(self, formula: str, model: IVModel, method: IVMethod) -> None:
        self._formula = formula
        self._model = model
        self._method = method
        self._row_count = RowCount.of(model.sample.rows)
        self._fit = fit_by(method, model)
        self._estimate = self._fit.estimate
        # The second stage of 2SLS is a fit with every coefficient. Other methods have none.
        self._second = self._fit.two_stage.second if self._fit.two_stage else None

    def __repr__(self) -> str:
        return f"<HDIVResults {self._formula[:80]!r}: {self._method}; see .summary()>"

    @property
    def method(self) -> IVMethod:
        """The name of the method."""
        return self._method

    @property
    def cov_type(self) -> str:
        """The name of the covariance in use."""
        return self._fit.cov_type

    @property
    def blocks(self) -> pd.DataFrame:
        """The blocks of controls, as after `hdols`. Only "2sls" has penalties other than 1."""
        second = self._second
        return blocks_table(second.sample if second else self._model.sample.evenly_penalized())

    @property
    def endog_names(self) -> str:
        """The response's name, under statsmodels' name for it."""
        return self._model.sample.response

    @cached_property
    def _names(self) -> pd.Index:
        if self._second:
            return self._second.sample.names
        return pd.Index(self._model.names)

    def _estimates_at(self, positions: Positions) -> Estimates:
        """The coefficients at `positions`, with their errors and tests.

        A negative variance, which two ways of clustering can give, leaves an error of NaN.
        """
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
    def _estimates(self) -> Estimates:
        return self._estimates_at(np.arange(len(self._names)))

    @property
    def _values(self) -> Floats:
        if self._second:
            return self._second.fit.params
        return self._estimate.values

    @property
    def _errors(self) -> Floats:
        if self._second:
            return self._second.inference.all_errors
        return self._estimates.error

    def _more_columns(self) -> dict[str, Mask]:
        return {"endogenous": self._names.isin(self._model.names)}

    @property
    def _in_summary(self) -> Positions:
        """The positions of the summary's coefficients: the endogenous, then the others in view."""
        if self._second is None:
            return np.arange(len(self._names))
        others = np.setdiff1d(self._second.display.in_view, self._model.positions)
        return np.append(self._model.positions, others)

    def _checks(self, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        return self._cautions_on(self._in_summary, alpha)

    def _cautions_on(self, shown: Positions, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        """The cautions of a report that has the coefficients at `shown`, at the level 1 - `alpha`.

        They are those of `iv_cautions`, and those for an Anderson-Rubin set that is empty,
        undefined or unreliable.
        """
        yield from iv_cautions(self._model, self._fit, self._method, shown)
        yield from anderson_rubin_cautions(self._model, self._fit, float(alpha))

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics: `params` over `bse`."""
        return self.params / self.bse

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
        """A table of the instruments' strength, with a row for each endogenous column.

        It has the `statistic`, its `threshold`, its name as `measure`, and `weak`, which is also
        True where the statistic is NaN.
        """
        strength = self._estimate.strength
        columns = {
            "statistic": strength.statistics,
            "threshold": strength.threshold,
            "weak": ~(strength.statistics >= strength.threshold),
            "measure": strength.measure,
        }
        return pd.DataFrame(columns, self._model.names, copy=True)

    def anderson_rubin(self, alpha: float = 0.05) -> list[Interval]:
        """The set of the effects that a test which allows for weak instruments does not reject.

        It raises with several endogenous columns, or if the test's covariance is singular.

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
        """The names of the instruments and controls that "selection" chose, or "adaptive" freed."""
        return self._fit.selected

    def _column(self) -> Column:
        """The estimates as a column in a table of models, with the method and the first stage."""
        model, sample, strength = self._model, self._model.sample, self._estimate.strength
        if self._second:
            column = fit_column(self._second, of_response=False, on_bias=_WIDE)
        else:
            counts = {
                "Observations (n)": cells.count(len(sample.y)),
                "Penalized (q)": cells.count(sample.W.q),
            }
            column = Column(
                sample.response,
                self._names,
                partial(Coefficient, self._estimates),
                list(self._names),
                counts | covariance_rows(self.cov_type, model.dependence),
                [*(factor.name for factor in sample.absorbed), *model.folded],
            )
        if self._method == "adaptive":
            column.on_errors = lambda shown, cautions: [POSTERIOR]
        values = [cells.number(value, 3) for value in strength.statistics]
        measure = f" ({strength.measure})"
        measured = [value.between("", measure) for value in values]
        first_stage = cells.Compound(", ".join(values) + measure, measured)
        column.statistics |= {
            "Method": f"IV, {self._method}",
            "Instruments": cells.count(self._fit.count),
            "First stage": first_stage,
        }
        column.weighted = sample.weights is not None
        column.check = self._cautions_on
        return column

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the coefficients, the first stage and the Anderson-Rubin set.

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
        shown = self._in_summary
        show_df = bool(second and second.robust)
        blocks: list[Block] = [
            self._overview(),
            *describe_time(model.sample, model.dependence),
            *describe_terms(model.sample, model.instruments.spec.readings),
            *(describe_blocks(second.sample) if second else ()),
            inference_table(
                list(self._names[shown]), self._estimates_at(shown), alpha, "", show_df
            ),
            *(f"{name}: {len(span):,} fixed effects" for name, span in model.folded.items()),
            self._first_stage_table(),
        ]
        if self._estimate.test:
            blocks.append(f"Anderson-Rubin {cells.percent(1 - alpha)} set: {self._set(alpha)}")
        if self._method in ("selection", "adaptive"):
            verb = "Selected" if self._method == "selection" else STRONG_CONTROLS
            blocks.append(f"{verb}: {cells.some_of(self.selected) or 'none'}")
        title = f"hdiv: {cells.shorten(' '.join(self._formula.split()), 160)}"
        cautions = self.cautions if alpha == DEFAULT_ALPHA else tuple(self._checks(alpha))
        return self._summary(title, blocks, self._notes(cautions), cautions)

    def _overview(self) -> TextTable:
        """The facts at the top of the summary: the counts, the method and the covariance."""
        model, sample = self._model, self._model.sample
        select = f" ({model.select})" if self._method == "selection" else ""
        pairs = [
            ("Observations (n)", cells.count(len(sample.y))),
            ("Instruments", cells.count(self._fit.count)),
            ("Penalized (q)", cells.count(sample.W.q)),
            ("Rows dropped", cells.count(self._row_count.dropped)),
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
        """The summary's table of each endogenous column's first-stage statistic and threshold."""
        strength = self._estimate.strength
        rows = [
            [name, cells.number(statistic, 4), cells.number(strength.threshold, 3)]
            for name, statistic in zip(self._model.names, strength.statistics, strict=True)
        ]
        return TextTable(rows, ["First stage", strength.measure, "weak below"])

    def _set(self, alpha: float) -> str:
        """The Anderson-Rubin set in words. A caution says why if it is empty or undefined.

        After 2SLS with over ten instruments it is not computed, and the text names
        `anderson_rubin`.
        """
        if not inverts_unasked(self._fit):
            return f"see anderson_rubin(), as there are {counted(self._fit.count, 'instrument')}"
        try:
            intervals = self.anderson_rubin(alpha)
        except IdentificationError:
            return "undefined"
        return ", and ".join(map(cells.interval, intervals)) or "empty"

    def _notes(self, cautions: Sequence[Caution]) -> Iterator[str]:
        """The notes of the summary, less those that its `cautions` have said already."""
        if second := self._second:
            if biased_terms(second) and not has_code(cautions, "confounded_instrument"):
                yield _WIDE
            if second.sample.W.has_learned and biased_terms(second):
                yield "The penalties were learned in the reduced form, and are taken as given."
            yield from covariance_notes(second)
        else:
            yield _ASSUMES[self._method]
            if len(self._model.sample.W.blocks) > 1:
                yield "This method does not use the blocks' penalties."
        if self._method == "selection" and self.cov_type == "nonrobust":
            yield "The errors take the noise as homoskedastic, as hdm's do. See cov_type='HC1'."
        yield from dropped_terms(self._model.sample)
