"""The simulation designs of Yang and Shen's paper, and tools for studies on a fixed design."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.choices import CovariateModel
from hdreg.errors import DataError, OptionError, require_choice, require_count
from hdreg.numerics.arrays import Floats
from hdreg.ols.fit import coefficients
from hdreg.ols.response import Response
from hdreg.ols.variance import ESTIMATES
from hdreg.results.results import HDOLSResults

__all__ = ["covariates", "exact_bias", "refit", "regression", "treatment"]

_MODELS = ("normal", "spiked", "geometric")
_SPIKES, _SPIKE_RANGE, _DECAY = 5, (10.0, 20.0), 0.95


def _orthonormal_rows(rng: np.random.Generator, n: int, q: int) -> Floats:
    """A uniformly random matrix (n, q) with orthonormal rows, from the QR of normal draws."""
    basis, triangle = np.linalg.qr(rng.standard_normal((q, n)))
    return (basis * np.sign(triangle.diagonal())).T  # the signs make it uniformly distributed


def _draw(rng: np.random.Generator, n: int, q: int, model: CovariateModel) -> Floats:
    """Random covariates (n, q) from one of the paper's models.

    "normal" has independent standard normal entries. The others are distributed as U C^(1/2),
    for random orthonormal rows U (n, q) and a covariance C (q, q). For "spiked", C = I + S S',
    where the five columns of S have random directions and squared lengths from 10 to 20. For
    "geometric", C has random eigenvectors and the eigenvalues 0.95^j.
    """
    require_count("n", n, 1)
    require_count("q", q, 1)
    require_choice("model", model, _MODELS)
    if model == "normal":
        return rng.standard_normal((n, q))
    if n > q:
        raise OptionError(f"The {model} model has orthonormal rows, so it needs q >= n.")
    rows = _orthonormal_rows(rng, n, q)
    if model == "geometric":
        # Past this many columns the decay is below rounding, and a q x q rotation is not needed.
        k = min(q, max(n, 1500))
        root_eigenvalues = _DECAY ** (np.arange(1, k + 1) / 2)
        return (rows[:, :k] * root_eigenvalues) @ _orthonormal_rows(rng, k, q)
    spikes = rng.standard_normal((q, _SPIKES))
    spikes *= np.sqrt(rng.uniform(*_SPIKE_RANGE, _SPIKES)) / np.linalg.norm(spikes, axis=0)
    # With the SVD S = V diag(s) Z', the square root of I + S S' is I + V diag(stretch) V'.
    directions, singular_values, _ = np.linalg.svd(spikes, full_matrices=False)
    stretch = np.sqrt(1 + singular_values**2) - 1
    return rows + (rows @ directions * stretch) @ directions.T


def _frame(W: Floats, **leading: Floats) -> pd.DataFrame:
    """A frame of the `leading` columns by their names, and then those of W (n, q) as x1 to xq."""
    names = [*leading, *(f"x{j + 1}" for j in range(W.shape[1]))]
    return pd.DataFrame(np.column_stack([*leading.values(), W]), columns=names)


def _noise(rng: np.random.Generator, n: int, sigma: float) -> Floats:
    """Independent normal noise (n,) with the standard deviation `sigma`."""
    if not sigma >= 0:
        raise OptionError(f"sigma is a standard deviation and cannot be {sigma!r}.")
    return sigma * rng.standard_normal(n)


def covariates(
    n: int, q: int, model: CovariateModel = "normal", *, seed: Any = None
) -> pd.DataFrame:
    """A frame of random columns x1 to xq from one of the paper's models.

    "normal" has independent standard normal entries. The other two multiply random orthonormal
    rows by the square root of a covariance: for "spiked", the identity plus five spikes of size
    10 to 20; for "geometric", one with the eigenvalues 0.95^j.

    Parameters
    ----------
    n
        The number of rows.
    q
        The number of covariates.
    model
        "normal", "spiked" or "geometric". The last two need q >= n.
    seed
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    DataFrame
        The columns x1 to xq.

    Examples
    --------
    >>> from hdreg import simulate
    >>> simulate.covariates(10, 30, "spiked", seed=0).shape
    (10, 30)
    """
    return _frame(_draw(np.random.default_rng(seed), n, q, model))


def regression(
    n: int = 80,
    q: int = 99,
    model: CovariateModel = "normal",
    *,
    intercept: float = 1.0,
    sigma: float = 1.0,
    seed: Any = None,
) -> pd.DataFrame:
    """A frame of y and x1 to xq, with y = intercept + sum(x) / sqrt(q + 1) + noise.

    The same seed with sigma=0 gives the same covariates, and the mean of y in its place.

    Parameters
    ----------
    n
        The number of rows.
    q
        The number of covariates.
    model
        "normal", "spiked" or "geometric", as in `covariates`.
    intercept
        The true intercept.
    sigma
        The standard deviation of the noise.
    seed
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    DataFrame
        The columns y and x1 to xq.

    Examples
    --------
    >>> from hdreg import simulate
    >>> list(simulate.regression(n=10, q=2, seed=0))
    ['y', 'x1', 'x2']
    """
    rng = np.random.default_rng(seed)
    W = _draw(rng, n, q, model)
    return _frame(W, y=intercept + W.sum(axis=1) / np.sqrt(q + 1) + _noise(rng, n, sigma))


def treatment(
    n: int = 80,
    q: int = 98,
    model: CovariateModel = "spiked",
    *,
    effect: float = 2.0,
    intercept: float = 1.0,
    sigma: float = 1.0,
    seed: Any = None,
) -> pd.DataFrame:
    """A frame of y, D and x1 to xq: a coin flip D, and y as in `regression` plus effect * D.

    The coefficients of x are 1 / sqrt(q + 2), as D counts among the paper's p columns.

    Parameters
    ----------
    n
        The number of rows.
    q
        The number of covariates.
    model
        "normal", "spiked" or "geometric", as in `covariates`.
    effect
        The true coefficient of D.
    intercept
        The true intercept.
    sigma
        The standard deviation of the noise.
    seed
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    DataFrame
        The columns y, D and x1 to xq.

    Examples
    --------
    >>> from hdreg import simulate
    >>> list(simulate.treatment(n=2, q=2, seed=0))
    ['y', 'D', 'x1', 'x2']
    """
    rng = np.random.default_rng(seed)
    W = _draw(rng, n, q, model)
    D = rng.integers(0, 2, n).astype(float)
    mean = intercept + effect * D + W.sum(axis=1) / np.sqrt(q + 2)
    return _frame(W, y=mean + _noise(rng, n, sigma), D=D)


def _outcomes(results: HDOLSResults, values: Any, role: str, dimensions: tuple[int, ...]) -> Floats:
    """The `values` as floats, checked to be finite and to have a row for each fitted row.

    `dimensions` lists the numbers of axes that are allowed. `role` names the values in an error.
    """
    values = np.asarray(values, dtype=float)
    has_shape = values.ndim in dimensions and len(values) == results.nobs
    if not (has_shape and np.isfinite(values).all()):
        raise DataError(
            f"{role} needs finite values for each of the {results.nobs:,.0f} fitted rows; it has "
            f"the shape {values.shape}."
        )
    return values


def exact_bias(results: HDOLSResults, mean: Any) -> pd.Series:
    """The bias of the four variance estimates on this design, when y has the given mean.

    Each estimate is y'B y / tr B. Under noise of constant variance its bias at the mean mu is
    mu'B mu / tr B, which is the estimate computed on mu itself.
    See docs/methods.md, "The four variance estimates".

    Parameters
    ----------
    results
        A fit, whose design is reused.
    mean
        The mean of y in each fitted row.

    Returns
    -------
    Series
        The bias of `full`, `partial`, `W` and `Wc`.

    Examples
    --------
    >>> from hdreg import hdols, simulate
    >>> mean = simulate.regression(sigma=0, seed=0)
    >>> print(simulate.exact_bias(hdols("y ~ x1:x99", mean), mean["y"])["Wc"].round(2))
    0.24
    """
    est = results._est
    response = Response(est.design, _outcomes(results, mean, "mean", (1,)))
    return pd.Series({name: float(est.fit.variance.estimate(name, response)) for name in ESTIMATES})


def refit(results: HDOLSResults, outcomes: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The coefficients and the variance estimates for each column of `outcomes`, a row each.

    They reuse the fit's factorization, with its scaling, weights and ridge.

    Parameters
    ----------
    results
        A fit, whose design is reused.
    outcomes
        An array with a row for each fitted row, and a column for each outcome.

    Returns
    -------
    tuple of DataFrame
        The coefficients, and the four variance estimates.

    Examples
    --------
    >>> from hdreg import hdols, simulate
    >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
    >>> res = hdols("y ~ unpen(D) + x1:x200", df)
    >>> params, variances = simulate.refit(res, df[["y", "D"]])
    >>> params["D"].round(2).tolist()
    [2.08, 1.0]
    """
    est = results._est
    outcomes = _outcomes(results, outcomes, "outcomes", (1, 2))
    response = Response(est.design, outcomes.reshape(len(outcomes), -1))
    params = pd.DataFrame(coefficients(response).T, columns=est.sample.names.copy(deep=True))
    variances = {name: est.fit.variance.estimate(name, response) for name in ESTIMATES}
    return params, pd.DataFrame(variances)
