"""The columns that the argument `treatment` of `effect()` names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.built_from import factor_columns
from hdreg.errors import IdentificationError, OptionError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Positions
from hdreg.treatment.question import Question


def read_treatments(est: Estimation, given: Any) -> Positions:
    """The positions of the columns that are named, in the user's order and without repeats.

    A name or formula text may stand for several, as a factor's does. A penalized column must be in
    a list, or one of several. None stands for the one unpenalized term.
    """
    terms = est.terms
    if given is None:
        levels = factor_columns(est.sample, terms.candidates[0]) if terms.candidates else ()
        is_one_factor = len(levels) > 1 and list(levels) == terms.candidates
        positions = terms.candidates if is_one_factor else [terms.treatment(None)]
    elif _is_list_of_names(est, given):
        positions = list(dict.fromkeys(j for name in given for j in _columns_of(est, name)))
        if not positions:
            raise OptionError("The list of treatments is empty. Name at least one column.")
    elif isinstance(given, str) and len(found := _columns_of(est, given)) > 1:
        positions = found
    elif isinstance(given, str) and found and _can_be_freed(est, found[0]):
        raise OptionError(
            f"The treatment {given!r} is penalized, so its coefficient is shrunk towards zero. Fit "
            f"it as unpen({given}), or free it for this call by a list: effect([{given!r}])."
        )
    else:
        positions = [terms.treatment(given)]
    _require_treatments(est, positions)
    return np.array(positions, dtype=np.intp)


def _can_be_freed(est: Estimation, position: int) -> bool:
    """Whether a column is penalized, and is no level of a factor, which its others determine."""
    return position >= est.sample.m and len(factor_columns(est.sample, position)) < 2


def _is_list_of_names(est: Estimation, given: Any) -> bool:
    """Whether the argument is a list, or an array of the model's names, and not values."""
    if isinstance(given, list | tuple):
        return True
    is_array = isinstance(given, pd.Index | pd.Series | np.ndarray) and np.ndim(given) == 1
    return is_array and len(given) > 1 and bool(pd.Index(given).isin(est.sample.names).all())


def _columns_of(est: Estimation, name: Any) -> list[int]:
    """The positions of the columns behind one name, or behind some formula text."""
    names = est.sample.names
    if isinstance(name, str) and names.is_unique and name in names:
        return [int(names.get_loc(name))]
    return est.terms.positions([name] if not isinstance(name, str) else name).tolist()


def _require_treatments(est: Estimation, positions: list[int]) -> None:
    """Raise for the intercept, for a penalized factor, and for arms that have no reference."""
    sample = est.sample
    if est.design.free.constant in positions:
        name = sample.labels[est.design.free.constant or 0]
        raise OptionError(f"{name!r} is constant, and cannot be a treatment.")
    for position in positions:
        levels = factor_columns(sample, position)
        if position >= sample.m and not _can_be_freed(est, position):
            est.terms.treatment(sample.labels[position])  # it raises, with the way out
        is_first_arm = len(levels) > 1 and position == levels[0] and len(positions) > 1
        if is_first_arm and (sample.columns(np.array(levels)).sum(axis=1) == 1).all():
            raise IdentificationError(
                f"Every row is in one of {listing(sample.label(levels), 3)}, so their "
                "coefficients are levels and not effects. Give the model an intercept, and "
                "make the untreated the reference level."
            )


def require_one_reference(question: Question, fits: Sequence[Estimation]) -> None:
    """Raise an IdentificationError if the question's fit took another arm for the reference.

    It has, if its response lacks the reference level that another of the `fits` has. The rows of
    its own reference are then in an arm of that fit.
    """
    own = question.est.sample
    levels = factor_columns(own, question.position)
    for other in (est.sample for est in fits if est is not question.est):
        if not levels or question.name not in other.names:
            continue
        theirs = factor_columns(other, list(other.labels).index(question.name))
        if len(theirs) <= len(levels):
            continue
        reference = own.rows.kept[~own.columns(np.array(levels)).any(axis=1)]
        in_an_arm = other.rows.kept[other.columns(np.array(theirs)).any(axis=1)]
        if np.isin(reference, in_an_arm).any():
            raise IdentificationError(
                f"{own.response!r} has no row of the reference level, so {question.name!r} would "
                "be set against another arm. Choose a reference that every response has."
            )
