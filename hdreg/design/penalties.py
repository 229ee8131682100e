"""Learn the penalties that a sample's blocks leave open.

`linalg/block_shares.py` has the mathematics. See docs/methods.md, "A penalty for each block".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdreg.design.sample import Sample
from hdreg.linalg.block_shares import Kernels, block_kernel, signal_shares
from hdreg.linalg.prepared_controls import PreparedControls, is_constant
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, column_squares, lower_gram, mul
from hdreg.numerics.rounding import NEGLIGIBLE, is_rounding
from hdreg.storage.provenance import PenaltyBlock


def has_open_penalties(sample: Sample) -> bool:
    """Whether any block of the sample is yet to learn its penalty."""
    return any(one.block.penalty is None for one in sample.W.provenance)


def with_learned_penalties(sample: Sample, standardize: bool) -> Sample:
    """The sample with a penalty for each block that had none, learned from its response.

    The columns with a fixed penalty count as one further block, beside which the others are
    measured. Without any, the penalties keep the controls' total sum of squares. A block that the
    free terms span gets 1. The free columns must have full rank.
    """
    if not has_open_penalties(sample):
        return sample
    blocks = sample.W.blocks
    learners = [block for block in blocks if block.penalty is None]
    groups = [blocks[block] for block in learners]
    if fixed := [blocks[block] for block in blocks if block.penalty is not None]:
        groups.append(np.sort(np.concatenate(fixed)))
    if len(groups) == 1:  # a block that stands alone has nothing to be measured against
        return sample.evenly_penalized()
    variances = _variances(sample, groups, standardize, last_is_fixed=bool(fixed))
    learned = {
        block: PenaltyBlock(block.name, float(1 / variance), learned=True)
        for block, variance in zip(learners, variances, strict=False)
    }
    return replace(sample, W=sample.W.with_blocks(learned))


def _variances(
    sample: Sample, groups: list[Positions], standardize: bool, last_is_fixed: bool
) -> Floats:
    """The prior variance (groups,) of the coefficients of each group of W's columns.

    It is the group's share of the signal over its sum of squares, up to a common factor.
    """
    free = sample.factorize_free().free
    sample.require_finite_controls()
    controls = PreparedControls(sample.W, free, standardize)
    response = free.split(sample.y)[0]
    if is_rounding(column_lengths(response), column_lengths(free.weigh(sample.y))):
        response = np.zeros(free.n)
    count = free.n - free.rank
    order = min(free.n, sample.W.q)
    what = f"Learning {len(groups):,} penalties from {free.n:,} rows and {sample.W.q:,} columns"
    require_memory(8.0 * (len(groups) + 4) * order**2, what, "Use fewer blocks, or fix penalty=.")

    beyond = 0.0
    if sample.W.q >= count:
        lower = [block_kernel(controls.select(group)) for group in groups]
    else:
        lower, response, beyond = _in_the_controls_span(sample, controls, groups, response)
    traces = np.array([kernel.trace() for kernel in lower])
    live = np.flatnonzero(traces > 0)
    variances = np.ones(len(groups))
    if len(live) < 2:
        return variances
    for group in live:
        lower[group] *= count / traces[group]
    varying = ~is_constant(controls.moments)
    sizes = np.array([max(varying[groups[group]].sum(), 1.0) for group in live])
    kernels = Kernels([lower[group] for group in live], response, beyond, count)
    variances[live] = signal_shares(kernels, sizes) * traces[live].sum() / traces[live]
    if last_is_fixed and traces[-1] > 0:
        variances[live] /= variances[-1]
    return variances


def _in_the_controls_span(
    sample: Sample, controls: PreparedControls, groups: list[Positions], response: Floats
) -> tuple[list[Floats], Floats, float]:
    """A tall design's Gram matrices (r, r) and response (r,) in a basis of its r directions.

    The last result is the response's sum of squares beyond those. So no n x n matrix is formed.
    """
    basis = sample.evenly_penalized().factorize(standardize=True).spectrum()[1]
    coordinates = controls.rdot(basis)
    absorbed = is_rounding(np.sum(coordinates**2, axis=1), controls.units**2, NEGLIGIBLE**2)
    coordinates[absorbed] = 0.0
    along = mul(basis.T, response)
    beyond = float(column_squares(response - mul(basis, along)))
    return [lower_gram(coordinates[group].T) for group in groups], along, beyond
