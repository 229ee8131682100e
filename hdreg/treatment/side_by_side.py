"""The effect of a treatment by every method, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, get_args

import pandas as pd

from hdreg.caution import Caution, attributed
from hdreg.choices import EffectsRow
from hdreg.covariance.estimates import Estimates
from hdreg.errors import require_choice, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.report.result import Estimated, OwnTests
from hdreg.report.summary import Summary
from hdreg.treatment.estimands import methods_for
from hdreg.treatment.method_table import methods_plot, methods_table
from hdreg.treatment.question import Question
from hdreg.treatment.results import MEANINGS, POSTERIOR, Effect, estimand_notes
from hdreg.treatment.setting import CONSTANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Effects(Estimated):
    """The effect by the three methods and two benchmarks, as `res.effects()` returns it.

    The benchmarks are "fit", the fit's own coefficient, and "no controls". `effects["adaptive"]` is
    that row's `Effect`. A method that refuses has NaN, and its reason as a caution.
    """

    def __init__(self, est: Estimation, treatment: object, alpha: float, estimand: object) -> None:
        require_level(alpha)
        methods = methods_for(Question.of(est, treatment, estimand))
        self._rows = {
            method: Effect(methods, method, methods.estimate_or_refusal(method))
            for method in get_args(EffectsRow)
        }
        self._row_count = self._rows["no controls"]._row_count
        self._notes_on_rows = methods.notes_on_rows
        self._estimand = methods.estimand
        self._alpha = alpha
        self._treatment = methods.name
        self._response = est.sample.response

    def __getitem__(self, method: EffectsRow) -> Effect:
        require_choice("method", method, list(self._rows))
        return self._rows[method]

    def __iter__(self) -> Iterator[EffectsRow]:
        return iter(self._rows)

    def _members(self) -> Mapping[str, Effect]:
        return self._rows

    @property
    def _names(self) -> pd.Index:
        return pd.Index(list(self._rows), name="method")

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.stacked([effect._estimates for effect in self._rows.values()])

    def _checks(self) -> tuple[Caution, ...]:
        """The cautions of all the rows, each once and `about` the methods that raised it."""
        return attributed((method, effect.cautions) for method, effect in self._rows.items())

    @property
    def endog_names(self) -> str:
        """The response's name, under statsmodels' name for it."""
        return self._response

    @property
    def table(self) -> pd.DataFrame:
        """A table with a row per method: its estimate, interval, assumption and cautions.

        A method that refuses has NaN, and its reason under `cautions`.
        """
        rows = []
        for row in self._rows.values():
            lower, upper = row.conf_int(self._alpha)
            rows.append(
                {
                    "estimate": row.estimate,
                    "std_error": row.std_error,
                    "pvalue": row.pvalue,
                    "ci_lower": lower,
                    "ci_upper": upper,
                    "selected": len(row.selected),
                    "assumes": row._assumes,
                    "cautions": " ".join(row.cautions),
                    "estimand": row._estimand,
                }
            )
        return pd.DataFrame(rows, self._names)

    def summary(self) -> Summary:
        """A summary of the estimates, with what each assumes and their cautions.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        what = "Effect" if self._estimand == CONSTANT else self._estimand
        title = f"{what} of {self._treatment} on {self._response}"
        return self._summary(title, [methods_table(self._rows, self._alpha)], self._notes())

    def _notes(self) -> Iterator[str]:
        """The notes on the rows together. Each row's own summary has those on it alone."""
        if self._rows["adaptive"]._uses_every_control:
            yield "The controls are few, so adaptive and randomized are regression adjustment."
        for note in self._notes_on_rows:
            yield f'In every row but "fit": {note}'
        if lacking := self._row_count.used - self._rows["adaptive"]._row_count.used:
            yield f'"adaptive" also leaves out the rows whose gaps could confound: {lacking:,}.'
        if self._estimand != CONSTANT:
            yield f'{MEANINGS[self._estimand]} "fit" is not that average.'
        else:
            yield from estimand_notes(self._rows["no controls"]._estimand, self.cautions)
        choose = "Choose by how the data arose, not by the result."
        if self._rows["adaptive"]._is_posterior:
            choose += f" {POSTERIOR}"
        yield choose

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A forest plot of the methods' intervals, in which one with a caution is drawn hollow.

        A method that refuses is left out.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        return methods_plot(self._rows, self._alpha, self._treatment, ax)
