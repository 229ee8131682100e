"""H, the ridge hat matrix of the instruments beyond the controls, as a factor U with H = U U'.

N = I - F F' is the residual maker of the controls, and Z holds the standardized instruments. H has
the eigenvectors of N Z Z'N, and s / (s + ridge) for each of its r positive eigenvalues s. The ridge
is their sum over tr N. See docs/methods.md, "The jackknife".
"""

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
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import eigen, scale_rows
from hdreg.numerics.rank import nonzero_eigenpairs
from hdreg.numerics.rounding import SPANNED
from hdreg.storage.raw_controls import RawControls


@dataclass(frozen=True)
class RidgeHat:
    """The hat matrix H = U U', held as U = [columns, F] @ mix for the controls' basis F.

    U (n, r) has orthogonal columns, whose squared lengths are the `eigenvalues`.
    """

    columns: Any  # (n, k): the sparse instruments, or else H's dense eigenvectors
    mix: Any  # (k + the width of F, r), dense or sparse
    eigenvalues: Floats  # (r,): the positive ones of H

    def unshrunk(self) -> RidgeHat:
        """The hat matrix without the ridge: the projection on N Z, whose U has unit columns."""
        scaling = sp.diags(self.eigenvalues**-0.5)
        return RidgeHat(self.columns, self.mix @ scaling, np.ones(len(self.eigenvalues)))

    def rows(self, controls: ControlBasis, rows: Positions) -> Floats:
        """U's rows at the positions `rows` (groups, size), as a dense array (groups, size, r)."""
        U = dense(combined([self.columns, *controls.parts], self.mix, rows.ravel()))
        return U.reshape(*rows.shape, -1)

    def dot(self, controls: ControlBasis, vector: Floats) -> Floats:
        """The product H @ vector (n,), as X mix mix' X' vector for X = [columns, F]."""
        parts = [self.columns, *controls.parts]
        along = np.vstack([matmul(part.T, vector[:, None]) for part in parts])
        return combined(parts, matmul(self.mix, matmul(self.mix.T, along)))[:, 0]

    @classmethod
    def of(
        cls, design: Factorization, basis: Floats, controls: ControlBasis, Z: RawControls
    ) -> RidgeHat:
        """The ridge hat matrix of the instruments Z, given the controls of `design`.

        `basis` spans the design's weighted columns beyond the absorbed effects, and `controls` is
        F: that basis with those effects. Sparse instruments stay sparse if they are fewer than
        tr N. Otherwise Z is factorized with all the controls free, which gives the eigenpairs of
        N Z Z'N, and U is those vectors times the roots of H's eigenvalues.
        """
        free = design.free
        T = scale_rows(1 / free.root, basis)  # without the weights, which are applied again below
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
        """The ridge hat matrix of sparse instruments, without forming the dense N Z = Z - F F'Z.

        `prepared` holds the instruments, and `df` is tr N. For the eigenpairs (s, V) of
        Z'N Z = Z'Z - Z'F F'Z, and H's eigenvalues h,

            U = N Z B = Z B - F (F'Z B),   where B = V diag(sqrt(h / s)).
        """
        varies = PartialledControls(prepared).squares > 0  # or else the controls span it
        scale = prepared.scale * varies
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


def _shrunk(values: Floats, df: int) -> Floats:
    """H's eigenvalues s / (s + ridge), for the positive eigenvalues s of N Z Z'N.

    The ridge is the mean of all its `df` = tr N eigenvalues beyond the controls, zeros included.
    """
    return values / (values + values.sum() / df)
