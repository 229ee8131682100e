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
from hdreg.numerics.arrays import Array

_SHIFT = re.compile(r"\b(lag|shift)\(")


def _variables(atoms: Atoms, term: Term) -> frozenset[str]:
    """The columns that a term reads. A lagged column counts as another variable."""
    found: set[str] = set()
    for atom in term:
        source = atoms[atom]
        if isinstance(source, str):
            found.add(source)
        elif isinstance(source, Expression):
            found |= _read_by(source)
    return frozenset(found)


def _read_by(code: Expression) -> set[str]:
    if shifted := shifted_in(code):
        return {shifted.column if shifted.reads_own_row else shifted.text}
    if _SHIFT.search(code.code):
        return {f"{code.code} of {code.columns}"}
    own = {source for source in code.inputs.values() if isinstance(source, str)}
    return own.union(*map(_read_by, code.nested))


def terms_built_from(term: Term, atoms: Atoms, spec: ModelSpec) -> Iterator[Term]:
    """The terms of `spec` that read all that this term of `atoms` does, and so change with it."""
    wanted = _variables(atoms, term)
    header = spec.atoms.header
    plain = [header.position(name) for name in wanted if name in header]
    coded = range(len(header), len(header) + len(spec.atoms.others))
    reading = {*plain, *(atom for atom in coded if wanted & _variables(spec.atoms, (atom,)))}
    for terms in (spec.unpenalized, spec.penalized, Terms.of(spec.absorbed)):
        # Among thousands of plain columns, only these can matter.
        singles = terms.singles[np.isin(terms.singles, list(reading))]
        for other in (*zip(singles.tolist()), *terms.others.values()):
            if not reading.isdisjoint(other) and wanted <= _variables(spec.atoms, other):
                yield other


def controls_built_from(sample: Sample, position: int) -> Array:
    """The positions in W of the columns that are functions of the column at this position."""
    found: list[int] = []
    if sample.source:
        spec = sample.source.spec
        for term in terms_built_from(spec.term_at(position), spec.atoms, spec):
            columns = spec.spans.get(tuple(sorted(term)), ())
            found += [at - sample.m for at in columns if at >= sample.m]
    return np.array(sorted(found), dtype=np.intp)


@dataclass(frozen=True)
class InteractedTerms:
    """The terms that multiply a treatment by other variables."""

    columns: list[int]  # positions in the model, ascending
    partners: dict[str, int]  # each of those variables, and the first column that has it


def interactions_with(sample: Sample, position: int) -> InteractedTerms:
    """For the free column at this position. A model without a formula shows none.

    A term counts if it holds the column's own term, or if it reads a plain column beside another.
    So for the treatment I(x > 0), x:z does not.
    """
    columns: list[int] = []
    partners: dict[str, int] = {}
    if sample.source is None:
        return InteractedTerms(columns, partners)
    spec = sample.source.spec
    atoms, own = spec.atoms, spec.term_at(position)
    variables = _variables(atoms, own)
    is_plain = all(isinstance(atoms[atom], str) for atom in own)
    for term in terms_built_from(own, atoms, spec):
        others = sorted(_variables(atoms, term) - variables)
        span = spec.spans.get(tuple(sorted(term)), ())
        holds_own = set(own) < set(term)
        if not (others and span and (holds_own or is_plain)):
            continue
        if holds_own:  # named as written, so that center(age) is not called age
            others = [atoms.label((atom,)) for atom in term if atom not in own]
        columns += span
        for name in others:
            partners.setdefault(name, span[0])
    return InteractedTerms(sorted(columns), dict(sorted(partners.items(), key=itemgetter(1))))


def variables_only_in(sample: Sample, columns: list[int]) -> list[str]:
    """The variables that these columns read, and no other term does."""
    if sample.source is None or not columns:
        return []
    spec, chosen = sample.source.spec, set(columns)
    inside: set[str] = set()
    outside = {name for term in spec.absorbed for name in _variables(spec.atoms, term)}
    for term, span in spec.spans.items():
        (outside if chosen.isdisjoint(span) else inside).update(_variables(spec.atoms, term))
    return sorted(inside - outside)
