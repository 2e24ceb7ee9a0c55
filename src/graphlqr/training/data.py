"""The DataModule: initial states, sampled for each realization from its own streams."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from graphlqr.config import Config
from graphlqr.plants.plant import draw_noise
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states
from graphlqr.training.learner import Source, rollout_length, updates_per_epoch


class Batch(NamedTuple):
    states: Tensor
    """(stack, batch, *state_shape)"""
    noise: Tensor
    """(stack, steps, 2, batch, states), with no steps for a noise-free plant."""


class InitialStates(pl.LightningDataModule):
    """The initial states and the noise of each batch. ``graphlqr.lightning_parts`` builds one.

    Under DDP every process draws the same batch and keeps its own share of it.

    Args:
        config: The job's keys, of which ``data`` sets the counts and ``seed`` the draws.
        sources: The system and the realization of each member of the stack.
    """

    def __init__(self, config: Config, sources: Sequence[Source]) -> None:
        super().__init__()
        self.config, self.sources = config, sources
        self.dtype = np.float32 if config.trainer.precision == 32 else np.float64
        self.epoch = 0
        self.pool = self._states(Stream.TRAIN)
        self.shufflers = self._generators(Stream.BATCHES)
        self.noises = self._generators(Stream.TRAIN_NOISE)
        self.validation = self._batch(self._states(Stream.VALIDATION), config.steps)

    def train_dataloader(self) -> "Epoch":
        return Epoch(self)

    def val_dataloader(self) -> "Once":
        return Once(self.share(self.validation))

    def batches(self) -> Iterator[Batch]:
        data = self.config.data
        if data.fresh and self.epoch:
            self.pool = self._states(Stream.TRAIN)
        self.epoch += 1
        order = np.stack([rng.permutation(data.train) for rng in self.shufflers])
        members = np.arange(len(order))[:, None]
        for start in range(0, data.train, data.batch_size):
            states = self.pool[members, order[:, start:][:, : data.batch_size]]
            yield self.share(self._batch(states, rollout_length(self.config)))

    def share(self, batch: Batch) -> Batch:
        if self.trainer is None or self.trainer.world_size == 1:
            return batch
        own = slice(self.trainer.global_rank, None, self.trainer.world_size)
        return Batch(batch.states[:, own], batch.noise[:, :, :, own])

    def _generators(self, stream: Stream) -> list[np.random.Generator]:
        return [generator(self.config.seed, s.realization, stream, s.member) for s in self.sources]

    def _states(self, split: Stream) -> np.ndarray:
        data, seed = self.config.data, self.config.seed

        def drawn(source: Source) -> np.ndarray:
            system, realization, member, origin = source
            states = initial_states(
                origin or system, data, seed, realization, split, member, self.epoch
            )
            if origin is None or origin is system:
                return states
            return np.pad(
                states.reshape(len(states), -1), ((0, 0), (0, system.order - origin.order))
            )

        return np.stack([drawn(source) for source in self.sources], dtype=self.dtype)

    def _batch(self, states: np.ndarray, horizon: int) -> Batch:
        first, (stack, batch) = self.sources[0].system, states.shape[:2]
        if not first.is_noisy:
            return Batch(torch.from_numpy(states), torch.empty(stack, 0, 2, batch, 0))
        # Graphs differ in the signals that their nodes read, and no noise is added to those.
        width = max(first.order, 0 if first.measurement_noise is None else first.outputs)
        noise = np.empty((stack, horizon - 1, 2, batch, width), self.dtype)
        for own, source, rng in zip(noise, self.sources, self.noises, strict=True):
            own[:] = draw_noise(source.system, rng, horizon, batch)[..., :width]
        return Batch(torch.from_numpy(states), torch.from_numpy(noise))


# Plain iterables, not DataLoaders: a batch is one indexing operation, and a DataLoader's worker
# processes crash under the joblib launcher.
class Epoch:
    def __init__(self, data: InitialStates) -> None:
        self.data = data

    def __len__(self) -> int:
        return updates_per_epoch(self.data.config)

    def __iter__(self) -> Iterator[Batch]:
        return self.data.batches()


class Once:
    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch
