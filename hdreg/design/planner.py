"""Group terms into pieces, and choose each factor's coding."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from hdreg.design.pieces import Crossed, Piece, Plain, Products
from hdreg.design.variables import Coding, Variable
from hdreg.formula.terms import INTERCEPT, Atoms, Term, Terms
from hdreg.numerics.arrays import Array
from hdreg.tables.table import OTHER, SPARSE


class Planner:
    def __init__(self, atoms: Atoms, variables: dict[int, Variable], kinds: Array) -> None:
        self._atoms, self._variables = atoms, variables
        self._scalars = {atom for atom, variable in variables.items() if variable.is_scalar}
        self._crossed = variables.keys() - self._scalars
        self._kinds = np.append(kinds, np.full(len(atoms.others), OTHER))
        self._sparse = set(np.flatnonzero(kinds == SPARSE).tolist())
        self._spanned: set[tuple[frozenset[int], frozenset[int]]] = set()

    def plan(self, terms: Terms, full_rank: bool) -> list[Piece]:
        """Lower orders first. With `full_rank`, factors leave out what earlier terms span."""
        intercept = [INTERCEPT] if INTERCEPT in terms else []
        pieces = list(self._built(intercept, full_rank))
        changes = np.flatnonzero(np.diff(self._kinds[terms.singles])) + 1
        if len(terms.singles):
            for run in np.split(terms.singles, changes):
                if (kind := self._kinds[run[0]]) == OTHER:
                    pieces += self._built(zip(run.tolist()), full_rank)
                else:
                    pieces.append(Plain(run, self._atoms, bool(kind == SPARSE), not full_rank))
                    self._note_spanned(zip(run.tolist()) if full_rank else ())
        products = sorted(filter(None, terms.others.values()), key=len)
        return [*pieces, *self._built(products, full_rank)]

    def _built(self, terms: Iterable[Term], full_rank: bool) -> Iterator[Piece]:
        def route(term: Term) -> tuple[bool, bool]:
            return not self._crossed.isdisjoint(term), not self._sparse.isdisjoint(term)

        for (crossed, sparse), group in itertools.groupby(terms, route):
            run = list(group)
            if crossed:
                yield from (Crossed(t, self._atoms, self._subterms(t, full_rank)) for t in run)
            else:
                yield Products(run, self._atoms, self._scalars, sparse)
                self._note_spanned(run if full_rank else ())

    def _note_spanned(self, numeric: Iterable[Term]) -> None:
        self._spanned.update((frozenset(self._varying(term)), frozenset()) for term in numeric)

    def _varying(self, term: Term) -> list[int]:
        return [atom for atom in term if not isinstance(self._atoms[atom], float)]

    def _subterms(self, term: Term, full_rank: bool) -> list[dict[int, Coding | None]]:
        atoms = self._varying(term)
        variables = self._variables
        factors = [a for a in atoms if a in variables and variables[a].spans_intercept]
        if full_rank:
            reductions = self._new_directions(frozenset(atoms) - set(factors), factors)
        else:  # every level, unless the user asked for contrasts
            reductions = [{atom: variables[atom].contrasts is not None for atom in factors}]
        return [
            {
                atom: variables[atom].coding(reduced.get(atom, False))
                if atom in variables
                else None
                for atom in atoms
                if atom in reduced or atom not in factors
            }
            for reduced in reductions
        ]

    def _new_directions(self, numeric: frozenset[int], factors: list[int]) -> list[dict[int, bool]]:
        """Codings for just the part of a term that is not spanned yet; True marks a reduced factor.

        A full factor is the constant plus its reduced coding, so a term is a sum over the subsets
        of its factors. The new subsets are then merged again where they can be, as patsy does.
        """
        merged: list[dict[int, bool]] = []
        for size in range(len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                if (numeric, frozenset(subset)) not in self._spanned:
                    self._spanned.add((numeric, frozenset(subset)))
                    merged.append(dict.fromkeys(subset, True))
        while pair := next(filter(_can_merge, itertools.permutations(merged, 2)), None):
            short, long = pair
            long[next(iter(long.keys() - short.keys()))] = False
            merged.remove(short)
        return merged


def _can_merge(pair: tuple[dict[int, bool], ...]) -> bool:
    short, long = pair
    extra = long.items() - short.items()
    return len(long) == len(short) + 1 and len(extra) == 1 and next(iter(extra))[1]
