"""``format=onnx``: the whole network's controller as one model."""

import contextlib
import io
import json
import logging
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import Controller
from graphlqr.deploy.check import labels_of, require_match
from graphlqr.errors import GraphlqrError, require
from graphlqr.numerics.operator import Operator
from graphlqr.plants.plant import Actuators
from graphlqr.systems.integrators import reference_map
from graphlqr.systems.system import System

FORMAT = 2


class _Step(nn.Module):
    """On (batch, N, F) where the system is stacked node by node and alike, and else flat."""

    def __init__(self, controller: Controller, system: System) -> None:
        super().__init__()
        self.controller, self.actuators = controller, Actuators(system)

    def forward(self, x: Tensor, memory: Tensor | None = None) -> tuple[Tensor, ...]:
        controller, flat = self.controller, x.flatten(1)
        past = controller.first_memory(flat) if memory is None else memory
        u, following = controller.flat_law()(flat, past)
        u = self.actuators(u)
        u = u if x.ndim == 2 else u.unflatten(1, (controller.nodes, -1))
        return (u,) if memory is None else (u, following)


class _ByEntries(nn.Module):
    """A sparse product as a gather and a scatter, since ONNX has no sparse one."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: sp.sparray) -> None:
        super().__init__()
        entries = sp.coo_array(matrix)
        self.height = entries.shape[0]
        self.register_buffer("rows", torch.tensor(entries.row, dtype=torch.int64))
        self.register_buffer("columns", torch.tensor(entries.col, dtype=torch.int64))
        self.register_buffer("values", torch.tensor(entries.data))

    def forward(self, x: Tensor) -> Tensor:
        terms = x.index_select(-1, self.columns) * self.values
        empty = x.new_zeros(*x.shape[:-1], self.height)
        return empty.scatter_add(-1, self.rows.expand_as(terms), terms)


def export_onnx(controller: Controller, spare: Controller, system: System, path: Path) -> str:
    """``spare`` is a second copy of the controller, which is altered for the export."""
    require("onnxscript", "onnx", "format=onnx")
    onnxruntime = require("onnxruntime", "onnx", "format=onnx")
    for parent in list(spare.modules()):
        for name, child in parent.named_children():
            if isinstance(child, Operator) and sp.issparse(child.source):
                setattr(parent, name, _ByEntries(child.source))
    count = 2 if controller.memory_size else 1
    names = ["x", "memory"][:count]
    signals = system.signals()
    shape = (system.nodes, signals.x.width) if signals.is_plain else (system.outputs,)
    x = torch.zeros(2, *shape)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                _Step(spare, system).float().eval(),
                (x, torch.zeros(2, controller.nodes, controller.memory_size))[:count],
                input_names=names,
                output_names=["u", "next_memory"][:count],
                dynamic_shapes=[{0: "batch"}] * count,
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
    for key, texts in labels_of(system).items():
        model.metadata_props.add(key=key, value=json.dumps(texts))
    if system.integrated is not None:
        model.metadata_props.add(
            key="reference_map", value=json.dumps(reference_map(system).tolist())
        )
    path.write_bytes(model.SerializeToString())

    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    memory = [np.zeros((3, controller.nodes, controller.memory_size), np.float32)][: count - 1]

    def step(x: np.ndarray) -> np.ndarray:
        given = x.astype(np.float32).reshape(len(x), *shape)
        u, *memory[:] = session.run(None, dict(zip(names, [given, *memory], strict=True)))
        return np.reshape(u, (len(x), -1))

    return "in onnxruntime it " + require_match(step, controller, system, batch=3, tolerance=1e-4)
