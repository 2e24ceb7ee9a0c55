"""``format=onnx``: the whole network's controller as one model."""

import contextlib
import io
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import Controller
from graphlqr.controllers.scaled import core_of
from graphlqr.deploy.check import labels_of, require_match, timing_of
from graphlqr.deploy.runtime import PLAUSIBLE
from graphlqr.errors import GraphlqrError, require
from graphlqr.loop.feedforward import feedforward_of, known_at, known_signals
from graphlqr.numerics.operator import write_out_sparse_products
from graphlqr.plants.plant import Actuators
from graphlqr.systems.integrators import ramped, reference_map, set_point
from graphlqr.systems.system import System

FORMAT = 3


class _Step(nn.Module):
    """On (batch, N, F) where the system is stacked node by node and alike, and else flat.

    A model has no clock and reports nothing. So a value that is no number counts as being at its
    operating point or set point, and a law that gives no number starts again from there.
    """

    y_rest: Tensor
    u_rest: Tensor
    y_sizes: Tensor
    u_sizes: Tensor

    def __init__(self, controller: Controller, system: System) -> None:
        super().__init__()
        self.controller, self.actuators = controller, Actuators(system)
        frame, self.feedforward = (
            core_of(controller, system).frame,
            feedforward_of(controller, system),
        )
        self.register_buffer("y_rest", torch.tensor(system.rest.y))
        self.register_buffer("u_rest", torch.tensor(system.rest.u))
        self.register_buffer("y_sizes", torch.tensor(frame.y.sizes))
        self.register_buffer("u_sizes", torch.tensor(frame.u.sizes))

    def forward(
        self,
        x: Tensor,
        memory: Tensor | None = None,
        last_u: Tensor | None = None,
        known: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        controller, targets = self.controller, None
        y = _plausible(x.flatten(1) - self.y_rest, self.y_sizes)
        last = None if last_u is None else _plausible(last_u.flatten(1) - self.u_rest, self.u_sizes)
        if known is not None and self.feedforward is not None:
            targets = self.feedforward.targets(_plausible(known, PLAUSIBLE))
        past = controller.first_memory(y) if memory is None else memory
        u, following = controller.flat_law()(y, past, targets)
        u = self.actuators(_plausible(u, self.u_sizes), last) + self.u_rest
        u = u if x.ndim == 2 else u.unflatten(1, (controller.nodes, -1))
        return (u,) if memory is None else (u, _plausible(following, 1.0))


def _plausible(values: Tensor, sizes: Tensor | float) -> Tensor:
    return torch.where(values.abs() < PLAUSIBLE * sizes, values, 0.0)


def export_onnx(controller: Controller, spare: Controller, system: System, path: Path) -> str:
    """``spare`` is a second copy of the controller, which is altered for the export."""
    require("onnxscript", "onnx", "format=onnx")
    onnxruntime = require("onnxruntime", "onnx", "format=onnx")
    write_out_sparse_products(spare)
    signals = system.signals()
    shape = (system.nodes, signals.x.width) if signals.is_plain else (system.outputs,)
    # What one step hands to the next, as it starts.
    carried = {}
    if controller.memory_size:
        carried["memory"] = np.zeros((controller.nodes, controller.memory_size))
    if system.rate_limit is not None:
        carried["last_u"] = system.rest.u.reshape(*shape[:-1], -1)
    examples = {"x": torch.zeros(2, *shape)}
    examples |= {name: torch.zeros(2, *first.shape) for name, first in carried.items()}
    if system.has_feedforward:
        examples["known"] = torch.zeros(2, known_at(system).shape[1])
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _Step(spare, system).float().eval(),
                kwargs=examples,
                input_names=list(examples),
                output_names=["u", "next_memory"][: 1 + ("memory" in carried)],
                dynamic_shapes={name: {0: "batch"} for name in examples},
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise GraphlqrError(f"torch cannot export {type(controller).__name__}: {cause}") from None
    assert program is not None
    model = program.model_proto
    # torch notes each operation's source line, with paths from the exporting machine.
    for node in model.graph.node:
        del node.metadata_props[:]
    model.metadata_props.add(key="graphlqr_format", value=str(FORMAT))
    for key, value in (labels_of(system) | timing_of(system)).items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    for key in ("operating_point", "output_operating_point", "reference_rate"):
        if (values := getattr(system, key)) is not None:
            model.metadata_props.add(key=key, value=json.dumps(values.tolist()))
    if system.equations is not None:
        for key, values in (("x_rest", system.rest.y), ("u_rest", system.rest.u)):
            model.metadata_props.add(key=key, value=json.dumps(values.tolist()))
    if system.integrated is not None:
        model.metadata_props.add(
            key="reference_map", value=json.dumps(reference_map(system).tolist())
        )
    path.write_bytes(model.SerializeToString())

    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    carried = {name: np.array([first] * 3, np.float32) for name, first in carried.items()}

    ramp = None

    def step(x: np.ndarray, reference: Any, disturbance: Any) -> np.ndarray:
        nonlocal ramp
        if reference is not None:
            reference = ramp = ramped(system, reference, ramp)
        given = {"x": (x - set_point(system, reference)).reshape(len(x), *shape)}
        if system.has_feedforward:
            given["known"] = known_signals(system, reference, disturbance, len(x))
        outputs = session.run(None, {k: v.astype(np.float32) for k, v in given.items()} | carried)
        u, following = outputs[0], {"last_u": outputs[0], "memory": outputs[-1]}
        carried.update({name: following[name] for name in carried})
        return np.reshape(u, (len(x), -1))

    return "in onnxruntime it " + require_match(step, controller, system, batch=3, tolerance=1e-4)
