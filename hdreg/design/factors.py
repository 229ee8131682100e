"""The factors of a sample as groups of rows, with those that are times numbered in time order."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.errors import DataError
from hdreg.formula.terms import Term
from hdreg.numerics.groups import Groups, renumbered
from hdreg.tables.calendar import Calendar
from hdreg.tables.labels import number_together

_MOST_DATES = 10_000  # text with more levels is not read as a time
_MOST_FACTORS = 20  # of the formula's, in a search for the time


def in_time_order(factor: Absorbed) -> Groups:
    """The factor's groups, renumbered in time order if its levels read as times.

    Levels stand in the order of their text, or of a categorical, where "2001m10" may precede
    "2001m2".
    """
    levels, codes = factor.levels, factor.codes
    is_ordered = levels.inferred_type != "string" and levels.is_monotonic_increasing
    if len(levels) <= _MOST_DATES and levels.nlevels == 1 and not is_ordered:
        with suppress(DataError):
            times = pd.Series(levels)
            codes = renumbered(Calendar.learn(factor.name, times).periods(times))[codes]
    return Groups(factor.name, codes)


def factor_of(sample: Sample, term: Term) -> Groups | None:
    """The groups of a formula's term that crosses only factors; None for any other, as a slope.

    They are read from the labels, so that those of a time rise with it under any coding.
    """
    source = sample.source
    assert source is not None
    spec = source.spec
    variables = [spec.variables[atom] for atom in term if atom in spec.variables]
    if len(variables) < len(term) or not all(variable.levels for variable in variables):
        return None
    table = source.snapshot.table(spec.atoms.column_names(term))
    codes = []
    for variable in variables:
        levels = pd.Index(variable.levels, tupleize_cols=False)
        factor = Absorbed(variable.label, variable.recompute(table), levels)
        codes.append(in_time_order(factor).codes)
    return Groups(_name_of(sample, term), number_together(codes))


def _name_of(sample: Sample, term: Term) -> str:
    """The label of a term, with C(year) written as the column's name."""
    assert sample.spec is not None
    label = sample.spec.atoms.label(term)
    names = sample.spec.atoms.column_names(term)
    return next((name for name in names if label == f"C({name})"), label)


def absorbed_factors(sample: Sample) -> Iterator[Groups]:
    """Each absorbed factor, with those of `a^b` one by one."""
    for factor in sample.absorbed:
        levels = factor.levels
        if not isinstance(levels, pd.MultiIndex):
            yield in_time_order(factor)
            continue
        for codes, own_levels in zip(levels.codes, levels.levels, strict=True):
            part = Absorbed(str(own_levels.name), np.asarray(codes)[factor.codes], own_levels)
            yield in_time_order(part)


def formula_factors(sample: Sample) -> Iterator[Groups]:
    """Each of the first 20 factors before the formula's bar, free or penalized."""
    if sample.spec:
        atoms = (atom for atom, variable in sample.spec.variables.items() if variable.levels)
        factors = (factor_of(sample, (atom,)) for atom in islice(atoms, _MOST_FACTORS))
        yield from (factor for factor in factors if factor)


def index_factors(sample: Sample) -> Iterator[Groups]:
    """Each level of a multi-level index that has a name and no missing label, as a factor."""
    index = sample.rows.index
    if isinstance(index, pd.MultiIndex):
        for name, codes, levels in zip(index.names, index.codes, index.levels, strict=True):
            if name is not None and codes.min() >= 0:
                labels = pd.Series(levels[codes], name=str(name))
                yield in_time_order(Absorbed.of(labels))
