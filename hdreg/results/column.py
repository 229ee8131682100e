"""What a table of models needs from each of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdreg.report import cells
from hdreg.results.estimation import Estimation
from hdreg.results.notes import LIMIT, biased_terms
from hdreg.tables.labels import Groups

FEW_COEFFICIENTS = 15
INTERCEPTS = ("const", "intercept", "_cons", "(Intercept)")  # as other packages name it
STATISTICS = (
    *("Method", "Observations (n)", "Penalized (q)", "Instruments", "Ridge", "Covariance"),
    *("Clusters", "First stage", "Noise variance", "R2", "LOO R2"),
)
_NO_ERROR = "A coefficient without one is penalized or has no defined variance."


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


def fit_column(est: Estimation, of_response: bool = True) -> Column:
    """A second stage is not a fit `of_response` itself, so its measures of fit mean nothing."""
    design, fit, names = est.design, est.fit, est.names
    at = design.free.constant
    if at is not None and names[at] in INTERCEPTS and "Intercept" not in names:
        names = names.delete(at).insert(at, "Intercept")
    unique = not design.ridge and design.rank == design.q
    few = unique and design.q <= FEW_COEFFICIENTS

    def read(at: int) -> tuple[float, float, float]:
        own = est.estimates(np.array([at]))
        return own.value[0], own.error[0], own.p[0]

    statistics = {
        "Observations (n)": f"{design.n:,}",
        "Penalized (q)": f"{design.q:,}",
        "Ridge": cells.number(design.ridge, 4) if design.ridge else "",
        **covariance_rows(est.cov_type, est.ways),
    }
    if of_response:
        statistics |= {
            "Noise variance": f"{cells.number(fit.sigma2(est.sigma2_name), 4)} ({est.sigma2_name})",
            "R2": share(fit.explained(fit.resid)),
            "LOO R2": share(fit.explained(fit.loo)),
        }
    return Column(
        est.sample.response,
        names,
        read,
        list(names[est.in_view]) + (list(names[design.m :]) if few else []),
        statistics,
        [factor.name for factor in est.sample.absorbed],
        {name: est.label(span) for name, span in est.fixed_effects.items()},
        [_NO_ERROR] * (not unique) + [LIMIT] * bool(biased_terms(est)),
    )


@dataclass(frozen=True)
class Setting:
    """What an estimate of one effect keeps of its fit, to describe itself."""

    response: str
    n: int
    q: int
    clusters: dict[str, str]
    effects: list[str]

    @classmethod
    def of(cls, est: Estimation) -> Setting:
        effects = [*(factor.name for factor in est.sample.absorbed), *est.fixed_effects]
        clusters = covariance_rows("clustered" if est.ways else "robust", est.ways)
        return cls(est.sample.response, est.design.n, est.design.q, clusters, effects)

    def column(self, treatment: str, method: str, numbers: Sequence[float]) -> Column:
        counts = {"Observations (n)": f"{self.n:,}", "Penalized (q)": f"{self.q:,}"}
        statistics = {"Method": method, **counts, **self.clusters}
        names = [treatment]
        return Column(
            self.response, pd.Index(names), lambda at: numbers, names, statistics, self.effects
        )
