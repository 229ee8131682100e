"""Which terms are functions of another: D:age and I(D**2) are of D, and its lag is not."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from hdreg.design.sample import Sample
from hdreg.design.spec import ModelSpec
from hdreg.formula.expressions import Expression
from hdreg.formula.shifted import shifted_in
from hdreg.formula.terms import Atoms, Term, Terms
from hdreg.numerics.arrays import Positions

_SHIFT = re.compile(r"\b(lag|shift)\(")


def _variables(atoms: Atoms, term: Term) -> frozenset[str]:
    """The names of the variables that a term reads. A lagged column is a variable of its own."""
    variables: set[str] = set()
    for atom in term:
        source = atoms[atom]
        if isinstance(source, str):
            variables.add(source)
        elif isinstance(source, Expression):
            variables |= _read_by(source)
    return frozenset(variables)


def _read_by(code: Expression) -> set[str]:
    """The names of the variables that some code reads, with its nested code.

    A lag does not read its own row's value, so it gets a name of its own in place of its column's.
    Nested code that calls lag() or shift() gets one such name as a whole, even if it reads its own
    row too, as (D - lag(D)).fillna(0) does. A difference counts as its column. If it is written
    singly, and not as a range, the columns in its by= and time= count too.
    """
    if shifted := shifted_in(code):
        return {shifted.column if shifted.reads_own_row else shifted.text}
    if _SHIFT.search(code.code):
        return {f"{code.code} of {code.columns}"}
    columns = {source for source in code.inputs.values() if isinstance(source, str)}
    return columns.union(*map(_read_by, code.nested))


def terms_built_from(term: Term, atoms: Atoms, spec: ModelSpec) -> Iterator[Term]:
    """The terms of `spec` that read every variable that `term` reads.

    `term` is numbered by `atoms`, which may be another spec's. Free, penalized and absorbed terms
    are all searched, and `term` itself is among the results if `spec` has it. They need not be
    functions of it: x is among those of I(x > 0). The intercept reads nothing, and gives none.
    """
    wanted = _variables(atoms, term)
    header = spec.atoms.header
    plain = [header.position(name) for name in wanted if name in header]
    coded = range(len(header), len(header) + len(spec.atoms.others))
    readers = {*plain, *(atom for atom in coded if wanted & _variables(spec.atoms, (atom,)))}
    for terms in (spec.unpenalized, spec.penalized, Terms.of(spec.absorbed)):
        # Among thousands of plain columns, only these can matter.
        singles = terms.singles[np.isin(terms.singles, list(readers))]
        candidates = [(atom,) for atom in singles.tolist()] + list(terms.others.values())
        for other in candidates:
            if not readers.isdisjoint(other) and wanted <= _variables(spec.atoms, other):
                yield other


def controls_built_from(sample: Sample, position: int) -> Positions:
    """The ascending positions in W of the controls that read all of a free column's variables.

    `position` is that column's in T. For D they include D:age and I(D**2) but not lag(D), and for
    I(x > 0) they include x. A model without a formula shows none.
    """
    controls: list[int] = []
    if sample.source:
        spec = sample.source.spec
        for term in terms_built_from(spec.term_at(position), spec.atoms, spec):
            columns = spec.spans.get(tuple(sorted(term)), ())
            controls += [column - sample.m for column in columns if column >= sample.m]
    return np.array(sorted(controls), dtype=np.intp)


@dataclass(frozen=True)
class InteractedTerms:
    """The terms that multiply a treatment by other variables."""

    columns: list[int]  # positions in the model, ascending
    partners: dict[str, int]  # each of those variables, and the first column that has it


def interactions_with(sample: Sample, position: int) -> InteractedTerms:
    """The terms that interact the free column at this position with other variables.

    A term must read all the column's variables and a further one, so D:I(D**2) does not count.
    Unless the column's term is made of plain columns, it must also have that term as a factor. So
    D:age and I(D * age) count for D, but x:z does not for I(x > 0). Absorbed effects never count. A
    model without a formula shows none.
    """
    columns: list[int] = []
    partners: dict[str, int] = {}
    if sample.source is None:
        return InteractedTerms(columns, partners)
    spec = sample.source.spec
    atoms, treatment = spec.atoms, spec.term_at(position)
    variables = _variables(atoms, treatment)
    is_plain = all(isinstance(atoms[atom], str) for atom in treatment)
    for term in terms_built_from(treatment, atoms, spec):
        others = sorted(_variables(atoms, term) - variables)
        span = spec.spans.get(tuple(sorted(term)), ())
        holds_treatment = set(treatment) < set(term)
        if not (others and span and (holds_treatment or is_plain)):
            continue
        if holds_treatment:  # named as written, so that center(age) is not called age
            others = [atoms.label((atom,)) for atom in term if atom not in treatment]
        columns += span
        for name in others:
            partners.setdefault(name, span[0])
    return InteractedTerms(sorted(columns), dict(sorted(partners.items(), key=itemgetter(1))))


def variables_only_in(sample: Sample, columns: list[int]) -> list[str]:
    """The sorted names of the variables that only the terms of these columns read.

    `columns` are positions in the model, T's first. Without their terms, these variables would be
    gone from the model, its absorbed effects included.
    """
    if sample.source is None or not columns:
        return []
    spec, chosen = sample.source.spec, set(columns)
    inside: set[str] = set()
    outside = {name for term in spec.absorbed for name in _variables(spec.atoms, term)}
    for term, span in spec.spans.items():
        if chosen.isdisjoint(span):
            outside |= _variables(spec.atoms, term)
        else:
            inside |= _variables(spec.atoms, term)
    return sorted(inside - outside)
