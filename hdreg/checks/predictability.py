"""Whether the controls predict the treatment: all of them together, or any one alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.timeline import FEWEST_BLOCKS, Timeline
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, mul
from hdreg.numerics.groups import intersection
from hdreg.numerics.permutation import is_as_extreme, permutation_pvalue, permutations
from hdreg.numerics.rank import unit_columns
from hdreg.numerics.rounding import ACCURACY, is_rounding, rank_tolerance
from hdreg.ols.fit import Fit

LEVEL = 0.05
_ENOUGH = 20  # Besag and Clifford's rule: stop once this many permutations are as extreme
_BATCHES = (48, 96, 255)  # 399 permutations at most
_SINGLE_SHARE = 0.2  # of the level, for the single control; Bonferroni's bound leaves much unused
_EXAMINED_CELLS = 2**16  # the likeliest controls are examined exactly, up to this much data

# Several outcomes share a design, and with it this test.
_PVALUES: WeakKeyDictionary[Factorization, dict[tuple[bytes, bytes], float]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Assigned:
    """A treatment, as the tests see it beside the controls of a design."""

    design: Factorization
    residual: Array  # what the other free terms leave of it, weighted and at length one
    remove_others: Callable[[Array], Array]  # the same for any columns
    rank_of_others: int
    products: Array  # of the residual with each control
    keys: Callable[[], Iterator[Array]]  # a value per row, by which to put the rows in order

    @classmethod
    def within(cls, fit: Fit, position: int) -> Assigned:
        """For one of a fit's free columns."""
        design, free = fit.design, fit.design.free
        direction = free.own_direction(position)
        residual = mul(free.basis, direction)

        def keys() -> Iterator[Array]:
            """Rows with a dummy of their own all have the weight 0, so further keys settle ties."""
            yield design.A([position])[0]
            yield residual
            yield design.controls.dot(design.controls.rdot(residual))
            yield fit.y

        remove = partial(free.beyond_others, positions=[position])
        products = design.controls.along_free(direction)
        return cls(design, residual, remove, free.rank - 1, products, keys)

    @classmethod
    def beside(cls, design: Factorization, treatment: Array) -> Assigned:
        """For a design without it. Its sign then changes nothing, not even the permutations."""

        def remove(values: Array) -> Array:
            return design.free.split(values)[0]

        residual = unit_columns(remove(treatment[:, None]))[:, 0]
        products = design.controls.rdot(residual)

        def keys() -> Iterator[Array]:
            image = design.controls.dot(products)
            yield residual * image
            yield residual**2

        return cls(design, residual, remove, design.free.rank, products, keys)


def _canonical_order(treatment: Assigned, groups: Array) -> Array:
    """An order of the groups that sorting the data does not change."""

    def tiers(key: Array) -> Array:
        key = np.bincount(groups, key)
        order = np.argsort(key, kind="stable")
        gaps = np.diff(key[order], prepend=-np.inf)
        steps = ~is_rounding(gaps, beside=np.abs(key).max(), rule=ACCURACY)
        return np.cumsum(steps)[np.argsort(order)]

    given = treatment.keys()
    keys = [tiers(next(given))]
    if keys[0].max() < len(keys[0]):
        keys += map(tiers, given)
    return np.lexsort(keys[::-1])


def predictability_pvalue(treatment: Assigned, clusters: Array | None) -> float:
    """The permutation test of v'K v / v'v, for the treatment's residual v on the other free terms.

    Whole clusters are permuted if that residual is mostly a difference between clusters.
    """
    design = treatment.design
    unweighted = treatment.residual / design.free.root
    values = unweighted
    groups = np.arange(design.n)
    if clusters is not None:
        means = np.bincount(clusters, values) / np.bincount(clusters)
        if column_squares(values - means[clusters]) < 0.5 * column_squares(values):
            values, groups = means, clusters
    within = unweighted - values[groups]
    order = _canonical_order(treatment, groups)
    places = np.argsort(order)[groups]

    def shuffles(count: int, rng: np.random.Generator) -> Array:
        return permutations(values[order], count, rng)[:, places] + within

    known = _PVALUES.setdefault(design, {})
    key = (treatment.residual.tobytes(), places.tobytes())
    if key not in known:
        known[key] = _sequential_pvalue(treatment, shuffles)
    return known[key]


