"""The methods of `hdiv` as docs/methods.md states them, with n x n matrices.

Nothing here comes from the package. Every vector carries the roots of the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import inv, lstsq, matrix_rank, pinv, solve
from scipy import stats
from scipy.linalg import null_space

from tests.covariance.oracles import Adjusted, Unadjusted, cells, conventional
from tests.treatment.oracles import (
    first_and_second_way,
    is_constant_within,
    plug_in_lasso,
    residual,
    summing,
)
from tests.treatment.studies import names


@dataclass
class Wanted:
    estimates: np.ndarray
    covariance: Adjusted | Unadjusted
    first_stage: list
    anderson_rubin: Callable  # the p-value of an effect, for one endogenous column
    threshold: float = 10.0
    selected: tuple = ()
    middle_terms: tuple = ()  # the jackknife's M1 and M2


def given_the_others(D, products):
    """Each column less its IV fit on the others, where products[i, j] instruments j by i."""
    for j in range(D.shape[1]):
        others = np.delete(np.arange(D.shape[1]), j)
        yield D[:, j] - D[:, others] @ solve(products[np.ix_(others, others)], products[others, j])


def counted_levels(data):
    """What fixest counts for the absorbed effects: nothing for those nested in the clusters."""
    counted = [x for x in data.absorbed if not any(is_constant_within(w, x) for w in data.ways)]
    return bool(data.absorbed) + sum(len(np.unique(codes)) - 1 for codes in counted)


def controls_metric(data, ridge=0.0):
    """P0: the controls' residual maker if they leave residuals, and else their P."""
    W, Q = data[names("x", data.q)], null_space(data.T.T, 1e-10)
    if data.q < Q.shape[1] and not ridge:
        return residual(np.eye(len(W)), data.T, W)
    return Q @ inv(Q.T @ W @ W.T @ Q + ridge * np.eye(Q.shape[1])) @ Q.T


def with_free(P0, X):
    """The row weights of the free columns X, and the residual operator of that fit."""
    A = solve(X.T @ P0 @ X, X.T @ P0)
    return A, P0 - P0 @ X @ A


def fits_covariance(data, cov_type, A, R, y):
    if cov_type == "nonrobust":
        return Unadjusted(y @ R @ y / np.trace(R) * A @ A.T, np.trace(R) ** 2 / np.sum(R**2))
    if cov_type[-1] in "23":
        return Adjusted(A, R, y, data.ways, jackknife=cov_type[-1] == "3")
    dense = data.T.shape[1] - sum(len(np.unique(codes)) for codes in data.absorbed)
    count = len(A) + data.q + dense - bool(data.absorbed) + counted_levels(data)
    return conventional(A, R @ y, data.ways, count, corrected=cov_type != "HC0")


def two_stage(y, D, Z, P0, covariance):
    """`covariance(A, R, response)` is that of the estimates A @ response."""
    to_pi, first_R = with_free(P0, Z)
    pi, G, K, p = to_pi @ D, Z.T @ P0 @ Z, Z.shape[1], D.shape[1]
    A, R = with_free(P0, Z @ pi)
    tau = A @ y

    def effective_f(column):
        root = np.linalg.cholesky(G).T
        noise = covariance(root @ to_pi, first_R, column).total
        return K / (K - p + 1) * (to_pi @ column) @ G @ (to_pi @ column) / noise

    def anderson_rubin(effect):
        response = y - effect * D[:, 0]
        found, estimates = covariance(to_pi, first_R, response), to_pi @ response
        if K == 1:
            return 2 * stats.t.sf(abs(estimates[0]) / found.variances[0] ** 0.5, found.df[0])
        return found.pvalue(estimates)

    strength = list(map(effective_f, given_the_others(D, pi.T @ G @ pi)))
    return Wanted(tau, covariance(A, R, y - (D - Z @ pi) @ tau), strength, anderson_rubin)


def nagar_bias(y, D, Z, P0):
    to_pi, R = with_free(P0, Z)
    pi, G, K = to_pi @ D, Z.T @ P0 @ Z, Z.shape[1]
    e = y - D @ with_free(P0, Z @ pi)[0] @ y
    shared = D.T @ R @ e / np.trace(R)
    shared *= np.trace(G @ to_pi @ to_pi.T) / K  # 1 in the classical regime
    return (K - D.shape[1] - 1) * solve(pi.T @ G @ pi, shared)


def jackknife_matrices(Z, X, left_out):
    """H and A. Z is standardized, and X holds all the controls."""
    n = len(Z)
    N = residual(np.eye(n), X)
    M = N @ Z
    H = M @ M.T @ inv(M @ M.T + np.sum(M**2) / np.trace(N) * np.eye(n))
    i, j = np.nonzero(np.equal.outer(left_out, left_out))
    theta = np.zeros((n, n))
    theta[i, j] = lstsq(N[np.ix_(i, i)] * N[np.ix_(j, j)], H[i, j], rcond=1e-10)[0]
    return H, H - N @ theta @ N


