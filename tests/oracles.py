"""Slow, literal implementations that share no code with the package, and designs to try."""

from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

import numpy as np
from numpy.linalg import inv, pinv
from scipy import optimize, stats
from scipy.linalg import null_space

from hdreg import HDOLS


def assert_close(actual, expected, tolerance=1e-9):
    """Relative to the largest expected entry, with NaN in the same places.

    Two results that are empty or all NaN would agree whatever was computed, and so are refused.
    """
    expected = np.asarray(expected, dtype=float)
    assert not np.isnan(expected).all(), "there is no number to compare"
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0) or 1.0
    assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=tolerance * scale)


def assert_standard_normal(statistics):
    """The mean and the mean square, each tested at 0.1%. 120 draws notice errors 30% too small."""
    count = len(statistics)
    assert abs(np.mean(statistics)) < stats.norm.isf(0.0005) / np.sqrt(count)
    lower, upper = stats.chi2.interval(0.999, count)
    assert lower < np.sum(np.square(statistics)) < upper


@dataclass
class Problem:
    y: np.ndarray
    W: np.ndarray
    T: np.ndarray
    weights: np.ndarray | None = None
    ridge: float = 0.0

    @property
    def X(self):
        return np.hstack([self.T, self.W])

    @property
    def root(self):
        return np.ones(len(self.y)) if self.weights is None else np.sqrt(self.weights)

    def fit(self, **options):
        return HDOLS(self.y, self.W, self.T).fit(weights=self.weights, ridge=self.ridge, **options)

    def rows(self, kept):
        weights = None if self.weights is None else self.weights[kept]
        return Problem(self.y[kept], self.W[kept], self.T[kept], weights, self.ridge)

    def without_rows(self, rows):
        return self.rows(np.delete(np.arange(len(self.y)), rows))

    def coefficient_map(self):
        """The matrix that takes y to the coefficients, T's first, by an SVD."""
        W, T = self.W * self.root[:, None], self.T * self.root[:, None]
        Q = null_space(T.T) if T.shape[1] else np.eye(len(T))
        u, s, vt = np.linalg.svd(Q.T @ W, full_matrices=False)
        kept = s > 1e-11 * max(np.abs(W).max(initial=0), 1)
        B = (vt[kept].T * (s[kept] / (s[kept] ** 2 + self.ridge))) @ u[:, kept].T @ Q.T
        return np.vstack([pinv(T) @ (np.eye(len(T)) - W @ B), B]) * self.root

    def solve(self):
        return self.coefficient_map() @ self.y

    def loo_map(self):
        """The matrix that takes y to the LOO residuals, by a refit per row."""
        n, L = len(self.y), np.eye(len(self.y))
        for i in range(n):
            L[i, np.arange(n) != i] = -self.X[i] @ self.without_rows(i).coefficient_map()
        return L


def problem(kind, weighted=False, ridge=0.0, seed=3):
    """Every design has T = [1, D], but for those whose name says otherwise."""
    rng = np.random.default_rng(seed)
    n, q = {"tall": (24, 5), "square": (24, 22), "very wide": (24, 110)}.get(kind, (24, 40))
    W, T = rng.normal(size=(n, q)), np.column_stack([np.ones(n), rng.permutation(n) % 2])
    if kind == "centred":
        W -= W.mean(axis=0)
    elif kind == "repeated rows":
        W[[1, 7, 8]], T[[1, 7, 8]] = W[[0, 6, 6]], T[[0, 6, 6]]
    elif kind == "low rank":
        W = W[:, :9] @ rng.normal(size=(9, q))
    elif kind == "ill conditioned":
        W = np.geomspace(1, 1e-4, n)[:, None] * W
        W = np.linalg.qr(rng.normal(size=(n, n)))[0] @ W
    elif kind == "tall with dummies":
        levels = np.minimum(rng.permutation(n), 4)  # four singletons
        W = np.column_stack([W[:, :3], np.eye(5)[levels]])
    elif kind == "partly estimable":
        W[:, 3:] = W[:, 3:22] @ rng.normal(size=(19, q - 3))
    elif kind == "no intercept":
        T = T[:, 1:]
    elif kind == "no T":
        T = T[:, :0]
    elif kind == "no W":
        W = W[:, :0]
    y = T.sum(axis=1) + W.sum(axis=1) / 5 + rng.normal(size=n)
    return Problem(y, W, T, rng.uniform(0.3, 3, n) if weighted else None, ridge)


