"""The three effects as docs/methods.md states them: dense matrices, refits and plain quadrature.

Nothing here comes from the package. Every vector carries the roots of the weights.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import lstsq, matrix_rank, pinv, slogdet
from scipy import special, stats
from scipy.optimize import brentq
from sklearn.linear_model import Lasso

from tests.covariance.oracles import Adjusted, cells, indicators, matrix_power

REML_LOGITS = [-5, -4, -3, *np.arange(-2, 2.6, 0.5), *np.arange(3, 15.1, 1.5)]
RIDGE_LOGITS = [-9, -5, -4, -3, -2, -1, 0, 1, 2, 4, 7]


def span_and_complement(columns):
    """Orthonormal bases. Older SciPy's `orth` and `null_space` take no empty matrix."""
    if columns.shape[1] == 0:
        return columns, np.eye(len(columns))
    vectors, values, _ = np.linalg.svd(columns)
    return np.hsplit(vectors, [np.sum(values > 1e-10 * values.max())])


def orth(columns):
    return span_and_complement(columns)[0]


def residual(x, *regressors):
    basis = orth(np.column_stack(regressors))
    return x - basis @ (basis.T @ x)


@dataclass
class StudentEffect:
    estimate: float
    std_error: float
    df: float
    selected: list

    def conf_int(self, alpha):
        # Older SciPy's own t quantile has only nine digits.
        t = brentq(lambda t: stats.t.sf(t, self.df) - alpha / 2, 0, 1e3, xtol=1e-14)
        half = t * self.std_error
        return [self.estimate - half, self.estimate + half]

    @property
    def pvalue(self):
        return 2 * stats.t.sf(abs(self.estimate) / self.std_error, self.df)


def is_constant_within(values, codes):
    return all(np.ptp(values[codes == code]) < 1e-12 for code in np.unique(codes))


def first_and_second_way(ways, treatment):
    if len(ways) < 2:
        return (ways[0] if ways else None), None
    coarser, finer = sorted(ways, key=lambda codes: len(np.unique(codes)))
    if is_constant_within(coarser, finer):
        return coarser, None
    return (coarser, finer) if is_constant_within(treatment, coarser) else (finer, coarser)


def second_way_variance(scores, first, second):
    """C, and the limit on the degrees of freedom."""
    if second is None:
        return 0.0, np.inf
    H = len(np.unique(second))
    own, shared = (np.sum((scores @ indicators(x)) ** 2) for x in (second, cells(first, second)))
    return max(H / (H - 1) * own - shared, 0.0), H - 1


def summing(codes, n):
    return np.eye(n) if codes is None else indicators(codes)


def plug_in_lasso(y, W, T, clusters):
    """The positions of the selected columns."""
    y, X, sums = residual(y, T), residual(W, T), summing(clusters, len(y))
    level = 1.1 * stats.norm.isf(0.1 / np.log(sums.shape[1]) / (2 * W.shape[1]))
    selected = np.argsort(-np.abs(X.T @ y) / np.linalg.norm(X, axis=0))[:5]
    for round in range(15):
        e = residual(y, X[:, selected])
        penalties = level * np.linalg.norm((X.T * e) @ sums, axis=1) / (2 if round == 0 else 1)
        lasso = Lasso(1 / len(y), fit_intercept=False, tol=1e-12, max_iter=10**5)
        before, selected = selected, np.flatnonzero(lasso.fit(X / penalties, y).coef_)
        if len(selected) == 0 or (round > 0 and np.array_equal(before, selected)):
            break
    return selected


