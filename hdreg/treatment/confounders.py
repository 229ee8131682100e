"""Forward selection of the few controls that matter more than a mixed model allows.

Testing under the mixed model is the point: a lasso picks columns under dense confounding too, and
what it leaves no longer follows any model. To free a control is to make it a fixed regressor.
Shapes use q controls, and r directions with a positive eigenvalue among k in all.
See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import TINY, is_rounding
from hdreg.numerics.search import leading
from hdreg.treatment.directions import Directions
from hdreg.treatment.reml import Coordinates, MixedModel

_FALSE_ALARMS = 0.2  # how many controls are freed, on average, when none stands out
_MOST_FREED = 0.25  # as a share of the directions
_ALL_AT_ONCE = 1200  # up to this many controls, none is screened out
_SCREENED = 200  # the candidates that one pass over a larger W adds
_STRONGEST = 24  # the directions whose precisions the screening takes exactly
_LEAST_WEAK_SHARE = 0.01  # of a control's squares, taken to lie in the other directions
_LEAST_NEW_SHARE = 1e-6  # of its squares, taken to lie beyond the freed controls


@dataclass(frozen=True)
class Freed:
    """The f controls that forward selection chose to free."""

    positions: Positions  # (f,) in W, ascending
    coordinates: Floats  # (r, f), along the directions


def evidence_cut(variables: int, controls: PartialledControls) -> float:
    """The evidence that a control must exceed to be freed, when this many `variables` are tested.

    It is Bonferroni's: the upper chi-square quantile at 0.2 / q, with a degree of freedom for each
    variable. Controls that the free terms absorb do not count in q.
    See docs/methods.md, "What the effects share".
    """
    return float(special.chdtri(variables, _FALSE_ALARMS / controls.count))


def free_strongest(
    controls: PartialledControls,
    directions: Directions,
    data: Coordinates,
    tested: slice = slice(None),
) -> Freed:
    """The controls that forward selection frees, as strong predictors of the `tested` variables.

    `data` has the variables along the `directions`, and `tested` picks among its columns. Each step
    frees the control with the most evidence summed over those, while that exceeds `evidence_cut`.
    At most (k - variables - 2) / 4 are freed. A large W is screened for a pool of candidates, and
    again whenever those run out. See docs/methods.md, "What the effects share".
    """
    rank = len(directions.values)
    variables = data.rows.shape[1]
    pool = np.zeros(0, dtype=int)  # the candidates' positions in W
    coordinates = np.zeros((rank, 0))
    chosen: list[int] = []  # positions in the pool
    most = min(int(_MOST_FREED * (data.count - variables - 2)), rank)
    if most <= 0:
        return Freed(pool, coordinates)
    tested_count = len(range(variables)[tested])
    cut = evidence_cut(tested_count, controls)
    screens = controls.q > _ALL_AT_ONCE

    model = MixedModel(data)
    while True:
        if screens:
            scores = _screening_scores(controls, directions, model, np.sort(pool[chosen]), tested)
            new = np.setdiff1d(leading(scores, _SCREENED), pool)
            pool = np.append(pool, new)
            coordinates = np.hstack([coordinates, mul(directions.duals.T, controls.dense(new))])
        else:
            pool = np.arange(controls.q)
            coordinates = controls.products(directions.duals).T
        # Averaging over clusters leaves only rounding of a control that varies within them.
        vanished = is_rounding(column_lengths(coordinates), np.sqrt(controls.squares[pool]))
        coordinates[:, vanished] = 0.0

        model = MixedModel(data, coordinates)
        for candidate in chosen:
            model.free(candidate)
        added = _forward_steps(model, tested, cut, most - len(chosen))
        chosen += added
        if not screens or not added or len(chosen) == most:
            chosen.sort(key=lambda candidate: pool[candidate])
            return Freed(pool[chosen], coordinates[:, chosen])


def _forward_steps(model: MixedModel, tested: slice, cut: float, most: int) -> list[int]:
    """The candidates, up to `most`, that are freed in turn while the best evidence exceeds `cut`.

    They are positions among the model's candidates, and are freed in the `model` itself.
    """
    added: list[int] = []
    while len(added) < most:
        evidence = model.evidence()[tested].sum(axis=0)
        if evidence.max(initial=0.0) <= cut:
            break
        added.append(int(evidence.argmax()))
        model.free(added[-1])
    return added


def _screening_scores(
    controls: PartialledControls,
    directions: Directions,
    model: MixedModel,
    freed: Positions,
    tested: slice,
) -> Floats:
    """A cheap score (q,) that ranks the controls about as their evidence would, in one pass over W.

    For a control w, it sums (w'V^-1 e)^2 / (w'V^-1 w * e'V^-1 e) over the `tested` variables, where
    e is the variable's residual in the `model` and V its variances. The numerator is exact. The
    term w'V^-1 w would cost two Gram products, so it is exact only along the strongest directions,
    and gives the remainder of w the weak directions' mean precision. Last, the score is divided by
    the share of w's squares that the `freed` controls, at these positions in W, leave unexplained.
    """
    values = directions.values
    rank = len(directions.values)
    residuals, whiteners = model.residuals()
    residuals = residuals[:rank, tested]
    whiteners = whiteners[:rank, tested]
    precisions = whiteners**2
    strong = np.argsort(-values)[:_STRONGEST]
    weak = np.delete(np.arange(rank), strong)

    # The one pass takes W's products with V^-1 e, the strong directions and the freed controls.
    vectors = [mul(directions.duals, whiteners * residuals), directions.duals[:, strong]]
    if len(freed):
        vectors.append(span(controls.dense(freed)))
    squares = controls.products(np.hstack(vectors)) ** 2
    ends = np.cumsum([residuals.shape[1], len(strong)])
    numerators, along_strong, along_freed = np.split(squares, ends, axis=1)

    # Under clusters, the directions measure a column in other units than its length does.
    totals = controls.squares * values.sum() / controls.squares.sum()
    along_weak = np.maximum(totals - along_strong.sum(axis=1), _LEAST_WEAK_SHARE * totals)
    weak_precision = values[weak] @ precisions[weak] / max(values[weak].sum(), TINY)
    denominators = mul(along_strong, precisions[strong]) + np.outer(along_weak, weak_precision)
    scores = (numerators / np.maximum(denominators, TINY)).sum(axis=1)
    new_share = 1 - along_freed.sum(axis=1) / np.maximum(controls.squares, TINY)
    return scores / np.maximum(new_share, _LEAST_NEW_SHARE)
