"""The effect of a treatment by every method, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdreg.errors import IdentificationError, require_choice, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.report import cells, plots
from hdreg.report.result import Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.effect import methods_for
from hdreg.treatment.methods import BENCHMARKS, METHODS, EffectEstimate
from hdreg.treatment.results import MEANINGS, POSTERIOR, Effect
from hdreg.treatment.setting import CONSTANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Effects(Result):
    """What `res.effects()` returns. `effects["adaptive"]` is that row's `Effect`."""

    def __init__(self, est: Estimation, treatment: object, alpha: float, estimand: object) -> None:
        require_level(alpha)
        methods = methods_for(est, treatment, estimand)
        found = {}
        for method in METHODS + BENCHMARKS:
            try:
                found[method] = methods.estimate(method)
            except IdentificationError as refusal:  # the other methods may still have an answer
                unknown = StudentT(np.nan, np.nan, np.nan)
                found[method] = EffectEstimate(
                    unknown, cautions=(str(refusal),), estimand=methods.estimand
                )
        self._rows = {name: Effect(methods, name, one) for name, one in found.items()}
        self._notes_on_time = methods.notes_on_time
        self._estimand = methods.estimand
        self._alpha = alpha
        self._treatment = methods.name
        self._response = est.sample.response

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
        return pd.DataFrame(rows, pd.Index(list(self._rows), name="method"))

    def summary(self) -> Summary:
        """The table, with each method's cautions and what it assumes.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        alpha, rows = self._alpha, []
        for name, row in self._rows.items():
            bounds = (cells.number(bound, 4) for bound in row.conf_int(alpha))
            numbers = (cells.number(value, 4) for value in (row.estimate, row.std_error))
            count = f"{len(row.selected):,}" if name in METHODS else ""
            count = "all" if row._uses_every_control else count
            rows.append([name, *numbers, cells.probability(row.pvalue), *bounds, count])
        ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        table = TextTable(rows, ["", "estimate", "std err", "p-value", *ends, "selected"])
        raised: dict[str, list[str]] = {}
        for name, row in self._rows.items():
            for caution in row.cautions:
                raised.setdefault(caution, []).append(name)
        notes = [f"Caution on {', '.join(names)}: {caution}" for caution, names in raised.items()]
        notes += [f'In every row but "fit": {note}' for note in self._notes_on_time]
        notes += [f'"{name}" assumes: {row._assumes}.' for name, row in self._rows.items()]
        notes += self._notes_on_estimands()
        posterior = f" {POSTERIOR}" if self._rows["adaptive"]._is_posterior else ""
        notes.append(f"Choose by how the data arose, not by the result.{posterior}")
        what = "Effect" if self._estimand == CONSTANT else self._estimand
        return Summary(f"{what} of {self._treatment} on {self._response}", [table], notes)

    def _notes_on_estimands(self) -> Iterator[str]:
        rows_of: dict[str, list[str]] = {}
        for name, row in self._rows.items():
            rows_of.setdefault(row._estimand, []).append(name)
        for estimand, names in rows_of.items():
            which = f"For {', '.join(names)}: " if len(rows_of) > 1 else ""
            yield which + MEANINGS[estimand]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A forest plot. A method with a caution is drawn hollow.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        table = self.table.dropna(subset="estimate")
        values, lower, upper = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        level = cells.percent(1 - self._alpha)
        doubted = (table["cautions"] != "").to_numpy()
        return plots.forest(
            list(table.index), values, lower, upper, doubted, level, self._treatment, ax
        )