def double_selection(data):
    D, y, W, T, n = data["D"], data["y"], data.W, data.T, len(data.T)
    first, second = first_and_second_way(data.ways, data.frame.D.to_numpy())
    selected = np.union1d(*(plug_in_lasso(x, W, T, first) for x in (D, y)))
    controls = np.hstack([T, W[:, selected]])
    v, e, p = residual(D, controls), residual(y, D, controls), matrix_rank(controls)
    C, second_df = second_way_variance(v * e, first, second)
    factor, df = n / (n - p), np.inf
    if first is not None:
        G = len(np.unique(first))
        effects = indicators(first) * np.sqrt(data.weights)[:, None]
        if np.allclose(residual(effects, T), 0):
            p -= G - 1
        factor, df = G / (G - 1) * (n - 1) / (n - p - 1), min(G - 1, second_df)
    variance = factor * (np.sum(((v * e) @ summing(first, n)) ** 2) + C) / (v @ v) ** 2
    return StudentEffect(v @ y / (v @ v), np.sqrt(variance), df, list(selected))


def ratios_at(logits, s):
    """The g with these logits of the signal share."""
    s = s[s > 0]
    logs = np.linspace(-np.log(s.max()) - 25, -np.log(s.min()) + 35, 160)
    signal = np.outer(np.exp(logs), s)
    table = np.log(np.mean(signal / (1 + signal), axis=1) / np.mean(1 / (1 + signal), axis=1))
    return np.exp(np.interp(logits, table, logs))


def directions(W, T, covariance):
    """s, the matrix that takes a column to its coordinates, and its right inverse."""
    Q = span_and_complement(T)[1]
    whiten = matrix_power(Q.T @ covariance @ Q, -0.5) @ Q.T
    s, vectors = np.linalg.eigh(whiten @ W @ W.T @ whiten.T)
    s[s < 1e-11 * s.max()] = 0.0
    return s, vectors.T @ whiten, pinv(vectors.T @ whiten)


def reml(x, F, s):
    """The least deviance on the grid, and the whitener there."""
    found = []
    for g in ratios_at(REML_LOGITS, s):
        root = (1 + g * s) ** -0.5
        white = root[:, None] * F
        rss = np.sum((root * x - white @ lstsq(white, root * x, rcond=None)[0]) ** 2)
        determinants = np.log(1 + g * s).sum() + slogdet(white.T @ white)[1]
        found.append(((len(x) - F.shape[1]) * np.log(rss) + determinants, root))
    return min(found, key=lambda pair: pair[0])


def evidence(variables, W, s, freed, j):
    """For freeing each control, in the j-th variable. All are coordinates."""
    F = np.hstack([W[:, freed], variables[:, :j]])
    root = reml(variables[:, j], F, s)[1][:, None]
    x, candidates = (residual(root * a, root * F) for a in (variables[:, [j]], W))
    r2 = (x[:, 0] @ candidates) ** 2 / np.sum(x**2) / (np.sum(candidates**2, axis=0) + 1e-12)
    return -(len(s) - F.shape[1] - 1.5) * np.log(1 - r2)


def free_strong_controls(variables, W, s, tested):
    freed, cut = [], stats.chi2.isf(0.2 / W.shape[1], len(tested))
    while len(freed) < (len(s) - 2 - variables.shape[1]) // 4:
        total = sum(evidence(variables, W, s, freed, j) for j in tested)
        if total.max() <= cut:
            break
        freed.append(int(total.argmax()))
    return sorted(freed)


def random_effect(variables, W, T, Z):
    """The covariance of the noise at the chosen kappa."""
    Q, best = span_and_complement(T)[1], (np.inf, None)
    for kappa in (0, 0.25, 1, 4, 16, 64):
        covariance = np.eye(len(T)) + kappa * Z @ Z.T
        s, coordinates, _ = directions(W, T, covariance)
        X, determinant = coordinates @ variables, slogdet(Q.T @ covariance @ Q)[1]
        deviance = sum(reml(X[:, j], X[:, :j], s)[0] + determinant for j in range(X.shape[1]))
        if deviance >= best[0] - 1e-9:
            break
        best = deviance, covariance
    return best[1]


