"""Replace a file that another program may have open.

Windows refuses to replace or delete a file while a program such as Excel holds it. The new content
of a table, a figure or a page then goes to a pending file beside it, such as
``results.pending-1.csv``, which is removed once the file itself can be written.
"""

import contextlib
import time
import warnings
from pathlib import Path

from graphlqr.errors import GraphlqrWarning

_FOR_PEOPLE = (".csv", ".md", ".tex", ".txt", ".yaml", ".html", ".png", ".pdf", ".svg")
"""Any other file is one that graphlqr reads again, and is of no use under another name."""

_PAUSES = (0.02, 0.1, 0.4)
"""Seconds between attempts. A virus scanner or another job holds a file only for a moment."""


def replace(draft: Path, path: Path) -> None:
    """Move ``draft`` to ``path``, or to a pending file with a warning if ``path`` is held open."""
    if _moved(draft, path):
        _remove_pending(path)
        return
    for pending in _pending_files(path):
        if _moved(draft, pending):
            _remove_pending(path, keep=pending)
            warnings.warn(
                f"{path} is out of date: it is read-only or open in another program. "
                f"The new one is {pending.name}, beside it",
                GraphlqrWarning,
                stacklevel=1,
            )
            return
    raise PermissionError(
        f"{path} is read-only or open in another program. Close it, and repeat the command"
    )


def discard(path: Path) -> None:
    """Delete a file that is out of date, or warn that it is if it is held open."""
    _remove_pending(path)
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        message = f"{path} is out of date, but cannot be deleted: it is open in another program"
        warnings.warn(message, GraphlqrWarning, stacklevel=1)


def newest(path: Path) -> Path:
    """The file that has what was last written to ``path``: that path, or a pending file."""
    found = [file for file in _pending_files(path) if file.is_file() and not file.is_symlink()]
    if path.exists():
        found.append(path)
    return max(found, key=lambda file: file.stat().st_mtime_ns, default=path)


def _moved(draft: Path, path: Path) -> bool:
    for pause in (*_PAUSES, 0):
        try:
            draft.replace(path)
        except PermissionError:
            time.sleep(pause)
        else:
            return True
    return False


def _pending_files(path: Path) -> list[Path]:
    """There are several, because people open the pending file too."""
    if path.suffix.lower() not in _FOR_PEOPLE:
        return []
    return [path.with_stem(f"{path.stem}.pending-{number}") for number in range(1, 10)]


def _remove_pending(path: Path, keep: Path | None = None) -> None:
    for file in _pending_files(path):
        if file != keep:
            with contextlib.suppress(OSError):
                file.unlink()
