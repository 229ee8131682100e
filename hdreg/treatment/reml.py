"""REML for x ~ N(F a, sigma^2 (I + g K)): the controls' coefficients taken as random.

Along an eigenvector of K with the eigenvalue s, x's coordinate has the variance sigma^2 (1 + g s).
With V = diag(1 + g s), k directions and f columns in F, -2 times the restricted log likelihood is

    deviance = (k - f) log RSS + log |V| + log |F'V^-1 F|

up to a constant, where RSS is that of generalized least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.rounding import CANCELLED, SOLVED, SPANNED, is_rounding
from hdreg.numerics.search import minimize
from hdreg.ols.fit import Fit
from hdreg.treatment.signal_share import Shares

# The signal shares to try, as logits: close together where a wide design can tell them apart.
_LOGITS = np.concatenate([np.arange(-5.0, -2.0), np.arange(-2, 3, 0.5), np.arange(3.0, 16, 1.5)])
_BARTLETT = 1.5  # his correction to the degrees of freedom of a likelihood ratio
_SEARCH_RANGE, _SEARCH_POINTS = 1e8, 80  # g s runs from one over this, for all s, up to this
EQUAL_EIGENVALUES = 1e-6  # relatively this close, no sample could tell their variances apart
_NO_NOISE = 1e-6  # of the weakest direction's signal: the search has run to its upper end


@dataclass(frozen=True)
class Coordinates:
    """Some variables, a column each, along the eigenvectors of K.

    The directions that no control reaches all have the eigenvalue 0, so only the variables' cross
    products matter there. They take a last row per variable, which keeps tall data small.
    """

    values: Array  # the eigenvalue of each row
    rows: Array
    count: int  # of directions in all

    @classmethod
    def of(cls, values: Array, along: Array, rest_products: Array, count: int) -> Coordinates:
        """From the coordinates `along` the positive `values`, and the rest's cross products."""
        squares, mixtures = np.linalg.eigh(rest_products)
        rest = (mixtures * np.sqrt(np.maximum(squares, 0.0))).T
        return cls(np.append(values, np.zeros(len(rest))), np.vstack([along, rest]), count)

    @property
    def positive(self) -> Array:
        return self.values[self.values > 0]


