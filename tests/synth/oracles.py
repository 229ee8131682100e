"""The manual's formulas for hdsynth, with dense inverses, loops and a refit for each donor."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
from numpy.linalg import inv, pinv
from scipy import optimize, special, stats

from hdreg.synth.prior import prior_scale  # test_ridge.py checks it against the density


def simplex(A, b, penalty=0.0):
    """Wolfe's method, until the conditions for a minimum hold. The least penalty breaks ties."""
    Q = (A - b[:, None]).T @ (A - b[:, None])
    typical = Q.diagonal().mean() or 1.0
    Q = Q / typical + max(penalty / typical, 1e-9) * np.eye(len(Q))
    w = np.eye(len(Q))[Q.diagonal().argmin()]
    while (Q @ w).min() < w @ Q @ w - 1e-14:
        support = (w > 0) | (np.arange(len(Q)) == (Q @ w).argmin())
        while True:
            target = np.zeros(len(Q))
            target[support] = np.linalg.solve(Q[support][:, support] + 1, np.ones(support.sum()))
            target /= target.sum()
            if (target >= 0).all():
                break
            steps = np.where(target < 0, w / np.where(target < 0, w - target, 1), np.inf)
            w = w + steps.min() * (target - w)
            support[steps.argmin()] = False
        w = target
    return w


@dataclass
class Cohort:
    gaps: np.ndarray  # treated units x later periods
    weights: np.ndarray
    placebos: np.ndarray
    noise: np.ndarray
    period_weights: np.ndarray  # earlier x later periods
    variances: np.ndarray | float = 1.0
    own_variance: float = 1.0
    extrapolation: float = 0.0
    has_bias: bool = False


def _refitted(predict, donors, treated, earlier, later, **more):
    """`predict` takes donors and units to the units' gaps and the weights."""
    placebos, noise = [], []
    for j in range(len(donors)):
        gaps, w, _ = predict(np.delete(donors, j, axis=0), donors[[j]])
        placebos.append(gaps[0])
        noise.append(gaps[0] / np.sqrt(1 + w @ w))
    gaps, w, of_periods = predict(donors, treated)
    return Cohort(gaps, w, np.array(placebos), np.array(noise), of_periods, **more)


def sc(donors, treated, earlier, later):
    def predict(donors, units):
        w = simplex(donors[:, earlier].T, units[:, earlier].mean(axis=0))
        levels = centred(units[:, earlier].mean(axis=1))
        gaps = (units - w @ donors)[:, later] - levels[:, None]
        return gaps, w, np.zeros((len(earlier), len(later)))

    return _refitted(predict, donors, treated, earlier, later)


def centred(values):
    return values - values.mean(axis=0)


def sdid(donors, treated, earlier, later):
    """Algorithm 1 of Arkhangelsky and others (2021)."""

    def predict(donors, units):
        before = donors[:, earlier]
        zeta = (len(units) * len(later)) ** 0.25 * np.diff(before).std(ddof=1)
        own = units[:, earlier].mean(axis=0)
        w = simplex(centred(before.T), centred(own), zeta**2 * len(earlier))
        of_periods = simplex(centred(before), centred(donors[:, later].mean(axis=1)))
        apart = units - w @ donors
        gaps = apart[:, later] - (apart[:, earlier] @ of_periods)[:, None]
        return gaps, w, np.outer(of_periods, np.ones(len(later)))

    return _refitted(predict, donors, treated, earlier, later)


def interpolator(donors, treated, earlier, later):
    """Each unit on the donors and a free intercept, over the earlier periods."""

    def predict(donors, units):
        inverse = pinv(centred(donors[:, earlier].T), rcond=1e-11)
        w = inverse @ centred(units[:, earlier].T)
        apart = units - w.T @ donors
        gaps = apart[:, later] - apart[:, earlier].mean(axis=1, keepdims=True)
        changes = donors[:, later] - donors[:, earlier].mean(axis=1, keepdims=True)
        return gaps, w.mean(axis=1), 1 / len(earlier) + inverse.T @ changes

    return _refitted(predict, donors, treated, earlier, later, has_bias=True)


