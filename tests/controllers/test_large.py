"""What the controllers on pairs do on large plants, and the late GRNN."""

import numpy as np
import pytest
import scipy.linalg
import torch
from builders import by_default, chain, controller

from graphlqr import progress
from graphlqr.design import local_lqr
from graphlqr.laws import relay
from graphlqr.numerics.linalg import dense
from graphlqr.sources.district import district
from graphlqr.sources.grid.model import grid
from graphlqr.threads import using

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")


def test_a_neighbourhood_that_is_everything_gives_the_lqr_gain():
    system = district(np.random.default_rng(0), nodes=12, neighbours=3)
    _, A, B, Q, R = map(dense, system.matrices())
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    made = controller("model_aware", system, hops=12, lookahead=2000).double()
    found = made.as_matrix(made.gains()).detach().numpy()
    assert np.allclose(found, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), atol=1e-9)


def test_batches_and_threads_change_no_local_gain(monkeypatch):
    def found(threads):
        with using(threads):
            return local_lqr.local_gains(district(np.random.default_rng(0), nodes=80), 2, 20)

    together = found(1)
    assert np.array_equal(found(2), together)
    monkeypatch.setattr(local_lqr, "_BATCH_NUMBERS", 1)
    assert np.allclose(found(1), together, atol=1e-12)


def test_a_factorised_grid_gets_the_local_gains_of_the_exact_one():
    exact, sparse = (local_lqr.local_gains(grid(step=step), 1, 20) for step in ("exact", "sparse"))
    assert np.abs(sparse - exact).max() < 0.01 * np.abs(exact).max()


def test_a_long_simulation_mixes_as_training_does(monkeypatch):
    monkeypatch.setattr(relay, "SPARSE_GAIN_FROM", 0)
    made = controller("link_gnn", chain(), scale=0.3)
    x = torch.randn(3, 9, 1, dtype=torch.float64)
    with torch.inference_mode():
        fast = made(x)
    assert torch.allclose(fast, made(x).detach(), atol=1e-12)


def test_a_large_sparse_gain_starts_from_local_models_and_shows_its_progress(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    keys = {"data": {"train": 40, "validation": 10, "test": 3}, "certificate": {"enabled": False}}
    trainer = {"max_epochs": 1, "enable_progress_bar": True}
    system, gain = {"name": "district", "nodes": 2100}, {"name": "sparse_gain", "hops": 1}
    row = by_default(tmp_path, system, gain, trainer=trainer, **keys).results.iloc[0]
    assert row["engine"] == "fused" and 1 < row["normalized_cost"] < 1.01
    shown = capsys.readouterr().err
    assert all(step in shown for step in ("local models", "the optimum", "testing and proving"))


def test_a_late_grnn_hears_only_what_its_neighbours_knew_a_step_ago():
    system = chain()
    made = controller("grnn", system, scale=0.3, late=True)
    x, z = (torch.randn(9, width, dtype=torch.float64) for width in (1, 4))
    (own, heard), S = made.hidden, torch.from_numpy(system.S)
    wanted = torch.tanh(x @ own[:1] + z @ own[1:] + S @ z @ heard[1:])
    u, memory = made.step(x[None], z[None])
    assert torch.allclose(memory[0], wanted) and torch.allclose(u[0], wanted @ made.readout)
    assert made.messages == 16 * 4
