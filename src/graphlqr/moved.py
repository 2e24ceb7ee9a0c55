"""Released import paths whose modules now live elsewhere. Each gives the very same module."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "systems.linalg": "numerics.linalg",
    "systems.circuit": "numerics.circuit",
    "systems.discretize": "numerics.sampling",
    "systems.build": "sources.build",
    "systems.checks": "sources.checks",
    "systems.labels": "sources.labels",
    "systems.network": "sources.graph_forms",
    "systems.stabilizability": "sources.stabilizability",
    "systems.source": "sources.source",
    "systems.geometric": "sources.geometric",
    "systems.diffusion": "sources.diffusion",
    "systems.platoon": "sources.platoon",
    "systems.grid": "sources.grid.model",
    "systems.grid_machines": "sources.grid.machines",
    "systems.grid_network": "sources.grid.buses",
    "systems.grid_step": "sources.grid.step",
    "systems.file": "sources.files.system",
    "systems.readers": "sources.files",
    "controllers.nonlinearities": "numerics.nonlinearities",
    "controllers.entry_rules": "design.entry_rules",
    "controllers.expected_cost": "design.expected_cost",
    "controllers.linear_start": "design.linear_start",
    "controllers.local_lqr": "design.local_lqr",
    "controllers.long_run_gain": "design.long_run_gain",
    "controllers.memory_starts": "design.memory_starts",
    "controllers.node_design": "design.node_design",
    "controllers.operator": "numerics.operator",
    "controllers.wiring": "laws.wiring",
    "rollout.fused.code": "compiler.code",
    "rollout.fused.jit": "compiler.jit",
    "analysis.loop": "loop.linearised",
    "pipeline.posing": "pipeline.open_keys",
    "pipeline.design": "pipeline.synthesis",
    "pipeline.examine": "pipeline.testing",
    "pipeline.measure": "pipeline.metrics",
}


def current(path: str) -> str:
    """Today's path of a module, or of a name inside one."""
    parts = path.split(".")
    for end in (3, 4):
        if parts[0] == "graphlqr" and (new := _MOVED.get(".".join(parts[1:end]))):
            return ".".join(["graphlqr", new, *parts[end:]])
    return path


class Forwarder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return None if current(name) == name else ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        # The import system hands out whatever a module leaves under its own name.
        sys.modules[module.__name__] = importlib.import_module(current(module.__name__))
