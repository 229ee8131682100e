"""The randomization test on a panel, which swaps whole paths of treatment among the clusters.

Policies are seldom drawn by lot, and the units that adopt them are often larger or noisier than the
rest. So the statistic is each refit's clustered t, which then keeps its level far better than the
coefficient does (MacKinnon and Webb 2020). See docs/methods.md, "Re-drawing paths".
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from hdreg.analysis.randomization.interactions import joint_redraw
from hdreg.analysis.randomization.statistic import ALL_ABSORBED, images, partialled_draws
from hdreg.analysis.resampled import ResampledWald, cross_products
from hdreg.checks.assignment import Assignment
from hdreg.checks.draws import PathDraws
from hdreg.errors import IdentificationError
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.submodel import without
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import group_sums


def randomize_paths(
    est: Estimation, position: int, plan: Assignment, draws: PathDraws
) -> ResampledWald:
    """The distribution of the clustered t of the free column at `position`, over the `draws`."""
    estimate = float(est.fit.tau[position])
    # Effects are measured from the estimate, so that a large one cancels no digits.
    residual = est.sample.y - estimate * np.asarray(est.sample.T[:, position])
    if plan.redraw or len(plan.followers):
        batches = _with_other_columns(est, position, residual, plan, draws)
    else:
        batches = _alone(est, position, residual, draws)
    sums = np.concatenate(list(batches), axis=1)
    if sums.shape[1] < 2:
        raise IdentificationError(ALL_ABSORBED)
    return ResampledWald(estimate, sums[:2], sums[None, 2:])


def _alone(est: Estimation, position: int, residual: Floats, draws: PathDraws) -> Iterator[Floats]:
    """The five sums (5, draws) of each batch, if only the treatment's own column changes.

    With O for N0 or P0, a partialled assignment v has the coefficient b = v'O u / v'O v for the
    target u, and leaves O u - b O v. The scores multiply that by N0 v, or under P0 by v.
    """
    design, paths = est.design, draws.paths
    others = without(design, np.array([position]))
    both = np.column_stack([residual, est.sample.T[:, position]])
    targets = design.free.beyond_others(both, [position])
    null_targets, ranged_targets = others.null_dot(targets), others.range_dot(targets)
    by_cluster = group_sums(paths.clusters.codes)
    for sources in chain([draws.observed], draws.batches()):
        partialled = partialled_draws(design, position, paths.moved(sources))
        image, has_residuals = images(others, partialled)
        multipliers = np.where(has_residuals, image, partialled)
        numerators = mul(image.T, targets).T
        slopes = numerators / np.einsum("ij,ij->j", image, partialled)
        of_image = by_cluster @ (multipliers * image)
        scores = []
        for null, ranged, slope in zip(null_targets.T, ranged_targets.T, slopes, strict=True):
            target = np.where(has_residuals, null[:, None], ranged[:, None])
            scores.append(by_cluster @ (multipliers * target) - slope * of_image)
        yield np.vstack([numerators, cross_products(*scores)])


def _with_other_columns(
    est: Estimation, position: int, residual: Floats, plan: Assignment, draws: PathDraws
) -> Iterator[Floats]:
    """The five sums (5, 1) of each draw, if other columns are rebuilt or move with the path."""
    paths, redraw = draws.paths, plan.redraw
    own = redraw.positions if redraw else np.array([position])
    changing = np.append(own, plan.followers)
    order = np.argsort(changing)
    tables = [paths.table_of(column) for column in est.sample.columns(plan.followers).T]
    joint = joint_redraw(est, position, changing[order], residual)
    by_cluster = group_sums(paths.clusters.codes)
    for sources in chain([draws.observed], draws.batches(len(changing))):
        if redraw and plan.assigned_paths:
            built = redraw.with_codes(plan.assigned_paths.moved(sources).T)
        else:
            built = paths.moved(sources).T[:, :, None]
        following = [paths.moved(sources, table).T[:, :, None] for table in tables]
        columns = np.concatenate([built, *following], axis=2)[:, :, order]
        for numerators, scores in joint.scores(columns):
            first, second = np.hsplit(by_cluster @ scores, 2)
            yield np.vstack([numerators[:, None], cross_products(first, second)])
