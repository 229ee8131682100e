"""Gelbach's (2016) decomposition: Cochran's formula summed by group, with standard errors.

Let a be the treatment's row weights in the short model, and gamma the long model's coefficients. A
group's columns U_g have the imbalances l_g = U_g'a, and contribute c_g = l_g'gamma to the bias.
Both factors are estimates, so c_g has the scores

    b_g e + a v_g

where b_g are the row weights of l_g'gamma in the long model, e its residuals, and v_g the short
model's residuals of the group's index U_g gamma_g. See docs/methods.md, "Omitted-variable bias".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.covariance.coefficients import has_error
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.interface import Covariance
from hdreg.covariance.two_way import floored
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths, column_squares, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import is_rounding
from hdreg.ols.cochran import imbalances
from hdreg.ols.response import Response
from hdreg.progress import tracked
from hdreg.storage.indicator_matrix import free_product
from hdreg.storage.interface import MEAN

_OF_ERROR, _OF_GROSS = 0.5, 0.1  # the shares of each that may be left open


def by_group(values: Floats, members: Sequence[Positions]) -> sp.csc_matrix:
    """The sparse matrix (len(values), groups) with each group's entries of `values` in a column."""
    rows = np.concatenate(members)
    columns = np.repeat(np.arange(len(members)), [len(positions) for positions in members])
    return sp.csc_matrix((values[rows], (rows, columns)), shape=(len(values), len(members)))


def contribution_estimates(values: Floats, errors: Floats, degrees: Floats) -> Estimates:
    """Contributions with their errors, where a group that has nothing to estimate gets NaN."""
    errors = np.where(errors > 0, errors, np.nan)
    return Estimates(values, errors, np.where(np.isnan(errors), np.nan, degrees))


def is_open(open_part: Floats, errors: Floats, gross: Floats) -> Mask:
    """Whether collinear columns leave so much of each contribution open that it has no error.

    The `open_part` may be up to half of its error, and a tenth of the `gross` sum of its columns'
    absolute contributions. So rare levels of two groups may share a row, as they often do.
    """
    return open_part > np.minimum(_OF_ERROR * errors, _OF_GROSS * gross)


def is_shrunken(est: Estimation) -> bool:
    """Whether the penalty holds the coefficients back, beyond parting collinear columns."""
    design = est.design
    return bool(design.ridge) or not (design.rank <= design.df_resid or est.is_ordinary)


class ImbalanceSampling:
    """The sampling error of the imbalances a'x, for the treatment at `position` of a `short` fit.

    It is robust under any `cov_type`: that the outcome's noise has one variance says nothing of the
    controls, and a dummy's never has. So "nonrobust" becomes HC2, or HC1 if leverages are costly.
    """

    def __init__(self, short: Estimation, position: int) -> None:
        if not short.robust:
            cov_type = "HC1" if short.design.has_costly_leverages else "HC2"
            short = replace(short, options=replace(short.options, cov_type=cov_type))
        self._short = short
        self.row_weights = short.design.row_weights(np.array([position]))  # a (1, n)

    @cached_property
    def df(self) -> float:
        """The degrees of freedom of the treatment's coefficient, which every imbalance shares."""
        return self._short.covariance.degrees_of_freedom(self.row_weights).item()

    def scores(self, indexes: Floats) -> list[Floats]:
        """The scores a v (G, k) of the unweighted `indexes` (n, k), for each of the `sums`."""
        response = Response(self._short.design, indexes)
        sums = self._short.covariance.sums
        return [one.scores_for(self.row_weights, response) for one in sums]

    def variances(self, indexes: Floats) -> Floats:
        """The variances (k,) of the imbalances of the unweighted `indexes` (n, k)."""
        return floored([column_squares(scores) for scores in self.scores(indexes)])


