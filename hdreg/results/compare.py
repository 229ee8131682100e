"""Models side by side, as journals print them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import OptionError, require_count, suggestion
from hdreg.formula.spelling import respelled
from hdreg.report import cells
from hdreg.report.summary import Summary
from hdreg.report.tables import Table
from hdreg.results.notes import LIMIT, biased_terms
from hdreg.results.results import HDOLSResults

_STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))
_FEW_COEFFICIENTS = 15
_INTERCEPTS = ("const", "intercept", "_cons", "(Intercept)")  # as other packages name it


class _Own:
    def __init__(self, results: HDOLSResults) -> None:
        est = self._est = results._est
        design = est.design
        self.response, self.names = est.sample.response, est.names
        at = design.free.constant
        if at is not None and self.names[at] in _INTERCEPTS and "Intercept" not in self.names:
            self.names = self.names.delete(at).insert(at, "Intercept")
        self.unique, self.biased = (
            not design.ridge and design.rank == design.q,
            bool(biased_terms(est)),
        )
        few = self.unique and design.q <= _FEW_COEFFICIENTS
        self.wanted = list(self.names[est.in_view]) + (list(self.names[design.m :]) if few else [])
        self.fixed_effects = {name: est.label(span) for name, span in est.fixed_effects.items()}
        self.covariance = est.cov_type + (f" ({est.clusters.name})" if est.clusters else "")
        self.counts = {"n": design.n, "q": design.q}
        self.variance = f"{cells.number(results.scale, 4)} ({results.sigma2_name})"
        self.ridge, self.r2, self.loo_r2 = design.ridge, results.rsquared, results.loo_rsquared

    def coefficient(self, name: str) -> tuple[float, float, float]:
        own = self._est.estimates(np.array([self.names.get_loc(name)]))
        return own.value[0], own.error[0], own.p[0]


class _Foreign:
    """Anything with statsmodels' params, bse and pvalues."""

    unique, biased, ridge = True, False, 0.0

    def __init__(self, results: Any) -> None:
        if not all(hasattr(results, name) for name in ("params", "bse", "pvalues", "nobs")):
            raise OptionError(
                f"compare() takes hdreg or statsmodels results, not {type(results).__name__}."
            )
        model = getattr(results, "model", None)
        names = getattr(results.params, "index", getattr(model, "exog_names", None))
        names = range(len(results.params)) if names is None else names
        names = list(map(str, names))
        renamed = () if "Intercept" in names else _INTERCEPTS
        self.names = pd.Index(["Intercept" if name in renamed else name for name in names])
        self._values = np.column_stack([results.params, results.bse, results.pvalues])
        self.response, self.wanted = str(getattr(model, "endog_names", "")), list(self.names)
        self.fixed_effects: dict[str, list[str]] = {}
        self.covariance = str(getattr(results, "cov_type", ""))
        self.counts, self.r2 = {"n": int(results.nobs)}, getattr(results, "rsquared", np.nan)
        linear = type(model).__name__ in ("OLS", "WLS")
        self.variance = cells.number(results.scale, 4) if linear else ""
        self.loo_r2 = _press_rsquared(results) if linear else np.nan

    def coefficient(self, name: str) -> tuple[float, float, float]:
        value, error, p = self._values[list(self.names).index(name)]
        return value, error, p


def _press_rsquared(results: Any) -> float:
    model = results.model
    slack = 1 - np.einsum("ij,ji->i", model.wexog, np.linalg.pinv(model.wexog))
    if slack.min() < 1e-8:
        return np.nan
    total = results.centered_tss if model.k_constant else results.uncentered_tss
    return float(1 - np.sum((np.asarray(results.wresid) / slack) ** 2) / total)


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    terms: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = True,
) -> Summary:
    """A table with a column per model, from hdreg and statsmodels results.

    `results` is a list, or a dict from column titles to results. `terms` picks and orders the
    coefficients; by default they are the unpenalized ones and those of small models.
    """
    require_count("digits", digits, 0)
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    if not isinstance(results, list | tuple) or not results:
        raise OptionError(
            "compare() takes a list of fitted models, as in compare([first, second])."
        )
    models = [_Own(one) if isinstance(one, HDOLSResults) else _Foreign(one) for one in results]
    titles = [f"({k + 1})" for k in range(len(models))] if names is None else list(map(str, names))
    if len(titles) != len(models):
        raise OptionError(f"There are {len(models)} models but {len(titles)} names.")
    _spell_alike(models)
    folded = {name: span for model in models for name, span in model.fixed_effects.items()}
    rows = [["Outcome", *(model.response for model in models)]]
    chosen = _default_terms(models, folded) if terms is None else _known_terms(models, terms)
    rows += [row for term in chosen for row in _coefficient_rows(models, term, digits, stars)]
    rules = sorted({1, len(rows)})
    for name, span in folded.items():
        present = (name in m.fixed_effects or m.names.isin(span).any() for m in models)
        rows.append([f"{name} fixed effects", *("yes" if has else "no" for has in present)])
    rows += _statistic_rows(models)
    notes = ["Standard errors in parentheses." + stars * " * p < 0.1, ** p < 0.05, *** p < 0.01."]
    if not all(model.unique for model in models):
        notes.append("A coefficient without one is penalized or has no defined variance.")
    notes += [LIMIT] * any(model.biased for model in models)
    table = Table(rows, ["", *titles], align="l" + "c" * len(models), rules=rules)
    return Summary("", [table], notes)


