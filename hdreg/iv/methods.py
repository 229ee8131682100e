"""Run each estimator of hdreg.instruments on a sample, and say when its answer deserves doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdreg.analysis.balance import LEVEL, Predictability
from hdreg.covariance.interface import Covariance
from hdreg.design.instruments import Instruments, endogenous_positions
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, OptionError, counted, listing, warn
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.iv.adaptive import InvertedEffect
from hdreg.iv.estimate import IVEstimate, Unidentified
from hdreg.iv.jackknife import Jackknife
from hdreg.iv.selection import LassoIV
from hdreg.iv.two_stage import AndersonRubin, FirstStage
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.submodel import without
from hdreg.memory import require_memory
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rank import independent_columns
from hdreg.ols.fit import Fit
from hdreg.report import cells
from hdreg.storage.indicator_matrix import IndicatorMatrix, times
from hdreg.tables.labels import Groups
from hdreg.treatment.control_model import Determined
from hdreg.treatment.methods import adaptive_cautions, cluster_cautions, study_without

_FEW_TERMS = 10  # among more instruments than this, one that is absorbed is dropped with a warning
_MOST_TESTED = 5
_USE_JACKKNIFE = "Use method='jackknife'."
_MANY_INSTRUMENTS_BIAS = 0.25  # in standard errors


@dataclass(frozen=True)
class IVFit:
    answer: IVEstimate
    count: int  # of the instruments in use
    covariance: str
    cautions: Callable[[], Iterator[str]]
    selected: tuple[str, ...] = ()
    second: Estimation | None = None  # 2SLS has the other coefficients too
    inverted: InvertedEffect | None = None


def _is_wide(controls: Factorization) -> bool:
    return controls.rank > 3 * controls.df_resid


class IVModel:
    def __init__(
        self,
        sample: Sample,
        clusters: Groups | None,
        endogenous: str,
        instruments: Instruments,
        options: Options,
        select: str,
    ) -> None:
        self.clusters, self.instruments = clusters, instruments
        self.options, self.select = options, select
        # The free terms alone show which of them are redundant, or collinear with D.
        narrow = Estimation.of(replace(sample, W=sample.W.select(np.arange(0))), clusters, _PLAIN)
        self.sample, self.ways = replace(narrow.sample, W=sample.W), narrow.ways
        self.positions = endogenous_positions(self.sample, endogenous)
        self.names = [self.sample.labels[at] for at in self.positions.tolist()]
        self.D, self.y = np.asarray(self.sample.T[:, self.positions]), sample.y
        self._exogenous = np.delete(np.arange(self.sample.m), self.positions)
        self._narrow, self.folded = narrow.design, narrow.display.folded
        self._require_noise(self._narrow.free.split(self.y)[0])

    def _require_noise(self, noise: Array) -> None:
        """Else every test would divide one rounding error by another."""
        if column_squares(noise) <= 1e-26 * column_squares(self._narrow.free.weigh(self.y)):
            raise IdentificationError(
                f"The outcome {self.sample.response!r} is constant, or the regressors fit it "
                "exactly, or one cluster holds all that the instruments move. No noise is left to "
                "judge an estimate by. Remove what is made from the outcome, or check the clusters."
            )

    def solve(self, method: str) -> IVFit:
        try:
            outcome = METHODS[method](self)
        except Unidentified:
            raise IdentificationError(
                f"Given the controls, the instruments do not move {listing(self.names)}"
                + (" separately" if len(self.names) > 1 else "")
                + ", so there is no estimate. Check the first stage, the clusters, and whether the "
                "controls determine it."
            ) from None
        # Errors of the size of rounding show that the controls took the rest.
        spread = np.sqrt(column_squares(self._without_endogenous(self.D)))
        self._require_noise(np.sqrt(np.abs(outcome.answer.covariance.diagonal())) * spread)
        return outcome

    def _without_endogenous(self, values: Array) -> Array:
        """What the exogenous free terms leave of some columns."""
        left, coordinates = self._narrow.free.split(values)
        own = np.linalg.qr(self._narrow.free.solving_rows(self.positions).T)[0]
        return left + mul(mul(self._narrow.free.basis, own), own.T @ coordinates)

    def _require_instruments(self, live: Array, rank: int) -> None:
        """`live` marks the columns that the other terms do not span."""
        terms = self.instruments.terms
        if dead := [name for name, span in terms.items() if not live[span].any()]:
            effects = listing(factor.name for factor in self.sample.absorbed)
            by = f"the fixed effects of {effects}, or the controls" if effects else "the controls"
            cause = (
                f"The instrument {listing(dead)} is constant, or absorbed by {by}: nothing of it "
                f"is left to move {listing(self.names)}."
            )
            if len(terms) <= _FEW_TERMS or rank < len(self.names):
                raise IdentificationError(f"{cause} Remove it, or what absorbs it.")
            warn(f"{cause} It is left out.")
        if rank < len(self.names):
            raise IdentificationError(
                f"There are too few instruments: {counted(len(self.names), 'endogenous column')} "
                f"({listing(self.names)}), and {counted(rank, 'independent instrument')}. Each "
                "needs one of its own."
            )

    def _live(self, design: Factorization) -> Array:
        """Which instruments the controls do not span. Wide ones span anything, and do not count."""
        columns = PartialledControls(PreparedControls(self.instruments.columns, design.free, True))
        live = columns.squares > 0
        tall = design.rank and not _is_wide(design)
        for some in block_slices(design.n, columns.q) if tall else ():
            left = design.N.dot(columns.dense(np.arange(some.start, some.stop)))
            live[some] &= column_squares(left) > 1e-14 * columns.squares[some]
        self._require_instruments(live, int(live.sum()))
        return live

    def _reduced_form(self, Z: Array, kept: Array) -> Estimation:
        """The fit of y with these instruments free, in place of the endogenous columns."""
        free, sample, n = self.sample.only(self._exogenous), self.sample, len(Z)
        if free.m + len(kept) + (sample.effects.rank if sample.effects else 0) >= n:
            raise self._exact_first_stage(len(kept))
        names = (self.instruments.labels[at] for at in kept.tolist())
        T, labels = IndicatorMatrix.join([free.T, Z[:, kept]], n), sample.labels[sample.m :]
        reduced = replace(free, T=T, W=sample.W, labels=[*free.labels, *names, *labels])
        return Estimation.of(reduced, self.clusters, replace(self.options, cov_type="nonrobust"))

    def _first_stage(self) -> tuple[Estimation, FirstStage]:
        given, n = self.instruments.columns, len(self.y)
        require_memory(64.0 * n * given.q, f"2SLS with {given.q:,} instruments", _USE_JACKKNIFE)
        Z = given.dense()
        lengths = np.sqrt(column_squares(self._narrow.free.weigh(Z)))
        left = self._without_endogenous(Z)
        live, kept = column_squares(left) > 1e-22 * lengths**2, independent_columns(left, lengths)
        if len(kept) < len(self.names):
            self._require_instruments(live, len(kept))
        est = self._reduced_form(Z, kept)
        design = est.design
        estimable = design.regime == "classical" and not design.ridge
        if design.regime == "interpolating" and not design.ridge:
            if without(design, np.arange(design.m - len(kept), design.m)).loses_directions:
                raise self._exact_first_stage(len(kept))
        elif design.regime == "mixed" and not design.ridge:
            # An instrument that the controls span is a control, unless they span nearly anything.
            controls = study_without(self.sample, self.positions.tolist(), [], self.y).design
            beyond = independent_columns(controls.N.dot(left), lengths, controls.zero)
            estimable = len(beyond) >= len(self.names) or not _is_wide(controls)
            if estimable:
                live &= column_squares(controls.N.dot(left)) > (controls.zero * lengths) ** 2
                if len(self.names) <= len(beyond) < len(kept):
                    est = self._reduced_form(Z, beyond)
                kept = kept if len(beyond) == len(kept) else beyond
        self._require_instruments(live, len(kept))
        first = FirstStage(est.design, Z[:, kept], estimable, _CovarianceOf(est, self.options))
        return replace(est, options=self.options), first

    def _exact_first_stage(self, count: int) -> IdentificationError:
        return IdentificationError(
            f"The first stage fits exactly: {counted(count, 'instrument')} and the controls use up "
            f"all {len(self.y):,} rows, so 2SLS would be OLS. Use method='jackknife'; if it is the "
            "controls that are many, method='selection' or a ridge."
        )

    def two_stage(self) -> IVFit:
        (est, first), n = self._first_stage(), len(self.y)
        estimates = first.estimates(self.y, self.D)
        fitted = first.fitted(self.D, times(est.sample.T, est.design.unpenalized(self.D)))
        T = IndicatorMatrix.join([self.sample.T[:, self._exogenous], fitted], n)
        second = Estimation.of(
            replace(
                self.sample,
                T=T[:, np.argsort(np.append(self._exogenous, self.positions))],
                y=self.y - mul(self.D - fitted, estimates),
            ),
            self.clusters,
            replace(self.options, ridge=est.design.ridge, cov_type=est.cov_type),
        )
        covariance = second.covariance.matrix(second.design.weights(self.positions))
        test = AndersonRubin(first, self.y, self.D[:, 0]) if len(self.names) == 1 else None
        answer = IVEstimate(estimates, covariance, np.nan, first.strength(self.D), test)
        cautions = _TwoStageCautions(self, est, first, second)
        return IVFit(answer, first.count, second.cov_type, cautions, second=second)

    def _controls_alone(self, method: str, design: Factorization) -> None:
        if design.df_resid < 3:
            raise IdentificationError(
                f"{method} needs controls that leave residuals, and these {design.q + design.m:,} "
                f"fit the {design.n:,} rows exactly or nearly so. Use method='selection' with "
                "select='both'; with few instruments, '2sls' or 'adaptive'."
            )

    @property
    def _robust_name(self) -> str:
        return "clustered" if self.ways else "robust"

    def jackknife(self) -> IVFit:
        if len(self.ways) == 2:
            raise OptionError(
                "The jackknife leaves out the clusters of one way. Cluster by the coarser one."
            )
        study = study_without(self.sample, self.positions.tolist(), self.ways, self.D[:, 0])
        self._controls_alone("The jackknife", study.design)
        live = self._live(study.design)
        Z = self.instruments.columns.select(np.flatnonzero(live))
        model = Jackknife(study.design, Z, study.clusters)
        self._require_instruments(np.ones(len(live), dtype=bool), model.rank)
        cautions = cluster_cautions(self.ways)
        if model.by_row:
            cautions.append(
                f"The clusters of {self.ways[0].name!r} are very large, or hold the instruments "
                "whole, so single rows are left out and only the errors are clustered. Noise that "
                "rows share within a cluster, and no effect absorbs, then biases the estimate."
            )
        count = min(int(live.sum()), model.rank if model.rank < study.design.df_resid else Z.q)
        return IVFit(
            model.answer(self.y, self.D), count, self._robust_name, partial(iter, cautions)
        )

    def adaptive(self) -> IVFit:
        given, free = self.instruments, self._narrow.free
        Z = given.columns.dense() if given.columns.q <= 2 else np.zeros((len(self.y), 0))
        kept = independent_columns(
            self._without_endogenous(Z), np.sqrt(column_squares(free.weigh(Z)))
        )
        if len(self.names) > 1 or given.columns.q > 2 or len(kept) > 1:
            raise OptionError(
                "method='adaptive' takes one instrument and one endogenous column, and there are "
                f"{given.columns.q:,} and {len(self.names)}. Use method='selection'."
            )
        self._require_instruments(np.full(Z.shape[1], len(kept) > 0), len(kept))
        z, name = Z[:, kept[0]], given.labels[kept[0]]
        study = study_without(self.sample, self.positions.tolist(), self.ways, z)
        try:
            inverted = InvertedEffect(study, z, self.y, self.D[:, 0])
        except Determined:
            raise IdentificationError(
                f"The controls determine the instrument {name!r} exactly, so nothing of it is "
                "left. Remove the controls that are made from it."
            ) from None
        cautions = [*adaptive_cautions(inverted.model, inverted.at_estimate, name)]
        cautions += cluster_cautions(self.ways)
        freed = self._control_names(inverted.model.selected)
        return IVFit(
            inverted.answer(),
            1,
            self._robust_name,
            partial(iter, cautions),
            freed,
            inverted=inverted,
        )

    def _control_names(self, positions: Array) -> tuple[str, ...]:
        return tuple(self.sample.labels[self.sample.m + at] for at in positions.tolist())

    def selection(self) -> IVFit:
        study = study_without(self.sample, self.positions.tolist(), self.ways, self.D[:, 0])
        all_controls = self.select == "instruments"
        if all_controls:
            self._controls_alone("select='instruments'", study.design)
        live = np.flatnonzero(self._live(study.design))
        robust = self.select != "controls" or self.options.cov_type != "nonrobust"  # as in hdm
        Z = self.instruments.columns.select(live)
        model = LassoIV(study, Z, [way.codes for way in self.ways], robust)
        if self.select == "controls":
            found = model.on_controls(self.y, self.D)
        else:
            found = model.on_instruments(self.y, self.D, all_controls)
        picked = tuple(self.instruments.labels[at] for at in live[found.instruments].tolist())
        cautions = cluster_cautions(self.ways)
        if np.isnan(found.answer.estimates).any():
            cautions.insert(
                0,
                "The lasso selected too few instruments, so there is no estimate. The "
                "Anderson-Rubin set needs none; for many weak ones, use method='jackknife'.",
            )
        name = self._robust_name if robust else "nonrobust"
        selected = picked + self._control_names(found.controls)
        return IVFit(found.answer, Z.q, name, partial(iter, cautions), selected)


_PLAIN = Options(False, None, "nonrobust", 0.0)


@dataclass(frozen=True)
class _CovarianceOf:
    """The covariance of a design's estimates for another response."""

    est: Estimation
    options: Options

    def __call__(self, response: Array) -> Covariance:
        est = self.est
        fit = Fit(est.design, response, est.sample.T, est.fit.variance)
        return Estimation(
            replace(est.sample, y=response), fit, est.clusters, self.options
        ).covariance


