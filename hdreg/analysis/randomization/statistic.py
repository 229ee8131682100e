"""The randomization test of a constant effect. A re-drawn assignment costs one product with P0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdreg.errors import DataError, IdentificationError
from hdreg.linalg.submodel import without
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.permutation import is_as_extreme, permutation_pvalue, permutations
from hdreg.numerics.rounding import ACCURACY, EPS, INPUT, is_rounding, whole_part
from hdreg.ols.fit import Fit
from hdreg.progress import tracked


def shuffles(
    values: Array,
    count: int,
    rng: np.random.Generator,
    strata: Array | None,
    clusters: Array | None,
) -> Iterator[Array]:
    """Batches of re-drawn assignments, a column each: whole clusters move, within strata."""
    n = len(values)
    if clusters is not None:
        first = np.unique(clusters, return_index=True)[1]
        if (values != values[first][clusters]).any():
            raise DataError(
                "The treatment varies within a cluster, so it was not assigned by cluster. If it "
                "was assigned within these groups, pass them as strata=; if row by row, pass "
                "cluster=False."
            )
        if strata is not None and (strata != strata[first][clusters]).any():
            raise DataError("A cluster spans several strata. Each must lie within one stratum.")
        values = values[first]
        strata = None if strata is None else strata[first]
    within = np.zeros(len(values)) if strata is None else strata
    if len(np.unique(np.column_stack([within, values]), axis=0)) == len(np.unique(within)):
        raise IdentificationError(
            "Re-drawing the treatment changes nothing: it is constant within every stratum, or "
            "there are no rows outside the other arms to swap with."
        )
    for batch in tracked(block_slices(n, count), "re-drawing"):
        drawn = permutations(values, batch.stop - batch.start, rng, strata)
        yield (drawn if clusters is None else drawn[:, clusters]).T


@dataclass(frozen=True)
class Randomization:
    """Under a constant effect t, a re-drawn assignment's statistic is on_y - t * on_treatment."""

    estimate: float
    on_y: Array
    on_treatment: Array
    rounding: float = 0.0  # statistics this close are tied, however near zero they are

    def pvalue(self, effect: float) -> float:
        drawn = np.abs(self.on_y - effect * self.on_treatment)
        observed = abs(self.estimate - effect)
        size = abs(self.estimate) + abs(effect)
        return permutation_pvalue(is_as_extreme(drawn, observed, size, self.rounding))

    def interval(self, alpha: float) -> tuple[float, float]:
        """The smallest interval that holds every effect with a p-value above alpha.

        With u = t - estimate, a draw is at least as extreme while |a - b u| >= |u|, which changes
        only at u = a / (b + 1) and u = a / (b - 1).
        """
        b = self.on_treatment
        a = self.on_y - self.estimate * b
        a[np.abs(a) <= self.rounding] = 0.0
        # A draw that repeats the assignment, or reverses it, is tied at every effect.
        always_tied = is_rounding(np.abs(np.abs(b) - 1), 1.0, ACCURACY)
        always_tied &= is_rounding(np.abs(a), np.abs(self.on_y).max(), ACCURACY)
        needed = whole_part(alpha * (1 + len(a))) - int(always_tied.sum())
        a, b = a[~always_tied], b[~always_tied]
        return self.estimate - _reach(-a, b, needed), self.estimate + _reach(a, b, needed)


def _reach(a: Array, b: Array, needed: int) -> float:
    """The largest u >= 0 at which |a - b u| >= u holds for at least `needed` draws."""
    sign = np.where(a < 0, -1.0, 1.0)
    a, b = a * sign, b * sign
    # As u grows from 0, a draw stops being as extreme if b > -1, and becomes so again if b > 1.
    stops = a[b > -1] / (b[b > -1] + 1)
    resumes = a[b > 1] / (b[b > 1] - 1)
    at_infinity = len(a) - len(stops) + len(resumes)
    if at_infinity >= needed:
        return np.inf
    points = np.concatenate([stops, resumes])
    changes = np.repeat([1, -1], [len(stops), len(resumes)])
    downwards = np.argsort(-points, kind="stable")
    counts = at_infinity + np.cumsum(changes[downwards])
    return float(points[downwards][np.argmax(counts >= needed)])


def randomize(fit: Fit, position: int, batches: Iterator[Array]) -> Randomization:
    """The coefficient D'P0 y / D'P0 D under each assignment D, exactly as a refit would give it."""
    design, free = fit.design, fit.design.free
    others = without(design, np.array([position]))
    targets = free.beyond_others(np.column_stack([fit.y, fit.T[:, position]]), [position])
    leaves_residuals = not design.ridge and (design.df_resid > 0 or others.loses_directions)
    statistics = []
    for drawn in batches:
        left = free.beyond_others(drawn, [position])
        # An assignment that the other unpenalized terms absorb has no coefficient.
        before = column_lengths(free.weigh(drawn))
        absorbed = is_rounding(column_lengths(left), before, design.beyond_free.zero)
        if absorbed.any():
            left = left[:, ~absorbed]
        if leaves_residuals:  # then N0 takes the place of P0, unless it leaves nothing of D
            image = others.null_dot(left)
            fitted = is_rounding(column_lengths(image), column_lengths(left), design.zero)
            image[:, fitted] = others.range_dot(left[:, fitted])
        else:
            image = others.range_dot(left)
        denominators = np.einsum("ij,ij->j", image, left)
        statistics.append(mul(image.T, targets) / denominators[:, None])
    return summarize_draws(fit, position, np.concatenate(statistics))


def summarize_draws(fit: Fit, position: int, statistics: Array) -> Randomization:
    """From a row per draw: the treatment's coefficient for y, and for the observed treatment."""
    if len(statistics) == 0:
        raise IdentificationError("The unpenalized terms absorb every re-drawn assignment.")
    design = fit.design
    of_the_solver = max(design.rounding_error, 10 * INPUT) * column_lengths(fit.partialled)
    of_the_data = 100 * EPS * column_lengths(design.free.weigh(fit.y))
    rounding = float((of_the_solver + of_the_data) * np.linalg.norm(design.A([position])))
    return Randomization(float(fit.tau[position]), statistics[:, 0], statistics[:, 1], rounding)
