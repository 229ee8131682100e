"""The results of a formula with several responses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import pandas as pd

from hdreg.errors import listing, suggestion
from hdreg.report.compare import Comparison, compare
from hdreg.report.result import Immutable
from hdreg.results.results import HDOLSResults


class Outcomes(Immutable, Mapping[str, HDOLSResults]):
    """A read-only mapping from each response to its results, in the order of the formula."""

    def __init__(self, results: Mapping[str, HDOLSResults]) -> None:
        self._results = dict(results)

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
        if name.startswith("_") or not hasattr(HDOLSResults, name):
            raise AttributeError(name)
        raise AttributeError(
            f"There are several responses. Choose one, as in res[{next(iter(self))!r}].{name}."
        )

    def summary(self) -> Comparison:
        """The fits side by side, as `compare` shows them.

        Returns
        -------
        Comparison
            A summary with a column per response.
        """
        return compare(self._results)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every fit's coefficient table.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            Indexed by response and term.
        """
        tables = {response: results.tidy(alpha) for response, results in self.items()}
        return pd.concat(tables, names=["response", "term"])