def _relative(squares, donors, periods):
    squares = squares + 1e-6 * squares[:donors].mean()
    return (4 + periods * squares / stats.gmean(squares[:donors])) / (4 + periods)


def _robustly_centred(rows):
    precisions = 1 / _relative((centred(rows) ** 2).sum(axis=1), len(rows), rows.shape[1])
    return np.average(rows, axis=0, weights=precisions), precisions


def ridge_regression(x, z, precisions, prior, cross):
    """The intercept and the slopes, and the inverse of their normal equations."""
    X = np.column_stack([np.ones(len(x)), x])
    inverse = inv(X.T @ np.diag(precisions) @ X + np.pad(prior, (1, 0)))
    return inverse @ (X.T @ np.diag(precisions) @ z + np.pad(cross, ((1, 0), (0, 0)))), inverse


def ridge(donors, treated, earlier, later):
    (count, periods), k = donors.shape, len(earlier) - 1
    size = np.sqrt(np.mean(centred(np.diff(donors)) ** 2))
    differences = np.diff(donors) / size
    centre, precisions = _robustly_centred(differences)
    Psi = prior_scale((differences - centre) * np.sqrt(precisions)[:, None])
    levels = np.tri(periods, periods - 1, -1)  # from differences
    to_x, to_z = np.diff(levels[earlier], axis=0), levels[later] - levels[earlier[-1]]
    prior, cross = to_x @ Psi @ to_x.T, to_x @ Psi @ to_z.T
    everyone = np.diff(np.vstack([donors, treated])) / size
    x, z = everyone @ to_x.T, everyone @ to_z.T

    v = np.ones(len(x))
    if k:
        apart = x - _robustly_centred(x[:count])[0]
        v = _relative(np.diag(apart @ inv(prior) @ apart.T), count, k)
    p = np.minimum(max(v[count:].mean(), 1) / v[:count], 1)

    X = np.column_stack([np.ones(len(x)), x])
    own = X[count:].mean(axis=0)

    def under(c):
        b, inverse = ridge_regression(x[:count], z[:count], p, c * prior, c * cross)
        loo = np.zeros((count, len(later)))
        for j in range(count):
            rest = np.delete(np.arange(count), j)
            loo[j] = (
                z[j] - X[j] @ ridge_regression(x[rest], z[rest], p[rest], c * prior, c * cross)[0]
            )
        leverages = p * np.diag(X[:count] @ inverse @ X[:count].T)
        return b, loo, p * (X[:count] @ inverse @ own), leverages, own @ inverse @ own

    strengths = np.logspace(-1, 3, 13)
    errors = np.array([p @ under(c)[1].mean(axis=1) ** 2 for c in strengths])
    fits = [under(c * (count / len(treated) + 1) / (count + 1)) for c in strengths]
    odds = (errors / errors.min()) ** (-count / 4)
    b, loo, w, leverages, own_leverage = (
        np.average(part, axis=0, weights=odds) for part in zip(*fits, strict=True)
    )
    identity = np.eye(len(earlier))
    return Cohort(
        size * (z - X @ b)[count:],
        w,
        size * loo,
        size * loo * np.sqrt((1 - leverages) / v[:count] ** 0.75)[:, None],
        identity[:, [-1]] + np.diff(identity, axis=0).T @ b[1:],
        v[:count] ** 0.75,
        np.mean(v[count:] ** 0.75),
        own_leverage - np.sum(w**2 / p),
    )


@dataclass
class Block:
    date: int
    members: np.ndarray
    donors: np.ndarray
    earlier: list
    later: list
    fit: Cohort


def _block(method, Y, adoption, date, earlier, later, stop):
    members, donors = np.flatnonzero(adoption == date), np.flatnonzero(adoption >= stop)
    fit = globals()[method](Y[donors, :stop], Y[members, :stop], earlier, later)
    return Block(date, members, donors, earlier, later, fit)


