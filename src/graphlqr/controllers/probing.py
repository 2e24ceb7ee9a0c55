"""What a user's controller really does, found by running it on fixed random signals."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from graphlqr.controllers.base import Controller, is_ours
from graphlqr.controllers.forms import MODERATE, probe
from graphlqr.systems.system import System

_STEPS, _SOURCES = 3, 64
FAILURES = (AttributeError, IndexError, RuntimeError, TypeError, ValueError)
"""What a sound controller may raise if it is copied, or run before its ``design``."""


@contextmanager
def _repeatable(controller: Controller) -> Iterator[None]:
    """Only a controller in training is expected to draw random numbers."""
    with torch.no_grad(), torch.random.fork_rng([], enabled=controller.training):
        if controller.training:
            torch.default_generator.manual_seed(0)
        yield


def jittered(controller: Controller) -> Controller:
    """A copy in which no trained weight is zero, so that none hides a part of the function."""
    twin, rng = copy.deepcopy(controller), np.random.default_rng(0)
    for weight in twin.parameters():
        if weight.requires_grad:
            weight.data += torch.from_numpy(rng.uniform(0.05, 0.15, weight.shape))
    return twin


def fingerprint(controller: Controller) -> np.ndarray:
    """Some numbers that change if what it computes does: the size of its inputs, and mixtures."""
    with _repeatable(controller):
        law, x = controller.law(), probe(controller, controller.states, MODERATE)
        memory, inputs = controller.initial_memory(x), []
        for step in range(_STEPS):
            u, memory = law(x.roll(step, 0), memory)
            inputs.append(u.flatten())
    flat = torch.cat(inputs).nan_to_num(0, 0, 0).numpy()
    mixtures = np.random.default_rng(0).standard_normal((3, len(flat))) @ flat
    return np.array([np.linalg.norm(flat), *mixtures])


def code_of(controller: Controller) -> np.ndarray | None:
    """A fingerprint of how a new controller starts and trains. Ours need none."""
    if is_ours(controller):
        return None
    try:
        return fingerprint(jittered(controller).train())
    except FAILURES:
        # Any real fault shows in training.
        return None


def is_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two fingerprints agree, allowing for another processor's rounding."""
    return bool(np.abs(first - second).max() <= 1e-6 * first[0])


def is_random_or_stateful(controller: Controller) -> bool:
    """Whether in training it draws random numbers or changes a buffer, as dropout or BatchNorm."""
    try:
        twin = copy.deepcopy(controller).train()
        before = [buffer.clone() for buffer in twin.state_dict().values()]
        with _repeatable(twin):
            drawn, x = torch.get_rng_state(), probe(twin, twin.states, MODERATE)
            twin.law()(x, twin.initial_memory(x))
            is_random = not torch.equal(drawn, torch.get_rng_state())
    except FAILURES:
        # To take it for one costs only time.
        return True
    return is_random or not all(map(torch.equal, before, twin.state_dict().values()))


def mixes_samples(controller: Controller) -> bool:
    """Whether the input for one state depends on the other states of a batch."""
    signals = probe(controller, controller.states + controller.memory_size, (0.01, 1.0, 100.0))

    def inputs(signal: Tensor) -> Tensor:
        with _repeatable(controller):
            return controller.law()(*signal.tensor_split([controller.states], dim=-1))[0][0]

    alone, together = inputs(signals[:1].repeat(3, 1, 1)), inputs(signals)
    return bool((alone - together).abs().max() > 1e-9 * alone.abs().max())


def furthest_heard(controller: Controller, system: System) -> float:
    """The most hops across which a change at one node is seen to move another, within a step.

    On a large graph only some nodes are changed, so the truth may be more.
    """
    sources = np.unique(np.linspace(0, system.nodes - 1, _SOURCES).astype(int))
    if system.nodes > 10_000:
        sources = sources[::16]
    signals = probe(controller, controller.states + controller.memory_size, [1.0] * len(sources))
    changed = signals.clone()
    changed[np.arange(len(sources)), sources] += 0.5

    def outputs(signal: Tensor) -> np.ndarray:
        with _repeatable(controller):
            u, memory = controller.law()(*signal.tensor_split([controller.states], dim=-1))
        return torch.cat([u, memory], dim=-1).numpy()

    before, after = outputs(signals), outputs(changed)
    moved = (np.abs(after - before) > 1e-9 * np.abs(before).max()).any(axis=2)
    hops = dijkstra(sp.csr_matrix(system.links.T), indices=sources, unweighted=True)
    return float(hops[moved].max(initial=0))
