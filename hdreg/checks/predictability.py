"""The check for confounding: whether the controls predict the treatment, together or singly.

v (n,) is the treatment with the other free terms partialled out, at length one, and K = W W'. One
test permutes v in v'K v, the sum of its squared products with the controls. The other takes the
control that is most correlated with v. See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.timeline import FEWEST_BLOCKS
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.covariance.units import possible_units
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths, column_squares, mul
from hdreg.numerics.groups import nested_levels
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
class PartialledTreatment:
    """A treatment, as the tests see it beside the controls of a design."""

    design: Factorization
    residual: Floats  # v (n,): partialled on the other free terms, weighted and at length one
    remove_others: Callable[[Floats], Floats]  # weighs any columns, and partials those terms out
    rank_of_others: int  # the rank of those terms
    products: Floats  # W'v (q,)
    keys: Callable[[], Iterator[Floats]]  # a value per row, by which to put the rows in order

    @classmethod
    def within(cls, fit: Fit, position: int) -> PartialledTreatment:
        """The treatment that is the free column at `position` of a fit."""
        design, free = fit.design, fit.design.free
        direction = free.own_direction(position)
        residual = mul(free.basis, direction)

        def keys() -> Iterator[Floats]:
            """Values (n,) to sort the rows by: the treatment's row weights, then tie-breakers.

            Rows with a dummy of their own all have the row weight 0, so ties are common.
            """
            yield design.A([position])[0]
            yield residual
            yield design.controls.dot(design.controls.rdot(residual))
            yield fit.y

        remove = partial(free.beyond_others, positions=[position])
        products = design.controls.along_free(direction)
        return cls(design, residual, remove, free.rank - 1, products, keys)

    @classmethod
    def beside(cls, design: Factorization, treatment: Floats) -> PartialledTreatment:
        """The `treatment` (n,), unweighted, beside a design that does not contain it.

        Its sign changes nothing, not even the permutations.
        """

        def remove(values: Floats) -> Floats:
            """These columns, weighted and with all the free terms partialled out."""
            return design.free.split(values)[0]

        residual = unit_columns(remove(treatment[:, None]))[:, 0]
        products = design.controls.rdot(residual)

        def keys() -> Iterator[Floats]:
            """Values (n,) to sort the rows by: v * K v and v^2, which ignore the sign of v."""
            image = design.controls.dot(products)
            yield residual * image
            yield residual**2

        return cls(design, residual, remove, design.free.rank, products, keys)


def _canonical_order(treatment: PartialledTreatment, groups: Integers) -> Positions:
    """The groups' numbers in an order that does not depend on the order of the data.

    `groups` (n,) numbers each row's group. They are sorted by their sums of the treatment's first
    key, with further keys only if there are ties. So a fixed seed gives the same permutations, and
    the same p-value, however the rows are sorted.
    """

    def tiers(key: Floats) -> Integers:
        """Each group's rank from 1 by its sum of `key` (n,). Nearly equal sums share a rank."""
        sums = np.bincount(groups, key)
        order = np.argsort(sums, kind="stable")
        gaps = np.diff(sums[order], prepend=-np.inf)
        steps = ~is_rounding(gaps, beside=np.abs(sums).max(), rule=ACCURACY)
        return np.cumsum(steps)[np.argsort(order)]

    remaining_keys = treatment.keys()
    keys = [tiers(next(remaining_keys))]
    has_ties = keys[0].max() < len(keys[0])
    if has_ties:
        keys += map(tiers, remaining_keys)
    return np.lexsort(keys[::-1])  # it sorts by its last key first


