"""The scan kernel against eager float64 torch: on random programs, and on whole loops."""

import numpy as np
import pytest
import torch
from nonlinear_plants import QUICK, STEPS, U_SIZE, X_REST, vessels

import graphlqr
from graphlqr.compiler.scan import Scan
from graphlqr.programs.tracing import trace_at


@pytest.mark.parametrize("seed", range(len(STEPS)))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_gradients_of_a_random_program(seed, dtype):
    rng = np.random.default_rng(seed)
    runs = int(rng.integers(1, 40))
    matrix, start, given, upstream = (
        torch.tensor(rng.normal(size=shape), requires_grad=True)
        for shape in ((4, 4), (runs, 4), (runs, 5, 2), (runs, 6, 4))
    )
    first, second = STEPS[seed], STEPS[rng.integers(len(STEPS))]

    def step(x, pushes):
        return 0.5 * second(first(x @ matrix.tanh() / 2) + pushes.repeat(1, 2))

    samples = {"carried": torch.randn(3, 4).double(), "given": torch.randn(3, 2).double()}
    scan = Scan(trace_at(step, samples, {"matrix": matrix}, keeps_clips=True), threads=1 + seed % 2)
    history = [start]
    for pushes in given.unbind(1):
        history.append(step(history[-1], pushes))
    expected = torch.stack(history, 1)
    found = scan(start.to(dtype), given, {"matrix": matrix.to(dtype)})
    assert torch.allclose(found.double(), expected, atol=2e-5)
    gradients = (
        torch.autograd.grad((x * upstream).sum(), (matrix, start, given)) for x in (found, expected)
    )
    for one, other in zip(*gradients, strict=True):
        assert (one - other).abs().max() <= 2e-4 * other.abs().max()


@pytest.mark.parametrize(
    "keys",
    [
        {"controller": "link_gnn", "network": {"delay": 1, "actuator_delay": 1}},
        {"controller": "grnn", "plant": {"rate_limit": U_SIZE, "process_noise": 30}},
        {"controller": "message_passing", "plant": {"integrate": 0, "actuator_max": 5e-4}},
        {"controller": "mlp", "plant": {"state_max": X_REST + 100, "measurement_noise": 20}},
    ],
    ids=lambda keys: keys["controller"],
)
def test_training_gets_the_same_gradients_from_both_engines(keys):
    found = []
    for trainer in ({"engine": "fused"}, {"engine": "torch", "precision": 64}):
        options = QUICK | keys | {"trainer": {"max_epochs": 1, "learning_rate": 1e-12, **trainer}}
        module, data = graphlqr.lightning_parts(system=vessels(), horizon=10, **options)
        generator = torch.Generator().manual_seed(0)
        for weight in module.parameters():
            weight.data += 0.05 * torch.randn(weight.shape, generator=generator)
        costs, margins = module.engine.outcome(module.stack, *data.validation, 10)
        gradients = torch.autograd.grad(costs.sum() + margins.sum(), list(module.parameters()))
        found.append([costs.detach(), torch.cat([each.flatten().double() for each in gradients])])
        assert module.engine.name == trainer["engine"]
    for fused, eager in zip(*found, strict=True):
        assert (fused - eager).abs().max() <= 1e-3 * eager.abs().max()
