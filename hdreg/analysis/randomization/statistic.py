"""The randomization test of a constant effect: its draws, its p-value and its interval.

The statistic is the treatment's coefficient D'P0 y / D'P0 D, where P0 belongs to the model without
the treatment. So a re-drawn assignment D costs one product with P0.
See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.submodel import Submodel, without
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.permutation import is_as_extreme, permutation_pvalue
from hdreg.numerics.rounding import ACCURACY, EPS, INPUT, is_rounding, whole_part
from hdreg.ols.fit import Fit

ALL_ABSORBED = "The unpenalized terms absorb every re-drawn assignment."


@dataclass(frozen=True)
class Randomization:
    """The randomization distribution of the treatment's coefficient, under any constant effect.

    Under the effect t, y - t D does not depend on the assignment, for the observed treatment D. The
    coefficient is linear in the response, so a draw's statistic is on_y - t * on_treatment, and the
    observed one is estimate - t.
    """

    estimate: float  # the coefficient under the observed assignment
    on_y: Floats  # (draws,): each re-drawn treatment's coefficient, with y as the response
    on_treatment: Floats  # (draws,): that coefficient with the observed treatment as the response
    rounding: float = 0.0  # statistics this close are tied, however near zero they are

    name = "Coefficient"

    @property
    def observed(self) -> float:
        """The statistic under the observed assignment and no effect."""
        return self.estimate

    def pvalue(self, effect: float) -> float:
        """The two-sided p-value of the hypothesis that every row has this `effect`.

        It is the share of assignments whose statistic is as far from zero as the observed one,
        counting that one and any ties.
        """
        drawn = np.abs(self.on_y - effect * self.on_treatment)
        observed = abs(self.estimate - effect)
        size = abs(self.estimate) + abs(effect)
        return permutation_pvalue(is_as_extreme(drawn, observed, size, self.rounding))

    @property
    def least_pvalue(self) -> float:
        """The p-value of an effect that is infinitely far from the estimate."""
        return permutation_pvalue(is_as_extreme(np.abs(self.on_treatment), 1.0, 1.0))

    def interval(self, alpha: float) -> tuple[float, float]:
        """The ends of the smallest interval that holds every effect with a p-value above alpha.

        For an effect t = estimate + u, a draw's statistic is a - b u, and the observed one is -u.
        The draw is as extreme while |a - b u| >= |u|, which changes only at u = a / (b + 1) and
        u = a / (b - 1). So the ends are exact. The p-value exceeds alpha while at least
        floor(alpha (draws + 1)) draws are as extreme. An end is infinite if that holds however far
        out the effect is.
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


def _reach(a: Floats, b: Floats, needed: int) -> float:
    """The largest u >= 0 at which |a - b u| >= u holds for at least `needed` draws.

    a and b are (draws,). The result is infinite if that many hold however large u is. Otherwise the
    draws are counted from infinity downwards, through the points at which one of them changes.
    """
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


def partialled_draws(design: Factorization, position: int, drawn: Floats) -> Floats:
    """The weighted residuals of the assignments `drawn` (n, draws) on the other free terms.

    The treatment is at `position`. An assignment that those terms absorb has no coefficient, and is
    left out.
    """
    partialled = design.free.beyond_others(drawn, [position])
    before = column_lengths(design.free.weigh(drawn))
    absorbed = is_rounding(column_lengths(partialled), before, design.beyond_free.zero)
    return partialled[:, ~absorbed] if absorbed.any() else partialled


def randomize(fit: Fit, position: int, batches: Iterator[Floats]) -> Randomization:
    """The randomization distribution of the coefficient of the fit's free column at `position`.

    `batches` yields re-drawn assignments (n, draws). Each D gives D'P0 y / D'P0 D, exactly as a
    refit under the same ridge would, and the same with the observed treatment for y. Without a
    ridge, the residual maker N0 stands for P0 where it leaves any of D. Draws that the other free
    terms absorb are left out.
    """
    design, free = fit.design, fit.design.free
    others = without(design, np.array([position]))
    targets = free.beyond_others(np.column_stack([fit.y, fit.T[:, position]]), [position])
    statistics = []
    for drawn in batches:
        partialled = partialled_draws(design, position, drawn)
        image = images(others, partialled)[0]
        denominators = np.einsum("ij,ij->j", image, partialled)
        statistics.append(mul(image.T, targets) / denominators[:, None])
    return randomization_from(fit, position, np.concatenate(statistics))


def images(others: Submodel, partialled: Floats) -> tuple[Floats, Mask]:
    """The products P0 v (n, draws) of `partialled` assignments v, and which are N0 v instead.

    Without a ridge N0 takes the place of P0, unless it leaves nothing of v.
    """
    design = others.design
    if design.ridge or not (design.df_resid > 0 or others.loses_directions):
        return others.range_dot(partialled), np.zeros(partialled.shape[1], dtype=bool)
    image = others.null_dot(partialled)
    fitted = is_rounding(column_lengths(image), column_lengths(partialled), design.zero)
    image[:, fitted] = others.range_dot(partialled[:, fitted])
    return image, ~fitted


def randomization_from(fit: Fit, position: int, statistics: Floats) -> Randomization:
    """The randomization distribution of these `statistics` (draws, 2), with its rule for ties.

    Their columns are each draw's coefficient for y, and for the observed treatment. Statistics
    count as tied within the rounding error of the solver and of y, as the row weights pass it on.
    Without any draws this raises an IdentificationError.
    """
    if len(statistics) == 0:
        raise IdentificationError(ALL_ABSORBED)
    design = fit.design
    of_the_solver = max(design.rounding_error, 10 * INPUT) * column_lengths(fit.partialled)
    of_the_data = 100 * EPS * column_lengths(design.free.weigh(fit.y))
    rounding = float((of_the_solver + of_the_data) * np.linalg.norm(design.A([position])))
    return Randomization(float(fit.tau[position]), statistics[:, 0], statistics[:, 1], rounding)
