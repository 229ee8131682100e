"""The ATE and the ATT as docs/methods.md states them, with every interaction formed.

Nothing here comes from the package. Every vector carries the roots of the weights.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.linalg import inv, matrix_rank, pinv, slogdet
from scipy import special

from tests.covariance.oracles import Adjusted, matrix_power
from tests.treatment import oracles
from tests.treatment.oracles import StudentEffect, orth, residual, summing
from tests.treatment.studies import Study


@dataclass(frozen=True)
class Binary(Study):
    """Two fifths are treated, and the gain follows two controls and `age`."""

    @property
    def frame(self):
        frame = super().frame
        D = 1.0 * (frame.D.quantile(0.6) < frame.D)
        gain = 1 + 2 * frame.x1 / frame.x1.std() + 2 * frame.x5 / frame.x5.std() + frame.age
        return frame.assign(y=frame.y - frame.D + D * gain, D=D)


class Setting:
    """The rows, the target and the clusters. `T` has a dummy for every absorbed level."""

    def __init__(self, data, estimand):
        self.data, self.estimand, self.T = data, estimand, data.T
        self.root, self.treated = np.sqrt(data.weights), data.frame.D.to_numpy() == 1
        self.first, self.second = oracles.first_and_second_way(data.ways, 1.0 * self.treated)
        self.sums = summing(self.first, len(self.root))
        self.arms = [~self.treated, self.treated][: 2 if estimand == "ate" else 1]
        self.smaller = self.treated if self.treated.mean() <= 0.5 else ~self.treated
        members = self.treated | (estimand == "ate")
        for arm in self.arms:
            members = members & np.isclose(residual(self.T.T, self.T[arm].T), 0).all(axis=0)
        self.shares = members * data.weights / (members @ data.weights)

    def variance(self, scores, adjusted=None):
        second = oracles.second_way_variance(scores, self.first, self.second)[0]
        return np.sum(((scores if adjusted is None else adjusted) @ self.sums) ** 2) + second

    def sampling_variance(self, effects):
        return self.variance(self.shares * (effects - self.shares @ effects))

    def df(self, a):
        """From the effective number of rows or clusters in the check on errors."""
        if self.first is None:
            return np.sum(a**2) ** 2 / np.sum(a**4) - 1
        relative = self.root / np.sqrt(a**2 @ self.root**2 / (a @ a))
        counts = []
        for way in (way for way in (self.first, self.second) if way is not None):
            sums = summing(way, len(a))
            variances = a**2 @ sums + ((a * relative) @ sums) ** 2 / 4
            counts.append(variances.sum() ** 2 / np.sum(variances**2))
        return min(counts) - 1

    def predictions(self, X):
        """Each arm's matrix from the weighted y to every row's unweighted prediction."""
        plain = np.diag(1 / self.root)
        maps = [plain @ X @ pinv(X * arm[:, None], 1e-11) for arm in self.arms]
        return maps if len(maps) == 2 else [*maps, plain]

    def row_weights(self, X):
        untreated, treated = self.predictions(X)
        return self.shares @ (treated - untreated)

    def centred(self, columns):
        modifiers = columns / self.root[:, None]
        return modifiers - self.shares @ modifiers

    def interacted(self, modifiers, T):
        return residual((self.root * self.smaller)[:, None] * modifiers, T)

    def free_interactions(self, X, covariates):
        """(modifiers, columns) for the free terms X: the groups' dummies, then `covariates`."""
        if 2 * (matrix_rank(X) - 1) <= self.smaller.sum():
            modifiers = self.centred(orth(X))
        else:
            modifiers = self.centred(covariates)
        # Only the combinations that do not vanish on the smaller arm.
        modifiers = modifiers @ orth(np.round(self.interacted(modifiers, X), 12).T)
        columns = self.interacted(modifiers, X)
        if 2 * (matrix_rank(X) - 1) > self.smaller.sum():
            spare = min(arm.sum() - matrix_rank(X[arm]) for arm in self.arms)
            groups = X[:, : X.shape[1] - covariates.shape[1]]
            weights = self.row_weights(X if spare >= covariates.shape[1] else groups)
            summary = residual(residual(self.data["D"], X), residual(weights, X))
            modifiers = np.column_stack([modifiers, 0 * summary])
            columns = np.column_stack([columns, summary])
        return modifiers, columns


def by_arm(setting, controls, y, power=-0.5):
    X, t, sums = np.hstack([setting.T, controls]), setting.shares, setting.sums
    untreated, treated = setting.predictions(X)
    effects, a = (treated - untreated) @ y, setting.row_weights(X)
    scores = t * (effects - t @ effects)
    adjusted = scores * (1 - sums @ (t @ sums)) ** power
    for arm in setting.arms:
        N = np.diag(1.0 * arm) - X * arm[:, None] @ pinv(X * arm[:, None], 1e-11)
        scores = scores + a * (N @ y)
        adjusted = adjusted + matrix_power(N * (sums @ sums.T), power) @ a * (N @ y)
    return StudentEffect(
        t @ effects, np.sqrt(setting.variance(scores, adjusted)), setting.df(a), []
    )


