"""The cautions for results on filled gaps: what is missing of a confounder still confounds.

See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.predictability import LEVEL, PartialledTreatment, Predictability
from hdreg.covariance.dependence import Dependence
from hdreg.design.refilling import refilled, shares_kept
from hdreg.design.sample import Sample
from hdreg.errors import listing
from hdreg.linalg.prepared_controls import is_constant
from hdreg.numerics.arrays import Floats, Positions

USE_THE_EFFECT = "Report effect(), which allows for the gaps, or fit with missing='drop'."
FIT_THE_COMPLETE_ROWS = "Compare it with the fit under missing='drop'."

_MOST_TESTED = 5
_TESTABLE = 0.5  # the share of a variable's squares that the rows with a control must keep
_NOTICEABLE = 0.01  # a smaller share of gaps hardly shrinks what a column explains


def gapped_columns(sample: Sample, share: float = 0.0) -> Positions:
    """The positions in the model of the penalized columns with over this `share` of gaps."""
    if sample.W.filled is None:
        return np.zeros(0, dtype=np.intp)
    return sample.m + np.flatnonzero(np.diff(sample.W.filled.indptr) > share * sample.W.n)


def gapped_controls_predict(others: Sample, variable: Floats, dependence: Dependence) -> bool:
    """Whether the controls with gaps predict a `variable` (n,) at 5%, beside the free terms.

    `others` is a sample that lacks the variable, and has some filled cells. They count as doing so
    if the rows that have one of them hold under half of its variation, as a test may then miss it.
    """
    gapped = others.W.select(gapped_columns(others) - others.m).evenly_penalized()
    gapped = refilled(replace(others, W=gapped))
    design = replace(others, W=gapped).factorize(standardize=True)
    if Predictability(PartialledTreatment.beside(design, variable), dependence).pvalue <= LEVEL:
        return True
    varying = np.flatnonzero(~is_constant(gapped.moments))
    return bool((shares_kept(variable, gapped.filled[:, varying], design.free) < _TESTABLE).any())


def filled_caution(predicted: str, way_out: str) -> Caution:
    """The caution that the controls with gaps predict what `predicted` says in words."""
    return Caution(
        "filled_gaps",
        f"Controls with filled gaps predict {predicted}, or are missing where it varies. What is "
        f"missing of them still confounds, so the interval can be far off. {way_out}",
    )


def gap_cautions(
    sample: Sample, dependence: Dependence, positions: Sequence[int], way_out: str = USE_THE_EFFECT
) -> Iterator[Caution]:
    """The cautions on the coefficients at `positions`, if the sample has filled gaps.

    One fires if the controls with gaps predict a free column among them, of which the first five
    are tested. Another fires for any penalized one.
    """
    if sample.W.filled is None:
        return
    free = [j for j in positions if j < sample.m]
    predicted = [
        sample.labels[j]
        for j in free[:_MOST_TESTED]
        if gapped_controls_predict(sample.without_free([j]), np.asarray(sample.T[:, j]), dependence)
    ]
    if predicted:
        yield filled_caution(listing(predicted), way_out)
    if len(free) < len(positions):
        yield Caution(
            "filled_gaps",
            "A filled gap biases the controls' own coefficients, unless they are uncorrelated. Put "
            "the one that you report in unpen(), and use effect(); or fit with missing='drop'.",
        )


def understated_cautions(sample: Sample, positions: Positions, what: str) -> Iterator[Caution]:
    """The caution that `what` is understated, if columns at these `positions` have many gaps."""
    if len(gapped := np.intersect1d(gapped_columns(sample, _NOTICEABLE), positions)):
        yield Caution(
            "filled_gaps",
            f"Gaps were filled in {listing(sample.variables_at(gapped), 3)}, so {what} is that of "
            f"the observed part alone, and is likely too small. {FIT_THE_COMPLETE_ROWS}",
        )
