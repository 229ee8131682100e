"""The report on one effect, and that on several: which sections each has, in their order."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from hdreg.caution import Caution, attributed
from hdreg.choices import EffectsRow
from hdreg.errors import OptionError, optional_text, require_level
from hdreg.numerics.arrays import Positions
from hdreg.report import cells
from hdreg.report.content import Content
from hdreg.report.document import Report
from hdreg.report.result import Estimated
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable
from hdreg.treatment.appendix.draft import Draft
from hdreg.treatment.appendix.omitted import DECOMPOSITION, SENSITIVITY, STABILITY, OmittedSections
from hdreg.treatment.appendix.paragraph import ESTIMANDS, Paragraph, in_prose
from hdreg.treatment.appendix.study import LOO, add_data, add_loo
from hdreg.treatment.method_table import methods_plot, methods_table
from hdreg.treatment.omitted.origin import Origin
from hdreg.treatment.omitted.stability import StepRemarks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIGITS = 4
_OTHER_METHODS, _BALANCE = "Other methods", "Balance"


class ReportedEffect(Protocol):
    """What a report needs of an `Effect`, which cannot be imported here as it imports this."""

    _origin: Origin

    @property
    def _assumption(self) -> str: ...
    @property
    def cautions(self) -> tuple[Caution, ...]: ...
    def summary(self, alpha: float = ...) -> Summary: ...
    def plot_balance(self) -> Axes: ...
    def _by_every_method(self) -> Mapping[EffectsRow, Any]: ...  # each is an `Effect`
    def _step(self, method: EffectsRow, omitted: Positions, step: StepRemarks) -> Estimated: ...


def effect_report(
    effect: ReportedEffect,
    groups: Any,
    context: Mapping[str, Any],
    benchmark: Any,
    alpha: float,
    title: Any,
) -> Report:
    """The report on one effect. `context` has the caller's names that the `groups` may use."""
    require_level(alpha)
    title = optional_text("title", title)
    origin = effect._origin
    omitted = OmittedSections(origin, groups, context, benchmark, alpha)
    summary = effect.summary(alpha)._content
    draft = Draft(effect.cautions)
    add_data(draft, [origin], {origin.est.sample.response: origin.row_count})
    draft.add("The effect", summary)
    with draft.unless_refused(_OTHER_METHODS):
        _add_other_methods(draft, effect, alpha)
    _add_balance(draft, effect)
    omitted.add_to(draft, effect._step)
    with draft.unless_refused(LOO):
        add_loo(draft, origin.est)

    finding = _finding(origin, alpha)
    paragraph = Paragraph()
    paragraph.on_question([origin], [origin.row_count])
    paragraph.on_assumption(origin, effect._assumption)
    paragraph.on_estimator(origin)
    paragraph.on_dependence([origin])
    paragraph.say(finding)
    paragraph.on_cautions(effect.cautions)
    if draft.has(DECOMPOSITION):
        paragraph.on_decomposition(omitted.by_least_squares)
    if draft.has(SENSITIVITY):
        paragraph.on_sensitivity(omitted.by_least_squares)
    if draft.has(LOO):
        paragraph.on_fit(origin.est)
    default = f"The effect of {origin.treatment} on {origin.question.outcome}"
    return draft.finished(title or default, finding, paragraph.text(), paragraph.references)


def _digits_for(estimate: float, error: float) -> int:
    """The significant digits that tell an estimate from the ends of its interval: four or more."""
    if not (error > 0 and estimate):
        return _DIGITS
    known_digits = int(math.log10(abs(estimate) / error))
    return min(max(known_digits + 3, _DIGITS), sys.float_info.dig)


def _finding(origin: Origin, alpha: float) -> str:
    """The sentence that gives the estimate, its interval and its p-value."""
    found = origin.effect.distribution
    digits = _digits_for(found.estimate, found.error)
    estimate = cells.number(found.estimate, digits)
    start = f"The estimated {ESTIMANDS[origin.estimand]} is {estimate}"
    if math.isnan(found.error):
        return f"{start}, and has no standard error."
    interval = cells.interval(found.interval(alpha), digits)
    return (
        f"{start} ({cells.percent(1 - alpha)} interval {interval}; {cells.p_is(found.pvalue())})."
    )


