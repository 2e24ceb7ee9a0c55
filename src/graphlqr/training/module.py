"""The LightningModule: a stack of controllers, each trained on its own rollout loss."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from graphlqr.config import Config
from graphlqr.controllers.base import Controller, is_ours
from graphlqr.controllers.probing import is_random_or_stateful
from graphlqr.errors import GraphlqrError
from graphlqr.imports import load
from graphlqr.loop.trajectory import Simulation
from graphlqr.rollout.engines import Engine
from graphlqr.rollout.stack import Stack
from graphlqr.rollout.true_plant import TruePlant
from graphlqr.training.bounded_loss import BoundedLoss
from graphlqr.training.data import Batch, InitialStates
from graphlqr.training.imitation import Imitation
from graphlqr.training.learner import rollout_length, updates_per_epoch
from graphlqr.training.optimizers import new_optimizer, new_scheduler
from graphlqr.training.penalties import Penalty
from graphlqr.wandb_keys import CURVES

CHECKPOINT_KEY, CHECKPOINT_FORMAT = "graphlqr", 1
_SHARPNESS = 50.0
_PER_OWNER = ("best_score", "best_cost", "best_update", "best_acceptable", "failed_updates")


class Member(nn.Module):
    """One realization, or one system of a family."""

    def __init__(
        self,
        controller: Controller,
        penalty: Penalty,
        model: nn.Module | None,
        law: Controller | None = None,
    ) -> None:
        super().__init__()
        self.controller, self.penalty, self.model = controller, penalty, model
        self.static = None if law is controller else law
        self.student: nn.Module | None = None

    @property
    def law(self) -> Controller:
        """What runs on the model: with sensors or delays, the controller's law at each node."""
        return self.controller if self.static is None else self.static

    def penalised(self) -> tuple[Tensor, Tensor]:
        return self.penalty(self.law if self.penalty.sees_loop else self.controller)


