"""The base of a user's own distributed controller: two torch functions, which are traced."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import ANY_NETWORK, Controller
from graphlqr.controllers.forms import is_altered, starts_at_rest
from graphlqr.controllers.stored_program import PROGRAM, encoded, features_on
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.passing import Functions, Links, Passing, Round
from graphlqr.programs.program import Program
from graphlqr.programs.recording import Untraceable
from graphlqr.programs.tracing import trace
from graphlqr.systems.system import System

_FEATURES = ("node_features", "link_features")
_WORKED_OUT = ("hops", "messages", "nonlinearity", "is_linear", "design_note")


class _Traced(NamedTuple):
    rounds: tuple[Round, ...] | None
    sent: list[int]
    """How many numbers cross a link in each round."""
    obstacle: str | None
    """What could not be traced. If there are ``rounds``, it happens only in training."""


class _Free:
    """Hides an inherited attribute, so that a subclass may use its name."""

    def __get__(self, instance: object, owner: type) -> Any:
        raise AttributeError


class NodeController(Controller):
    """A distributed controller, given by what a node makes of its neighbours' signals:

        u_i = update(x_i, Σ_j message(x_i, x_j, S[i, j])).

    Write the two in ordinary torch, acting on the last axis alone. They are traced into a program,
    from which come the compiled rollout, sensors, delays, lost packets, proofs and exports.

    Either may also take these keywords:

    - ``round``, from 0. With several ``rounds``, each ``update`` gives the next round's signal.
    - ``node``, the listener's row of ``self.node_features``, (N, K).
    - ``link``, for ``message``: the link's row of ``self.link_features``, (links, K), in the order
      of ``self.links.listeners`` and ``self.links.speakers``.

    Features that are an ``nn.Parameter`` are weights of each node's or link's own. With
    ``memory_size = M``, a node's first signal ends with its memory, and the last ``update`` gives
    its inputs and then its next memory.

    Args:
        system: The plant that it is made for. ``self.states`` is F, and ``self.inputs`` is G.
    """

    transfers, by_kind, supports = True, True, ANY_NETWORK
    rounds: int = 1
    """How many times in a step the nodes exchange messages."""
    node_features: Tensor
    link_features: Tensor
    gain: Any = _Free()

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.links, self._exact_features = Links(system.S), dict[str, np.ndarray]()
        self.node_features = torch.zeros(self.nodes, 0, dtype=torch.float64)
        self.link_features = torch.zeros(len(self.links), 0, dtype=torch.float64)

    def __setattr__(self, name: str, value: Any) -> None:
        """Features that are not trained describe the system, so they are not among the weights."""
        is_layer = isinstance(value, nn.Module | nn.Parameter)
        is_taken = hasattr(NodeController, name) or name in ("inputs", "nodes", "states", "layout")
        if (
            name in _WORKED_OUT
            or (is_layer and is_taken)
            or (name == "links" and hasattr(self, name))
        ):
            raise GraphlqrError(
                f"self.{name} means something to a NodeController; use another name"
            )
        if name in _FEATURES and not isinstance(value, nn.Parameter):
            self.register_buffer(name, torch.as_tensor(value).double(), persistent=False)
            # Training may round the buffer, and a run stores this.
            self._exact_features[name] = getattr(self, name).numpy(force=True)
        else:
            super().__setattr__(name, value)

    def message(self, own: Tensor, other: Tensor, weight: Tensor) -> Tensor:
        """What a node makes of one link: (..., F), (..., F) and (..., 1) → (..., M).

        Args:
            own: The listener's signal.
            other: The speaker's.
            weight: ``S[listener, speaker]``.
        """
        raise GraphlqrError(f"{type(self).__name__} must define message(own, other, weight)")

    def update(self, own: Tensor, received: Tensor) -> Tensor:
        """A node's inputs: (..., F) and (..., M) → (..., G).

        Args:
            own: The node's signal.
            received: The sum of its messages.
        """
        raise GraphlqrError(f"{type(self).__name__} must define update(own, received)")

    def forward(self, x: Tensor) -> Tensor:
        return self._outputs(torch.cat([x, self.initial_memory(x)], dim=-1))[..., : self.inputs]

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if not self.memory_size:
            return self(x), memory
        outputs = self._outputs(torch.cat([x, memory], dim=-1))
        return outputs[..., : self.inputs], outputs[..., self.inputs :]

    def _outputs(self, signal: Tensor) -> Tensor:
        links = self.links
        plain = {"node": self.node_features, "link": self.link_features, "weight": links.weights}
        features = {name: f.to(signal).expand(signal.shape[0], -1, -1) for name, f in plain.items()}
        for index in range(self.rounds):
            heard = signal.index_select(1, links.speakers)
            signal = links.one_round(self._functions(index), signal, heard, features)
        return signal

    def _functions(self, index: int) -> Functions:
        """``message`` and ``update`` of a round, as functions of all that they might take."""
        return [
            partial(_called, self.message, ("own", "other", "weight"), index),
            partial(_called, self.update, ("own", "received"), index),
        ]

    def structure(self) -> NodeLaw | None:
        if (rounds := self._traced.rounds) is None:
            return None
        features = self.node_features, self.link_features
        passing = Passing(rounds, _tensors(self), self.links, *features)
        if self.training and not self.trains_as_it_runs:
            passing = replace(passing, stand_in=self._on_what_is_sent)
        return NodeLaw(nonlinearity=self.nonlinearity, passing=passing, memory=self.memory_size)

    def _on_what_is_sent(self, index: int, sent: tuple[int, ...]) -> Functions:
        """The user's own functions, to be called as the programs are."""
        message, update = self._functions(index)

        def widened(given: Mapping[str, Tensor]) -> dict[str, Tensor]:
            found = {name: x.expand(len(given["own"]), -1, -1) for name, x in given.items()}
            if "other" in found:
                columns = torch.tensor(sent, device=found["own"].device)
                found["other"] = torch.zeros_like(found["own"]).index_copy(
                    2, columns, given["other"]
                )
            return found

        return [lambda given: message(widened(given)), lambda given: update(widened(given))]

    def retrace(self) -> bool:
        before = vars(self).pop("_traced", None)
        vars(self).pop("is_linear", None)
        return before is not None and before != self._traced

    @property
    def hops(self) -> int:  # type: ignore[override]
        return self.rounds

    @property
    def messages(self) -> int:  # type: ignore[override]
        return len(self.links) * sum(self._traced.sent)

    @cached_property
    def is_linear(self) -> bool:  # type: ignore[override]
        rounds = self._traced.rounds
        return rounds is not None and all(each.is_linear for each in rounds)

    @property
    def nonlinearity(self) -> str:  # type: ignore[override]
        return "identity" if self.is_linear else "program"

    @property
    def untraced(self) -> str | None:  # type: ignore[override]
        return self._traced.obstacle if self._traced.rounds is None else None

    @property
    def trains_as_it_runs(self) -> bool:  # type: ignore[override]
        return self._traced.obstacle is None

    @property
    def design_note(self) -> str | None:  # type: ignore[override]
        if (obstacle := self._traced.obstacle) is None:
            return None
        note = f"{type(self).__name__} trains on the plain rollout, since it uses {obstacle}"
        if self.untraced:
            note += ". For the same reason it gets no late links, proof or node export"
        return note

    def stacking_shape(self) -> tuple[object, ...]:
        return *super().stacking_shape(), self._traced.rounds

    def weights(self) -> dict[str, np.ndarray]:
        """With them come the program, and the graph and features that it ran on."""
        weights = self._exact_features | super().weights()
        weights["links"] = np.stack(self.links.ends()[:2])
        if (rounds := self._traced.rounds) is not None:
            weights[PROGRAM] = encoded(rounds, self)
        return weights

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        """On the stored graph the features are the stored ones. On another, they stay its own."""
        own = {
            k: values for k, values in weights.items() if k not in (PROGRAM, "links", *_FEATURES)
        }
        stored = features_on(weights, self.links) if "links" in weights else weights
        for name in _FEATURES:
            is_trained = isinstance(getattr(self, name), nn.Parameter)
            if is_trained and stored is None:
                raise GraphlqrError(
                    f"{type(self).__name__}.{name} was trained for another graph than this one"
                )
            if stored is None or name not in stored:
                continue
            if is_trained:
                own[name] = stored[name]
            elif stored[name].shape == getattr(self, name).shape:
                setattr(self, name, torch.tensor(stored[name]))
            else:
                raise GraphlqrError(f"the stored {name} do not fit this {type(self).__name__}")
        super().load_weights(own)

    @cached_property
    def _traced(self) -> _Traced:
        # A copy is traced, since tracing changes weights and modes. It draws from no generator.
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            twin = copy.deepcopy(self).to("cpu", torch.float64).eval()
            for tensor in _tensors(twin).values():
                tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
            arguments, foreign = twin._arguments(), list(_tensors(self).values())
            try:
                is_overridden = type(self)._outputs is not NodeController._outputs
                if is_overridden or is_altered(twin) or not starts_at_rest(twin):
                    raise Untraceable(
                        "a hook, or a forward, step, __call__ or initial_memory of its own"
                    )
                rounds = twin._rounds(arguments, foreign)
            except Untraceable as error:
                return _Traced(None, [message["other"] for message, _ in arguments], str(error))
            obstacle = None
            try:
                if twin.train()._rounds(arguments, foreign) != rounds:
                    obstacle = "another function in training"
            except Untraceable as error:
                obstacle = str(error)
            except ValueError:
                # This is how BatchNorm refuses the single row that is traced.
                obstacle = "statistics of the batch, as BatchNorm does"
        return _Traced(rounds, [len(each.sent) for each in rounds], obstacle)

    @torch.no_grad()
    def _arguments(self) -> list[tuple[dict[str, int], dict[str, int]]]:
        """For each round, the widths of the arguments of ``message`` and of ``update``."""
        name = type(self).__name__
        if self.rounds < 1:
            raise GraphlqrError(f"{name}.rounds must be at least 1")
        for key, count in zip(_FEATURES, (self.nodes, len(self.links)), strict=True):
            if len(shape := tuple(getattr(self, key).shape)) != 2 or shape[0] != count:
                raise GraphlqrError(f"{name}.{key} must have shape ({count}, K), not {shape}")
        found, own = [], self.states + self.memory_size
        node, link = self.node_features.shape[1], self.link_features.shape[1]
        for index in range(self.rounds):
            message, update = self._functions(index)
            of_message = {"own": own, "other": own, "weight": 1, "node": node, "link": link}
            received = _result_width(message, of_message, f"{name}.message")
            of_update = {"own": own, "received": received, "node": node}
            found.append((of_message, of_update))
            own = _result_width(update, of_update, f"{name}.update")
        if own != self.inputs + self.memory_size:
            memory = f" and {self.memory_size} of memory" if self.memory_size else ""
            raise GraphlqrError(
                f"{name}.update gives {own} numbers for each node, but it must give "
                f"self.inputs = {self.inputs}{memory}"
            )
        return found

    def _rounds(
        self, arguments: list[tuple[dict[str, int], dict[str, int]]], foreign: list[Tensor]
    ) -> tuple[Round, ...]:
        def traced(function: Any, widths: dict[str, int]) -> tuple[Program, list[int]]:
            return trace(function, widths, _tensors(self), "other", foreign)

        rounds = []
        for index, widths in enumerate(arguments):
            (message, sent), (update, _) = map(traced, self._functions(index), widths)
            rounds.append(Round(message, update, tuple(sent)))
        return tuple(rounds)


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    """What a program may read by name. Any other tensor becomes a constant in it."""
    stored = module.state_dict(keep_vars=True)
    return {name: each for name, each in stored.items() if each.is_floating_point()}


