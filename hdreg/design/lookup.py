"""Find the columns that a user names after the fit, by formula terms or in a list."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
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
    """The model's positions of the `wanted` columns, or a spec of them if only its data has them.

    `wanted` is formula text, a name or a list of names. The result is (ascending positions, None)
    or ([], spec), and a mixture of the two kinds is refused. So is an absorbed factor, and a term
    with the response in it. The name g also finds the model's C(g). In the spec that is returned, a
    term is penalized unless the text has it in unpen(). `labels` names the model's columns. Without
    a `spec`, as for arrays, those are the only columns there are.
    """
    fitted = Header(list(labels))
    spans: Mapping[Term, range]
    if spec:
        atoms = spec.atoms.with_others(spec.atoms.others)
        spans = spec.spans
    else:
        atoms = Atoms(fitted)
        spans = {(column,): range(column, column + 1) for column in range(len(fitted))}
    if isinstance(wanted, str) and wanted.endswith("]"):  # one column of a term
        wanted = _as_fitted(wanted, atoms, fitted)
        _require_known_level(wanted, atoms, fitted)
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
        inside = listing(labels[position] for position in positions)
        raise FormulaError(
            f"This is a mixture of terms in the model ({inside}) "
            f"and terms only in the data ({new}). Give one kind at a time."
        )
    absorbed = {_data_columns(term, atoms) for term in spec.absorbed}
    if any(_data_columns(term, atoms) in absorbed for term in outside):
        raise FormulaError(
            f"{new} is absorbed after |, so it has no coefficients. See fixef() for its effects, "
            "or fit it as unpen(C(name))."
        )
    if any(spec.response in term for term in outside):
        raise FormulaError(f"{new} includes the response, which cannot be a control.")
    return [], ModelSpec(atoms, Terms.of(free), Terms.of(penalized))


def _data_columns(term: Term, atoms: Atoms) -> frozenset[int]:
    """The positions of the data's columns that a term reads."""
    return frozenset(column for atom in term for column in atoms.columns(atom))


def _expand(
    text: str, atoms: Atoms, spec: ModelSpec | None, context: Mapping[str, Any]
) -> tuple[list[Term], list[Term]]:
    """The free terms and the penalized terms that some formula text stands for.

    The intercept is among the free ones only if the text asks for it. The model's interactions are
    passed on, so that a:b is read as one of them and not as a range of columns.
    """
    side = parse_terms(text)
    response: Sequence[int] = ()
    interactions: Collection[Term] = ()
    if spec:
        if spec.response is not None:
            response = atoms.columns(spec.response)
        interactions = {term for term in spec.spans if len(term) > 1}
    expansion = Expansion(side, atoms, context, response=response, known=interactions)
    chosen = expansion.run()
    intercept = [INTERCEPT] if chosen.intercept not in (None, REMOVED) else []
    return intercept + list(chosen.unpenalized), list(chosen.penalized)


def _as_fitted(name: str, atoms: Atoms, fitted: Header) -> str:
    """The name as the model spells it, if it is another spelling of a column or of code there.

    Any other name is returned as it is.
    """
    if name in fitted or name in atoms.header:
        return name
    terms = (other.text for other in atoms.others if isinstance(other, Expression))
    return respelled(name, fitted.names) or respelled(name, terms) or name


def _require_known_level(name: str, atoms: Atoms, fitted: Header) -> None:
    """Raise FormulaError if a name is written as a level of a factor that has no such column."""
    stem, _, level = name.rpartition("[")
    if name in fitted or name in atoms.header or not stem or "]" in level[:-1]:
        return
    if levels := [label for label in fitted.names if label.rpartition("[")[0] == stem]:
        raise FormulaError(
            f"The model has no column {name!r}. Those of {stem!r} are {listing(levels)}; a "
            "reference level has none."
        )


def _term_named(name: str, atoms: Atoms, fitted: Header) -> Term:
    """The term for a name in a list: a column of the data, or code that the formula has.

    A listed name is looked up, never evaluated. An unknown one raises FormulaError.
    """
    if name in atoms.header:
        return (atoms.header.position(name),)
    for other in atoms.others:
        if isinstance(other, Expression) and other.text == name:
            return (atoms.number(other),)
    hint = suggestion(name, [*fitted.names, *atoms.header.names])
    raise FormulaError(f"Neither the model nor its data has a column {name!r}.{hint}")


def _as_factor(term: Term, atoms: Atoms) -> Term:
    """The formula's first C(g) or C(g, ...) for the term g, or the term itself if it has none."""
    if len(term) != 1:
        return term
    for other in atoms.others:
        is_factor = isinstance(other, Expression) and other.code.startswith("C(_column_0_")
        if is_factor and atoms.columns(atoms.number(other)) == list(term):
            return (atoms.number(other),)
    return term
