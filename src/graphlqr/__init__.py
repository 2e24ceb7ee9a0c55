"""Learn, certify, compare and deploy distributed controllers for network systems.

Names load on first use, so that a command can answer ``--help`` before torch is imported.
"""

import sys
from typing import Any

import lazy_loader

from graphlqr.moved import Forwarder

sys.meta_path.insert(0, Forwarder())

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name != "__version__":
        return _public(name)
    from importlib.metadata import version

    return version("graphlqr")
