"""The work that the effects of one call share: the controls' Gram matrix, and any regression."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.numerics.arrays import Positions
from hdreg.storage.indicator_matrix import IndicatorMatrix

Found = TypeVar("Found")
_MOST_CHANGED = 10  # columns of W, for an update of its Gram matrix


@dataclass
class SharedWork:
    """What the estimators have found so far, for samples that come from one formula and frame.

    Among those a column's name stands for its values, once the rows are the same.
    """

    _first: tuple[Sample, Factorization] | None = None  # the design that the others update
    _regression: tuple[Dependence, Estimation] | None = None  # the last one
    _found: dict[str, tuple[tuple[object, ...], object]] = field(default_factory=dict)

    def once(self, what: str, inputs: tuple[object, ...], work: Callable[[], Found]) -> Found:
        """The result of some `work`, which is done again only when `what` has other `inputs`."""
        known = self._found.get(what)
        if known is None or any(map(_differ, known[0], inputs)):
            known = self._found[what] = inputs, work()
        return cast(Found, known[1])

    def design(self, sample: Sample) -> Factorization:
        """The sample's standardized factorization, from an earlier one where that serves."""
        if design := self._updated(sample):
            return design
        design = sample.factorize(standardize=True)
        self._first = sample, design
        return design

    def _updated(self, sample: Sample) -> Factorization | None:
        """The first design, updated for this sample's free terms and controls; or None."""
        if self._first is None or not _is_alike(self._first[0], sample):
            return None
        first, design = self._first
        old, new = first.labels[first.m :], sample.labels[sample.m :]
        added, removed = _lacking_from(old, new), _lacking_from(new, old)
        if len(added) + len(removed) > _MOST_CHANGED:
            return None
        free = FreeColumns(np.asarray(sample.T), sample.weights, design.free.effects)
        return design.reused_for(PreparedControls(sample.W, free, True), added, removed)

    def regression(self, sample: Sample, dependence: Dependence, options: Options) -> Estimation:
        """The sample's least-squares fit, whose columns may be in another order or penalized."""
        if self._regression:
            last_dependence, est = self._regression
            last = est.sample
            has_columns = set(last.labels) == set(sample.labels) and _has_rows(last, sample)
            has_outcome = last.response == sample.response and np.array_equal(last.y, sample.y)
            if has_columns and has_outcome and _has_ways(last_dependence, dependence):
                return est
        est = Estimation.of(sample.evenly_penalized(), dependence, options)
        self._regression = dependence, est
        return est


def _lacking_from(known: Sequence[str], names: Sequence[str]) -> Positions:
    """The positions of the `names` that are not among the `known` ones."""
    lookup = set(known)
    return np.flatnonzero([name not in lookup for name in names])


def _differ(first: object, second: object) -> bool:
    """Whether two inputs differ: texts by their value, and all else by identity."""
    return first != second if isinstance(first, str) else first is not second


def _has_rows(first: Sample, second: Sample) -> bool:
    return np.array_equal(first.rows.kept, second.rows.kept)


def _has_ways(first: Dependence, second: Dependence) -> bool:
    """Whether two dependences of the same rows group them alike."""
    pairs = zip(first.ways, second.ways, strict=True)
    return all(np.array_equal(one.codes, other.codes) for one, other in pairs)


def _is_alike(first: Sample, second: Sample) -> bool:
    """Whether two samples have the same rows and absorbed effects, and no gaps that were filled."""
    samples = (first, second)
    if any(isinstance(x.T, IndicatorMatrix) or x.W.filled is not None for x in samples):
        return False
    return _has_rows(first, second) and len(first.absorbed) == len(second.absorbed)