def _spell_alike(models: list[Any]) -> None:
    """One model's a:b is another's b:a. The first to show a term gives it its name."""
    shown: dict[str, None] = {}
    for model in models:
        open_names = [name for name in shown if name not in model.names and _may_vary(name)]
        varying = [name for name in model.wanted if name not in shown and _may_vary(name)]
        new = {old: name for name in open_names[:200] if (old := respelled(name, varying))}
        if new:
            model.names = model.names.map(lambda name, new=new: new.get(name, name))
            model.wanted = [new.get(name, name) for name in model.wanted]
        shown |= dict.fromkeys(model.wanted)


def _may_vary(name: str) -> bool:
    return ":" in name or "(" in name


def _default_terms(models: list[Any], folded: dict[str, list[str]]) -> list[str]:
    """A long statsmodels fit adds no rows of its own when there are other models to go by."""
    hidden = {name for span in folded.values() for name in span}
    lists = [[name for name in model.wanted if name not in hidden] for model in models]
    brief = [
        names
        for names, model in zip(lists, models, strict=True)
        if isinstance(model, _Own) or len(names) <= 2 * _FEW_COEFFICIENTS
    ]
    terms = dict.fromkeys(name for names in brief or lists for name in names)
    return sorted(terms, key=lambda name: name == "Intercept")


def _known_terms(models: list[Any], terms: Sequence[str]) -> list[str]:
    terms = [terms] if isinstance(terms, str) else list(map(str, terms))
    for at, term in enumerate(terms):
        if not any(term in model.names for model in models):
            known = list(dict.fromkeys(name for model in models for name in model.names))
            found = "Intercept" if term in _INTERCEPTS else respelled(term, known)
            if found is None or found not in known:
                raise OptionError(
                    f"No model has the coefficient {term!r}.{suggestion(term, known)}"
                )
            terms[at] = found
    return terms


def _decimal(value: float, digits: int) -> str:
    """Fixed decimals, unless they would hide a small number's digits."""
    return cells.number(value, 2) if 0 < abs(value) < 10.0**-digits else cells.fixed(value, digits)


def _coefficient_rows(models: list[Any], term: str, digits: int, stars: bool) -> list[list[str]]:
    values, errors = [term], [""]
    for model in models:
        value, error, p = model.coefficient(term) if term in model.names else (np.nan,) * 3
        mark = next((mark for level, mark in _STARS if stars and p < level), "")
        values.append("" if np.isnan(value) else _decimal(value, digits) + mark)
        errors.append(f"({_decimal(error, digits)})" if np.isfinite(error) else "")
    return [values, errors]


def _statistic_rows(models: list[Any]) -> list[list[str]]:
    def count(model: Any, key: str) -> str:
        return f"{model.counts[key]:,}" if key in model.counts else ""

    def share(value: float) -> str:
        return "" if np.isnan(value) else cells.fixed(value)

    rows = [
        ["Observations (n)", *(count(model, "n") for model in models)],
        ["Penalized (q)", *(count(model, "q") for model in models)],
        ["Ridge", *(cells.number(model.ridge, 4) if model.ridge else "" for model in models)],
        ["Covariance", *(model.covariance for model in models)],
        ["Noise variance", *(model.variance for model in models)],
        ["R2", *(share(model.r2) for model in models)],
        ["LOO R2", *(share(model.loo_r2) for model in models)],
    ]
    return [row for row in rows if any(row[1:])]
