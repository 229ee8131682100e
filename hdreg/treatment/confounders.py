"""Forward selection of the few controls that matter more than a mixed model allows.

Testing under the mixed model is the point: a lasso picks columns under dense confounding too, and
what it leaves no longer follows any model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.analysis.reml import Coordinates, MixedModel
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.rank import span
from hdreg.treatment.directions import Directions
from hdreg.treatment.lasso import leading

FALSE_ALARMS = 0.2  # how many controls are freed, on average, when none stands out
_MOST_FREED = 0.25  # as a share of the directions
_ALL_AT_ONCE = 1200  # up to this many controls, none is screened out
_SCREENED = 200  # the candidates that one pass over a larger W adds
_STRONGEST = 24  # the directions whose weights the screening takes exactly


@dataclass(frozen=True)
class Freed:
    positions: Array  # ascending
    coordinates: Array  # a column each


def _screen(
    columns: PartialledControls,
    directions: Directions,
    model: MixedModel,
    freed: Array,
    tested: slice,
) -> Array:
    """The likeliest candidates. Their numerators are exact; the denominators cost too much."""
    values, rank = directions.values, len(directions.values)
    residuals, roots = (part[:rank, tested] for part in model.residuals())
    strong = np.argsort(-values)[:_STRONGEST]
    weak = np.delete(np.arange(rank), strong)
    vectors = [mul(directions.duals, roots * residuals), directions.duals[:, strong]]
    if len(freed):
        vectors.append(span(columns.dense(freed)))
    squares = columns.products(np.hstack(vectors)) ** 2
    tops, along, taken = np.split(squares, np.cumsum([roots.shape[1], len(strong)]), axis=1)
    typical = values[weak] @ roots[weak] ** 2 / max(values[weak].sum(), 1e-300)
    # Under clusters the directions measure a column in other units than its length does.
    lengths = columns.squares * values.sum() / columns.squares.sum()
    rest = np.maximum(lengths - along.sum(axis=1), 0.01 * lengths)
    bottoms = mul(along, roots[strong] ** 2) + np.outer(rest, typical)
    kept = 1 - taken.sum(axis=1) / np.maximum(columns.squares, 1e-300)
    scores = (tops / np.maximum(bottoms, 1e-300)).sum(axis=1) / np.maximum(kept, 1e-6)
    return leading(scores, _SCREENED)


def free_strongest(
    columns: PartialledControls,
    directions: Directions,
    data: Coordinates,
    tested: slice = slice(None),
) -> Freed:
    """Free the control with the most evidence in the `tested` variables together, and repeat.

    The cut is Bonferroni's. A large W is screened again whenever its candidates run out.
    """
    rank, variables = len(directions.values), data.rows.shape[1]
    pool, coordinates = np.zeros(0, dtype=int), np.zeros((rank, 0))
    chosen: list[int] = []
    most = min(int(_MOST_FREED * (data.count - variables - 2)), rank)
    if most <= 0:
        return Freed(pool, coordinates)
    cut = special.chdtri(len(range(variables)[tested]), FALSE_ALARMS / columns.count)
    model, complete = MixedModel(data), columns.q <= _ALL_AT_ONCE
    while True:
        if complete:
            pool, coordinates = np.arange(columns.q), columns.products(directions.duals).T
        else:
            new = _screen(columns, directions, model, np.sort(pool[chosen]), tested)
            new = np.setdiff1d(new, pool)
            pool = np.append(pool, new)
            coordinates = np.hstack([coordinates, mul(directions.duals.T, columns.dense(new))])
        # Averaging over clusters leaves only rounding of a control that varies within them.
        coordinates[:, column_squares(coordinates) <= 1e-20 * columns.squares[pool]] = 0.0
        model, before = MixedModel(data, coordinates), len(chosen)
        for candidate in chosen:
            model.free(candidate)
        while len(chosen) < most and (evidence := model.evidence()[tested].sum(axis=0)).size:
            if evidence.max() <= cut:
                break
            chosen.append(int(evidence.argmax()))
            model.free(chosen[-1])
        if complete or len(chosen) in (before, most):
            chosen.sort(key=lambda candidate: pool[candidate])
            return Freed(pool[chosen], coordinates[:, chosen])
