"""Why a fit's coefficient or its standard error may not be what it seems."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache

import numpy as np

from hdreg.caution import Caution, has_code
from hdreg.checks.ways_out import Doubted
from hdreg.covariance.cautions import doubt_cautions, is_on_blocks
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.trust import Doubt
from hdreg.design.sample import Sample
from hdreg.errors import listing
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rank import correlation
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.progress import tracked

NO_NOISE = Caution(
    "no_noise",
    "There are no standard errors: the variance estimate is 0, as it is when whole rows repeat or "
    "y has no noise. Drop repeated rows, or pass cluster=.",
)

_MOST_ADVISED = 8  # coefficients that one length of block is tried for
_NEARLY_ABSORBED = 1e-6  # of a column's length: about the rounding of a value with seven digits


def coefficient_doubt(
    est: Estimation, position: int, row_weights: Floats | None = None
) -> Doubt | None:
    """What the check on errors finds wrong with the coefficient at `position`, or None.

    Its `row_weights` (n,) may be given, to save finding them again.
    See docs/methods.md, "The check on errors".
    """
    positions = np.array([position])
    as_matrix = est.design.row_weights(positions) if row_weights is None else row_weights[None]
    df = est.inference.degrees_of_freedom(positions).item()
    error = est.inference.errors(positions).item()
    return est.trust.judge(as_matrix, est.covariance, df, error)


def coefficient_cautions(
    est: Estimation, positions: Positions, has_tests: bool = True, of_controls: bool = True
) -> Iterator[Caution]:
    """The cautions on the coefficients at `positions` and on their errors, worst first.

    They fire for a coefficient that depends on a dropped redundant column, for one whose column is
    nearly absorbed, and for each flaw that the check on errors finds. The last two skip penalized
    coefficients that have no standard error, and the intercept's error is checked only if it is
    NaN. A second stage of 2SLS is no fit that `has_tests` by resampling. The errors
    `of_controls`, the penalized columns and the intercept, may be left unchecked.
    """
    sample = est.sample
    yield from unidentified_cautions(sample, positions.tolist())
    positions = positions[has_error(est.design, positions)]
    errors = dict(zip(positions.tolist(), est.inference.errors(positions), strict=True))
    doubts, nearly_absorbed = {}, []
    checked = positions
    if not (of_controls or sample.absorbed):  # nothing reads the row weights of penalized columns
        checked = positions[positions < sample.m]
    for position, row_weights in _with_row_weights(est.design, checked):
        if _is_nearly_absorbed(est, position, row_weights):
            nearly_absorbed.append(sample.labels[position])
        if not of_controls and _is_control(est, position):
            continue
        # Nobody tests the intercept, so only its lack of an error needs a reason.
        if position != est.design.free.constant or np.isnan(errors[position]):
            doubts[sample.labels[position]] = coefficient_doubt(est, position, row_weights)
    if nearly_absorbed:
        yield Caution(
            "nearly_absorbed",
            "The fixed effects and the other terms leave under a millionth of "
            f"{listing(nearly_absorbed, 3)}. If that is the rounding of stored values, they absorb "
            "it, and its coefficient means nothing. Remove it; or if it has a large mean, centre "
            "it.",
        )
    doubtful = {sample.labels[j]: j for j in positions.tolist() if doubts.get(sample.labels[j])}
    on_errors = list(doubt_cautions(doubts, est.dependence, _adviser(est, doubtful, has_tests)))
    yield from on_errors
    if not has_code(on_errors, "negative_variance"):  # which says more
        yield from _indefinite(est, [position for position, error in errors.items() if error > 0])


def _adviser(
    est: Estimation, doubtful: Mapping[str, int], has_tests: bool
) -> Callable[[Doubt, list[str]], str | None]:
    """The choice of a way out for some of the `doubtful` coefficients, given with their positions.

    One length of block should serve them all, or the first eight. If none does, and for any other
    advice, one that a caution names decides: the first of its highest interactions.
    """

    @cache
    def doubted(*names: str) -> Doubted:
        positions = np.array([doubtful[name] for name in names[:_MOST_ADVISED]])
        row_weights = list(est.design.row_weights(positions)[:, None])
        return Doubted(est, row_weights, int(positions[0]), has_tests)

    def way_out(doubt: Doubt, names: list[str]) -> str | None:
        if is_on_blocks(doubt, est.dependence) and (advice := doubted(*doubtful).by_blocks):
            return advice
        example = max(names, key=lambda name: _order(est, doubtful[name]))
        advice = doubted(example).way_out(doubt)
        if advice and len(names) > 1:
            return f"For {example!r}, for example: {advice[0].lower()}{advice[1:]}"
        return advice

    return way_out


def _order(est: Estimation, position: int) -> int:
    """The number of variables that the column at `position` multiplies; 1 without a formula."""
    spec = est.sample.spec
    return len(spec.term_of(position)) if spec else 1


def _is_control(est: Estimation, position: int) -> bool:
    """Whether the column at `position` is penalized, or the intercept."""
    return position >= est.sample.m or position == est.design.free.constant


def doubtful_controls(est: Estimation, shown: Positions) -> list[str]:
    """The names of the controls among `shown` whose errors the check doubts.

    The intercept is one of them if it has no error.
    """
    controls = shown[shown >= est.sample.m]
    controls = controls[has_error(est.design, controls)]
    pairs = _with_row_weights(est.design, controls)
    doubtful = [j for j, row_weights in pairs if coefficient_doubt(est, j, row_weights)]
    constant = est.design.free.constant
    intercept = shown[shown == constant]
    return est.sample.label([*intercept[np.isnan(est.inference.errors(intercept))], *doubtful])


def _indefinite(est: Estimation, positions: list[int]) -> Iterator[Caution]:
    """The caution that a two-way CR1 covariance gives some combination a negative variance.

    Only the coefficients at `positions` count, and not the intercept.
    """
    slopes = np.array([j for j in positions if j != est.design.free.constant], dtype=np.intp)
    if est.cov_type != "CR1" or not est.dependence.two_way or len(slopes) < 2:
        return
    if np.linalg.eigvalsh(correlation(est.inference.matrix(slopes)))[0] < -SOLVED:
        yield Caution(
            "indefinite_covariance",
            "The two-way covariance is not positive definite: some combination of the coefficients "
            "has a negative variance, as with few clusters in a way. So the errors may be too "
            "small. reghdfe and fixest repair it, and print larger ones. Use cov_type='CR3'.",
        )


def unidentified_cautions(sample: Sample, positions: Iterable[int]) -> Iterator[Caution]:
    """The caution that the data do not identify some of the coefficients at `positions`.

    It fires for those, other than the intercept, whose columns were collinear with a redundant one.
    Dropping that column sets its coefficient to 0, and their values depend on that choice.
    """
    moved = set(sample.relative) - {"Intercept"}
    if names := [name for name in sample.label(positions) if name in moved]:
        yield Caution(
            "unidentified",
            f"The data do not identify {listing(names, 3)}: the values depend on setting "
            f"{listing(sample.redundant, 3)} to 0, as a further reference level. In an event "
            "study without never-treated units, that can draw a false trend. Merge its two "
            "earliest levels; elsewhere, leave out one of the factors that span each other.",
        )


def _with_row_weights(design: Factorization, positions: Positions) -> Iterator[tuple[int, Floats]]:
    """Each position with its coefficient's row weights (n,), found in batches to bound memory."""
    for batch in tracked(block_slices(design.n, len(positions)), "checking the errors"):
        yield from zip(positions[batch].tolist(), design.row_weights(positions[batch]), strict=True)


def _is_nearly_absorbed(est: Estimation, position: int, row_weights: Floats) -> bool:
    """Whether absorbed effects and the other terms leave under a millionth of a column's length.

    What they leave of the column at `position` is measured as 1 / |a|, for its coefficient's
    `row_weights` a (n,). In ordinary least squares a = v / v'v for the column's residual v, so that
    is |v|, and no regression is needed. The result is False without absorbed effects.
    """
    if not est.sample.absorbed:
        return False
    column = est.design.free.weigh(est.sample.columns(np.array([position]))[:, 0])
    partialled_length = 1 / column_lengths(row_weights)
    return bool(
        is_rounding(partialled_length, beside=column_lengths(column), rule=_NEARLY_ABSORBED)
    )