def predictability_pvalue(treatment: PartialledTreatment, clusters: Integers | None) -> float:
    """The permutation p-value of v'K v / v'v: whether the controls together predict the treatment.

    The unweighted residual v is permuted among the rows. But if over half of its sum of squares
    lies between the `clusters`, their means are permuted, and the deviations from them stay in
    place. The result is cached for the design, which several outcomes may share.
    """
    design = treatment.design
    unweighted = treatment.residual / design.free.root
    values = unweighted
    groups: Integers = np.arange(design.n)
    if clusters is not None:
        means = np.bincount(clusters, values) / np.bincount(clusters)
        if column_squares(values - means[clusters]) < 0.5 * column_squares(values):
            values, groups = means, clusters
    within = unweighted - values[groups]
    order = _canonical_order(treatment, groups)
    places = np.argsort(order)[groups]

    def shuffles(count: int, rng: np.random.Generator) -> Floats:
        """Permuted residuals (count, n), drawn in the canonical order and put back in the rows'."""
        return permutations(values[order], count, rng)[:, places] + within

    cache = _PVALUES.setdefault(design, {})
    key = (treatment.residual.tobytes(), places.tobytes())
    if key not in cache:
        cache[key] = _sequential_pvalue(treatment, shuffles)
    return cache[key]


def predictability_in_time(treatment: PartialledTreatment, dependence: Dependence) -> float:
    """The p-value of v'K v / v'v, against draws that keep the treatment's persistence.

    With one row to a period, the unweighted v is rotated in time. So is each unit's series, in a
    panel whose units have their effects absorbed. Otherwise each block of periods gets a random
    sign. See docs/methods.md, "Rows in time order".
    """
    free, timeline = treatment.design.free, dependence.timeline
    assert timeline is not None
    values = treatment.residual / free.root
    units = _series(dependence, free.effects.factors if free.effects else [])

    def rotations(count: int, rng: np.random.Generator) -> Floats:
        """Residuals (count, n) in which each unit's series is shifted around a circle in time.

        In one draw, all units shift by the same random fraction of their length.
        """
        assert units is not None
        order = np.lexsort([timeline.codes, units])
        sizes = np.bincount(units)
        firsts = (np.cumsum(sizes) - sizes)[units]  # where each row's unit starts in that order
        lengths = sizes[units]
        steps = np.argsort(order) - firsts  # each row's place in its unit's series
        shifts = (rng.random((count, 1)) * lengths).astype(np.intp)
        return values[order][firsts + (steps + shifts) % lengths]

    def sign_changes(count: int, rng: np.random.Generator) -> Floats:
        """Residuals (count, n) in which each block of periods has a random sign."""
        blocks = timeline.blocks()
        return rng.choice([-1.0, 1.0], (count, blocks.count))[:, blocks.codes] * values

    return _sequential_pvalue(treatment, sign_changes if units is None else rotations)


def _series(dependence: Dependence, factors: list[Integers]) -> Integers | None:
    """The code (n,) of each row's series in time, or None if the rows form no such series.

    In a panel they are the levels of the first absorbed factor that lies within the unit.
    """
    timeline = dependence.timeline
    assert timeline is not None
    if not timeline.shares_periods:
        return np.zeros(len(timeline.periods), dtype=np.intp)
    units = possible_units(dependence.named_groupings, timeline.periods)
    if len(units) != 1:
        return None
    return next((x for x in factors if nested_levels(x, units[0].codes).all()), None)


def _sequential_pvalue(
    treatment: PartialledTreatment, draw: Callable[[int, np.random.Generator], Floats]
) -> float:
    """The Monte Carlo p-value of v'K v / v'v, by Besag and Clifford's rule for stopping early.

    `draw(count, rng)` gives unweighted treatments (count, n), from which the other free terms are
    partialled out again. Once 20 draws are as extreme as the observed one, the p-value is 20 over
    the draws that this took. If all 399 have fewer, it is (1 + their number) / 400. The seed is
    fixed.
    """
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


def most_imbalanced(treatment: PartialledTreatment, clusters: Integers | None) -> tuple[int, float]:
    """The position in W of the control most related to the treatment, and its Bonferroni p-value.

    For a partialled control u, the score is |u'v| over the larger of two standard deviations: the
    plain one, and the root of the sum of (u_g'v_g)^2 over rows or `clusters`. Rare dummies and
    clusters would give the plain score heavy tails. The largest score's two-sided normal p-value is
    multiplied by the number of controls. Only the `_likeliest` controls are scored.
    """
    design, v = treatment.design, treatment.residual
    free = design.free
    examined = _likeliest(treatment)
    block = design.controls.columns.select(examined).dense()
    partialled = treatment.remove_others(block)
    plain = column_squares(partialled) / (design.n - treatment.rank_of_others)
    variances = np.maximum(plain, Unadjusted(v, clusters, may_vanish=True).variances(partialled.T))
    rule = rank_tolerance(design.n, 1)
    varies = ~is_rounding(column_lengths(partialled), column_lengths(free.weigh(block)), rule)
    z = np.zeros(len(examined))
    np.divide(np.abs(v @ partialled), np.sqrt(variances), out=z, where=varies)
    pvalue = 2 * float(special.ndtr(-z.max()))
    return int(examined[z.argmax()]), min(1.0, design.q * pvalue)


