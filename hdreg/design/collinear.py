"""Collinear unpenalized columns: which of a factor's to drop, and what to say of the rest."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from hdreg.errors import IdentificationError, listing
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.numerics.blas import Array

if TYPE_CHECKING:
    from hdreg.design.sample import Sample

_INVOLVED = 1e-7  # a smaller share in a dependence among columns of length one is rounding


class RedundantColumns(IdentificationError):
    """Other factors span these columns of a factor, so the fit is the same without them."""

    positions: Array

    @classmethod
    def at(cls, positions: Array, sample: Sample) -> RedundantColumns:
        names = listing((sample.labels[at] for at in positions.tolist()), 10)
        error = cls(f"The unpenalized columns {names} are collinear with the others. Remove them.")
        error.positions = np.sort(positions)
        return error


def explain(error: CollinearColumns, sample: Sample) -> IdentificationError:
    """A factor with one column may be a treatment, so it is never dropped."""
    spec = sample.source.spec if sample.source else None
    factors = {k: v for k, v in spec.unpenalized_factors() if len(v) > 1} if spec else {}
    in_factors = {at for span in factors.values() for at in span}
    others = [at for at in error.positions if at not in in_factors]
    named = [at for at in others if sample.labels[at] != "Intercept"]
    if spec and factors:
        spare = error.null
        if named:  # the dependences that involve none of these
            vectors, values, _ = scipy.linalg.svd(error.null[:, named])
            spare = vectors[:, np.sum(values > _INVOLVED) :].T @ error.null
        references = spec.reference_labels()
        # Coarser factors go first. Within one, its reference level, and else its last columns.
        order = [at for span in sorted(factors.values(), key=len) for at in reversed(span)]
        order.sort(key=lambda at: not any(name in sample.labels[at] for name in references))
        dropped = _pivots(spare, order)
        if 0 < len(dropped) < sample.m:
            return RedundantColumns.at(dropped, sample)
    absorbing = [name for name, span in factors.items() if named and {*span} & {*error.positions}]
    absorbing += _absorbing(error, sample)
    if absorbing:
        return _absorbed(absorbing, named or error.positions, len(error.null), sample)
    return _collinear(error.positions, sample)


def _pivots(null: Array, order: list[int]) -> Array:
    """The first columns in this order whose removal breaks every dependence."""
    basis = np.zeros((len(null), 0))
    chosen: list[int] = []
    for at in order:
        if len(chosen) == len(null):
            break
        left = null[:, at] - basis @ (basis.T @ null[:, at])
        if (length := np.linalg.norm(left)) > _INVOLVED:
            basis = np.column_stack([basis, left / length])
            chosen.append(at)
    return np.array(chosen, dtype=np.intp)


def _absorbing(error: CollinearColumns, sample: Sample) -> list[str]:
    """The names of the fewest effects after `|` that make the columns collinear."""
    for size in range(len(sample.absorbed)):
        for some in itertools.combinations(sample.absorbed, size):
            effects = AbsorbedEffects([factor.codes for factor in some]) if some else None
            try:
                FreeColumns(np.asarray(sample.T[:, error.positions]), None, effects)
            except CollinearColumns:
                return [factor.name for factor in some]
    return [factor.name for factor in sample.absorbed]


def _absorbed(
    effects: list[str], positions: list[int], count: int, sample: Sample
) -> IdentificationError:
    names = listing((sample.labels[at] for at in positions), 10)
    what = names if count >= len(positions) else f"a combination of {names}"
    return IdentificationError(
        f"The fixed effects of {listing(effects)} absorb {what}: it is collinear with them, so "
        "its coefficient is not determined. Remove the column, or use coarser effects."
    )


def _collinear(positions: list[int], sample: Sample) -> IdentificationError:
    labels = sample.labels
    constant = [at for at in positions if np.ptp(sample.T[:, at]) == 0]
    if named := [labels[at] for at in constant if labels[at] != "Intercept"]:
        return IdentificationError(
            f"The unpenalized column {listing(named)} is constant on the fitted rows, so it "
            "cannot be told from the Intercept. Remove it, or check which rows were dropped."
        )
    return IdentificationError(
        f"The unpenalized columns {listing((labels[at] for at in positions), 10)} are "
        "collinear, so their coefficients are not determined. Remove or penalize one."
    )
