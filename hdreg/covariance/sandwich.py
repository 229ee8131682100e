"""HC2, HC3, CR2 and CR3: the sandwich covariances whose residuals are adjusted for leverage.

An estimate a'y has the score a_g' S_g (R y)_g in group g, for the residual operator R and the
adjustment S_g of `adjustments.py`. Its variance is the sum of the squared scores. The groups are
the G clusters, or for HC2 and HC3 the rows. See docs/methods.md, "Robust errors".

R y is made of N y and P y. So a score is also the group's sum of on_null * (N y) + on_range *
(P y), where `on_null` and `on_range` are the adjusted row weights. `row_weights` is (k, n) for k
estimates.
"""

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
from hdreg.numerics.arrays import Floats, Integers, Mask
from hdreg.numerics.blas import column_squares, mul, row_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import INPUT, SOLVED, is_rounding
from hdreg.ols.response import Response
from hdreg.ols.scores import Scores
from hdreg.progress import foretell, tracked

_NARROW = 64  # columns; up to here, products are bound by memory and not by arithmetic


class Sandwich(Covariance):
    """The covariance HC2, HC3, CR2 or CR3 of estimates that are linear in one response.

    `jackknife` selects HC3 and CR3. `codes` (n,) numbers the clusters, and None means rows. `noise`
    is the working model for sampling weights, or None for equal variances.
    """

    def __init__(
        self,
        response: Response,
        jackknife: bool,
        codes: Integers | None,
        noise: SamplingNoise | None = None,
    ) -> None:
        self._design, self._response = response.design, response
        self._jackknife = jackknife
        self._noise = noise
        self._codes = codes
        self._groups = group_sums(codes)
        self._adjustments = Adjustments(response.design, codes, jackknife, noise)

    def _score_weights(self, row_weights: Floats) -> tuple[Floats, Floats, Mask]:
        """The adjusted row weights on N y and on P y (n, k), and which estimates have a variance.

        An estimate has none if over 1e-14 of its squared row weights lies in directions that the
        free terms fit exactly within a group, such as the group's own effect, since no residual
        shows the noise there.
        """
        on_null, on_range, hidden = self._adjusted_weights(row_weights)
        return on_null, on_range, is_rounding(hidden, row_squares(row_weights), SOLVED**2)

    def _adjusted_weights(self, row_weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The adjusted row weights on N y and on P y (n, k), and the hidden squares (k,).

        The first two are S_g' a_g, split by the two parts of R. The last is the squared length of
        the part of a that lies in directions which T fits exactly within a group.
        """
        if (factors := self._adjustments.by_row) is not None:
            on_null = scale_rows(factors, row_weights.T)
            return on_null, np.zeros(on_null.shape, order="F"), np.zeros(len(row_weights))
        columns = np.ascontiguousarray(row_weights.T)
        on_null = np.zeros(columns.shape, order="F")
        on_range = np.zeros(columns.shape, order="F")
        hidden = column_squares(self._adjustments.nested.T @ columns)
        for block in self._adjustments.crossing:
            adjusted = block.adjusted(columns[block.rows])
            on_null[block.rows] = adjusted
            if self._design.ridge:
                on_range[block.rows] = self._design.ridge * adjusted
            hidden += column_squares(mul(block.null.T, columns[block.rows]))
        for batch in self._adjustments.batches:
            on_null[batch.on_null.rows] = batch.on_null.pull_back(columns, beyond=1.0)
            if batch.on_range:
                on_range[batch.on_range.rows] = batch.on_range.pull_back(columns)
            if batch.fitted_by_T:
                hidden += (batch.fitted_by_T.pull_back(columns) ** 2).sum(axis=(0, 1))
        # Rounding must not bring P, which is costly to square, into an estimate that needs none.
        if on_range.any():
            on_range[:, self._is_negligible(on_range, on_null)] = 0.0
        return on_null, on_range, hidden

    def _is_negligible(self, on_range: Floats, on_null: Floats) -> Mask:
        """Whether each estimate's scores take only rounding from P y, beside their part from N y.

        It compares the rows' summed variances, with P_ii^2 standing in for the costly (P^2)_ii.
        """
        ranged = self._design.P.diagonal**2 @ on_range**2
        return is_rounding(ranged, self._design.N.diagonal @ on_null**2, INPUT**2)

    def scores(self, row_weights: Floats) -> Floats:
        """The scores a_g' S_g (R y)_g (G, k), with NaN for an estimate that has no variance.

        For the jackknife, a score is the estimate less its value in a refit without the group,
        under the same ridge and scales of the columns.
        """
        on_null, on_range, defined = self._score_weights(row_weights)
        return np.where(defined, self._summed(on_null, on_range, self._response), np.nan)

    def scores_for(
        self, row_weights: Floats, response: Response, exact_rows: bool = True
    ) -> Floats:
        on_null, on_range, _ = self._adjusted_weights(row_weights)
        return self._summed(on_null, on_range * exact_rows, response)

    def row_scores(self, row_weights: Floats) -> tuple[Floats, float]:
        """Each row's part (n,) in its group's score, and the hidden share, for one estimate.

        Here `row_weights` is (n,). The hidden share is the part of their squared length that lies
        in directions which T fits exactly within a group, and whose noise the scores therefore
        lack.
        """
        on_null, on_range, hidden = self._adjusted_weights(row_weights[None])
        scores = _by_row(on_null, on_range, self._response)[:, 0]
        return scores, float(hidden[0] / (row_weights @ row_weights))

    def _summed(self, on_null: Floats, on_range: Floats, response: Response) -> Floats:
        """The groups' scores (G, k) for these adjusted row weights (n, k)."""
        scores = _by_row(on_null, on_range, response)
        return scores if self._groups is None else self._groups @ scores

    def _forms(self, row_weights: Floats) -> list[Scores | None]:
        """Each estimate's scores as a linear map of y, or None for one that has no variance.

        The maps give the scores' covariances under the working model, for degrees of freedom.
        """
        on_null, on_range, defined = self._score_weights(row_weights)
        N, P, groups = self._adjustments.N, self._design.P, self._groups
        form: Callable[..., Scores] = Scores
        if self._noise:
            form = partial(SamplingScores, noise=self._noise)
        return [
            form(N, P, on_null[:, k], on_range[:, k], groups) if defined[k] else None
            for k in range(len(row_weights))
        ]

    def matrix(self, row_weights: Floats) -> Floats:
        scores = self.scores(row_weights)
        return mul(scores.T, scores)

    def variances(self, row_weights: Floats) -> Floats:
        return column_squares(self.scores(row_weights))

    def total_variance(self, row_weights: Floats) -> float:
        """The sum of the estimates' variances, scaled up for the directions that no residual shows.

        The squared scores are divided by the visible share of the squared row weights, which gives
        hidden directions the others' mean variance. It is NaN if half or more is hidden.
        """
        on_null, on_range, hidden = self._adjusted_weights(row_weights)
        visible = 1 - hidden.sum() / np.sum(row_weights**2)
        if visible <= LEAST_VISIBLE:
            return np.nan
        return float(np.sum(self._summed(on_null, on_range, self._response) ** 2) / visible)

    def visible_share(self, row_weights: Floats, shared: Floats) -> float:
        """The mean of CR2's summed variances over the true ones, if a cluster's rows share a shock.

        The shock reaches the rows by `shared` (n,). CR2 makes up for the rows' own noise, which
        adds |a|^2 to both sides. The shocks add the sum of (a_g' shared_g)^2 to the truth, but only
        the sum of (a_g' S_g R_gh shared_h)^2 over g and h to the estimate. HC2 meets no shocks, and
        the jackknife errs on the safe side, so both count as 1.
        See docs/methods.md, "The check on errors".
        """
        if self._jackknife or self._groups is None:
            return 1.0
        visible = truth = float(np.sum(row_weights**2))
        for a in row_weights:
            of_shocks = float(column_squares(self._groups @ (a * shared)))
            if is_rounding(of_shocks, beside=column_squares(a)):  # effects absorb the shocks
                continue
            on_null, on_range, _ = self._adjusted_weights(a[None])
            design = self._design
            scores = Scores(design.N, design.P, on_null[:, 0], on_range[:, 0], self._groups)
            loadings = scores.loadings(shared)
            visible += inner(loadings, loadings)
            truth += of_shocks
        return visible / truth

    def _parts(self, row_weights: Floats) -> tuple[degrees.Parts, Mask]:
        """The parts that `degrees.py` needs, and which estimates (k,) have a variance.

        The parts are (N, on_null) and (P^2, on_range), with a column for each estimate that has a
        variance. A part that is all zero is left out, but one always remains.
        """
        on_null, on_range, defined = self._score_weights(row_weights)
        parts: list[tuple[Symmetric, Floats]] = []
        if on_null.any() or not on_range.any():
            parts.append((self._adjustments.N, on_null[:, defined]))
        if on_range.any():
            parts.append((self._design.P.squared, on_range[:, defined]))
        return parts, defined

    def degrees_of_freedom(self, row_weights: Floats) -> Floats:
        """Bell and McCaffrey's degrees of freedom (k,), or NaN for an estimate without a variance.

        A variance estimate is a quadratic form y'B y, and under noise of equal variance they are
        (tr B)^2 / tr B^2. Under sampling weights, B Phi stands for B, with the noise's covariance
        Phi. They are found one estimate at a time. For rows without sampling weights, two routes
        give the same numbers and are taken where cheaper: all the estimates together, or through a
        narrow basis of the design.
        """
        design = self._design
        count, width = len(row_weights), design.m + design.rank
        independent = self._codes is None and not self._noise
        if independent and routes.df_together_is_cheaper(design.n, width, count):
            parts, defined = self._parts(row_weights)
            df = np.full(count, np.nan)
            df[defined] = degrees.by_rows(parts)
            return df
        by_row = self._adjustments.by_row
        narrow = independent and width <= _NARROW
        if narrow and by_row is not None and (basis := design.N.dense_basis) is not None:
            return degrees.by_narrow_basis(
                basis, design.N.diagonal, scale_rows(by_row, row_weights.T)
            )
        forms = tracked(self._forms(row_weights), "degrees of freedom")
        return np.array([form.degrees_of_freedom() if form else np.nan for form in forms])

    def joint_reference(self, row_weights: Floats) -> tuple[float, float]:
        """The reference (df, c) of Pustejovsky and Tipton's approximate Hotelling test.

        Whitened so that its mean is I, the covariance of the k estimates is taken for a Wishart on
        eta degrees of freedom, with the same total variance of its entries: eta = k (k + 1) / that
        total. Then c times the Wald statistic over k is F(k, df), for df = eta - k + 1 and
        c = df / eta. So df is not positive if eta <= k - 1. A single estimate has Bell and
        McCaffrey's df and c = 1. Several must all have a variance.
        """
        k = len(row_weights)
        if k == 1:
            return float(self.degrees_of_freedom(row_weights)[0]), 1.0
        eta = k * (k + 1) / self._total_variance_of_entries(row_weights)
        return eta - k + 1, (eta - k + 1) / eta

    def _total_variance_of_entries(self, row_weights: Floats) -> float:
        """The sum of the variances of the entries of the estimates' robust covariance (k, k).

        The estimates are first whitened, so that this covariance has the mean I. Three routes give
        the same number, and the cheapest is taken: `joint.py`, `degrees.py`, or pair by pair. Only
        the last allows for sampling weights. If the first loses its digits, another takes over.
        """
        design, N, k = self._design, self._adjustments.N, len(row_weights)
        parts = self._parts(row_weights)[0]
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
            whitened = _whitened(x.T, joint.expected_covariance(B, x, self._codes)).T
            if (total := joint.total_variance(B, whitened, self._codes)) is not None:
                return total
            route = "by_pairs" if work.by_pairs <= work.together else "together"
        if route == "by_pairs":
            return self._total_variance_by_pairs(row_weights)
        mean = degrees.expected_covariance(parts, self._codes)
        return degrees.total_variance(self._parts(_whitened(row_weights, mean))[0], self._codes)

    def _total_variance_by_pairs(self, row_weights: Floats) -> float:
        """The sum of the variances of the whitened covariance's entries, one entry at a time.

        Let C_st (G, G) be the covariance of estimate s's scores with estimate t's. Entry (s, t) has
        the mean tr C_st, by which the estimates are whitened. For normal noise its variance is
        <C_st, C_st'> + <C_ss, C_tt>, where <,> sums the elementwise product.
        """
        forms = [form for form in self._forms(row_weights) if form]
        pairs = list(zip(*np.tril_indices(len(forms)), strict=True))
        mean = np.zeros((len(forms), len(forms)))
        for s, t in pairs:
            mean[s, t] = forms[s].covariance(forms[t]).trace()

        forms = [form for form in self._forms(_whitened(row_weights, mean)) if form]
        autocovariances = [form.covariance(form) for form in forms]
        total = 0.0
        for s, t in tracked(pairs, "the joint test"):
            cross = forms[s].covariance(forms[t])
            entries = 1 if s == t else 2
            total += entries * (
                inner(cross, cross.T) + inner(autocovariances[s], autocovariances[t])
            )
        return total


def _whitened(row_weights: Floats, covariance: Floats) -> Floats:
    """The row weights L^-1 A (k, n), for a covariance L L' (k, k) of the estimates A y.

    The new estimates have I in its place. Only the lower triangle of `covariance` is read.
    """
    return solve_triangular(cholesky(covariance, lower=True), row_weights, lower=True)


def _by_row(on_null: Floats, on_range: Floats, response: Response) -> Floats:
    """The rows' scores on_null * (N y) + on_range * (P y), which are (n, k).

    Either the adjusted row weights or the response has k columns, and the other has one.
    """
    n = len(on_null)
    scores = on_null * response.null.reshape(n, -1)
    if on_range.any():
        scores += on_range * response.ranged.reshape(n, -1)
    return scores
