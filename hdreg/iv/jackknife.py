"""The jackknife IV estimate (D'A D)^-1 D'A y, for any number of instruments.

N is the residual maker of the controls. A (n, n) is the instruments' ridge hat matrix H, adjusted
so that it annihilates the controls and its diagonal blocks vanish: see `leave_out.py`. For the p
endogenous columns D, write v = N D and e = N (y - D tau). The factor c = n / tr N makes up for the
noise that the controls take. Sums over g and h run over clusters, or over rows if there are none.

Its variance follows Chao, Swanson, Hausman, Newey and Woutersen (2012), its Anderson-Rubin test
Crudu, Mellace and Sandor (2021), and its measure of strength Mikusheva and Sun (2022).
See docs/methods.md, "The jackknife".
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
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel

_WEAK_BELOW = 4.14  # Mikusheva and Sun's cut for a 5% test to have a size of at most 10%
_MANY_NESTED = 0.15  # effects within clusters, as a share of the rows
_MOST_PAIRS = 2e7  # of rows within a cluster, summed over the clusters


def _can_leave_out(clusters: Integers, Z: RawControls) -> bool:
    """Whether the jackknife can leave out whole clusters, and not just single rows.

    It cannot if their squared sizes sum to over 2e7, as their blocks are then too large to hold.
    Nor can it if over half of the instruments vary within one cluster only, as judges' dummies do
    in courts: the other clusters say nothing about those.
    """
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


def _lies_in_one(rows: Positions, values: Floats, clusters: Integers) -> bool:
    """Whether a column is constant outside one cluster, at 0 or at any other value.

    The column has these `values` at these `rows`, and 0 elsewhere. `clusters` (n,) has the codes.
    """
    if np.ptp(clusters[rows]) == 0:
        return True
    # If it is 0 throughout two clusters, and has entries in two others, no constant serves.
    if len(np.unique(clusters[rows])) < clusters.max():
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
    """The factor sqrt(c) = sqrt(n / tr N) that makes up for what the controls take of the noise.

    Effects within the clusters take nothing from the scores, so they are deducted from n if they
    exceed 15% of it. Counting a few errs on the safe side, but in a short panel they would widen
    the interval by up to 41%. See docs/methods.md, "The jackknife".
    """
    n, nested = model.design.n, model.nested_effects
    counted = n - nested if nested > _MANY_NESTED * n else n
    return float(np.sqrt(counted / model.design.df_resid))


class Jackknife:
    """The jackknife estimator for the instruments Z, given controls that leave residuals.

    `rank` counts the independent instruments beyond the controls of `model`. Raises `Unidentified`
    if there are none.
    """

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
        # (tr H^2)^3 / (tr H^3)^2: a chi-square on this many has the skewness of e'H e.
        self._skewness_df = float(np.sum(hat.eigenvalues**2) ** 3 / np.sum(hat.eigenvalues**3) ** 2)
        # Whether single rows are left out, although there are clusters.
        self.by_row = clusters is not None and not _can_leave_out(clusters, Z)
        left_out = clusters
        if left_out is None or self.by_row:
            left_out = np.arange(design.n)
        self._A = LeaveOut(controls, hat, left_out, clusters)
        self._left_out_errors = partial(left_out_errors, controls, hat, left_out, design.df_resid)
        self._inflation = _residual_inflation(model)

    def estimate(self, y: Floats, D: Floats) -> IVEstimate:
        """The estimate tau = (D'A D)^-1 D'A y, with its covariance, strength and robust test.

        `y` (n,) and `D` (n, p) are unweighted. The estimate is simple IV with the instruments A v.
        Its covariance is (D'A D)^-1 (M1 + M2) (D'A D)^-1, where M1 is the usual sum of squared
        scores, and M2 is what many instruments add. M2 can have either sign, and is left out if the
        sum is not positive definite. Under clusters, `Errors.checked` may widen the result. The
        test is None unless p = 1. Raises `Unidentified` if a column of v or of A v is only
        rounding. See docs/methods.md, "The jackknife".
        """
        design = self._model.design
        partialled = design.free.split(D)[0]
        v = design.N.dot(partialled)
        outcome = design.N.dot(design.free.split(y)[0])
        require_variation(v, partialled)
        instruments = self._A.dot(v)
        require_variation(instruments, v, SOLVED)
        products = mul(instruments.T, v)
        values = np.linalg.solve(products, mul(instruments.T, outcome))

        bread = np.linalg.inv(products)
        residual = outcome - mul(v, values)
        usual = self._usual_covariance(residual, instruments)
        many = usual.correction.factor * self._many_instruments(v, residual)
        meat = usual.matrix(instruments.T)
        if np.isfinite(meat).all() and np.linalg.eigvalsh(meat + many)[0] > 0:
            meat = meat + many
        row_weights = bread @ instruments.T
        errors = Errors.checked(
            bread @ meat @ bread.T, usual.correction.df, row_weights, usual, self._model.trust
        )

        conditional = mul(v, given_the_others(products))
        statistics = [self._first_stage_f(column) for column in conditional.T]
        strength = Strength("jackknife F", np.array(statistics), _WEAK_BELOW)
        test = None
        if v.shape[1] == 1:
            test = _JackknifeTest(self, outcome, v[:, 0], errors.widening[0])
        return IVEstimate(values, errors.matrix, errors.df, strength, test, errors.doubts)

    def _usual_covariance(self, residual: Floats, instruments: Floats) -> Unadjusted:
        """The robust covariance c sum_g (a_g'e_g)^2 of any row weights a, for the `residual` e.

        With G clusters it has the further factor G / (G - 1), and G - 1 degrees of freedom. The
        `instruments` A v (n, p) serve only the check on errors, which needs the residual maker.
        """
        model = self._model
        correction = Correction(self._inflation**2)
        if model.clusters is not None:
            G = model.independent_units
            correction = Correction(correction.factor * G / (G - 1), G - 1.0)
        maker = Complement(np.hstack([self._basis, span(instruments)]), model.design.free.effects)
        return Unadjusted(residual, model.clusters, correction, maker)

    def _many_instruments(self, v: Floats, residual: Floats) -> Floats:
        """The further covariance (p, p) of v'A e that many instruments bring.

        It is c times the sum over g != h of (v_g' A_gh e_h) (v_h' A_hg e_g)', for v (n, p) and the
        `residual` e (n,). It arises as the first stage's noise is correlated with the outcome's.
        Times the usual covariance's factor, it is M2. See docs/methods.md, "The jackknife".
        """
        A = self._A
        e = A.summed(self._inflation * residual)
        columns = [A.summed(column) for column in v.T]
        pairs = np.array([[A.pairs(a, e, e, b) for b in columns] for a in columns])
        return (pairs + pairs.T) / 2

    def _first_stage_f(self, v: Floats) -> float:
        """Mikusheva and Sun's first-stage F: v'A v over the deviation that noise alone gives it.

        `v` (n,) is what the controls leave of one endogenous column. Its squares hold the
        instruments' signal too. So the cross-fit variance uses its leave-out prediction errors u:

            F = v'A v / sqrt(2 sum over g != h of (v_g' A_gh v_h) (u_g' A_gh u_h)).

        If that variance is not positive, or single rows are left out of clusters, the variance of
        the Anderson-Rubin test serves, from `polynomials` with v for the residual. It is larger as
        a rule. But F is infinite if v'A v > 0 and the cross-fit variance is only rounding, as when
        the first stage has no noise. See docs/methods.md, "The jackknife".
        """
        form, plain = self.polynomials(v[:, None])
        variance = plain[0]
        if not self.by_row:
            summed_v = self._A.summed(v)
            summed_u = self._A.summed(self._left_out_errors(v))
            cross_fit = 2 * self._A.pairs(summed_v, summed_v, summed_u, summed_u)
            if form[0] > 0 and is_rounding(abs(cross_fit), beside=variance):  # everyone complies
                return np.inf
            if cross_fit > 0:
                variance = cross_fit
        return float(form[0] / np.sqrt(variance))

    def polynomials(self, terms: Floats) -> tuple[Floats, Floats]:
        """The coefficients in t of the form r'A r and of its variance, lowest power first.

        `terms` (n, d + 1) gives r = the sum of t^i terms[:, i], so the two have the shapes
        (2 d + 1,) and (4 d + 1,). The variance is 2 c^2 times the sum over g != h of
        (r_g' A_gh r_h)^2. Where single rows are left out of clusters, a cluster's own pairs count
        too, and c times the sum of the squared scores r_g'(A r)_g takes the place of one half.
        See docs/methods.md, "The jackknife".
        """
        A = self._A
        powers = range(terms.shape[1])
        images = A.dot(terms)
        scores = np.zeros((2 * len(powers) - 1, len(A.by_cluster(terms))))  # powers x clusters
        for i, j in product(powers, repeat=2):
            scores[i + j] += A.by_cluster(terms[:, i] * images[:, j])

        summed = [A.summed(self._inflation * term) for term in terms.T]
        between = np.zeros(2 * len(scores) - 1)
        known: dict[tuple[int, ...], float] = {}
        for i, j, k, m in product(powers, repeat=4):
            # As A is symmetric, these four orders give the same sum.
            key = min((i, j, k, m), (k, m, i, j), (j, i, m, k), (m, k, j, i))
            if key not in known:
                known[key] = A.pairs(*(summed[power] for power in key))
            between[i + j + k + m] += known[key]
        if not self.by_row:
            return scores.sum(axis=1), 2 * between

        of_scores = np.zeros(len(between))
        for i, j in product(range(len(scores)), repeat=2):
            of_scores[i + j] += self._inflation**2 * scores[i] @ scores[j]
        return scores.sum(axis=1), between + of_scores

    def critical_value(self, alpha: float) -> float:
        """The one-sided critical value of r'A r over its standard deviation, at the level alpha.

        It is the upper quantile of a chi-square that is standardized to mean 0 and variance 1. Its
        degrees of freedom give it the statistic's skewness, which matters with few instruments.
        """
        df = self._skewness_df
        return float((special.chdtri(df, alpha) - df) / np.sqrt(2 * df))


class _JackknifeTest:
    """The jackknife's Anderson-Rubin test, which rejects tau where r'A r is large.

    Here r = y - tau D, for what the controls leave of `y` and `D` (n,). At the true tau, r'A r has
    mean 0. `widening` is the factor by which the estimate's check found squared residuals too
    small. See docs/methods.md, "The jackknife".
    """

    def __init__(self, jackknife: Jackknife, y: Floats, D: Floats, widening: float) -> None:
        self._widening = widening
        self._jackknife = jackknife
        self._scale = EffectScale.of(y, D)
        e, v = self._scale.pair(y, D)
        self._terms = np.column_stack([e, -v])

    @cached_property
    def _polynomials(self) -> tuple[Floats, Floats]:
        """The coefficients in t of r'A r (3,) and of its variance (5,), for r = e - t v.

        The variance is of the fourth degree in the residuals, so it takes `widening` squared.
        """
        form, variance = self._jackknife.polynomials(self._terms)
        return form, self._widening**2 * variance

    def accepted(self, alpha: float) -> Intervals:
        """The Anderson-Rubin set: the tau at which r'A r is at most `critical` deviations above 0.

        The verdict can change only where form^2 = critical^2 variance, which is a quartic in t.
        """
        form, variance = self._polynomials
        critical = self._jackknife.critical_value(alpha)

        def accepts(t: float) -> bool:
            """Whether r'A r is at most `critical` standard deviations, for r = e - t v."""
            deviation = np.sqrt(np.maximum(polynomial.polyval(t, variance), 0.0))
            return bool(polynomial.polyval(t, form) <= critical * deviation)

        quartic = polynomial.polysub(np.convolve(form, form), critical**2 * variance)
        return self._scale.effects(accepted_between(polynomial.polyroots(quartic), accepts))
