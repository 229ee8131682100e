"""The terms that repeat a response, which a range of lags must leave out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdreg.design.spec import ModelSpec
from hdreg.design.units import numbers_of
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.tables.table import Table


def repeats_of_responses(specs: Sequence[ModelSpec], table: Table) -> set[str]:
    """The names of the terms from ranges of lags whose values are a response's, in other units.

    diff(p, 1) is one for the response I(100 * (p - lag(p))). Only computed responses are
    tried, and only terms that read no other column.
    """
    repeats = set()
    for spec in specs:
        atoms = spec.atoms
        response = atoms[spec.response or 0]
        if not (isinstance(response, Expression) and spec.lagged):
            continue
        columns = set(response.value_columns)
        outcome = numbers_of(response, table)
        for atom in spec.lagged:
            source = atoms[atom]
            assert isinstance(source, str | Expression)
            read = atoms.value_columns((atom,))
            if read <= columns and _are_proportional(outcome, numbers_of(source, table)):
                repeats.add(atoms.label((atom,)))
    return repeats


def _are_proportional(first: Floats, second: Floats) -> bool:
    """Whether each is a linear function of the other, on the three or more rows that have both."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < 3 or not (np.ptp(first[both]) and np.ptp(second[both])):
        return False
    correlation = np.corrcoef(first[both], second[both])[0, 1]
    return bool(is_rounding(1 - abs(correlation), beside=1.0, rule=SOLVED))
