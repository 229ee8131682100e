"""H, the ridge hat matrix of the instruments beyond the controls, as a factor U with H = U U'."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.iv.factors import ControlBasis, combined
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.solve import factorize
from hdreg.linalg.squares import dense, matmul
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import eigen, scale_rows
from hdreg.numerics.rank import nonzero_eigenpairs
from hdreg.numerics.rounding import SPANNED
from hdreg.storage.raw_controls import RawControls


@dataclass(frozen=True)
class RidgeHat:
    """U = [columns, F] @ mix, for the controls' basis F."""

    columns: Any
    mix: Any
    eigenvalues: Array  # of H; the positive ones

    def unshrunk(self) -> RidgeHat:
        """The projection on the same directions."""
        scaling = sp.diags(self.eigenvalues**-0.5)
        return RidgeHat(self.columns, self.mix @ scaling, np.ones(len(self.eigenvalues)))

    def rows(self, controls: ControlBasis, rows: Array) -> Array:
        """U's rows, stacked in the shape of `rows`."""
        U = dense(combined([self.columns, *controls.parts], self.mix, rows.ravel()))
        return U.reshape(*rows.shape, -1)

    def dot(self, controls: ControlBasis, vector: Array) -> Array:
        """H @ vector"""
        parts = [self.columns, *controls.parts]
        along = np.vstack([matmul(part.T, vector[:, None]) for part in parts])
        return combined(parts, matmul(self.mix, matmul(self.mix.T, along)))[:, 0]

    @classmethod
    def of(
        cls, design: Factorization, basis: Array, controls: ControlBasis, Z: RawControls
    ) -> RidgeHat:
        """`basis` spans the design's columns beyond the absorbed effects."""
        free = design.free
        T = scale_rows(1 / free.root, basis)
        weights = free.root**2 if free.weighted else None
        if Z.sparse and design.df_resid > Z.q:
            prepared = PreparedControls(Z, FreeColumns(T, weights, free.effects), standardize=True)
            return cls._of_sparse(prepared, controls, design.df_resid)
        values, vectors = factorize(Z, T, weights, True, free.effects).spectrum()
        shrunk = _shrunk(values, design.df_resid)
        mix = sp.diags(np.sqrt(shrunk), shape=(len(shrunk) + controls.width, len(shrunk)))
        return cls(vectors, mix.tocsr(), shrunk)

    @classmethod
    def _of_sparse(cls, prepared: PreparedControls, controls: ControlBasis, df: int) -> RidgeHat:
        """N Z = Z - F F'Z is never formed. Its directions come from Z'Z - Z'F F'Z."""
        scale = prepared.scale * (PartialledControls(prepared).squares > 0)
        Z = sp.diags(prepared.free.root) @ prepared.columns.matrix() @ sp.diags(scale)
        Z = sp.csr_matrix(Z)
        along = [sp.csr_matrix(matmul(part.T, Z)) for part in controls.parts]
        coordinates = sp.vstack(along, format="csr")
        what = f"The jackknife with {Z.shape[1]:,} instruments"
        needed = 64.0 * Z.shape[1] * (Z.shape[1] + controls.width)
        require_memory(needed, what, "Use fewer of them.")
        gram = dense(Z.T @ Z) - dense(coordinates.T @ coordinates)
        values, vectors = nonzero_eigenpairs(*eigen(gram), rule=SPANNED)
        shrunk = _shrunk(values, df)
        on_Z = vectors * np.sqrt(shrunk / values)
        return cls(Z, np.vstack([on_Z, -(coordinates @ on_Z)]), shrunk)


def _shrunk(values: Array, df: int) -> Array:
    """s / (s + ridge). The ridge is the mean of all df eigenvalues, zeros included."""
    return values / (values + values.sum() / df)
