"""Writing a file so that it is either replaced or left as it was."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hdreg.errors import OptionError, listing

Writers = Mapping[str, Callable[[], str | bytes]]  # what makes a file, by its suffix


def save_as(path: Any, writers: Writers) -> Path:
    """Write the user's `path` with the one of the `writers` that its suffix names, and return it.

    Text is saved as UTF-8.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(
            f"save() takes a file's path, such as 'results.html', not a {type(path).__name__}."
        )
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    if suffix not in writers:
        raise OptionError(
            f"save() goes by the file's suffix, and cannot write {file.name!r}. End the name in "
            f"one of {listing(writers, len(writers))}."
        )
    written = writers[suffix]()
    _replace(file, written.encode("utf-8") if isinstance(written, str) else written)
    return file


def _replace(file: Path, data: bytes) -> None:
    """Write the data beside the file, and only then move it into the file's place."""
    target = file.resolve()  # a link keeps pointing to it
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(file.parent))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(file))
    draft = target.with_name(f".hdreg-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:  # the user knows nothing of the draft
        raise OSError(error.errno, error.strerror or str(error), str(file)) from None
    finally:
        draft.unlink(missing_ok=True)
