"""The jackknife IV estimate (D'A D)^-1 D'A y, for any number of instruments.

Its variance follows Chao, Swanson, Hausman, Newey and Woutersen (2012), its Anderson-Rubin test
Crudu, Mellace and Sandor (2021), and its measure of strength Mikusheva and Sun (2022).
"""

from __future__ import annotations

from functools import cached_property, partial
from itertools import pairwise, product

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import polynomial
from scipy import special

from hdreg.covariance.corrections import Correction
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.iv.estimate import (
    Errors,
    IVEstimate,
    Strength,
    Unidentified,
    given_the_others,
    require_variation,
)
from hdreg.iv.factors import ControlBasis
from hdreg.iv.leave_out import LeaveOut, left_out_errors
from hdreg.iv.ridge_hat import RidgeHat
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.linalg.operators import Complement
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel

_WEAK_BELOW = 4.14  # Mikusheva and Sun's cut for a 5% test to have a size of at most 10%
_MANY_NESTED = 0.15  # effects within clusters, as a share of the rows
_MOST_PAIRS = 2e7  # of rows within a cluster, summed over the clusters


def _can_leave_out(clusters: Array, Z: RawControls) -> bool:
    """Not if they are too large, or if most instruments lie within one, as judges do in courts."""
    if column_squares(1.0 * np.bincount(clusters)) > _MOST_PAIRS:
        return False
    within_one = []
    for part in Z.parts:
        matrix = sp.csc_matrix(part.matrix())
        for start, stop in pairwise(matrix.indptr.tolist()):
            if stop > start:
                stored = slice(start, stop)
                within_one.append(
                    _lies_in_one(matrix.indices[stored], matrix.data[stored], clusters)
                )
    return bool(np.mean(within_one) <= 0.5)


def _lies_in_one(rows: Array, values: Array, clusters: Array) -> bool:
    """Whether a column with these entries is constant outside one cluster, at 0 or any value."""
    if np.ptp(clusters[rows]) == 0:
        return True
    if len(np.unique(clusters[rows])) < clusters.max():  # it is 0 in two clusters, and not in two
        return False
    column = np.zeros(len(clusters))
    column[rows] = values
    # Of two rows from different clusters, one has that constant value.
    for row in (0, np.argmax(clusters != clusters[0])):
        differs = ~is_rounding(np.abs(column - column[row]), beside=np.ptp(column))
        if len(np.unique(clusters[differs])) <= 1:
            return True
    return False


def _residual_inflation(model: ControlModel) -> float:
    """The root of n / tr N, as residuals are too small by what the controls take.

    Effects within the clusters take nothing from the scores. Counting a few errs on the safe side,
    but in a short panel they would widen the interval by up to 41%.
    """
    n, nested = model.design.n, model.nested_effects
    counted = n - nested if nested > _MANY_NESTED * n else n
    return float(np.sqrt(counted / model.design.df_resid))


