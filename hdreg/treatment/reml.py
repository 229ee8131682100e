"""REML for x ~ N(F a, sigma^2 (I + g K)): the controls' coefficients taken as random.

K is W W' for the partialled controls W, and g is the signal-to-noise ratio. Along an eigenvector of
K with the eigenvalue s, x's coordinate has the variance sigma^2 (1 + g s). With V = diag(1 + g s),
k directions and f fixed regressors in F, -2 times the restricted log likelihood is

    deviance = (k - f) log RSS + log |V| + log |F'V^-1 F|

up to a constant, where RSS is that of generalized least squares. Shapes use v variables, and r
directions with a positive eigenvalue. See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, column_squares, less_projection, mul
from hdreg.numerics.rank import independent_columns, orthonormal_basis, span, unit_columns
from hdreg.numerics.rounding import CANCELLED, SOLVED, SPANNED, is_rounding
from hdreg.numerics.search import minimize
from hdreg.ols.fit import Fit
from hdreg.treatment.signal_share import Shares

# The signal shares to try, as logits: close together where a wide design can tell them apart.
_LOGITS = np.concatenate([np.arange(-5.0, -2.0), np.arange(-2, 3, 0.5), np.arange(3.0, 16, 1.5)])
_BARTLETT = 1.5  # his correction to the degrees of freedom of a likelihood ratio
_SEARCH_RANGE, _SEARCH_POINTS = 1e8, 80  # g s runs from one over this, for all s, up to this
EQUAL_EIGENVALUES = 1e-6  # relatively this close, no sample could tell their variances apart
_INDEPENDENT = (10 * SPANNED) ** 0.5  # of its length, that a candidate must add to be freed
_NO_NOISE = 1e-6  # of the weakest direction's signal: the search has run to its upper end


@dataclass(frozen=True)
class Coordinates:
    """The coordinates of v variables along the eigenvectors of K.

    The unreached directions, in which no control has a part, all have the eigenvalue 0. So only the
    variables' cross products matter there, and v last rows with those cross products stand for them
    all, which keeps tall data small.
    """

    values: Floats  # the eigenvalue of each row: r positive ones, and then any zeros
    rows: Floats  # (len(values), v)
    count: int  # k, the number of directions that the rows stand for

    @classmethod
    def of(
        cls, values: Floats, along: Floats, unreached_products: Floats, count: int
    ) -> Coordinates:
        """The coordinates `along` (r, v) the positive `values`, with v rows for the unreached part.

        Those rows are a square root of its cross products, `unreached_products` (v, v).
        """
        squares, eigenvectors = np.linalg.eigh(unreached_products)
        unreached = (eigenvectors * np.sqrt(np.maximum(squares, 0.0))).T
        all_values = np.append(values, np.zeros(len(unreached)))
        return cls(all_values, np.vstack([along, unreached]), count)

    @property
    def positive(self) -> Floats:
        """The positive eigenvalues (r,)."""
        return self.values[self.values > 0]


class MixedModel:
    """Generalized least squares at many ratios g at once, by sweeping out one column at a time.

    The columns are the variables in `data`, and then the `candidates` (r, candidates): coordinates
    of controls that may join the fixed regressors F, which start empty. Each variable also has
    those before it in F, so results are the same for y and y + c D. Arrays have a first axis over
    the `ratios`, which by default are a grid of signal shares.
    """

    def __init__(
        self, data: Coordinates, candidates: Floats | None = None, ratios: Floats | None = None
    ) -> None:
        if ratios is None:
            ratios = Shares(data.positive).ratios_at_logits(_LOGITS)
        if candidates is None:
            candidates = np.zeros((0, 0))
        variables = data.rows.shape[1]
        self._count = data.count
        self._variables = variables
        self._columns = np.zeros((len(data.rows), variables + candidates.shape[1]), order="F")
        self._columns[:, :variables] = data.rows
        self._columns[: len(candidates), variables:] = candidates
        self._precisions = 1 / (1 + np.outer(ratios, data.values))  # (ratios, rows): V^-1
        self._total_squares = mul(self._precisions, self._columns**2)  # (ratios, columns)

        # The squares and products under V^-1 of the columns' residuals on F, updated as F grows.
        self._squares = self._total_squares.copy()
        self._products = np.stack(  # (ratios, v, columns)
            [self._products_with(variable) for variable in range(variables)], axis=1
        )
        self._log_determinants = -np.log(self._precisions).sum(axis=1)  # log |V| + log |F'V^-1 F|
        self._cholesky_rows: list[Floats] = []
        self._freed: list[int] = []  # the columns in F

    def _products_with(self, column: int) -> Floats:
        """The products x'V^-1 u (ratios, columns) of this column x with every column u.

        They are those of the columns as given, before F is swept out.
        """
        return mul(self._precisions * self._columns[:, column], self._columns)

    def free(self, candidate: int) -> None:
        """Add the candidate at this position to the fixed regressors F, at every ratio.

        This is one more step of the Cholesky factorization of F'V^-1 F. The new row holds every
        column's coordinate along the candidate's normalized residual, so subtracting the products
        of those coordinates sweeps it out. The pivot is that residual's squared length.
        """
        column = self._variables + candidate
        row = self._products_with(column)
        for earlier in self._cholesky_rows:
            row -= earlier[:, column, None] * earlier
        pivot = np.maximum(row[:, column], SPANNED**2 * self._total_squares[:, column])
        row /= np.sqrt(pivot)[:, None]
        self._products -= row[:, : self._variables, None] * row[:, None, :]
        self._squares -= row**2
        self._log_determinants += np.log(pivot)
        self._cholesky_rows.append(row)
        self._freed.append(column)

    def _residual_df(self, variable: int) -> int:
        """The degrees of freedom k - f of this variable, whose f counts the variables before it."""
        return self._count - len(self._freed) - variable

    def residual_squares(self) -> Floats:
        """The RSS (ratios, v) of each variable, given F and the variables before it.

        The variables are swept out in turn. A floor at rounding keeps each RSS positive.
        """
        products = self._products[:, :, : self._variables].copy()
        squares = np.empty((len(products), self._variables))
        for variable in range(self._variables):
            floor = CANCELLED * self._total_squares[:, variable]
            squares[:, variable] = np.maximum(products[:, variable, variable], floor)
            row = products[:, variable] / np.sqrt(squares[:, variable])[:, None]
            products -= row[:, :, None] * row[:, None, :]
        return squares

    def deviances(self) -> Floats:
        """The REML deviances (ratios, v): (k - f) log RSS + log |V| + log |F'V^-1 F|.

        The variables before each one are among its regressors. Each of them adds the log of its own
        RSS to log |F'V^-1 F|, as that RSS is its Cholesky pivot.
        See docs/methods.md, "What the effects share".
        """
        log_rss = np.log(self.residual_squares())
        df = [self._residual_df(variable) for variable in range(self._variables)]
        of_earlier = np.cumsum(log_rss, axis=1) - log_rss
        return df * log_rss + self._log_determinants[:, None] + of_earlier

    @property
    def deviance(self) -> float:
        """The sum of the variables' deviances, each at its own most likely ratio."""
        return float(self.deviances().min(axis=0).sum())

    def evidence(self) -> Floats:
        """The likelihood-ratio statistics (v, candidates) for freeing each candidate, by variable.

        Each is -(k - f - 1.5) log(1 - R2) for the squared partial correlation R2, at the variable's
        most likely ratio. It is about chi-square(1) for a control that does not stand out.
        See docs/methods.md, "What the effects share".
        """
        evidence = []
        for variable, best_ratio in enumerate(self.deviances().argmin(axis=0)):
            r2 = np.minimum(self._partial_r2(variable, best_ratio), 1 - CANCELLED)
            evidence.append(-(self._residual_df(variable) - _BARTLETT) * np.log1p(-r2))
        return np.array(evidence)

    def new_among(self, candidates: Positions) -> Positions:
        """A largest set of these candidates that is independent, also of those in F."""
        columns = self._columns[:, self._variables + candidates]
        beyond = less_projection(columns, span(self._columns[:, self._freed]))
        return candidates[independent_columns(beyond, column_lengths(columns), _INDEPENDENT)]

    def joint_evidence(self, candidates: Positions) -> Floats:
        """The likelihood-ratio statistics (v,) for freeing c independent candidates together.

        Each is -(k - f - 1 - c / 2) log(1 - R2), as in `evidence`, and is about chi-square(c).
        """
        residuals, whiteners = self.residuals()
        best_ratios = self.deviances().argmin(axis=0)
        evidence = np.zeros(self._variables)
        for variable, whitener in enumerate(whiteners.T):
            best = best_ratios[variable]
            rss = self.residual_squares()[best, variable]
            if is_rounding(rss, beside=self._total_squares[best, variable], rule=SOLVED**2):
                continue
            given = span(whitener[:, None] * self._columns[:, [*self._freed, *range(variable)]])
            columns = unit_columns(
                whitener[:, None] * self._columns[:, self._variables + candidates]
            )
            basis = orthonormal_basis(less_projection(columns, given), SOLVED)
            r2 = min(float(column_squares(mul(basis.T, residuals[:, variable]))), 1 - CANCELLED)
            df = self._residual_df(variable) - 1 - len(candidates) / 2
            evidence[variable] = -df * np.log1p(-r2)
        return evidence

    def _partial_r2(self, variable: int, ratio_position: int) -> Floats:
        """The squared partial correlations (candidates,) of one variable with the candidates.

        They are taken under V^-1 at one of the ratios, given F and the variables before this one.
        A candidate that those span gets 0, and so do all if they fit the variable exactly.
        """
        products = self._products[ratio_position].copy()
        squares = self._squares[ratio_position].copy()
        totals = self._total_squares[ratio_position]
        for earlier in range(variable):
            pivot = max(products[earlier, earlier], CANCELLED * totals[earlier])
            row = products[earlier] / np.sqrt(pivot)
            products -= np.outer(row[: self._variables], row)
            squares -= row**2

        r2 = np.zeros(len(squares))
        rss = products[variable, variable]
        if not is_rounding(rss, beside=totals[variable], rule=SOLVED**2):
            # Stricter than `span`, so that what is freed is sure to count as independent there.
            independent = ~is_rounding(squares, beside=totals, rule=10 * SPANNED)
            np.divide(products[variable] ** 2, squares * rss, out=r2, where=independent)
        return r2[self._variables :]

    def residuals(self) -> tuple[Floats, Floats]:
        """The variables' whitened residuals (rows, v), and the diagonals (rows, v) of V^(-1/2).

        Each variable has its own most likely ratio, and is regressed on F and the variables before
        it. Its residual is the last vector of a QR, so it has length one and either sign.
        """
        best_ratios = self.deviances().argmin(axis=0)
        whiteners = np.sqrt(self._precisions[best_ratios].T)
        residuals = []
        for variable, whitener in enumerate(whiteners.T):
            regressors_and_variable = self._columns[:, [*self._freed, *range(variable + 1)]]
            basis = np.linalg.qr(whitener[:, None] * regressors_and_variable)[0]
            residuals.append(basis[:, -1])
        return np.column_stack(residuals), whiteners