class Gelbach:
    """The contributions of groups of the `long` model's columns that the `short` one lacks.

    The treatment is at `position` in the short model. Both have the same rows and `cov_type`.
    """

    def __init__(self, short: Estimation, position: int, long: Estimation) -> None:
        self._long = long
        self._sampling = ImbalanceSampling(short, position)
        self._centres = short.design.free.has_constant
        self._has_error = bool(has_error(short.design, np.array([position]))[0])
        self._imbalances = imbalances(short.design, position, long.fit)

    def estimates(self, members: Sequence[Positions]) -> Estimates:
        """The contributions of the groups with these `members`, with their errors.

        An error is NaN unless the data determine the group's contribution. Its degrees of freedom
        are the fewer of the two models'.
        """
        values = by_group(self._imbalances, members).T @ self._long.fit.params
        errors, degrees = np.full((2, len(members)), np.nan)
        for batch in self._batches(members):
            errors[batch], degrees[batch] = self._errors([members[k] for k in batch])
        return contribution_estimates(values, errors, degrees)

    @cached_property
    def _determined(self) -> Mask:
        """Whether the data determine each of the long model's coefficients (m + q,) on its own."""
        return has_error(self._long.design, np.arange(len(self._imbalances)))

    def _batches(self, members: Sequence[Positions]) -> Iterator[Positions]:
        """The places in `members` of the groups that may have an error, in batches that fit memory.

        Under shrinkage those are the groups in which every coefficient has one.
        """
        if not self._has_error:
            return
        eligible = np.arange(len(members))
        if is_shrunken(self._long):
            eligible = np.flatnonzero([self._determined[columns].all() for columns in members])
        design = self._long.design
        for block in tracked(block_slices(max(design.n, design.q), len(eligible)), "contributions"):
            yield eligible[block]

    def _errors(self, members: Sequence[Positions]) -> tuple[Floats, Floats]:
        """The standard errors (k,) and the degrees of freedom (k,) of some groups."""
        long = self._long
        loadings = by_group(self._imbalances, members).tocsr()
        row_weights = self._row_weights(loadings)
        indexes = self._indexes(by_group(long.fit.params, members).tocsr())
        covariance = long.covariance
        if long.robust:
            variances = self._joint_variances(covariance, row_weights, indexes)
        else:  # the noise is then independent of the controls, and the two parts add
            variances = covariance.variances(row_weights) + self._sampling.variances(indexes)
        errors = np.sqrt(variances)
        sizes = column_lengths(long.design.free.weigh(indexes - indexes.mean(axis=0)))
        sizes *= np.linalg.norm(self._sampling.row_weights)
        errors[is_rounding(errors, beside=sizes)] = np.nan  # the short model spans the group
        if not all(self._determined[columns].all() for columns in members):
            gross = abs(loadings).T @ np.abs(long.fit.params)
            errors[is_open(self._left_open(loadings, row_weights), errors, gross)] = np.nan
        degrees = np.full(len(members), np.nan)
        if (estimated := row_weights.any(axis=1)).any():
            degrees[estimated] = covariance.degrees_of_freedom(row_weights[estimated])
        return errors, np.fmin(degrees, self._sampling.df)

    def _joint_variances(
        self, covariance: Covariance, row_weights: Floats, indexes: Floats
    ) -> Floats:
        """The sums of the squared scores b e + a v, with each part adjusted by its own model.

        Unless it shrinks, a row that the long model fits exactly has all its noise in v already.
        """
        variances, exact_rows = [], is_shrunken(self._long)
        for one, of_imbalance in zip(covariance.sums, self._sampling.scores(indexes), strict=True):
            of_impact = one.scores_for(row_weights, self._long.fit, exact_rows)
            variances.append(column_squares(of_impact + of_imbalance))
        return floored(variances)

    def _row_weights(self, loadings: sp.csr_matrix) -> Floats:
        """The row weights b (k, n) of the estimates l'gamma, for the `loadings` l (m + q, k)."""
        design = self._long.design
        free, penalized = loadings[: design.m], loadings[design.m :]
        row_weights = np.zeros((loadings.shape[1], design.n))
        if free.nnz:
            row_weights += design.free_weights(free.T)
        if penalized.nnz:
            row_weights += design.penalized_weights(sp.diags(design.controls.scale) @ penalized).T
        return row_weights

    def _indexes(self, coefficients: sp.csr_matrix) -> Floats:
        """The groups' indexes U gamma (n, k), from their `coefficients` (m + q, k).

        The controls are centred if the short model has a constant, so that offsets cost no digits.
        """
        sample = self._long.sample
        free, penalized = coefficients[: sample.m], coefficients[sample.m :]
        indexes = np.zeros((len(sample.y), coefficients.shape[1]))
        if free.nnz:
            indexes += free_product(sample.T, free.toarray())
        if penalized.nnz:
            indexes += sample.W.dot(penalized, sample.W.moments[:, MEAN] * self._centres)
        return indexes

    def _left_open(self, loadings: sp.csr_matrix, row_weights: Floats) -> Floats:
        """The size (k,) of the part of each contribution that collinear columns leave open.

        The estimate b'y has the bias u'gamma, for u = W'b - l. That is 0 for all the dummies of a
        factor, but not if another group has a column that they span. The size is sum |u_j gamma_j|.
        """
        design = self._long.design
        images = design.controls.rdot(row_weights.T, sum_to_zero=False)
        bias = scale_rows(1 / design.controls.scale, images) - loadings[design.m :].toarray()
        undetermined = ~self._determined[design.m :]
        return np.abs(self._long.fit.params[design.m :] * undetermined) @ np.abs(bias)