def _called(
    method: Callable[..., Tensor],
    required: tuple[str, ...],
    index: int,
    given: Mapping[str, Tensor],
) -> Tensor:
    # With a row for each link or node, layers that take only matrices work too.
    leading = given["own"].shape[:-1]
    given = {name: x.flatten(0, -2) for name, x in given.items()}
    offered = {"round": index, **given}
    wanted = (
        inspect.signature(method).parameters.keys() & {"round", "node", "link"} & offered.keys()
    )
    result = method(*(given[name] for name in required), **{name: offered[name] for name in wanted})
    if not isinstance(result, Tensor) or result.shape[:-1] != given["own"].shape[:-1]:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"it must keep the leading axes, but for {len(given['own'])} rows it gave {found}"
        )
    return result.reshape(*leading, result.shape[-1])


def _result_width(function: Callable[..., Tensor], widths: dict[str, int], name: str) -> int:
    given = {key: torch.rand(2, 3, width, dtype=torch.float64) for key, width in widths.items()}
    shapes = ", ".join(f"{key} (..., {width})" for key, width in widths.items() if width)
    try:
        result = function(given)
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise GraphlqrError(f"{name} fails on {shapes}: {error}") from error
    if not result.shape[-1]:
        raise GraphlqrError(f"{name} must give at least one number")
    return result.shape[-1]
