"""Whether the controls predict the treatment: a permutation test of D'K D."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.blas import Array, column_squares, mul
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import inverse_deviations

LEVEL = 0.05
_ENOUGH = 20  # Besag and Clifford's rule: stop once this many permutations are as extreme
_MOST = 399
_BATCHES = (48, 96, 255)


def predictability_pvalue(design: Factorization, position: int, clusters: Array | None) -> float:
    """Permutes the treatment's residual on the other unpenalized terms, with a fixed seed.

    Whole clusters are permuted if that residual is mostly a difference between clusters.
    """
    free = design.free
    direction = free.own_direction(position)
    unit = mul(free.basis, direction)
    observed = design.kernel_form(unit[:, None])[0]
    values = unit / free.root
    # The implied weights order the rows, so that sorting the data does not change the result.
    key, members = design.A([position])[0], np.arange(design.n)
    if clusters is not None:
        sizes = np.bincount(clusters)
        means = np.bincount(clusters, values) / sizes
        if column_squares(values - means[clusters]) < 0.5 * column_squares(values):
            key, members, values = np.bincount(clusters, key), clusters, means
    order = np.argsort(key, kind="stable")
    rank = np.argsort(order)[members]
    within = unit / free.root - values[members]

    rng, extreme = np.random.default_rng(0), np.zeros(0, dtype=bool)
    for count in _BATCHES:
        drawn = rng.permuted(np.tile(values[order], (count, 1)), axis=1)[:, rank] + within
        left, coordinates = free.split(drawn.T)
        left += np.outer(unit, direction @ coordinates)
        statistics = design.kernel_form(left)
        extreme = np.append(extreme, statistics >= (1 - 1e-9) * observed * column_squares(left))
        if extreme.sum() >= _ENOUGH:
            return _ENOUGH / (int(np.flatnonzero(extreme)[_ENOUGH - 1]) + 1)
    return (1 + int(extreme.sum())) / (1 + _MOST)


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
