"""What a table of models needs from each of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.estimates import Estimates
from hdreg.errors import counted
from hdreg.numerics.arrays import Positions
from hdreg.report import cells

FEW_COEFFICIENTS = 15  # so many are all shown by default
INTERCEPTS = ("const", "intercept", "_cons", "(Intercept)")  # as other packages name it
SUBGROUP, IN_SUBGROUP = "Subgroup", "In the subgroup"
# The rows that a table may have under its coefficients, in their order.
STATISTICS = (
    *("Method", "Estimand", SUBGROUP, "Observations (n)", IN_SUBGROUP, "Penalized (q)"),
    *(
        "Instruments",
        "Ridge",
        "Covariance",
        "Clusters",
        "First stage",
        "Noise variance",
        "R2",
        "LOO R2",
    ),
)


class Coefficient(NamedTuple):
    """One of some `estimates`, as a table reads it: with its own test and interval."""

    estimates: Estimates
    position: int = 0

    @classmethod
    def without_error(cls, value: float) -> Coefficient:
        """A coefficient that has just its value."""
        return cls(Estimates(np.array([value]), np.array([np.nan]), np.array([np.nan])))

    @property
    def value(self) -> float:
        return float(self.estimates.value[self.position])

    @property
    def error(self) -> float:
        return float(self.estimates.error[self.position])

    @property
    def t(self) -> float:
        return float(self.estimates.t[self.position])

    @property
    def pvalue(self) -> float:
        return float(self.estimates.p[self.position])

    def interval(self, alpha: float) -> tuple[float, float]:
        """The lower and the upper end of its interval at the level 1 - `alpha`."""
        lower, upper = self.estimates.interval(alpha)
        return float(lower[self.position]), float(upper[self.position])


@dataclass
class Column:
    """One model as a column in a table of models: its coefficients, statistics and remarks."""

    response: str  # the outcome's name
    names: pd.Index  # of all its coefficients
    read: Callable[[int], Coefficient]  # by position
    wanted: list[str]  # the coefficients to show unless others are asked for
    statistics: dict[str, str]  # some of STATISTICS
    absorbed: list[str] = field(default_factory=list)  # the names of its absorbed effects
    # The factors that are shown as one line of fixed effects, each with its coefficients' names.
    folded: dict[str, list[str]] = field(default_factory=dict)
    # The model's cautions and notes, when a table shows the coefficients at these positions.
    check: Callable[[Positions], Iterable[Caution]] = lambda shown: ()
    notes: Callable[[Positions], Iterable[str]] = lambda shown: ()
    # Its notes on their errors and tests, which are given the cautions so as not to repeat them.
    on_errors: Callable[[Positions, Sequence[Caution]], Iterable[str]] = lambda shown, cautions: ()
    shrunk_from: int | None = None  # the position from which a penalty holds coefficients back
    foreign: bool = False  # whether another package fitted it
    knows_effects: bool = True  # False if it may have effects that its results do not name
    weighted: bool | None = None  # None if it is not known
    # What its title names if it is one of several effects: from that text to the name behind it.
    title_parts: dict[str, str] = field(default_factory=dict)
    controls: dict[str, bool] = field(default_factory=dict)  # whether it has each group of them
    # The rows that stand for a treatment which has none of its own. Their names start with its.
    variants: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def single(
        cls,
        response: str,
        name: str,
        estimates: Estimates,
        statistics: dict[str, str],
        effects: list[str],
        cautions: Callable[[], Iterable[Caution]],
        on_errors: Sequence[str] = (),
    ) -> Column:
        """The column of a result with one estimate, whose `cautions` go with that one's row."""
        return cls(
            response,
            pd.Index([name]),
            lambda position: Coefficient(estimates),
            [name],
            statistics,
            effects,
            check=lambda shown: cautions() if len(shown) else (),
            on_errors=lambda shown, raised: on_errors,
        )

    def remarks_on(self, names: Sequence[str], tested: bool) -> tuple[list[Caution], list[str]]:
        """The model's cautions and notes, in a table that shows the coefficients of these names.

        `tested` is whether it also shows their errors, tests or intervals.
        """
        shown = np.flatnonzero(self.names.isin(names))
        cautions = list(self.check(shown))
        if not len(shown):
            return cautions, []
        on_errors = self.on_errors(shown, cautions) if tested else ()
        return cautions, [*self.notes(shown), *on_errors]

    def coefficient(self, name: str) -> Coefficient:
        """The coefficient of this name, which the model must have."""
        return self.read(int(np.argmax(self.names == name)))


def share(value: float) -> str:
    """A share such as R2 as a cell with three decimals, which is blank for NaN."""
    return "" if np.isnan(value) else cells.fixed(value)


def cluster_counts(dependence: Dependence) -> str:
    """The number of clusters in each way, such as "50 and 10". Blocks of periods are a way too."""
    return cells.counts([way.count for way in dependence.ways])


def covariance_in_words(name: str, dependence: Dependence) -> str:
    """The covariance's name and counts, as in "CR3, 50 clusters, 10 blocks" or "HAC, 4 lags"."""
    if dependence.maxlags is not None:
        return f"{name}, {counted(dependence.maxlags, 'lag')}"
    parts = [name]
    if dependence.clusters:
        parts.append(f"{cells.counts([way.count for way in dependence.clusters])} clusters")
    if dependence.blocks:
        parts.append(f"{dependence.blocks.count} blocks")
    return ", ".join(parts)


def covariance_rows(name: str, dependence: Dependence) -> dict[str, str]:
    """A column's cells "Covariance" and "Clusters", such as "CR1 (firm + year)" and "50 and 10"."""
    if dependence.maxlags is not None:
        return {"Covariance": covariance_in_words(name, dependence), "Clusters": ""}
    by = " + ".join(way.name for way in dependence.ways)
    return {"Covariance": f"{name} ({by})" if by else name, "Clusters": cluster_counts(dependence)}


def robust_name(dependence: Dependence) -> str:
    """The covariance's name, "clustered" or "robust", for an estimator that takes no `cov_type`."""
    return "clustered" if dependence.clustered else "robust"
