"""The result of `effect.stability()`: the effect as groups of controls are added in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Final

import numpy as np
import pandas as pd

from hdreg.caution import Caution, attributed
from hdreg.choices import EffectsRow
from hdreg.covariance.estimates import Estimates
from hdreg.design.term_groups import TermGroups
from hdreg.errors import OptionError, listing
from hdreg.numerics.arrays import Positions
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.progress import tracked
from hdreg.report import cells, plots
from hdreg.report.frames import estimates_table
from hdreg.report.result import Estimated, OwnTests
from hdreg.report.summary import Summary
from hdreg.treatment.omitted.origin import EffectModel, Origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_CONTROLS: Final = "no controls"

_NOTICEABLE = 0.01  # of a standard error


@dataclass(frozen=True)
class StepRemarks:
    """What a table of models says of an effect that is a step of `stability()`."""

    controls: dict[str, bool] = field(default_factory=dict)  # whether it has each group
    notes: Sequence[str] = ()  # on all the steps


# The effect by a method, without the fit's columns at some positions.
Step = Callable[[EffectsRow, Positions, StepRemarks], Estimated]


def _on_weighing_clusters(alone: Estimated, least_squares: Estimated) -> Iterator[str]:
    """The note that gives the adaptive effect `alone`, if it differs from `least_squares`."""
    if abs(alone.params.item() - least_squares.params.item()) <= _NOTICEABLE * alone.bse.item():
        return
    estimate, error = (cells.number(x.item(), 4) for x in (alone.params, alone.bse))
    yield (
        f"The adaptive effect weighs the clusters otherwise than least squares does. With no "
        f"controls it is {estimate} ({error}), so only the change from there is due to them."
    )


def _on_other_rows(steps: Mapping[str, Estimated]) -> str:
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
            f"{what} of {origin.treatment} on {origin.question.outcome} "
            f"({origin.method_in_words}), as controls are added"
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
        steps = self.tidy(alpha)
        changes = [cells.number(change, 4) for change in steps["change"]]
        table = estimates_table(steps, alpha, {"change": changes})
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
        has_caution = [bool(step.cautions) for step in self._steps.values()]
        return plots.forest_of(self.tidy(alpha), has_caution, alpha, self._treatment, ax)


def stability_of(model: EffectModel, groups: TermGroups, step: Step) -> Stability:
    """The effect of this `model` as its `groups` are added in turn, each estimated by `step`."""
    origin = model.origin
    if groups.entangled:
        raise OptionError(
            f"The groups {listing(groups.entangled)} have factors that span each other, so one "
            "cannot be added alone. Join them, or take the finer factor out of unpen()."
        )
    notes = list(model.notes_on(groups))
    names, members = list(groups.members), list(groups.members.values())
    steps = {}
    for added in tracked(range(len(names) + 1), "adding controls"):
        omitted = np.concatenate([origin.omitted, *members[added:]])
        remarks = StepRemarks({name: place < added for place, name in enumerate(names)}, notes)
        label = f"+ {names[added - 1]}" if added else NO_CONTROLS
        steps[label] = step(origin.method if added else NO_CONTROLS, omitted, remarks)
    if origin.effect.posterior and model.dependence.clustered and not origin.estimand:
        alone = step(origin.method, np.append(origin.omitted, groups.positions), StepRemarks())
        notes += _on_weighing_clusters(alone, steps[NO_CONTROLS])
    if len({one.nobs for one in steps.values()}) > 1:
        notes.append(_on_other_rows(steps))
    return Stability(origin, steps, notes)
