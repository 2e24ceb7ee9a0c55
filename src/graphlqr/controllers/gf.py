"""The graph filter: the GNN with no nonlinearity."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from pydantic import PositiveInt

from graphlqr.controllers.gnn import GNN
from graphlqr.systems.system import System


class GraphFilter(GNN):
    """A bank of filters and a readout. The extra features add no power, only another descent."""

    recipe: ClassVar[Mapping[str, Any]] = {"learning_rate": 0.005}

    def __init__(
        self,
        system: System,
        features: PositiveInt | Sequence[PositiveInt] = 64,
        taps: PositiveInt | Sequence[PositiveInt] = 4,
    ) -> None:
        super().__init__(system, features, taps, nonlinearity="identity")
