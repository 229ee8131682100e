"""From the names that a user gives to the positions of a fit's columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdreg.design.arguments import column_name
from hdreg.design.from_formula import locate
from hdreg.design.sample import Sample
from hdreg.errors import OptionError, listing
from hdreg.numerics.arrays import Array
from hdreg.tables.containers import is_table


class TermLookup:
    """`constant` is the position of the intercept, if there is one."""

    def __init__(self, sample: Sample, constant: int | None) -> None:
        self._sample = sample
        self._constant = constant

    def positions(self, terms: Any, context: Mapping[str, Any] | None = None) -> Array:
        """The columns of terms that must be in the model."""
        positions, outside = locate(self._sample, terms, context or self.context)
        if outside is not None:
            names = map(outside.atoms.label, outside.unpenalized | outside.penalized)
            raise OptionError(f"{listing(names)} is in the data, but not a term of the model.")
        return positions

    @property
    def context(self) -> Mapping[str, Any]:
        return self._sample.source.spec.context if self._sample.source else {}

    @property
    def candidates(self) -> list[int]:
        """The unpenalized columns that could be a treatment."""
        return [at for at in range(self._sample.m) if at != self._constant]

    def treatment(self, name: Any, excluded: Any = (), penalized: bool = False) -> int:
        """The treatment's position. Most statistics need it unpenalized."""
        if name is None:
            return self._only_candidate(excluded, penalized)
        if is_table(name) or (hasattr(name, "dtype") and np.ndim(name)):
            name = self._name_in(name)
        free = self._sample.labels[: self._sample.m]
        found = [free.index(name)] if name in free else self.positions(name).tolist()
        if len(found) != 1:
            raise OptionError(
                f"The treatment {name!r} is ambiguous: it has the columns "
                f"{listing(self._sample.label(found))}. Name one."
            )
        if found[0] >= self._sample.m and not penalized:
            raise OptionError(
                f"The treatment {name!r} is penalized, so its coefficient is shrunk towards zero. "
                f"Fit it as unpen({name})."
            )
        if found[0] == self._constant and not penalized:
            raise OptionError(f"{name!r} is constant, and cannot be a treatment.")
        return found[0]

    def _name_in(self, given: Any) -> str:
        """An array may hold one name, as a slice of `params.index` does, but not the values."""
        if not is_table(given) and np.shape(given) == (1,):
            return str(next(iter(given)))
        example = column_name(given) or "D"
        raise OptionError(
            f"treatment takes the name of a column of the model, as in treatment={example!r}, not "
            f"its values ({type(given).__name__})."
        )

    def _only_candidate(self, excluded: Any, penalized: bool) -> int:
        candidates = [at for at in self.candidates if at not in excluded]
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
