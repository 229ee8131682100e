"""What a check returns when it fires: a sentence for the reader, and a code for programs."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, Literal

# docs/cautions.md has a row for each. A code that was released keeps its meaning.
CautionCode = Literal[
    # The model
    "confounding",
    "serial_dependence",
    "staggered_adoption",
    "lost_controls",
    "interacted",
    "unidentified",
    "nearly_absorbed",
    "ill_conditioned",
    "no_noise",
    "filled_gaps",
    "refused",
    # Standard errors and tests
    "undefined_error",
    "vanishing_error",
    "negative_variance",
    "indefinite_covariance",
    "error_too_small",
    "too_many_hypotheses",
    "concentrated",
    "partly_concentrated",
    "overconfident",
    "few_clusters",
    "few_degrees",
    "few_effective_rows",
    "unadjusted_blocks",
    "short_blocks",
    "ignores_time",
    "ignores_clusters",
    "ignores_sampling",
    "weight_type_matters",
    "inflated_variance",
    "unbounded_interval",
    # Effects
    "not_randomized",
    "effect_varies",
    "nearly_determined",
    "many_selected",
    "weak_directions",
    "prior_decides",
    "block_confounding",
    "weak_identification",
    "possible_arm",
    "partial_target",
    "small_arm",
    "poor_overlap",
    "unmatched_level",
    "small_subgroup",
    "groups_from_outcome",
    "persistent_controls",
    # Omitted variables
    "shrunken",
    "bound_capped",
    # Instruments
    "weak_instruments",
    "unknown_strength",
    "many_instruments",
    "confounded_instrument",
    "no_instruments_selected",
    "jackknife_by_row",
    "no_anderson_rubin",
    "empty_anderson_rubin",
    # Counterfactuals
    "pretrend",
    "outside_donors",
    "repeated_donors",
    "few_donors",
    "no_placebos",
    "control_from_outcome",
    "undetermined_controls",
    "own_trend",
    # Backtests
    "look_ahead",
    "short_horizon",
    "no_forecast_test",
    "near_square",
]

_MOST_WORDINGS = 3  # of one caution, among many estimates
_PARTICULARS = re.compile(r"(?<!\w)'.*?'(?!\w)|[<=] [\d.]+|-?\d[\d.,e-]*")  # names and figures


class Caution(str):
    """A sentence from a check that fired: what may be wrong, and the way out.

    It is a `str`. Its words may change between releases, so a program should go by its `code`.

    Examples
    --------
    >>> from hdreg import hdols, simulate
    >>> df = simulate.treatment(n=100, q=200, seed=0)
    >>> res = hdols("y ~ unpen(D) + x1:x200", df, cluster=df.index % 10)
    >>> [caution.code for caution in res.cautions]
    ['few_clusters']
    """

    _code: CautionCode
    _about: tuple[str, ...]

    def __new__(cls, code: CautionCode, text: str, about: Iterable[str] = ()) -> Caution:
        caution = super().__new__(cls, text)
        caution._code = code
        caution._about = tuple(about)
        return caution

    def __reduce__(self) -> tuple[Any, ...]:
        """How to rebuild it from a pickle, as str's own way would not pass the code."""
        return Caution, (self._code, str(self), self._about)

    @property
    def code(self) -> CautionCode:
        """The name of the check, such as "few_clusters". It is the same in every release."""
        return self._code

    @property
    def about(self) -> tuple[str, ...]:
        """The models that raised it, in a result or table that has several; otherwise empty."""
        return self._about

    def _with_subject(self) -> Caution:
        """A copy whose sentence opens with the models that it is `about`."""
        return Caution(self._code, f"For {', '.join(self._about)}: {self}")


def distinct(cautions: Iterable[Caution]) -> tuple[Caution, ...]:
    """The cautions in their order, without repeats."""
    return tuple(dict.fromkeys(cautions))


def has_code(cautions: Iterable[Caution], code: CautionCode) -> bool:
    """Whether any of the cautions has this code."""
    return any(caution.code == code for caution in cautions)


def attributed(by_model: Iterable[tuple[str, Iterable[Caution]]]) -> tuple[Caution, ...]:
    """The cautions of some named models, each once and `about` all the models that raised it.

    `by_model` pairs each model's name with its cautions. Cautions with equal words count as one.
    """
    raised_by: dict[Caution, list[str]] = {}
    for name, cautions in by_model:
        for caution in distinct(cautions):
            raised_by.setdefault(caution, []).append(name)
    return tuple(Caution(caution.code, caution, names) for caution, names in raised_by.items())


def gathered(by_estimate: Iterable[tuple[str, Iterable[Caution]]]) -> tuple[Caution, ...]:
    """The cautions of many named estimates, as by `attributed`.

    Where over three differ only in their figures and names, the first stands for them all.
    """
    by_wording: dict[str, list[Caution]] = {}
    for caution in attributed(by_estimate):
        by_wording.setdefault(_PARTICULARS.sub("", caution), []).append(caution)
    joined = []
    for first, *others in by_wording.values():
        if len(others) >= _MOST_WORDINGS:
            names = dict.fromkeys(name for caution in (first, *others) for name in caution.about)
            text = (
                f"For {first.about[0]}: {first} Each other effect's own `cautions` has its figures."
            )
            first, others = Caution(first.code, text, names), []
        joined += [first, *others]
    return tuple(joined)
