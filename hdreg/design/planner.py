"""Group terms into pieces, and choose each factor's coding.

A factor's full coding has a column for each level. Its reduced coding has one fewer, and leaves out
the constant. Free terms must have full rank, so their factors are reduced wherever earlier terms
span the rest. Penalized factors keep every level, unless the user gave contrasts.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from hdreg.design.pieces import Crossed, Piece, Plain, Products
from hdreg.design.variables import Coding, Variable
from hdreg.formula.terms import INTERCEPT, Atoms, Term, Terms
from hdreg.numerics.arrays import Integers
from hdreg.tables.table import OTHER, SPARSE


class Planner:
    """A maker of pieces from terms, which remembers what the free terms so far have spanned.

    `variables` are the atoms that are not plain numeric columns, after they have learned. `kinds`
    says of each column of the table whether it is DENSE, SPARSE or OTHER.
    """

    def __init__(self, atoms: Atoms, variables: dict[int, Variable], kinds: Integers) -> None:
        self._atoms, self._variables = atoms, variables
        self._scalars = {atom for atom, variable in variables.items() if variable.is_scalar}
        self._crossed = variables.keys() - self._scalars
        self._kinds = np.append(kinds, np.full(len(atoms.others), OTHER))
        self._sparse = set(np.flatnonzero(kinds == SPARSE).tolist())
        # Each entry is a product that earlier terms span: its numeric atoms, and reduced factors.
        self._spanned: set[tuple[frozenset[int], frozenset[int]]] = set()

    def plan(self, terms: Terms, full_rank: bool) -> list[Piece]:
        """The pieces of these terms: the intercept, single atoms, then ever longer products.

        Terms of the same length keep their order. With `full_rank`, factors leave out what earlier
        terms span, also those of earlier calls. Without it the terms are penalized, and plain
        columns may be views of the frame.
        """
        intercept = [INTERCEPT] if INTERCEPT in terms else []
        pieces = list(self._built(intercept, full_rank))
        changes = np.flatnonzero(np.diff(self._kinds[terms.singles])) + 1
        if len(terms.singles):
            for run in np.split(terms.singles, changes):
                kind = self._kinds[run[0]]
                if kind == OTHER:
                    pieces += self._built(zip(run.tolist()), full_rank)
                    continue
                sparse = bool(kind == SPARSE)
                pieces.append(Plain(run, self._atoms, sparse, may_share=not full_rank))
                if full_rank:
                    self._note_spanned(zip(run.tolist()))
        products = sorted(filter(None, terms.others.values()), key=len)  # all but the intercept
        return [*pieces, *self._built(products, full_rank)]

    def _built(self, terms: Iterable[Term], full_rank: bool) -> Iterator[Piece]:
        """The pieces of terms that are not plain columns, in the terms' order.

        A term with a factor, or with a transform of several columns, is a Crossed piece of its own.
        Neighbouring terms of one column share a Products piece, which is sparse if they read sparse
        columns.
        """

        def route(term: Term) -> tuple[bool, bool]:
            """Whether the term needs a Crossed piece, and whether it reads a sparse column."""
            return not self._crossed.isdisjoint(term), not self._sparse.isdisjoint(term)

        for (crossed, sparse), group in itertools.groupby(terms, route):
            run = list(group)
            if crossed:
                yield from (Crossed(t, self._atoms, self._subterms(t, full_rank)) for t in run)
            else:
                yield Products(run, self._atoms, self._scalars, sparse)
                if full_rank:
                    self._note_spanned(run)

    def _note_spanned(self, numeric: Iterable[Term]) -> None:
        """Record that these terms, which have no factor, are now among the free columns."""
        self._spanned.update((frozenset(self._varying(term)), frozenset()) for term in numeric)

    def _varying(self, term: Term) -> list[int]:
        """The term's atoms without its constant multipliers."""
        return [atom for atom in term if not isinstance(self._atoms[atom], float)]

    def _subterms(self, term: Term, full_rank: bool) -> list[dict[int, Coding | None]]:
        """The subterms that make up a term's columns, each as a coding for each of its atoms.

        A plain numeric column has the coding None. With `full_rank` they cover only what is not
        spanned yet, so there may be several, or none, and a subterm may lack some of the factors.
        """
        atoms = self._varying(term)
        variables = self._variables
        factors = [a for a in atoms if a in variables and variables[a].spans_intercept]
        if full_rank:
            reductions = self._new_directions(frozenset(atoms) - set(factors), factors)
        else:  # every level, unless the user asked for contrasts
            reductions = [{atom: variables[atom].contrasts is not None for atom in factors}]
        subterms = []
        for reduced in reductions:
            present = [atom for atom in atoms if atom in reduced or atom not in factors]
            subterms.append({a: self._coding(a, reduced.get(a, False)) for a in present})
        return subterms

    def _coding(self, atom: int, reduced: bool) -> Coding | None:
        """The atom's full or reduced coding, or None if it is a plain numeric column."""
        if atom not in self._variables:
            return None
        return self._variables[atom].coding(reduced)

    def _new_directions(self, numeric: frozenset[int], factors: list[int]) -> list[dict[int, bool]]:
        """The subterms for the part of a term that is not spanned yet, and from now on is.

        The term is the product of the `numeric` atoms and the `factors`. Each subterm maps the
        factors that it has to True for the reduced coding, or to False for the full one.

        A full factor spans the constant plus its reduced coding, so a term is a sum over the
        subsets of its factors, all reduced. The new subsets are then merged again where they can
        be, as patsy does: x + x:reduced(f) is x:full(f).
        """
        merged: list[dict[int, bool]] = []
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                if (numeric, frozenset(subset)) not in self._spanned:
                    self._spanned.add((numeric, frozenset(subset)))
                    merged.append(dict.fromkeys(subset, True))
        while pair := next(filter(_can_merge, itertools.permutations(merged, 2)), None):
            short, long = pair
            (extra_factor,) = long.keys() - short.keys()
            long[extra_factor] = False
            merged.remove(short)
        return merged


def _can_merge(pair: tuple[dict[int, bool], ...]) -> bool:
    """Whether the second subterm is the first times one more factor, which is reduced.

    The two together then span the same as the second with that factor in full.
    """
    short, long = pair
    extra = long.items() - short.items()
    if len(long) != len(short) + 1 or len(extra) != 1:
        return False
    _, is_reduced = extra.pop()
    return is_reduced
