"""A pickle records hdreg's version, and one from another version is refused.

Results hold internal objects, which change between versions. Loading them anyway could fail
obscurely, or give wrong numbers. Pickles name `require_version`, so it must stay where it is.
"""

from __future__ import annotations

import sys
from typing import Any

from hdreg.errors import HdregError

_WAY_OUT = "Run the script again to refit. To keep results across versions, save tidy()."


def this_version() -> str:
    """The running hdreg's version, looked up late because hdreg imports this module first."""
    return sys.modules["hdreg"].__version__


def require_version(version: str) -> None:
    """Raise an HdregError unless `version`, which a pickle recorded, is the running hdreg's."""
    if version != this_version():
        raise HdregError(
            f"This pickle was made by hdreg {version}, and this is hdreg {this_version()}. "
            + _WAY_OUT
        )


class _Stamp:
    """A marker that is pickled as a call of `require_version`, so that loading it checks that."""

    def __reduce__(self) -> tuple[Any, ...]:
        return require_version, (this_version(),)


def _blank(stamp: object, cls: type) -> object:
    """An instance of `cls` without attributes, for pickle to fill in.

    `stamp` is unused. It is an argument so that pickle loads it, and so checks the version, first.
    """
    return object.__new__(cls)


class Versioned:
    """A base class whose pickles record hdreg's version, and are refused by any other version."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle's recipe: check the version, make a blank instance, and restore its attributes."""
        # The stamp comes first, so that it is checked before any class is looked up.
        return _blank, (_Stamp(), type(self)), self.__dict__
