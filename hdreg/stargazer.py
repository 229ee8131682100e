"""Importing this module lets the stargazer package take fits, effects and synthetic controls.

Examples
--------
>>> import hdreg.stargazer
>>> from hdreg import hdols, simulate
>>> from stargazer.stargazer import Stargazer
>>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
>>> "(0.226)" in Stargazer([res]).render_latex(escape=True)
True
"""

from __future__ import annotations

from typing import Any

from stargazer.translators import register_class

from hdreg.iv.results import HDIVResults
from hdreg.report.result import Estimated
from hdreg.results.results import HDOLSResults
from hdreg.synth.results import HDSynthResults
from hdreg.treatment.debiased_results import DebiasedEffect
from hdreg.treatment.results import Effect

__all__: list[str] = []

_UNDEFINED = ("r2_adj", "pseudo_r2", "f_statistic", "f_p_value", "resid_std_err")


def _translate(results: Estimated) -> dict[str, Any]:
    """A result as the dict that stargazer reads for one column of its table.

    It has the coefficients that `compare` would show. Statistics that hdreg does not supply are
    None.
    """
    column = results._column()
    all_coefficients = results.tidy().set_axis(column.names)
    table = all_coefficients.loc[column.wanted]
    return {
        **dict.fromkeys((*_UNDEFINED, "degree_freedom", "degree_freedom_resid")),
        "dependent_variable": column.response,
        "nobs": int(results.nobs),
        "r2": getattr(results, "rsquared", None),
        "cov_names": table.index.to_numpy(),
        "cov_values": table["estimate"],
        "cov_std_err": table["std_error"],
        "p_values": table["pvalue"].fillna(1.0),  # stargazer would give NaN three stars
        "conf_int_low_values": table["ci_lower"],
        "conf_int_high_values": table["ci_upper"],
    }


for _results in (HDOLSResults, HDIVResults, HDSynthResults, Effect, DebiasedEffect):
    register_class(_results, _translate)
