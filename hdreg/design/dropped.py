"""Which rows a fit keeps, and how many whole units go with those that it drops."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hdreg.design.spec import ModelSpec
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Positions
from hdreg.tables.labels import number_labels, number_together
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import RowIndex, Rows
from hdreg.tables.table import Table

Factors = Mapping[str, Sequence[pd.Series]]  # by name, the columns whose labels make each's levels


def fitted_rows(index: RowIndex, gaps: Gaps, missing: str, factors: Factors) -> Rows:
    """The record of the rows to fit under the policy `missing`, and of what is lost.

    The `factors` are on every original row. A level of one is lost if none of its rows is fitted.
    """
    kept = gaps.rows_to_fit(missing)
    lost_units = {}
    if len(kept) < len(index):
        lost_units = {name: _lost_levels(name, columns, kept) for name, columns in factors.items()}
    return Rows(index, kept, int(gaps.incomplete.sum()), missing, lost_units)


def _lost_levels(name: str, columns: Sequence[pd.Series], kept: Positions) -> int:
    """The number of combinations of the `columns` that occur, but on none of the rows `kept`."""
    codes = number_together([number_labels(name, column)[0] for column in columns])
    n_levels = codes.max() + 1
    return int(n_levels - np.count_nonzero(np.bincount(codes[kept])))


def cluster_factors(ways: Sequence[pd.Series]) -> Factors:
    """The ways of clustering, as factors of one column each.

    "a^b" is named as the absorbed factor "a:b" is, so that the two count once. Ways that share a
    name, as plain arrays do, are numbered.
    """
    names = [str(way.name).replace("^", ":") for way in ways]
    if len(set(names)) < len(names):
        names = [f"{name} {number}" for number, name in enumerate(names, start=1)]
    return {name: [way] for name, way in zip(names, ways, strict=True)}


def absorbed_factors(spec: ModelSpec, table: Table) -> Factors:
    """The absorbed factors that are columns of the data, or their interactions.

    One that is computed is left out, as its code may not run on the rows that are dropped.
    """
    atoms = spec.atoms
    factors = {}
    for term in spec.absorbed:
        if not any(isinstance(atoms[atom], Expression) for atom in term):
            positions = table.positions([atoms.label((atom,)) for atom in term])
            factors[atoms.label(term)] = [table.column(position) for position in positions]
    return factors