class ControllerModule(pl.LightningModule):
    """Wraps any controller.

    The loss is a sum over realizations and Adam acts entry by entry, so realizations do not
    interact; clipping, divergence and the best iterate are handled for each one alone. With
    ``trainer.family`` the members share one set of weights, whose loss is their mean.

    ``graphlqr.lightning_parts`` builds one. Callbacks can monitor ``train/cost`` and
    ``validation/cost``, which are medians over the stack, in typical sizes. A batch may also be a
    tensor of initial states in the system's own units, as a plain ``DataLoader`` gives.

    Args:
        config: The job's keys, with every open one decided.
        members: The controllers, each with its penalty.
        engine: The rollout that gives their costs.
        optima: If the members are variants of one plant, the optimal cost of each. They then share
            their weights, whose loss is the worst or the mean of the ratios to those.
    """

    data: InitialStates
    """Where the validation states and the noise come from, unless a Trainer is given others."""
    simulate: Callable[[Controller, np.ndarray], Simulation]
    """A float64 run on the system, in its own units."""

    def __init__(
        self,
        config: Config,
        members: Sequence[Member],
        engine: Engine,
        optima: Sequence[float] = (),
    ) -> None:
        super().__init__()
        self.optima = tuple(optima)
        self.config, self.options, self._members = config, config.trainer, tuple(members)
        self._engine, self._made_for = engine, ("cpu", int(self.options.precision))
        first = members[0].controller
        is_stateful = not is_ours(first) and is_random_or_stateful(first)
        self.stack = Stack(members, bool(self.options.family or optima), is_stateful)
        self.penalised = type(members[0].penalty) is not Penalty
        self.learning_rate = self.options.learning_rate
        self.updates = (self.options.max_epochs or 0) * updates_per_epoch(config)
        self.bounded_loss = BoundedLoss(self.options.loss == "log")
        self.imitation: Imitation | None = None
        self.curves: Logger | None = None
        """A logger that gets the curves directly."""
        self.install: Callable[[Controller], Controller] = lambda controller: controller
        self.origin: dict[str, Any] = {}
        """What ``load_from_checkpoint`` needs to build it again."""
        self._plateau: ReduceLROnPlateau | None = None
        self._is_fitting, self._resumed = False, dict[str, Any]()
        self._forget()

    def _forget(self) -> None:
        owners = len(self.stack.weights[0])
        self.best = self.stack.snapshot()
        self.best_score = np.full(owners, np.inf)
        self.best_cost = np.full(owners, np.nan)
        self.best_update = np.zeros(owners, int)
        self.best_acceptable = np.zeros(owners, bool)
        self.failed_updates = np.zeros(owners, int)
        self.history: list[np.ndarray] = []
        """For each validation: the update, the recent training cost and the validation cost."""
        self._recent: list[np.ndarray] = []

    def controller(self, member: int = 0) -> Controller:
        """In float64, and in the system's own units.

        During a fit, and after one that ended or was interrupted, it has the weights that
        validated best. After a checkpoint or a ``state_dict`` is loaded, it has those.
        """
        now = self.stack.snapshot()
        if self._is_fitting and self.history:
            self.stack.restore(self.best)
        self.stack.write_back()
        found = self.install(self._members[member].controller)
        if self._is_fitting:
            self.stack.restore(now)
        return found

    @property
    def engine(self) -> Engine:
        """The fastest for the device and the precision that Lightning has moved the weights to."""
        weight = self.stack.weights[0]
        place = weight.device.type, torch.finfo(weight.dtype).bits
        if place != self._made_for:
            self._engine, self._made_for = self._engine.moved(*place), place
            for index, member in enumerate(self._members):
                member.model = self._engine.model(index)
            self.stack.is_prepared = False
        return self._engine

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        if precision not in ("32-true", "64-true"):
            raise GraphlqrError(
                f"precision={precision} is refused: a rollout multiplies round-off at each step, "
                "and half precision cannot tell a mode at 0.999 from 1. Use 32-true or 64-true"
            )
        if precision == "64-true":
            self.to(torch.float64)

    def on_fit_start(self) -> None:
        if self._resumed:
            loop = self.trainer.fit_loop.epoch_loop
            self.data.counted_by_lightning = lambda: loop.batch_progress.current.ready
            torch.set_rng_state(self._resumed["generator"].cpu())
        elif not all(map(torch.equal, self._best_here(), self.stack.snapshot())):
            self._forget()
        self.best, self._is_fitting = self._best_here(), True

    def _best_here(self) -> list[Tensor]:
        return [best.to(now) for best, now in zip(self.best, self.stack.tensors(), strict=True)]

    def on_train_start(self) -> None:
        if self.options.warm_start and not self.global_step:
            self._validate_now()

    def configure_optimizers(self) -> Any:
        assert self.learning_rate is not None
        planned = self.trainer.estimated_stepping_batches
        self.updates = int(planned) if 0 < planned < math.inf else self.updates
        optimizer = new_optimizer(self.config, self.parameters(), self.learning_rate)
        scheduler = new_scheduler(self.config, optimizer, self.updates)
        if isinstance(scheduler, ReduceLROnPlateau):
            self._plateau, scheduler = scheduler, None
            if "plateau" in self._resumed:
                self._plateau.load_state_dict(self._resumed["plateau"])
        if scheduler is None:
            return optimizer
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def training_step(self, batch: Any, index: int) -> Tensor:
        batch = self._as_batch(batch, rollout_length(self.config))
        cost, loss, _ = self._losses(batch, self._horizon(), self.imitation)
        self._recent.append(cost.numpy(force=True))
        return loss.sum()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [weight.grad for weight in self.stack.weights if weight.grad is not None]
        norms = self.stack.gradient_norms()
        if limit := self.options.gradient_clip_val:
            scale = (limit / norms).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(scale.reshape(-1, *[1] * (gradient.ndim - 1)))
        failed = ~norms.isfinite()
        if failed.any():
            # An overflow would stay in Adam's moments for good: go back to the best weights.
            self.failed_updates += failed.numpy(force=True)
            for gradient in gradients:
                gradient[failed] = 0
            self.stack.restore(self.best, failed)

    def on_validation_epoch_start(self) -> None:
        self._validations: list[tuple[int, tuple[Tensor, ...]]] = []

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        # What is built on the first call lives on into training, which inference mode forbids.
        with torch.inference_mode(False), torch.no_grad():
            batch = self._as_batch(batch, self.config.steps, index)
            self._validations.append(
                (batch.states.shape[1], self._losses(batch, self.config.steps))
            )

    def on_validation_epoch_end(self) -> None:
        with torch.inference_mode(False):
            if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
                metrics = self._validated()
            else:
                metrics = {CURVES[1]: float(np.median(self._validation_means()[0]))}
        if self.trainer.loggers or self.curves is None:
            self.log_dict(metrics, batch_size=1, logger=None if self.curves is None else False)

    def _validation_means(self) -> list[np.ndarray]:
        """The cost and the loss, over the batches and the processes."""
        total = sum(count for count, _ in self._validations)
        means = (
            sum(values[part] * (count / total) for count, values in self._validations)
            for part in (0, 1)
        )
        return [self.trainer.strategy.reduce(m, reduce_op="mean").numpy(force=True) for m in means]

    @torch.no_grad()
    def _validated(self) -> dict[str, float]:
        costs, scores = self._validation_means()
        accepted = self._validations[-1][1][2].numpy(force=True)
        same_rank = accepted == self.best_acceptable
        better = np.isfinite(scores) & np.where(same_rank, scores < self.best_score, accepted)
        self.best_score[better], self.best_cost[better] = scores[better], costs[better]
        self.best_update[better], self.best_acceptable[better] = self.global_step, accepted[better]
        self.stack.keep(self.best, torch.from_numpy(better).to(self.device))
        if self._plateau is not None:
            self._plateau.step(float(np.median(scores)))

        with np.errstate(over="ignore", invalid="ignore"):
            recent = np.mean(self._recent or [costs], axis=0, dtype=float)
        self._recent.clear()
        self.history.append(np.stack([np.full(len(costs), self.global_step), recent, costs], 1))
        medians = np.median(np.nan_to_num(self.history[-1], nan=np.inf, posinf=np.inf), axis=0)
        metrics = dict(zip(("update", *CURVES), map(float, medians), strict=True))
        if self.curves is not None:
            self.curves.log_metrics(metrics, self.global_step)
        return metrics

    def _validate_now(self) -> None:
        """Outside Lightning's own schedule: before the first update, and after the last."""
        loaders = self.trainer.val_dataloaders or self.data.val_dataloader()
        was_training = self.training
        self.eval().on_validation_epoch_start()
        for loader in loaders if isinstance(loaders, list | tuple) else [loaders]:
            for index, batch in enumerate(loader):
                self.validation_step(move_data_to_device(batch, self.device), index)
        self.train(was_training)._validated()

    def on_train_end(self) -> None:
        if self._recent:
            self._validate_now()
        self._take_the_best()

    def on_fit_end(self) -> None:
        """A fit that is resumed at its end never starts to train."""
        if self._is_fitting:
            self._take_the_best()

    def _take_the_best(self) -> None:
        self.stack.restore(self.best)
        self.stack.write_back()
        self._is_fitting, self._resumed = False, {}

    def on_test_start(self) -> None:
        with torch.inference_mode(False):
            # Bound, since as an attribute the controller would enter the state_dict.
            self._simulated = partial(self.simulate, self.controller())

    on_predict_start = on_test_start

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> None:
        """Logs ``test/cost``: the mean cost of ``controller()``, in float64 and its own units."""
        costs = self.predict_step(batch, index).costs
        self.log("test/cost", float(costs.mean()), batch_size=len(costs), sync_dist=True)

    def predict_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Simulation:
        """The ``costs`` and the state ``norms`` of ``controller()`` from these initial states."""
        return self._simulated(self.data.in_own_units(batch))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Tensors and plain values alone, so that it loads with ``weights_only``."""
        kept: dict[str, Any] = {name: torch.tensor(getattr(self, name)) for name in _PER_OWNER}
        kept |= {"best": self.best, "generator": torch.get_rng_state()}
        kept["history"] = [torch.tensor(each) for each in self.history]
        kept["recent"] = [torch.tensor(each) for each in self._recent]
        kept |= {"data": self.data.state_dict(), "price": self.bounded_loss.state}
        if self._plateau is not None:
            kept["plateau"] = self._plateau.state_dict()
        if self.imitation is not None:
            kept["imitation"] = self.imitation.state_dict()
        checkpoint[CHECKPOINT_KEY] = {"format": CHECKPOINT_FORMAT, "origin": self.origin, **kept}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint.get(CHECKPOINT_KEY)
        if kept is None or self.trainer.state.fn != "fit":
            return
        for name in _PER_OWNER:
            setattr(self, name, kept[name].numpy(force=True).copy())
        self.best, self._resumed = [each.clone() for each in kept["best"]], kept
        self.history = [each.numpy(force=True) for each in kept["history"]]
        self._recent = [each.numpy(force=True) for each in kept["recent"]]
        self.data.load_state_dict(kept["data"])
        self.bounded_loss.state = kept.get("price", self.bounded_loss.state)
        if self.imitation is not None:
            self.imitation.load_state_dict(kept["imitation"])

    def load_state_dict(self, *arguments: Any, **options: Any) -> Any:
        """Whatever an interrupted fit had found gives way to what is loaded."""
        self._is_fitting = False
        return super().load_state_dict(*arguments, **options)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **options: Any
    ) -> "ControllerModule":
        """Build the module again, with the checkpoint's weights. Its DataModule is ``.data``.

        The file is read with ``weights_only``, and never imports code: import your own first.

        Args:
            checkpoint_path: A checkpoint of a module from ``lightning_parts``.
            map_location: Where to put the module. Default: the CPU.
            **options: ``strict``, as for ``load_state_dict``.
        """
        module = load("graphlqr.pipeline.lightning").from_checkpoint(checkpoint_path, **options)
        return module if map_location is None else module.to(map_location)

    def _as_batch(self, batch: Any, horizon: int, validation: int | None = None) -> Batch:
        if not isinstance(batch, Batch):
            batch = self.data.as_batch(batch, horizon, validation)
        return Batch(*(part.to(self.stack.weights[0]) for part in batch))

    def _losses(
        self, batch: Batch, horizon: int, imitation: Imitation | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The cost, the loss and whether the penalty accepts the weights, for each set of them."""
        if isinstance(self.engine, TruePlant):
            states = batch.states
            # A start moved towards the operating point keeps the bounds on each state, but may
            # break a general constraint, such as a distance between robots.
            if self.training and self.updates and self.engine.system.constraints is None:
                states = states * self.bounded_loss.start_scale(self._ramp())
            outcome = self.engine.outcome(self.stack, states, batch.noise, horizon)
            found = self.bounded_loss(outcome, self.training)
            cost, loss = (each[None].to(self.device) for each in found)
            if self.training and self.options.loss == "log":
                loss = loss + self.stack.map(lambda m: torch.as_tensor(m.controller.roughness()))
        else:
            if imitation is None:
                cost = self.engine.costs(self.stack, batch.states, batch.noise, horizon)
            else:
                cost = imitation.losses(self.stack, batch.states)
            if self.optima:
                cost = self._over_variants(cost).expand_as(cost)
            loss = cost.log() if self.options.loss == "log" else cost
        acceptable = torch.ones_like(cost, dtype=torch.bool)
        if self.penalised:
            term, acceptable = self.stack.map(Member.penalised)
            loss = loss + term
        if self.options.family or self.optima:
            return cost.mean()[None], loss.mean()[None], acceptable.all()[None]
        return cost, loss, acceptable

    def _over_variants(self, costs: Tensor) -> Tensor:
        """The worst or the mean ratio, times the nominal optimum. Training softens the worst."""
        scaled = costs * (self.optima[0] / costs.new_tensor(self.optima))
        if self.config.variants_aim == "mean":
            return scaled.mean()
        if not self.training:
            return scaled.max()
        return ((_SHARPNESS * scaled.log()).logsumexp(0) / _SHARPNESS).exp()

    def _horizon(self) -> int:
        """Grows geometrically from ``first_horizon`` to the full one over half the updates."""
        first, full = self.options.first_horizon, rollout_length(self.config)
        if first is None or first >= full:
            return full
        return round(first * math.pow(full / first, self._ramp()))

    def _ramp(self) -> float:
        """Rises from 0 to 1 over the first half of the updates, and stays there."""
        return min(1.0, 2 * self.global_step / self.updates)
