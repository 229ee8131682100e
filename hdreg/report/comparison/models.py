"""From the results that a user passes to the titles and columns of a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from hdreg.errors import OptionError
from hdreg.formula.spelling import respelled
from hdreg.report.column import Column
from hdreg.report.comparison.foreign import foreign_column, foreign_members
from hdreg.report.result import Result

_MOST_RESPELLED = 200  # the names that are sought in each model under another spelling


def _members(results: Any) -> Mapping[str, Any]:
    """The models by name within a result that holds several; empty for a single model."""
    if isinstance(results, Result):
        return results._members()
    if isinstance(results, Mapping):
        return results
    return foreign_members(results)


def titled_columns(results: Any, names: Sequence[str] | None) -> tuple[list[str], list[Column]]:
    """The titles and the columns of all the models in `results`, as `compare` takes them.

    The titles are the `names` if those are given. Otherwise they are a dict's keys, or "(1)", "(2)"
    and so on. A result that holds several models gives a column for each, under its own name.
    """
    if not isinstance(results, Mapping) and (isinstance(results, Result) or _members(results)):
        results = [results]
    titled = isinstance(results, Mapping)
    if not (titled or isinstance(results, list | tuple)) or not results:
        raise OptionError(
            "compare() takes a list of fitted models, as in compare([first, second])."
        )
    titles: list[Any] = []
    models: list[Any] = []
    given = results.items() if titled else ((None, result) for result in results)
    for title, result in given:
        if members := _members(result):
            titles += [f"{title}: {name}" if titled else name for name in members]
            models += members.values()
        else:
            titles.append(title if titled else f"({len(models) + 1})")
            models.append(result)
    if names is None or (titled and not names):
        names = titles
    if len(names) != len(models):
        raise OptionError(f"There are {len(models)} models but {len(names)} names.")
    columns = list(map(_as_column, models))
    _spell_alike(columns)
    return list(map(str, names)), columns


def _as_column(model: Any) -> Column:
    """The column of one model, whether hdreg fitted it or another package did."""
    if isinstance(model, Result):
        return model._column()
    return foreign_column(model)


def _spell_alike(models: list[Column]) -> None:
    """Rename the models' coefficients in place, so that a term has one spelling and so one row.

    One model's a:b is another's b:a. The first model to show a term gives it its name.
    """
    shown: dict[str, None] = {}
    for model in models:
        lacking = [name for name in shown if name not in model.names and _may_vary(name)]
        unmatched = [name for name in model.wanted if name not in shown and _may_vary(name)]
        new = {}  # from this model's spelling to the earlier one
        for name in lacking[:_MOST_RESPELLED]:
            if old := respelled(name, unmatched):
                new[old] = name
        if new:
            model.names = model.names.map(lambda name, new=new: new.get(name, name))
            model.wanted = [new.get(name, name) for name in model.wanted]
        shown |= dict.fromkeys(model.wanted)


def _may_vary(name: str) -> bool:
    """Whether a name can be spelled in several ways, as an interaction or a call can."""
    return ":" in name or "(" in name
