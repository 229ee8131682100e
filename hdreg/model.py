"""The two ways in: a formula with a frame, and arrays."""

from __future__ import annotations

from typing import Any, cast

from hdreg.design.from_arrays import Arrays
from hdreg.design.from_formula import read_frame
from hdreg.design.sample import NonFiniteColumns
from hdreg.formula.callers import callers_names
from hdreg.results.estimation import Estimation
from hdreg.results.options import Options
from hdreg.results.outcomes import Outcomes
from hdreg.results.results import HDOLSResults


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
    weights
        A column's name, or a weight per row, as in weighted least squares. Zero drops the row.
    ridge
        The penalty on the squared norm, or "loo" for the one with the least LOO error.
    weight_type
        The working model behind HC2, CR2 and robust degrees of freedom. "precision" takes the
        noise variance as 1 / weight; "sampling" takes it as constant, as for population weights.

    Notes
    -----
    With penalized columns W, unpenalized columns T, and Q a basis of the complement of T,

        P = Q (Q'W W'Q + ridge I)^+ Q',    beta = W'P y,    tau = T^+ (y - W beta).

    With more rows than columns and no collinearity, this is ordinary least squares.
    """
    options = Options.checked(
        standardize, missing, sigma2, cov_type, cluster is not None, ridge, weight_type
    )
    names, readings = read_frame(formula, data, callers_names(), missing, cluster, weights)
    results = {
        est.sample.response: HDOLSResults(est)
        for reading in readings
        for est in Estimation.of_each(
            reading.sample, reading.clusters, options, reading.samples_like
        )
    }
    if len(names) == 1:
        return results[names[0]]
    # A type cannot follow the formula's text, and a union would fail every single fit's checks.
    return cast(HDOLSResults, Outcomes({name: results[name] for name in names}))


class HDOLS:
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
        """Fit the model. The arguments are those of `hdols`, with arrays for names."""
        options = Options.checked(
            standardize, missing, sigma2, cov_type, cluster is not None, ridge, weight_type
        )
        try:
            sample, clusters, gaps = self._arrays.sample(missing, cluster, weights, search_W=False)
            estimation = Estimation.of(sample, clusters, options)
        except NonFiniteColumns:
            sample, clusters, gaps = self._arrays.sample(missing, cluster, weights, search_W=True)
            estimation = Estimation.of(sample, clusters, options)
        gaps.announce()
        return HDOLSResults(estimation)
