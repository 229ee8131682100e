"""The results of a formula with several responses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.choices import EffectMethod, Estimand
from hdreg.covariance.estimates import Estimates
from hdreg.errors import listing, suggestion
from hdreg.formula.callers import callers_names
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.groups import Groups
from hdreg.report.comparison.compare import Comparison, compare
from hdreg.report.result import Estimated
from hdreg.report.row_count import by_sentence
from hdreg.results.results import HDOLSResults
from hdreg.treatment.several.request import Request
from hdreg.treatment.several.results import JointEffects


class Outcomes(Estimated, Mapping[str, HDOLSResults]):
    """A read-only mapping from each response to its results, in the order of the formula.

    Its estimates are those of all the fits, by response and term. Its `nobs` is their least.
    """

    def __init__(
        self, results: Mapping[str, HDOLSResults], clusters: Sequence[Groups] | None = None
    ) -> None:
        self._clusters = clusters  # each way on all the user's rows, if the fits' rows may differ
        self._results = dict(results)
        counts = (fit._row_count for fit in self._results.values())
        self._row_count = min(counts, key=lambda count: count.used)

    def __getitem__(self, response: str) -> HDOLSResults:
        if response not in self._results:
            hint = suggestion(str(response), self._results)
            raise KeyError(f"The responses are {listing(self)}, not {response!r}.{hint}")
        return self._results[response]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Outcomes {listing(self)}; index by name, or see .summary()>"

    def __getattr__(self, name: str) -> None:
        """Raise an AttributeError, which for an attribute of a single fit says to choose one."""
        if name.startswith("_") or not hasattr(HDOLSResults, name):
            raise AttributeError(name)
        raise AttributeError(
            f"There are several responses. Choose one, as in res[{next(iter(self))!r}].{name}."
        )

    @property
    def _names(self) -> pd.Index:
        """The pairs (response, term) of all the fits' coefficients."""
        params = {response: fit.params for response, fit in self.items()}
        return pd.concat(params, names=["response", "term"]).index

    @property
    def _values(self) -> Floats:
        return np.concatenate([fit._values for fit in self.values()])

    @property
    def _estimates(self) -> Estimates:
        each = [fit._estimates for fit in self.values()]
        errors = np.concatenate([estimates.error for estimates in each])
        degrees = np.concatenate([estimates.df for estimates in each])
        return Estimates(self._values, errors, degrees)

    def _more_columns(self) -> dict[str, Mask]:
        masks = [fit._more_columns()["penalized"] for fit in self.values()]
        return {"penalized": np.concatenate(masks)}

    def _checks(self) -> tuple[Caution, ...]:
        """The cautions of the table of all the fits, each `about` the responses that raised it."""
        return self.summary().cautions

    def _members(self) -> Mapping[str, HDOLSResults]:
        return self._results

    def _notes_on_rows(self) -> Iterator[str]:
        """A note for each set of rows that was left out, with its responses if those differ."""
        responses = by_sentence({response: fit._row_count for response, fit in self.items()})
        for note, names in responses.items():
            if note:
                yield note if len(responses) == 1 else f"For {listing(names)}: {note}"

    def effect(
        self,
        treatment: str | Sequence[str] | None = None,
        method: EffectMethod = "adaptive",
        *,
        estimand: Estimand | None = None,
        by: Any = None,
    ) -> JointEffects:
        """The treatment's effect on each response, with their joint covariance.

        In a fit with a `time`, a response that leads by h periods takes h as its horizon.

        Parameters
        ----------
        treatment, method, estimand, by
            As for the `effect` of a single fit.

        Returns
        -------
        JointEffects
            For leads of one series, its `plot()` is an impulse response.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> list(hdols("y + x1 ~ unpen(D) + x2:x200", df).effect("D"))
        ['y', 'x1']
        """
        fits = [fit._est for fit in self.values()]
        context = fits[0].terms.context_with(callers_names())
        return Request(treatment, method, estimand, by, context).of_outcomes(fits, self._clusters)

    def summary(self) -> Comparison:
        """The fits side by side, as `compare` shows them.

        Returns
        -------
        Comparison
            A summary with a column per response.
        """
        return compare(self._results, notes=[..., *self._notes_on_rows()])
