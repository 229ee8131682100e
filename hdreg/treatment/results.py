"""The effect of a treatment, by one method or by all of them side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdreg.errors import IdentificationError, require_choice, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.report import cells, plots
from hdreg.report.column import Column, covariance_rows
from hdreg.report.result import Interval, Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.methods import METHODS, EffectEstimate, EffectMethods, own_law
from hdreg.treatment.setting import Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ASSUMES = {
    "adaptive": "a few strong confounders, and weak ones in no special direction of the controls",
    "selection": "a few controls do all the confounding",
    "randomized": "the treatment was assigned at random, given the free terms",
    "fit": "the controls do not drive the treatment, or the fit balances them exactly",
    "no controls": "the penalized controls do not confound",
}
POSTERIOR = "The adaptive interval is a posterior interval: its coverage is measured, not proved."
_MOST_NAMED = 8


def name_some(names: tuple[str, ...]) -> str:
    more = len(names) - _MOST_NAMED
    return (", ".join(names[:_MOST_NAMED]) or "none") + (f" and {more:,} more" if more > 0 else "")


class Effect(Result):
    """What `res.effect()` returns. It holds no data, so it is small to keep and to pickle."""

    def __init__(self, question: EffectMethods, method: str, finding: EffectEstimate) -> None:
        est = question.est
        self._method, self._law = method, finding.law
        self._treatment, self._response = question.name, est.sample.response
        self._selected = tuple(question.controls(finding.selected))
        self._cautions, self._notes = finding.cautions, finding.notes
        self._setting, self._own = Setting.of(est), finding.description
        self._ways = [(way.name, way.count) for way in est.ways]

    def _column(self) -> Column:
        numbers = self.estimate, self.std_error, self.pvalue
        column = self._setting.column(self._treatment, self._method, numbers)
        column.statistics |= self._own
        column.notes, column.cautions = [POSTERIOR] * (self._method == "adaptive"), self._cautions
        return column

    @property
    def method(self) -> str:
        return self._method

    @property
    def treatment(self) -> str:
        return self._treatment

    @property
    def estimate(self) -> float:
        """For "adaptive", the posterior median."""
        return self._law.estimate

    @property
    def std_error(self) -> float:
        """For "adaptive", the one that gives the 95% interval its width. Report the interval."""
        return self._law.error

    @property
    def pvalue(self) -> float:
        """The `alpha` at which `conf_int` just reaches zero."""
        return self._law.pvalue()

    @property
    def selected(self) -> tuple[str, ...]:
        """The controls that were freed or selected, with any copies, in the model's order."""
        return self._selected

    @property
    def cautions(self) -> tuple[str, ...]:
        """A sentence for each check that fired. None firing is no proof that all is well."""
        return self._cautions

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The interval at the level 1 - `alpha`. The adaptive one need not be symmetric.

        Parameters
        ----------
        alpha : float
            Between 0 and 1.

        Returns
        -------
        Interval
            The named tuple (lower, upper).

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> lower, upper = hdols("y ~ unpen(D) + x1:x200", df).effect().conf_int(0.1)
        >>> lower < 2 < upper
        True
        """
        require_level(alpha)
        return Interval(*self._law.interval(float(alpha)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimate and its interval at the level 1 - `alpha`, with the cautions first."""
        lower, upper = (cells.number(bound, 5) for bound in self.conf_int(alpha))
        pairs = [
            ("Estimate", cells.number(self.estimate)),
            ("Std err", cells.number(self.std_error)),
            (f"{cells.percent(1 - alpha)} interval", f"{lower} to {upper}"),
            ("p-value", cells.probability(self.pvalue)),
            ("Observations", f"{self._setting.n:,}"),
            ("Controls", f"{self._setting.q:,}"),
            *((f"Clusters ({name})", f"{count:,}") for name, count in self._ways),
        ]
        blocks: list[TextTable | str] = [facts(pairs)]
        if self._method in METHODS:
            verb = "Selected" if self._method == "selection" else "Freed"
            blocks.append(f"{verb} controls: {name_some(self._selected)}")
        notes = [f"Caution: {caution}" for caution in self._cautions]
        notes += [*self._notes, f"It assumes that {self._assumption}."]
        notes += [POSTERIOR] * (self._method == "adaptive")
        title = f"Effect of {self._treatment} on {self._response} ({self._method})"
        return Summary(title, blocks, notes)

    @property
    def _assumption(self) -> str:
        if self._method == "adaptive":
            return f"the controls hold all confounders: {ASSUMES['adaptive']}"
        return ASSUMES[self._method]

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """The p-value of every effect size, with the interval at the level 1 - `alpha` marked."""
        interval = self.conf_int(alpha)
        levels = np.union1d(
            np.geomspace(min(0.005, alpha / 2), 0.2, 20), np.linspace(0.2, 0.999, 20)
        )
        lower, upper = np.array([self._law.interval(level) for level in levels]).T
        label = f"{cells.percent(1 - alpha)} interval ({self._method})"
        curve = np.append(lower, upper[::-1]), np.append(levels, levels[::-1])
        return plots.confidence_curve(*curve, interval, alpha, label, self._treatment, ax)


