"""The DataModule: initial states, sampled for each realization from its own streams."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.plants.plant import draw_noise, scenarios_for
from graphlqr.problem import Problem
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states
from graphlqr.systems.system import from_rest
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
        self.problem: Problem | None = None
        """The one whose units a user's own states are in."""
        self.counted_by_lightning: Callable[[], int] = lambda: 0
        """The batches that a Trainer takes to be done in this epoch."""
        self.epoch, self.given = 0, 0
        """The epochs that have begun, and the batches that the last of them has given."""
        first = (sources[0].system, config.data, config.seed, sources[0].realization)
        self.scenarios = {
            split: scenarios_for(split, *first) for split in (Stream.TRAIN, Stream.VALIDATION)
        }
        self.pool = self._states(Stream.TRAIN)
        self.shufflers = self._generators(Stream.BATCHES)
        self.noises = self._generators(Stream.TRAIN_NOISE)
        self.validation = self._batch(
            self._states(Stream.VALIDATION), config.steps, self.noises, Stream.VALIDATION
        )
        self.order, self._is_resumed = np.zeros((len(sources), 0), int), False

    def train_dataloader(self) -> "Epoch":
        return Epoch(self)

    def val_dataloader(self) -> "Once":
        return Once(self.share(self.validation))

    def test_dataloader(self) -> "Once":
        """The run's test states, in the system's own units."""
        assert self.problem is not None
        where = self.config.seed, self.sources[0].realization, Stream.TEST
        states = initial_states(system := self.problem.system, self.config.data, *where)
        return Once(torch.tensor(states + system.rest.x.reshape(states.shape[1:])))

    predict_dataloader = test_dataloader

    def batches(self) -> Iterator[Batch]:
        """A new epoch, or the rest of one that a checkpoint was taken in."""
        data, length = self.config.data, updates_per_epoch(self.config)
        # Under max_steps, Lightning resumes inside an epoch even if that has no batch left.
        is_inside = 0 < self.given < length or self.counted_by_lightning() >= length
        if not (self._is_resumed and is_inside):
            if data.fresh and self.epoch:
                self.pool = self._states(Stream.TRAIN, self.epoch)
            self.epoch, self.given = self.epoch + 1, 0
            self.order = np.stack([rng.permutation(data.train) for rng in self.shufflers])
        self._is_resumed, members = False, np.arange(len(self.order))[:, None]
        while self.given < length:
            chosen = self.order[:, self.given * data.batch_size :][:, : data.batch_size]
            self.given += 1
            states = self.pool[members, chosen]
            yield self.share(self._batch(states, rollout_length(self.config), self.noises))

    def state_dict(self) -> dict[str, Any]:
        # As text, since the generators' integers are longer than a checkpoint may hold.
        states = json.dumps([rng.bit_generator.state for rng in (*self.shufflers, *self.noises)])
        counts = {"epoch": self.epoch, "given": self.given}
        return {**counts, "order": torch.tensor(self.order), "generators": states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.epoch, self.given, self._is_resumed = state["epoch"], state["given"], True
        self.order = state["order"].numpy(force=True)
        generators = (*self.shufflers, *self.noises)
        for rng, stored in zip(generators, json.loads(state["generators"]), strict=True):
            rng.bit_generator.state = stored
        if self.config.data.fresh:
            self.pool = self._states(Stream.TRAIN, max(0, self.epoch - 1))

    def in_own_units(self, batch: Any) -> np.ndarray:
        """What a plain DataLoader gives, as flat initial states from the operating point."""
        if isinstance(batch, list | tuple) and len(batch) == 1:
            (batch,) = batch
        if self.problem is None or not isinstance(batch, Tensor | np.ndarray):
            raise GraphlqrError(
                "a batch must be one tensor of initial states, (batch, states) or (batch, N, F), "
                f"and not this {type(batch).__name__}"
            )
        states = torch.as_tensor(batch).numpy(force=True).astype(float)
        return from_rest(states, self.problem.system)

    def as_batch(self, batch: Any, horizon: int, validation: int | None) -> Batch:
        """The same for training. The batch numbered ``validation`` always gets the same noise."""
        states, system = self.in_own_units(batch), self.sources[0].system
        if len(self.sources) > 1:
            raise GraphlqrError("trainer.family draws its own states, and takes no DataLoader")
        assert self.problem is not None
        scaled = self.problem.frame.x.inward(states) if system.is_linear_quadratic else states
        padded = np.pad(scaled, ((0, 0), (0, system.order - scaled.shape[1])))
        noises, split = self.noises, Stream.TRAIN
        if validation is not None:
            where = self.config.seed, self.sources[0].realization, Stream.VALIDATION_NOISE
            noises, split = [generator(*where, validation)], Stream.VALIDATION
        return self._batch(padded.reshape(1, -1, *system.state_shape), horizon, noises, split)

    def share(self, batch: Batch) -> Batch:
        if self.trainer is None or self.trainer.world_size == 1:
            return batch
        own = slice(self.trainer.global_rank, None, self.trainer.world_size)
        return Batch(batch.states[:, own], batch.noise[:, :, :, own])

    def _generators(self, stream: Stream) -> list[np.random.Generator]:
        return [generator(self.config.seed, s.realization, stream, s.member) for s in self.sources]

    def _states(self, split: Stream, epoch: int = 0) -> np.ndarray:
        """Flat and padded with zeros, where delays add states or the systems differ in size."""
        data, seed = self.config.data, self.config.seed
        order = max(source.system.order for source in self.sources)
        is_mixed = len({(s.system.nodes, s.system.order) for s in self.sources}) > 1

        def drawn(source: Source) -> np.ndarray:
            where = (seed, source.realization, split, source.member, epoch)
            states = initial_states(source.drawn_on, data, *where)
            if source.drawn_on is source.system and not is_mixed:
                return states
            flat = states.reshape(len(states), -1)
            return np.pad(flat, ((0, 0), (0, order - flat.shape[1])))

        return np.stack([drawn(source) for source in self.sources], dtype=self.dtype)

    def _batch(
        self,
        states: np.ndarray,
        horizon: int,
        noises: Sequence[np.random.Generator],
        split: Stream = Stream.TRAIN,
    ) -> Batch:
        systems, (stack, batch) = [source.system for source in self.sources], states.shape[:2]
        if not systems[0].is_linear_quadratic:
            drawn = draw_noise(systems[0], noises[0], horizon, batch, self.scenarios[split])
            return Batch(torch.from_numpy(states), torch.from_numpy(drawn[None].astype(self.dtype)))
        if not systems[0].is_noisy:
            return Batch(torch.from_numpy(states), torch.empty(stack, 0, 2, batch, 0))
        # Graphs differ in the signals that their nodes read, and no noise is added to those.
        widths = [max(s.order, 0 if s.measurement_noise is None else s.outputs) for s in systems]
        noise = np.zeros((stack, horizon - 1, 2, batch, max(widths)), self.dtype)
        for own, system, width, rng in zip(noise, systems, widths, noises, strict=True):
            own[..., :width] = draw_noise(system, rng, horizon, batch)[..., :width]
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
    def __init__(self, batch: Batch | Tensor) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch | Tensor]:
        yield self.batch
