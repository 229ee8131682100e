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
_OWN_CGROUPS, _CGROUP_MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_chosen: float | None = None


def set_memory_limit(limit: float | str | None) -> float | None:
    """Set how much memory one step of a fit may ask for.

    Parameters
    ----------
    limit
        A number of bytes, text such as "40GB", or `math.inf` for no check. None restores the
        default: the HDREG_MEMORY_LIMIT environment variable, or else the memory available.

    Returns
    -------
    float or None
        The previous setting.

    Examples
    --------
    >>> from hdreg import set_memory_limit
    >>> previous = set_memory_limit("8GB")
    >>> set_memory_limit(previous)
    8000000000.0
    """
    global _chosen
    previous = _chosen
    _chosen = None if limit is None else _parse(limit)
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


def _cgroups() -> Iterator[tuple[Path, str, str]]:
    """This process's control groups and all above them, with the names of their limit and use.

    Slurm and systemd set the limit on a group above the one that holds the process.
    """
    unified, legacy = "", ""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            unified = unified if controllers else path
            legacy = path if "memory" in controllers.split(",") else legacy
    for mount, path, limit, use in (
        (_CGROUP_MOUNT, unified, "memory.max", "anon"),
        (_CGROUP_MOUNT / "memory", legacy, "memory.limit_in_bytes", "total_rss"),
    ):
        own = Path(path.lstrip("/"))
        yield from ((mount / group, limit, use) for group in (own, *own.parents))


def _group_use(group: Path, field: str) -> float:
    """The bytes that a group's processes hold and the kernel cannot take back."""
    with suppress(OSError):
        if match := re.search(
            rf"^{field} (\d+)", (group / "memory.stat").read_text(), re.MULTILINE
        ):
            return float(match[1])
    return 0.0


def _system_limits() -> Iterator[float]:
    """Each ceiling the system imposes, less what is already in use of it."""
    if (available := _kilobyte_field("/proc/meminfo", "MemAvailable")) is not None:
        yield available
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def used(field: str) -> float:
        return _kilobyte_field("/proc/self/status", field) or 0.0

    for group, limit, use in _cgroups():
        with suppress(OSError, ValueError):  # no such file, or "max"
            yield int((group / limit).read_text()) - max(used("RssAnon"), _group_use(group, use))
    with suppress(ImportError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (ceiling := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield ceiling - used(field)
