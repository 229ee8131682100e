"""The methods of a fit that test hypotheses about its coefficients."""

from __future__ import annotations

from typing import Any

from hdreg.analysis.bootstrap.results import WildBootstrapTest
from hdreg.analysis.hypotheses import FTest, TermTests, TTest
from hdreg.analysis.testable import FitCoefficients
from hdreg.choices import WildWeights
from hdreg.estimation.estimation import Estimation


class HypothesisMethods:
    """The methods of a fit that test hypotheses about its coefficients."""

    _est: Estimation

    def t_test(self, r_matrix: Any) -> TTest:
        """The t test of each linear hypothesis on its own.

        Parameters
        ----------
        r_matrix
            Text such as "D = 0, a = b = 1", a dict from names to values, a matrix R, or (R, r) for
            R b = r. A labelled R goes by name.

        Returns
        -------
        TTest
            With `effect`, `sd`, `tvalue`, `pvalue` and `conf_int()`, as in statsmodels.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> print(res.t_test("D = 2").pvalue.round(2))
        0.72
        """
        return TTest(FitCoefficients(self._est), r_matrix)

    def f_test(self, r_matrix: Any) -> FTest:
        """The F test of all the linear hypotheses jointly.

        Parameters
        ----------
        r_matrix
            As for `t_test`.

        Returns
        -------
        FTest
            With `fvalue`, `pvalue`, `df_num` and `df_denom`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.f_test("D = 2, Intercept = 1").df_num
        2
        """
        return FTest(FitCoefficients(self._est), r_matrix)

    def wildboottest(
        self,
        term: str | None = None,
        reps: int = 9999,
        seed: Any = 0,
        *,
        weights_type: WildWeights | None = None,
    ) -> WildBootstrapTest:
        """The restricted wild cluster bootstrap's test of a coefficient, for few clusters.

        It needs an ordinary least-squares fit, and uses its clusters or blocks of periods.

        Parameters
        ----------
        term
            A coefficient's name, or one hypothesis such as "a - b = 1". It may be left out if one
            column is unpenalized besides the intercept.
        reps
            How many draws. If the patterns of multipliers are no more, all are taken.
        seed
            Anything that `numpy.random.default_rng` takes.
        weights_type
            The multipliers: "rademacher" for random signs, or "webb" for six values. By default
            the second serves under twelve clusters.

        Returns
        -------
        WildBootstrapTest
            With a `pvalue`, and `conf_int()` from inverting the test.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=5, model="normal", effect=2, seed=0)
        >>> res = hdols("y ~ unpen(D) + x1:x5", df, cluster=df.index % 10)
        >>> res.wildboottest("D").pvalue < 0.01
        True
        """
        return WildBootstrapTest(self._est, term, reps, seed, weights_type)

    def wald_test_terms(self) -> TermTests:
        """The test that a term's coefficients are all 0, for each term that has standard errors.

        Returns
        -------
        TermTests
            Its `table` has a row per term.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> list(res.wald_test_terms().table.index)
        ['Intercept', 'D']
        """
        return TermTests(self._est)
