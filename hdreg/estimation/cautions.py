"""Why a fit's coefficient or its standard error may not be what it seems."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from hdreg.covariance.cautions import doubt_cautions
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.design.sample import Sample
from hdreg.errors import listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.blas import Array
from hdreg.numerics.rounding import is_rounding
from hdreg.progress import tracked

NO_NOISE = (
    "There are no standard errors: the variance estimate is 0, as it is when whole rows repeat or "
    "y has no noise. Drop repeated rows, or pass cluster=."
)

_NEARLY_ABSORBED = 1e-6  # of a column's length: about the rounding of a value with seven digits


def coefficient_doubt(est: Estimation, at: int) -> Doubt | None:
    position = np.array([at])
    df = est.inference.degrees_of_freedom(position).item()
    return est.trust.judge(est.design.weights(position), est.covariance, df)


def coefficient_cautions(
    est: Estimation, positions: Array, misleading: bool = False
) -> Iterator[str]:
    """Worst first. `misleading` keeps just those on numbers that look fine and are wrong."""
    sample = est.sample
    yield from unidentified_cautions(sample, positions.tolist())
    positions = positions[has_error(est.design, positions)]
    yield from _nearly_absorbed(est, positions)
    doubts = {}
    for at in tracked(positions.tolist(), "checking the errors"):
        # Nobody tests the intercept, so only its lack of an error needs a reason.
        if at != est.design.free.constant or np.isnan(est.inference.errors(np.array([at]))[0]):
            doubts[sample.labels[at]] = coefficient_doubt(est, at)
    if misleading:
        doubts = {name: x for name, x in doubts.items() if x and x.flaw == Flaw.MOSTLY_HIDDEN}
    yield from doubt_cautions(doubts, est.dependence)


def unidentified_cautions(sample: Sample, positions: Iterable[int]) -> Iterator[str]:
    """Dropping a redundant column moves the coefficients of those that it was collinear with."""
    moved = set(sample.relative) - {"Intercept"}
    if names := [name for name in sample.label(positions) if name in moved]:
        yield (
            f"The data do not identify {listing(names, 3)}: the values depend on setting "
            f"{listing(sample.redundant, 3)} to 0, as a further reference level. In an event "
            "study without never-treated units, that can draw a false trend. Merge the end levels, "
            "or add such units."
        )


def _nearly_absorbed(est: Estimation, positions: Array) -> Iterator[str]:
    """What the other terms leave of a column has the inverse length of its row weights."""
    sample, design = est.sample, est.design
    if not sample.absorbed:
        return
    names = []
    for at in positions.tolist():
        column = design.free.weigh(sample.columns(np.array([at]))[:, 0])
        left = 1 / np.linalg.norm(design.weights(np.array([at])))
        if is_rounding(left, beside=np.linalg.norm(column), rule=_NEARLY_ABSORBED):
            names.append(sample.labels[at])
    if names:
        yield (
            f"The fixed effects and the other terms leave under a millionth of {listing(names, 3)}."
            " If that is the rounding of stored values, they absorb it, and its coefficient means "
            "nothing. Remove it; or if it has a large mean, centre it."
        )