def predictability_in_time(treatment: Assigned, timeline: Timeline) -> float:
    """The same statistic, for draws that keep the treatment's persistence.

    A series is rotated in time, as is each unit's where the units have absorbed effects. In other
    panels, each block of periods gets a random sign.
    """
    free = treatment.design.free
    values = treatment.residual / free.root
    possible = [np.zeros(free.n, dtype=np.intp), *(free.effects.factors if free.effects else ())]
    units = next((x for x in possible if intersection(x, timeline.codes) is None), None)

    def rotations(count: int, rng: np.random.Generator) -> Array:
        assert units is not None
        order = np.lexsort([timeline.codes, units])
        sizes = np.bincount(units)
        firsts, lengths = (np.cumsum(sizes) - sizes)[units], sizes[units]
        shifts = (rng.random((count, 1)) * lengths).astype(np.intp)
        return values[order][firsts + (np.argsort(order) - firsts + shifts) % lengths]

    def sign_changes(count: int, rng: np.random.Generator) -> Array:
        blocks = timeline.blocks()
        return rng.choice([-1.0, 1.0], (count, blocks.count))[:, blocks.codes] * values

    return _sequential_pvalue(treatment, sign_changes if units is None else rotations)


def _sequential_pvalue(
    treatment: Assigned, draw: Callable[[int, np.random.Generator], Array]
) -> float:
    """`draw` gives a row for each of so many treatments. The seed is fixed."""
    design = treatment.design
    observed = design.kernel_form(treatment.residual[:, None])[0]
    rng = np.random.default_rng(0)
    extreme = np.zeros(0, dtype=bool)
    for count in _BATCHES:
        residuals = treatment.remove_others(draw(count, rng).T)
        bar = observed * column_squares(residuals)
        extreme = np.append(extreme, is_as_extreme(design.kernel_form(residuals), bar, size=bar))
        if extreme.sum() >= _ENOUGH:
            draws_needed = int(np.flatnonzero(extreme)[_ENOUGH - 1]) + 1
            return _ENOUGH / draws_needed
    return permutation_pvalue(extreme)


def most_imbalanced(treatment: Assigned, clusters: Array | None) -> tuple[int, float]:
    """The control that is most related to the treatment, and its p-value times their number.

    For residuals v of the treatment, at length one, and u of a control, the score is |u'v| over the
    larger of two standard deviations: the plain one, and the root of the sum of (u_g'v_g)^2 over
    rows or clusters. Rare dummies and clusters would give the plain score heavy tails.
    """
    design, v = treatment.design, treatment.residual
    free = design.free
    examined = _likeliest(treatment)
    block = design.controls.columns.select(examined).dense()
    left = treatment.remove_others(block)
    plain = column_squares(left) / (design.n - treatment.rank_of_others)
    variances = np.maximum(plain, Unadjusted(v, clusters, may_vanish=True).variances(left.T))
    rule = rank_tolerance(design.n, 1)
    varies = ~is_rounding(column_lengths(left), column_lengths(free.weigh(block)), rule)
    z = np.zeros(len(examined))
    np.divide(np.abs(v @ left), np.sqrt(variances), out=z, where=varies)
    pvalue = 2 * float(special.ndtr(-z.max()))
    return int(examined[z.argmax()]), min(1.0, design.q * pvalue)


def _likeliest(treatment: Assigned) -> Array:
    """The controls with the largest products with the treatment, per standard deviation."""
    design = treatment.design
    rough = np.abs(treatment.products) * design.controls.per_deviation
    count = min(max(_EXAMINED_CELLS // design.n, 8), design.q)
    # With an intercept alone that is the plain score, and most are too small to matter.
    if treatment.rank_of_others <= 1 and not design.free.weighted:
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
    before, after = images.T * controls.per_deviation
    return before, after


class Predictability:
    """The check for confounding: the controls `together`, and the `single` `worst` of them.

    Either of two ways may be the unit of assignment, so each test has the larger of their p-values.
    """

    def __init__(self, treatment: Assigned, dependence: Dependence) -> None:
        self.together = 1.0
        self.single = 1.0
        self.worst: int | None = None  # its position in W
        if treatment.design.rank:
            timeline = dependence.timeline
            if timeline and timeline.block_count >= FEWEST_BLOCKS:
                dependence = dependence.in_blocks()
                pvalues = [predictability_pvalue(treatment, x.codes) for x in dependence.clusters]
                self.together = max([*pvalues, predictability_in_time(treatment, timeline)])
            else:
                self.together = max(
                    predictability_pvalue(treatment, x) for x in dependence.groupings
                )
            found = [most_imbalanced(treatment, codes) for codes in dependence.groupings]
            self.single, self.worst = max((pvalue, at) for at, pvalue in found)
        self.pvalue = combined_pvalue(self.together, self.single)

    @classmethod
    def of(cls, est: Estimation, at: int) -> Predictability:
        return cls(Assigned.within(est.fit, at), est.dependence)
