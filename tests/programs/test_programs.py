"""Tracing, storing and bounding functions, against torch itself."""

import copy
import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from node_controllers import ZERO_AT_ZERO
from torch import nn
from torch.nn import functional as F

from graphlqr import GraphlqrError
from graphlqr.deploy import runtime
from graphlqr.programs.bounds import Bounded, Bounds
from graphlqr.programs.evaluation import evaluate
from graphlqr.programs.functions import OPERAND_COUNTS
from graphlqr.programs.program import Program
from graphlqr.programs.recording import Untraceable
from graphlqr.programs.tracing import trace


def written_in_place(x):
    out = torch.zeros(*x.shape[:-1], 3, dtype=x.dtype)
    out[..., 0] = x[..., 1]
    out[..., 1:] += x[..., :2].exp()
    return out.mul_(2).relu_()


FUNCTIONS = ZERO_AT_ZERO | {
    "in place": written_in_place,
    "reshaped": lambda x: x.unflatten(-1, (2, 2)).mT.flatten(-2)[..., [3, 0, 0]],
    "stacked": lambda x: torch.stack(x.chunk(2, -1), -1).sum(-2),
    "padded": lambda x: F.pad(x, (1, 2), value=0.5),
    "einsum": lambda x: torch.einsum("...i,...j->...ij", x, x[..., :2]).flatten(-2),
    "norm": lambda x: F.normalize(x, dim=-1) + x.norm(1, dim=-1, keepdim=True),
    "clamped": lambda x: x.clamp(min=-0.2) + x.clamp(-math.inf, 0.4) + x.amin(-1, keepdim=True),
    "masked": lambda x: x.masked_fill((x > 0) & ~(x >= 1), 2.0) + x.sign(),
    "powers": lambda x: (1 + x**2) ** -1.5 + 2**x + (1 - x) ** 5 + 1 / (2 + x.cos()),
    "others": lambda x: F.mish(x) + F.selu(x) + F.celu(x, 0.5) + F.softplus(x, 2) + x.sinh(),
    "by torch's rewrites": lambda x: (
        F.hardswish(x) + F.log_softmax(x, -1) + F.glu(x).repeat(1, 1, 2)
    ),
    "truths": lambda x: torch.where(torch.logical_not((x.abs() - 1).relu()), x, 0.0),
    "threshold": lambda x: F.softplus(x, threshold=1),
    "float32 constant": lambda x: x * torch.tensor([0.1, 0.2, 0.3, 0.4]),
}
LAYERS = {
    "mlp": lambda: nn.Sequential(nn.Linear(4, 5), nn.PReLU(), nn.Linear(5, 2), nn.GELU("tanh")),
    "layer norm": lambda: nn.LayerNorm(4),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 3)),
    "batch norm": lambda: nn.Sequential(nn.Flatten(0, 1), nn.BatchNorm1d(4)),
    "gru": lambda: nn.Sequential(nn.Flatten(0, 1), nn.GRUCell(4, 3)),
}


def traced(function, weights=None):
    return trace(lambda given: function(given["x"]), {"x": 4}, weights or {})[0]


