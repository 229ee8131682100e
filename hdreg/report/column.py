"""What a table of models needs from each of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.errors import counted
from hdreg.numerics.arrays import Positions
from hdreg.report import cells

FEW_COEFFICIENTS = 15
INTERCEPTS = ("const", "intercept", "_cons", "(Intercept)")  # as other packages name it
STATISTICS = (
    *("Method", "Estimand", "Observations (n)", "Penalized (q)", "Instruments", "Ridge"),
    *("Covariance", "Clusters", "First stage", "Noise variance", "R2", "LOO R2"),
)


@dataclass
class Column:
    response: str
    names: pd.Index
    read: Callable[[int], Sequence[float]]  # a coefficient's value, error and p-value, by position
    wanted: list[str]  # the coefficients to show unless others are asked for
    statistics: dict[str, str]  # some of STATISTICS
    absorbed: list[str] = field(default_factory=list)
    folded: dict[str, list[str]] = field(default_factory=dict)  # factors that have coefficients
    # The model's cautions and notes, when a table shows the coefficients at these positions. The
    # notes are given the cautions, so as not to repeat them.
    check: Callable[[Positions], Iterable[Caution]] = lambda shown: ()
    notes: Callable[[Positions, Sequence[Caution]], Iterable[str]] = lambda shown, cautions: ()
    shrunk_from: int | None = None  # the position from which a penalty holds coefficients back
    foreign: bool = False

    def remarks_on(self, names: Sequence[str]) -> tuple[list[Caution], list[str]]:
        """The model's cautions and notes, in a table that shows the coefficients of these names."""
        shown = np.flatnonzero(self.names.isin(names))
        cautions = list(self.check(shown))
        return cautions, list(self.notes(shown, cautions))

    def coefficient(self, name: str) -> Sequence[float]:
        return self.read(list(self.names).index(name)) if name in self.names else (np.nan,) * 3


def share(value: float) -> str:
    return "" if np.isnan(value) else cells.fixed(value)


def cluster_counts(dependence: Dependence) -> str:
    return " and ".join(f"{way.count:,}" for way in dependence.ways)


def covariance_in_words(name: str, dependence: Dependence) -> str:
    """Such as "CR3, 50 clusters, 10 blocks"."""
    if dependence.maxlags is not None:
        return f"{name}, {counted(dependence.maxlags, 'lag')}"
    counts = " and ".join(f"{way.count:,}" for way in dependence.clusters)
    clusters = [f"{counts} clusters"] if counts else []
    blocks = [f"{dependence.blocks.count} blocks"] if dependence.blocks else []
    return ", ".join([name, *clusters, *blocks])


def covariance_rows(name: str, dependence: Dependence) -> dict[str, str]:
    if dependence.maxlags is not None:
        return {"Covariance": covariance_in_words(name, dependence), "Clusters": ""}
    by = " + ".join(way.name for way in dependence.ways)
    return {"Covariance": f"{name} ({by})" if by else name, "Clusters": cluster_counts(dependence)}


def robust_name(dependence: Dependence) -> str:
    """What an estimator that takes no `cov_type` calls its covariance."""
    return "clustered" if dependence.clustered else "robust"
