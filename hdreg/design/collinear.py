"""Collinear unpenalized columns: which of a factor's to drop, and what to say of the rest.

A dependence is a combination of T's columns that is 0, or that the absorbed effects span. `null`
(d, m) has a row for each of d independent dependences, as `CollinearColumns` reports them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.design.absorbed import Absorbed
from hdreg.design.spec import ModelSpec
from hdreg.errors import IdentificationError, listing
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.rank import first_independent, orthogonal_complement
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.storage.indicator_matrix import FreeMatrix


@dataclass(frozen=True)
class FreeTerms:
    """A sample's unpenalized columns and absorbed effects, with their names."""

    T: FreeMatrix
    labels: Sequence[str]
    absorbed: tuple[Absorbed, ...]
    spec: ModelSpec | None


class RedundantColumns(IdentificationError):
    """The error that some columns of factors are redundant: the fit is the same without them.

    `Sample.identified` catches it, drops those columns, and tries again.
    """

    positions: Positions  # in T, ascending
    # The columns of T that are still collinear once reference levels are dropped. It is empty if
    # the redundancy was found in a factor that is too large to form.
    involved: list[int]

    @classmethod
    def at(cls, positions: Positions, involved: list[int], free: FreeTerms) -> RedundantColumns:
        """The error for the columns at these positions in T, with their names in its message."""
        names = listing((free.labels[column] for column in positions.tolist()), 10)
        error = cls(f"The unpenalized columns {names} are collinear with the others. Remove them.")
        error.positions = np.sort(positions)
        error.involved = involved
        return error


def explain(error: CollinearColumns, free: FreeTerms) -> IdentificationError:
    """The error to raise for collinear free columns, in the terms of the user's model.

    It is a RedundantColumns if some dependences lie among T's factors, the intercept and the
    absorbed effects alone, so that dropping levels mends them and leaves T a column. Otherwise it
    names the factors, in T or after |, that absorb a column, or else the collinear columns. A
    factor with one column may be a treatment, so it is never dropped.
    """
    spec = free.spec
    factors = {}
    if spec:
        factors = {name: span for name, span in spec.unpenalized_factors() if len(span) > 1}
    in_factors = {column for span in factors.values() for column in span}
    outside_factors = [column for column in error.positions if column not in in_factors]
    regressors = [column for column in outside_factors if free.labels[column] != "Intercept"]
    if spec and factors:
        null = _not_involving(error.null, regressors)
        references = _reference_columns(spec, in_factors, free.labels)
        dropped = _pivots(null, _order_of_dropping(factors.values(), references))
        if 0 < len(dropped) < free.T.shape[1]:
            expected = [column for column in dropped.tolist() if column in references]
            return RedundantColumns.at(dropped, _involved(null, expected), free)
    absorbing = []
    if regressors:
        absorbing = [name for name, span in factors.items() if set(span) & set(error.positions)]
    absorbing += _absorbing(error, free)
    if absorbing:
        return _absorbed(absorbing, regressors or error.positions, len(error.null), free)
    return _collinear(error.positions, free)


def _not_involving(null: Floats, columns: list[int]) -> Floats:
    """A basis, by rows, of the dependences that involve none of these columns."""
    if not columns:
        return null
    return orthogonal_complement(null[:, columns], SOLVED).T @ null


def _reference_columns(spec: ModelSpec, columns: set[int], labels: Sequence[str]) -> set[int]:
    """The columns, among these, whose label holds some factor's reference level."""
    references = spec.reference_labels()
    return {column for column in columns if any(name in labels[column] for name in references)}


def _order_of_dropping(factors: Iterable[range], references: set[int]) -> list[int]:
    """The factors' columns, from the first to be dropped to the last.

    Reference levels go first. Apart from that, a factor with fewer columns goes before one with
    more, and within a factor its last columns go first.
    """
    order = [column for span in sorted(factors, key=len) for column in reversed(span)]
    return sorted(order, key=lambda column: column not in references)


def _involved(null: Floats, references: list[int]) -> list[int]:
    """The columns in the dependences that remain once these reference levels are dropped.

    Dropping a reference level is the usual coding. It is only these columns whose coefficients
    depend on which further ones are dropped.
    """
    sizes = np.abs(_not_involving(null, references)).max(axis=0, initial=0.0)
    return np.flatnonzero(~is_rounding(sizes, beside=1.0, rule=SOLVED)).tolist()


def _pivots(null: Floats, order: list[int]) -> Positions:
    """The earliest columns in this order whose removal breaks every dependence among them.

    Removing a column breaks one more dependence if its column of `null` is independent of those of
    the columns removed before it.
    """
    kept = first_independent(null[:, order], np.ones(len(order)), SOLVED)[1]
    return np.array(order, dtype=np.intp)[kept]


def _absorbing(error: CollinearColumns, free: FreeTerms) -> list[str]:
    """The names of the fewest effects after `|` beside which the columns are collinear.

    Subsets are tried by size, without weights, and the first that suffices is taken. The list is
    empty if the columns are collinear by themselves.
    """
    for size in range(len(free.absorbed)):
        for subset in itertools.combinations(free.absorbed, size):
            effects = AbsorbedEffects([factor.codes for factor in subset]) if subset else None
            try:
                FreeColumns(np.asarray(free.T[:, error.positions]), None, effects)
            except CollinearColumns:
                return [factor.name for factor in subset]
    return [factor.name for factor in free.absorbed]


def _absorbed(
    effects: list[str], positions: list[int], dependences: int, free: FreeTerms
) -> IdentificationError:
    """The error that these effects absorb the columns at these positions.

    With fewer `dependences` than columns, only a combination of the columns is absorbed.
    """
    names = listing((free.labels[column] for column in positions), 10)
    what = names if dependences >= len(positions) else f"a combination of {names}"
    return IdentificationError(
        f"The fixed effects of {listing(effects)} absorb {what}: it is collinear with them, so "
        "its coefficient is not determined. Remove the column, or use coarser effects."
    )


def _collinear(positions: list[int], free: FreeTerms) -> IdentificationError:
    """The error that the columns at these positions are collinear, or that one is constant."""
    labels = free.labels
    constant = [column for column in positions if np.ptp(free.T[:, column]) == 0]
    if named := [labels[column] for column in constant if labels[column] != "Intercept"]:
        return IdentificationError(
            f"The unpenalized column {listing(named)} is constant on the fitted rows, so it "
            "cannot be told from the Intercept. Remove it, or check which rows were dropped."
        )
    return IdentificationError(
        f"The unpenalized columns {listing((labels[column] for column in positions), 10)} are "
        "collinear, so their coefficients are not determined. Remove or penalize one."
    )
