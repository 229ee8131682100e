"""From the names that a user gives to the positions of a fit's columns."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from hdreg.design.arguments import column_name
from hdreg.design.from_formula import column_finder, locate
from hdreg.design.sample import Sample
from hdreg.errors import OptionError, listing
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Positions
from hdreg.tables.containers import is_table


class TermLookup:
    """A lookup of a fit's columns by name, whose positions count the unpenalized ones first.

    `constant` is the position of the intercept, if there is one.
    """

    def __init__(self, sample: Sample, constant: int | None) -> None:
        self._sample = sample
        self._constant = constant

    def positions(self, terms: Any, context: Mapping[str, Any] | None = None) -> Positions:
        """The ascending positions of the columns of `terms`: formula text, or a list of columns.

        `context` has the caller's names that the text may use; by default those of the fit. A term
        that is in the data but not in the model raises an OptionError.
        """
        positions, outside = locate(self._sample, terms, context or self.context)
        if outside is not None:
            names = map(outside.atoms.label, outside.unpenalized | outside.penalized)
            raise OptionError(f"{listing(names)} is in the data, but not a term of the model.")
        return positions

    def emptied(self, terms: Any) -> list[Term]:
        """The terms among `terms` that have no position, as all their columns were redundant."""
        if not self._sample.redundant:
            return []
        return column_finder(self._sample, self.context).find(terms).emptied

    @property
    def context(self) -> Mapping[str, Any]:
        """The caller's variables and functions that the formula could use; none for arrays."""
        return self._sample.source.spec.context if self._sample.source else {}

    @property
    def candidates(self) -> list[int]:
        """The positions that could be a treatment: every unpenalized column but the intercept."""
        return [j for j in range(self._sample.m) if j != self._constant]

    def context_with(self, names: Mapping[str, Any]) -> Mapping[str, Any]:
        """The `names` of a later caller, and then those that the formula could use."""
        return ChainMap(dict(names), dict(self.context))

    def treatment(self, name: Any, excluded: Container[int] = (), penalized: bool = False) -> int:
        """The position of the one column that `name` stands for, as a treatment.

        If `name` is None, it is the only candidate whose position is not `excluded`. Most
        statistics need the treatment unpenalized and not the intercept; `penalized` allows any
        column to be named. A column that is not allowed raises an OptionError, as does a match of
        none or several.
        """
        if name is None:
            return self._only_candidate(excluded, penalized)
        if is_table(name) or (hasattr(name, "dtype") and np.ndim(name)):
            name = self._name_in(name)
        free = self._sample.labels[: self._sample.m]
        matches = [free.index(name)] if name in free else self.positions(name).tolist()
        if len(matches) != 1:
            raise OptionError(
                f"The treatment {name!r} is ambiguous: it has the columns "
                f"{listing(self._sample.label(matches))}. Name one."
            )
        position = matches[0]
        if position >= self._sample.m and not penalized:
            raise OptionError(
                f"The treatment {name!r} is penalized, so its coefficient is shrunk towards zero. "
                f"Fit it as unpen({self._term_of(position)})."
            )
        if position == self._constant and not penalized:
            raise OptionError(f"{name!r} is constant, and cannot be a treatment.")
        return position

    def _term_of(self, position: int) -> str:
        """The name of the term that has this column, such as "arm" for "arm[small]"."""
        if source := self._sample.source:
            return source.spec.atoms.label(source.spec.term_of(position))
        return self._sample.labels[position]

    def _name_in(self, given: Any) -> str:
        """The name in an array of one entry, such as a slice of `params.index`.

        Any other array or table is taken for the treatment's values, and raises an OptionError.
        """
        if not is_table(given) and np.shape(given) == (1,):
            return str(next(iter(given)))
        example = column_name(given) or "D"
        raise OptionError(
            f"treatment takes the name of a column of the model, as in treatment={example!r}, not "
            f"its values ({type(given).__name__})."
        )

    def _only_candidate(self, excluded: Container[int], penalized: bool) -> int:
        """The position of the one candidate that is not `excluded`; else an OptionError.

        `penalized` only words the error: it says that a penalized column could be named instead.
        """
        candidates = [j for j in self.candidates if j not in excluded]
        if len(candidates) > 1:
            raise OptionError(
                f"The treatment is ambiguous: {listing(self._sample.label(candidates))} are all "
                "unpenalized. Name one with treatment=."
            )
        if not candidates:
            raise OptionError(
                "The model has no treatment: no unpenalized column besides the intercept. "
                "Put the treatment in unpen()"
                + (", or name it with treatment=." if penalized else ".")
            )
        return candidates[0]
