"""The ways in: a formula with a frame, the same with instruments, and arrays."""

from __future__ import annotations

from typing import Any, cast

from hdreg.design.from_arrays import Arrays
from hdreg.design.from_formula import read_frame
from hdreg.design.instruments import read_instrumented
from hdreg.design.sample import NonFiniteColumns
from hdreg.errors import OptionError, require_choice
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.formula.callers import callers_names
from hdreg.iv.methods import IV_METHODS
from hdreg.iv.model import IVModel
from hdreg.iv.results import HDIVResults
from hdreg.iv.selection import SELECT
from hdreg.pickling import Versioned
from hdreg.results.outcomes import Outcomes
from hdreg.results.results import HDOLSResults
from hdreg.tables.table import Table


def hdols(
    formula: str,
    data: Any,
    *,
    standardize: bool = False,
    missing: str = "drop",
    sigma2: str | None = None,
    cov_type: str = "nonrobust",
    cluster: Any = None,
    weights: Any = None,
    ridge: float | str = 0.0,
    weight_type: str = "precision",
) -> HDOLSResults:
    """Fit the least-squares solution with the smallest norm on the penalized terms.

    Parameters
    ----------
    formula
        Such as "y ~ unpen(D) + 1 + x1:x200". Terms inside unpen(), and the intercept, are free;
        all others are penalized. Fixed effects go after a bar: "... | unit + year". With several
        responses, "y1 + y2 ~ ...", the result is a mapping from each to its results. A formula
        is code: never take one from an untrusted source.
    data
        A pandas or polars frame, or an Arrow table. It is never changed.
    standardize
        Penalize each column in units of its standard deviation. Coefficients are still reported
        in the original units.
    missing
        "drop" fits the complete rows and warns; "raise" raises.
    sigma2
        The noise variance behind the standard errors: "Wc", "partial", "full" or "W". The
        default is "Wc", or "partial" where a wide design leaves "Wc" too few rows.
    cov_type
        "nonrobust", "HC2", "HC3", "CR2" or "CR3"; and where the fit has residuals, "HC0", "HC1"
        and "CR1", as in Stata and pyfixest.
    cluster
        A column's name, or a label per row. Alone it means "CR2" in the classical regime and
        "CR3" otherwise. Two ways are "firm + year" or a list; they mean "CR1" or "CR3".
        "state^year" or "state:year" is one cluster for each combination.
    weights
        A column's name, or a weight per row, as in weighted least squares. Zero drops the row.
    ridge
        The penalty on the squared norm, or "loo" for the one with the least LOO error.
    weight_type
        The working model behind HC2, CR2 and robust degrees of freedom. "precision" takes the
        noise variance as 1 / weight; "sampling" takes it as constant, as for population weights.

    Returns
    -------
    HDOLSResults
        For several responses, a mapping from each to its results.

    Notes
    -----
    With penalized columns W, unpenalized columns T, and Q a basis of the complement of T,

        P = Q (Q'W W'Q + ridge I)^+ Q',    beta = W'P y,    tau = T^+ (y - W beta).

    With more rows than columns and no collinearity, this is ordinary least squares.

    Examples
    --------
    >>> from hdreg import hdols, simulate
    >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
    >>> res = hdols("y ~ unpen(D) + x1:x200", data=df)
    >>> print(res.regime, res.params["D"].round(2), res.bse["D"].round(2))
    interpolating 2.08 0.23
    >>> res.ovb("x1:x5").table.shape
    (5, 3)
    """
    options = Options.checked(
        standardize, missing, sigma2, cov_type, cluster is not None, ridge, weight_type
    )
    table = Table.read(data)
    names, readings = read_frame(formula, table, callers_names(), missing, cluster, weights)
    results = {
        est.sample.response: HDOLSResults(est)
        for reading in readings
        for est in Estimation.of_each(
            reading.sample, reading.dependence, options, reading.samples_like
        )
    }
    if len(names) == 1:
        return results[names[0]]
    # A type cannot follow the formula's text, and a union would fail every single fit's checks.
    return cast(HDOLSResults, Outcomes({name: results[name] for name in names}))