def conditional(d, z, a_s, b_s, rho):
    """Given (a, b, rho): log likelihood, tau's mean and variance, w, z's slopes, sy / sD."""
    k = len(d)
    sD = np.sqrt(np.mean(d**2 / (1 + a_s), axis=-1, keepdims=True))
    per_d = rho * np.sqrt(a_s * b_s) / (1 + a_s) / sD
    x, w = per_d * d, 1 / (1 + b_s - rho**2 * a_s * b_s / (1 + a_s))

    def inner(u, v):
        return np.einsum("...k,...k,...k->...", w, u, v)[..., None]

    dd = inner(d, d)
    z_left, x_left = (u - d * inner(d, u) / dd for u in (z, x))
    zz, zx = inner(z_left, z_left), inner(z_left, x_left)
    theta = (zx + np.sqrt(zx**2 + 4 * zz * (k - 1))) / (2 * zz)
    c, gap = k - 1 + theta**2 * zz, theta * z_left - x_left
    log = (k - 1) * np.log(theta) - k * np.log(sD) - np.log(c * dd) / 2 - inner(gap, gap) / 2
    log += np.log(w / (1 + a_s)).sum(axis=-1, keepdims=True) / 2
    mean = inner(d, z - x / theta) / dd
    variance = (1 / dd + inner(d, x) ** 2 / dd**2 * (1 / c + 1 / (2 * k))) / theta**2
    return (
        log[..., 0],
        mean[..., 0],
        variance[..., 0],
        w,
        mean + per_d / theta,
        1 / (theta * sD)[..., 0],
    )


@dataclass
class Posterior:
    mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    angle: np.ndarray  # of the treatment's share, from 0 to 1
    weight: np.ndarray  # of each direction
    slope: np.ndarray
    squared: np.ndarray  # whether s^2 takes the place of s
    log_noise_ratio: np.ndarray

    def quantile(self, level):
        sd = np.sqrt(self.variance)
        ends = (self.mean - 9 * sd).min(), (self.mean + 9 * sd).max()
        return brentq(lambda t: self.mass @ special.ndtr((t - self.mean) / sd) - level, *ends)


def posterior(d, z, s, cells=(18, 18, 10), hidden=(0, 0)):
    """By the midpoint rule over the whole range of the three angles."""
    first, second, third = ((np.arange(count) + 0.5) / count for count in cells)
    rho = np.r_[-1, 2 * np.sin(np.pi / 2 * third) ** 2 - 1, 1]
    share_a, share_b = np.sin(np.pi / 2 * first) ** 2, np.sin(np.pi / 2 * second) ** 2
    prior_b = stats.beta.pdf(share_b, 0.85, 0.85) / stats.arcsine.pdf(share_b)
    prior = np.outer(prior_b, np.r_[0.3, np.full(len(third), 0.4 / len(third)), 0.3])
    parts = []
    for power, probability in ((1, 0.9), (2, 0.1)):
        shifted = s**power + hidden[power - 1]
        b_s = np.outer(ratios_at(special.logit(share_b), s**power), shifted)[:, None, :]
        for angle, a in zip(first, ratios_at(special.logit(share_a), s**power), strict=True):
            log, mean, variance, w, slope, ratio = conditional(d, z, a * shifted, b_s, rho[:, None])
            log += np.log(probability * prior)
            parts.append((log, mean, variance, np.full(log.shape, angle), w, slope, np.log(ratio)))
    log, mean, variance, angle, w, slope, ratio = map(np.array, zip(*parts, strict=True))
    mass = special.softmax(log).ravel()
    w, slope = w.reshape(len(mass), -1), slope.reshape(len(mass), -1)
    weight = (mass / w.sum(axis=1)) @ w
    squared = np.arange(len(mass)) >= len(mass) / 2
    return Posterior(
        mass,
        mean.ravel(),
        variance.ravel(),
        angle.ravel(),
        weight,
        mass @ slope,
        squared,
        ratio.ravel(),
    )


