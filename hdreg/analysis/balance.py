"""Whether the controls predict the treatment: all of them together, or any one alone."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.blas import Array, column_squares, mul, rank_tolerance
from hdreg.numerics.groups import group_sums
from hdreg.ols.fit import Fit

LEVEL = 0.05
_ENOUGH = 20  # Besag and Clifford's rule: stop once this many permutations are as extreme
_MOST = 399
_BATCHES = (48, 96, 255)
_SINGLE_SHARE = 0.2  # of the level, for the single control; Bonferroni's bound leaves much unused
_EXAMINED_CELLS = 2**16  # the likeliest controls are examined exactly, up to this much data

# Several outcomes share a design, and with it this test.
_PVALUES: WeakKeyDictionary[Factorization, dict[tuple[int, bytes], float]] = WeakKeyDictionary()


def _canonical_order(fit: Fit, position: int, unit: Array, groups: Array) -> Array:
    """An order of the groups that sorting the data does not change: by the implied weights.

    Rows with a dummy of their own all have the weight 0, so further keys settle ties.
    """
    design = fit.design

    def tiers(key: Array) -> Array:
        key = np.bincount(groups, key)
        order = np.argsort(key, kind="stable")
        steps = np.diff(key[order], prepend=-np.inf) > 1e-9 * np.abs(key).max()
        return np.cumsum(steps)[np.argsort(order)]

    keys = [tiers(design.A([position])[0])]
    if keys[0].max() < len(keys[0]):
        keys += map(tiers, (unit, design.controls.dot(design.controls.rdot(unit)), fit.y))
    return np.lexsort(keys[::-1])


def predictability_pvalue(fit: Fit, position: int, clusters: Array | None) -> float:
    """Permutes the treatment's residual on the other unpenalized terms in D'K D, from a fixed seed.

    Whole clusters are permuted if that residual is mostly a difference between clusters.
    """
    design, free = fit.design, fit.design.free
    direction = free.own_direction(position)
    unit = mul(free.basis, direction)
    values, members = unit / free.root, np.arange(design.n)
    if clusters is not None:
        means = np.bincount(clusters, values) / np.bincount(clusters)
        if column_squares(values - means[clusters]) < 0.5 * column_squares(values):
            members, values = clusters, means
    order = _canonical_order(fit, position, unit, members)
    rank = np.argsort(order)[members]
    known, key = _PVALUES.setdefault(design, {}), (position, rank.tobytes())
    if key not in known:
        within = unit / free.root - values[members]
        known[key] = _permuted(design, direction, values[order], rank, within)
    return known[key]


def _permuted(
    design: Factorization, direction: Array, values: Array, rank: Array, within: Array
) -> float:
    free, unit = design.free, mul(design.free.basis, direction)
    observed = design.kernel_form(unit[:, None])[0]
    rng, extreme = np.random.default_rng(0), np.zeros(0, dtype=bool)
    for count in _BATCHES:
        drawn = rng.permuted(np.tile(values, (count, 1)), axis=1)[:, rank] + within
        left, coordinates = free.split(drawn.T)
        left += np.outer(unit, direction @ coordinates)
        statistics = design.kernel_form(left)
        extreme = np.append(extreme, statistics >= (1 - 1e-9) * observed * column_squares(left))
        if extreme.sum() >= _ENOUGH:
            return _ENOUGH / (int(np.flatnonzero(extreme)[_ENOUGH - 1]) + 1)
    return (1 + int(extreme.sum())) / (1 + _MOST)


def most_imbalanced(
    design: Factorization, position: int, clusters: Array | None
) -> tuple[int, float]:
    """The control that is most related to the treatment, and its p-value times their number.

    Its score is the smaller of the plain and the self-normalized one, as rare dummies and clusters
    give the plain one heavy tails.
    """
    free, controls = design.free, design.controls
    direction = free.own_direction(position)
    unit = mul(free.basis, direction)
    rough = np.abs(controls.along_free(direction)) * inverse_deviations(controls.moments, design.n)
    rough /= controls.scale
    count = min(max(_EXAMINED_CELLS // design.n, 8), design.q)
    if free.rank <= 2 and not free.weighted:  # then it is the plain score, and most are too small
        count = int(np.clip(np.sum(rough > -special.ndtri(0.5 / design.q)), 1, count))
    examined = np.sort(np.argpartition(rough, -count)[-count:])
    block = controls.columns.select(examined).dense()
    left, coordinates = free.split(block)
    products = direction @ coordinates
    left += np.outer(unit, products)
    squares, scores = column_squares(left), left * unit[:, None]
    scores = scores if clusters is None else group_sums(clusters) @ scores
    variances = np.maximum(squares / (design.n - free.rank + 1), column_squares(scores))
    real = squares > rank_tolerance(design.n, 1) ** 2 * column_squares(free.weigh(block))
    z = np.sqrt(np.divide(products**2, variances, out=np.zeros(count), where=real))
    return int(examined[z.argmax()]), min(1.0, 2 * design.q * float(special.ndtr(-z.max())))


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
    """Kish's effective sample size of a set of signed weights."""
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
