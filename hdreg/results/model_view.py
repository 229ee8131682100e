"""The data behind a fit, as `res.model` shows it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdreg.design.sample import Sample
from hdreg.numerics.arrays import Array, Floats
from hdreg.report.result import Immutable

if TYPE_CHECKING:
    from dask.array import Array as DaskArray
    from scipy.sparse import sparray


def _read_only(array: Any) -> Any:
    """A view of a NumPy array that cannot be written to. Anything else is returned as it is."""
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


class ModelView(Immutable):
    """The data of the fitted rows, in their original units. The arrays are read-only."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    def __repr__(self) -> str:
        sample = self._sample
        what = self.formula or f"{sample.response} on arrays"
        return f"<model {what[:80]!r}: n={len(sample.y):,}, q={sample.W.q:,}, m={sample.m:,}>"

    @property
    def endog(self) -> Floats:
        """The response."""
        return _read_only(self._sample.y)

    @property
    def W(self) -> Array | sparray | DaskArray:
        """The penalized columns: a NumPy array, or sparse or Dask if they are stored so."""
        return _read_only(self._sample.W.matrix())

    @property
    def T(self) -> Floats:
        """The unpenalized columns, without any absorbed effects."""
        return _read_only(np.asarray(self._sample.T))

    @property
    def weights(self) -> Floats | None:
        """The weight of each fitted row, or None for a fit without weights."""
        return _read_only(self._sample.weights)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._sample.response

    @property
    def exog_names(self) -> list[str]:
        """The names of T's columns, then W's."""
        return list(self._sample.labels)

    @property
    def formula(self) -> str | None:
        """The formula's text, or None for a fit on arrays."""
        return self._sample.source.formula if self._sample.source else None