def _likeliest(treatment: PartialledTreatment) -> Positions:
    """The ascending positions in W of the controls that are worth an exact score.

    They are those with the largest |w'v| per standard deviation of w: as many as fit in
    `_EXAMINED_CELLS`, or 8 if that is more. In an unweighted fit with at most one other free term,
    those too small for a Bonferroni p-value below 1 are left out, though one always stays.
    """
    design = treatment.design
    rough = np.abs(treatment.products) * design.controls.per_deviation
    count = min(max(_EXAMINED_CELLS // design.n, 8), design.q)
    # With an intercept alone that is the plain score, and most are too small to matter.
    if treatment.rank_of_others <= 1 and not design.free.weighted:
        least_score = -special.ndtri(0.5 / design.q)  # below it, Bonferroni's p-value is 1
        count = int(np.clip(np.sum(rough > least_score), 1, count))
    return np.sort(np.argpartition(rough, -count)[-count:])


def combined_pvalue(together: float, single: float) -> float:
    """The p-value of the two tests as one, by Bonferroni's rule with unequal shares.

    The test of the controls `together` has four fifths of the level, and the `single` one a fifth.
    """
    return min(1.0, together / (1 - _SINGLE_SHARE), single / _SINGLE_SHARE)


def standardized_imbalance(design: Factorization, position: int) -> tuple[Floats, Floats]:
    """Each control's imbalance a'w in its own standard deviations, before and after the fit.

    That is the coefficient that the treatment, at `position` in T, gets with the control w as the
    response. The first array (q,) has the row weights a of a regression on the free terms alone,
    and the second has those of the fit.
    """
    free, controls = design.free, design.controls
    alone = mul(free.basis, free.solving_rows(np.array([position]))[0])
    images = design.images(np.array([position]), np.column_stack([alone, design.A([position])[0]]))
    before, after = images.T * controls.per_deviation
    return before, after


class Predictability:
    """The check for confounding of one treatment, which is run on construction.

    `together` is the p-value for all the controls, `single` that for the `worst` one, and `pvalue`
    joins the two. Either of two ways may be the unit of assignment, so each test has the larger of
    their p-values, and `worst` goes with that way. A `time` with four or more blocks of periods is
    one such way, in which `predictability_in_time` tests the controls together. If the free terms
    leave nothing of the controls, all three are 1, and `worst` is None.
    """

    def __init__(self, treatment: PartialledTreatment, dependence: Dependence) -> None:
        self.together = 1.0
        self.single = 1.0
        self.worst: int | None = None  # its position in W
        if treatment.design.rank:
            timeline = dependence.timeline
            if timeline and timeline.block_count >= FEWEST_BLOCKS:
                dependence = dependence.in_blocks()
                pvalues = [predictability_pvalue(treatment, x.codes) for x in dependence.clusters]
                pvalues.append(predictability_in_time(treatment, dependence))
            else:
                pvalues = [predictability_pvalue(treatment, x) for x in dependence.groupings]
            self.together = max(pvalues)
            by_way = [most_imbalanced(treatment, codes) for codes in dependence.groupings]
            self.single, self.worst = max((pvalue, control) for control, pvalue in by_way)
        self.pvalue = combined_pvalue(self.together, self.single)

    @classmethod
    def of(cls, est: Estimation, position: int) -> Predictability:
        """The check for the free column at `position` of a fit, under the fit's dependence."""
        return cls(PartialledTreatment.within(est.fit, position), est.dependence)
