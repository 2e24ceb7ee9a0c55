"""The paper's protocol on one core: graphlqr against JAX with ``jit`` and ``scan``, in float32.

    pip install jax
    python benchmarks/against_jax.py [gnn] [passing] [compile]

JAX is charged for its 750 gradients and 150 validations alone: no compiling, optimiser or tests.
Each network is written for it in several ways, and the fastest counts. graphlqr is charged for its
whole command, divided by the realizations. Run it on a quiet Linux machine.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from commands import WARM, measured
from plain_network import PlainNetwork

import graphlqr
from graphlqr.sources.geometric import geometric

# Before JAX makes its first array, and with it its threads. The commands inherit this.
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

UPDATES, VALIDATIONS, STEPS, ROUNDS = 750, 150, 50, 3
SYSTEM = geometric(np.random.default_rng(0))
S, A, B = (jnp.asarray(matrix, jnp.float32) for matrix in (SYSTEM.S, SYSTEM.A, SYSTEM.B))
LISTENERS, SPEAKERS = SYSTEM.links.nonzero()
Law = Callable[[list[Any], Any], Any]
"""From the weights and the states (batch, N) to the inputs."""


def gnn_by_shifts(weights: list[Any], x: Any) -> Any:
    shifts = [x]
    for _ in range(3):
        shifts.append(shifts[-1] @ S.T)
    return jnp.tanh(jnp.stack(shifts, -1) @ weights[0][:, 0]) @ weights[1][0, :, 0]


def gnn_by_powers(weights: list[Any], x: Any) -> Any:
    powers = np.float32([np.linalg.matrix_power(SYSTEM.S, k) for k in range(4)])
    hidden = jnp.einsum("kh,kbn->hbn", weights[0][:, 0], jnp.einsum("knm,bm->kbn", powers, x))
    return jnp.tensordot(weights[1][0, :, 0], jnp.tanh(hidden), 1)


def update(weights: list[Any], x: Any, received: Any) -> Any:
    both = jnp.concatenate([x[..., None], received], -1)
    return jnp.tanh(both @ weights[1].T) @ weights[2][0]


def messages(weights: list[Any], x: Any) -> Any:
    """(links, batch, 16)"""
    link = np.float32(SYSTEM.S[LISTENERS, SPEAKERS])[:, None]
    signals = jnp.broadcast_arrays(x.T[LISTENERS], x.T[SPEAKERS], link)
    return jnp.tanh(jnp.stack(signals, -1) @ weights[0].T)


def passing_by_segments(weights: list[Any], x: Any) -> Any:
    summed = jax.ops.segment_sum(messages(weights, x), LISTENERS, len(S), indices_are_sorted=True)
    return update(weights, x.T, summed).T


def passing_by_incidence(weights: list[Any], x: Any) -> Any:
    incidence = np.eye(len(S), dtype=np.float32)[:, LISTENERS]
    return update(weights, x.T, jnp.tensordot(incidence, messages(weights, x), 1)).T


def mean_cost(law: Law, weights: list[Any], x: Any) -> Any:
    def step(x: Any, _: None) -> tuple[Any, Any]:
        u = law(weights, x)
        return x @ A.T + u @ B.T, (x * x).sum() + (u * u).sum()

    last, costs = jax.lax.scan(step, x, length=STEPS - 1)
    return (costs.sum() + (last * last).sum()) / len(x)


def jax_seconds(law: Law, controller: graphlqr.Controller, share: float) -> float:
    """Of the whole protocol, from this share of it. It must compute what ``controller`` does."""
    weights = [jnp.asarray(w.detach().numpy(), jnp.float32) for w in controller.parameters()]
    x = np.random.default_rng(0).standard_normal((50, len(S)), np.float32)
    cost, gradient = (
        jax.jit(f) for f in (partial(mean_cost, law), jax.grad(partial(mean_cost, law)))
    )
    expected = graphlqr.simulate(controller, SYSTEM, x, STEPS).costs.mean()
    assert abs(cost(weights, x) / expected - 1) < 1e-3
    jax.block_until_ready(gradient(weights, x[:20]))
    start = time.process_time()
    for _ in range(round(UPDATES * share)):
        jax.block_until_ready(gradient(weights, x[:20]))
    for _ in range(round(VALIDATIONS * share)):
        jax.block_until_ready(cost(weights, x))
    return (time.process_time() - start) / share


def command_seconds(*words: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return measured("graphlqr-train", *words, f"hydra.run.dir={folder}/run").cpu


def compare(name: str, laws: list[Law], controller: Any, words: list[str], count: int) -> None:
    """A shared machine's speed drifts, so each command is set against JAX on either side of it."""
    law = min(laws, key=lambda law: jax_seconds(law, controller, 0.04))
    command_seconds(*words, "trainer.max_epochs=1")
    before, ratios = jax_seconds(law, controller, 1), []
    for _ in range(ROUNDS):
        ours = command_seconds(*words, f"realizations={count}") / count
        after = jax_seconds(law, controller, 1)
        ratios.append((before + after) / 2 / ours)
        print(
            f"{law.__name__}: {before:.1f} and {after:.1f} s; ours {ours:.3f} s, {ratios[-1]:.1f}×"
        )
        before = after
    print(f"{name}: median {statistics.median(ratios):.1f}×")


def gnn() -> None:
    from graphlqr.controllers.gnn import GNN

    controller = GNN(SYSTEM)
    controller.layers[1].data *= 0.1
    compare("gnn", [gnn_by_shifts, gnn_by_powers], controller, [], 100)


PASSING = [
    "~controller",
    "+controller={_target_:plain_network.PlainNetwork}",
]


def passing() -> None:
    controller = PlainNetwork(SYSTEM).double()
    controller.readout.weight.data *= 0.1
    compare("passing", [passing_by_segments, passing_by_incidence], controller, PASSING, 10)


def compile() -> None:
    """Tracing, and the kernels for training and validation, with nothing in the cache."""
    with tempfile.TemporaryDirectory() as os.environ["GRAPHLQR_CACHE"]:
        graphlqr.lightning_parts()  # Imports.
        start = time.process_time()
        module, data = graphlqr.lightning_parts(controller=PlainNetwork)
        module.engine.costs(module.stack, *next(iter(data.train_dataloader())), STEPS)
        module.requires_grad_(False).engine.costs(module.stack, *data.validation, STEPS)
        print(f"compile: {time.process_time() - start:.1f} s")
    del os.environ["GRAPHLQR_CACHE"]


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    paths = [str(Path(__file__).absolute().parent), *WARM.get("PYTHONPATH", "").split(os.pathsep)]
    WARM["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    parts = {part.__name__: part for part in (gnn, passing, compile)}
    for name in sys.argv[1:] or parts:
        parts[name]()