def _add_other_methods(draft: Draft, effect: ReportedEffect, alpha: float) -> None:
    """Add the table and the plot of the same effect by every method."""
    origin, effects = effect._origin, effect._by_every_method()
    others = {method: other for method, other in effects.items() if method != origin.method}
    cautions = attributed((method, other.cautions) for method, other in others.items())
    notes = [
        "The first row is the one that is reported. The methods assume different things, so choose "
        "by how the data arose, not by the result."
    ]
    if alike := [x for x, other in effects.items() if other._origin.effect.uses_every_control]:
        done = effects[alike[0]]._origin.method_in_words
        verb = "is" if len(alike) == 1 else "are both"
        notes.append(f"The controls are few, so {' and '.join(alike)} {verb} {done} on them all.")
    if len(origin.est.terms.candidates) > 1 or origin.est.sample.absorbed:
        notes.append('"no controls" lacks the penalized ones, and holds all other terms fixed.')
    if len({other.nobs for other in effects.values()}) > 1:
        counts = ", ".join(f"{other.nobs:,.0f}" for other in effects.values())
        notes.append(f"They use different rows: {counts} in turn.")
    draft.add(
        _OTHER_METHODS,
        Content.of("", [methods_table(effects, alpha)], notes, cautions),
        lambda: methods_plot(effects, alpha, origin.treatment, None),
        "The effect by each method.",
    )


def _add_balance(draft: Draft, effect: ReportedEffect) -> None:
    """Add the table and the plot of how far the arms differ, if the treatment has arms."""
    balance: pd.DataFrame | None = effect._origin.effect.balance
    if balance is None:
        draft.leave_out(_BALANCE, "It compares two arms, and the treatment is not just 0 and 1.")
        return
    if balance.empty:
        draft.leave_out(_BALANCE, "The model has no covariate that varies.")
        return
    rows = [[name, *(cells.fixed(x) for x in values)] for name, *values in balance.itertuples()]
    title = "The treated mean less the untreated one, in standard deviations"
    note = (
        'These are the covariates that differ most. "after" is under the weights that the estimate '
        "gives the rows."
    )
    draft.add(
        _BALANCE,
        Content.of("", [TextTable(rows, ["", *balance.columns], title)], [note]),
        effect.plot_balance,
        "How far the arms differ, before and after the adjustment.",
    )


def joint_report(
    summary: Summary,
    draw: Callable[[], Any],
    effects: Mapping[str, ReportedEffect],
    row_counts: Mapping[str, RowCount],
    title: Any,
) -> Report:
    """The report on several `effects` by their labels, around their `summary` and their plot.

    `row_counts` has the rows that any of them uses, by outcome.
    """
    title = optional_text("title", title)
    known = {
        label: effect
        for label, effect in effects.items()
        if not math.isnan(effect._origin.effect.distribution.estimate)
    }
    if not known:
        raise OptionError(f"There is no estimate for report(). {summary.cautions[0]}")
    origins = [effect._origin for effect in known.values()]
    draft = Draft(summary.cautions)
    add_data(draft, origins, row_counts)
    draft.add("The effects", summary._content, draw, "Each effect, with its interval.")
    its_own = f"Each effect has its own. Pick one first, as in [{next(iter(known))!r}].report()."
    for part in (_OTHER_METHODS, _BALANCE, DECOMPOSITION, STABILITY, SENSITIVITY):
        draft.leave_out(part, its_own)
    if origins[0].question.has_other_outcomes:
        draft.leave_out(LOO, its_own)
    else:
        with draft.unless_refused(LOO):
            add_loo(draft, origins[0].est)

    paragraph = Paragraph()
    assumptions = list(dict.fromkeys(effect._assumption for effect in known.values()))
    paragraph.on_question(origins, list(row_counts.values()))
    paragraph.on_assumption(origins[0], ", or that ".join(assumptions))
    by_route: dict[bool, list[str]] = {}
    for label, effect in known.items():
        by_route.setdefault(effect._origin.effect.uses_every_control, []).append(label)
    for labels in by_route.values():
        subject = "Each estimate"
        if len(by_route) > 1:
            subject = f"For {in_prose(labels, 'effects')}, the estimate"
        paragraph.on_estimator(known[labels[0]]._origin, subject)
    paragraph.on_dependence(origins)
    paragraph.on_several(origins)
    paragraph.on_cautions(summary.cautions)
    if draft.has(LOO):
        paragraph.on_fit(origins[0].est)
    title = title or summary._content.title
    return draft.finished(title, "", paragraph.text(), paragraph.references)
