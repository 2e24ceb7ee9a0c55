"""The systems that a config entry stands for."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from graphlqr.components import Component, complete, options_of, target_of
from graphlqr.errors import GraphlqrError
from graphlqr.seeds import Stream, generator
from graphlqr.systems.system import System

GIVEN: Component = {"name": "given", "_target_": "graphlqr.systems.system.System"}
"""Stands in a config for a system that was handed over from Python."""


_PER_UNIT = (
    "geometric.geometric",
    "diffusion.diffusion",
    "district.district",
    "platoon.platoon",
    "grid.model.grid",
)


class SystemSource:
    """A function annotated ``-> System``. One that takes ``rng`` draws a system per realization."""

    def __init__(
        self, component: Component, seed: int, given: System | None = None, trusted: bool = True
    ) -> None:
        self.component, self.seed, self.given, self.trusted = component, seed, given, trusted
        self.finish: Callable[[System], System] = lambda system: system
        """Applied to every system that it hands out."""
        self.functions: dict[str, Callable[..., Any]] = {}
        """The job's own cost and constraints, until they are traced into its systems."""
        self.variants: dict[str, System] | None = None
        """Those that Python handed over, until they are attached to its systems."""
        self._fixed: System | None = None

    @property
    def is_per_unit(self) -> bool:
        """Whether it is a built-in generator, which has its own scaling and horizon."""
        return self.component["_target_"] in (f"graphlqr.sources.{path}" for path in _PER_UNIT)

    @cached_property
    def _signature(self) -> inspect.Signature:
        signature = inspect.signature(target_of(self.component, self.trusted), eval_str=True)
        if signature.return_annotation is not System and not self.trusted:
            raise GraphlqrError(
                f"cannot build system={self.component['name']} again: "
                f"{self.component['_target_']} is not a function annotated '-> System'"
            )
        return signature

    @property
    def is_random(self) -> bool:
        return self.given is None and "rng" in self._signature.parameters

    def system(self, realization: int) -> System:
        if self.is_random:
            return self.finish(self.raw(realization))
        if self._fixed is None:
            self._fixed = self.finish(self.raw(realization))
        return self._fixed

    def then(self, change: Callable[[System], System]) -> None:
        """From now on, apply this too."""
        before = self.finish
        self.finish = lambda system: change(before(system))
        self._fixed = None if self._fixed is None else change(self._fixed)

    def keep(self, system: System) -> None:
        """Hand out this very system from now on."""
        self._fixed = system

    def raw(self, realization: int) -> System:
        """As the user gave it."""
        if self.is_random:
            return self._build(rng=generator(self.seed, realization, Stream.SYSTEM))
        if self.given is None:
            self.given = self._build()
        return self.given

    def another(self, rng: np.random.Generator, purpose: str, nodes: int | None = None) -> System:
        """A further system of the same kind, perhaps of another size."""
        if not self.is_random or (nodes and "nodes" not in self._signature.parameters):
            raise GraphlqrError(
                f"{purpose} draws further systems, which system={self.component['name']} cannot; "
                "use system=geometric, diffusion or district"
            )
        return self.finish(self._build(rng=rng, **({"nodes": nodes} if nodes else {})))

    def with_options(self, options: Mapping[str, Any]) -> System:
        """As the user would get it with these options changed."""
        if self.component == GIVEN:
            raise GraphlqrError(
                "variants cannot change the options of a System that is already built; give a "
                "list of systems, or the function that builds one as system"
            )
        if unknown := options.keys() & {"name", "_target_"}:
            raise GraphlqrError(f"a variant cannot change system.{min(unknown)}")
        changed = complete("system", {**self.component, **options})
        return SystemSource(changed, self.seed, trusted=self.trusted).raw(0)

    def _build(self, **extra: object) -> System:
        options = options_of("system", self.component, self.trusted) | extra
        system = target_of(self.component, self.trusted)(**options)
        if not isinstance(system, System):
            raise GraphlqrError(f"{self.component['_target_']} did not return a graphlqr.System")
        return system
