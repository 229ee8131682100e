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
        self.matrix, self.variances = each[0], each[0].diagonal()
        if len(ways) == 2:
            shared = score_maps(A, R, cells(*ways), jackknife) @ y
            self.matrix = None  # the manual gives only the variances
            difference = each[0] + each[1] - shared.T @ shared
            self.variances = np.max([V.diagonal() for V in (difference, *each)], axis=0)
        by_way = [[hotelling_df(maps[:, [k]]) for k in range(len(A))] for maps in self._maps]
        self.df = np.min(by_way, axis=0)

    def pvalue(self, estimates):
        count, eta = len(estimates), hotelling_df(self._maps[0])
        wald = estimates @ np.linalg.solve(self.matrix, estimates)
        return stats.f.sf((eta - count + 1) / eta * wald / count, count, eta - count + 1)


class Unadjusted:
    """A covariance `matrix` whose estimates all have the same degrees of freedom."""

    def __init__(self, matrix, df):
        self.matrix, self.variances = matrix, matrix.diagonal()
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
