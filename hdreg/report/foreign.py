"""The results of statsmodels, pyfixest and linearmodels as columns of a table.

They are known by their attributes, so none of these packages is imported.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import OptionError
from hdreg.numerics.rounding import TIED
from hdreg.report import cells
from hdreg.report.column import INTERCEPTS, Column, share


def foreign_column(results: Any) -> Column:
    for attributes, read in (
        (("params", "bse", "pvalues", "nobs"), _statsmodels),
        (("params", "std_errors", "pvalues", "nobs"), _linearmodels),
        (("coef", "se", "pvalue", "_N"), _pyfixest),
    ):
        if all(hasattr(results, name) for name in attributes):
            return read(results)
    raise OptionError(
        "compare() takes the results of hdreg, statsmodels, pyfixest or linearmodels, not "
        f"{type(results).__name__}."
    )


def _column(response: Any, names: Any, numbers: list[Any], n: Any, r2: Any, kind: Any) -> Column:
    names = list(map(str, names))
    values = np.column_stack(numbers)
    renamed = () if "Intercept" in names else INTERCEPTS
    names = ["Intercept" if name in renamed else name for name in names]
    statistics = {"Observations (n)": f"{int(n):,}", "Covariance": str(kind), "R2": share(r2)}
    return Column(
        str(response), pd.Index(names), lambda at: values[at], names, statistics, foreign=True
    )


def _statsmodels(results: Any) -> Column:
    model = getattr(results, "model", None)
    names = getattr(results.params, "index", getattr(model, "exog_names", None))
    column = _column(
        getattr(model, "endog_names", ""),
        range(len(results.params)) if names is None else names,
        [results.params, results.bse, results.pvalues],
        results.nobs,
        getattr(results, "rsquared", np.nan),
        getattr(results, "cov_type", ""),
    )
    if type(model).__name__ in ("OLS", "WLS"):
        column.statistics["Noise variance"] = cells.number(results.scale, 4)
        column.statistics["LOO R2"] = share(_press_rsquared(results))
    column.statistics["Clusters"] = _count((getattr(results, "cov_kwds", None) or {}).get("groups"))
    return column


def _press_rsquared(results: Any) -> float:
    model = results.model
    leverages = np.einsum("ij,ji->i", model.wexog, np.linalg.pinv(model.wexog))
    if leverages.max() > 1 - TIED:
        return np.nan
    total = results.centered_tss if model.k_constant else results.uncentered_tss
    return float(1 - np.sum((np.asarray(results.wresid) / (1 - leverages)) ** 2) / total)


def _count(clusters: Any) -> str:
    counts = [] if clusters is None else pd.DataFrame(clusters).nunique()
    return " and ".join(f"{count:,}" for count in counts)


def _linearmodels(results: Any) -> Column:
    model = results.model
    panel = hasattr(results.model.dependent, "vars")
    column = _column(
        (model.dependent.vars if panel else model.dependent.cols)[0],
        results.params.index,
        [results.params, results.std_errors, results.pvalues],
        results.nobs,
        # A panel's own R2 leaves out what the effects explain; every other column counts it.
        getattr(results, "rsquared_inclusive", results.rsquared),
        getattr(results, "_cov_type" if panel else "cov_type", "").lower(),
    )
    column.statistics["Clusters"] = _count(getattr(results, "cov_config", {}).get("clusters"))
    if panel:
        levels = dict(zip(("Entity", "Time"), model.dependent.index.names, strict=True))
        column.absorbed = [
            str(levels.get(x) or x) for x in getattr(results, "included_effects", [])
        ]
    else:
        column.absorbed = list(map(str, getattr(getattr(model, "_absorb", None), "columns", [])))
    return column


def _pyfixest(results: Any) -> Column:
    ways = results._clustervar or []
    kind = results._vcov_type_detail + (f" ({' + '.join(ways)})" if ways else "")
    numbers = [results.coef(), results.se(), results.pvalue()]
    r2 = getattr(results, "_r2", None)
    column = _column(
        results._depvar, numbers[0].index, numbers, results._N, np.nan if r2 is None else r2, kind
    )
    column.absorbed = [name.strip() for name in (results._fixef or "").split("+") if name]
    if len(ways) == 1:  # with two ways it keeps only the smaller count
        column.statistics["Clusters"] = f"{results._G[0]:,}"
    return column
