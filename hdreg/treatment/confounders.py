"""Forward selection of the few controls that matter more than a mixed model allows.

Testing under the mixed model is the point: a lasso picks columns under dense confounding too, and
what it leaves no longer follows any model. To free a control is to make it a fixed regressor.
Blocks compete with the single controls, by their leading directions or whole.
Shapes use q controls, and r directions with a positive eigenvalue among k in all.
See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.rank import independent_columns, span
from hdreg.numerics.rounding import SPANNED, TINY, is_rounding
from hdreg.numerics.search import leading
from hdreg.treatment.block_directions import MOST_FREED, Offer
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions
from hdreg.treatment.reml import Coordinates, MixedModel

_FALSE_ALARMS = 0.2  # how many controls are freed, on average, when none stands out
_MOST_SINGLY = 0.25  # as a share of the directions
_ALL_AT_ONCE = 1200  # up to this many controls, none is screened out
_SCREENED = 200  # the candidates that one pass over a larger W adds
_STRONGEST = 24  # the directions whose precisions the screening takes exactly
_FREED_IN_ONE_PASS = 40  # the products with more would take much memory at once
_LEAST_WEAK_SHARE = 0.01  # of a control's squares, taken to lie in the other directions
_LEAST_NEW_SHARE = 1e-6  # of its squares, taken to lie beyond the freed controls


Choice = int | Offer  # a control's position in W, or directions of a block


@dataclass(frozen=True)
class Freed:
    """What is freed: single controls and directions of blocks, which span f dimensions."""

    choices: tuple[Choice, ...]  # in the order of their choice, so the strongest first
    coordinates: Floats  # (r, f), along the directions

    @classmethod
    def given(cls, model: ControlModel, directions: Directions, choices: Sequence[Choice]) -> Freed:
        """The `choices` that were made on other rows, along this model's `directions`."""
        columns = cls(tuple(choices), np.zeros((0, 0))).columns(model)
        coordinates = mul(directions.duals.T, columns)
        lengths = np.maximum(column_lengths(coordinates), SPANNED**0.5 * column_lengths(columns))
        independent = independent_columns(coordinates, lengths, SPANNED**0.5)
        return cls(tuple(choices), coordinates[:, independent])

    @property
    def positions(self) -> Positions:
        """The ascending positions in W of the single controls."""
        return np.sort(np.array([x for x in self.choices if not isinstance(x, Offer)], dtype=int))

    @property
    def offers(self) -> list[Offer]:
        """Each block's offer that was taken last, which holds any that were taken before."""
        return list({x.name: x for x in self.choices if isinstance(x, Offer)}.values())

    def columns(self, model: ControlModel) -> Floats:
        """The partialled columns (n, at least f) of the single controls and of the directions."""
        of_blocks = (model.blocks[name].vectors[:, :count] for name, count in self.offers)
        return np.hstack([model.controls.dense(self.positions), *of_blocks])

    def selected(self, model: ControlModel) -> Positions:
        """The ascending positions of the single controls, their copies, and any whole blocks."""
        whole = [model.blocks[name].positions for name, count in self.offers if count is None]
        positions = np.unique(np.concatenate([model.controls.with_copies(self.positions), *whole]))
        return positions[model.controls.squares[positions] > 0] if whole else positions


def evidence_cut(variables: int, controls: PartialledControls) -> float:
    """The evidence that a control must exceed to be freed, when this many `variables` are tested.

    It is Bonferroni's: the upper chi-square quantile at 0.2 / q, with a degree of freedom for each
    variable. Controls that the free terms absorb do not count in q.
    See docs/methods.md, "What the effects share".
    """
    return float(special.chdtri(variables, _FALSE_ALARMS / controls.count))


