"""Training starts nearer the operating point while most runs break a state bound."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from nonlinear_plants import QUICK, X_REST, X_SIZE, vessels

import graphlqr
from graphlqr.rollout.true_plant import TruePlant

BOTTOM, UPDATES = X_REST - 1.01 * X_SIZE, 40
STARTS = X_REST - X_SIZE * np.random.default_rng(0).uniform(0.97, 1, (200, 2))
SLOW_FEEDS = {"rate_limit": 1e-9}
"""No controller can then keep the vessels from running away through the bottom."""


def sizes_of_the_starts(monkeypatch, **keys):
    """For each training batch, and for each validation."""
    training, validation, outcome = [], [], TruePlant.outcome

    def watched(engine, stack, states, noise, horizon):
        size = np.linalg.norm(states.flatten(2).numpy() / X_SIZE)
        (training if torch.is_grad_enabled() else validation).append(size)
        return outcome(engine, stack, states, noise, horizon)

    data = {"train": 16, "batch_size": 16, "fresh": False, "validation": 8, "test": 2}
    keys = QUICK | keys | {"data": data, "horizon": 6, "controller": "sparse_gain"}
    module, data = graphlqr.lightning_parts(system=vessels(initial_states=STARTS), **keys)
    monkeypatch.setattr(TruePlant, "outcome", watched)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_epochs=UPDATES, accelerator="cpu", **quiet).fit(module, datamodule=data)
    assert len(training) == UPDATES and len(validation) > 2
    return np.array(training) / training[0], np.array(validation) / validation[0]


def test_the_starts_shrink_and_are_back_by_halfway(monkeypatch):
    plant = SLOW_FEEDS | {"state_min": BOTTOM}
    training, validation = sizes_of_the_starts(monkeypatch, plant=plant)
    assert training.min() < 0.9
    assert training[UPDATES // 2 :] == pytest.approx(1)
    assert validation == pytest.approx(1)


def test_general_constraints_leave_the_starts_alone(monkeypatch):
    keys = {"plant": SLOW_FEEDS, "constraints": lambda x, u: x - BOTTOM}
    training, _ = sizes_of_the_starts(monkeypatch, **keys)
    assert training == pytest.approx(1)
