"""Terms, and ordered sets of them.

A term is a tuple of atoms. An atom is an integer: the position of a column, or a number past the
last column that stands for a piece of code, a caller's matrix or a multiplier. With the columns y,
a and b, the term a:np.log(b) is (1, 3). The intercept is the empty tuple.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hdreg.formula.clock import Clock
from hdreg.formula.expressions import Expression
from hdreg.formula.syntax import MatrixName
from hdreg.numerics.arrays import Integers
from hdreg.tables.header import Header

Term = tuple[int, ...]
INTERCEPT: Term = ()
Other = Expression | MatrixName | float  # an atom that is no column


class Atoms:
    """The numbering of the things that terms are products of.

    The header's columns come first, and then `others`: code, matrices and multipliers, in order of
    appearance.
    """

    def __init__(
        self,
        header: Header,
        others: Iterable[Other] = (),
        clock: Clock | None = None,
        rows: int = 0,
    ) -> None:
        self.header = header
        self.clock = clock  # for the lags of terms that are named after the fit, too
        self.rows = rows  # of the data, which no range of lags can exceed
        self.others = list(others)
        self._numbers = {_key(other): len(header) + k for k, other in enumerate(self.others)}

    def with_others(self, others: Iterable[Other]) -> Atoms:
        """New atoms of the same data, which begin with this code."""
        return Atoms(self.header, others, self.clock, self.rows)

    def number(self, other: Other) -> int:
        """The atom of a piece of code or a multiplier, which is added if it is new.

        All the spellings of some code get the same atom, and the first names it.
        """
        if _key(other) not in self._numbers:
            self._numbers[_key(other)] = len(self.header) + len(self.others)
            self.others.append(other)
        return self._numbers[_key(other)]

    def __getitem__(self, atom: int) -> str | Other:
        """The thing that an atom stands for: a column's name, or one of the `others`."""
        columns = len(self.header)
        return self.header.names[atom] if atom < columns else self.others[atom - columns]

    def label(self, term: Term) -> str:
        """The name of a term, such as "D:np.log(x)", or "Intercept" for the empty one."""
        return ":".join(_text(self[atom]) for atom in term) or "Intercept"

    def columns(self, atom: int) -> list[int]:
        """The positions of the data's columns that an atom reads."""
        source = self[atom]
        if isinstance(source, Expression):
            return [self.header.position(name) for name in source.columns]
        return [atom] if isinstance(source, str) else []

    def value_columns(self, term: Term) -> frozenset[str]:
        """The names of the columns whose values a term reads, which a lag's by= is not among."""
        names: set[str] = set()
        for part in self.parts(term):
            names.update([part] if isinstance(part, str) else part.value_columns)
        return frozenset(names)

    def parts(self, term: Term) -> list[str | Expression]:
        """The names of the columns, and the code, whose product is the term."""
        meanings = (self[atom] for atom in term)
        return [meaning for meaning in meanings if isinstance(meaning, str | Expression)]

    def column_names(self, term: Term) -> set[str]:
        """The names of the data's columns that a term reads."""
        return {self.header.names[column] for atom in term for column in self.columns(atom)}


def _key(other: Other) -> str | MatrixName | float:
    """The value by which an atom is known: the identity of code, or else the atom itself."""
    return other.identity if isinstance(other, Expression) else other


def _text(source: str | Other) -> str:
    """The name of an atom: the text of code or a matrix, the column's name, or the number."""
    return source.text if isinstance(source, Expression | MatrixName) else str(source)


class Terms:
    """An ordered set of terms, in which a:b and b:a are the same term.

    Terms of one atom are held in the array `singles`, so that 100,000 of them cost nothing, and
    they come first in iteration. Interactions and the intercept are in `others`.
    """

    def __init__(self, singles: ArrayLike = (), others: dict[Term, Term] | None = None) -> None:
        self.singles = np.asarray(singles, dtype=np.intp)
        self.others = others or {}  # from the sorted atoms to the atoms as first written

    @classmethod
    def of(cls, products: Iterable[Term]) -> Terms:
        """The set of these products of atoms, in which an atom, or a whole term, may repeat.

        a:a becomes a. Of a:b and b:a, the first is kept.
        """
        terms: dict[Term, Term] = {}
        for product in products:
            term = tuple(dict.fromkeys(product))
            terms.setdefault(tuple(sorted(term)), term)
        singles = [key[0] for key in terms if len(key) == 1]
        for atom in singles:
            del terms[(atom,)]
        return cls(singles, terms)

    @classmethod
    def union(cls, sets: Sequence[Terms]) -> Terms:
        """The terms that are in any of these sets, each at its first mention."""
        arrays = [terms.singles for terms in sets if len(terms.singles)]
        singles = np.concatenate(arrays) if arrays else np.zeros(0, np.intp)
        if len(arrays) > 1:
            singles = pd.unique(singles)
        others: dict[Term, Term] = {}
        for key, term in itertools.chain.from_iterable(terms.others.items() for terms in sets):
            others.setdefault(key, term)
        return cls(singles, others)

    def __or__(self, other: Terms) -> Terms:
        return Terms.union([self, other])

    def __and__(self, other: Terms) -> Terms:
        """The terms of this set that are in the other too, in their order."""
        return self - (self - other)

    def __sub__(self, other: Terms) -> Terms:
        """The terms of this set that are not in the other, in their order."""
        others = {key: term for key, term in self.others.items() if key not in other.others}
        return Terms(self.singles[~np.isin(self.singles, other.singles)], others)

    def __len__(self) -> int:
        return len(self.singles) + len(self.others)

    def __contains__(self, key: Term) -> bool:
        """Whether the set has the term `key`, whose atoms must be sorted."""
        return key[0] in self.singles if len(key) == 1 else key in self.others

    def __iter__(self) -> Iterator[Term]:
        """The terms of one atom, then the others, with their atoms as first written."""
        return itertools.chain(zip(self.singles.tolist()), self.others.values())

    @property
    def atoms(self) -> Integers:
        """The atoms of all the terms, with repeats."""
        return np.append(self.singles, np.fromiter(itertools.chain(*self.others), np.intp))


ONE = Terms(others={INTERCEPT: INTERCEPT})  # the set of the intercept alone
