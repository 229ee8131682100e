"""Decompositions and sensitivity as docs/methods.md states them, with dense matrices.

Nothing here comes from the package. Every vector carries the roots of the weights.
"""

import numpy as np
from numpy.linalg import inv, pinv, slogdet
from scipy import special

from tests.covariance.oracles import Adjusted, cells, indicators, score_maps
from tests.treatment.oracles import (
    directions,
    first_and_second_way,
    is_constant_within,
    orth,
    random_effect,
    ratios_at,
    residual,
    second_way_variance,
    summing,
)

SHARES = np.sin((np.arange(12) + 0.5) / 12 * np.pi / 2) ** 2


def over_ways(ways, n, variances):
    """Those of one way; for two, the largest of V_1, V_2 and V_1 + V_2 - V_12."""
    each = [variances(codes) for codes in ways or [np.arange(n)]]
    if len(each) == 2:
        each.append(each[0] + each[1] - variances(cells(*ways)))
    return np.max(each, axis=0)


def gelbach(y, D, kept, groups, ways=(), jackknife=False):
    """The contributions and their total, with errors and df under HC2, CR2, HC3 or CR3.

    `kept` has the short model's columns besides D, and `groups` the columns of each group.
    """
    n, omitted = len(y), np.hstack(groups)
    a = residual(D, kept) / (residual(D, kept) @ D)
    R_short, R_long = residual(np.eye(n), D, kept), residual(np.eye(n), D, kept, omitted)
    to_gamma = pinv(R_short @ omitted, 1e-10)
    labels = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
    members = np.column_stack([indicators(labels), np.ones(len(labels))])
    b = (members.T * (a @ omitted)) @ to_gamma
    indexes = omitted @ (members * (to_gamma @ y)[:, None])

    def variances(codes):
        of_impact = score_maps(b, R_long, codes, jackknife) @ y
        of_imbalance = score_maps(a[None], R_short, codes, jackknife)[:, 0] @ indexes
        return np.sum((of_impact + of_imbalance) ** 2, axis=0)

    of_long = Adjusted(b, R_long, y, ways, jackknife).df
    df = np.minimum(of_long, Adjusted(a[None], R_short, y, ways, jackknife).df)
    return b @ y, np.sqrt(over_ways(list(ways), n, variances)), df


class Units:
    """Step 1 of the adaptive effect: cluster means, a random effect, or plain rows."""

    def __init__(self, data, W, T, outcome, clustered=True, benchmark=None):
        D, root = data["D"], np.sqrt(data.weights)
        self.first, self.second = first_and_second_way(data.ways, data.frame.D.to_numpy())
        first = self.first if clustered else None
        self.averaged = first is not None and is_constant_within(data.frame.D, first)
        self.map, self.groups = np.eye(len(D)), first
        if self.averaged:
            members = indicators(first).T
            totals = members @ data.weights
            self.map = members * root / np.sqrt(totals * members.sum(axis=1))[:, None]
            self.groups = None
        covariance = np.eye(len(self.map))
        if self.groups is not None:
            Z = indicators(first) * (root / np.sqrt(data.weights.mean()))[:, None]
            variables = np.column_stack([D, outcome])
            if benchmark is not None:
                variables = residual(variables, T, benchmark)
            covariance = random_effect(variables, W, T, Z)
        self.s, coordinates, self.vectors = directions(self.map @ W, self.map @ T, covariance)
        self.coordinates, self.precision = coordinates @ self.map, coordinates.T @ coordinates
        self.free_leverages = np.sum(orth(self.map @ T) ** 2, axis=1)


class Gls:
    """The regression of z on the independent columns X under the variances 1 + g s."""

    def __init__(self, s, z, X, g):
        self.g, self.V, self.df = g, 1 + g * s, len(s) - X.shape[1]
        information = X.T @ (X / self.V[:, None])
        self.solver = inv(information) @ (X / self.V[:, None]).T
        self.P = np.diag(1 / self.V) - (X / self.V[:, None]) @ self.solver
        self.noise = z @ self.P @ z / self.df
        deviance = self.df * np.log(self.noise) + np.log(self.V).sum() + slogdet(information)[1]
        self.log_likelihood = -deviance / 2


def over_shares(s, z, X):
    """The fit at each share, their posterior probabilities, and the fit at the median."""
    fits = [Gls(s, z, X, g) for g in ratios_at(special.logit(SHARES), s)]
    mass = special.softmax([fit.log_likelihood for fit in fits])
    return fits, mass, fits[np.argmax(np.cumsum(mass) >= 0.5)]


def freed_columns(members, strong, k):
    freed, sizes = strong.copy(), (members & ~strong[:, None]).sum(axis=0)
    for size in sorted(set(sizes)):
        more = freed | members[:, sizes == size].any(axis=1)
        if more.sum() + np.sum(sizes > size) > 0.6 * k:
            break
        freed = more
    return freed


