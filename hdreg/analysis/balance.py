"""Whether the controls predict the treatment: all of them together, or any one alone."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from hdreg.analysis.permutation import is_as_extreme, permutation_pvalue, permutations
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.blas import Array, column_lengths, column_squares, mul
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import ACCURACY, is_rounding, rank_tolerance
from hdreg.ols.fit import Fit

LEVEL = 0.05
_ENOUGH = 20  # Besag and Clifford's rule: stop once this many permutations are as extreme
_BATCHES = (48, 96, 255)  # 399 permutations at most
_SINGLE_SHARE = 0.2  # of the level, for the single control; Bonferroni's bound leaves much unused
_EXAMINED_CELLS = 2**16  # the likeliest controls are examined exactly, up to this much data

# Several outcomes share a design, and with it this test.
_PVALUES: WeakKeyDictionary[Factorization, dict[tuple[int, bytes], float]] = WeakKeyDictionary()


def _canonical_order(fit: Fit, position: int, residual: Array, groups: Array) -> Array:
    """An order of the groups that sorting the data does not change: by the implied weights.

    Rows with a dummy of their own all have the weight 0, so further keys settle ties.
    """
    design = fit.design

    def tiers(key: Array) -> Array:
        key = np.bincount(groups, key)
        order = np.argsort(key, kind="stable")
        gaps = np.diff(key[order], prepend=-np.inf)
        steps = ~is_rounding(gaps, beside=np.abs(key).max(), rule=ACCURACY)
        return np.cumsum(steps)[np.argsort(order)]

    keys = [tiers(design.A([position])[0])]
    if keys[0].max() < len(keys[0]):
        keys += map(tiers, (residual, design.controls.dot(design.controls.rdot(residual)), fit.y))
    return np.lexsort(keys[::-1])


def predictability_pvalue(fit: Fit, position: int, clusters: Array | None) -> float:
    """The permutation test of v'K v / v'v, for the treatment's residual v on the other free terms.

    Whole clusters are permuted if that residual is mostly a difference between clusters.
    """
    design = fit.design
    residual = _treatment_residual(design, position)
    unweighted = residual / design.free.root
    values = unweighted
    groups = np.arange(design.n)
    if clusters is not None:
        means = np.bincount(clusters, values) / np.bincount(clusters)
        if column_squares(values - means[clusters]) < 0.5 * column_squares(values):
            values, groups = means, clusters
    within = unweighted - values[groups]
    order = _canonical_order(fit, position, residual, groups)
    places = np.argsort(order)[groups]

    known = _PVALUES.setdefault(design, {})
    key = (position, places.tobytes())
    if key not in known:
        known[key] = _sequential_pvalue(design, position, values[order], places, within)
    return known[key]


def _treatment_residual(design: Factorization, position: int) -> Array:
    """What the other free terms leave of the treatment, weighted and at length one."""
    return mul(design.free.basis, design.free.own_direction(position))


def _sequential_pvalue(
    design: Factorization, position: int, values: Array, places: Array, within: Array
) -> float:
    """Row i of a draw is the shuffled values[places[i]], plus within[i]. The seed is fixed."""
    observed = design.kernel_form(_treatment_residual(design, position)[:, None])[0]
    rng = np.random.default_rng(0)
    extreme = np.zeros(0, dtype=bool)
    for count in _BATCHES:
        drawn = permutations(values, count, rng)[:, places] + within
        residuals = design.free.beyond_others(drawn.T, [position])
        bar = observed * column_squares(residuals)
        extreme = np.append(extreme, is_as_extreme(design.kernel_form(residuals), bar, size=bar))
        if extreme.sum() >= _ENOUGH:
            draws_needed = int(np.flatnonzero(extreme)[_ENOUGH - 1]) + 1
            return _ENOUGH / draws_needed
    return permutation_pvalue(extreme)


def most_imbalanced(
    design: Factorization, position: int, clusters: Array | None
) -> tuple[int, float]:
    """The control that is most related to the treatment, and its p-value times their number.

    For residuals v of the treatment, at length one, and u of a control, the score is |u'v| over the
    larger of two standard deviations: the plain one, and the root of the sum of (u_g'v_g)^2 over
    rows or clusters. Rare dummies and clusters would give the plain score heavy tails.
    """
    free = design.free
    examined = _likeliest(design, position)
    block = design.controls.columns.select(examined).dense()
    left = free.beyond_others(block, [position])
    scores = left * _treatment_residual(design, position)[:, None]
    if clusters is not None:
        scores = group_sums(clusters) @ scores

    plain = column_squares(left) / (design.n - free.rank + 1)
    variances = np.maximum(plain, column_squares(scores))
    rule = rank_tolerance(design.n, 1)
    varies = ~is_rounding(column_lengths(left), column_lengths(free.weigh(block)), rule)
    z = np.zeros(len(examined))
    np.divide(np.abs(scores.sum(axis=0)), np.sqrt(variances), out=z, where=varies)
    pvalue = 2 * float(special.ndtr(-z.max()))
    return int(examined[z.argmax()]), min(1.0, design.q * pvalue)


def _likeliest(design: Factorization, position: int) -> Array:
    """The controls with the largest products with the treatment, per standard deviation."""
    free, controls = design.free, design.controls
    products = controls.along_free(free.own_direction(position))
    rough = np.abs(products) * inverse_deviations(controls.moments, design.n) / controls.scale
    count = min(max(_EXAMINED_CELLS // design.n, 8), design.q)
    if free.rank <= 2 and not free.weighted:  # then it is the plain score, and most are too small
        count = int(np.clip(np.sum(rough > -special.ndtri(0.5 / design.q)), 1, count))
    return np.sort(np.argpartition(rough, -count)[-count:])


def combined_pvalue(together: float, single: float) -> float:
    """Bonferroni's rule with unequal shares, so that the two tests have one overall size."""
    return min(1.0, together / (1 - _SINGLE_SHARE), single / _SINGLE_SHARE)


def standardized_imbalance(design: Factorization, position: int) -> tuple[Array, Array]:
    """Each control's coefficient on the treatment, in its own standard deviations.

    First from a regression on T alone, then under the fit's implied weights.
    """
    free, controls = design.free, design.controls
    alone = mul(free.basis, free.solving_rows(np.array([position]))[0])
    images = design.images(np.array([position]), np.column_stack([alone, design.A([position])[0]]))
    before, after = images.T * inverse_deviations(controls.moments, design.n) / controls.scale
    return before, after


def effective_size(weights: Array) -> float:
    """Kish's effective sample size of a set of signed weights: (sum |a|)^2 / sum a^2."""
    return float(np.abs(weights).sum() ** 2 / column_squares(weights))


class Predictability:
    """The summary's check for confounding: the controls `together`, and the `single` worst."""

    def __init__(self, est: Estimation, at: int) -> None:
        self.together, self.single, self.control = 1.0, 1.0, ""
        if est.design.rank:
            codes = est.clusters.codes if est.clusters else None
            self.together = predictability_pvalue(est.fit, at, codes)
            worst, self.single = most_imbalanced(est.design, at, codes)
            self.control = est.sample.labels[est.sample.m + worst]
        self.pvalue = combined_pvalue(self.together, self.single)