@dataclass
class AdaptiveEffect:
    posterior: Posterior
    widening: float
    df: float
    selected: list

    @property
    def estimate(self):
        return self.posterior.quantile(0.5)

    def conf_int(self, alpha):
        factor = self.widening * stats.t.isf(alpha / 2, self.df) / stats.norm.isf(alpha / 2)
        ends = np.array([self.posterior.quantile(p) for p in (alpha / 2, 1 - alpha / 2)])
        return self.estimate + factor * (ends - self.estimate)

    @property
    def std_error(self):
        return np.ptp(self.conf_int(0.05)) / (2 * stats.t.isf(0.025, self.df))


class AdaptiveModel:
    """Steps 1 and 2, for the `treatment` and then the other `variables`.

    `given` takes the place of the search: a matrix of columns for each choice. `gap_odds` has
    each control's weight of gaps over that of its other rows.
    """

    def __init__(self, data, treatment, variables, given=None, gap_odds=0.0):
        self._first, self._second = first_and_second_way(data.ways, data.frame[treatment].values)
        first, root = self._first, np.sqrt(data.weights)
        self._data, self._treatment = data, data[treatment]
        self._units, self._groups = np.eye(len(root)), first
        variables, W, T = np.column_stack([data[treatment], variables]), data.W, data.T
        self.averaged = first is not None and is_constant_within(data.frame[treatment], first)
        if self.averaged:
            members = indicators(first).T
            totals = members @ data.weights
            means = members * root / totals[:, None]
            self._units = np.sqrt(totals / members.sum(axis=1))[:, None] * means
            self._groups, (variables, W, T) = None, (self._units @ x for x in (variables, W, T))
        covariance = np.eye(len(T))
        if self._groups is not None:
            Z = indicators(first) * (root / np.sqrt(data.weights.mean()))[:, None]
            covariance = random_effect(variables, W, T, Z)
        self.has_random_effect = not np.array_equal(covariance, np.eye(len(T)))

        s, coordinates, vectors = directions(W, T, covariance)
        tested = range(variables.shape[1])
        self.selected = free_strong_controls(coordinates @ variables, coordinates @ W, s, tested)
        freed, self._choices = orth(coordinates @ W[:, self.selected]), len(self.selected)
        if given is not None:
            freed, self._choices = orth(coordinates @ self._units @ np.hstack(given)), len(given)
        squares = np.sum(residual(data.W, data.T) ** 2, axis=0)
        squares *= s.sum() / squares.sum()
        self._hidden = [np.sum(gap_odds * squares**power) / len(s) for power in (1, 2)]
        s, rotation, _ = directions(coordinates @ W, freed, np.eye(len(s)))
        largest = np.argsort(-s)[: np.count_nonzero(s) // 10]
        self.factors = largest[s[largest] > 5 * s[s > 0].mean()]
        kept = np.delete(rotation, self.factors, axis=0)
        self.s, self._coordinates = np.delete(s, self.factors), kept @ coordinates @ self._units
        self._vectors, self._precision = vectors @ kept.T, coordinates.T @ coordinates
        self._F = vectors @ np.hstack([freed, rotation[self.factors].T])
        self._leverage = np.sum(orth(np.hstack([T, self._F])) ** 2, axis=1)
        self.d = self._coordinates @ self._treatment

    def _row_scores(self, outcome, scores, row_weights):
        data, members = self._data, indicators(self._first)
        r = residual(outcome, self._treatment, data.T, data.W[:, self.selected])
        deviations = residual(r, members * np.sqrt(data.weights)[:, None])
        shares = data.weights / (members @ (data.weights @ members))
        return shares * (members @ scores) + row_weights * deviations

    def a_block_stands_out(self, outcome):
        W = self._data.W
        variables = np.column_stack([self.d, self._coordinates @ outcome])
        blocks = self.s[:, None] * (self._coordinates @ W)
        total = sum(evidence(variables, blocks, self.s, [], j) for j in range(2))
        return total.max() > stats.chi2.isf(0.2 / W.shape[1], 2)

    def row_weights(self, found):
        return self._coordinates.T @ (found.weight * self.d)

    def effect(self, outcome, cells=(18, 18, 10)):
        d, z, k, S = self.d, self._coordinates @ outcome, len(self.s), self._precision
        found = posterior(d, z, self.s, cells, self._hidden)
        v, e = (self._vectors @ (np.sqrt(found.weight) * x) for x in (d, z - found.slope * d))
        sums = summing(self._groups, len(v))
        scores, information = (S @ v * e) @ sums, (S @ v * v) @ sums
        h, by_row = self._leverage, S @ v * e
        if self._groups is not None:
            h = 1 / len(scores) + np.sum(((self._F.T * (S @ v)) @ sums) ** 2, axis=0) / information
        if self.averaged:
            by_row = self._row_scores(outcome, scores, self.row_weights(found))
        C, second_df = second_way_variance(by_row, self._first, self._second)
        sandwich = C + np.sum(scores**2 / np.maximum(1 - h - information / (v @ S @ v), 0.1))
        ratio = (k - 1) / (v @ S @ v) / (e @ S @ e) * sandwich
        df = min(information.sum() ** 2 / np.sum(information**2), len(scores) - 1, k - 1, second_df)
        widening = np.sqrt(max(ratio, 1) * (1 + 1.5 * self._choices / k))
        return AdaptiveEffect(found, widening, df, self.selected)


def adaptive(data, cells=(18, 18, 10)):
    return AdaptiveModel(data, "D", data["y"]).effect(data["y"], cells)


def prediction_errors(Y, W, F, ridge, clusters):
    """Of each row or cluster, from a ridge regression on the others that leaves F free."""
    errors, kernel = np.empty(Y.shape), W @ W.T
    for rows in summing(clusters, len(Y)).T.astype(bool):
        others = ~rows
        precision = np.linalg.inv(kernel[np.ix_(others, others)] + ridge * np.eye(others.sum()))
        weighted = F[others].T @ precision
        free = pinv(weighted @ F[others], 1e-12, hermitian=True) @ weighted @ Y[others]
        penalized = kernel[np.ix_(rows, others)] @ precision @ (Y[others] - F[others] @ free)
        errors[rows] = Y[rows] - F[rows] @ free - penalized
    return errors


def adjustment(data, v):
    """For the contrast v: the estimate, its residual, the freed controls and the row weights."""
    D, y, W, T, n = data["D"], data["y"], data.W, data.T, len(data.T)
    first = first_and_second_way(data.ways, data.frame.D.to_numpy())[0]
    sums, Pi = summing(first, n), residual(np.eye(n), T)
    s, coordinates, _ = directions(W, T, np.eye(n))
    freed = free_strong_controls(coordinates @ np.column_stack([D, y]), coordinates @ W, s, [1])
    F = np.hstack([T, W[:, freed]])
    charge = np.sqrt(1 + 5 / sums.shape[1] + 5 * len(freed) / n)

    tau = v @ y / (v @ D)
    best = tau, Pi @ (y - tau * D), [], v / (v @ D)
    least = np.sum(((v * best[1]) @ sums) ** 2)
    for g in ratios_at(RIDGE_LOGITS, directions(W, F, np.eye(n))[0]):
        L = (Pi * (sums @ sums.T)) @ prediction_errors(np.eye(n), W, F, 1 / g, first)
        c, tau = v @ L @ D / (v @ D), v @ L @ y / (v @ L @ D)
        e = charge * Pi @ L @ (y - tau * D)
        loss = np.sum(((v * e) @ sums) ** 2) / min(c, 1) ** 2
        if 0.5 < c < 2 and loss < least:
            best, least = (tau, e / c, freed, v @ L / (v @ L @ D)), loss
    return best


def randomized(data):
    D, T = data["D"], data.T
    v = residual(D, T)
    estimate, e, selected, _ = adjustment(data, v)
    errors = Adjusted(v[None] / (v @ v), residual(np.eye(len(T)), D, T), e, data.ways, False)
    return StudentEffect(estimate, np.sqrt(errors.variances[0]), errors.df[0], selected)