WITH_TREATMENT = [
    *("wide", "very wide", "square", "tall", "centred", "repeated rows", "low rank"),
    *("ill conditioned", "tall with dummies", "partly estimable"),
]
KINDS = [*WITH_TREATMENT, "no intercept", "no T", "no W"]
VARIANTS = [(False, 0.0), (True, 0.0), (True, 2.5)]


def paper(y, W, T):
    """Yang and Shen's formulas as printed, but for the denominator of Wc. W has full row rank."""
    n, eye = len(y), np.eye(len(y))
    Wp, G, off_T = pinv(W), inv(W @ W.T), eye - T @ pinv(T)
    beta, tau = pinv(off_T @ W, 1e-12) @ off_T @ y, pinv(Wp @ T) @ Wp @ y
    loo_beta, loo_tau, L = [], [], np.zeros((n, n))
    for i in range(n):
        Wi = Wp - np.outer(Wp[:, i], Wp[:, i]) @ Wp / G[i, i]
        loo_tau.append(pinv(Wi @ T) @ Wi @ y)
        loo_beta.append(W.T @ Wi.T @ (Wi @ y - Wi @ T @ loo_tau[-1]))
        L[i] = G[i] @ (eye - T @ pinv(Wi @ T) @ Wi) / G[i, i]
    GX = inv(W @ W.T + T @ T.T)
    full = GX / GX.diagonal()[:, None]
    residual = Wp - Wp @ T @ pinv(Wp @ T) @ Wp
    sigma2 = [
        np.sum((full @ y) ** 2) / np.sum(full**2),
        np.sum((L @ y) ** 2) / np.sum(L**2),
        np.sum((y - off_T @ W @ beta) ** 2) / T.shape[1],
        np.sum((Wp @ y - Wp @ T @ tau) ** 2) / np.sum(residual**2),
    ]
    return np.r_[tau, beta], L @ y, np.hstack([loo_tau, loo_beta]), sigma2


def exact(y, W, T):
    """Coefficients and LOO residuals of an interpolating fit, in 80-digit arithmetic.

    It uses decimals, whose arithmetic is compiled: mpmath takes eight times as long.
    """
    n, m = T.shape
    y, W, T = (np.frompyfunc(Decimal, 1, 1)(np.asarray(x, dtype=float)) for x in (y, W, T))
    with localcontext(Context(prec=80)):
        system = np.block([[W @ W.T, T], [T.T, np.full((m, m), Decimal(0))]])
        inverse = gauss_jordan_inverse(system)
        solution = inverse[:, :n] @ y
        params = np.concatenate([solution[n:], W.T @ solution[:n]])
        loo = solution[:n] / inverse.diagonal()[:n]
    return params.astype(float), loo.astype(float)


def gauss_jordan_inverse(matrix):
    """The inverse of a square array of decimals, with partial pivoting."""
    n = len(matrix)
    rows = np.hstack([matrix, np.identity(n, dtype=object)])
    for j in range(n):
        pivot = j + np.argmax(np.abs(rows[j:, j]))
        rows[[j, pivot]] = rows[[pivot, j]]
        rows[j] /= rows[j, j]
        others = np.arange(n) != j
        rows[others] -= np.outer(rows[others, j], rows[j])
    return rows[:, n:]


def hard_design(kind, n=30, q=60, seed=4):
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(n, q))
    if kind.startswith("condition"):
        u, _, vt = np.linalg.svd(W, full_matrices=False)
        W = u * np.geomspace(1, 1 / float(kind.split()[1]), n) @ vt
    elif kind == "offset":
        W += 1e6
    elif kind == "one huge column":
        W[:, q // 3] *= 1e9
    elif kind == "every scale":
        W *= 10 ** rng.uniform(-8, 8, q)
    elif kind == "centred and large":
        W = 1e5 * (W - W.mean(axis=0))
    return Problem(rng.normal(size=n), W, np.column_stack([np.ones(n), rng.permutation(n) % 2]))


HARD = [
    *("condition 1e3", "condition 1e6", "condition 1e9", "offset"),
    *("one huge column", "every scale", "centred and large"),
]


def literal_reml(K, y):
    """Slope and noise. The likelihood can have several peaks, so the search starts from several."""

    def deviance(logs):
        covariance = np.exp(logs[0]) * K + np.exp(logs[1]) * np.eye(len(y))
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-12}}
    found = [optimize.minimize(deviance, [start, 0.1], **options) for start in (-9, -5, -2, 2)]
    return np.exp(min(found, key=lambda result: result.fun).x)