def blocks_after(method, Y, adoption):
    """`adoption` is the number of periods for a unit that is never treated."""
    dates = np.unique(adoption).tolist()
    return [
        _block(method, Y, adoption, date, [*range(date)], [*range(start, stop)], stop)
        for date in dates[:-1]
        for start, stop in pairwise(dates)
        if start >= date
    ]


def blocks_before(method, Y, adoption, held_out):
    """`held_out` takes a date of adoption to a run of periods."""
    blocks = []
    for date, stop in pairwise(np.unique(adoption).tolist()):
        later = [period for period in held_out(date) if period >= 0]
        if later:
            earlier = [*range(later[0])]
            if method == "interpolator" or not earlier:
                earlier += range(date - 1, later[-1], -1)
            blocks.append(_block(method, Y, adoption, date, earlier, later, stop))
    return blocks


def satterthwaite(parts):
    parts = [(value, df) for value, df in parts if value]
    whole = sum(value for value, _ in parts)
    return whole, whole**2 / sum(value**2 / df for value, df in parts)


def shares_of(blocks, chosen):
    """Each block with the shares of its later periods, if `chosen(date, period)` has any."""
    counts = [np.array([len(b.members) * chosen(b.date, t) for t in b.later]) for b in blocks]
    cells = sum(map(sum, counts))
    return [(b, own / cells) for b, own in zip(blocks, counts, strict=True) if own.any()]


def synthetic_mean(blocks, chosen=lambda date, period: True, of_controls=(0, 1)):
    """The estimate, its variance and its degrees of freedom."""
    shares = shares_of(blocks, chosen)
    dates = {b.date for b, _ in shares}
    by_unit = [sum(b.fit.gaps @ s for b, s in shares if b.date == date) for date in dates]
    spreads = [(gaps.var(ddof=1) / len(gaps), len(gaps) - 1) for gaps in by_unit if len(gaps) > 1]
    own_df = sum(df for _, df in spreads)
    own_share = own_df / (own_df + 3)

    terms, shrunken = np.zeros((2, len(shares), len(shares)))
    for (i, (b, s)), (j, (c, r)) in product(enumerate(shares), repeat=2):
        both, in_b, in_c = np.intersect1d(b.donors, c.donors, return_indices=True)
        influence = [x.fit.weights * np.sqrt(x.fit.variances) for x in (b, c)]
        factor = influence[0][in_b] @ influence[1][in_c]
        if b.date == c.date:
            from_donors = 1 - own_share if len(b.members) > 1 else 1
            factor += (
                from_donors * np.sqrt(b.fit.own_variance * c.fit.own_variance) / len(b.members)
            )
            factor += np.sqrt(b.fit.extrapolation * c.fit.extrapolation)
        products = (b.fit.noise @ s)[in_b] @ (c.fit.noise @ r)[in_c]
        terms[i, j] = factor * products / len(both)
        shrunken[i, j] = factor * products / np.sqrt(len(b.donors) * len(c.donors))
    bias = sum(b.fit.placebos.mean(axis=0) @ s for b, s in shares if b.fit.has_bias)
    donors = np.array([len(b.donors) for b, _ in shares])
    df = 1 / np.average(1 / (donors - 1), weights=np.abs(terms).sum(axis=1))
    parts = [(max(terms.sum(), shrunken.sum()) + bias**2, df), of_controls]
    parts += [(own_share * value, df) for value, df in spreads]
    return sum(gaps.mean() for gaps in by_unit), *satterthwaite(parts)


def imputation_map(data, fitted, free=(), penalized=(), ridge=0.0):
    """The matrices that take y to each row's prediction, and to the controls' coefficients."""
    effects = pd.get_dummies(data[["unit", "year"]].astype(str)).to_numpy(float)
    T, W = np.hstack([data[list(free)].to_numpy(float), effects]), data[list(penalized)].to_numpy()
    root = np.sqrt(data.get("w", 1.0) * np.asarray(fitted, float)).__array__()
    inverse = pinv(T * root[:, None], rcond=1e-11)
    M = np.eye(len(T)) - (T * root[:, None]) @ inverse
    u, s, vt = np.linalg.svd(M @ (W * root[:, None]), full_matrices=False)
    B = vt.T * np.where(s > 1e-9, s / (s**2 + ridge + 1e-300), 0) @ u.T * root
    A = inverse @ (root[:, None] * (np.eye(len(T)) - W @ B))
    return T @ A + W @ B, np.vstack([A[: len(free)], B])


