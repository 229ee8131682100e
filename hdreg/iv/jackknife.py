"""The jackknife IV estimate D'A y / D'A D, for any number of instruments.

Its variance, its measure of strength and its Anderson-Rubin test follow Chao, Swanson, Hausman,
Newey and Woutersen (2012) and Mikusheva and Sun (2022). Residuals are scaled by sqrt(n / tr N).
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import polynomial
from scipy import special

from hdreg.iv.estimate import (
    IVEstimate,
    Pieces,
    Scale,
    Strength,
    Unidentified,
    accepted_between,
    partial_combinations,
    require_variation,
)
from hdreg.iv.leave_out import Controls, LeaveOut, ridge_hat, shrinkage
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.solve import factorize
from hdreg.numerics.blas import Array, column_squares, mul, scale_rows
from hdreg.storage.raw_controls import RawControls

WEAK_BELOW = 4.14  # Mikusheva and Sun's cut for a 5% test to have a size of at most 10%
_MOST_PAIRS = 2e7  # of rows within a cluster, summed over the clusters


def _holds_instruments(Z: RawControls, clusters: Array) -> bool:
    """Whether most instruments are zero outside one cluster, as judges are under their courts."""
    inside = []
    for part in Z.parts:
        matrix = sp.csc_matrix(part.matrix())
        spans = np.split(clusters[matrix.indices], matrix.indptr[1:-1])
        inside += [span.min() == span.max() for span in spans if len(span)]
    return bool(np.mean(inside) > 0.5)


class Jackknife:
    """`design` holds the controls alone, and must leave residuals."""

    def __init__(self, design: Factorization, Z: RawControls, clusters: Array | None) -> None:
        free, n = design.free, design.n
        basis = np.hstack([free.basis, design.spectrum()[1]]) if design.rank else free.basis
        T, weights = scale_rows(1 / free.root, basis), free.root**2 if free.weighted else None
        self._design, self._clusters = design, clusters
        controls = Controls(free.effects, basis)
        if Z.sparse and design.df_resid > Z.q:
            prepared = PreparedControls(Z, FreeColumns(T, weights, free.effects), standardize=True)
            scale = prepared.scale * (PartialledControls(prepared).squares > 0)
            columns = sp.csr_matrix(sp.diags(free.root) @ Z.matrix() @ sp.diags(scale))
            mix, shares = ridge_hat(controls, columns, design.df_resid)
        else:
            values, columns = factorize(Z, T, weights, True, free.effects).spectrum()
            shares = shrinkage(values, design.df_resid)
            mix = sp.diags(np.sqrt(shares), shape=(len(shares) + controls.width, len(shares)))
            mix = mix.tocsr()
        self.rank = len(shares)
        if not np.any(shares):
            raise Unidentified
        self._skewness_df = float(np.sum(shares**2) ** 3 / np.sum(shares**3) ** 2)
        self.by_row = clusters is not None and (
            column_squares(1.0 * np.bincount(clusters)) > _MOST_PAIRS
            or _holds_instruments(Z, clusters)
        )  # whether single rows are left out, although there are clusters
        left_out = np.arange(n) if clusters is None or self.by_row else clusters
        self._A = LeaveOut(controls, columns, mix, left_out, clusters)
        self._inflation = np.sqrt(n / design.df_resid)

    def residuals(self, values: Array) -> Array:
        return self._design.N.dot(self._design.free.split(values)[0])

    def answer(self, y: Array, D: Array) -> IVEstimate:
        A, left, v = self._A, self.residuals(y), self.residuals(D)
        require_variation(v, self._design.free.split(D)[0])
        require_variation(image := A.dot(v), v, 1e-16)
        products = mul(image.T, v)
        estimates = np.linalg.solve(products, mul(image.T, left))
        e = self._inflation * (left - mul(v, estimates))
        scores = A.summed(scale_rows(e, image))
        noise, sides = A.side(e), [A.side(self._inflation * column) for column in v.T]
        own = mul(scores.T, scores)
        middle = own + [[A.pairs(a, noise, noise, b) for b in sides] for a in sides]
        if np.linalg.eigvalsh(middle + middle.T)[0] <= 0:  # the second sum has no sign
            middle = own
        df = np.inf if self._clusters is None else float(self._clusters.max())
        inverse = np.linalg.inv(products)
        covariance = inverse @ (middle + middle.T) @ inverse.T / 2 * (1 + 1 / df)
        statistics = []
        for column in mul(v, partial_combinations(products)).T:
            form, variance = self.polynomials(column, np.zeros(0))
            statistics.append(form[0] / np.sqrt(variance[0]))
        strength = Strength("jackknife F", np.array(statistics), WEAK_BELOW)
        test = _AndersonRubin(self, left, v[:, 0]) if v.shape[1] == 1 else None
        return IVEstimate(estimates, covariance, df, strength, test)

    def polynomials(self, e: Array, v: Array) -> tuple[Array, Array]:
        """The coefficients in t of r'A r and of its variance, for r = e - t v; or for e alone."""
        A, vectors = self._A, np.column_stack([e, -v] if len(v) else [e])
        count, images = vectors.shape[1], A.dot(vectors)
        scores = np.zeros((2 * count - 1, len(A.summed(e))))
        for i, j in product(range(count), repeat=2):
            scores[i + j] += A.summed(vectors[:, i] * images[:, j])
        sides = [A.side(self._inflation * vector) for vector in vectors.T]
        variance, known = np.zeros(4 * count - 3), {}
        for i, j, k, m in product(range(count), repeat=4):
            if self.by_row:  # a cluster's own pairs count too, and the scores hold them
                k, m = m, k
            key = min((i, j, k, m), (k, m, i, j), (j, i, m, k), (m, k, j, i))
            if key not in known:
                known[key] = A.pairs(*(sides[at] for at in key))
            variance[i + j + k + m] += known[key] * (1 if self.by_row else 2)
        if self.by_row:
            for i, j in product(range(len(scores)), repeat=2):
                variance[i + j] += self._inflation**2 * scores[i] @ scores[j]
        return scores.sum(axis=1), variance

    def critical_value(self, alpha: float) -> float:
        """One-sided, from the chi-square law with the statistic's skewness."""
        df = self._skewness_df
        return float((special.chdtri(df, alpha) - df) / np.sqrt(2 * df))


class _AndersonRubin:
    def __init__(self, model: Jackknife, y: Array, D: Array) -> None:
        self._model, self._scale, self._data = model, Scale.of(y, D), (y, D)

    @cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        return self._model.polynomials(*self._scale.pair(*self._data))

    def accepted(self, alpha: float) -> Pieces:
        (form, variance), critical = self._polynomials, self._model.critical_value(alpha)

        def accepts(t: float) -> bool:
            deviation = np.sqrt(np.maximum(polynomial.polyval(t, variance), 0.0))
            return bool(polynomial.polyval(t, form) <= critical * deviation)

        edges = polynomial.polyroots(
            polynomial.polysub(np.convolve(form, form), critical**2 * variance)
        )
        return self._scale.restored(accepted_between(edges, accepts))
