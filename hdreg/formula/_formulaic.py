"""Every use of formulaic. Part of it is internal there, so pyproject.toml bounds the version."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.algos.tokens_to_ast import tokens_to_ast
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS as _TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from hdreg.errors import FormulaError

# \w alone leaves out the vowel signs of Indic scripts, among others.
_WORD = re.compile(r"[.\w]|[^\x00-\x7f\s]")
_OPERATORS = DefaultOperatorResolver()

# A string literal, or the inside of backticks.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")

# The tokenizer counts brackets even inside a string, as in Treatment("[0, 10)"). While it runs,
# they are swapped for code points that Unicode reserves for a program's internal use.
_HIDE = {ord(char): 0xFDD0 + at for at, char in enumerate("()[]{}`\\")}
_REVEAL = {hidden: char for char, hidden in _HIDE.items()}


@dataclass(frozen=True)
class Categories:
    """What C() returns here: the values and the requested coding, not yet applied."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


TRANSFORMS: Mapping[str, Any] = {**_TRANSFORMS, "C": Categories, "exp10": lambda x: 10.0**x}


def _plain_message(error: Exception) -> str:
    return (
        re.sub(r"\x1b\[[0-9;]*m", "", str(error)).replace("\n\n", " In: ")[:600].translate(_REVEAL)
    )


def tokens(text: str) -> list[Any]:
    hidden = QUOTED.sub(lambda m: m[0][0] + m[0][1:-1].translate(_HIDE) + m[0][-1], text)
    try:
        found = list(tokenize(hidden, word_chars=_WORD))
    except FormulaicError as error:
        raise FormulaError(f"The formula cannot be read. {_plain_message(error)}") from None
    for token in found:
        token.token = token.token.translate(_REVEAL)
        if token.token == "." and token.kind is Token.Kind.VALUE:
            token.kind = Token.Kind.OPERATOR
    return found


def kind(token: Any) -> str | None:
    """name, python, value, operator or context; None for a branch of the tree."""
    return token.kind.value if isinstance(token, Token) else None


def is_quoted(token: Any) -> bool:
    return bool(token.source[token.source_start] == "`")


def tree(found: list[Any], text: str) -> Any:
    try:
        return tokens_to_ast(found, _OPERATORS)
    except FormulaicError as error:
        raise FormulaError(f"The formula cannot be read. {_plain_message(error)}") from None
    except (AttributeError, IndexError):  # formulaic trips over some mismatched brackets
        raise FormulaError(f"The formula cannot be read: check {text[:200]!r}.") from None


def branch(node: Any) -> tuple[str, Sequence[Any]]:
    return node.operator.symbol, node.args


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Run code, letting transforms such as scale() learn into `state` or read from it."""
    return stateful_eval(code, {**TRANSFORMS, **names}, None, state, None)


def unwrap(value: Any, state: dict[str, Any]) -> tuple[Any, Any]:
    """A result as one column or a dict of them, and the key that an intercept would replace."""
    spare = None
    if isinstance(value, FactorValues):
        metadata = value.__formulaic_metadata__
        if metadata.encoder is not None:
            spec = ModelSpec(formula=[], output="numpy")
            value = metadata.encoder(value, False, [], state.setdefault("__encoder__", {}), spec)
        elif metadata.kind.value == "categorical":
            return Categories(value.__wrapped__), None
        if metadata.spans_intercept:
            spare = getattr(value, "__formulaic_metadata__", metadata).drop_field
    value = as_columns(value)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = {key: column for key, column in value.items() if not str(key).startswith("__")}
    return value, spare


def coding(contrasts: Any, name: str, levels: list[Any], reduced: bool) -> tuple[Any, list[str]]:
    """The sparse levels x columns matrix of a factor's coding, and the columns' labels."""
    if contrasts is None:
        contrasts = TreatmentContrasts()
    elif isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    matrix = sp.csr_matrix(contrasts.get_coding_matrix(levels, reduced, sparse=True), dtype=float)
    if matrix.shape[0] != len(levels):
        raise ValueError(f"the contrasts have {matrix.shape[0]} rows for {len(levels)} levels")
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    return matrix, [pattern.format(name=name, field=field) for field in fields]
