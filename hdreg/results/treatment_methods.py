"""The methods of a fit that concern one treatment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from hdreg.analysis.ovb import ControlRanking, OmittedVariableBias
from hdreg.analysis.randomization.results import RandomizationTest
from hdreg.analysis.sensitivity import Sensitivity, fit_under_stress
from hdreg.choices import EffectMethod, Estimand
from hdreg.design.term_groups import Grouped
from hdreg.estimation.estimation import Estimation
from hdreg.formula.callers import callers_names
from hdreg.treatment.debiased_results import DebiasedEffect
from hdreg.treatment.diagnostics import Diagnostics
from hdreg.treatment.results import Effect
from hdreg.treatment.several.request import Request
from hdreg.treatment.several.results import JointEffects
from hdreg.treatment.side_by_side import Effects


class TreatmentMethods:
    """The methods of a fit that concern one treatment, to be named if the model leaves a choice."""

    _est: Estimation

    @overload
    def ovb(self, omitted: None = None, treatment: str | None = None) -> ControlRanking: ...
    @overload
    def ovb(self, omitted: Grouped, treatment: str | None = None) -> OmittedVariableBias: ...
    def ovb(
        self, omitted: Grouped | None = None, treatment: str | None = None
    ) -> ControlRanking | OmittedVariableBias:
        """The change in the fit from omitting some terms, by group; or each control alone.

        By Cochran's formula, short = long + imbalance * impact, summed over the omitted columns.
        Where the penalty shrinks their coefficients, use `effect().ovb()`.
        See docs/methods.md, "Omitted-variable bias".

        Parameters
        ----------
        omitted
            Formula text, a list of terms, a dict from names of groups to either, or "." for every
            other term. Terms in the model are dropped to make the short model; terms only in the
            data are added to make the long one.
        treatment
            Any column of the model. It may be left out if one is unpenalized besides the intercept.

        Returns
        -------
        OmittedVariableBias
            With `short`, `long`, `bias`, and in `tidy()` each group's contribution with Gelbach's
            standard error. Without `omitted`, a `ControlRanking`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.ovb("x1:x50").bias, 3)
        -0.614
        """
        if omitted is None:
            return ControlRanking(self._est, treatment)
        context = self._est.terms.context_with(callers_names())
        return OmittedVariableBias(self._est, omitted, treatment, context)

    def ritest(
        self,
        treatment: str | None = None,
        reps: int = 1999,
        strata: Any = None,
        cluster: Any = None,
        seed: Any = 0,
        *,
        time: Any = None,
    ) -> RandomizationTest:
        """The randomization test that the treatment has no effect on any row.

        Parameters
        ----------
        treatment
            An unpenalized column. It may be left out if there is one besides the intercept.
        reps
            How many times to re-draw the treatment. A panel with no more assignments takes all.
        strata
            A column's name, or a label per row. The treatment is re-drawn within them.
        cluster
            A column's name, or a label per row, for groups that are re-drawn whole. By default the
            fit's clusters; False re-draws row by row.
        seed
            Anything that `numpy.random.default_rng` takes.
        time
            A column's name, or a value per row: the periods of a panel, if the model does not show
            them. A treatment that varies within the clusters is re-drawn by its whole path.

        Returns
        -------
        RandomizationTest
            With a `pvalue`, and `conf_int()` for a constant effect.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.ritest(reps=999).pvalue
        0.001
        """
        return RandomizationTest(self._est, treatment, reps, strata, cluster, seed, time)

    def sensitivity(
        self,
        treatment: str | None = None,
        benchmark: Any = None,
        kd: Any = 1,
        ky: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """An analysis of how strong an unobserved confounder must be to change the conclusion.

        Parameters
        ----------
        treatment
            An unpenalized column. It may be left out if there is one besides the intercept.
        benchmark
            Formula text whose terms count together, or a list or dict of such.
        kd
            How many times as related to the treatment the confounder is as the benchmark. A number
            or a list.
        ky
            The same for the outcome; by default `kd`.
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Sensitivity
            With a `robustness_value`, and `bounds` for the benchmarks.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.sensitivity().robustness_value, 2)
        0.6
        """
        return Sensitivity(fit_under_stress(self._est, treatment), benchmark, kd, ky, alpha)

    @overload
    def effect(
        self,
        treatment: str | None = None,
        method: EffectMethod = "adaptive",
        *,
        estimand: Estimand | None = None,
        by: None = None,
    ) -> Effect: ...
    @overload
    def effect(
        self,
        treatment: str | Sequence[str] | None = None,
        method: EffectMethod = "adaptive",
        *,
        estimand: Estimand | None = None,
        by: Any = None,
    ) -> JointEffects: ...
    def effect(
        self,
        treatment: str | Sequence[str] | None = None,
        method: EffectMethod = "adaptive",
        *,
        estimand: Estimand | None = None,
        by: Any = None,
    ) -> Effect | JointEffects:
        """The treatment's effect, as one estimate and interval to report; or several at once.

        Every method standardizes the controls, ignores the fit's ridge, allows for unequal
        variances, and keeps the fit's rows, weights, clusters and free terms. With a `time`, it
        clusters by blocks of periods, and holds the treatment's own lag fixed.

        Parameters
        ----------
        treatment
            An unpenalized column, or a factor of arms. A list takes each column in turn, and may
            name penalized ones.
        method
            "adaptive" for an observational study, "selection" for post-double-selection, or
            "randomized" for an experiment.
        estimand
            For a treatment of 0 and 1, or arms: "ate" for the average effect over all rows, or
            "att" for that over the treated. By default the effect is taken to be constant.
        by
            The subgroups: a column's name, code such as "age > 40", a label per row, or a list of
            these for their combinations.

        Returns
        -------
        Effect
            For several columns or with `by`, a `JointEffects`. Read its `cautions` first.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> res = hdols("y ~ unpen(D) + x1:x200", df)
        >>> effect = res.effect("D", method="randomized")
        >>> round(effect.estimate), effect.cautions
        (2, ())
        >>> list(res.effect("D", by="x1 > 0"))
        [False, True]
        """
        context = self._est.terms.context_with(callers_names())
        return Request(treatment, method, estimand, by, context).of_fit(self._est)

    def effects(
        self, treatment: str | None = None, alpha: float = 0.05, *, estimand: Estimand | None = None
    ) -> Effects:
        """The estimates of every method of `effect`, the fit's own, and one without the controls.

        Parameters
        ----------
        treatment
            An unpenalized column.
        alpha
            The intervals have the level 1 - `alpha`.
        estimand
            As for `effect`. The fit's own estimate stays a constant effect.

        Returns
        -------
        Effects
            With a `table`, a `summary()` and a forest `plot()`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> list(hdols("y ~ unpen(D) + x1:x200", df).effects().table.index)
        ['adaptive', 'selection', 'randomized', 'fit', 'no controls']
        """
        return Effects(self._est, treatment, alpha, estimand)

    def debiased(self, treatment: str | None = None) -> DebiasedEffect:
        """An estimate for a treatment that the penalized controls may drive. Prefer `effect()`.

        This one is usually wider, takes no clusters in a wide fit, and can fail without a caution.

        Parameters
        ----------
        treatment
            An unpenalized column. It may be left out if there is one besides the intercept.

        Returns
        -------
        DebiasedEffect
            Its estimate is NaN unless it is `identified`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.debiased().identified
        True
        """
        return DebiasedEffect(self._est, treatment)

    def diagnostics(self, treatment: str | None = None) -> Diagnostics:
        """The checks on a treatment: its predictability, imbalance, influential rows, REML noise.

        Parameters
        ----------
        treatment
            An unpenalized column. It may be left out if there is one besides the intercept. If
            there is none, the result has only `reml_sigma2`.

        Returns
        -------
        Diagnostics
            Its `confounding_pvalue` is the summary's check.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.diagnostics().effective_n)
        99
        """
        return Diagnostics(self._est, treatment)
