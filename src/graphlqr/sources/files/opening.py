"""What every reader checks before it reads, and how it reports a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from graphlqr.errors import GraphlqrError


def existing_file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise GraphlqrError(f"{path.absolute()} {problem}; check the path")
    if not path.stat().st_size:
        raise GraphlqrError(f"{path.name} is empty; save it again")
    return path


def require_bytes(path: Path, limit: int, cure: str) -> None:
    if (size := path.stat().st_size) > limit:
        raise GraphlqrError(
            f"{path.name} has {size / 2**20:,.0f} MB, and the limit for its format is "
            f"{limit / 2**20:,.0f} MB. {cure}"
        )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report a parser's failure as a damaged file: libraries raise all sorts of things there."""
    try:
        yield
    except (GraphlqrError, Warning):
        raise
    except PermissionError:
        raise GraphlqrError(f"no permission to read {path}") from None
    except Exception as error:
        raise GraphlqrError(
            f"{path.name} is cut short, damaged or not {kind} "
            f"({str(error)[:120] or type(error).__name__}); save it again"
        ) from None
