"""The names of the estimands, and the facts about a fit that the result of an effect keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.estimates import Estimates
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Positions
from hdreg.report import cells
from hdreg.report.column import Column, covariance_rows, robust_name

# The estimands, as reports name them. "at 0" is the coefficient of a treatment in interactions.
CONSTANT, AT_ZERO = "constant", "at 0"
AVERAGES = {"ate": "ATE", "att": "ATT"}


@dataclass(frozen=True)
class Setting:
    """The few facts about a fit that an effect needs to describe itself."""

    response: str
    n: int  # the number of rows that the effect uses
    q: int  # the number of penalized columns
    clusters: dict[str, str]  # the rows on the covariance and its clusters, in a table of models
    effects: list[str]  # the names of the fixed effects, absorbed or folded
    weighted: bool

    @classmethod
    def of(cls, est: Estimation, dependence: Dependence, n: int) -> Setting:
        """The setting of an effect that uses `n` rows of the fit, under this `dependence`."""
        clusters = covariance_rows(robust_name(dependence), dependence)
        effects, weighted = est.display.fixed_effects, est.sample.weights is not None
        return cls(est.sample.response, n, est.design.q, clusters, effects, weighted)

    def without(self, est: Estimation, omitted: Positions) -> Setting:
        """The setting of an effect that lacks the fit's columns at the positions `omitted`."""
        lacking = set(omitted.tolist())
        gone = [name for name, span in est.display.folded.items() if lacking.issuperset(span)]
        q = self.q - int(np.sum(omitted >= est.sample.m))
        return replace(self, q=q, effects=[name for name in self.effects if name not in gone])

    def column(
        self,
        treatment: str,
        method: str,
        estimates: Estimates,
        estimand: str,
        cautions: Sequence[Caution],
    ) -> Column:
        """The effect as a column in a table of models, with the treatment as its one row."""
        counts = {"Observations (n)": cells.count(self.n), "Penalized (q)": cells.count(self.q)}
        statistics = {"Method": method, "Estimand": estimand, **counts, **self.clusters}
        column = Column.single(
            self.response, treatment, estimates, statistics, self.effects, lambda: cautions
        )
        return replace(column, weighted=self.weighted)
