"""Find the columns that a user names after the fit, by formula terms or in a list."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hdreg.design.spec import ModelSpec
from hdreg.errors import FormulaError, OptionError, listing, suggestion
from hdreg.formula.expansion import REMOVED, Expansion
from hdreg.formula.expressions import Expression
from hdreg.formula.spelling import respelled
from hdreg.formula.syntax import parse_terms
from hdreg.formula.terms import INTERCEPT, Atoms, Term, Terms
from hdreg.tables.header import Header


def find_columns(
    wanted: Any, labels: Sequence[str], spec: ModelSpec | None, context: Mapping[str, Any]
) -> tuple[list[int], ModelSpec | None]:
    """Positions among the model's columns, or else the terms that are only in its data.

    Without a spec, as for arrays, the labels are the only columns there are.
    """
    fitted = Header(list(labels))
    atoms = Atoms(fitted)
    if spec:
        atoms = Atoms(spec.atoms.header, spec.atoms.others, spec.atoms.clock)
    spans: Mapping[Term, range] = (
        spec.spans if spec else {(at,): range(at, at + 1) for at in range(len(fitted))}
    )
    if isinstance(wanted, str) and wanted.endswith("]"):  # one column of a term
        wanted = _as_fitted(wanted, atoms, fitted)
    if isinstance(wanted, str) and wanted not in fitted and wanted not in atoms.header:
        positions: list[int] = []
        free, penalized = _expand(wanted, atoms, spec, context)
    else:
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        names = [str(name) for name in wanted] if several else [str(wanted)]
        names = [_as_fitted(name, atoms, fitted) for name in names]
        positions = [fitted.position(name) for name in names if name in fitted]
        free = []
        penalized = [_term_named(name, atoms, fitted) for name in names if name not in fitted]
    outside = []
    for term in free + penalized:
        span = spans.get(tuple(sorted(term))) or spans.get(_as_factor(term, atoms))
        if span is None:
            outside.append(term)
        else:
            positions += span
    if not outside:
        if not positions:
            raise OptionError(f"{wanted!r} names no column.")
        return sorted(set(positions)), None
    new = listing(map(atoms.label, outside))
    if spec is None:
        raise FormulaError(f"{new} is not a column of the model.")
    if positions:
        raise FormulaError(
            f"This is a mixture of terms in the model ({listing(labels[at] for at in positions)}) "
            f"and terms only in the data ({new}). Give one kind at a time."
        )
    absorbed = {frozenset(c for a in term for c in atoms.columns(a)) for term in spec.absorbed}
    if any(frozenset(c for a in term for c in atoms.columns(a)) in absorbed for term in outside):
        raise FormulaError(
            f"{new} is absorbed after |, so it has no coefficients. See fixef() for its effects, "
            "or fit it as unpen(C(name))."
        )
    if any(spec.response in term for term in outside):
        raise FormulaError(f"{new} includes the response, which cannot be a control.")
    return [], ModelSpec(atoms, Terms.of(free), Terms.of(penalized))


def _expand(
    text: str, atoms: Atoms, spec: ModelSpec | None, context: Mapping[str, Any]
) -> tuple[list[Term], list[Term]]:
    expansion = Expansion(
        parse_terms(text),
        atoms,
        context,
        response=atoms.columns(spec.response) if spec and spec.response is not None else (),
        known={term for term in spec.spans if len(term) > 1} if spec else (),
    )
    chosen = expansion.run()
    intercept = [INTERCEPT] if chosen.intercept not in (None, REMOVED) else []
    return intercept + list(chosen.unpenalized), list(chosen.penalized)


def _as_fitted(name: str, atoms: Atoms, fitted: Header) -> str:
    if name in fitted or name in atoms.header:
        return name
    terms = (other.text for other in atoms.others if isinstance(other, Expression))
    return respelled(name, fitted.names) or respelled(name, terms) or name


def _term_named(name: str, atoms: Atoms, fitted: Header) -> Term:
    """A listed name is looked up, never evaluated."""
    if name in atoms.header:
        return (atoms.header.position(name),)
    for other in atoms.others:
        if isinstance(other, Expression) and other.text == name:
            return (atoms.number(other),)
    hint = suggestion(name, [*fitted.names, *atoms.header.names])
    raise FormulaError(f"Neither the model nor its data has a column {name!r}.{hint}")


def _as_factor(term: Term, atoms: Atoms) -> Term:
    """The term C(g) for the term g, where the formula has one."""
    if len(term) != 1:
        return term
    for other in atoms.others:
        is_factor = isinstance(other, Expression) and other.code.startswith("C(_column_0_")
        if is_factor and atoms.columns(atoms.number(other)) == list(term):
            return (atoms.number(other),)
    return term
