"""What a table of models needs from each of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdreg.report import cells
from hdreg.tables.labels import Groups

FEW_COEFFICIENTS = 15
INTERCEPTS = ("const", "intercept", "_cons", "(Intercept)")  # as other packages name it
STATISTICS = (
    *("Method", "Observations (n)", "Penalized (q)", "Instruments", "Ridge", "Covariance"),
    *("Clusters", "First stage", "Noise variance", "R2", "LOO R2"),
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
    notes: list[str] = field(default_factory=list)
    cautions: Sequence[str] = ()  # notes on this column alone
    foreign: bool = False

    def coefficient(self, name: str) -> Sequence[float]:
        return self.read(list(self.names).index(name)) if name in self.names else (np.nan,) * 3


def share(value: float) -> str:
    return "" if np.isnan(value) else cells.fixed(value)


def cluster_counts(ways: Sequence[Groups]) -> str:
    return " and ".join(f"{way.count:,}" for way in ways)


def covariance_rows(name: str, ways: Sequence[Groups]) -> dict[str, str]:
    by = f" ({' + '.join(way.name for way in ways)})" if ways else ""
    return {"Covariance": name + by, "Clusters": cluster_counts(ways)}
