"""ANDES itself: imported only when needed, with its generated code in our cache."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from graphlqr.errors import require


def andes() -> ModuleType:
    return require("andes", "andes", "system=andes")


def empty_system(settings: Sequence[str] = ()) -> Any:
    """An ``andes.System`` that reads no ``andes.rc`` and writes no output.

    ``settings`` are of the form ``SECTION.KEY=VALUE``.
    """
    cache = Path(os.environ.get("GRAPHLQR_CACHE") or user_cache_path("graphlqr"))
    folder = cache / f"andes-{andes().__version__}"
    folder.mkdir(parents=True, exist_ok=True)
    options = {"default_config": True, "no_output": True, "pycode_path": str(folder / "pycode")}
    with FileLock(folder / "lock"):
        if not (folder / "complete").exists():
            # Left to itself, ANDES would start a process on every core for this.
            andes().System(no_undill=True, **options).prepare(quick=True, nomp=True)
            (folder / "complete").touch()
    return andes().System(config_option=list(settings), **options)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        # Below the first line come tables.
        self.lines += record.getMessage().strip().splitlines()[:1]


@contextmanager
def complaints() -> Iterator[list[str]]:
    """Collect ANDES's warnings and errors: it logs many failures, and then carries on.

    NumPy is silenced meanwhile, so the caller must check that results are finite. ANDES evaluates
    every branch of a piecewise function, roots of negative numbers included, and then picks one.
    """
    logger, collector = logging.getLogger("andes"), _Collector()
    before = logger.handlers, logger.propagate, logger.level
    logger.handlers, logger.propagate = [collector], False
    logger.setLevel(logging.WARNING)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # It computes the magnitude of a phasor as a complex number with no imaginary part.
            warnings.filterwarnings("ignore", "Casting complex values to real", module="andes")
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="andes")
            yield collector.lines
    finally:
        logger.handlers, logger.propagate = before[:2]
        logger.setLevel(before[2])