def estimate_effect(est: Estimation, treatment: object, method: str) -> Effect:
    require_choice("method", method, list(METHODS))
    question = EffectMethods(est, treatment)
    return Effect(question, method, question.answer(method))


class Effects(Result):
    """What `res.effects()` returns. `effects["adaptive"]` is that row's `Effect`."""

    def __init__(self, est: Estimation, treatment: object, alpha: float) -> None:
        require_level(alpha)
        question = EffectMethods(est, treatment)
        findings = {}
        for method in METHODS:
            try:
                findings[method] = question.answer(method)
            except IdentificationError as refusal:  # the other methods may still have an answer
                findings[method] = EffectEstimate(StudentT(*[np.nan] * 3), cautions=(str(refusal),))
        findings["fit"] = EffectEstimate(
            own_law(est, question.at), description=covariance_rows(est.cov_type, est.ways)
        )
        findings["no controls"] = EffectEstimate(
            question.unadjusted(est.sample.y), description={"Penalized (q)": "0"}
        )
        self._rows = {name: Effect(question, name, found) for name, found in findings.items()}
        self._alpha, self._treatment, self._response = alpha, question.name, est.sample.response

    def __getitem__(self, method: str) -> Effect:
        require_choice("method", method, list(self._rows))
        return self._rows[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def _members(self) -> Mapping[str, Effect]:
        return self._rows

    @property
    def table(self) -> pd.DataFrame:
        """A row per method. One that refuses has NaN, and its reason under `cautions`."""
        numbers = ["estimate", "std_error", "pvalue", "ci_lower", "ci_upper"]
        rows = [
            (
                *(row.estimate, row.std_error, row.pvalue, *row.conf_int(self._alpha)),
                *(len(row.selected), ASSUMES[name], " ".join(row.cautions)),
            )
            for name, row in self._rows.items()
        ]
        index = pd.Index(list(self._rows), name="method")
        return pd.DataFrame(rows, index, [*numbers, "selected", "assumes", "cautions"])

    def summary(self) -> Summary:
        """The table, with each method's cautions and what it assumes."""
        alpha, rows = self._alpha, []
        for name, row in self._rows.items():
            bounds = (cells.number(bound, 4) for bound in row.conf_int(alpha))
            numbers = (cells.number(value, 4) for value in (row.estimate, row.std_error))
            count = f"{len(row.selected):,}" if name in METHODS else ""
            rows.append([name, *numbers, cells.probability(row.pvalue), *bounds, count])
        ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        table = TextTable(rows, ["", "estimate", "std err", "p-value", *ends, "selected"])
        raised: dict[str, list[str]] = {}
        for name, row in self._rows.items():
            for caution in row.cautions:
                raised.setdefault(caution, []).append(name)
        notes = [f"Caution ({', '.join(names)}): {caution}" for caution, names in raised.items()]
        notes += [f'"{name}" assumes: {ASSUMES[name]}.' for name in self._rows]
        notes.append(f"Choose by how the data arose, not by the result. {POSTERIOR}")
        return Summary(f"Effect of {self._treatment} on {self._response}", [table], notes)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A forest plot. A method with a caution is drawn hollow."""
        table = self.table.dropna(subset="estimate")
        values, lower, upper = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        level, doubted = cells.percent(1 - self._alpha), (table["cautions"] != "").to_numpy()
        return plots.forest(
            list(table.index), values, lower, upper, doubted, level, self._treatment, ax
        )
