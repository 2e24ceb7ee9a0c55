"""The LightningModule: a stack of controllers, each trained on its own rollout loss."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger, WandbLogger
from torch import Tensor, nn

from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.rollout.engines import Engine
from graphlqr.rollout.stack import Stack
from graphlqr.training.data import Batch
from graphlqr.training.learner import rollout_length, updates_per_epoch
from graphlqr.training.penalties import Penalty
from graphlqr.wandb_keys import CURVES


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
    ``validation/cost``, which are medians over the stack, in typical sizes.

    Args:
        config: The job's keys, with every open one decided.
        members: The controllers, each with its penalty.
        engine: The rollout that gives their costs.
    """

    def __init__(self, config: Config, members: Sequence[Member], engine: Engine) -> None:
        super().__init__()
        self.config, self.options, self.engine = config, config.trainer, engine
        self.stack = Stack(members, shared=bool(self.options.family))
        self.penalised = type(members[0].penalty) is not Penalty
        self.updates = (self.options.max_epochs or 0) * updates_per_epoch(config)
        owners = len(self.stack.weights[0])
        self.best_score = np.full(owners, np.inf)
        self.best_cost = np.full(owners, np.nan)
        self.best_update = np.zeros(owners, int)
        self.best_acceptable = np.zeros(owners, bool)
        self.failed_updates = np.zeros(owners, int)
        self.history: list[np.ndarray] = []
        """For each validation: the update, the recent training cost and the validation cost."""
        self._recent: list[np.ndarray] = []
        self.curves: Logger | None = None
        """A logger that gets the curves directly."""
        self.install: Callable[[Controller], Controller] = lambda controller: controller
        self._members = tuple(members)

    def controller(self, member: int = 0) -> Controller:
        """After a fit, the one that validated best: in float64, and in the system's own units."""
        return self.install(self._members[member].controller)

    def on_fit_start(self) -> None:
        self.stack.prepare()
        self.best = [weight.detach().clone() for weight in self.stack.weights]

    def on_train_start(self) -> None:
        if self.options.warm_start:
            self._validate_now()

    def configure_optimizers(self) -> Any:
        assert self.options.learning_rate is not None
        steps, epochs = self.trainer.max_steps, self.trainer.max_epochs or 0
        planned = [steps, epochs * updates_per_epoch(self.config)]
        self.updates = min((count for count in planned if count > 0), default=self.updates)
        adam = torch.optim.Adam(self.parameters(), self.options.learning_rate, self.options.betas)
        if self.options.schedule == "constant":
            return adam
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.updates)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def training_step(self, batch: Batch, index: int) -> Tensor:
        cost, loss, _ = self._losses(batch, self._horizon())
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
            for weight, best in zip(self.stack.weights, self.best, strict=True):
                weight.data[failed] = best[failed]

    def validation_step(self, batch: Batch, index: int) -> None:
        # What is built on the first call lives on into training, which inference mode forbids.
        with torch.inference_mode(False), torch.no_grad():
            if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
                metrics = self._validated(batch)
            else:
                costs = self._losses(batch, self.config.steps)[0]
                metrics = {CURVES[1]: float(costs.median())}
        if self.trainer.loggers or self.curves is None:
            self.log_dict(metrics, batch_size=1, logger=self.curves is None and bool(self.logger))

    def _validated(self, batch: Batch) -> dict[str, float]:
        cost, loss, acceptable = self._losses(batch, self.config.steps)
        costs, scores = (self._across_processes(value) for value in (cost, loss))
        accepted = acceptable.numpy(force=True)
        same_rank = accepted == self.best_acceptable
        better = np.isfinite(scores) & np.where(same_rank, scores < self.best_score, accepted)
        self.best_score[better], self.best_cost[better] = scores[better], costs[better]
        self.best_update[better], self.best_acceptable[better] = self.global_step, accepted[better]
        chosen = torch.from_numpy(better).to(self.device)
        for weight, best in zip(self.stack.weights, self.best, strict=True):
            best[chosen] = weight[chosen]

        with np.errstate(over="ignore", invalid="ignore"):
            recent = np.mean(self._recent or [costs], axis=0, dtype=float)
        self._recent.clear()
        self.history.append(np.stack([np.full(len(costs), self.global_step), recent, costs], 1))
        medians = np.median(np.nan_to_num(self.history[-1], nan=np.inf, posinf=np.inf), axis=0)
        metrics = dict(zip(("update", *CURVES), map(float, medians), strict=True))
        if self.curves is not None:
            # W&B counts its own steps, which go on from one fit of a job to the next.
            step = None if isinstance(self.curves, WandbLogger) else self.global_step
            self.curves.log_metrics(metrics, step)
        return metrics

    def on_train_end(self) -> None:
        if self._recent:
            self._validate_now()
        with torch.no_grad():
            for weight, best in zip(self.stack.weights, self.best, strict=True):
                weight.copy_(best)
        self.stack.write_back()

    @torch.no_grad()
    def _validate_now(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        batch = data.share(data.validation)
        self._validated(Batch(*(part.to(self.device) for part in batch)))

    def _losses(self, batch: Batch, horizon: int) -> tuple[Tensor, Tensor, Tensor]:
        """The cost, the loss and whether the penalty accepts the weights, for each set of them."""
        cost = self.engine.costs(self.stack, batch.states, batch.noise, horizon)
        loss = cost.log() if self.options.loss == "log" else cost
        acceptable = torch.ones_like(cost, dtype=torch.bool)
        if self.penalised:
            term, acceptable = self.stack.map(Member.penalised)
            loss = loss + term
        if self.options.family:
            return cost.mean()[None], loss.mean()[None], acceptable.all()[None]
        return cost, loss, acceptable

    def _horizon(self) -> int:
        """Grows geometrically from ``first_horizon`` to the full one over half the updates."""
        first, full = self.options.first_horizon, rollout_length(self.config)
        if first is None or first >= full:
            return full
        progress = min(1.0, 2 * self.global_step / self.updates)
        return round(first * math.pow(full / first, progress))

    def _across_processes(self, value: Tensor) -> np.ndarray:
        return self.trainer.strategy.reduce(value.clone(), reduce_op="mean").numpy(force=True)
