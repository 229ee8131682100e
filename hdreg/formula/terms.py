"""Terms, and ordered sets of them.

A term is a tuple of atoms. An atom is an integer: the position of a column, or a number past the
last column that stands for a piece of code or a multiplier.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hdreg.formula.clock import Clock
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Array
from hdreg.tables.header import Header

Term = tuple[int, ...]
INTERCEPT: Term = ()


class Atoms:
    """Numbers the things that terms are products of."""

    def __init__(
        self, header: Header, others: Iterable[Expression | float] = (), clock: Clock | None = None
    ) -> None:
        self.header = header
        self.clock = clock  # for the lags of terms that are named after the fit, too
        self.others = list(others)
        self._numbers = {_key(other): len(header) + at for at, other in enumerate(self.others)}

    def number(self, other: Expression | float) -> int:
        if _key(other) not in self._numbers:
            self._numbers[_key(other)] = len(self.header) + len(self.others)
            self.others.append(other)
        return self._numbers[_key(other)]

    def __getitem__(self, atom: int) -> str | Expression | float:
        columns = len(self.header)
        return self.header.names[atom] if atom < columns else self.others[atom - columns]

    def label(self, term: Term) -> str:
        return ":".join(str(_key(self[atom])) for atom in term) or "Intercept"

    def columns(self, atom: int) -> list[int]:
        """The positions of the data's columns that an atom reads."""
        found = self[atom]
        if isinstance(found, Expression):
            return [self.header.position(name) for name in found.columns]
        return [atom] if isinstance(found, str) else []


def _key(other: str | Expression | float) -> str | float:
    return other.text if isinstance(other, Expression) else other


class Terms:
    """An ordered set. Terms of one atom are held as an array, so 100,000 of them cost nothing."""

    def __init__(self, singles: ArrayLike = (), others: dict[Term, Term] | None = None) -> None:
        self.singles = np.asarray(singles, dtype=np.intp)
        self.others = others or {}  # from the sorted atoms to the atoms as first written

    @classmethod
    def of(cls, products: Iterable[Term]) -> Terms:
        """From tuples in which an atom, or a whole term, may repeat."""
        found: dict[Term, Term] = {}
        for product in products:
            term = tuple(dict.fromkeys(product))
            found.setdefault(tuple(sorted(term)), term)
        singles = [found.pop(key)[0] for key in list(found) if len(key) == 1]
        return cls(singles, found)

    @classmethod
    def union(cls, sets: Sequence[Terms]) -> Terms:
        arrays = [terms.singles for terms in sets if len(terms.singles)]
        singles = np.concatenate(arrays) if arrays else np.zeros(0, np.intp)
        if len(arrays) > 1:
            singles = singles[np.sort(np.unique(singles, return_index=True)[1])]
        others: dict[Term, Term] = {}
        for key, term in itertools.chain.from_iterable(terms.others.items() for terms in sets):
            others.setdefault(key, term)
        return cls(singles, others)

    def __or__(self, other: Terms) -> Terms:
        return Terms.union([self, other])

    def __sub__(self, other: Terms) -> Terms:
        others = {key: term for key, term in self.others.items() if key not in other.others}
        return Terms(self.singles[~np.isin(self.singles, other.singles)], others)

    def __len__(self) -> int:
        return len(self.singles) + len(self.others)

    def __contains__(self, key: Term) -> bool:
        return key[0] in self.singles if len(key) == 1 else key in self.others

    def __iter__(self) -> Iterator[Term]:
        return itertools.chain(zip(self.singles.tolist()), self.others.values())

    @property
    def atoms(self) -> Array:
        return np.append(self.singles, np.fromiter(itertools.chain(*self.others), np.intp))


ONE = Terms(others={INTERCEPT: INTERCEPT})
