"""The paragraph on the method, which a paper can quote.

It says what was done for this estimate, not what the method may do for another. Every part is
either cited or called hdreg's own. docs/methods.md has the same in full.
"""

from __future__ import annotations

import platform
import re
from collections.abc import Sequence
from importlib.metadata import version

import numpy as np

from hdreg.caution import Caution, has_code
from hdreg.design.term_groups import by_term
from hdreg.errors import counted
from hdreg.estimation.estimation import Estimation
from hdreg.pickling import this_version
from hdreg.report import cells
from hdreg.report.row_count import RowCount
from hdreg.treatment.appendix import references
from hdreg.treatment.appendix.references import Work
from hdreg.treatment.appendix.study import clusters_in_use, rows_in_use
from hdreg.treatment.control_model import adjusted_cov_type
from hdreg.treatment.estimands import methods_for
from hdreg.treatment.omitted.origin import Origin
from hdreg.treatment.setting import AT_ZERO

ESTIMANDS = {
    None: "effect",
    "ate": "average treatment effect (ATE)",
    "att": "average effect on the treated (ATT)",
}

_LIBRARIES = ("NumPy", "SciPy", "pandas", "formulaic")
_MEASURED = "coverage is known from simulations, not proved."
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z]|\w+\()")
_MOST_NAMED = 6  # terms