class Jackknife:
    """The model's controls must leave residuals."""

    def __init__(self, model: ControlModel, Z: RawControls) -> None:
        self._model = model
        design, clusters = model.design, model.clusters
        basis = design.free.basis
        if design.rank:
            basis = np.hstack([basis, design.spectrum()[1]])
        self._basis = basis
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
        self._left_out_errors = partial(left_out_errors, controls, hat, left_out, design.df_resid)
        self._inflation = _residual_inflation(model)

    def estimate(self, y: Array, D: Array) -> IVEstimate:
        design = self._model.design
        beyond_free = design.free.split(D)[0]
        v = design.N.dot(beyond_free)
        left = design.N.dot(design.free.split(y)[0])
        require_variation(v, beyond_free)
        instruments = self._A.dot(v)
        require_variation(instruments, v, SOLVED)
        products = mul(instruments.T, v)
        values = np.linalg.solve(products, mul(instruments.T, left))

        bread = np.linalg.inv(products)
        residual = left - mul(v, values)
        usual = self._usual_covariance(residual, instruments)
        many = usual.correction.factor * self._many_instruments(v, residual)
        meat = usual.matrix(instruments.T)
        if np.isfinite(meat).all() and np.linalg.eigvalsh(meat + many)[0] > 0:  # `many` has no sign
            meat = meat + many
        weights = bread @ instruments.T
        errors = Errors.checked(
            bread @ meat @ bread.T, usual.correction.df, weights, usual, self._model.trust
        )
        statistics = [self._first_stage_f(x) for x in mul(v, given_the_others(products)).T]
        strength = Strength("jackknife F", np.array(statistics), _WEAK_BELOW)
        test = _JackknifeTest(self, left, v[:, 0], errors.widening[0]) if v.shape[1] == 1 else None
        return IVEstimate(values, errors.matrix, errors.df, strength, test, errors.doubts)

    def _usual_covariance(self, residual: Array, instruments: Array) -> Unadjusted:
        """With G clusters it has the factor G / (G - 1), and G - 1 degrees of freedom."""
        model = self._model
        correction = Correction(self._inflation**2)
        if model.clusters is not None:
            G = model.independent_units
            correction = Correction(correction.factor * G / (G - 1), G - 1.0)
        maker = Complement(np.hstack([self._basis, span(instruments)]), model.design.free.effects)
        return Unadjusted(residual, model.clusters, correction, maker)

    def _many_instruments(self, v: Array, residual: Array) -> Array:
        """The further variance of v'A e: the sum over g != h of (v_g' A_gh e_h) (v_h' A_hg e_g)."""
        A = self._A
        noise = A.summed(self._inflation * residual)
        columns = [A.summed(column) for column in v.T]
        pairs = np.array([[A.pairs(a, noise, noise, b) for b in columns] for a in columns])
        return (pairs + pairs.T) / 2

    def _first_stage_f(self, v: Array) -> float:
        """v'A v over the deviation that its noise alone gives it.

        v's own squares hold the instruments' signal too. So Mikusheva and Sun's cross-fit variance
        puts v's leave-out prediction error u in their place: twice the sum over g != h of
        (v_g' A_gh v_h) (u_g' A_gh u_h). That may be negative, and cannot leave out a cluster that
        holds its instruments. Then the larger variance of `polynomials` serves.
        """
        form, plain = self.polynomials(v[:, None])
        variance = plain[0]
        if not self.by_row:
            own = self._A.summed(v)
            errors = self._A.summed(self._left_out_errors(v))
            cross_fit = 2 * self._A.pairs(own, own, errors, errors)
            if form[0] > 0 and is_rounding(abs(cross_fit), beside=variance):  # everyone complies
                return np.inf
            variance = cross_fit if cross_fit > 0 else variance
        return float(form[0] / np.sqrt(variance))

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
    """Anderson and Rubin's test by r'A r, for r = y - tau D beyond the controls.

    `widening` is the factor by which the estimate's check found squared residuals too small.
    """

    def __init__(self, jackknife: Jackknife, y: Array, D: Array, widening: float) -> None:
        self._widening = widening
        self._jackknife = jackknife
        self._scale = EffectScale.of(y, D)
        e, v = self._scale.pair(y, D)
        self._terms = np.column_stack([e, -v])

    @cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        form, variance = self._jackknife.polynomials(self._terms)
        return form, self._widening**2 * variance

    def accepted(self, alpha: float) -> Intervals:
        """The verdict can change only where form^2 = critical^2 variance: a quartic in t."""
        form, variance = self._polynomials
        critical = self._jackknife.critical_value(alpha)

        def accepts(t: float) -> bool:
            deviation = np.sqrt(np.maximum(polynomial.polyval(t, variance), 0.0))
            return bool(polynomial.polyval(t, form) <= critical * deviation)

        quartic = polynomial.polysub(np.convolve(form, form), critical**2 * variance)
        return self._scale.effects(accepted_between(polynomial.polyroots(quartic), accepts))
