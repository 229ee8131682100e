"""The arms of a treatment beyond the two that an average effect compares.

Their rows are neither treated nor untreated. Pooled with the untreated, they would lend those their
own slopes. See docs/averages.md, "Several arms".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, listing
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.groups import is_binary
from hdreg.numerics.rounding import is_rounding
from hdreg.storage.interface import MEAN, SQUARES
from hdreg.treatment.question import Question

_TOO_MANY_FOR_CHANCE = 5  # rows that a control would share with the treated, if unrelated
_MOST_ARMS = 10  # more dummies are the levels of a factor, such as units


def other_arms(question: Question) -> Positions:
    """The positions in the fit of the dummies of the treatment's other arms.

    They are the other columns of its own term, as of a factor, which raises unless each row is in
    at most one of them. They are also the dummies among the call's other treatments, if no row has
    two of all these.
    """
    sample, position = question.est.sample, question.position
    treatment = sample.columns(np.array([position]))[:, 0]
    if not is_binary(treatment):
        return np.zeros(0, dtype=np.intp)
    span = np.array([position])
    if sample.source and not question.is_penalized:
        span = np.array(sample.source.spec.span_of(sample.source.spec.term_of(position)))
    if not _are_arms(sample.columns(span)):
        raise IdentificationError(
            f"The columns {listing(sample.label(span), 3)} are not a dummy for each arm, so "
            "they have no average effect. Use the default coding, or leave out estimand."
        )
    named = np.setdiff1d(question.treatments, span)
    dummies = named[np.isin(sample.columns(named), (0, 1)).all(axis=0)]
    if _are_arms(sample.columns(np.union1d(span, dummies))):
        span = np.union1d(span, dummies)
    return span[span != position]


def _are_arms(columns: Floats) -> bool:
    """Whether the `columns` (n, k) are dummies of which no row has two."""
    return is_binary(columns) and is_binary(columns.sum(axis=1))


def possible_arm_cautions(sample: Sample, position: int, arms: Positions) -> Iterator[Caution]:
    """The caution for dummies that may be other arms, as no treated row has them.

    They may as well mark groups that are never treated, so their rows stay. A dummy counts if it is
    a term of its own, and free, or so common that it would meet five treated rows by chance. It
    does not if it is one level of a factor whose other levels have treated rows, or is among the
    known `arms`.
    """
    treatment = sample.columns(np.array([position]))[:, 0]
    free = np.setdiff1d(np.arange(sample.m), [position, *arms])
    absent = np.setdiff1d(_absent_from(sample, treatment), arms)
    suspects = _of_their_own(sample, np.append(free, absent))
    columns = sample.columns(suspects)
    is_dummy = np.isin(columns, (0, 1)).all(axis=0) & (columns.sum(axis=0) > 1)
    suspects, columns = suspects[is_dummy], columns[:, is_dummy]
    has_treated = treatment @ columns > 0
    in_a_factor = (columns[:, has_treated].T @ columns == 0).any(axis=0)
    possible = suspects[~has_treated & ~in_a_factor]
    if 0 < len(possible) <= _MOST_ARMS:
        yield Caution(
            "possible_arm",
            f"No row with {sample.labels[position]!r} has {listing(sample.label(possible), 3)}. If "
            "that is another arm, its rows count as untreated here, which biases the estimate. "
            "Write the arms as one factor, as in unpen(arm), or fit without those rows.",
        )


def _absent_from(sample: Sample, treatment: Floats) -> Positions:
    """The model's positions of the controls that look like common dummies with no treated row."""
    W = sample.W
    counts = W.moments[:, MEAN] * W.n
    may_be_dummy = is_rounding(np.abs(W.moments[:, SQUARES] - counts), beside=counts)
    is_common = counts * treatment.mean() >= _TOO_MANY_FOR_CHANCE
    is_absent = np.abs(W.rdot(treatment, np.zeros(W.q))) < 0.5
    return sample.m + np.flatnonzero(may_be_dummy & is_common & is_absent)


def _of_their_own(sample: Sample, positions: Positions) -> Positions:
    """The positions, among these, whose column is a term of one variable; all, for arrays."""
    if sample.source is None:
        return positions
    spans = sample.source.spec.spans.items()
    alone = [span[0] for term, span in spans if len(term) == 1 and len(span) == 1]
    return np.intersect1d(positions, alone).astype(np.intp)
