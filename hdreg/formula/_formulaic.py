"""Every use of formulaic. Part of it is internal there, so pyproject.toml bounds the version."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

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

TokenKind = Literal["name", "python", "value", "operator", "context"]  # the last is a bracket

# A string literal, or the inside of backticks.
QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")

# The tokenizer counts brackets even inside a string, as in Treatment("[0, 10)"). While it runs,
# they are swapped for code points that Unicode reserves for a program's internal use.
_HIDE = {ord(char): 0xFDD0 + k for k, char in enumerate("()[]{}`\\")}
_REVEAL = {hidden: char for char, hidden in _HIDE.items()}


@dataclass(frozen=True)
class Categories:
    """The result of C(): a column's values and the requested coding, not yet applied.

    The coding waits until it is known whether the term is penalized, and so keeps every level.
    """

    data: Any  # (n,) the labels
    contrasts: Any = None  # such as contr.sum; None for dummies
    levels: Any = None  # in the user's order; None for those present
    spans_intercept: bool = True  # its full set of columns sums to a constant


# The functions that every formula may call. formulaic's own exp10 gives x**10.
TRANSFORMS: Mapping[str, Any] = {**_TRANSFORMS, "C": Categories, "exp10": lambda x: 10.0**x}


def _plain_message(error: Exception) -> str:
    """formulaic's error message, shortened, without colours, and with hidden brackets restored."""
    without_colours = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    message = without_colours.replace("\n\n", " In: ")
    return message[:600].translate(_REVEAL)


def _hide_brackets(quote: re.Match[str]) -> str:
    """A match of `QUOTED` with the brackets between its quotes hidden, at the same length."""
    text = quote[0]
    return text[0] + text[1:-1].translate(_HIDE) + text[-1]


def tokens(text: str) -> list[Token]:
    """The formula's tokens, such as y, ~, np.log(x), + and z. A whole call is one token.

    A dot may be part of a name, so one that stands alone is made an operator here.
    """
    hidden = QUOTED.sub(_hide_brackets, text)
    try:
        token_list = list(tokenize(hidden, word_chars=_WORD))
    except FormulaicError as error:
        raise FormulaError(f"The formula cannot be read. {_plain_message(error)}") from None
    for token in token_list:
        token.token = token.token.translate(_REVEAL)
        if token.token == "." and token.kind is Token.Kind.VALUE:
            token.kind = Token.Kind.OPERATOR
    return token_list


def kind(token: Any) -> TokenKind | None:
    """The kind of a token, or None for a branch of the tree."""
    return token.kind.value if isinstance(token, Token) else None


def is_quoted(token: Token) -> bool:
    """Whether this name was written in backticks."""
    return bool(token.source[token.source_start] == "`")


def tree(token_list: list[Token], text: str) -> Any:
    """formulaic's syntax tree of these tokens, or None if there are none.

    Its leaves are tokens, and `branch` reads its other nodes. `text` is the formula, for a message.
    """
    try:
        return tokens_to_ast(token_list, _OPERATORS)
    except FormulaicError as error:
        raise FormulaError(f"The formula cannot be read. {_plain_message(error)}") from None
    except (AttributeError, IndexError):  # formulaic trips over some mismatched brackets
        raise FormulaError(f"The formula cannot be read: check {text[:200]!r}.") from None


def branch(node: Any) -> tuple[str, Sequence[Any]]:
    """The symbol of the operator at a branch of the tree, and its operands."""
    return node.operator.symbol, node.args


def evaluate(code: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """The value of Python `code`, with `names` and the formula's transforms in scope.

    A transform such as scale() stores what it learns in `state` on the first run, and reads it from
    there on later ones.
    """
    return stateful_eval(code, {**TRANSFORMS, **names}, None, state, None)


def unwrap(value: Any, state: dict[str, Any]) -> tuple[Any, Any]:
    """A result of `evaluate` without formulaic's wrappers, and the key of its spare column.

    The result becomes one column, a dict of columns, or `Categories`. If the columns span the
    constant, as a full spline basis does, the spare one is to be dropped beside an intercept.
    Otherwise the key is None. An encoder that the result brings along keeps what it learns in
    `state`.
    """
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


def coding(
    contrasts: Any, name: str, levels: list[Any], reduced: bool
) -> tuple[sp.csr_matrix, list[str]]:
    """The sparse matrix (levels, columns) that codes the factor `name`, and the columns' labels.

    Row i has the columns' values for levels[i]. `contrasts` is None for dummies, or one of
    formulaic's contrasts, or the user's own matrix or dict. A `reduced` coding has one column
    fewer, so as not to span the intercept: dummies for a, b and c are then labelled g[T.b] and
    g[T.c]. The user's own contrasts are used as given, whether `reduced` or not.
    """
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
