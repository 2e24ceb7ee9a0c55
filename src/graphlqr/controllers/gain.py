"""A plain matrix as a controller."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import ANY_NODES, Controller
from graphlqr.errors import GraphlqrError
from graphlqr.systems.features import Feature
from graphlqr.systems.system import System


def checked_gain(matrix: Any, system: System) -> np.ndarray:
    shape = (system.B.shape[1], system.outputs)
    try:
        K = np.atleast_2d(np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix))
    except ValueError:
        K = np.zeros(0)
    if K.shape != shape or K.dtype.kind not in "iuf":
        raise GraphlqrError(
            f"a controller must be a graphlqr.Controller, or a real {shape[0]}×{shape[1]} "
            f"matrix K for u = K y, not a {type(matrix).__name__} of shape {K.shape}"
        )
    return K.astype(float)


class Gain(Controller):
    """``u = K y``, on the plant's own vectors."""

    is_linear, supports = True, ANY_NODES | {Feature.SENSORS}

    def __init__(self, system: System, matrix: Any) -> None:
        super().__init__(system)
        self.K = nn.Parameter(torch.tensor(checked_gain(matrix, system)), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.input_wiring.spread(self.state_wiring.collect(x) @ self.K.T)
