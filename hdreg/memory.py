"""Refuse a request that would not fit in memory, before anything is allocated."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hdreg.errors import OptionError, SizeError

_UNITS = {"B": 1, "KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "PB": 1e15}
_ALWAYS_FITS = 50e6  # below this, asking the system costs more than it protects
_ASSUMED = 16e9  # where the system does not say
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_chosen: float | None = None


def set_memory_limit(limit: float | str | None) -> float | None:
    """Set how much memory one step of a fit may ask for, and return the previous setting.

    `limit` is a number of bytes, text such as "40GB", or `math.inf` for no check. None restores
    the default: the HDREG_MEMORY_LIMIT environment variable, or else the memory available.
    """
    global _chosen
    previous, _chosen = _chosen, None if limit is None else _parse(limit)
    return previous


def require_memory(needed: float, what: str, advice: str) -> None:
    """Raise SizeError when `what` needs more bytes than the limit."""
    limit = _chosen
    if limit is None and (text := os.environ.get("HDREG_MEMORY_LIMIT")):
        limit = _parse(text)
    if limit is None:
        if needed < _ALWAYS_FITS:
            return
        limit = max(min(_system_limits(), default=_ASSUMED), 0.0)
    if needed > limit:
        raise SizeError(
            f"{what} needs about {_size(needed)} of memory, and the limit is {_size(limit)}. "
            f"{advice} To override the limit, call hdreg.set_memory_limit()."
        )


def _parse(limit: float | str) -> float:
    match = re.fullmatch(r"(.*?)\s*([KMGTP]?B)?", str(limit).strip().upper())
    with suppress(ValueError):
        if match and (size := float(match[1]) * _UNITS[match[2] or "B"]) > 0:
            return size
    raise OptionError(f"The memory limit {limit!r} is not a positive size, such as '8GB'.")


def _size(count: float) -> str:
    unit = list(_UNITS)[min(int(math.log10(max(count, 1)) // 3), len(_UNITS) - 1)]
    return f"{count / _UNITS[unit]:,.1f} {unit}"


def _kilobyte_field(path: str, name: str) -> float | None:
    with suppress(OSError):
        if match := re.search(rf"^{name}:\s*(\d+) kB", Path(path).read_text(), re.MULTILINE):
            return 1024.0 * int(match[1])
    return None


def _system_limits() -> Iterator[float]:
    """Each ceiling the system imposes, less what this process already uses of it."""
    if (available := _kilobyte_field("/proc/meminfo", "MemAvailable")) is not None:
        yield available
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def used(field: str) -> float:
        return _kilobyte_field("/proc/self/status", field) or 0.0

    for path in _CGROUP_FILES:
        with suppress(OSError, ValueError):
            yield int(Path(path).read_text()) - used("RssAnon")
    with suppress(ImportError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (ceiling := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield ceiling - used(field)
