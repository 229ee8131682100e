"""REML for a few variables in turn, each given those before it, on a grid of signal shares."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.partialled import SPANNED
from hdreg.numerics.blas import Array, mul
from hdreg.treatment.directions import Coordinates, Shares

# The signal shares to try, as logits: close together where a wide design can tell them apart.
_LOGITS = np.concatenate([np.arange(-5.0, -2.0), np.arange(-2, 3, 0.5), np.arange(3.0, 16, 1.5)])


class MixedModel:
    """Generalized least squares at every share at once, by sweeping out one column at a time.

    The columns are the variables, then `candidates`: the coordinates of controls that may be freed.
    Taking each variable given the earlier ones makes all results the same for y and y + c D.
    """

    def __init__(self, data: Coordinates, candidates: Array | None = None) -> None:
        self.ratios = Shares(data.positive).at_logits(_LOGITS)
        self.weights = 1 / (1 + np.outer(self.ratios, data.values))
        self.count, self._variables = data.count, data.rows.shape[1]
        extra = 0 if candidates is None else candidates.shape[1]
        self._columns = np.zeros((len(data.rows), self._variables + extra), order="F")
        self._columns[:, : self._variables] = data.rows
        if candidates is not None:
            self._columns[: len(candidates), self._variables :] = candidates
        self._whole = mul(self.weights, self._columns**2)
        self._left = self._whole.copy()
        self._cross = np.stack([self._products(at) for at in range(self._variables)], axis=1)
        self._log_determinant = -np.log(self.weights).sum(axis=1)
        self._swept: list[Array] = []
        self._freed: list[int] = []

    def _products(self, at: int) -> Array:
        return mul(self.weights * self._columns[:, at], self._columns)

    def free(self, candidate: int) -> None:
        at = self._variables + candidate
        row = self._products(at)
        for earlier in self._swept:
            row -= earlier[:, at, None] * earlier
        pivot = np.maximum(row[:, at], SPANNED**2 * self._whole[:, at])
        row /= np.sqrt(pivot)[:, None]
        self._cross -= row[:, : self._variables, None] * row[:, None, :]
        self._left -= row**2
        self._log_determinant += np.log(pivot)
        self._swept.append(row)
        self._freed.append(at)

    def _deviances(self) -> Array:
        """Shares x variables: minus twice the restricted log likelihood, up to a constant."""
        products, determinant = self._cross[:, :, : self._variables].copy(), self._log_determinant
        deviances = np.empty((len(products), self._variables))
        for at in range(self._variables):
            squares = np.maximum(products[:, at, at], 1e-15 * self._whole[:, at])
            df = self.count - len(self._swept) - at
            deviances[:, at] = df * np.log(squares) + determinant
            determinant = determinant + np.log(squares)
            row = products[:, at] / np.sqrt(squares)[:, None]
            products -= row[:, :, None] * row[:, None, :]
        return deviances

    @property
    def deviance(self) -> float:
        return float(self._deviances().min(axis=0).sum())

    @property
    def best(self) -> Array:
        """For each variable, the position of its most likely share."""
        return self._deviances().argmin(axis=0)

    def evidence(self) -> Array:
        """Variables x candidates: likelihood ratios for freeing each, about chi-square(1) each."""
        found = []
        for at, share in enumerate(self.best):
            cross, left = self._cross[share].copy(), self._left[share].copy()
            for earlier in range(at):
                pivot = max(cross[earlier, earlier], 1e-15 * self._whole[share, earlier])
                row = cross[earlier] / np.sqrt(pivot)
                cross -= np.outer(row[: self._variables], row)
                left -= row**2
            usable = left > 10 * SPANNED * self._whole[share]
            usable &= cross[at, at] > 1e-14 * self._whole[share, at]
            explained = np.zeros(len(left))
            np.divide(cross[at] ** 2, left * cross[at, at], out=explained, where=usable)
            df = self.count - len(self._swept) - at - 1.5  # Bartlett's correction
            found.append(-df * np.log1p(-np.minimum(explained[self._variables :], 1 - 1e-15)))
        return np.array(found)

    def residuals(self) -> tuple[Array, Array]:
        """A column per variable of its whitened residual, of length one, and of its whitener."""
        roots, found = np.sqrt(self.weights[self.best].T), []
        for at, root in enumerate(roots.T):
            white = root[:, None] * self._columns[:, [*self._freed, *range(at + 1)]]
            found.append(np.linalg.qr(white)[0][:, -1])
        return np.column_stack(found), roots
