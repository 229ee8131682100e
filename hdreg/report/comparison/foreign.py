"""The results of statsmodels, pyfixest and linearmodels as columns of a table.

They are known by their attributes, so none of these packages is imported.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdreg.covariance.estimates import Estimates
from hdreg.errors import OptionError
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import TIED
from hdreg.report import cells
from hdreg.report.column import INTERCEPTS, Coefficient, Column, share

_OTHER_EFFECT = re.compile(r"Other Effect \((.*)\)")  # linearmodels' name for it


@dataclass(frozen=True)
class _Quoted(Estimates):
    """Another package's estimates, with the p-values and the intervals that it gives them."""

    pvalues: Floats
    conf_int: Callable[[float], Any]  # from alpha to the bounds (k, 2)

    @property
    def p(self) -> Floats:
        return self.pvalues

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        bounds = np.array(self.conf_int(alpha), dtype=float)
        bounds[np.isnan(self.error)] = np.nan
        return bounds[:, 0], bounds[:, 1]


def foreign_column(results: Any) -> Column:
    """The column of a statsmodels, linearmodels or pyfixest fit; otherwise an OptionError."""
    kind = type(results).__name__
    for attributes, read in (
        (("params", "bse", "pvalues", "nobs"), _statsmodels),
        (("params", "std_errors", "pvalues", "nobs"), _linearmodels),
        (("coef", "se", "pvalue", "_N"), _pyfixest),
    ):
        if set(attributes) <= set(dir(results)):
            _require_one_equation(results, kind)
            return read(results)
    raise OptionError(
        "compare() takes results with standard errors from hdreg, statsmodels, pyfixest or "
        f"linearmodels, not {kind}."
    )


def _require_one_equation(results: Any, kind: str) -> None:
    """Raise an OptionError if the results, of the class named `kind`, hold several equations.

    Multivariate fits, rolling fits and systems do.
    """
    shape = np.shape(getattr(results, "params", ()))
    rolling = np.ndim(getattr(results, "nobs", 0)) > 0
    if np.prod(shape[1:]) > 1 or rolling or hasattr(results, "equations"):
        raise OptionError(
            f"This {kind} has several equations, and a column of compare() has one. Fit each on "
            "its own."
        )


def _if_kept(read: Callable[[], Any]) -> Any:
    """The value of `read()`, or NaN if statsmodels lacks it, as it may after remove_data()."""
    try:
        return read()
    except (AttributeError, TypeError, ValueError):
        return np.nan


def _quoted(numbers: list[Any], conf_int: Callable[[float], Any]) -> _Quoted:
    """The estimates whose values, standard errors and p-values are the three `numbers`."""
    values, errors, pvalues = np.column_stack(numbers).astype(float).T
    return _Quoted(values, errors, np.full(len(values), np.nan), pvalues, conf_int)


def _column(
    response: Any, names: Any, estimates: Estimates, n: Any, r2: Any, cov_type: Any
) -> Column:
    """The column of another package's fit, which wants all its coefficients shown.

    `n` counts the observations. The intercept gets hdreg's name, so that it shares a row.
    """
    names = list(map(str, names))
    if "Intercept" not in names:
        names = ["Intercept" if name in INTERCEPTS else name for name in names]
    statistics = {"Observations (n)": cells.count(n), "Covariance": str(cov_type), "R2": share(r2)}
    read = partial(Coefficient, estimates)
    return Column(str(response), pd.Index(names), read, names, statistics, foreign=True)


def _statsmodels(results: Any) -> Column:
    """The column of a statsmodels fit. OLS and WLS also get their noise variance and LOO R2."""
    model = getattr(results, "model", None)
    names = getattr(results.params, "index", getattr(model, "exog_names", None))
    errors = _if_kept(lambda: [results.bse, results.pvalues])
    if errors is np.nan:
        raise OptionError(
            "This fit lost its standard errors to remove_data(). Call its summary() first."
        )
    numbers = _in_own_units(results, [results.params, *errors])
    column = _column(
        getattr(model, "endog_names", ""),
        range(len(results.params)) if names is None else names,
        _quoted(numbers, lambda alpha: results.conf_int(alpha=alpha)),
        results.nobs,
        _if_kept(lambda: results.rsquared),
        getattr(results, "cov_type", ""),
    )
    if type(model).__name__ in ("OLS", "WLS"):
        column.statistics["Noise variance"] = cells.number(_if_kept(lambda: results.scale), 4)
        column.statistics["LOO R2"] = share(_if_kept(lambda: _press_rsquared(results)))
    column.knows_effects = not type(model).__name__.startswith("Conditional")
    cov_options = getattr(results, "cov_kwds", None) or {}
    column.statistics["Clusters"] = _count_clusters(cov_options.get("groups"))
    return column


