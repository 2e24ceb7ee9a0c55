"""Errors that name a user's mistake."""

import importlib
from types import ModuleType


class GraphlqrError(ValueError):
    """Input that graphlqr cannot work with. Commands print it without a traceback."""


class NoSolution(GraphlqrError):
    """A design problem with no solution. It marks one realization, and the others go on."""


class DamagedFile(GraphlqrError):
    """A file that graphlqr stored is gone, or is no longer as it was written."""


class GraphlqrWarning(UserWarning):
    """Input that works, but perhaps not as the user expects."""


class LongRunWarning(GraphlqrWarning):
    """The cost over the horizon does not tell how the loop does in the long run."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise GraphlqrError(
            f"{purpose} needs the package {error.name}. Install graphlqr with its "
            f"'{extra}' extra, for example: pip install '.[{extra}]'"
        ) from None