def free_strongest(
    model: ControlModel,
    directions: Directions,
    data: Coordinates,
    tested: slice = slice(None),
    blocks: Collection[str] | None = None,
) -> Freed:
    """What forward selection frees, as strong predictors of the `tested` variables.

    `data` has the variables along the `directions`, and `tested` picks among its columns. Each step
    frees the control with the most evidence summed over those, while that exceeds `evidence_cut`.
    At most (k - variables - 2) / 4 are freed so. A large W is screened for a pool of candidates,
    and again whenever those run out. The model's blocks compete too, or those that `blocks` names.
    See docs/methods.md, "What the effects share".
    """
    search = _Search(model, directions, data, tested, blocks)
    if search.most <= 0:
        return search.freed()
    controls = model.controls
    if controls.q <= _ALL_AT_ONCE:
        search.add_to_pool(np.arange(controls.q), controls.products(directions.duals).T)
        search.run()
        return search.freed()
    while True:
        freed = search.freed().columns(model)
        scores = _screening_scores(controls, directions, search.mixed, freed, tested)
        new = np.setdiff1d(leading(scores, _SCREENED), search.pool)
        search.add_to_pool(new, mul(directions.duals.T, controls.dense(new)))
        if not search.run() or search.is_full:
            return search.freed()


class _Search:
    """The state of one forward selection: its candidates, and those that are freed so far.

    The candidates are the directions that the blocks offer, and then a `pool` of controls. `mixed`
    is the mixed model that has them all.
    """

    def __init__(
        self,
        model: ControlModel,
        directions: Directions,
        data: Coordinates,
        tested: slice,
        blocks: Collection[str] | None,
    ) -> None:
        rank, variables = len(directions.values), data.rows.shape[1]
        self.most = min(int(_MOST_SINGLY * (data.count - variables - 2)), rank)
        self.pool = np.zeros(0, dtype=int)  # positions in W
        self._room = min(int(MOST_FREED * (data.count - variables - 2)), rank)
        self._controls = model.controls
        self._data = data
        self._tested = tested
        self._tested_count = len(range(variables)[tested])
        self._choices: list[Choice] = []
        self._freed: list[int] = []  # among the candidates
        self._offers: dict[Offer, Positions] = {}  # each one's candidates
        self._coordinates = np.zeros((rank, 0))  # (r, candidates)
        for block in model.blocks.values():
            if blocks is None or block.name in blocks:
                own = self._coordinates.shape[1] + np.arange(block.vectors.shape[1])
                self._offers |= {offer: own[: offer.leading] for offer in block.offers}
                self._add(mul(directions.duals.T, block.vectors), lengths=np.ones(len(own)))
        self._first_single = self._coordinates.shape[1]

    def _add(self, coordinates: Floats, lengths: Floats) -> None:
        """Add candidates with these `coordinates` (r, c), whose columns have these `lengths`."""
        # Averaging over clusters leaves only rounding of a control that varies within them.
        coordinates[:, is_rounding(column_lengths(coordinates), lengths)] = 0.0
        self._coordinates = np.hstack([self._coordinates, coordinates])
        self.__dict__.pop("mixed", None)

    def add_to_pool(self, positions: Positions, coordinates: Floats) -> None:
        """Add the controls at these positions in W, with their `coordinates` (r, c)."""
        self.pool = np.append(self.pool, positions)
        self._add(coordinates, np.sqrt(self._controls.squares[positions]))

    @cached_property
    def mixed(self) -> MixedModel:
        """The mixed model of all the candidates, in which those that were chosen are freed."""
        mixed = MixedModel(self._data, self._coordinates)
        for candidate in self._freed:
            mixed.free(candidate)
        return mixed

    @property
    def is_full(self) -> bool:
        """Whether no further control may be freed singly."""
        singly = sum(not isinstance(choice, Offer) for choice in self._choices)
        return singly >= self.most or len(self._freed) >= self._room

    def run(self) -> bool:
        """Free the best choice in turn while any passes its cut, and return whether one did."""
        before = len(self._choices)
        while steps := [*self._best_control(), *self._good_offers()]:
            _, choice, candidates = min(steps, key=lambda step: step.log_pvalue)
            self._choices.append(choice)
            for candidate in candidates:
                self.mixed.free(candidate)
                self._freed.append(candidate)
        return len(self._choices) > before

    def _best_control(self) -> Iterator[_Step]:
        """The step for the pool's control with the most evidence, if that passes the cut."""
        if self.is_full:
            return
        evidence = self.mixed.evidence()[self._tested, self._first_single :].sum(axis=0)
        if evidence.max(initial=0.0) > evidence_cut(self._tested_count, self._controls):
            best = int(evidence.argmax())
            log_pvalue = _log_pvalue(evidence[best], self._tested_count, self._controls.count)
            yield _Step(log_pvalue, int(self.pool[best]), [self._first_single + best])

    def _good_offers(self) -> Iterator[_Step]:
        """A step for each offer that fits in the room, and passes a Bonferroni cut of its own."""
        for offer, candidates in self._offers.items():
            new = [] if offer in self._choices else self.mixed.new_among(candidates).tolist()
            if not 0 < len(new) <= self._room - len(self._freed):
                continue
            evidence = self.mixed.joint_evidence(np.array(new))[self._tested].sum()
            log_pvalue = _log_pvalue(evidence, self._tested_count * len(new), len(self._offers))
            if log_pvalue < np.log(_FALSE_ALARMS):
                yield _Step(log_pvalue, offer, new)

    def freed(self) -> Freed:
        """The choices so far. Their coordinates go in the order of W, after those of any blocks."""
        places = np.append(np.arange(self._first_single), self._first_single + self.pool)
        in_order = sorted(self._freed, key=lambda candidate: places[candidate])
        return Freed(tuple(self._choices), self._coordinates[:, in_order])