class MixedModel:
    """Generalized least squares at many ratios g at once, by sweeping out one column at a time.

    The columns are the variables, and then the `candidates`: coordinates of controls that may join
    F. Each variable also has those before it in F, so results are the same for y and y + c D.
    Arrays have a first axis over the ratios, which by default are a grid of signal shares.
    """

    def __init__(
        self, data: Coordinates, candidates: Array | None = None, ratios: Array | None = None
    ) -> None:
        if ratios is None:
            ratios = Shares(data.positive).at_logits(_LOGITS)
        if candidates is None:
            candidates = np.zeros((0, 0))
        self._count = data.count
        self._variables = variables = data.rows.shape[1]
        self._columns = np.zeros((len(data.rows), variables + candidates.shape[1]), order="F")
        self._columns[:, :variables] = data.rows
        self._columns[: len(candidates), variables:] = candidates
        self._precisions = 1 / (1 + np.outer(ratios, data.values))
        self._total_squares = mul(self._precisions, self._columns**2)

        # These three hold for what F leaves of the columns, and are updated as F grows.
        self._squares = self._total_squares.copy()
        self._products = np.stack([self._products_with(at) for at in range(variables)], axis=1)
        self._log_determinants = -np.log(self._precisions).sum(axis=1)
        self._cholesky_rows: list[Array] = []
        self._freed: list[int] = []

    def _products_with(self, at: int) -> Array:
        """x'V^-1 u for the column x at this position, and every column u."""
        return mul(self._precisions * self._columns[:, at], self._columns)

    def free(self, candidate: int) -> None:
        """Add a candidate to F: one more step of the Cholesky factorization of F'V^-1 F."""
        at = self._variables + candidate
        row = self._products_with(at)
        for earlier in self._cholesky_rows:
            row -= earlier[:, at, None] * earlier
        pivot = np.maximum(row[:, at], SPANNED**2 * self._total_squares[:, at])
        row /= np.sqrt(pivot)[:, None]
        self._products -= row[:, : self._variables, None] * row[:, None, :]
        self._squares -= row**2
        self._log_determinants += np.log(pivot)
        self._cholesky_rows.append(row)
        self._freed.append(at)

    def _residual_df(self, variable: int) -> int:
        return self._count - len(self._freed) - variable

    def residual_squares(self) -> Array:
        """Ratios x variables: the RSS of each variable, given F and the variables before it."""
        products = self._products[:, :, : self._variables].copy()
        squares = np.empty((len(products), self._variables))
        for at in range(self._variables):
            floor = CANCELLED * self._total_squares[:, at]
            squares[:, at] = np.maximum(products[:, at, at], floor)
            row = products[:, at] / np.sqrt(squares[:, at])[:, None]
            products -= row[:, :, None] * row[:, None, :]
        return squares

    def deviances(self) -> Array:
        """Ratios x variables. An earlier variable adds the log of its RSS to log |F'V^-1 F|."""
        logs = np.log(self.residual_squares())
        df = [self._residual_df(at) for at in range(self._variables)]
        of_earlier = np.cumsum(logs, axis=1) - logs
        return df * logs + self._log_determinants[:, None] + of_earlier

    @property
    def deviance(self) -> float:
        """The sum over the variables, each at its most likely ratio."""
        return float(self.deviances().min(axis=0).sum())

    def evidence(self) -> Array:
        """Variables x candidates: the likelihood ratio for freeing each, about chi-square(1).

        That is -(df - 1.5) log(1 - r^2) for the partial correlation r, at the variable's best g.
        """
        evidence = []
        for variable, ratio in enumerate(self.deviances().argmin(axis=0)):
            r2 = np.minimum(self._partial_r2(variable, ratio), 1 - CANCELLED)
            evidence.append(-(self._residual_df(variable) - _BARTLETT) * np.log1p(-r2))
        return np.array(evidence)

    def _partial_r2(self, variable: int, ratio: int) -> Array:
        """Of a variable with each candidate, given F and the variables before it."""
        products = self._products[ratio].copy()
        squares = self._squares[ratio].copy()
        totals = self._total_squares[ratio]
        for earlier in range(variable):
            pivot = max(products[earlier, earlier], CANCELLED * totals[earlier])
            row = products[earlier] / np.sqrt(pivot)
            products -= np.outer(row[: self._variables], row)
            squares -= row**2

        r2 = np.zeros(len(squares))
        rss = products[variable, variable]
        if not is_rounding(rss, beside=totals[variable], rule=SOLVED**2):
            # Stricter than `span`, so that what is freed is sure to count as independent there.
            adds = ~is_rounding(squares, beside=totals, rule=10 * SPANNED)
            np.divide(products[variable] ** 2, squares * rss, out=r2, where=adds)
        return r2[self._variables :]

    def residuals(self) -> tuple[Array, Array]:
        """A column per variable of its whitened residual, at length one; and of V^(-1/2)."""
        whiteners = np.sqrt(self._precisions[self.deviances().argmin(axis=0)].T)
        residuals = []
        for variable, whitener in enumerate(whiteners.T):
            regressors_and_variable = self._columns[:, [*self._freed, *range(variable + 1)]]
            basis = np.linalg.qr(whitener[:, None] * regressors_and_variable)[0]
            residuals.append(basis[:, -1])
        return np.column_stack(residuals), whiteners


def likeliest_ratio(data: Coordinates) -> float:
    """The best g on the grid, for the first variable."""
    ratios = Shares(data.positive).at_logits(_LOGITS)
    return float(ratios[MixedModel(data, ratios=ratios).deviances()[:, 0].argmin()])


def variance_components(data: Coordinates) -> tuple[float, float]:
    """(signal, noise) for one variable with the variances signal * s + noise, at the best g."""
    positive = data.positive
    if len(positive) == 0 or not data.rows.any():
        return 0.0, float(np.sum(data.rows**2)) / data.count

    def deviances(ratios: Array) -> Array:
        return MixedModel(data, ratios=ratios).deviances()[:, 0]

    lowest = 1 / _SEARCH_RANGE / positive.max()
    highest = _SEARCH_RANGE / positive.min()
    ratio = minimize(deviances, np.geomspace(lowest, highest, _SEARCH_POINTS))
    rss = MixedModel(data, ratios=np.array([ratio])).residual_squares().item()
    noise = rss / data.count
    return ratio * noise, noise


def reml_noise(fit: Fit) -> float:
    """The noise variance, or NaN where equal eigenvalues leave it inseparable from the signal."""
    design = fit.design
    values, vectors = design.spectrum()
    if not design.df_resid and np.ptp(values) <= EQUAL_EIGENVALUES * values.max():
        return np.nan
    along = mul(vectors.T, fit.partialled)[:, None]
    rss = column_squares(fit.null).reshape(1, 1)
    data = Coordinates.of(values, along, rss, len(values) + design.df_resid)
    signal, noise = variance_components(data)
    at_boundary = not design.df_resid and noise <= _NO_NOISE * signal * values.min()
    return 0.0 if at_boundary else noise
