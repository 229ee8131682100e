"""The methods of an effect that concern omitted variables and chance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hdreg.analysis.decomposition import Decomposition
from hdreg.analysis.randomization.results import RandomizationTest
from hdreg.analysis.sensitivity import Sensitivity
from hdreg.choices import EffectsRow
from hdreg.design.term_groups import Grouped
from hdreg.formula.callers import callers_names
from hdreg.numerics.arrays import Positions
from hdreg.report.result import Estimated
from hdreg.treatment.omitted.confounder import effect_under_stress
from hdreg.treatment.omitted.origin import EffectModel, Origin
from hdreg.treatment.omitted.redrawn import adjusted_outcome
from hdreg.treatment.omitted.split import decompose
from hdreg.treatment.omitted.stability import (
    Stability,
    StepRemarks,
    stability_of,
)


class OmittedMethods:
    """The methods of an effect that decompose it, stress it and test it."""

    _origin: Origin

    def _step(self, method: EffectsRow, omitted: Positions, step: StepRemarks) -> Estimated:
        """This effect by a `method` without the fit's `omitted` columns, as a step of a table."""
        raise NotImplementedError

    def _context(self, names: Mapping[str, Any]) -> Mapping[str, Any]:
        """The caller's `names`, and then those that the formula could use."""
        return self._origin.est.terms.context_with(names)

    def ovb(self, groups: Grouped | None = None) -> Decomposition:
        """The gap between the estimate without controls and this effect, split among the controls.

        See docs/methods.md, "The decomposition of an effect".

        Parameters
        ----------
        groups
            A dict from names to terms, a list of terms, formula text, or "." for every term. The
            penalized controls that they leave are "other controls". An unpenalized term stays in
            the short model unless a group has it. By default each block is a group. Without
            blocks each penalized term is, or if they are too many, each strong one.

        Returns
        -------
        Decomposition
            With `short`, `long` and `bias`, and in `tidy()` the contributions that sum to it.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, seed=0)
        >>> effect = hdols("y ~ unpen(D) + x1:x200", df).effect()
        >>> list(effect.ovb({"first": "x1:x5"}).tidy().index)
        ['first', 'other controls', 'remainder']
        """
        return decompose(self._origin, groups, self._context(callers_names()))

    def stability(self, groups: Grouped | None = None) -> Stability:
        """The effect with no controls, and then with each group added to those before it.

        Parameters
        ----------
        groups
            The groups in the order of adding them, given as for `ovb`.

        Returns
        -------
        Stability
            With a row of `tidy()` for each step. `compare()` gives each a column.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, seed=0)
        >>> effect = hdols("y ~ unpen(D) + x1:x200", df).effect()
        >>> list(effect.stability({"first": "x1:x5"}).tidy().index)
        ['no controls', '+ first', '+ other controls']
        """
        origin = self._origin
        origin.require_estimate("stability")
        model = EffectModel(origin)
        chosen = model.groups(groups, self._context(callers_names()))
        return stability_of(model, chosen, self._step)

    def sensitivity(
        self, benchmark: Any = None, kd: Any = 1, ky: Any = None, alpha: float = 0.05
    ) -> Sensitivity:
        """An analysis of how strong an unobserved confounder must be to change this effect.

        See docs/methods.md, "The sensitivity of an effect".

        Parameters
        ----------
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
        >>> df = simulate.treatment(n=100, q=200, effect=0, seed=0)
        >>> hdols("y ~ unpen(D) + x1:x200", df).effect().sensitivity().robustness_value_alpha
        0.0
        """
        return Sensitivity(effect_under_stress(self._origin), benchmark, kd, ky, alpha)

    def ritest(
        self,
        reps: int = 1999,
        strata: Any = None,
        cluster: Any = None,
        seed: Any = 0,
        *,
        time: Any = None,
    ) -> RandomizationTest:
        """The randomization test of no effect on any row, with this randomized effect as statistic.

        Parameters
        ----------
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
        >>> res.effect(method="randomized").ritest(reps=999).pvalue
        0.001
        """
        origin = self._origin
        adjusted = adjusted_outcome(origin)
        return RandomizationTest(
            origin.est, origin.treatment, reps, strata, cluster, seed, time, adjusted
        )
