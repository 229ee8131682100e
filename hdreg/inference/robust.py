"""HC2, HC3, CR2 and CR3: sum over groups g of (a_g' S_g (R y)_g)^2, with rows as groups for HC."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hdreg.errors import OptionError
from hdreg.inference.adjustments import Adjustments
from hdreg.inference.conventional import Conventional
from hdreg.inference.covariance import Covariance
from hdreg.inference.forms import Scores, group_sums, row_degrees_of_freedom
from hdreg.inference.response import Response
from hdreg.inference.two_way import TwoWay, intersection
from hdreg.inference.working_model import SamplingNoise
from hdreg.linalg.blas import Array, column_squares, mul, row_squares, scale_rows
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.squares import inner

CONVENTIONAL = ("HC0", "HC1", "CR1")


def robust_covariance(
    response: Response,
    cov_type: str,
    clusters: Sequence[Array] = (),
    absorbed: Sequence[Array] = (),
    sampling: bool = False,
) -> Covariance:
    """Any robust covariance of a design's estimates for a response.

    `clusters` and `absorbed` hold the codes of each way of clustering and each absorbed factor.
    """
    design = response.design
    if cov_type in CONVENTIONAL:
        _require_residuals(design, cov_type)
        return Conventional(
            response.resid, design.m + design.rank, absorbed, clusters, cov_type != "HC0"
        )
    noise = SamplingNoise(design) if sampling and design.free.weighted else None
    ways: list[Array | None] = [*clusters] or [None]
    if len(clusters) == 2:
        ways.append(intersection(*clusters))
    parts = [Sandwich(response, cov_type[-1] == "3", codes, noise) for codes in ways]
    return TwoWay(*parts) if len(parts) == 3 else parts[0]


def _require_residuals(design: Factorization, cov_type: str) -> None:
    """Refuse a design that fits most rows exactly, unless the unpenalized terms alone do so."""
    if design.regime == "classical":
        return
    fitted = (design.N.diagonal <= design.zero**2)[~design.singletons]
    if 2 * fitted.sum() > len(fitted):
        raise OptionError(
            f"{cov_type} is built on the in-sample residuals, which vanish when the fit "
            "interpolates and are too small when it nearly does. "
            f"Use '{cov_type[:2]}2' or '{cov_type[:2]}3'."
        )


class Sandwich:
    """`jackknife` selects HC3 and CR3; `codes` numbers the clusters, and None means rows."""

    def __init__(
        self,
        response: Response,
        jackknife: bool,
        codes: Array | None,
        noise: SamplingNoise | None = None,
    ) -> None:
        self._design, self._response = response.design, response
        self._noise, self._groups = noise, group_sums(codes)
        self._adjustments = Adjustments(response.design, codes, jackknife, noise)

    def _score_weights(self, weights: Array) -> tuple[Array, Array, Array]:
        """A column per estimate of its weights on N y and P y, and whether it has a variance."""
        if (factors := self._adjustments.by_row) is not None:
            on_null = scale_rows(factors, weights.T)
            return on_null, np.zeros(on_null.shape, order="F"), np.ones(len(weights), dtype=bool)
        columns = np.ascontiguousarray(weights.T)
        on_null, on_range = np.zeros(columns.shape, order="F"), np.zeros(columns.shape, order="F")
        unseen = column_squares(self._adjustments.nested.T @ columns)
        for batch in self._adjustments.batches:
            on_null[batch.on_null.rows] = batch.on_null.pull_back(columns, beyond=1.0)
            if batch.on_range:
                on_range[batch.on_range.rows] = batch.on_range.pull_back(columns)
            if batch.blind:
                unseen += (batch.blind.pull_back(columns) ** 2).sum(axis=(0, 1))
        # Rounding must not bring P, which is costly to square, into an estimate that needs none.
        if on_range.any():
            on_range[:, self._is_negligible(on_range, on_null)] = 0.0
        return on_null, on_range, unseen <= 1e-14 * row_squares(weights)

    def _is_negligible(self, on_range: Array, on_null: Array) -> Array:
        ranged = self._design.P.diagonal**2 @ on_range**2
        return ranged <= 1e-26 * (self._design.N.diagonal @ on_null**2)

    def _scores(self, weights: Array) -> Array:
        on_null, on_range, defined = self._score_weights(weights)
        scores = scale_rows(self._response.null, on_null)
        if on_range.any():
            scores += scale_rows(self._response.ranged, on_range)
        scores = scores if self._groups is None else self._groups @ scores
        return np.where(defined, scores, np.nan)

    def _forms(self, weights: Array) -> list[Scores | None]:
        on_null, on_range, defined = self._score_weights(weights)
        N, P, groups = self._adjustments.N, self._design.P, self._groups
        return [
            Scores(N, P, on_null[:, k], on_range[:, k], groups, self._noise) if defined[k] else None
            for k in range(len(weights))
        ]

    def matrix(self, weights: Array) -> Array:
        scores = self._scores(weights)
        return mul(scores.T, scores)

    def variances(self, weights: Array) -> Array:
        return column_squares(self._scores(weights))

    def degrees_of_freedom(self, weights: Array) -> Array:
        """Bell and McCaffrey's: Satterthwaite's rule under the working model of the noise."""
        design, count = self._design, len(weights)
        width = design.m + design.rank
        # One by one, each costs n width^2. Together they share rows of N, at n^2 width.
        if (
            self._groups is None
            and not self._noise
            and count * width**2 > design.n * (width + count)
        ):
            on_null, on_range, defined = self._score_weights(weights)
            found = row_degrees_of_freedom(
                design.N, design.P, on_null[:, defined], on_range[:, defined]
            )
            degrees = np.full(count, np.nan)
            degrees[defined] = found
            return degrees
        forms = self._forms(weights)
        return np.array([form.degrees_of_freedom() if form else np.nan for form in forms])

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        """Pustejovsky and Tipton's approximate Hotelling test: match a Wishart's total variance."""
        rank = len(weights)
        forms = [form for form in self._forms(weights) if form]
        mean = np.array([[a.covariance(b).trace() for b in forms] for a in forms])
        whitened = solve_triangular(cholesky(mean, lower=True), weights, lower=True)
        forms = [form for form in self._forms(whitened) if form]
        own = [form.covariance(form) for form in forms]
        total = 0.0
        for s in range(rank):
            for t in range(s + 1):
                cross = forms[s].covariance(forms[t])
                total += (1 + (s != t)) * (inner(cross, cross.T) + inner(own[s], own[t]))
        eta = rank * (rank + 1) / total
        return eta - rank + 1, (eta - rank + 1) / eta
