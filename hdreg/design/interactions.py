"""The terms that multiply a treatment by other variables, however either is written."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pandas as pd

from hdreg.design.built_from import (
    is_by_row,
    pools,
    readers,
    terms_built_from,
    terms_on_same_rows,
    variables_of,
)
from hdreg.design.changes import chosen_rows, is_label, is_multiple_of
from hdreg.design.sample import Sample, Source
from hdreg.design.units import labels_of
from hdreg.errors import DataError
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Floats

_MOST_COLUMNS_TRIED = 10  # of one term


@dataclass(frozen=True)
class InteractedTerms:
    """The terms that multiply a treatment by other variables."""

    columns: list[int]  # positions in the model, ascending
    partners: dict[str, int]  # each of those variables, and the first column that has it


def interactions_with(sample: Sample, position: int) -> InteractedTerms:
    """The terms that interact the free column at this position with other variables.

    A term must read all the column's variables and a further one, so D:I(D**2) does not count. For
    a computed column it must also be a product with it: I((x > 0) * z) is one with I(x > 0), and
    x:z is not. Absorbed effects never count, nor does a mean of D by group. A model without a
    formula shows none.
    """
    columns: list[int] = []
    partners: dict[str, int] = {}
    if sample.source is None:
        return InteractedTerms(columns, partners)
    known = sample.source.products
    if position not in known:
        known[position] = list(_products(sample, position))
    for term, others in known[position]:
        span = sample.source.spec.span_of(term)
        columns += span
        for name in others:
            partners.setdefault(name, span[0])
    return InteractedTerms(sorted(columns), dict(sorted(partners.items(), key=itemgetter(1))))


def _products(sample: Sample, position: int) -> Iterator[tuple[Term, list[str]]]:
    """Each term that multiplies the free column at `position`, with the names of its partners."""
    source = sample.source
    assert source is not None
    spec = source.spec
    atoms, treatment = spec.atoms, spec.term_at(position)
    variables = variables_of(source, atoms, treatment)
    suspects: dict[Term, frozenset[str]] = {}  # terms without the treatment among their parts
    for term in terms_built_from(source, treatment, spec):
        others = variables_of(source, atoms, term) - variables
        if not (others and spec.span_of(term)):
            continue
        if set(treatment) < set(term):  # named as written, so that center(age) is not called age
            yield term, [atoms.label((atom,)) for atom in term if atom not in treatment]
        elif is_by_row(atoms, treatment):
            suspects[term] = others
    if not is_by_row(atoms, treatment):
        for term in terms_on_same_rows(source, treatment, alone=False):
            if spec.spans[term] and not set(treatment) < set(term):
                suspects[term] = atoms.value_columns(term) - atoms.value_columns(treatment)
    for term, others in suspects.items():
        if _only_group_rows(source, term, others) or pools(source, term, treatment):
            continue
        if _is_product(sample, position, term):
            yield term, sorted(others)


def _only_group_rows(source: Source, term: Term, names: frozenset[str]) -> bool:
    """Whether a term uses these columns only as labels, as D.groupby(g).transform("max") does g."""
    code, *further = source.spec.atoms.parts(term)
    if further or isinstance(code, str) or not code.may_read_other_rows:
        return False
    if not names <= set(code.value_columns):
        return False
    table = source.table_for([code])
    try:
        return all(is_label(name, code, table) for name in names)
    except DataError:  # the code refuses other values
        return False


def _is_product(sample: Sample, position: int, term: Term) -> bool:
    """Whether a term that reads a free column's data, and more, is a product with that column.

    Any such term is, if the column is that data or only recodes it. Beside a column with two
    values, the term must be constant where it has one of them. Beside any other, the term must have
    a part that reads just that data, or be linear in the column.
    """
    source = sample.source
    assert source is not None
    atoms, treatment = source.spec.atoms, source.spec.term_at(position)
    base, columns = atoms.parts(treatment), atoms.value_columns(treatment)
    if all(isinstance(part, str) for part in base):
        return True
    values = sample.columns(np.array([position]))[:, 0]
    if len(np.unique(values)) == 2:
        return _recodes(source, treatment) or _is_constant_on_one_side(sample, term, values)
    reading = readers(atoms, term, columns)
    if atoms.value_columns(reading) == columns:
        return True
    table = source.snapshot.table(atoms.column_names((*treatment, *term)))
    code = [one for one in atoms.parts(reading) if isinstance(one, Expression)]
    return any(is_multiple_of(base, one, columns, table) for one in code)


def _recodes(source: Source, treatment: Term) -> bool:
    """Whether a term of dummies has a level for each value of its data, as C(arm) does."""
    atoms = source.spec.atoms
    table = source.snapshot.table(atoms.column_names(treatment))
    data = pd.DataFrame({name: labels_of(name, table) for name in atoms.value_columns(treatment)})
    distinct = len(data.iloc[chosen_rows(table)].drop_duplicates())
    return distinct <= len(source.spec.span_of(treatment)) + 1


def _is_constant_on_one_side(sample: Sample, term: Term, treatment: Floats) -> bool:
    """Whether each of a term's first columns is constant at one of the `treatment`'s two values."""
    assert sample.source is not None
    span = sample.source.spec.span_of(term)
    columns = sample.columns(np.array(span[:_MOST_COLUMNS_TRIED]))
    is_high = treatment == treatment.max()
    spreads = [np.ptp(columns[side], axis=0) for side in (is_high, ~is_high)]
    return not np.min(spreads, axis=0).any()


def partners_only_in_products(sample: Sample, position: int) -> list[str]:
    """The sorted names of the variables that enter the model only times the free column there.

    Without its interactions, these would be gone from the model, its absorbed effects included.
    Beside a lagged column, a variable counts as present if it is so at any lag.
    """
    source, products = sample.source, set(interactions_with(sample, position).columns)
    if source is None or not products:
        return []
    spec, atoms = source.spec, source.spec.atoms
    is_lagged = not is_by_row(atoms, spec.term_at(position))

    def read_by(terms: Iterable[Term]) -> set[str]:
        if is_lagged:
            return {name for term in terms for name in atoms.value_columns(term)}
        return {name for term in terms for name in variables_of(source, atoms, term)}

    inside = [term for term, span in spec.spans.items() if not products.isdisjoint(span)]
    outside = [term for term, span in spec.spans.items() if products.isdisjoint(span)]
    return sorted(read_by(inside) - read_by([*outside, *spec.absorbed]))
