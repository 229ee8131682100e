"""Find the columns that a user names after the fit, by formula terms or in a list."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from hdreg.design.layout import BlockLayout
from hdreg.design.spec import ModelSpec
from hdreg.errors import FormulaError, HdregError, OptionError, listing, suggestion
from hdreg.formula.expansion import REMOVED, Expansion
from hdreg.formula.expressions import Expression
from hdreg.formula.spelling import respelled
from hdreg.formula.syntax import parse_terms
from hdreg.formula.terms import INTERCEPT, Atoms, Term, Terms
from hdreg.tables.header import Header
from hdreg.tables.rows import RowIndex

_OPERATORS = set(":*^")


class Found(NamedTuple):
    """What one request names: columns of the model, and terms that only its data has."""

    positions: list[int]  # in the model, in the order of their mention
    free: list[Term]  # only in the data, and written in unpen()
    penalized: list[Term]  # only in the data
    emptied: list[Term]  # in the model, but all their columns were dropped as redundant


class ColumnFinder:
    """A lookup of formula text, names and lists in one model, whose columns have these `labels`.

    Without a `spec`, as for arrays, those are the only columns there are. `context` has the
    caller's variables, whose matrices are matched to the data's `rows`. The name g also finds the
    model's C(g). A block or a matrix is found by its name, unless that is a term's too, and always
    by block(name).
    """

    def __init__(
        self,
        labels: Sequence[str],
        spec: ModelSpec | None,
        context: Mapping[str, Any],
        rows: RowIndex,
    ) -> None:
        self._rows = rows
        self._labels = labels
        self._spec = spec
        self._context = context
        self._fitted = Header(list(labels))
        self._spans: Mapping[Term, range]
        if spec:
            self._atoms = spec.atoms.with_others(spec.atoms.others)
            self._spans = spec.spans
        else:
            self._atoms = Atoms(self._fitted)
            self._spans = {(j,): range(j, j + 1) for j in range(len(labels))}
        self._named = _named_terms(spec) if spec else {}
        self._written = BlockLayout()  # the blocks and matrices that requests have brought in

    def find(self, wanted: Any) -> Found:
        """The columns and terms of `wanted`: formula text, a name, or a list of either."""
        atoms, fitted = self._atoms, self._fitted
        is_column_of_a_term = isinstance(wanted, str) and wanted.endswith("]")
        if is_column_of_a_term and wanted not in self._named:
            wanted = _as_fitted(wanted, atoms, fitted)
            _require_known_level(wanted, atoms, fitted)
        if isinstance(wanted, str) and not self._is_name(wanted):
            found = self._of_text(wanted)
        else:
            several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            found = joined(self._of_name(str(name)) for name in (wanted if several else [wanted]))
        if not (found.positions or found.free or found.penalized):
            reason = ": the other unpenalized terms span it" if found.emptied else ""
            raise OptionError(f"{wanted!r} names no column{reason}.")
        return found

    def _is_name(self, text: str) -> bool:
        """Whether the text is the name of a column or a block, and so is not to be parsed.

        A block that is named by its own terms, as (x1:x9)**2 may be, is left to mean those.
        """
        if text in self._fitted or text in self._atoms.header:
            return True
        return text in self._named and not _OPERATORS.intersection(text)

    def _of_text(self, text: str) -> Found:
        """What some formula text stands for. The intercept is found only if the text asks for it.

        The model's interactions are passed on, so that a:b is read as one of them and not as a
        range of columns.
        """
        atoms, spec = self._atoms, self._spec
        response: Sequence[int] = ()
        interactions: Collection[Term] = ()
        if spec:
            if spec.response is not None:
                response = atoms.columns(spec.response)
            interactions = {term for term in spec.spans if len(term) > 1}
        side, named = parse_terms(text), self._named
        expansion = Expansion(
            side, atoms, self._context, response=response, known=interactions, named=named
        )
        chosen = expansion.run()
        if spec:
            self._written = self._written.beside(BlockLayout.of(expansion, atoms, self._rows))
        intercept = [INTERCEPT] if chosen.intercept not in (None, REMOVED) else []
        return self._of_terms(intercept + list(chosen.unpenalized), list(chosen.penalized))

    def _of_name(self, name: str) -> Found:
        """What an entry of a list stands for. It is looked up, and never evaluated.

        So it may be formula text only if the model has all its terms.
        """
        if name in self._named:
            return self._of_terms([], list(self._named[name]))
        name = _as_fitted(name, self._atoms, self._fitted)
        if name in self._fitted:
            return Found([self._fitted.position(name)], [], [], [])
        try:
            return self._of_terms([], [_term_named(name, self._atoms, self._fitted)])
        except FormulaError:
            with suppress(HdregError):
                found = self._of_text(name)
                if found.positions and not (found.free or found.penalized):
                    return found
            raise

    def _of_terms(self, free: list[Term], penalized: list[Term]) -> Found:
        """The model's columns of these terms, and the terms that it lacks."""
        found = Found([], [], [], [])
        for terms, lacking in ((free, found.free), (penalized, found.penalized)):
            for term in terms:
                key = tuple(sorted(term))
                if not self._spans.get(key):
                    key = _as_factor(key, self._atoms)
                if key not in self._spans:
                    lacking.append(term)
                elif self._spans[key]:
                    found.positions.extend(self._spans[key])
                else:
                    found.emptied.append(key)
        return found

    def beyond_the_model(self, found: Found) -> ModelSpec | None:
        """A spec of the terms that were `found` only in the data, or None if there are none.

        It refuses a mixture with columns of the model, an absorbed factor, and a term with the
        response in it.
        """
        atoms, spec = self._atoms, self._spec
        outside = found.free + found.penalized
        if not outside:
            return None
        new = listing(map(atoms.label, outside))
        if spec is None:
            raise FormulaError(f"{new} is not a column of the model.")
        absorbed = {_data_columns(term, atoms) for term in spec.absorbed}
        if effects := [term for term in outside if _data_columns(term, atoms) in absorbed]:
            raise FormulaError(
                f"{listing(map(atoms.label, effects))} is absorbed after |, so it has no "
                "coefficients. See fixef() for its effects, or fit it as unpen(C(name))."
            )
        if found.positions:
            inside = listing(self._labels[position] for position in found.positions)
            raise FormulaError(
                f"This is a mixture of terms in the model ({inside}) "
                f"and terms only in the data ({new}). Give one kind at a time."
            )
        if any(spec.response in term for term in outside):
            raise FormulaError(f"{new} includes the response, which cannot be a control.")
        free, penalized = Terms.of(found.free), Terms.of(found.penalized)
        layout = self._written.apart_from(spec.layout)
        return ModelSpec(atoms, free, penalized, layout=layout, fills_gaps=spec.fills_gaps)


def joined(several: Iterable[Found]) -> Found:
    """All that several requests found, in their order."""
    together = Found([], [], [], [])
    for found in several:
        together.positions.extend(found.positions)
        together.free.extend(found.free)
        together.penalized.extend(found.penalized)
        together.emptied.extend(found.emptied)
    return together


def _data_columns(term: Term, atoms: Atoms) -> frozenset[int]:
    """The positions of the data's columns that a term reads."""
    return frozenset(column for atom in term for column in atoms.columns(atom))


def _named_terms(spec: ModelSpec) -> dict[str, Terms]:
    """The terms of each block and matrix of a model, under block(name) and under the bare name.

    A bare name that is a column in the model keeps that meaning.
    """
    header = spec.atoms.header
    named = {matrix.name: Terms([atom]) for atom, matrix in spec.layout.matrices.items()}
    named |= {block.name: terms for block, terms in spec.layout.split(spec.penalized).items()}
    read = {header.names[position] for position in spec.columns_read} if named else set()
    bare = {name: terms for name, terms in named.items() if name not in read}
    return bare | {f"block({name})": terms for name, terms in named.items()}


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

    An unknown one raises FormulaError.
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
