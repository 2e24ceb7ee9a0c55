"""A user's own gain matrix, as a controller that the nodes could run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from pydantic import NonNegativeInt
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from graphlqr.components import Component
from graphlqr.controllers.base import Controller, designed
from graphlqr.controllers.gain import Gain, checked_gain
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.errors import GraphlqrError
from graphlqr.systems.standard import inward, standard_form
from graphlqr.systems.system import System


class GivenGain(LocalLinear):
    """Its pairs are those on which the matrix is not zero, and ``hops`` is the furthest of them.

    A matrix that uses a pair with no path between them is centralised: its ``hops`` is ``None``.
    """

    def __init__(self, system: System, hops: NonNegativeInt | None) -> None:
        super().__init__(system, hops or 0)
        self.blocks = designed()

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[Controller]:
        return _Centralised if options["hops"] is None else cls

    def gains(self) -> Tensor:
        return self.blocks

    def parameter_count(self) -> int:
        return int(self.blocks.count_nonzero())


class _Centralised(Gain):
    def __init__(self, system: System, hops: None) -> None:
        super().__init__(system, np.zeros((system.B.shape[1], system.outputs)))


def as_stored(
    matrix: Any, system: System, centralised: bool = False
) -> tuple[Component, dict[str, np.ndarray]]:
    """The config entry and the weights with which a run would hold ``u = matrix @ y``."""
    if system.integrated is not None:
        raise GraphlqrError(
            "a plain gain has no weights for integrators; leave out plant.integrate"
        )
    scaled, frame = standard_form(system)
    K = np.asarray(inward(checked_gain(matrix, system), frame.u, frame.y))
    rows, columns = K.nonzero()
    listeners, speakers = scaled.input_owners[rows], scaled.output_owners[columns]
    distances = shortest_path(sp.csr_matrix(scaled.links), unweighted=True)[listeners, speakers]
    hops = (
        int(distances.max(initial=0)) if np.isfinite(distances).all() and not centralised else None
    )
    component = {"name": "gain", "_target_": f"{__name__}.GivenGain", "hops": hops}
    if hops is None:
        return component, {"K": K}
    law = GivenGain(scaled, hops)
    blocks = law.as_blocks(K)
    used = blocks.flatten(1).any(1) | torch.eq(*law.pairs)
    return component, {"pairs": law.pairs[:, used].numpy(), "blocks": blocks[used].numpy()}
