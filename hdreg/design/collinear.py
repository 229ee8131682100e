"""Collinear unpenalized columns: which of a factor's to drop, and what to say of the rest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.design.absorbed import Absorbed
from hdreg.design.spec import ModelSpec
from hdreg.errors import IdentificationError, listing
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.numerics.arrays import Array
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
    """Other factors span these columns of a factor, so the fit is the same without them."""

    positions: Array
    involved: list[int]  # all the columns that they are collinear with

    @classmethod
    def at(cls, positions: Array, involved: list[int], free: FreeTerms) -> RedundantColumns:
        names = listing((free.labels[at] for at in positions.tolist()), 10)
        error = cls(f"The unpenalized columns {names} are collinear with the others. Remove them.")
        error.positions = np.sort(positions)
        error.involved = involved
        return error


def explain(error: CollinearColumns, free: FreeTerms) -> IdentificationError:
    """A factor with one column may be a treatment, so it is never dropped."""
    spec = free.spec
    factors = {k: v for k, v in spec.unpenalized_factors() if len(v) > 1} if spec else {}
    in_factors = {at for span in factors.values() for at in span}
    others = [at for at in error.positions if at not in in_factors]
    named = [at for at in others if free.labels[at] != "Intercept"]
    if spec and factors:
        spare = error.null
        if named:  # the dependences that involve none of these
            spare = orthogonal_complement(error.null[:, named], SOLVED).T @ error.null
        references = spec.reference_labels()
        # Coarser factors go first. Within one, its reference level, and else its last columns.
        order = [at for span in sorted(factors.values(), key=len) for at in reversed(span)]
        of_reference = {at for at in order if any(name in free.labels[at] for name in references)}
        order.sort(key=lambda at: at not in of_reference)
        dropped = _pivots(spare, order)
        if 0 < len(dropped) < free.T.shape[1]:
            expected = [at for at in dropped.tolist() if at in of_reference]
            return RedundantColumns.at(dropped, _involved(spare, expected), free)
    absorbing = [name for name, span in factors.items() if named and {*span} & {*error.positions}]
    absorbing += _absorbing(error, free)
    if absorbing:
        return _absorbed(absorbing, named or error.positions, len(error.null), free)
    return _collinear(error.positions, free)


def _involved(null: Array, references: list[int]) -> list[int]:
    """The columns in the dependences that are left once these reference levels are dropped."""
    if references:
        null = orthogonal_complement(null[:, references], SOLVED).T @ null
    sizes = np.abs(null).max(axis=0, initial=0.0)
    return np.flatnonzero(~is_rounding(sizes, beside=1.0, rule=SOLVED)).tolist()


def _pivots(null: Array, order: list[int]) -> Array:
    """The first columns in this order whose removal breaks every dependence."""
    kept = first_independent(null[:, order], np.ones(len(order)), SOLVED)[1]
    return np.array(order, dtype=np.intp)[kept]


def _absorbing(error: CollinearColumns, free: FreeTerms) -> list[str]:
    """The names of the fewest effects after `|` that make the columns collinear."""
    for size in range(len(free.absorbed)):
        for some in itertools.combinations(free.absorbed, size):
            effects = AbsorbedEffects([factor.codes for factor in some]) if some else None
            try:
                FreeColumns(np.asarray(free.T[:, error.positions]), None, effects)
            except CollinearColumns:
                return [factor.name for factor in some]
    return [factor.name for factor in free.absorbed]


def _absorbed(
    effects: list[str], positions: list[int], count: int, free: FreeTerms
) -> IdentificationError:
    names = listing((free.labels[at] for at in positions), 10)
    what = names if count >= len(positions) else f"a combination of {names}"
    return IdentificationError(
        f"The fixed effects of {listing(effects)} absorb {what}: it is collinear with them, so "
        "its coefficient is not determined. Remove the column, or use coarser effects."
    )


def _collinear(positions: list[int], free: FreeTerms) -> IdentificationError:
    labels = free.labels
    constant = [at for at in positions if np.ptp(free.T[:, at]) == 0]
    if named := [labels[at] for at in constant if labels[at] != "Intercept"]:
        return IdentificationError(
            f"The unpenalized column {listing(named)} is constant on the fitted rows, so it "
            "cannot be told from the Intercept. Remove it, or check which rows were dropped."
        )
    return IdentificationError(
        f"The unpenalized columns {listing((labels[at] for at in positions), 10)} are "
        "collinear, so their coefficients are not determined. Remove or penalize one."
    )
