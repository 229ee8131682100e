"""Several effects with their joint covariance, as `effect()` returns them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.analysis.bands import pointwise_level
from hdreg.analysis.hypotheses import FTest, TTest
from hdreg.analysis.multiplicity import with_adjusted
from hdreg.caution import Caution, gathered
from hdreg.choices import Adjustment, EffectsRow
from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError, require_level
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.numerics.groups import Groups
from hdreg.report.column import Column
from hdreg.report.content import Block
from hdreg.report.document import Report
from hdreg.report.result import Estimated, OwnTests, Result
from hdreg.report.summary import Summary
from hdreg.treatment.appendix.reports import joint_report
from hdreg.treatment.results import Effect
from hdreg.treatment.several import display
from hdreg.treatment.several.arrangement import Arrangement
from hdreg.treatment.several.covariance import JointCovariance
from hdreg.treatment.several.figure import plot
from hdreg.treatment.several.horizons import Lead

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DIFFERENCES = 10  # in a summary
_MOST_CELLS = 1e6  # rows times effects, up to which a summary tests their equality at once


class JointEffects(Estimated):
    """Several effects by one method, with their joint covariance, as `effect()` returns them.

    They may differ in the treatment, the subgroup and the outcome. `many["north"]` is that row's
    `Effect`. One that the data cannot give has NaN, and the reason as a caution.
    """

    def __init__(
        self, effects: Sequence[Effect], clusters: Sequence[Groups], leads: Mapping[str, Lead]
    ) -> None:
        origins = [effect._origin for effect in effects]
        self._effects = list(effects)
        self._clusters = clusters
        self._arrangement = Arrangement([origin.question for origin in origins], leads)
        self._row_count = display.row_count(effects)
        self._joint = JointCovariance(origins, self._arrangement.labels, clusters, self._row_count)

    def __getitem__(self, name: Any) -> Effect:
        return self._effects[self._arrangement.position(name)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._arrangement.index)

    def __len__(self) -> int:
        return len(self._effects)

    def __getattr__(self, name: str) -> None:
        """Raise an AttributeError, which for an attribute of a single effect says to choose one."""
        if name.startswith("_") or not hasattr(Effect, name):
            raise AttributeError(name)
        raise AttributeError(
            f"There are several effects. See tidy(), or choose one, as in "
            f"many[{self._arrangement.labels[0]!r}].{name}."
        )

    @property
    def _names(self) -> pd.Index:
        return self._arrangement.index

    @property
    def _values(self) -> Floats:
        return self._joint.params

    @property
    def _errors(self) -> Floats:
        return self._joint.errors

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.stacked([effect._estimates for effect in self._effects])

    def _more_columns(self) -> Mapping[str, object]:
        columns: dict[str, object] = {"nobs": display.counts_of(self._effects)}
        if leads := self._arrangement.leads:
            columns["horizon"] = [lead.periods for lead in leads]
        return columns

    def _checks(self) -> tuple[Caution, ...]:
        """The cautions of all the effects, each once and `about` those that raised it."""
        each = (effect.cautions for effect in self._effects)
        return gathered(zip(self._arrangement.labels, each, strict=True))

    def _members(self) -> Mapping[str, Result]:
        """A result for each outcome and subgroup, with its treatments; none if there is one."""
        columns = self._arrangement.columns.items()
        by_title = {title: [self._effects[j] for j in own] for title, own in columns}
        if len(by_title) == 1:
            return {}
        return {
            title: effects[0] if len(effects) == 1 else JointEffects(effects, self._clusters, {})
            for title, effects in by_title.items()
        }

    def _column(self) -> Column:
        return display.column(self._effects)

    @property
    def method(self) -> EffectsRow:
        """The name of the method."""
        return self._effects[0].method

    @property
    def estimand(self) -> str | None:
        """The `estimand` argument that the effects were made with: "ate", "att" or None."""
        return self._effects[0].estimand

    def tidy(self, alpha: float = 0.05, *, adjust: Adjustment | None = None) -> pd.DataFrame:
        """The effects as a table, with a row for each.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        adjust
            "holm" to bound the chance of any false rejection, or "fdr" to bound their expected
            share. Either adds the column `adjusted_pvalue`.

        Returns
        -------
        DataFrame
            The columns of every result, then `nobs`, which in a subgroup counts its own rows, and
            for leads of one series `horizon`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> table = res.effect(["D", "x1", "x2"]).tidy(adjust="holm")
        >>> (table["adjusted_pvalue"] >= table["pvalue"]).tolist()
        [True, True, True]
        """
        return with_adjusted(super().tidy(alpha), adjust)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the effects, whose diagonal is the square of `bse`.

        Returns
        -------
        DataFrame
            Square, and labelled as `params` is. An effect without an error has NaN.
        """
        names = self._names
        return pd.DataFrame(self._joint.matrix.copy(), names.copy(deep=True), names.copy(deep=True))

    def conf_int(self, alpha: float = 0.05, *, joint: Any = False) -> pd.DataFrame:
        """The interval of each effect, or intervals that cover several effects at once.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        joint
            True for simultaneous (sup-t) intervals of all the effects, or a list of some.

        Returns
        -------
        DataFrame
            The bounds in the columns 0 and 1, as in statsmodels. For a list, just its rows.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> many = hdols("y ~ unpen(D) + x1:x200", df).effect("D", by="x1 > 0")
        >>> bool((many.conf_int(joint=True)[0] < many.conf_int()[0]).all())
        True
        """
        require_level(alpha)
        is_flag = isinstance(joint, bool | np.bool_)
        if joint is None or (is_flag and not joint):
            return super().conf_int(alpha)
        shown = np.arange(len(self)) if is_flag else self._arrangement.positions(joint)
        covered = self._joint.with_errors() if is_flag else shown
        level = self._pointwise_level(covered, alpha)
        bounds = [self._effects[j].conf_int(level) for j in shown]
        return pd.DataFrame(np.array(bounds), self._names[shown].copy(deep=True))

    def _pointwise_level(self, positions: Positions, alpha: float) -> float:
        """The level of each interval, at which those at `positions` all cover with 1 - `alpha`."""
        self._joint.require_errors(positions)
        if len(positions) < 2:
            return alpha
        # In the order of the t statistics, so that the draws follow no label and no list.
        sizes = np.abs(self._values[positions]) / self._errors[positions]
        positions = positions[np.argsort(sizes, kind="stable")]
        signs = np.where(self._values[positions] < 0, -1.0, 1.0)
        matrix = self._joint.matrix[np.ix_(positions, positions)] * np.outer(signs, signs)
        return pointwise_level(matrix, alpha, np.random.default_rng(0))

    def t_test(self, r_matrix: Any) -> TTest:
        """The t test of each linear hypothesis about the effects, on its own.

        Parameters
        ----------
        r_matrix
            As for a fit. Text names the effects as the summary does, as in "north = south".

        Returns
        -------
        TTest
            With `effect`, `sd`, `tvalue`, `pvalue` and `conf_int()`, as in statsmodels.
        """
        return TTest(self._joint, self._arrangement.by_label(r_matrix))

    def f_test(self, r_matrix: Any) -> FTest:
        """The F test of all the linear hypotheses about the effects jointly.

        Parameters
        ----------
        r_matrix
            As for `t_test`. An identity matrix tests that every effect is 0.

        Returns
        -------
        FTest
            With `fvalue`, `pvalue`, `df_num` and `df_denom`.
        """
        return FTest(self._joint, self._arrangement.by_label(r_matrix))

    def equality(self) -> FTest:
        """The F test that the effects are equal.

        It compares the subgroups, for each treatment and outcome. Without subgroups it compares the
        treatments, for each outcome, and else the outcomes. An effect without an error is left out.

        Returns
        -------
        FTest
            With its `pvalue`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> hdols("y ~ unpen(D) + x1:x200", df).effect("D", by="x1 > 0").equality().df_num
        1
        """
        return self._equality

    @cached_property
    def _equality(self) -> FTest:
        families = self._arrangement.families(self._joint.with_errors())
        pairs = [(first, other) for first, *others in families for other in others]
        return FTest(self._joint, self._contrasts(pairs))

    def differences(self) -> TTest:
        """The difference between every two effects that `equality()` compares: earlier less later.

        Returns
        -------
        TTest
            Its `tidy()` has a row for each, and takes `adjust` too.
        """
        pairs = self._arrangement.pairs(self._joint.with_errors())
        needed_bytes = 48.0 * len(pairs) * (self.nobs + len(self))
        require_memory(
            needed_bytes, f"Testing {len(pairs):,} differences", "Name some in t_test()."
        )
        return TTest(self._joint, self._contrasts(pairs))

    def _contrasts(self, pairs: list[tuple[int, int]]) -> list[dict[str, float]]:
        """The hypothesis that the first effect of each pair less the second is 0."""
        if not pairs:
            raise IdentificationError("No two effects that could be compared have standard errors.")
        labels = self._arrangement.labels
        return [{labels[first]: 1.0, labels[second]: -1.0} for first, second in pairs]

    def summary(self, alpha: float = 0.05, *, adjust: Adjustment | None = None) -> Summary:
        """A summary of the effects, with the differences of a few subgroups or arms.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        adjust
            As for `tidy`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        table = self.tidy(alpha, adjust=adjust).set_axis(self._arrangement.labels)
        blocks: list[Block] = [display.main_table(table, self._arrangement, alpha)]
        notes = display.notes(self._effects, self._arrangement.labels, adjust)
        if display.are_comparable(self._effects):
            blocks += self._comparisons(alpha)
        return self._summary(display.title(self._effects), blocks, notes)

    def _comparisons(self, alpha: float) -> list[Block]:
        """The summary's table of a few differences, and its line on the test of equality."""
        pairs = self._arrangement.pairs(self._joint.with_errors())
        blocks: list[Block] = []
        if not pairs:
            return ["Too few of the effects have a standard error to compare them."]
        if len(pairs) > _MOST_DIFFERENCES and self.nobs * len(self) > _MOST_CELLS:
            return ["The test that the effects are equal takes a while: see equality()."]
        try:
            if len(pairs) <= _MOST_DIFFERENCES:
                names = [self._arrangement.difference(*pair) for pair in pairs]
                frame = self.differences().tidy(alpha).set_axis(names)
                blocks.append(display.table(frame, alpha, "Differences"))
            equal = self.equality()
            blocks.append(display.line_on_test("The effects are equal", equal, self.cautions))
            if self._effects[0]._origin.question.subgroups is None:
                all_zero = self.f_test(np.eye(len(self._joint.with_errors())))
                blocks.append(display.line_on_test("They are all 0", all_zero, self.cautions))
            return blocks
        except IdentificationError:
            return [*blocks, "The rows or clusters are too few to test the effects jointly."]

    def report(self, *, alpha: float = 0.05, title: str | None = None) -> Report:
        """The data and model, these effects, their cautions and their method, as one document.

        Each effect has its own `report()`, with its balance and its omitted variables.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        title
            The document's title; by default that of the summary.

        Returns
        -------
        Report
            Let a notebook show it, or `save()` it as .html or .docx.
        """
        effects = dict(zip(self._arrangement.labels, self._effects, strict=True))
        draw = partial(self.plot, alpha)
        row_counts = display.row_counts(self._effects)
        return joint_report(self.summary(alpha), draw, effects, row_counts, title)

    def plot(
        self, alpha: float = 0.05, *, joint: bool = True, ax: Axes | None = None
    ) -> Axes | Array:
        """A forest plot of the effects; for leads of a series, their impulse response.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        joint
            Whether to draw the simultaneous intervals behind the pointwise ones.
        ax
            The Axes to draw all of it on. By default a new figure has a panel for each series, or
            for each of up to twelve outcomes that have several effects.

        Returns
        -------
        Axes
            What was drawn on; for several panels, an array of them.
        """
        table = self.tidy(alpha)
        if joint:
            table[["band_lower", "band_upper"]] = self.conf_int(alpha, joint=True).to_numpy()
        table["has_caution"] = [bool(effect.cautions) for effect in self._effects]
        return plot(table.reset_index(drop=True), self._arrangement, alpha, ax)
