"""Loading the large libraries quickly."""

import gc
import importlib
import sys
from types import ModuleType


def load(module: str) -> ModuleType:
    """Import with the garbage collector paused: torch and Lightning make a million objects."""
    was_on = gc.isenabled() and module not in sys.modules
    if was_on:
        gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        if was_on:
            gc.enable()
