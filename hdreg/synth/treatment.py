"""Which term is the treatment of `hdsynth`, and when each unit adopts it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.design.paths import adoptions
from hdreg.design.sample import Sample
from hdreg.design.spec import ModelSpec
from hdreg.design.units import NamedGrouping
from hdreg.errors import DataError, FormulaError, listing
from hdreg.formula.expansion import Expansion
from hdreg.formula.syntax import Formula, Marked, Node, Side, Sum, summands
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Array, Floats, Integers, Positions
from hdreg.tables.table import Table

SHAPE = "'y ~ treated | unit + year'"
_WITH_CONTROLS = "'y ~ unpen(treated) + x1:x200 | unit + year'"


@dataclass(frozen=True)
class Treatment:
    """The treatment's term in a sample, which is the first in unpen(), or the only one."""

    sample: Sample
    spec: ModelSpec
    table: Table  # of every original row
    term: Term
    columns: Positions  # in the model. The last marks the treated rows

    @classmethod
    def of(cls, sample: Sample, formula: Formula, table: Table) -> Treatment:
        """The treatment of a sample that was read from this formula and table.

        It must have one column; or two if it is a penalized factor, with a dummy for every level.
        """
        assert sample.source is not None
        spec = sample.source.spec
        terms = [term for term in spec.spans if term]
        if not terms or (sample.m == 0 and len(terms) > 1):
            raise FormulaError(
                f"hdsynth() needs one treatment, as in {SHAPE}. Beside controls it stands first in "
                f"unpen(), as in {_WITH_CONTROLS}."
            )
        term = next(_free_terms_as_written(formula, spec), terms[0])
        columns = np.array(spec.spans[term])
        has_every_level = sample.m == 0 and len(columns) == 2
        if len(columns) != 1 and not has_every_level:
            raise DataError(
                "The treatment must be one column of 0 and 1, but it is coded as "
                f"{listing(sample.label(columns), 4)}. Write it as I(status == 'treated')."
            )
        return cls(sample, spec, table, term, columns)

    @property
    def name(self) -> str:
        return self.sample.labels[self.columns[-1]]

    @cached_property
    def values(self) -> Floats:
        """Its values (n,) on the fitted rows."""
        return self.sample.columns(self.columns[-1:])[:, 0]

    @cached_property
    def _codes(self) -> Integers:
        """A code for each original row's values of the term's variables; -1 if one is missing."""
        sources = (self.spec.atoms[atom] for atom in self.term)
        variables = tuple(source for source in sources if not isinstance(source, float))
        return NamedGrouping(self.name, "effect", variables).on(self.table).codes

    @cached_property
    def on_every_row(self) -> Floats:
        """Its values on every original row, with NaN where they are not known.

        A dropped row has the value of the fitted rows that agree with it in the term's variables.
        """
        kept = self.sample.rows.kept
        if len(kept) == len(self.table.frame):
            return self.values
        by_code = pd.Series(self.values).groupby(self._codes[kept]).min()
        values = by_code.reindex(self._codes).to_numpy(copy=True)
        values[kept] = self.values
        return values

    def adoption(self, units: Integers, periods: Array) -> Integers:
        """The first treated period (n,) of each fitted row's unit, or NEVER.

        `units` and `periods` are those of every original row, with -1 and NaN for none. A row that
        was dropped, as for a missing outcome, can still be the first in which its unit is treated.
        """
        known = (units >= 0) & ~np.isnan(periods)
        treated = self.on_every_row[known] == 1
        by_unit = adoptions(treated, units[known], periods[known].astype(np.int64))
        return by_unit[units[self.sample.rows.kept]]

    def unknown_rows(self, units: Integers) -> Positions:
        """A row of each unit whose treatment is missing throughout. `units` is as in `adoption`."""
        labels, first_rows = np.unique(units, return_index=True)
        with_treatment = units[self._codes >= 0]
        return first_rows[(labels >= 0) & ~np.isin(labels, with_treatment)]

    @property
    def reading_of_levels(self) -> str:
        """The sentences on which level of a factor is taken as treated; none for numbers."""
        variable = self.spec.variables.get(self.term[0])
        if len(self.term) > 1 or variable is None or len(variable.levels or ()) != 2:
            return ""
        assert variable.levels is not None
        column = self.table.header.names[self.spec.atoms.columns(self.term[0])[0]]
        first, last = variable.levels
        return (
            f"One level of {variable.label!r} is taken as treated, by default the last. Say which: "
            f"I({column} == {first!r}) or I({column} == {last!r})."
        )


def _free_terms_as_written(formula: Formula, spec: ModelSpec) -> Iterator[Term]:
    """The model's free terms in the formula's order, which T does not keep for interactions."""
    interactions = {term for term in spec.spans if len(term) > 1}
    for node in _inside_unpen(formula.side.root):
        atoms = spec.atoms.with_others(spec.atoms.others)
        for term in Expansion(Side(node), atoms, spec.context, known=interactions).run().penalized:
            if tuple(sorted(term)) in spec.unpenalized:
                yield tuple(sorted(term))


def _inside_unpen(node: Node) -> Iterator[Node]:
    """The summands that are added inside each unpen(), from left to right."""
    if isinstance(node, Marked) and node.unpenalized:
        yield from summands(node.body)
    elif isinstance(node, Sum):
        for added, item in node.items:
            if added:
                yield from _inside_unpen(item)