def _made_up(squares, shares):
    """By dense matrices: what centring leaves of the variance of a weighted mean."""
    if not len(shares):
        return 0.0, 0.0, 0.0
    shares = shares[shares > 1e-12] / shares.sum()
    deviations = np.diag(shares) @ (np.eye(len(shares)) - shares)
    visible = np.sum(deviations**2) / np.sum(shares**2)
    effective = np.sum(shares**2) ** 2 / np.sum(shares**4)
    return (squares / visible if 0 < visible < 0.9 else squares), effective - 1, visible


def imputed_mean(data, fitted, chosen, cluster="unit", residuals=None, **controls):
    """The estimate, its variance and its degrees of freedom."""
    fitted, chosen = np.asarray(fitted), np.asarray(chosen)
    gap_map = np.eye(len(data)) - imputation_map(data, fitted, **controls)[0]
    shares = np.asarray(data.get("w", 1.0) * chosen) / np.sum(data.get("w", 1.0) * chosen)
    gaps = gap_map @ data.y.to_numpy()
    effect, a = shares @ gaps, shares @ gap_map
    e = gaps if residuals is None else residuals
    rows = data.assign(score=a * (e - effect * chosen), share=shares, size=np.abs(a), a=a, e=e)
    sums = rows.groupby(cluster)[["score", "share", "size"]].sum()
    treated, donors = sums[sums.share > 0], sums[sums.share == 0]
    of_donors, df, _ = _made_up(np.sum(donors.score**2), donors["size"].to_numpy())
    own, own_df, visible = _made_up(np.sum(treated.score**2), treated.share.to_numpy())
    parts = [(of_donors, max(df, 1)), (own, max(own_df, 1))]
    if visible < 0.9:
        share = own_df / (own_df + 3)
        placebos = imputed_placebos(rows, fitted, cluster)
        counts = placebos.count()
        implied = np.sum((placebos**2).mean() * (counts - 1) / counts)
        parts[1:] = [(share * own, max(own_df, 1)), ((1 - share) * implied, counts.min() - 1)]
    return effect, *satterthwaite(parts)


def imputed_placebos(rows, fitted, cluster):
    """Donors x treated clusters: the treated units' weights over time on a donor's residuals."""
    rows = rows.assign(w=rows.get("w", 1.0))
    cells = rows[fitted].assign(e=rows.e * rows.w).groupby([cluster, "year"])[["e", "w"]].sum()
    means = (cells.e / cells.w).unstack()
    own = rows[rows.groupby("unit").share.transform("sum") > 0]
    means = means.drop(own[cluster].unique(), errors="ignore")
    columns = {}
    for name, path in own.groupby([cluster, "year"]).a.sum().unstack(fill_value=0).iterrows():
        gaps = 0
        for side in (path[path > 1e-14], path[path < -1e-14]):
            seen = means[side.index].notna() @ side / side.sum()
            gaps += means[side.index].fillna(0) @ side / seen.where(seen >= 0.75 - 1e-12)
        columns[name] = gaps * gaps.count() / (gaps.count() - 1)
    return pd.DataFrame(columns)


def row(estimate, variance, df):
    """As in by_time: the effect, its error and its interval."""
    quantile = optimize.brentq(lambda t: special.stdtr(df, t) - 0.975, 1, 20)  # old ppf is rough
    half = quantile * np.sqrt(variance)
    return [estimate, np.sqrt(variance), estimate - half, estimate + half]


COLUMNS = ["effect", "std_error", "ci_lower", "ci_upper"]


def reported(sy):
    return [sy.estimate, sy.std_error, *sy.conf_int()]