def hdiv(
    formula: str,
    data: Any,
    *,
    method: str = "2sls",
    select: str | None = None,
    standardize: bool = False,
    missing: str = "drop",
    sigma2: str | None = None,
    cov_type: str = "nonrobust",
    cluster: Any = None,
    weights: Any = None,
    ridge: float | str = 0.0,
    weight_type: str = "precision",
) -> HDIVResults:
    """Instrumental variables with many controls, many instruments, or both.

    Parameters
    ----------
    formula
        Such as "y ~ [D ~ z1:z140] + unpen(age) + x1:x80 | region". fixest's "| D ~ z" means the
        same as the brackets. Endogenous terms are always free.
    data
        A pandas or polars frame, or an Arrow table.
    method
        "2sls" for a few instruments; "jackknife" for many; "adaptive" for one that the controls
        may drive; "selection" for lasso IV.
    select
        What the lasso of "selection" chooses among: "both" (the default), "controls" or
        "instruments".
    standardize, missing, sigma2, cov_type, cluster, weights, ridge, weight_type
        As in `hdols`. The methods other than "2sls" always standardize, and take no `sigma2` or
        `ridge`. They always allow for unequal variances, but for select="controls", which like
        hdm does so only when asked, by any robust `cov_type`.

    Returns
    -------
    HDIVResults
        Read its `first_stage` and `cautions` before you report it.

    Examples
    --------
    >>> from hdreg import hdiv, simulate
    >>> df = simulate.covariates(n=200, q=22, seed=0).rename(columns={"x21": "z", "x22": "u"})
    >>> df["D"] = df["z"] + df["u"]
    >>> df["y"] = 2 * df["D"] + df["u"]
    >>> iv = hdiv("y ~ [D ~ z] + x1:x20", df, cov_type="HC2")
    >>> print(iv.params["D"].round(), iv.first_stage.loc["D", "weak"])
    2.0 False
    """
    require_choice("method", method, list(IV_METHODS))
    require_choice("select", select, (*SELECT, None))
    options = Options.checked(
        standardize, missing, sigma2, cov_type, cluster is not None, ridge, weight_type
    )
    if select and method != "selection":
        raise OptionError(f"select is an option of method='selection', not of {method!r}.")
    if method != "2sls" and (options.ridge or sigma2):
        raise OptionError(f"ridge and sigma2 are options of method='2sls', not of {method!r}.")
    read = read_instrumented(formula, data, callers_names(), missing, cluster, weights)
    return HDIVResults(formula, IVModel(*read, options, select or "both"), method)


class HDOLS(Versioned):
    """The model of `hdols` on arrays. It adds no intercept: put a column of ones in T.

    Parameters
    ----------
    y
        The response.
    W
        The penalized columns: a NumPy array of any real type, a memmap, a SciPy sparse matrix, a
        Dask array or a frame. A NumPy array over 16 MiB is read in place, not copied.
    T
        The unpenalized columns, if any.

    Examples
    --------
    >>> import numpy as np
    >>> from hdreg import HDOLS
    >>> rng = np.random.default_rng(0)
    >>> y, W, D = rng.normal(size=50), rng.normal(size=(50, 300)), rng.integers(0, 2, 50)
    >>> HDOLS(y, W, np.column_stack([np.ones(50), D])).fit().model.exog_names[:3]
    ['Intercept', 't2', 'x1']
    """

    def __init__(self, y: Any, W: Any, T: Any = None) -> None:
        self._arrays = Arrays(y, W, T)

    def __repr__(self) -> str:
        n, m = self._arrays.T.shape
        return f"<HDOLS: n={n:,}, q={self._arrays.W.q:,}, m={m:,}; call .fit()>"

    def fit(
        self,
        *,
        standardize: bool = False,
        missing: str = "drop",
        sigma2: str | None = None,
        cov_type: str = "nonrobust",
        cluster: Any = None,
        weights: Any = None,
        ridge: float | str = 0.0,
        weight_type: str = "precision",
    ) -> HDOLSResults:
        """Fit the model.

        Parameters
        ----------
        standardize, missing, sigma2, cov_type, ridge, weight_type
            As in `hdols`.
        cluster, weights
            As in `hdols`, but a value per row and not a column's name.

        Returns
        -------
        HDOLSResults
            The same results as from a formula.

        Examples
        --------
        >>> from hdreg import HDOLS, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> model = HDOLS(df["y"], df.loc[:, "x1":], df[["D"]].assign(Intercept=1.0))
        >>> print(model.fit(cov_type="HC2").params["D"].round(2))
        2.08
        """
        options = Options.checked(
            standardize, missing, sigma2, cov_type, cluster is not None, ridge, weight_type
        )
        try:
            sample, dependence, gaps = self._arrays.sample(
                missing, cluster, weights, search_W=False
            )
            estimation = Estimation.of(sample, dependence, options)
        except NonFiniteColumns:
            sample, dependence, gaps = self._arrays.sample(missing, cluster, weights, search_W=True)
            estimation = Estimation.of(sample, dependence, options)
        gaps.announce()
        return HDOLSResults(estimation)
