"""The jackknife IV estimate (D'A D)^-1 D'A y, for any number of instruments.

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
    Strength,
    Unidentified,
    given_the_others,
    require_variation,
)
from hdreg.iv.factors import ControlBasis
from hdreg.iv.leave_out import LeaveOut
from hdreg.iv.ridge_hat import RidgeHat
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array, column_squares, mul, scale_rows
from hdreg.numerics.rounding import SOLVED
from hdreg.storage.raw_controls import RawControls

_WEAK_BELOW = 4.14  # Mikusheva and Sun's cut for a 5% test to have a size of at most 10%
_MOST_PAIRS = 2e7  # of rows within a cluster, summed over the clusters


def _can_leave_out(clusters: Array, Z: RawControls) -> bool:
    """Not if they are too large, or if most instruments lie within one, as judges do in courts."""
    if column_squares(1.0 * np.bincount(clusters)) > _MOST_PAIRS:
        return False
    within_one = []
    for part in Z.parts:
        matrix = sp.csc_matrix(part.matrix())
        for touched in np.split(clusters[matrix.indices], matrix.indptr[1:-1]):
            if len(touched):
                within_one.append(touched.min() == touched.max())
    return bool(np.mean(within_one) <= 0.5)


class Jackknife:
    """`design` holds the controls alone, and must leave residuals."""

    def __init__(self, design: Factorization, Z: RawControls, clusters: Array | None) -> None:
        self._design = design
        self._clusters = clusters
        basis = design.free.basis
        if design.rank:
            basis = np.hstack([basis, design.spectrum()[1]])
        controls = ControlBasis(design.free.effects, basis)
        hat = RidgeHat.of(design, basis, controls, Z)
        if not np.any(hat.eigenvalues):
            raise Unidentified
        self.rank = len(hat.eigenvalues)
        self._skewness_df = float(np.sum(hat.eigenvalues**2) ** 3 / np.sum(hat.eigenvalues**3) ** 2)
        # Whether single rows are left out, although there are clusters.
        self.by_row = clusters is not None and not _can_leave_out(clusters, Z)
        left_out = np.arange(design.n) if clusters is None or self.by_row else clusters
        self._A = LeaveOut(controls, hat, left_out, clusters)
        self._inflation = np.sqrt(design.n / design.df_resid)

    def estimate(self, y: Array, D: Array) -> IVEstimate:
        design = self._design
        beyond_free = design.free.split(D)[0]
        v = design.N.dot(beyond_free)
        left = design.N.dot(design.free.split(y)[0])
        require_variation(v, beyond_free)
        instruments = self._A.dot(v)
        require_variation(instruments, v, SOLVED)
        products = mul(instruments.T, v)
        values = np.linalg.solve(products, mul(instruments.T, left))

        bread = np.linalg.inv(products)
        covariance = bread @ self._meat(instruments, v, left - mul(v, values)) @ bread.T
        df = np.inf
        if self._clusters is not None:
            df = float(self._clusters.max())
            covariance *= (df + 1) / df
        statistics = [self._statistic(x) for x in mul(v, given_the_others(products)).T]
        strength = Strength("jackknife F", np.array(statistics), _WEAK_BELOW)
        test = _JackknifeTest(self, left, v[:, 0]) if v.shape[1] == 1 else None
        return IVEstimate(values, covariance, df, strength, test)

    def _meat(self, instruments: Array, v: Array, residual: Array) -> Array:
        """The variance of v'A e: the usual sum of squared scores, and a term for many instruments,

        the sum over g != h of (v_g' A_gh e_h) (v_h' A_hg e_g).
        """
        A = self._A
        e = self._inflation * residual
        scores = A.by_cluster(scale_rows(e, instruments))
        usual = mul(scores.T, scores)
        noise = A.summed(e)
        columns = [A.summed(self._inflation * column) for column in v.T]
        many = np.array([[A.pairs(a, noise, noise, b) for b in columns] for a in columns])
        total = usual + (many + many.T) / 2
        return total if np.linalg.eigvalsh(total)[0] > 0 else usual  # the second term has no sign

    def _statistic(self, r: Array) -> float:
        """r'A r over its standard deviation."""
        form, variance = self.polynomials(r[:, None])
        return form[0] / np.sqrt(variance[0])

    def polynomials(self, terms: Array) -> tuple[Array, Array]:
        """The coefficients in t of r'A r and of its variance, for r = the sum of t^i terms[:, i].

        The variance is twice the sum over g != h of (r_g' A_gh r_h)^2. Where a cluster's own pairs
        count too, the sum of its squared scores r_g'(A r)_g takes the place of one half.
        """
        A = self._A
        powers = range(terms.shape[1])
        images = A.dot(terms)
        scores = np.zeros((2 * len(powers) - 1, len(A.by_cluster(terms))))
        for i, j in product(powers, repeat=2):
            scores[i + j] += A.by_cluster(terms[:, i] * images[:, j])

        summed = [A.summed(self._inflation * term) for term in terms.T]
        between = np.zeros(2 * len(scores) - 1)
        known: dict[tuple[int, ...], float] = {}
        for i, j, k, m in product(powers, repeat=4):
            key = min((i, j, k, m), (k, m, i, j), (j, i, m, k), (m, k, j, i))  # these are equal
            if key not in known:
                known[key] = A.pairs(*(summed[at] for at in key))
            between[i + j + k + m] += known[key]
        if not self.by_row:
            return scores.sum(axis=1), 2 * between

        of_scores = np.zeros(len(between))
        for i, j in product(range(len(scores)), repeat=2):
            of_scores[i + j] += self._inflation**2 * scores[i] @ scores[j]
        return scores.sum(axis=1), between + of_scores

    def critical_value(self, alpha: float) -> float:
        """One-sided, from the standardized chi-square with the statistic's skewness."""
        df = self._skewness_df
        return float((special.chdtri(df, alpha) - df) / np.sqrt(2 * df))


class _JackknifeTest:
    """Anderson and Rubin's test by r'A r, for r = y - tau D beyond the controls."""

    def __init__(self, jackknife: Jackknife, y: Array, D: Array) -> None:
        self._jackknife = jackknife
        self._scale = EffectScale.of(y, D)
        e, v = self._scale.pair(y, D)
        self._terms = np.column_stack([e, -v])

    @cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        return self._jackknife.polynomials(self._terms)

    def accepted(self, alpha: float) -> Intervals:
        """The verdict can change only where form^2 = critical^2 variance: a quartic in t."""
        form, variance = self._polynomials
        critical = self._jackknife.critical_value(alpha)

        def accepts(t: float) -> bool:
            deviation = np.sqrt(np.maximum(polynomial.polyval(t, variance), 0.0))
            return bool(polynomial.polyval(t, form) <= critical * deviation)

        quartic = polynomial.polysub(np.convolve(form, form), critical**2 * variance)
        return self._scale.effects(accepted_between(polynomial.polyroots(quartic), accepts))
