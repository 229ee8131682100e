"""A sample in which the treatment has a column for each subgroup, and each subgroup a level."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdreg.design.built_from import factor_columns
from hdreg.design.interactions import interactions_with
from hdreg.design.sample import Sample
from hdreg.design.subgroups import Subgroups
from hdreg.numerics.arrays import Floats, Integers, Mask, Positions
from hdreg.numerics.blas import column_lengths, column_squares, less_projection, thin_svd
from hdreg.numerics.rank import first_independent, span
from hdreg.numerics.rounding import SINGLE, SOLVED, is_rounding
from hdreg.treatment.question import Question
from hdreg.treatment.treated import TreatedSample, with_free, with_plain_columns


@dataclass(frozen=True)
class Interacted:
    """The sample of a treatment by subgroup, without the rows that are in none.

    The call's other treatments, a factor's other levels and any lags that are held fixed have a
    column for each subgroup too. Every other term keeps one coefficient.
    """

    treated: TreatedSample  # its `position` is still to be set
    columns: dict[int, str]  # the treatment's column by level, where the data identify its effect
    replaced: Positions  # the fit's own products of those columns with the subgroups
    added: frozenset[str]  # the names of all the new columns

    @classmethod
    def of(cls, question: Question, treated: TreatedSample) -> Interacted:
        """The sample by subgroup, from the `treated` sample of the question's treatment."""
        subgroups, fitted = question.subgroups, question.est.sample
        assert subgroups is not None
        codes = fitted.on_rows_of(treated.sample, subgroups.codes)
        if (codes < 0).any():
            treated = treated.on_rows(np.flatnonzero(codes >= 0), f"without {subgroups.name!r}")
            codes = codes[codes >= 0]
        sample = with_plain_columns(treated.sample)

        dummies = _by_subgroup(subgroups, codes, None, np.ones(len(codes)))
        held: dict[str, Floats] = {}
        for name in _held_beside(question, treated):
            values = sample.T[:, list(sample.labels).index(name)]
            held |= _by_subgroup(subgroups, codes, name, values)
        own = _by_subgroup(subgroups, codes, question.name, treated.treatment)

        products = _product_columns(question, sample)
        spanned = _are_products(sample.columns(products), dummies, held | own)
        others = sample.only(np.delete(np.arange(len(sample.labels)), products[spanned]))
        others = with_free(others, _independent(others, dummies | held))
        identified = _are_identified(others, np.column_stack(list(own.values())))
        columns = {level: name for level, name in enumerate(own) if identified[level]}
        gone = fitted.names.isin(sample.label(products[spanned]))
        gone[[question.position, *question.other_treatments]] = False
        gone[factor_columns(fitted, question.position)] = False
        whole = with_free(others, _independent(others, own))
        return cls(
            replace(treated, sample=whole),
            columns,
            np.flatnonzero(gone),
            frozenset(dummies | held | own),
        )


def _by_subgroup(
    subgroups: Subgroups, codes: Integers, name: str | None, values: Floats
) -> dict[str, Floats]:
    """The column (n,) of these `values` within each subgroup, by a name such as "D:sex[f]"."""
    prefix = f"{name}:" if name else ""
    levels = range(len(subgroups.levels))
    return {prefix + subgroups.label(level): values * (codes == level) for level in levels}


def _held_beside(question: Question, treated: TreatedSample) -> list[str]:
    """The names of the other free columns whose coefficients may differ by subgroup."""
    fitted = question.est.sample
    others = (question.position, *question.other_treatments)
    levels = (j for other in others for j in factor_columns(fitted, other))
    names = {*fitted.label([*question.other_treatments, *levels]), *treated.lags} - {question.name}
    return [name for name in treated.sample.labels[: treated.sample.m] if name in names]


def _product_columns(question: Question, sample: Sample) -> Positions:
    """The positions of the `sample`'s free columns, and of the treatments' penalized products."""
    fitted = question.est.sample
    treatments = (question.position, *question.other_treatments)
    products = fitted.label(j for one in treatments for j in interactions_with(fitted, one).columns)
    is_free = np.arange(len(sample.labels)) < sample.m
    return np.flatnonzero(is_free | sample.names.isin(products))


def _are_products(columns: Floats, dummies: dict[str, Floats], new: dict[str, Floats]) -> Mask:
    """Which `columns` (n, k) the `new` ones and the `dummies` span, but not the dummies alone."""
    levels = span(np.column_stack(list(dummies.values())))
    within = less_projection(columns, levels)
    basis = span(less_projection(np.column_stack(list(new.values())), levels))
    lengths = column_lengths(within)
    varies = ~is_rounding(lengths, beside=column_lengths(columns))
    return varies & is_rounding(column_lengths(less_projection(within, basis)), lengths, SINGLE)


def _partialled(sample: Sample, columns: Floats) -> tuple[Floats, Floats]:
    """The `columns` (n, k) less the free terms, or 0 if those span them; and their lengths."""
    free = sample.factorize_free().free
    partialled = free.split(columns)[0]
    lengths = column_lengths(partialled)
    is_spanned = is_rounding(lengths, column_lengths(free.weigh(columns)), SOLVED**1.5)
    partialled[:, is_spanned] = 0.0
    return partialled, np.where(is_spanned, 1.0, lengths)


def _independent(sample: Sample, columns: dict[str, Floats]) -> dict[str, Floats]:
    """The `columns` that neither the sample's free terms nor the columns before them span."""
    names = list(columns)
    partialled, lengths = _partialled(sample, np.column_stack(list(columns.values())))
    return {names[k]: columns[names[k]] for k in first_independent(partialled, lengths, SINGLE)[1]}


def _are_identified(sample: Sample, columns: Floats) -> Mask:
    """Which `columns` (n, k) neither the sample's free terms nor the other columns span."""
    partialled, lengths = _partialled(sample, columns)
    _, values, combinations = thin_svd(partialled / lengths)
    spanning = combinations[~is_rounding(values, beside=1.0, rule=SINGLE)]
    return is_rounding(1 - column_squares(spanning), beside=1.0, rule=SINGLE)
