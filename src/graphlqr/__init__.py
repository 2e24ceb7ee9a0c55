"""Learn, certify, compare and deploy distributed controllers for network systems.

Names load on first use, so that a command can answer ``--help`` before torch is imported.
"""

import importlib
import sys
from importlib.metadata import version
from typing import Any

from graphlqr.moved import Forwarder

sys.meta_path.insert(0, Forwarder())

_MODULES = {
    "errors": ("GraphlqrError", "GraphlqrWarning", "LongRunWarning"),
    "config": ("CertificateConfig", "NetworkConfig", "PlantConfig"),
    "systems.system": ("System",),
    "sources.build": ("make_system",),
    "sources.files.system": ("read_system",),
    "sources.grid.model": ("grid",),
    "sources.andes.model": ("andes_grid",),
    "controllers.base": ("Controller",),
    "controllers.operator": ("Operator",),
    "rollout.plain": ("simulate",),
    "analysis.optimum": ("optimum",),
    "analysis.response": ("Response", "response"),
    "analysis.long_run": ("long_run",),
    "analysis.robustness": ("margins",),
    "systems.features": ("Feature",),
    "analysis.filters": (
        "filter_lipschitz",
        "filter_size",
        "frequency_response",
        "signal_norm",
        "spectral_interval",
    ),
    "analysis.theory": (
        "NotApplicable",
        "deviation_bound",
        "network_constants",
        "stability",
        "system_distance",
        "uniform_deviation_bound",
        "xi_change_bound",
    ),
    "analysis.certificates.certificate": ("Certificate",),
    "analysis.certificates.certify": ("certify", "verify"),
    "training.penalties": ("Penalty",),
    "runs.run": ("Run", "load_run"),
    "pipeline.train": ("train",),
    "pipeline.lightning": ("LightningParts", "lightning_parts"),
    "training.module": ("ControllerModule",),
    "training.data": ("InitialStates",),
    "pipeline.evaluate": ("evaluate",),
    "deploy.export": ("export",),
    "deploy.grid_loop": ("simulate_grid",),
    "reporting.grid_test": ("plot_grid_test",),
    "reporting.report": ("report",),
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return version("graphlqr")
    if name not in _HOME:
        raise AttributeError(f"module 'graphlqr' has no attribute {name!r}")
    return getattr(importlib.import_module(f"graphlqr.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