def jackknife(y, D, Z, X, clusters=None, by_row=False, share=1.0, uncounted=0):
    """`share` is that of the noise which the check finds in the residuals, for the set.

    `uncounted` effects lie within the clusters, and do not inflate the residuals.
    """
    n = len(y)
    H, A = jackknife_matrices(Z, X, np.arange(n) if by_row or clusters is None else clusters)
    N, sums = residual(np.eye(n), X), summing(clusters, n).T
    v, c = N @ D, (n - uncounted) / np.trace(N)
    bread = inv(D.T @ A @ D)
    tau = bread @ D.T @ A @ y
    e = N @ (y - D @ tau)

    def across(a, b):
        """a_g' A_gh b_h for each pair of different clusters."""
        blocks = sums @ (a[:, None] * A * b) @ sums.T
        return blocks - np.diag(blocks.diagonal())

    scores, pairs = sums @ (e[:, None] * (A @ v)), np.array([across(x, e) for x in v.T])
    first, second = c * scores.T @ scores, c**2 * np.einsum("agh,bhg->ab", pairs, pairs)
    middle = first + second if np.linalg.eigvalsh(first + second)[0] > 0 else first
    G = len(sums)
    factor, df = (1, np.inf) if clusters is None else (G / (G - 1), G - 1)

    def statistic(r):
        half = c**2 * np.sum(across(r, r) ** 2)
        other = c * np.sum((sums @ (r * (A @ r))) ** 2) if by_row else half
        return r @ A @ r / np.sqrt(half + other)

    def anderson_rubin(effect):
        df = np.trace(H @ H) ** 3 / np.trace(H @ H @ H) ** 2
        score = share * statistic(N @ (y - effect * D[:, 0]))
        return stats.chi2.sf(df + np.sqrt(2 * df) * score, df)

    def first_stage_f(x):
        """The cross-fit variance takes each group's errors from a first stage without it."""
        if by_row:
            return statistic(x)
        M = residual(N, N @ Z) if 2 * matrix_rank(N @ Z) <= round(np.trace(N)) else N - H
        errors = pinv(M * (sums.T @ sums), 1e-7, hermitian=True) @ M @ x
        variance = 2 * np.sum(across(x, x) * across(errors, errors))
        return x @ A @ x / np.sqrt(variance) if variance > 0 else statistic(x)

    strength = list(map(first_stage_f, given_the_others(v, D.T @ A @ D)))
    covariance = Unadjusted(factor * bread @ middle @ bread, df)
    terms = first, second
    return Wanted(tau, covariance, strength, anderson_rubin, threshold=4.14, middle_terms=terms)


def selection(data, y, endogenous, instruments, select, robust):
    y, D, W, T, n = data[y], data[endogenous], data.W, data.T, len(data.T)
    Z, K, picked = data.standardized(instruments), len(instruments), set()
    clusters = first_and_second_way(data.ways, data.frame[endogenous[0]].to_numpy())[0]

    def r(columns):
        chosen = [plug_in_lasso(x, W, T, clusters) for x in columns.T]
        picked.update(np.concatenate(chosen))
        pairs = zip(columns.T, chosen, strict=True)
        return np.column_stack([residual(x, T, W[:, some]) for x, some in pairs])

    def covariance(A, R, response):
        e, others = R @ response, matrix_rank(T) - 1
        if not robust:
            df = n - len(A) - others
            return Unadjusted(e @ e / df * A @ A.T, df)
        dense = T.shape[1] - 1 - sum(len(np.unique(codes)) for codes in data.absorbed)
        count = len(A) + dense + counted_levels(data) - bool(data.absorbed)  # never the intercept
        return conventional(A, e, data.ways, count, corrected=others > 0)

    def finished(wanted, chosen_instruments):
        if not data.ways:
            wanted.covariance.df[:] = np.inf
        wanted.selected = (*chosen_instruments, *(f"x{at + 1}" for at in sorted(picked)))
        return wanted

    if select == "controls":
        return finished(two_stage(r(y[:, None])[:, 0], r(D), r(Z), np.eye(n), covariance), ())

    both = np.hstack([Z, W])
    chosen = [plug_in_lasso(column, both, T, clusters) for column in D.T]
    noise = np.column_stack([residual(x, T, both[:, c]) for x, c in zip(D.T, chosen, strict=True)])
    chosen = np.unique(np.concatenate(chosen))
    if select == "instruments":
        N = residual(np.eye(n), T, W)
        final_y, final_D, final_Z = N @ y, N @ D, N @ (D - noise)
    else:
        final_y, final_Z = r(y[:, None])[:, 0], r(D - noise)
        final_D = final_Z + noise
        picked.update(chosen[chosen >= K] - K)
        N = residual(np.eye(n), T, W[:, sorted(picked)])
    A = pinv(final_Z.T @ final_D) @ final_Z.T
    errors = covariance(A, np.eye(n), final_y - final_D @ A @ final_y)

    def largest_score(x):
        scores = (N @ Z).T * (N @ x)

        def squares(codes):
            return np.sum((scores @ summing(codes, n)) ** 2, axis=1)

        variances = list(map(squares, data.ways or [None]))
        if len(data.ways) == 2:
            variances.append(sum(variances) - squares(cells(*data.ways)))
        return np.max(scores.sum(axis=1) ** 2 / np.max(variances, axis=0))

    wanted = Wanted(
        A @ final_y,
        errors,
        list(map(largest_score, given_the_others(D, final_Z.T @ final_Z))),
        lambda effect: K * stats.chi2.sf(largest_score(y - effect * D[:, 0]), 1),
        threshold=10 + stats.chi2.isf(0.05 / K, 1) - stats.chi2.isf(0.05, 1),
    )
    return finished(wanted, [instruments[at] for at in chosen[chosen < K]])