def stored_and_read(program):
    return Program.from_data(json.loads(json.dumps(program.as_data(), allow_nan=False)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_stored_program_agree_in_torch_and_in_the_runtime(name):
    program, x = stored_and_read(traced(FUNCTIONS[name])), 2 * torch.randn(3, 7, 4).double()
    expected = FUNCTIONS[name](x)
    assert torch.allclose(evaluate(program, {"x": x}, {}), expected, 1e-12, 1e-9)
    alone = runtime._Program(program.as_data(), {})(x=x[0, 0].numpy())
    assert alone == pytest.approx(expected[0, 0].numpy(), abs=1e-9)


@pytest.mark.parametrize("name", LAYERS)
def test_a_program_follows_the_weights_and_has_their_gradients(name):
    layer = LAYERS[name]().double().eval()
    weights = {k: w for k, w in layer.state_dict(keep_vars=True).items() if w.is_floating_point()}

    def function(x):
        return layer(x).reshape(*x.shape[:2], -1)

    program, x = traced(function, weights), torch.randn(2, 3, 4).double()
    with torch.no_grad():
        for weight in weights.values():
            weight *= 1.3
    found, expected = (
        [y, *torch.autograd.grad(y.square().sum(), list(layer.parameters()))]
        for y in (evaluate(program, {"x": x}, weights), function(x))
    )
    assert all(torch.allclose(*pair) for pair in zip(found, expected, strict=True))


def test_the_runtime_knows_every_operation():
    assert runtime._OPERATIONS.keys() == OPERAND_COUNTS.keys()


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x.sort(-1).values, "the operation sort"),
        (torch.lgamma, "the operation lgamma"),
        (lambda x: x if x.sum() > 0 else -x, "a tensor's value in Python"),
        (lambda x: F.dropout(x, 0.5), "as dropout does"),
        (lambda x: torch.from_numpy(np.tanh(x.numpy())), "NumPy"),
        (lambda x: x if np.abs(x.detach().numpy()).max() < 1e9 else -x, "NumPy"),
        (lambda x: x if x.flatten().tolist()[0] < 1e9 else -x, "NumPy or Python"),
        (lambda x: x - x.mean(1, keepdim=True), "along a leading axis"),
        (lambda x: x + (x.abs().sum() - 1e9).relu(), "along a leading axis"),
        (lambda x: x * len(x), "the length of a leading axis"),
        (lambda x: x.mul_(2), "a write to an argument"),
        (lambda x: x.detach() + x.tanh(), "as after detach"),
        (lambda x: F.pad(x, (0, -1)), "the operation constant_pad_nd"),
    ],
)
def test_what_no_program_can_express_is_named(function, named):
    with pytest.raises(Untraceable, match=named):
        traced(function)


@pytest.mark.parametrize(
    ("function", "is_linear"),
    [
        (lambda x: (2 * x[..., :2] - x[..., 2:]) / 3, True),
        (lambda x: F.pad(x, (0, 1)).sum(-1, keepdim=True), True),
        (lambda x: x + 1e-30, False),
        (lambda x: x * x.flip(-1), False),
        (lambda x: 1 / x, False),
        (torch.relu, False),
    ],
)
def test_only_a_linear_function_counts_as_linear(function, is_linear):
    assert traced(function).is_linear_in("x") == is_linear


@given(st.data())
def test_a_damaged_program_is_refused_or_stays_within_its_registers(data):
    stored = traced(FUNCTIONS["outer"]).as_data()
    for _ in range(20):
        damaged = place = copy.deepcopy(stored)
        while isinstance(place, dict | list) and place:
            parent, keys = place, list(place) if isinstance(place, dict) else range(len(place))
            key = data.draw(st.sampled_from(keys))
            place = parent[key] if data.draw(st.integers(0, 5)) else None
        parent[key] = data.draw(st.sampled_from([-1, 30, 10**9, 10**30, 0.5, None, "exec", [], {}]))
        try:
            program = Program.from_data(damaged)
        except GraphlqrError as error:
            assert "the stored program is damaged" in str(error)
            continue
        for (_, operands), written in program.steps:
            assert all(0 <= each.min() <= each.max() < written.start for each in operands)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_point_escapes_the_bounds(name):
    """Through a layer with a bias, the function, and a layer again."""
    torch.manual_seed(0)
    width = FUNCTIONS[name](torch.ones(1, 1, 4).double()).shape[-1]
    first, last = nn.Linear(4, 4).double(), nn.Linear(width, 2).double()

    nn.ModuleList([first, last]).requires_grad_(False)

    def function(x):
        return last(FUNCTIONS[name](first(x)))

    program, rows, bounded = traced(function), torch.eye(4).double()[:, None], 0
    for amplitude in (1e-3, 0.3, 4.0, math.inf):
        bounds = Bounds(4, 1e-13)
        signals = bounds.signals(rows, torch.full((1, 4), amplitude).double())
        found = Bounded.of(evaluate(program, {"x": signals}, {}, bounds)[:, 0])
        scales = min(amplitude, 50) * torch.logspace(-4, 0, 5)[:, None, None]
        x = scales * (2.4 * torch.rand(5, 400, 4).double() - 1.2).clamp(-1, 1)
        y, rest = function(x), function(torch.zeros(1, 1, 4).double())
        assert not ((y < found.low[0]) | (y > found.high[0])).any()
        slack = 1e-14 * (1 + y.abs())
        assert not ((y - rest - x @ found.gain).abs() > x.abs() @ found.error + slack).any()
        bounded += bool(found.error.isfinite().all())
    assert bounded or name in ("masked", "where", "truths", "threshold")