def pooled(setting, covariates, y):
    """`covariates` are all the columns beside the groups' dummies."""
    groups = setting.T[:, :-1] if setting.data.has_free else setting.T
    X = np.hstack([groups, covariates])
    modifiers, columns = setting.free_interactions(X, covariates)
    everything = np.column_stack([setting.data["D"], columns, X])
    A = pinv(everything, 1e-11)
    errors = Adjusted(A[:1], np.eye(len(y)) - everything @ A, y, setting.data.ways, False)
    effects = modifiers @ A[1 : 1 + columns.shape[1]] @ y
    variance = errors.variances[0] + setting.sampling_variance(effects)
    return StudentEffect(A[0] @ y, np.sqrt(variance), errors.df[0], [])


def selection(setting):
    data = setting.data
    D, y, W, T = data["D"], data["y"], data.W, data.T
    constant = oracles.double_selection(data).selected
    centred = setting.treated - np.average(setting.treated, weights=data.weights)
    gains = centred * residual(y, D, T, W[:, constant])
    selected = np.union1d(constant, oracles.plug_in_lasso(gains, W, T, setting.first)).astype(int)
    return replace(by_arm(setting, W[:, selected], y), selected=list(selected))


def randomized(setting):
    """The effect, and its row weights."""
    data, nothing = setting.data, setting.data.W[:, :0]
    estimate, e, selected, weights = oracles.adjustment(data, setting.row_weights(data.T))
    return replace(by_arm(setting, nothing, e), estimate=estimate, selected=selected), weights


def arcsine(ratios):
    density = np.sqrt(ratios) / (1 + ratios)
    return [(0.0, 0.5), *zip(ratios, 0.5 * density / density.sum(), strict=True)]


@dataclass
class Point:
    log_mass: float
    P: np.ndarray  # the precision, less all that has a flat prior
    slopes: np.ndarray  # from y to the interactions' coefficients: the free ones, then the others
    variances: np.ndarray  # of the others
    noise: float


class Mixture:
    """The posterior at one g0, in a basis Q of what the free terms leave."""

    def __init__(self, y, main, F, Z, strong, kernel, g0):
        self.V0, self.shrunk, self.points = np.eye(len(y)) + g0 * kernel, np.hstack([Z, strong]), []
        flat, f = np.hstack([F, main]), strong.shape[1] - 1
        df = len(y) - flat.shape[1]
        of_strong = arcsine(4.0 ** np.arange(-3, 7)) if f else [(0.0, 1.0)]
        grid = product(arcsine(2.0 ** np.arange(-6, 13)), of_strong, [(0, 0.3), (9, 0.7)])
        for (g1, p1), (g2, p2), (multiple, p3) in grid:
            variances = np.r_[np.full(Z.shape[1], g1), np.full(f, g2), multiple * g1]
            V = self.V0 + self.shrunk * variances @ self.shrunk.T
            precision = inv(V)
            information = flat.T @ precision @ flat
            G = np.linalg.solve(information, flat.T @ precision)
            P = precision - precision @ flat @ G
            deviance = df * np.log(y @ P @ y) + slogdet(V)[1] + slogdet(information)[1]
            slopes = np.vstack([G[: F.shape[1]], (self.shrunk * variances).T @ P])
            log_mass = np.log(p1 * p2 * p3) - deviance / 2
            self.points.append(Point(log_mass, P, slopes, variances, y @ P @ y / df))
        self.evidence = special.logsumexp([point.log_mass for point in self.points])

    def mean(self, statistic):
        return sum(np.exp(x.log_mass - self.evidence) * statistic(x) for x in self.points)


def climbed(at):
    start = at(1.0)
    for step, most in ((3.0, 10), (1 / 3, 6)):
        best, taken = start, 0
        while (
            taken < most and (further := at(step ** (taken + 1))).evidence >= best.evidence + 0.25
        ):
            best, taken = further, taken + 1
        if taken:
            break
    return best


def ridge_fit(x, W, T):
    """REML's ratio for the controls W, as they are scaled."""
    s, coordinates, _ = oracles.directions(W, T, np.eye(len(x)))
    root = oracles.reml(coordinates @ x, np.zeros((len(s), 0)), s)[1]
    return (root[-1] ** -2 - 1) / s[-1]