def mixed(data, W, T, labels, strong, effect, confounded=True):
    """The contributions and their total under the mixed model, with errors and df.

    `labels` numbers the group of each column of W. `effect` is (estimate, error, df).
    """
    D, n, q = data["D"], len(W), W.shape[1]
    r, a = data["y"] - effect[0] * D, residual(D, T) / (residual(D, T) @ D)
    units = Units(data, W, T, r)
    s, M, d, z = units.s, *(units.coordinates @ x for x in (W, D, r))
    members, freed = indicators(labels).astype(bool), np.isin(np.arange(q), strong)
    with_total = np.column_stack([members, np.ones(q)])
    L = with_total * (W.T @ a)[:, None]
    if confounded:
        freed = freed_columns(members, freed, len(s))

    def flat(vector):
        by_group = members * (confounded * ~freed * vector)[:, None]
        return orth(np.column_stack([np.eye(q)[:, freed], by_group / np.abs(vector).max()]))

    def to_gamma(H, fit):
        return H @ fit.solver + fit.g * M.T @ fit.P

    rivals = W.T @ a, W.T @ residual(a, T, W[:, freed])
    H = flat((rivals[0] + rivals[1]) / 2)
    fits, mass, median = over_shares(s, z, M @ H)
    A = np.array([to_gamma(H, fit).T @ L for fit in fits])
    estimates = mass @ (z @ A)
    within = [
        fit.noise * (np.sum(x**2, axis=0) + fit.g * np.sum((M.T @ x - L) ** 2, axis=0))
        for fit, x in zip(fits, A, strict=True)
    ]
    of_prediction = mass @ (np.array(within) + (z @ A - estimates) ** 2)
    of_effect = (mass @ (d @ A) * effect[1]) ** 2

    first, second = (to_gamma(x, Gls(s, z, M @ x, median.g)) for x in map(flat, rivals))
    of_direction = (L.T @ (first - second) @ z) ** 2

    gamma = mass @ np.array([to_gamma(H, fit) @ z for fit in fits])
    indexes, R = W @ (with_total * gamma[:, None]), residual(np.eye(n), D, T)
    of_indexes = over_ways(
        data.ways,
        n,
        lambda codes: np.sum((score_maps(a[None], R, codes, False)[:, 0] @ indexes) ** 2, axis=0),
    )
    by_column = np.sum(((residual(W, T).T * a) @ summing(units.first, n)) ** 2, axis=1)
    of_prior = mass @ [fit.g * fit.noise for fit in fits] * (by_column * ~freed) @ with_total

    left = residual(r - W @ gamma, T)
    weights = to_gamma(H, median).T @ L
    ratios, df = np.transpose([sandwich(data, units, median, z, M @ H, x, left) for x in weights.T])
    variances = np.maximum(ratios, 1) * of_prediction + of_direction + of_effect
    df = np.minimum(df, min(Adjusted(a[None], R, r, data.ways, False).df[0], effect[2]))
    errors = np.sqrt(variances + np.maximum(of_indexes, of_prior))
    return estimates, errors, df, a - weights[:, -1] @ units.coordinates


def with_remainder(data, T, wanted, unexplained, of_effect):
    """The `wanted` results, with the variance of the remainder added to that of the total."""
    D = data["D"]
    row_weights = unexplained - of_effect * (unexplained @ D) / (of_effect @ D)
    R = residual(np.eye(len(D)), D, T)
    variance = Adjusted(row_weights[None], R, data["y"], data.ways, False).variances[0]
    return wanted[0], np.append(wanted[1][:-1], np.sqrt(wanted[1][-1] ** 2 + variance)), wanted[2]


def sandwich(data, units, fit, z, X, weights, left):
    """Step 4 of the adaptive effect for one prediction's `weights`: the ratio, and its df."""
    root, S = np.sqrt(fit.V), units.precision
    v, e = units.vectors @ (root * weights), units.vectors @ (root * (fit.P @ z))
    F, sums = units.vectors @ orth(X / root[:, None]), summing(units.groups, len(v))
    by_row = S @ v * e
    scores, information = by_row @ sums, (S @ v * v) @ sums
    h = units.free_leverages + np.sum(F**2, axis=1)
    if units.groups is not None:
        h = 1 / len(scores) + np.sum(((F.T * (S @ v)) @ sums) ** 2, axis=0) / information
    if units.averaged:
        members = indicators(units.first)
        deviations = residual(left, members * np.sqrt(data.weights)[:, None])
        shares = data.weights / (members @ (data.weights @ members))
        by_row = shares * (members @ scores) + (weights @ units.coordinates) * deviations
    C, second_df = second_way_variance(by_row, units.first, units.second)
    variance = C + np.sum(scores**2 / np.maximum(1 - h, 0.1))
    df = min(information.sum() ** 2 / np.sum(information**2), len(scores) - 1, fit.df, second_df)
    return variance / (v @ S @ v * fit.noise), df


def benchmark_strength(data, benchmark, strong, clustered):
    """The partial R2 of the controls at the positions `benchmark`, with D and with y."""
    others = np.delete(data.W, benchmark, axis=1)
    units = Units(data, others, data.T, data["y"], clustered, data.W[:, benchmark])
    freed = data.W[:, np.setdiff1d(strong, benchmark).astype(int)]
    X, F, d, z = (
        units.coordinates @ x for x in (data.W[:, benchmark], freed, data["D"], data["y"])
    )

    def share(target, given):
        fit = over_shares(units.s, target, np.hstack([given, X]))[2]
        before = Gls(units.s, target, given, fit.g).P
        fall = target @ (before - fit.P) @ target
        explained = max(fall - len(benchmark) * fit.noise, 0) / np.trace(before)
        return explained / (explained + fit.noise)

    return share(d, F), share(z, np.column_stack([F, d]))
