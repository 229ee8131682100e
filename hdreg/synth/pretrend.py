"""The pre-trend test of `hdsynth`, as a result. See docs/synthetic.md, "Checks and cautions"."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.estimates import Estimates
from hdreg.errors import require_level
from hdreg.report import cells
from hdreg.report.frames import estimate_facts
from hdreg.report.result import Estimated, Interval
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts
from hdreg.synth.gaps import Average
from hdreg.synth.panel import Panel
from hdreg.synth.study import estimates


class PretrendTest(Estimated):
    """The test that the effect is zero when each adoption is moved back into untreated periods."""

    def __init__(self, panel: Panel, backdated: Average, cautions: Iterable[Caution]) -> None:
        self._treatment, self._units = panel.treatment, backdated.units
        self._row_count = panel.row_count
        self._test = estimates([backdated])
        self._raised = list(cautions)

    @property
    def _names(self) -> pd.Index:
        return pd.Index([f"{self._treatment}, backdated"])

    @property
    def _estimates(self) -> Estimates:
        return self._test

    @property
    def estimate(self) -> float:
        """The mean gap from the false adoptions until the real ones."""
        return float(self._test.value[0])

    @property
    def std_error(self) -> float:
        """The standard error of `estimate`, found as that of the real effect is."""
        return float(self._test.error[0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of no gap."""
        return float(self._test.p[0])

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The interval for the mean gap, which shows how large a trend the test could miss.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Interval
            The named tuple (lower, upper).
        """
        require_level(alpha)
        lower, upper = self._test.interval(float(alpha))
        return Interval(float(lower[0]), float(upper[0]))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the test and its interval.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        interval = self.conf_int(alpha)
        pairs = estimate_facts(self.estimate, self.std_error, interval, self.pvalue, alpha)
        pairs.append(("Treated units", cells.count(self._units)))
        note = (
            "Each adoption is moved back by the length of its treatment, but by at most a third of "
            "the earlier periods. The effect over that stretch should be zero."
        )
        return self._summary(f"Pre-trend test of {self._treatment}", [facts(pairs)], [note])