def in_prose(names: Sequence[str], plural: str) -> str:
    """The names as "a, b and c"; of many, the first few and a count of the other `plural`."""
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMED:
        others = len(names) - _MOST_NAMED + 1
        names = [*names[: _MOST_NAMED - 1], f"{others:,} other {plural}"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


class Paragraph:
    """The sentences on a method, with the works that they cite and the parts that are hdreg's."""

    def __init__(self) -> None:
        self._sentences: list[str] = []
        self._cited: set[Work] = set()
        self._own_parts: list[str] = []

    @property
    def references(self) -> list[str]:
        """The entries of the works that it cites, in alphabetical order."""
        return sorted(work.entry for work in self._cited)

    def text(self) -> str:
        """The whole paragraph, which closes with what is hdreg's own and with the versions."""
        sentences = list(dict.fromkeys(self._sentences))
        parts = list(dict.fromkeys(self._own_parts))
        if len(parts) == 1:
            sentences.append(
                f"One part is hdreg's own and unpublished: {parts[0]}. Its {_MEASURED}"
            )
        elif parts:
            listed = f"{'; '.join(parts[:-1])}; and {parts[-1]}"
            sentences.append(
                f"These parts are hdreg's own and unpublished: {listed}. Their {_MEASURED}"
            )
        libraries = in_prose([f"{name} {version(name)}" for name in _LIBRARIES], "libraries")
        sentences.append(
            f"We used hdreg {this_version()} on Python {platform.python_version()}, with "
            f"{libraries}."
        )
        return " ".join(sentences)

    def say(self, sentence: str) -> None:
        """Add a sentence."""
        self._sentences.append(sentence)

    def _cite(self, work: Work) -> str:
        """The work as a sentence names it. It joins the references."""
        self._cited.add(work)
        return f"{work.names} ({work.year})"

    def on_question(self, origins: Sequence[Origin], row_counts: Sequence[RowCount]) -> None:
        """Say what is estimated, from which rows, and beside what.

        `row_counts` has a count for each outcome.
        """
        first = origins[0]
        question, sample = first.question, first.est.sample
        what = ESTIMANDS[first.estimand]
        treatments = in_prose([origin.treatment for origin in origins], "treatments")
        outcomes = in_prose([origin.est.sample.response for origin in origins], "outcomes")
        if len(origins) == 1:
            outcomes = question.outcome
        elif question.subgroups:
            outcomes += f" for each level of {question.subgroups.name}"
        rows = rows_in_use(row_counts)
        weighted = "" if sample.weights is None else " weighted"
        self.say(
            f"We estimate the {what} of {treatments} on {outcomes}, from {rows}{weighted} "
            "observations."
        )
        if len({count.used for count in row_counts}) == 1 and row_counts[0].dropped:
            reasons = [f"{count:,} {why}" for why, count in row_counts[0].left_out.items()]
            self.say(f"Of the data's rows, we leave out {in_prose(reasons, 'kinds')}.")
        if columns := sample.W.q - question.is_penalized:
            self.say(f"The controls make up {counted(columns, 'column')}.")
        if held := _held_fixed(origins):
            self.say(f"We hold {in_prose(held, 'terms')} fixed, without a penalty.")
        if effects := [factor.name for factor in sample.absorbed]:
            self.say(f"The model has fixed effects for {in_prose(effects, 'factors')}.")
        if first.effect.estimand == AT_ZERO:
            self.say("The treatment is in further terms, and the effect is that where those are 0.")
        elif first.estimand is None and len(origins) == 1:
            self.say("The effect is taken as constant.")

    def on_assumption(self, origin: Origin, assumption: str) -> None:
        """Say what identifies the effect. `assumption` is the clause of its summary."""
        sample = origin.est.sample
        if origin.method == "randomized":
            self.say(f"We assume that {assumption}.")
            return
        if not sample.W.q:
            self.say("We assume that the model holds all confounders.")
        elif sample.absorbed:
            self.say(f"Beside the fixed effects, we assume that {assumption}.")
        else:
            self.say(f"We assume that {assumption}.")
        if len(sample.absorbed) > 1:
            self.say(
                "If the fixed effects are for a panel's units and periods, that takes parallel "
                "trends and no anticipation."
            )

    def on_estimator(self, origin: Origin, subject: str = "The estimate") -> None:
        """Say how an effect and its interval were found. `subject` opens the first sentence."""
        if origin.effect.uses_every_control:
            self._on_least_squares(origin, subject)
        elif not origin.est.sample.W.q:
            self._on_no_controls(origin, subject)
        elif origin.method == "selection":
            self._on_selection(origin, subject)
        elif origin.method == "randomized":
            self._on_randomized(origin, subject)
        else:
            self._on_adaptive(origin, subject)
        if origin.question.subgroups and origin.estimand:
            self.say("Each subgroup is estimated on its own rows.")
        elif origin.question.subgroups:
            self.say("The subgroups differ in their means and effects, and share the controls.")
        if origin.question.is_penalized:
            self.say("A treatment that the model penalizes is left unpenalized for its own effect.")
        self._on_gaps(origin)

    def _on_least_squares(self, origin: Origin, subject: str) -> None:
        if origin.estimand is None:
            self.say(
                f"{subject} is the least-squares coefficient beside all the controls, with "
                f"{self._errors(origin)}."
            )
            return
        if origin.estimand == "ate":
            how = f"in each arm, as in {self._cite(references.REGRESSION_ADJUSTMENT)}"
        else:
            how = "among the untreated"
        self.say(
            f"{subject} is regression adjustment: least squares on all the controls {how}. Its "
            "standard error is adjusted for leverage, and includes the sampling of the covariates."
        )
        if origin.estimand == "att" and len(origin.est.sample.absorbed) > 1:
            work = self._cite(references.IMPUTATION)
            self.say(f"In a panel, that is the imputation estimator of {work}.")
        self._own_parts.append("the small-sample form of that error")

    def _on_no_controls(self, origin: Origin, subject: str) -> None:
        if origin.estimand:
            self.say(f"{subject} is regression adjustment, in which the effect may vary.")
            self._own_parts.append("the small-sample form of its error")
        elif origin.method == "randomized":
            self.say(f"{subject} is the least-squares coefficient, with {self._errors(origin)}.")
        elif origin.method == "selection":
            self.say(f"{subject} is the least-squares coefficient, with a robust error.")
        else:
            self.say(
                f"{subject} comes from the adaptive method of the Python package hdreg. Without "
                "penalized controls that is least squares, with a random effect for any clusters."
            )
            self._own_parts.append("the adaptive method")

    def _on_selection(self, origin: Origin, subject: str) -> None:
        self.say(
            f"{subject} comes from the double selection of "
            f"{self._cite(references.DOUBLE_SELECTION)}: least squares on the controls that a "
            "plug-in lasso picks for the treatment or for the outcome."
        )
        if origin.estimand:
            self.say("A third lasso picks controls that modify the effect, which may then vary.")
            self._own_parts.append("this extension of double selection to an average effect")

    def _on_randomized(self, origin: Origin, subject: str) -> None:
        others = "clusters" if origin.dependence.clusters else "rows"
        errors = "errors that are adjusted for leverage"
        if origin.estimand is None:
            errors = self._errors(origin)
        self.say(
            f"{subject} compares outcomes less their predictions from the other {others}, "
            f"following the idea of {self._cite(references.LOOP)}. The predictions are by a ridge "
            "regression on the controls, and are used only if they lower the estimated variance. "
            f"The interval is that of the adjusted outcome, with {errors}."
        )
        self._own_parts.append("the choice of that ridge, and the allowance for it")

    def _on_adaptive(self, origin: Origin, subject: str) -> None:
        self.say(
            f"{subject} comes from the adaptive method of the Python package hdreg. That leaves "
            "any strong confounders unpenalized, and takes the other controls' coefficients for "
            "the treatment and for the outcome as correlated random draws. It reports the "
            "posterior median and interval, widened where the noise requires it."
        )
        if origin.estimand:
            self.say("The effect may vary with every control, and those interactions are shrunk.")
        self._own_parts.append("the adaptive method")

    def _errors(self, origin: Origin) -> str:
        """The standard errors of a least-squares coefficient, in words."""
        work = self._cite(references.DEGREES_OF_FREEDOM)
        return f"{adjusted_cov_type(origin.dependence)} errors and the degrees of freedom of {work}"

    def _on_gaps(self, origin: Origin) -> None:
        if not origin.row_count.filled:
            return
        filled = "Gaps in the controls are filled by a mean, or in a factor by a level of their own"
        if origin.method == "randomized":
            self.say(f"{filled}, and indicators of the gaps join the controls.")
        elif origin.method == "adaptive" and origin.estimand is None:
            part = "only part of " if has_code(origin.effect.cautions, "filled_gaps") else ""
            self.say(
                f"Gaps in the controls are filled. The interval allows for {part}what they hide."
            )
            self._own_parts.append("the allowance for gaps")
        else:
            self.say(f"{filled}, and are then taken as data.")

    def on_dependence(self, origins: Sequence[Origin]) -> None:
        """Say which rows may be correlated, and whether the treatment's lag is held fixed."""
        dependence = origins[0].dependence
        groups = [
            f"{count} clusters" if name == "cluster" else f"{count} clusters of {name}"
            for name, count in clusters_in_use(origins)
        ]
        if dependence.blocks and len(origins) == 1:
            groups.append(f"{dependence.blocks.count} blocks of consecutive periods")
        elif dependence.blocks:
            groups.append("blocks of consecutive periods")
        within = f"correlation within {' and within '.join(groups)}" if groups else ""
        self.say(f"Inference allows for {within or 'unequal variances of independent rows'}.")
        if any(origin.holds_lag for origin in origins):
            work = self._cite(references.LAG_AUGMENTATION)
            lag = "The treatment's lag"
            if dependence.timeline and dependence.timeline.shares_periods:
                lag += ", within a unit or else as its period's mean,"
            self.say(f"{lag} is held fixed, as in {work}.")

    def on_several(self, origins: Sequence[Origin]) -> None:
        """Say how some effects are taken together."""
        work = self._cite(references.SIMULTANEOUS_BANDS)
        self.say(f"Intervals that cover all the effects at once are the sup-t bands of {work}.")
        is_one_regression = all(x.effect.uses_every_control and not x.estimand for x in origins)
        if not is_one_regression or origins[0].question.has_other_outcomes:
            self._own_parts.append("the joint covariance of the effects")

    def on_cautions(self, cautions: Sequence[Caution]) -> None:
        """Say which checks fired, so that the paragraph is not quoted without them."""
        first_of_each = {caution.code: caution for caution in reversed(cautions)}
        for caution in reversed(first_of_each.values()):
            finding = _SENTENCE_END.split(caution)[0].rstrip(".")  # the rest is advice
            about = f", for {in_prose(caution.about, 'effects')}" if caution.about else ""
            self.say(f'A check raises the caution {caution.code}{about}: "{finding}."')

    def on_decomposition(self, by_least_squares: bool) -> None:
        """Say how the gap from the estimate without controls was split."""
        work = self._cite(references.DECOMPOSITION)
        start = "The change from the estimate without controls is split among the controls"
        if by_least_squares:
            self.say(f"{start} by the decomposition of {work}.")
        else:
            self.say(f"{start} as in {work}, with their coefficients from a mixed model.")
            self._own_parts.append("this form of the decomposition")

    def on_sensitivity(self, by_least_squares: bool) -> None:
        """Say how the bias from a confounder that is not in the data was bounded."""
        self.say(
            f"The sensitivity to an unobserved confounder follows "
            f"{self._cite(references.SENSITIVITY)}, with intervals that are shifted as in "
            f"{self._cite(references.SHIFTED_INTERVAL)}."
        )
        if not by_least_squares:
            self._own_parts.append("the scale of a confounder beside this many controls")

    def on_fit(self, est: Estimation) -> None:
        """Say whose fit gives the leave-one-out residuals."""
        design = est.design
        if not design.ridge and (design.has_residual | design.singletons).all():
            self.say("The leave-one-out residuals are those of least squares.")
            return
        work = self._cite(references.INTERPOLATOR)
        ridge = f", here with a ridge of {cells.number(est.design.ridge, 3)}"
        self.say(
            "The leave-one-out residuals are those of the partially regularized least-squares "
            f"interpolator of {work}{ridge if est.design.ridge else ''}."
        )


def _held_fixed(origins: Sequence[Origin]) -> list[str]:
    """The names of the unpenalized terms besides the effects' own treatments."""
    est = origins[0].est
    free = np.setdiff1d(est.terms.candidates, [origin.position for origin in origins])
    if origins[0].estimand:  # it has interactions of its own
        free = np.setdiff1d(free, methods_for(origins[0].question).left_out)
    return list(by_term(free.astype(int).tolist(), est.sample.labels, est.sample.spec).members)
