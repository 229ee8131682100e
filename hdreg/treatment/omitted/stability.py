"""The result of `effect.stability()`: the effect as groups of controls are added in turn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Final

import numpy as np
import pandas as pd

from hdreg.caution import Caution, attributed
from hdreg.covariance.estimates import Estimates
from hdreg.errors import require_level
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.report import cells, plots
from hdreg.report.result import Estimated, OwnTests
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable
from hdreg.treatment.omitted.origin import Origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_CONTROLS: Final = "no controls"


@dataclass(frozen=True)
class StepRemarks:
    """What a table of models says of an effect that is a step of `stability()`."""

    controls: dict[str, bool] = field(default_factory=dict)  # whether it has each group
    notes: Sequence[str] = ()  # on all the steps


def on_weighing_clusters(alone: Estimated) -> str:
    """The note that gives the adaptive effect `alone`, without the groups, under clusters."""
    estimate, error = (cells.number(x.item(), 4) for x in (alone.params, alone.bse))
    return (
        f"The adaptive effect weighs the clusters otherwise than least squares does. With no "
        f"controls it is {estimate} ({error}), so only the change from there is due to them."
    )


def on_other_rows(steps: Mapping[str, Estimated]) -> str:
    """The note for `steps` that differ in their rows, as each leaves out some for its gaps."""
    counts = ", ".join(f"{step.nobs:,.0f}" for step in steps.values())
    return (
        f"Some steps leave out further rows, whose gaps could confound them. They have {counts} "
        "rows, so part of a change may be due to the rows."
    )


class Stability(Estimated):
    """An effect without the groups of controls, and then with each added to those before it.

    Every step is estimated anew by the effect's method, on its rows; gaps can cost one some more.
    The first is least squares on the other free terms, and the last is the effect itself.
    """

    def __init__(
        self, origin: Origin, steps: Mapping[str, Estimated], notes: Sequence[str]
    ) -> None:
        self._steps = steps
        self._treatment = origin.treatment
        self._row_count = origin.row_count
        what = origin.estimand.upper() if origin.estimand else "Effect"
        self._title = (
            f"{what} of {origin.treatment} on {origin.question.outcome} ({origin.method}), as "
            "controls are added"
        )
        self._notes_on_steps = notes

    def _members(self) -> Mapping[str, Estimated]:
        return self._steps

    @property
    def _names(self) -> pd.Index:
        return pd.Index(list(self._steps), name="controls")

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.stacked([step._estimates for step in self._steps.values()])

    def _more_columns(self) -> Mapping[str, object]:
        change = np.diff(self._values, prepend=np.nan)
        change[is_rounding(np.abs(change), beside=self._values, rule=ACCURACY)] = 0.0
        return {"change": change}

    def _checks(self) -> tuple[Caution, ...]:
        """The cautions of all the steps, each once and `about` the steps that raised it."""
        return attributed((name, step.cautions) for name, step in self._steps.items())

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of each step's estimate and interval, and its change from the step before.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        rows = []
        for name, step in self.tidy(alpha).iterrows():
            before = (cells.number(x, 4) for x in step[["estimate", "std_error"]])
            after = (cells.number(x, 4) for x in step[["ci_lower", "ci_upper", "change"]])
            rows.append([name, *before, cells.probability(step["pvalue"]), *after])
        ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        table = TextTable(rows, ["", "estimate", "std err", "p", *ends, "change"])
        return self._summary(self._title, [table], self._notes())

    def _notes(self) -> Iterator[str]:
        yield (
            "The first row is least squares. Each other has the controls of those above it too, so "
            "a change depends on the order of the groups."
        )
        yield from self._notes_on_steps

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """A forest plot of the steps' intervals, in which one with a caution is drawn hollow.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        require_level(alpha)
        estimates = self._estimates
        lower, upper = estimates.interval(alpha)
        has_caution = np.array([bool(step.cautions) for step in self._steps.values()])
        level = cells.percent(1 - alpha)
        return plots.forest(
            list(self._steps),
            estimates.value,
            lower,
            upper,
            has_caution,
            level,
            self._treatment,
            ax,
        )