def adaptive(setting):
    """The effect, and its row weights."""
    data, T, n = setting.data, setting.T, len(setting.T)
    D, y, Q = data["D"], data["y"], oracles.span_and_complement(T)[1]
    W = residual(data.W, T)
    strong = W[:, oracles.AdaptiveModel(data, "D", y).selected]
    strong = strong / np.linalg.norm(strong, axis=0) * np.sqrt(n / max(strong.shape[1], 1))
    W = W * np.sqrt(n) / np.linalg.norm(W)

    d = residual(D, T, strong)
    g = np.clip(ridge_fit(d, W, T), 0.02, 3)
    unexplained = np.linalg.solve(np.eye(n) + g * W @ W.T, d)
    index = (d - unexplained) / np.sqrt(g * d @ unexplained / Q.shape[1])
    free, F = setting.free_interactions(T, T[:, -1:] if data.has_free else T[:, :0])
    weak, few = setting.centred(W), setting.centred(np.column_stack([strong, index]))
    Z, R = setting.interacted(weak, T), setting.interacted(few, T)
    main, z = Q.T @ np.column_stack([D, strong, index]), Q.T @ y
    found = climbed(lambda g0: Mixture(z, main, Q.T @ F, Q.T @ Z, Q.T @ R, Q.T @ W @ W.T @ Q, g0))
    columns, slopes = np.hstack([F, Z, R]), found.mean(lambda x: x.slopes @ z)

    rest = y - columns @ slopes
    model = oracles.AdaptiveModel(data, "D", rest)
    constant = model.effect(rest)
    a = model.row_weights(constant.posterior)
    a = a / (a @ D)

    # Given g1, the error of the weak coefficients alone; and what both kinds take of the noise.
    weak_only = {x.variances[0]: x for x in found.points if not x.variances[Z.shape[1] :].any()}
    ZQ, RQ, parts = Q.T @ Z, Q.T @ R, setting.sums.T @ (setting.shares[:, None] * weak)

    def fitted_df(x):
        alone, of_few = weak_only[x.variances[0]], x.variances[Z.shape[1] :]
        return x.variances[0] * np.sum(ZQ * (alone.P @ ZQ)) + np.sum(RQ * of_few * (x.P @ RQ))

    def unseen(x):
        g1, seen = x.variances[0], ZQ @ parts.T
        return x.noise * (g1 * np.sum(parts**2) - g1**2 * np.sum(seen * (weak_only[g1].P @ seen)))

    def doubt(x):
        u = a @ columns @ x.slopes
        imbalance = (u - a @ Q) @ found.shrunk
        within = x.noise * (u @ found.V0 @ u + imbalance**2 @ x.variances)
        return within + (u @ z - a @ columns @ slopes) ** 2

    taken = min((found.mean(fitted_df) + F.shape[1]) / setting.smaller.sum(), 1)
    u, e = Q @ found.mean(lambda x: a @ columns @ x.slopes), Q @ found.mean(lambda x: x.P @ z)
    robust = [setting.variance(x * e) / np.mean(e**2) for x in (a - u, a, u)]
    tied = robust[0] - robust[1] - robust[2] + 2 * a @ u
    variance = (
        constant.std_error**2 / (1 - taken * a**2 @ setting.smaller / (a @ a))
        + found.mean(doubt) * max(robust[2] / (u @ u), 1)
        + found.mean(lambda x: x.noise) * max(tied, 0)
        + setting.sampling_variance(np.hstack([free, weak, few]) @ slopes)
        + found.mean(unseen)
    )
    widening = constant.widening * np.sqrt(variance) / constant.std_error
    return replace(constant, widening=widening), a - u


def left_out(x, setting, selected, clusters=None):
    """What the selected controls leave of x, less a ridge's prediction from the other rows."""
    W, T = setting.data.W, setting.T
    left, sums = residual(x, T, W[:, selected]), summing(clusters, len(x))
    errors = oracles.prediction_errors(left[:, None], W, T, 1 / ridge_fit(left, W, T), clusters)
    return (residual(np.eye(len(x)), T) * (sums @ sums.T)) @ errors[:, 0]


def gain_with_chance(setting, selected, estimate):
    data, T, root = setting.data, setting.T, setting.root
    D, whole = data["D"], setting.first
    if whole is not None and not oracles.is_constant_within(1.0 * setting.treated, whole):
        whole = None
    chance = np.clip((D - left_out(D, setting, selected, whole)) / root, 0, 1)
    X = np.column_stack([D * chance, D, root * chance, root * chance**2, T, data.W[:, selected]])
    errors, A = left_out(data["y"] - estimate * D, setting, selected), pinv(X, 1e-11)
    e = residual(errors, X) / np.sqrt(1 - np.diag(X @ A))
    df = setting.df(A[0])
    factor = 1 if setting.first is None else (df + 1) / df
    return StudentEffect(A[0] @ errors, np.sqrt(factor * setting.variance(A[0] * e)), df, [])
