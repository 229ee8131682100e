"""A pickle records hdreg's version, and one from another version is refused.

Results hold internal objects, which change between versions. Loading them anyway could fail
obscurely, or give wrong numbers. Pickles name `require_version`, so it must stay where it is.
"""

from __future__ import annotations

import sys
from typing import Any

from hdreg.errors import HdregError

_WAY_OUT = "Run the script again to refit. To keep results across versions, save tidy()."


def _this_version() -> str:
    return sys.modules["hdreg"].__version__


def require_version(version: str) -> None:
    if version != _this_version():
        raise HdregError(
            f"This pickle was made by hdreg {version}, and this is hdreg {_this_version()}. "
            + _WAY_OUT
        )


class _Stamp:
    """Loading it checks the version."""

    def __reduce__(self) -> tuple[Any, ...]:
        return require_version, (_this_version(),)


def _blank(stamp: object, cls: type) -> object:
    return object.__new__(cls)


class Versioned:
    def __reduce__(self) -> tuple[Any, ...]:
        # The stamp comes first, so that it is checked before any class is looked up.
        return _blank, (_Stamp(), type(self)), self.__dict__