def _in_own_units(results: Any, numbers: list[Any]) -> list[Any]:
    """The estimates, errors and p-values of a statsmodels fit, with a mixed model's variances.

    Its `params` hold those as multiples of the noise variance. They get no error and no stars, as a
    normal test does not hold at a variance of 0.
    """
    if not (hasattr(results, "cov_re") and hasattr(results, "fe_params")):
        return numbers
    values, errors, pvalues = (np.array(column, dtype=float) for column in numbers)
    variances = slice(len(results.fe_params), None)
    values[variances] *= results.scale
    errors[variances] = pvalues[variances] = np.nan
    return [values, errors, pvalues]


def _press_rsquared(results: Any) -> float:
    """The leave-one-out R2 of a statsmodels OLS or WLS fit: 1 - PRESS / TSS.

    PRESS = sum (e_i / (1 - h_i))^2, for the weighted residuals e and the leverages h. TSS is
    centred if the model has a constant. The result is NaN if any row has a leverage of 1.
    """
    model = results.model
    leverages = np.einsum("ij,ji->i", model.wexog, np.linalg.pinv(model.wexog))
    if leverages.max() > 1 - TIED:
        return np.nan
    total = results.centered_tss if model.k_constant else results.uncentered_tss
    loo_residuals = np.asarray(results.wresid) / (1 - leverages)
    return float(1 - np.sum(loo_residuals**2) / total)


def _count_clusters(clusters: Any) -> str:
    """The number of distinct labels in each column of `clusters`, as "50 and 10"; "" for None."""
    if clusters is None:
        return ""
    return cells.counts(pd.DataFrame(clusters).nunique().tolist())


def _linearmodels(results: Any) -> Column:
    """The column of a linearmodels fit, with the effects that a panel or AbsorbingLS absorbs."""
    model = results.model
    is_panel = hasattr(results.model.dependent, "vars")
    numbers = [results.params, results.std_errors, results.pvalues]
    column = _column(
        (model.dependent.vars if is_panel else model.dependent.cols)[0],
        results.params.index,
        _quoted(numbers, lambda alpha: results.conf_int(level=1 - alpha)),
        results.nobs,
        # A panel's own R2 leaves out what the effects explain; every other column counts it.
        getattr(results, "rsquared_inclusive", results.rsquared),
        getattr(results, "_cov_type" if is_panel else "cov_type", "").lower(),
    )
    column.statistics["Clusters"] = _count_clusters(
        getattr(results, "cov_config", {}).get("clusters")
    )
    if is_panel:
        levels = dict(zip(("Entity", "Time"), model.dependent.index.names, strict=True))
        names = [_OTHER_EFFECT.sub(r"\1", x) for x in getattr(results, "included_effects", [])]
        if type(model).__name__ == "FirstDifferenceOLS":  # differences remove the units' effects
            names = ["Entity"]
        column.absorbed = [str(levels.get(name) or name) for name in names]
    elif isinstance(absorbed := getattr(model, "_absorb", None), pd.DataFrame):
        column.absorbed = list(map(str, absorbed.select_dtypes("category")))  # others are slopes
    return column


def _pyfixest(results: Any) -> Column:
    """The column of a pyfixest fit, with its absorbed effects and clusters.

    did2s returns only its second stage, a regression of residuals. That knows nothing of the first
    stage's effects, and its R2 is not the outcome's.
    """
    is_second_stage = getattr(results, "_method", "") == "did2s"
    ways = results._clustervar or []
    cov_type = results._vcov_type_detail + (f" ({' + '.join(ways)})" if ways else "")
    numbers = [results.coef(), results.se(), results.pvalue()]
    r2 = None if is_second_stage else getattr(results, "_r2", None)
    column = _column(
        results._depvar.removesuffix("_hat") if is_second_stage else results._depvar,
        numbers[0].index,
        _quoted(numbers, lambda alpha: results.confint(alpha=alpha)),
        results._N,
        np.nan if r2 is None else r2,
        cov_type,
    )
    column.absorbed = [name.strip() for name in (results._fixef or "").split("+") if name]
    column.knows_effects = not is_second_stage
    if len(ways) == 1:  # with two ways it keeps only the smaller count
        column.statistics["Clusters"] = cells.count(results._G[0])
    return column


def foreign_members(results: Any) -> Mapping[str, Any]:
    """The fits by name within pyfixest's result for several formulas; empty for anything else."""
    return results.all_fitted_models if "all_fitted_models" in dir(results) else {}