class _Step(NamedTuple):
    """A choice that may be freed next, with the candidates that it would add."""

    log_pvalue: float  # by Bonferroni's rule among its rivals
    choice: Choice
    candidates: list[int]


def _log_pvalue(evidence: float, df: int, rivals: int) -> float:
    """The logarithm of the chi-square p-value of some `evidence`, times the number of `rivals`.

    Where the tail underflows, its leading asymptotic term stands in.
    """
    tail = special.chdtrc(df, evidence)
    if tail > TINY:
        return float(np.log(tail * rivals))
    log_tail = (df / 2 - 1) * np.log(evidence / 2) - evidence / 2 - special.gammaln(df / 2)
    return float(log_tail + np.log(rivals))


def _screening_scores(
    controls: PartialledControls,
    directions: Directions,
    model: MixedModel,
    freed: Floats,
    tested: slice,
) -> Floats:
    """A cheap score (q,) that ranks the controls about as their evidence would, in one pass over W.

    For a control w, it sums (w'V^-1 e)^2 / (w'V^-1 w * e'V^-1 e) over the `tested` variables, where
    e is the variable's residual in the `model` and V its variances. The numerator is exact. The
    term w'V^-1 w would cost two Gram products, so it is exact only along the strongest directions,
    and gives the remainder of w the weak directions' mean precision. Last, the score is divided by
    the share of w's squares that the partialled `freed` columns (n, f) leave unexplained.
    """
    values = directions.values
    rank = len(directions.values)
    residuals, whiteners = model.residuals()
    residuals = residuals[:rank, tested]
    whiteners = whiteners[:rank, tested]
    precisions = whiteners**2
    strong = np.argsort(-values)[:_STRONGEST]
    weak = np.delete(np.arange(rank), strong)

    # The one pass takes W's products with V^-1 e, the strong directions and the freed controls.
    vectors = [mul(directions.duals, whiteners * residuals), directions.duals[:, strong]]
    first_freed, further_freed = np.hsplit(span(freed), [_FREED_IN_ONE_PASS])
    vectors.append(first_freed)
    squares = controls.products(np.hstack(vectors)) ** 2
    ends = np.cumsum([residuals.shape[1], len(strong)])
    numerators, along_strong, along_freed = np.split(squares, ends, axis=1)

    # Under clusters, the directions measure a column in other units than its length does.
    totals = controls.squares * values.sum() / controls.squares.sum()
    along_weak = np.maximum(totals - along_strong.sum(axis=1), _LEAST_WEAK_SHARE * totals)
    weak_precision = values[weak] @ precisions[weak] / max(values[weak].sum(), TINY)
    denominators = mul(along_strong, precisions[strong]) + np.outer(along_weak, weak_precision)
    scores = (numerators / np.maximum(denominators, TINY)).sum(axis=1)
    explained = along_freed.sum(axis=1) + controls.squares_along(further_freed)
    new_share = 1 - explained / np.maximum(controls.squares, TINY)
    return scores / np.maximum(new_share, _LEAST_NEW_SHARE)
