"""HC2, HC3, CR2 and CR3: sum over groups g of (a_g' S_g (R y)_g)^2, with rows as groups for HC."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hdreg.covariance import degrees, joint, routes
from hdreg.covariance.adjustments import Adjustments
from hdreg.covariance.interface import LEAST_VISIBLE, Covariance
from hdreg.covariance.working_model import SamplingNoise, SamplingScores
from hdreg.linalg.operators import Complement, Symmetric
from hdreg.linalg.squares import inner
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul, row_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import INPUT, SOLVED, is_rounding
from hdreg.ols.response import Response
from hdreg.ols.scores import Scores
from hdreg.progress import foretell, tracked

_NARROW = 64  # columns; up to here, products are bound by memory and not by arithmetic


class Sandwich(Covariance):
    """`jackknife` selects HC3 and CR3; `codes` numbers the clusters, and None means rows."""

    def __init__(
        self,
        response: Response,
        jackknife: bool,
        codes: Array | None,
        noise: SamplingNoise | None = None,
    ) -> None:
        self._design, self._response = response.design, response
        self._jackknife = jackknife
        self._noise = noise
        self._codes = codes
        self._groups = group_sums(codes)
        self._adjustments = Adjustments(response.design, codes, jackknife, noise)

    def _score_weights(self, weights: Array) -> tuple[Array, Array, Array]:
        """A column per estimate of its weights on N y and P y, and whether it has a variance."""
        on_null, on_range, hidden = self._adjusted(weights)
        return on_null, on_range, is_rounding(hidden, row_squares(weights), SOLVED**2)

    def _adjusted(self, weights: Array) -> tuple[Array, Array, Array]:
        """The same, with the squares of the weights that lie where T fits a group exactly."""
        if (factors := self._adjustments.by_row) is not None:
            on_null = scale_rows(factors, weights.T)
            return on_null, np.zeros(on_null.shape, order="F"), np.zeros(len(weights))
        columns = np.ascontiguousarray(weights.T)
        on_null = np.zeros(columns.shape, order="F")
        on_range = np.zeros(columns.shape, order="F")
        on_fitted_rows = column_squares(self._adjustments.nested.T @ columns)
        for block in self._adjustments.crossing:
            adjusted = block.adjusted(columns[block.rows])
            on_null[block.rows] = adjusted
            if self._design.ridge:
                on_range[block.rows] = self._design.ridge * adjusted
            on_fitted_rows += column_squares(mul(block.null.T, columns[block.rows]))
        for batch in self._adjustments.batches:
            on_null[batch.on_null.rows] = batch.on_null.pull_back(columns, beyond=1.0)
            if batch.on_range:
                on_range[batch.on_range.rows] = batch.on_range.pull_back(columns)
            if batch.fitted_by_T:
                on_fitted_rows += (batch.fitted_by_T.pull_back(columns) ** 2).sum(axis=(0, 1))
        # Rounding must not bring P, which is costly to square, into an estimate that needs none.
        if on_range.any():
            on_range[:, self._is_negligible(on_range, on_null)] = 0.0
        return on_null, on_range, on_fitted_rows

    def _is_negligible(self, on_range: Array, on_null: Array) -> Array:
        ranged = self._design.P.diagonal**2 @ on_range**2
        return is_rounding(ranged, self._design.N.diagonal @ on_null**2, INPUT**2)

    def scores(self, weights: Array) -> Array:
        """Groups x estimates. The jackknife's are each estimate less its value without a group."""
        on_null, on_range, defined = self._score_weights(weights)
        return np.where(defined, self._summed(on_null, on_range), np.nan)

    def row_scores(self, weights: Array) -> tuple[Array, float]:
        """For one estimate: each row's part in its group's score, and the share that is hidden.

        That is the share of the squared weights that lies where T fits a group exactly.
        """
        on_null, on_range, hidden = self._adjusted(weights[None])
        return self._by_row(on_null, on_range)[:, 0], float(hidden[0] / (weights @ weights))

    def _summed(self, on_null: Array, on_range: Array) -> Array:
        scores = self._by_row(on_null, on_range)
        return scores if self._groups is None else self._groups @ scores

    def _by_row(self, on_null: Array, on_range: Array) -> Array:
        scores = scale_rows(self._response.null, on_null)
        if on_range.any():
            scores += scale_rows(self._response.ranged, on_range)
        return scores

    def _forms(self, weights: Array) -> list[Scores | None]:
        on_null, on_range, defined = self._score_weights(weights)
        N, P, groups = self._adjustments.N, self._design.P, self._groups
        form: Callable[..., Scores] = Scores
        if self._noise:
            form = partial(SamplingScores, noise=self._noise)
        return [
            form(N, P, on_null[:, k], on_range[:, k], groups) if defined[k] else None
            for k in range(len(weights))
        ]

    def matrix(self, weights: Array) -> Array:
        scores = self.scores(weights)
        return mul(scores.T, scores)

    def variances(self, weights: Array) -> Array:
        return column_squares(self.scores(weights))

    def total_variance(self, weights: Array) -> float:
        """Directions that no residual shows get the others' mean variance, if they are few."""
        on_null, on_range, hidden = self._adjusted(weights)
        visible = 1 - hidden.sum() / np.sum(weights**2)
        if visible <= LEAST_VISIBLE:
            return np.nan
        return float(np.sum(self._summed(on_null, on_range) ** 2) / visible)

    def visible_share(self, weights: Array, shared: Array) -> float:
        """CR2 makes up for the rows' own noise, but not for all of a cluster's shared shock.

        CR3 errs on the safe side for both.
        """
        if self._jackknife or self._groups is None:
            return 1.0
        visible = truth = float(np.sum(weights**2))
        for a in weights:
            of_shocks = float(column_squares(self._groups @ (a * shared)))
            if is_rounding(of_shocks, beside=column_squares(a)):  # effects absorb the shocks
                continue
            on_null, on_range, _ = self._adjusted(a[None])
            design = self._design
            scores = Scores(design.N, design.P, on_null[:, 0], on_range[:, 0], self._groups)
            loadings = scores.loadings(shared)
            visible += inner(loadings, loadings)
            truth += of_shocks
        return visible / truth

    def _parts(self, weights: Array) -> tuple[degrees.Parts, Array]:
        """For the estimates that have a variance; and which those are."""
        on_null, on_range, defined = self._score_weights(weights)
        parts: list[tuple[Symmetric, Array]] = []
        if on_null.any() or not on_range.any():
            parts.append((self._adjustments.N, on_null[:, defined]))
        if on_range.any():
            parts.append((self._design.P.squared, on_range[:, defined]))
        return parts, defined

    def degrees_of_freedom(self, weights: Array) -> Array:
        """Bell and McCaffrey's: (tr B)^2 / tr B^2 for the variance estimate y'B y.

        The three routes give the same numbers, and the cheapest is taken.
        """
        design = self._design
        count, width = len(weights), design.m + design.rank
        independent = self._codes is None and not self._noise
        if independent and routes.df_together_is_cheaper(design.n, width, count):
            parts, defined = self._parts(weights)
            found = np.full(count, np.nan)
            found[defined] = degrees.by_rows(parts)
            return found
        by_row = self._adjustments.by_row
        narrow = independent and width <= _NARROW
        if narrow and by_row is not None and (basis := design.N.dense_basis) is not None:
            return degrees.by_narrow_basis(basis, design.N.diagonal, scale_rows(by_row, weights.T))
        forms = tracked(self._forms(weights), "degrees of freedom")
        return np.array([form.degrees_of_freedom() if form else np.nan for form in forms])

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        """Pustejovsky and Tipton's approximate Hotelling test of k estimates.

        Whitened so that its mean is I, their covariance is taken for a Wishart on eta degrees of
        freedom, with the same total variance of its entries: eta = k (k + 1) / that total.
        """
        k = len(weights)
        if k == 1:
            return float(self.degrees_of_freedom(weights)[0]), 1.0
        eta = k * (k + 1) / self._total_variance_of_entries(weights)
        return eta - k + 1, (eta - k + 1) / eta

    def _total_variance_of_entries(self, weights: Array) -> float:
        """By the cheapest of three routes."""
        design, N, k = self._design, self._adjustments.N, len(weights)
        parts = self._parts(weights)[0]
        only_N = [matrix for matrix, _ in parts] == [N]
        spanned = N.width if only_N and isinstance(N, Complement) else None
        clusters = None if self._codes is None else int(self._codes.max()) + 1
        work = routes.JointWork.of(design.n, clusters, design.m + design.rank, k, spanned)
        route = "by_pairs" if self._noise else work.cheapest
        advice = "HC1 and CR1 are far faster."
        foretell(f"Testing {k:,} estimates together", getattr(work, route), advice)
        if route == "by_basis":
            assert isinstance(N, Complement)
            B, x = N.spanning(), parts[0][1]
            white = _whitened(x.T, joint.expected_covariance(B, x, self._codes)).T
            if (total := joint.total_variance(B, white, self._codes)) is not None:
                return total
            route = "by_pairs" if work.by_pairs <= work.together else "together"
        if route == "by_pairs":
            return self._total_variance_by_pairs(weights)
        mean = degrees.expected_covariance(parts, self._codes)
        return degrees.total_variance(self._parts(_whitened(weights, mean))[0], self._codes)

    def _total_variance_by_pairs(self, weights: Array) -> float:
        """With C_st the covariance of two estimates' scores, entry (s, t) has the variance

        <C_st, C_st'> + <C_ss, C_tt>.
        """
        forms = [form for form in self._forms(weights) if form]
        pairs = list(zip(*np.tril_indices(len(forms)), strict=True))
        mean = np.zeros((len(forms), len(forms)))
        for s, t in pairs:
            mean[s, t] = forms[s].covariance(forms[t]).trace()

        forms = [form for form in self._forms(_whitened(weights, mean)) if form]
        own = [form.covariance(form) for form in forms]
        total = 0.0
        for s, t in tracked(pairs, "the joint test"):
            cross = forms[s].covariance(forms[t])
            entries = 1 if s == t else 2
            total += entries * (inner(cross, cross.T) + inner(own[s], own[t]))
        return total


def _whitened(weights: Array, covariance: Array) -> Array:
    """Only the lower triangle of the covariance is read."""
    return solve_triangular(cholesky(covariance, lower=True), weights, lower=True)
