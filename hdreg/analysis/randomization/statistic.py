"""The randomization test of a constant effect. A re-drawn assignment costs one product with P0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdreg.errors import DataError, IdentificationError
from hdreg.linalg.submodel import without
from hdreg.numerics.blas import EPS, Array, column_squares, mul
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit
from hdreg.progress import tracked

_TIE = 1e-9  # statistics this close, in relative terms, are the same statistic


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
        values, strata = values[first], None if strata is None else strata[first]
    within = np.zeros(len(values)) if strata is None else strata
    if len(np.unique(np.column_stack([within, values]), axis=0)) == len(np.unique(within)):
        raise IdentificationError(
            "Re-drawing the treatment changes nothing: it is constant within every stratum, or "
            "there are no rows outside the other arms to swap with."
        )
    members = None if strata is None else np.argsort(strata, kind="stable")
    for batch in tracked(block_slices(n, count), "re-drawing"):
        drawn = np.tile(values, (batch.stop - batch.start, 1))
        if strata is None or members is None:
            rng.permuted(drawn, axis=1, out=drawn)
        else:  # sorting random keys that start with the stratum shuffles every stratum at once
            drawn[:, members] = values[np.argsort(strata + rng.random(drawn.shape), axis=1)]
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
        margin = _TIE * (abs(self.estimate) + abs(effect)) + self.rounding
        extreme = np.count_nonzero(drawn >= abs(self.estimate - effect) - margin)
        return (1 + extreme) / (1 + len(drawn))

    def interval(self, alpha: float) -> tuple[float, float]:
        """The smallest interval that holds every effect with a p-value above alpha.

        With u = t - estimate, a draw is at least as extreme while |a - b u| >= |u|, which changes
        only at u = a / (b + 1) and u = a / (b - 1).
        """
        b = self.on_treatment
        a = self.on_y - self.estimate * b
        a[np.abs(a) <= self.rounding] = 0.0
        same = (np.abs(np.abs(b) - 1) <= _TIE) & (np.abs(a) <= _TIE * np.abs(self.on_y).max())
        a, b = a[~same], b[~same]
        needed = int(np.floor(alpha * (1 + len(same)) + 1e-9)) - int(same.sum())
        return self.estimate - _reach(-a, b, needed), self.estimate + _reach(a, b, needed)


def _reach(a: Array, b: Array, needed: int) -> float:
    """The largest u >= 0 at which |a - b u| >= u holds for at least `needed` draws."""
    sign = np.where(a < 0, -1.0, 1.0)
    a, b = a * sign, b * sign
    leaves, returns = a[b > -1] / (b[b > -1] + 1), a[b > 1] / (b[b > 1] - 1)
    far = len(a) - len(leaves) + len(returns)
    if far >= needed:
        return np.inf
    points = np.concatenate([leaves, returns])
    order = np.argsort(-points, kind="stable")
    counts = far + np.cumsum(np.repeat([1, -1], [len(leaves), len(returns)])[order])
    return float(points[order][np.argmax(counts >= needed)])


def randomize(fit: Fit, position: int, batches: Iterator[Array]) -> Randomization:
    """The treatment's coefficient under each assignment, exactly as a refit would give it."""
    design, free, treatment = fit.design, fit.design.free, fit.T[:, position]
    smaller = without(design, np.array([position]))
    direction = free.own_direction(position)
    unit = mul(free.basis, direction)

    def beyond_others(values: Array) -> Array:
        left, coordinates = free.split(values)
        return left + np.outer(unit, direction @ coordinates)

    targets = beyond_others(np.column_stack([fit.y, treatment]))
    has_null = not design.ridge and (design.df_resid > 0 or smaller.loses_directions)
    results = []
    for drawn in batches:
        centred = beyond_others(drawn)
        sizes = column_squares(centred)
        # An assignment that the other unpenalized terms absorb has no coefficient.
        usable = sizes > 1e-24 * column_squares(free.weigh(drawn))
        centred, sizes = (centred, sizes) if usable.all() else (centred[:, usable], sizes[usable])
        if has_null:
            image = smaller.null_dot(centred)
            fitted = column_squares(image) <= design.zero**2 * sizes
            image[:, fitted] = smaller.range_dot(centred[:, fitted])
        else:
            image = smaller.range_dot(centred)
        results.append(mul(image.T, targets) / np.einsum("ij,ij->j", image, centred)[:, None])
    return summarize_draws(fit, position, np.concatenate(results))


def summarize_draws(fit: Fit, position: int, statistics: Array) -> Randomization:
    """From a row per draw: the treatment's coefficient for y, and for the observed treatment."""
    if len(statistics) == 0:
        raise IdentificationError("The unpenalized terms absorb every re-drawn assignment.")
    design = fit.design
    sizes = np.sqrt([column_squares(v) for v in (fit.left, design.free.weigh(fit.y))])
    in_y = max(design.noise, 1e-12) * sizes[0] + 100 * EPS * sizes[1]
    rounding = float(in_y * np.linalg.norm(design.A([position])))
    return Randomization(float(fit.tau[position]), statistics[:, 0], statistics[:, 1], rounding)