def likeliest_ratio(data: Coordinates) -> float:
    """The ratio g, on the grid of signal shares, with the least deviance for the first variable."""
    ratios = Shares(data.positive).ratios_at_logits(_LOGITS)
    deviances = MixedModel(data, ratios=ratios).deviances()[:, 0]
    return float(ratios[deviances.argmin()])


def variance_components(data: Coordinates) -> tuple[float, float]:
    """REML's (signal, noise) for one variable whose coordinates have variances signal * s + noise.

    The ratio g is taken to its optimum between 1e-8 / max(s) and 1e8 / min(s), over the positive s,
    and not just to a grid. Then noise = RSS / k, and signal = g * noise. Without a positive
    eigenvalue, all of the variable is noise.
    See docs/methods.md, "Prediction and REML".
    """
    positive = data.positive
    if len(positive) == 0 or not data.rows.any():
        return 0.0, float(np.sum(data.rows**2)) / data.count

    def deviances(ratios: Floats) -> Floats:
        return MixedModel(data, ratios=ratios).deviances()[:, 0]

    lowest = 1 / _SEARCH_RANGE / positive.max()
    highest = _SEARCH_RANGE / positive.min()
    ratio = minimize(deviances, np.geomspace(lowest, highest, _SEARCH_POINTS))
    rss = MixedModel(data, ratios=np.array([ratio])).residual_squares().item()
    noise = rss / data.count
    return ratio * noise, noise


def reml_noise(fit: Fit) -> float:
    """REML's estimate of the noise variance in y ~ N(T tau, signal * W W' + noise * I).

    An interpolating fit has no residual to show the noise, so only unequal eigenvalues tell it from
    the signal. The result is then NaN if they are all equal, and 0 if the likelihood keeps rising
    as the noise vanishes. See docs/methods.md, "Prediction and REML".
    """
    design = fit.design
    values, vectors = design.spectrum()
    if not design.df_resid and np.ptp(values) <= EQUAL_EIGENVALUES * values.max():
        return np.nan
    along = mul(vectors.T, fit.partialled)[:, None]
    rss = column_squares(fit.null).reshape(1, 1)
    data = Coordinates.of(values, along, rss, len(values) + design.df_resid)
    signal, noise = variance_components(data)
    if not design.df_resid and noise <= _NO_NOISE * signal * values.min():
        return 0.0
    return noise
