"""Why a fit's coefficient or its standard error may not be what it seems."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.covariance.cautions import RITEST, doubt_cautions
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.trust import Doubt
from hdreg.design.sample import Sample
from hdreg.errors import listing
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import is_rounding
from hdreg.progress import tracked

NO_NOISE = Caution(
    "no_noise",
    "There are no standard errors: the variance estimate is 0, as it is when whole rows repeat or "
    "y has no noise. Drop repeated rows, or pass cluster=.",
)

_NEARLY_ABSORBED = 1e-6  # of a column's length: about the rounding of a value with seven digits


def coefficient_doubt(est: Estimation, at: int, weights: Array | None = None) -> Doubt | None:
    """`weights` saves finding the coefficient's row weights again."""
    position = np.array([at])
    rows = est.design.row_weights(position) if weights is None else weights[None]
    df = est.inference.degrees_of_freedom(position).item()
    return est.trust.judge(rows, est.covariance, df, est.inference.errors(position).item())


def coefficient_cautions(
    est: Estimation, positions: Array, ritest: str = RITEST
) -> Iterator[Caution]:
    """The cautions on the coefficients at `positions` and on their errors, worst first.

    `ritest` is how the user gets a randomization test of a treatment among them.
    """
    sample = est.sample
    yield from unidentified_cautions(sample, positions.tolist())
    positions = positions[has_error(est.design, positions)]
    errors = dict(zip(positions.tolist(), est.inference.errors(positions), strict=True))
    doubts, nearly_absorbed = {}, []
    for at, weights in _with_row_weights(est.design, positions):
        if _is_nearly_absorbed(est, at, weights):
            nearly_absorbed.append(sample.labels[at])
        # Nobody tests the intercept, so only its lack of an error needs a reason.
        if at != est.design.free.constant or np.isnan(errors[at]):
            doubts[sample.labels[at]] = coefficient_doubt(est, at, weights)
    if nearly_absorbed:
        yield Caution(
            "nearly_absorbed",
            "The fixed effects and the other terms leave under a millionth of "
            f"{listing(nearly_absorbed, 3)}. If that is the rounding of stored values, they absorb "
            "it, and its coefficient means nothing. Remove it; or if it has a large mean, centre "
            "it.",
        )
    treatments = set(sample.label(est.terms.candidates))
    yield from doubt_cautions(doubts, est.dependence, treatments, ritest)


def unidentified_cautions(sample: Sample, positions: Iterable[int]) -> Iterator[Caution]:
    """Dropping a redundant column moves the coefficients of those that it was collinear with."""
    moved = set(sample.relative) - {"Intercept"}
    if names := [name for name in sample.label(positions) if name in moved]:
        yield Caution(
            "unidentified",
            f"The data do not identify {listing(names, 3)}: the values depend on setting "
            f"{listing(sample.redundant, 3)} to 0, as a further reference level. In an event "
            "study without never-treated units, that can draw a false trend. Merge the end levels, "
            "or add such units.",
        )


def _with_row_weights(design: Factorization, positions: Array) -> Iterator[tuple[int, Array]]:
    for some in tracked(block_slices(design.n, len(positions)), "checking the errors"):
        yield from zip(positions[some].tolist(), design.row_weights(positions[some]), strict=True)


def _is_nearly_absorbed(est: Estimation, at: int, weights: Array) -> bool:
    """What the other terms leave of a column has the inverse length of its row weights."""
    if not est.sample.absorbed:
        return False
    column = est.design.free.weigh(est.sample.columns(np.array([at]))[:, 0])
    left = 1 / column_lengths(weights)
    return bool(is_rounding(left, beside=column_lengths(column), rule=_NEARLY_ABSORBED))
