"""Checks on whether the treatment's estimate deserves trust."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.balance import (
    LEVEL,
    Predictability,
    effective_size,
    standardized_imbalance,
)
from hdreg.analysis.bias_bound import imbalance_norms
from hdreg.analysis.reml import reml_noise
from hdreg.errors import require_count
from hdreg.estimation.estimation import Estimation
from hdreg.report import cells
from hdreg.report.frames import number_table
from hdreg.report.result import Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts


class Diagnostics(Result):
    """What `diagnostics()` returns."""

    def __init__(self, est: Estimation, treatment: Any) -> None:
        at = est.terms.treatment(treatment)
        design = est.design
        where = np.array([at])
        self._treatment, self._n = est.sample.labels[at], design.n
        self._check = Predictability(est, at)
        self._weights = est.sample.series(design.free.weigh(design.A(where)[0]), "weight")
        self._norm = float(imbalance_norms(design, where)[0])
        before, after = standardized_imbalance(design, at)
        columns = {"before": before, "after": after if self._norm else np.zeros(design.q)}
        order = np.argsort(-np.abs(after if self._norm else before), kind="stable")
        self._imbalance = pd.DataFrame(columns, est.sample.names[design.m :]).iloc[order]
        shift = est.fit.loo_shift(where)[:, 0]
        rows = {
            "change": shift,
            "weight": self._weights.to_numpy(),
            "loo_resid": est.fit.loo / design.free.root,
        }
        self._influence = pd.DataFrame(rows, self._weights.index).iloc[np.argsort(-np.abs(shift))]
        self._reml = reml_noise(est.fit)
        self._scale = est.fit.sigma2(est.sigma2_name)

    @property
    def predictability_pvalue(self) -> float:
        """Of the permutation test that the penalized controls do not predict the treatment."""
        return self._check.together

    @property
    def controls_predict_treatment(self) -> bool:
        """Whether that test rejects at 5%."""
        return self._check.together <= LEVEL

    @property
    def confounding_pvalue(self) -> float:
        """The summary's check: that test, joined with one of the most imbalanced control."""
        return self._check.pvalue

    @property
    def weights(self) -> pd.Series:
        """The estimate is the sum of these weights times y."""
        return self._weights.copy()

    @property
    def effective_n(self) -> float:
        """Kish's effective sample size of the weights."""
        return effective_size(self._weights.to_numpy())

    @property
    def imbalance(self) -> pd.DataFrame:
        """Per control, in its standard deviations: without the controls, and under the weights."""
        return self._imbalance.copy()

    @property
    def imbalance_norm(self) -> float:
        """The largest bias per unit of the norm of the true penalized coefficients."""
        return self._norm

    @property
    def influence(self) -> pd.DataFrame:
        """Per row, the `change` in the estimate when it is left out; the largest first."""
        return self._influence.copy()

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
        check = self._check
        flagged = self._check.pvalue <= LEVEL
        verdict = "yes" if flagged else "not detected"
        pairs = [
            ("Controls predict it", f"{verdict} ({cells.p_is(check.pvalue)})"),
            ("... all together", cells.p_is(check.together)),
        ]
        if check.control:
            pairs.append(
                (f"... {cells.shorten(check.control, 20)} alone", cells.p_is(check.single))
            )
        pairs += [
            ("Imbalance norm", cells.number(self._norm, 4)),
            ("Effective sample size", f"{self.effective_n:,.1f} of {self._n:,}"),
            ("REML noise variance", cells.number(self._reml, 4)),
            ("The fit's noise variance", cells.number(self._scale, 4)),
        ]
        blocks: list[TextTable | str] = [facts(pairs)]
        if len(self._imbalance):
            blocks.append(number_table(self._imbalance, "Imbalance in standard deviations", top))
        blocks.append(number_table(self._influence, "Most influential rows", top, "row"))
        if not self._norm:
            notes = ["The weights balance every control exactly, so the controls leave no bias."]
        elif flagged:
            notes = ["The controls predict the treatment and are not balanced: see effect()."]
        else:
            notes = ["A quiet test is no all-clear: it often misses confounding that matters."]
        if np.isnan(self._reml):
            notes.append("REML cannot tell noise from signal: the eigenvalues are all equal.")
        elif self._reml == 0:
            notes.append("REML is at its boundary of 0: these rows say little about the noise.")
        return Summary(f"Diagnostics for {self._treatment}", blocks, notes)
