"""The result of `diagnostics()`: checks on whether the fit's estimate deserves trust.

The estimate is a'y for row weights a, and so has the bias a'W beta.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.checks.balance import imbalance_norms
from hdreg.checks.gaps import gap_cautions
from hdreg.checks.predictability import (
    LEVEL,
    Predictability,
    standardized_imbalance,
)
from hdreg.errors import OptionError, require_count
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.groups import effective_size
from hdreg.report import cells
from hdreg.report.content import Block
from hdreg.report.frames import number_table
from hdreg.report.result import Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts
from hdreg.treatment.imbalance import by_variable
from hdreg.treatment.reml import reml_noise


@dataclass(frozen=True)
class _OfTreatment:
    """The diagnostics that concern one treatment."""

    name: str
    check: Predictability  # the tests of whether the controls predict it
    worst_control: str  # the name of the control that does so best, or "" if there is none
    row_weights: pd.Series  # (n,): the estimate is their product with the unweighted y
    imbalance_norm: float  # |W'a|, or exactly 0 if the controls are balanced
    imbalance: pd.DataFrame  # a row per control, the least balanced first
    influence: pd.DataFrame  # a row per observation, the most influential first

    @classmethod
    def at(cls, est: Estimation, position: int) -> _OfTreatment:
        """The diagnostics of the fit's free column at `position`."""
        design, sample = est.design, est.sample
        positions = np.array([position])
        shift = est.fit.loo_shift(positions)[:, 0]  # first, as its leverages may be refused
        check = Predictability.of(est, position)
        worst = "" if check.worst is None else sample.labels[sample.m + check.worst]
        row_weights = sample.series(design.free.weigh(design.A(positions)[0]), "weight")

        norm = float(imbalance_norms(design, positions)[0])
        before, after = standardized_imbalance(design, position)
        if not norm:  # the balance is exact, and `after` holds only rounding
            after = np.zeros(design.q)
        imbalance = by_variable(np.column_stack([before, after]), sample, constant=True)
        sizes = np.abs(imbalance["after" if norm else "before"].to_numpy())
        imbalance = imbalance.iloc[np.argsort(-sizes, kind="stable")]

        rows = {
            "change": shift,
            "weight": row_weights.to_numpy(),
            "loo_resid": est.fit.loo / design.free.root,
        }
        influence = pd.DataFrame(rows, row_weights.index).iloc[np.argsort(-np.abs(shift))]
        return cls(sample.labels[position], check, worst, row_weights, norm, imbalance, influence)


