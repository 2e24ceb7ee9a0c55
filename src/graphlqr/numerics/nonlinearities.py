"""Pointwise nonlinearities, with the facts that proofs may rely on."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Name: TypeAlias = Literal["tanh", "relu", "leaky_relu", "softsign", "sigmoid", "identity"]
LEAK = 0.01
# In float64, NumPy's tanh has three times the speed of torch's with AVX-512, but half with AVX2.
_NUMPY_IS_QUICKER = torch.backends.cpu.get_cpu_capability() == "AVX512"


class Nonlinearity(NamedTuple):
    apply: Callable[[Tensor], Tensor]
    slopes: tuple[float, float] | None
    """Bounds on the slope, for a function with σ(0) = 0; ``None`` if σ(0) ≠ 0."""
    smooth: bool = True
    """Whether it has a derivative at 0."""
    saturates: bool = False
    """Whether it is bounded, odd and concave for z > 0, with slope 1 at 0."""


def _tanh(z: Tensor) -> Tensor:
    """A simulation needs no gradient, and so can take the quicker one."""
    is_simulation = torch.is_inference_mode_enabled() and z.dtype == torch.float64
    if _NUMPY_IS_QUICKER and is_simulation and z.is_cpu and z.ndim:
        return torch.from_numpy(np.tanh(z.numpy()))
    return torch.tanh(z)


NONLINEARITIES: dict[str, Nonlinearity] = {
    "tanh": Nonlinearity(_tanh, (0.0, 1.0), saturates=True),
    "relu": Nonlinearity(torch.relu, (0.0, 1.0), smooth=False),
    "leaky_relu": Nonlinearity(lambda z: functional.leaky_relu(z, LEAK), (LEAK, 1.0), smooth=False),
    "softsign": Nonlinearity(functional.softsign, (0.0, 1.0), saturates=True),
    "sigmoid": Nonlinearity(torch.sigmoid, None),
    "identity": Nonlinearity(lambda z: z, (1.0, 1.0)),
}
