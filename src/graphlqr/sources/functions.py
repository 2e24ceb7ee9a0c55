"""A user's torch functions, checked and traced: equations, a cost and constraints."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.errors import GraphlqrError
from graphlqr.plants.bounds import Bounds
from graphlqr.programs.program import Program
from graphlqr.programs.recording import Untraceable
from graphlqr.programs.tracing import trace_at
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import System

Function = Callable[..., Tensor]
_SAMPLES = 7


def traced(
    name: str, function: Any, samples: Mapping[str, np.ndarray], shape: tuple[int, ...] | None
) -> Program:
    """``shape`` is that of one sample's result. ``None`` allows any."""
    if not callable(function):
        raise GraphlqrError(f"{name} must be a function, not a {type(function).__name__}")
    given = {key: torch.tensor(values) for key, values in samples.items()}
    shapes = " and ".join(
        f"{key} of shape {tuple(x.shape)}" for key, x in given.items() if x.numel()
    )
    try:
        with torch.no_grad():
            result = function(*(x.clone() for x in given.values()))
    except Exception as error:
        raise GraphlqrError(
            f"{name} failed on {shapes}, as float64 tensors: {type(error).__name__}: {error}. It "
            f"must be written in torch, and allow leading axes, as x[..., 0] does"
        ) from error
    if not isinstance(result, Tensor):
        raise GraphlqrError(f"{name} must give a torch tensor, not a {type(result).__name__}")
    wanted = (len(samples["x"]), *(result.shape[1:] if shape is None else shape))
    if result.shape != wanted or not result.numel():
        raise GraphlqrError(
            f"for {shapes}, {name} must give shape {wanted}, but it gives {tuple(result.shape)}"
        )
    if result.dtype != torch.float64:
        raise GraphlqrError(f"{name} must give float64 numbers, but it gives {result.dtype}")
    try:
        return trace_at(function, given)
    except Untraceable as error:
        raise GraphlqrError(
            f"{name} cannot be traced, and so cannot be stored or proved: it uses {error}. "
            "torch.where can take the place of a branch"
        ) from None
    except (IndexError, RuntimeError) as error:
        raise GraphlqrError(f"{name} must allow any leading axes, but: {error}") from error


def _near_rest(system: System, *steps: int) -> dict[str, np.ndarray]:
    """Absolute states and inputs of typical size. ``steps`` gives each a time axis."""
    rng, frame, rest = np.random.default_rng(0), typical_frame(system), system.rest
    x = rng.standard_normal((_SAMPLES, *steps[:1], system.order)) * frame.x.sizes
    u = rng.standard_normal((_SAMPLES, *steps[1:], len(rest.u))) * frame.u.sizes
    return {"x": rest.x + 0.3 * x, "u": rest.u + 0.3 * u}


def with_constraints(system: System, g: Function) -> System:
    system = replace(system, constraints=traced("constraints", g, _near_rest(system), None))
    bounds = Bounds(system)
    at_rest = bounds(*(torch.zeros(1, size, dtype=torch.float64) for size in system.B.shape))[0]
    if not (at_rest >= 0).all():
        first = int((~(at_rest >= 0)).nonzero()[0])
        raise GraphlqrError(
            f"the operating point itself breaks {bounds.described(first)}, which is "
            f"{float(at_rest[first]):g} there. constraints must give numbers that stay at or above "
            f"0"
        )
    return system


def with_cost(system: System, c: Function, horizon: int) -> System:
    samples = _near_rest(system, horizon, horizon - 1)
    program = traced("cost", c, samples, ())
    with torch.no_grad():
        if not c(*map(torch.tensor, samples.values())).isfinite().any():
            raise GraphlqrError("cost gives NaN or infinity near the operating point")
    return replace(system, own_cost=program)
