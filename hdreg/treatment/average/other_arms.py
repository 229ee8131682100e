"""The arms of a treatment beyond the two that an average effect compares.

Their rows are neither treated nor untreated. Pooled with the untreated, they would lend those their
own slopes. See docs/averages.md, "Several arms".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from hdreg.caution import Caution
from hdreg.checks.predictability import PartialledTreatment, Predictability
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.units import possible_units
from hdreg.design.sample import Sample
from hdreg.design.subsets import on_rows
from hdreg.errors import IdentificationError, listing
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_squares
from hdreg.numerics.groups import Groups, is_binary, is_constant_within, renumbered
from hdreg.numerics.rounding import is_rounding
from hdreg.storage.interface import MEAN, SQUARES
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.own_lag import TreatedSample

_TOO_MANY_FOR_CHANCE = 5  # rows that a control would share with the treated, if unrelated
_UNLIKE = 0.005  # a level so low that a simple experiment is seldom refused
_MOST_ARMS = 10  # more dummies are the levels of a factor, such as units


def other_arms(sample: Sample, position: int) -> Positions:
    """The positions in T of the other dummies of the treatment's own term, as of a factor.

    It raises unless each row is in at most one of the term's columns, as under treatment coding.
    """
    if sample.source is None:
        return np.zeros(0, dtype=np.intp)
    spec = sample.source.spec
    span = np.array(spec.spans[spec.term_of(position)])
    columns = sample.columns(span)
    if len(span) > 1 and is_binary(columns[:, span == position]):
        if not is_binary(columns) or not is_binary(columns.sum(axis=1)):
            raise IdentificationError(
                f"The columns {listing(sample.label(span), 3)} are not a dummy for each arm, so "
                "they have no average effect. Use the default coding, or leave out estimand."
            )
        return span[span != position]
    return np.zeros(0, dtype=np.intp)


def in_arms(sample: Sample, fitted: Sample, arms: Positions) -> Mask:
    """A mask of the `sample`'s rows in these `arms`, as positions in the `fitted` one's T."""
    is_in_one = fitted.columns(arms).sum(axis=1) > 0
    return is_in_one[np.searchsorted(fitted.rows.kept, sample.rows.kept)]


def without_arms(treated: TreatedSample, fitted: Sample, arms: Positions) -> TreatedSample:
    """The sample without the rows of these `arms`, which are positions in the `fitted` sample's T.

    The treatment becomes the last free column. It raises if no untreated row is left.
    """
    sample, name = treated.sample, treated.sample.labels[treated.position]
    rows = np.flatnonzero(~in_arms(sample, fitted, arms))
    treatment = np.asarray(sample.T[:, treated.position])[rows]
    if treatment.all():
        raise IdentificationError(
            f"Every row is in some arm, so {name!r} has no untreated rows to be compared with. "
            "Give the model an intercept, and make the untreated the reference level."
        )
    others = sample.without_free([treated.position])
    free = others.factorize_free().free
    others = on_rows(others, free, rows)
    labels = [*others.labels[: others.m], name, *others.labels[others.m :]]
    two_arms = replace(others, T=np.column_stack([others.T, treatment]), labels=labels)
    reason = f"in another arm ({listing(fitted.label(arms), 3)})"
    return replace(
        treated,
        sample=two_arms,
        position=others.m,
        dependence=treated.dependence.only(rows),
        row_count=treated.row_count.less(len(sample.y) - len(rows), reason),
    )


def groups_of_assignment(dependence: Dependence, arm: Floats) -> Dependence:
    """The groups in which an `arm` (n,) may have been assigned: the clusters, or a panel's units.

    The units count if none changes its arm. Time does not, as a draw in one period is independent
    of that in the next.
    """
    timeline = dependence.timeline
    if dependence.clusters or timeline is None:
        return Dependence(dependence.clusters)
    units = possible_units(timeline.groupings, timeline.periods)
    groups = [Groups(unit.name, renumbered(unit.codes)) for unit in units]
    return Dependence(tuple(x for x in groups if is_constant_within(arm, x.codes))[:1])


def are_like_all_rows(model: ControlModel, left_out: Floats) -> bool:
    """Whether the rows of the other arms could be a random draw, as far as the covariates show.

    `left_out` is 1 on those of the `model`'s rows, and the model has no arm among its terms. Its
    free terms get a score test, and its controls the check for confounding, each at the 0.5% level.
    """
    if not np.ptp(left_out):
        return True
    if _pvalue_of_free_terms(model, left_out) <= _UNLIKE:
        return False
    assigned = PartialledTreatment.beside(model.design, left_out)
    return Predictability(assigned, model.dependence).pvalue > _UNLIKE


def _pvalue_of_free_terms(model: ControlModel, dummy: Floats) -> float:
    """The p-value of the score test that the free terms do not predict a dummy (n,).

    The statistic n R^2 is divided by the design effect of the weights, and of any clusters that are
    assigned whole.
    """
    free = model.design.free
    if free.rank <= 1:
        return 1.0
    weights = free.root**2
    centred = dummy - np.average(dummy, weights=weights)
    total = weights @ centred**2
    explained = total - column_squares(free.split(dummy)[0])
    whole = [x.codes for x in model.dependence.ways if is_constant_within(dummy, x.codes)]
    sums = [weights * centred, *(np.bincount(codes, weights * centred) for codes in whole)]
    by_chance = max(x @ x for x in sums) / weights.sum()  # what one term would explain
    return float(chdtrc(free.rank - 1, max(explained, 0.0) / by_chance))


def possible_arm_cautions(sample: Sample, position: int) -> Iterator[Caution]:
    """The caution for dummies that may be other arms, as no treated row has them.

    They may as well mark groups that are never treated, so their rows stay. A dummy counts if it is
    a term of its own, and free, or so common that it would meet five treated rows by chance. It
    does not if it is one level of a factor whose other levels have treated rows.
    """
    treatment = sample.columns(np.array([position]))[:, 0]
    free = np.delete(np.arange(sample.m), position)
    suspects = _of_their_own(sample, np.append(free, _absent_from(sample, treatment)))
    columns = sample.columns(suspects)
    is_dummy = np.isin(columns, (0, 1)).all(axis=0) & (columns.sum(axis=0) > 1)
    suspects, columns = suspects[is_dummy], columns[:, is_dummy]
    has_treated = treatment @ columns > 0
    in_a_factor = (columns[:, has_treated].T @ columns == 0).any(axis=0)
    arms = suspects[~has_treated & ~in_a_factor]
    if 0 < len(arms) <= _MOST_ARMS:
        yield Caution(
            "possible_arm",
            f"No row with {sample.labels[position]!r} has {listing(sample.label(arms), 3)}. If "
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
