"""The sandwiches of docs/methods.md with n x n matrices. Everything carries the weights' roots."""

import numpy as np
from scipy import stats


def indicators(codes):
    return 1.0 * np.equal.outer(codes, np.unique(codes))


def cells(first, second):
    return first * (second.max() + 1) + second


def matrix_power(matrix, power):
    """Of a symmetric matrix, on its range."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-9 * max(values.max(), 1e-6)
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def is_definite(matrix):
    return np.linalg.eigvalsh(matrix)[0] > 0


def score_maps(A, R, codes, jackknife):
    """For each cluster, the matrix a_g' S_g R_g that takes y to the estimates' scores."""
    maps = []
    for rows in indicators(codes).T.astype(bool):
        if jackknife:
            adjustment = matrix_power(R[np.ix_(rows, rows)], -1)
        else:
            adjustment = matrix_power(R[rows] @ R[rows].T, -0.5)
        maps.append(A[:, rows] @ adjustment @ R[rows])
    return np.array(maps)


def hotelling_df(maps):
    """Pustejovsky and Tipton's eta. For one estimate it is Bell and McCaffrey's df."""
    count = maps.shape[1]
    white = matrix_power(np.einsum("gsi,gti->st", maps, maps), -0.5) @ maps
    total = 0.0
    for s in range(count):
        for t in range(count):
            B = white[:, s].T @ white[:, t]
            total += 2 * np.sum(((B + B.T) / 2) ** 2)
    return count * (count + 1) / total


class Adjusted:
    """HC2, HC3, CR2 or CR3 of the estimates A y, for the residual operator R."""

    def __init__(self, A, R, y, ways, jackknife):
        ways = list(ways) or [np.arange(len(y))]
        self._maps = [score_maps(A, R, codes, jackknife) for codes in ways]
        each = [(maps @ y).T @ (maps @ y) for maps in self._maps]
        self.matrix, self.variances, self._tested = each[0], each[0].diagonal(), list(each)
        self.total = np.trace(each[0])
        if len(ways) == 2:
            shared = score_maps(A, R, cells(*ways), jackknife) @ y
            self.matrix = None  # the manual gives only the variances
            difference = each[0] + each[1] - shared.T @ shared
            self._tested += [difference] if is_definite(difference) else []
            self.variances = np.max([V.diagonal() for V in (difference, *each)], axis=0)
            self.total = max(map(np.trace, (difference, *each)))
        by_way = [[hotelling_df(maps[:, [k]]) for k in range(len(A))] for maps in self._maps]
        self.df = np.min(by_way, axis=0)

    def pvalue(self, estimates):
        count, eta = len(estimates), min(map(hotelling_df, self._maps))
        wald = min(estimates @ np.linalg.solve(V, estimates) for V in self._tested)
        return stats.f.sf((eta - count + 1) / eta * wald / count, count, eta - count + 1)


class Unadjusted:
    """A covariance `matrix` whose estimates all have the same degrees of freedom."""

    def __init__(self, matrix, df):
        self.matrix, self.variances, self.total = matrix, matrix.diagonal(), np.trace(matrix)
        self.df = np.full(len(matrix), float(df))

    def pvalue(self, estimates):
        wald = estimates @ np.linalg.solve(self.matrix, estimates)
        return stats.f.sf(wald / len(estimates), len(estimates), self.df[0])


def conventional(A, residuals, ways, coefficients, corrected=True):
    """HC0, HC1 or CR1."""
    n = len(residuals)

    def summed(codes):
        scores = (A * residuals) @ indicators(codes)
        return scores @ scores.T

    if not ways:
        factor = n / (n - coefficients) if corrected else 1.0
        return Unadjusted(factor * summed(np.arange(n)), n - coefficients)
    matrix = sum(map(summed, ways)) - (summed(cells(*ways)) if len(ways) == 2 else 0)
    G = min(len(np.unique(codes)) for codes in ways)
    return Unadjusted(G / (G - 1) * (n - 1) / (n - coefficients) * matrix, G - 1)


class Reliability:
    """The check on the unadjusted errors of the estimates A y, for one way of clustering.

    R makes the residuals, and `factor` is the small-sample correction.
    """

    def __init__(self, A, R, codes, factor, df, weights=None, shared=0.25):
        k, n = A.shape
        A = matrix_power(A @ A.T, -0.5) @ A
        weights = np.ones(n) if weights is None else weights
        root = np.sqrt(weights / np.average(weights, weights=np.sum(A**2, axis=0)))
        same = np.eye(n) if codes is None else np.equal.outer(codes, codes)
        noise = np.eye(n) + (codes is not None) * shared * np.outer(root, root) * same
        total = A @ noise @ A.T
        self.share = factor * np.trace(A @ (same * (R @ noise @ R.T)) @ A.T) / np.trace(total)

        white = matrix_power(total, -0.5) @ A
        parts = [(white * rows) @ noise @ (white * rows).T for rows in np.unique(same, axis=0)]
        self.effective = k * (k + 1) / sum(np.trace(S @ S) + np.trace(S) ** 2 for S in parts)
        v = np.linalg.eigh(sum(S @ S for S in parts))[1][:, -1]
        self.weakest = 1 / sum((v @ S @ v) ** 2 for S in parts)
        self.df = self.effective - k + 1
        self.factor = self.share * self.df / self.effective
        self.size = stats.f.sf(self.factor * stats.f.isf(0.05, k, df), k, self.df)
