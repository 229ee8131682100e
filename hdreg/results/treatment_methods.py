"""The methods of a fit that concern one treatment."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable
from typing import Any, overload

from hdreg.analysis.diagnostics import Diagnostics
from hdreg.analysis.ovb import ControlRanking, OmittedVariableBias
from hdreg.analysis.randomization.results import RandomizationTest
from hdreg.analysis.sensitivity import Sensitivity
from hdreg.estimation.estimation import Estimation
from hdreg.formula.callers import callers_names
from hdreg.treatment.debiased_results import DebiasedEffect
from hdreg.treatment.results import Effect, estimate_effect
from hdreg.treatment.side_by_side import Effects


class TreatmentMethods:
    _est: Estimation

    @overload
    def ovb(self, omitted: None = None, treatment: str | None = None) -> ControlRanking: ...
    @overload
    def ovb(
        self, omitted: str | Iterable[str], treatment: str | None = None
    ) -> OmittedVariableBias: ...
    def ovb(
        self, omitted: str | Iterable[str] | None = None, treatment: str | None = None
    ) -> ControlRanking | OmittedVariableBias:
        """The bias from omitting some terms, or without `omitted`, from each control alone.

        `omitted` is formula terms or a list of columns. Terms in the model are dropped to make
        the short model; terms only in the data are added to make the long one.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.ovb("x1:x50").bias, 3)
        -0.614
        """
        if omitted is None:
            return ControlRanking(self._est, treatment)
        context = ChainMap(dict(callers_names()), dict(self._est.terms.context))
        return OmittedVariableBias(self._est, omitted, treatment, context)

    def ritest(
        self,
        treatment: str | None = None,
        reps: int = 1999,
        strata: Any = None,
        cluster: Any = None,
        seed: Any = 0,
    ) -> RandomizationTest:
        """Re-draw the treatment `reps` times: within `strata`, and by whole clusters.

        `cluster` defaults to the fit's clusters; False re-draws row by row.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.ritest(reps=999).pvalue
        0.001
        """
        return RandomizationTest(self._est, treatment, reps, strata, cluster, seed)

    def sensitivity(
        self,
        treatment: str | None = None,
        benchmark: Any = None,
        kd: Any = 1,
        ky: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How strong an unobserved confounder must be to change the conclusion.

        `benchmark` is formula terms taken together, or a list of such. The bounds are for a
        confounder `kd` times as related to the treatment and `ky` (default `kd`) to the outcome.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.sensitivity().robustness_value, 2)
        0.6
        """
        return Sensitivity(self._est, treatment, benchmark, kd, ky, alpha)

    def effect(self, treatment: str | None = None, method: str = "adaptive") -> Effect:
        """The treatment's effect, as one estimate and interval to report.

        Every method standardizes the controls, ignores the fit's ridge, allows for unequal
        variances, and keeps the fit's rows, weights, clusters and free terms.

        Parameters
        ----------
        treatment : str, optional
            An unpenalized column.
        method : {"adaptive", "selection", "randomized"}
            For an observational study, for post-double-selection, and for an experiment.

        Returns
        -------
        Effect
            Read its `cautions` before you report it.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> effect = hdols("y ~ unpen(D) + x1:x200", df).effect("D", method="randomized")
        >>> round(effect.estimate), effect.cautions
        (2, ())
        """
        return estimate_effect(self._est, treatment, method)

    def effects(self, treatment: str | None = None, alpha: float = 0.05) -> Effects:
        """Every method of `effect`, beside the fit's own estimate and one without the controls.

        Parameters
        ----------
        treatment : str, optional
            An unpenalized column.
        alpha : float
            The intervals have the level 1 - `alpha`.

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
        return Effects(self._est, treatment, alpha)

    def debiased(self, treatment: str | None = None) -> DebiasedEffect:
        """An estimate for a treatment that the penalized controls may drive.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.debiased().identified
        True
        """
        return DebiasedEffect(self._est, treatment)

    def diagnostics(self, treatment: str | None = None) -> Diagnostics:
        """Predictability of the treatment, imbalance, influential rows and the REML noise.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.diagnostics().effective_n)
        99
        """
        return Diagnostics(self._est, treatment)
