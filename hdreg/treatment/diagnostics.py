"""Checks on whether the treatment's estimate deserves trust."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.bias_bound import imbalance_norms
from hdreg.caution import Caution
from hdreg.checks.predictability import (
    LEVEL,
    Predictability,
    standardized_imbalance,
)
from hdreg.errors import OptionError, require_count
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.groups import effective_size
from hdreg.report import cells
from hdreg.report.frames import number_table
from hdreg.report.result import Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.treatment.reml import reml_noise


@dataclass(frozen=True)
class _OfTreatment:
    """The diagnostics that concern one treatment."""

    name: str
    check: Predictability
    worst_control: str
    weights: pd.Series
    imbalance_norm: float
    imbalance: pd.DataFrame
    influence: pd.DataFrame

    @classmethod
    def at(cls, est: Estimation, position: int) -> _OfTreatment:
        design, sample = est.design, est.sample
        where = np.array([position])
        shift = est.fit.loo_shift(where)[:, 0]  # first, as its leverages may be refused
        check = Predictability.of(est, position)
        worst = "" if check.worst is None else sample.labels[sample.m + check.worst]
        weights = sample.series(design.free.weigh(design.A(where)[0]), "weight")

        norm = float(imbalance_norms(design, where)[0])
        before, after = standardized_imbalance(design, position)
        columns = {"before": before, "after": after if norm else np.zeros(design.q)}
        order = np.argsort(-np.abs(after if norm else before), kind="stable")
        imbalance = pd.DataFrame(columns, sample.names[design.m :]).iloc[order]

        rows = {
            "change": shift,
            "weight": weights.to_numpy(),
            "loo_resid": est.fit.loo / design.free.root,
        }
        influence = pd.DataFrame(rows, weights.index).iloc[np.argsort(-np.abs(shift))]
        return cls(sample.labels[position], check, worst, weights, norm, imbalance, influence)


class Diagnostics(Result):
    """What `diagnostics()` returns. Of a model without a treatment, it has `reml_sigma2` alone."""

    def __init__(self, est: Estimation, treatment: Any) -> None:
        self._found = None
        if treatment is not None or est.terms.candidates:
            self._found = _OfTreatment.at(est, est.terms.treatment(treatment))
        self._reml = reml_noise(est.fit)
        self._scale = est.fit.sigma2(est.sigma2_name)
        self._row_count = RowCount.of(est.sample.rows)

    def _checks(self) -> Iterator[Caution]:
        found = self._found
        if found and found.imbalance_norm and found.check.pvalue <= LEVEL:
            yield Caution(
                "confounding",
                f"The controls predict {found.name!r}, and the fit does not balance them, so its "
                "estimate can be far off. Report effect().",
            )

    @property
    def _treatment(self) -> _OfTreatment:
        if self._found is None:
            raise OptionError(
                "The model has no treatment, so its diagnostics hold only reml_sigma2. For the "
                "others, put the treatment in unpen()."
            )
        return self._found

    @property
    def predictability_pvalue(self) -> float:
        """Of the permutation test that the penalized controls do not predict the treatment."""
        return self._treatment.check.together

    @property
    def controls_predict_treatment(self) -> bool:
        """Whether that test rejects at 5%."""
        return self._treatment.check.together <= LEVEL

    @property
    def confounding_pvalue(self) -> float:
        """The summary's check: that test, joined with one of the most imbalanced control."""
        return self._treatment.check.pvalue

    @property
    def weights(self) -> pd.Series:
        """The estimate is the sum of these weights times y."""
        return self._treatment.weights.copy()

    @property
    def effective_n(self) -> float:
        """Kish's effective sample size of the weights."""
        return effective_size(self._treatment.weights.to_numpy())

    @property
    def imbalance(self) -> pd.DataFrame:
        """Per control, in its standard deviations: without the controls, and under the weights."""
        return self._treatment.imbalance.copy()

    @property
    def imbalance_norm(self) -> float:
        """The largest bias per unit of the norm of the true penalized coefficients."""
        return self._treatment.imbalance_norm

    @property
    def influence(self) -> pd.DataFrame:
        """Per row, the `change` in the estimate when it is left out; the largest first."""
        return self._treatment.influence.copy()

    @property
    def reml_sigma2(self) -> float:
        """The noise variance when the penalized coefficients are treated as random."""
        return self._reml

    def summary(self, top: int = 5) -> Summary:
        """The checks, the least balanced controls and the most influential rows.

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
        found = self._found
        if found is None:
            return self._summary("Diagnostics", [facts(noise)], self._reml_notes())

        blocks: list[TextTable | str] = [facts([*self._facts(), *noise])]
        if len(found.imbalance):
            blocks.append(number_table(found.imbalance, "Imbalance in standard deviations", top))
        blocks.append(number_table(found.influence, "Most influential rows", top, "row"))
        notes = [*self._balance_notes(), *self._reml_notes()]
        return self._summary(f"Diagnostics for {found.name}", blocks, notes)

    def _balance_notes(self) -> Iterator[str]:
        if not self.imbalance_norm:
            yield "The weights balance every control exactly, so the controls leave no bias."
        elif self.confounding_pvalue > LEVEL:
            yield "The test often misses confounding that matters, so passing it proves little."

    def _facts(self) -> Iterator[tuple[str, str]]:
        found = self._treatment
        check = found.check
        verdict = "yes" if check.pvalue <= LEVEL else "not detected"
        yield "Controls predict it", f"{verdict} ({cells.p_is(check.pvalue)})"
        yield "... all together", cells.p_is(check.together)
        if found.worst_control:
            yield f"... {cells.shorten(found.worst_control, 20)} alone", cells.p_is(check.single)
        yield "Imbalance norm", cells.number(found.imbalance_norm, 4)
        yield "Effective sample size", f"{self.effective_n:,.1f} of {len(found.weights):,}"

    def _reml_notes(self) -> Iterator[str]:
        if np.isnan(self._reml):
            yield "REML cannot tell noise from signal: the eigenvalues are all equal."
        elif self._reml == 0:
            yield "REML is at its boundary of 0: these rows say little about the noise."
        else:
            yield "REML estimates the noise alone. A wide fit's own estimate holds some signal too."