class Diagnostics(Result):
    """The checks on a treatment's coefficient, as `diagnostics()` returns them.

    Of a model without a treatment, it has `reml_sigma2` alone.
    """

    def __init__(self, est: Estimation, treatment: Any) -> None:
        self._of_treatment = None
        if treatment is not None or est.terms.candidates:
            self._of_treatment = _OfTreatment.at(est, est.terms.treatment(treatment))
        self._reml = reml_noise(est.fit)
        self._scale = est.fit.sigma2(est.sigma2_name)
        self._row_count = RowCount.of(est.sample.rows)
        tested = [est.terms.treatment(treatment)] if self._of_treatment else []
        self._raised = list(gap_cautions(est.sample, est.dependence, tested))

    def _checks(self) -> Iterator[Caution]:
        """The cautions, if controls that are unbalanced or have gaps predict the treatment."""
        treatment = self._of_treatment
        if treatment and treatment.imbalance_norm and treatment.check.pvalue <= LEVEL:
            yield Caution(
                "confounding",
                f"The controls predict {treatment.name!r}, and the fit does not balance them, so "
                "its estimate can be far off. Report effect().",
            )
        yield from self._raised

    @property
    def _treatment(self) -> _OfTreatment:
        """The treatment's diagnostics; it raises an OptionError if the model has no treatment."""
        if self._of_treatment is None:
            raise OptionError(
                "The model has no treatment, so its diagnostics hold only reml_sigma2. For the "
                "others, put the treatment in unpen()."
            )
        return self._of_treatment

    @property
    def predictability_pvalue(self) -> float:
        """The p-value of the permutation test that the controls do not predict the treatment."""
        return self._treatment.check.together

    @property
    def controls_predict_treatment(self) -> bool:
        """Whether `predictability_pvalue` is at most 5%."""
        return self._treatment.check.together <= LEVEL

    @property
    def confounding_pvalue(self) -> float:
        """The p-value of the summary's check for confounding.

        It joins the test of `predictability_pvalue` with one of the most imbalanced control.
        """
        return self._treatment.check.pvalue

    @property
    def weights(self) -> pd.Series:
        """The estimate's weight on each row: it is the sum of these times y."""
        return self._treatment.row_weights.copy()

    @property
    def effective_n(self) -> float:
        """Kish's effective sample size of the row weights in `weights`."""
        return effective_size(self._treatment.row_weights.to_numpy())

    @property
    def imbalance(self) -> pd.DataFrame:
        """A table of each control's imbalance in its standard deviations, the largest first.

        That is the coefficient that the treatment would get with the control as the response:
        `before` on the free terms alone, and `after` under the fit's `weights`. The order is by the
        size of `after`, or by that of `before` if the balance is exact.
        """
        return self._treatment.imbalance.copy()

    @property
    def imbalance_norm(self) -> float:
        """The largest bias per unit of the norm of the true penalized coefficients.

        If the fit standardizes the controls, those are the standardized columns' coefficients.
        """
        return self._treatment.imbalance_norm

    @property
    def influence(self) -> pd.DataFrame:
        """A table of the `change` in the estimate when each row is left out, the largest first.

        The change is NaN if the estimate is undefined without the row. The table also has the row's
        `weight` in the estimate, and its leave-one-out residual `loo_resid`.
        """
        return self._treatment.influence.copy()

    @property
    def reml_sigma2(self) -> float:
        """The noise variance when the penalized coefficients are treated as random.

        A fit without residual degrees of freedom gives NaN if the controls' eigenvalues are all
        equal, and 0 if the likelihood keeps rising as the noise vanishes.
        """
        return self._reml

    def summary(self, top: int = 5) -> Summary:
        """A summary of the checks, the least balanced controls and the most influential rows.

        Its line "Controls predict it" goes by `confounding_pvalue`, which joins both tests.

        Parameters
        ----------
        top
            How many controls and rows to list.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        require_count("top", top, 1)
        noise = [
            ("REML noise variance", cells.number(self._reml, 4)),
            ("The fit's noise variance", cells.number(self._scale, 4)),
        ]
        treatment = self._of_treatment
        if treatment is None:
            return self._summary("Diagnostics", [facts(noise)], self._reml_notes())

        blocks: list[Block] = [facts([*self._facts(), *noise])]
        if len(treatment.imbalance):
            blocks.append(
                number_table(treatment.imbalance, "Imbalance in standard deviations", top)
            )
        blocks.append(number_table(treatment.influence, "Most influential rows", top, "row"))
        notes = [*self._balance_notes(), *self._reml_notes()]
        return self._summary(f"Diagnostics for {treatment.name}", blocks, notes)

    def _balance_notes(self) -> Iterator[str]:
        """The note that the balance is exact, or else that a passed test proves little."""
        if not self.imbalance_norm:
            yield "The weights balance every control exactly, so the controls leave no bias."
        elif self.confounding_pvalue > LEVEL:
            yield "The test often misses confounding that matters, so passing it proves little."

    def _facts(self) -> Iterator[tuple[str, str]]:
        """The summary's labelled figures on confounding, imbalance and the effective size."""
        treatment = self._treatment
        check = treatment.check
        verdict = "yes" if check.pvalue <= LEVEL else "not detected"
        yield "Controls predict it", f"{verdict} ({cells.p_is(check.pvalue)})"
        yield "... all together", cells.p_is(check.together)
        if treatment.worst_control:
            yield (
                f"... {cells.shorten(treatment.worst_control, 20)} alone",
                cells.p_is(check.single),
            )
        yield "Imbalance norm", cells.number(treatment.imbalance_norm, 4)
        yield "Effective sample size", f"{self.effective_n:,.1f} of {len(treatment.row_weights):,}"

    def _reml_notes(self) -> Iterator[str]:
        """The note on how to read REML's noise variance, also if that is NaN or 0."""
        if np.isnan(self._reml):
            yield "REML cannot tell noise from signal: the eigenvalues are all equal."
        elif self._reml == 0:
            yield "REML is at its boundary of 0: these rows say little about the noise."
        else:
            yield "REML estimates the noise alone. A wide fit's own estimate holds some signal too."
