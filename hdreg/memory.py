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

_chosen: float | None = None  # the bytes given to set_memory_limit()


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
    """Raise a SizeError if the `needed` bytes exceed the memory limit.

    The limit is that of `set_memory_limit`, or else HDREG_MEMORY_LIMIT, or else the least that the
    system has free. In the message, `what` names the work and `advice` is the way out.
    """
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
    """The bytes in a limit such as 8e9 or "8GB". Any but a positive size raises an OptionError."""
    match = re.fullmatch(r"(.*?)\s*([KMGTP]?B)?", str(limit).strip().upper())
    if match:
        amount, unit = match[1], match[2] or "B"
        with suppress(ValueError):  # the amount is no number
            size = float(amount) * _UNITS[unit]
            if size > 0:
                return size
    raise OptionError(f"The memory limit {limit!r} is not a positive size, such as '8GB'.")


def _size(count: float) -> str:
    """A count of bytes in the largest unit that it reaches, such as "1.5 GB"."""
    power_of_1000 = int(math.log10(max(count, 1)) // 3)
    unit = list(_UNITS)[min(power_of_1000, len(_UNITS) - 1)]
    return f"{count / _UNITS[unit]:,.1f} {unit}"


def _kilobyte_field(path: str, name: str) -> float | None:
    """The bytes in the line "name: 123 kB" of a file in /proc, or None if there is no such line."""
    with suppress(OSError):
        if match := re.search(rf"^{name}:\s*(\d+) kB", Path(path).read_text(), re.MULTILINE):
            return 1024.0 * int(match[1])
    return None


def _cgroups() -> Iterator[tuple[Path, str, tuple[str, str]]]:
    """The folder of each Linux control group that holds this process, with some names.

    They name the file that has the group's memory limit, and the fields of memory.stat that have
    its private and its shared memory. All differ between the unified hierarchy (v2) and the legacy
    one (v1). All ancestors are included, as Slurm and systemd set the limit on a group above the
    process's own.
    """
    unified, legacy = "", ""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                unified = path
            elif "memory" in controllers.split(","):
                legacy = path
    for mount, path, limit_file, use_fields in (
        (_CGROUP_MOUNT, unified, "memory.max", ("anon", "shmem")),
        (_CGROUP_MOUNT / "memory", legacy, "memory.limit_in_bytes", ("total_rss", "total_shmem")),
    ):
        innermost = Path(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            yield mount / group, limit_file, use_fields


def _group_use(group: Path, fields: tuple[str, ...]) -> float:
    """The bytes that a control group's processes hold and the kernel cannot take back.

    They are the sum of these `fields` of the group's memory.stat, of which any may be absent.
    """
    with suppress(OSError):
        statistics = (group / "memory.stat").read_text()
        counts = re.findall(rf"^(?:{'|'.join(fields)}) (\d+)", statistics, re.MULTILINE)
        return float(sum(map(int, counts)))
    return 0.0


def _system_limits() -> Iterator[float]:
    """The bytes that are still free under each ceiling that the system imposes.

    The ceilings are the available memory, the physical memory (taken whole), the limits of the
    control groups, and the process's resource limits. Those that a platform lacks are skipped.
    """
    if (available := _kilobyte_field("/proc/meminfo", "MemAvailable")) is not None:
        yield available
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def used(field: str) -> float:
        """This process's bytes under a field of /proc/self/status, or 0 if they are unknown."""
        return _kilobyte_field("/proc/self/status", field) or 0.0

    for group, limit_file, use_fields in _cgroups():
        with suppress(OSError, ValueError):  # no such file, or "max"
            ceiling = int((group / limit_file).read_text())
            yield ceiling - max(used("RssAnon"), _group_use(group, use_fields))
    with suppress(ImportError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (ceiling := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield ceiling - used(field)