@dataclass(frozen=True)
class _TwoStageCautions:
    problem: IVModel
    reduced: Estimation
    first: FirstStage
    second: Estimation

    def __call__(self) -> Iterator[str]:
        yield from self._found

    @cached_property
    def _found(self) -> list[str]:
        return [*self._confounded(), *self._many()]

    def _confounded(self) -> Iterator[str]:
        est = self.reduced
        if self.first.estimable:
            return
        tested = range(est.sample.m - self.first.count, est.sample.m)[:_MOST_TESTED]
        p, at = min((Predictability(est, at).pvalue * len(tested), at) for at in tested)
        if p <= LEVEL:
            yield (
                f"The controls predict the instrument {est.sample.labels[at]!r} "
                f"({cells.p_is(p)}), and this fit cannot balance them all. Then the estimate and "
                "the Anderson-Rubin set can both miss every time. Use method='adaptive'."
            )

    def _many(self) -> Iterator[str]:
        """Nagar's bias: (k - 2) cov(e, v) / pi'G pi, against the standard error."""
        first, design, problem = self.first, self.reduced.design, self.problem
        if first.count < 3 + len(problem.names):
            return
        second, v = self.second, design.free.split(problem.D)[0]
        structural = design.free.split(
            problem.y - mul(problem.D, second.fit.tau[problem.positions])
        )[0]
        if first.estimable:
            shared = mul(design.N.dot(v).T, structural) / design.df_resid
        else:  # noise enters the coefficients through their weights, not through G^-1
            spread = np.sum(first.metric * mul(first.weights, first.weights.T)) / first.count
            shared = spread * mul(design.P.dot(v).T, structural) / design.P.diagonal.sum()
        pi, spare = first.coefficients(problem.D), first.count - len(problem.names) - 1
        bias = spare * np.linalg.solve(pi.T @ first.metric @ pi, shared)
        ratio = np.max(np.abs(bias) / self.second.inference.errors(problem.positions))
        if ratio > _MANY_INSTRUMENTS_BIAS or first.count > design.n / 10:
            yield (
                f"With {first.count:,} instruments, 2SLS is biased towards OLS, here by about "
                f"{ratio:.2g} standard errors or more. Use method='jackknife'."
            )


METHODS: dict[str, Callable[[IVModel], IVFit]] = {
    "2sls": IVModel.two_stage,
    "jackknife": IVModel.jackknife,
    "adaptive": IVModel.adaptive,
    "selection": IVModel.selection,
}
