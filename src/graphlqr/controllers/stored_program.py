"""A ``NodeController`` as a run stores it, which needs none of its author's code."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import ANY_NETWORK, Controller
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.passing import Links, Passing, Round
from graphlqr.programs.program import Program
from graphlqr.systems.system import System

PROGRAM = "program"
"""The key under which a controller's weights hold it, as the bytes of a JSON text."""
_FORMAT = 1


class Stored(NamedTuple):
    rounds: tuple[Round, ...]
    memory: int
    by_kind: bool
    parameters: int
    name: str


def encoded(rounds: tuple[Round, ...], controller: Controller) -> np.ndarray:
    content = {
        "format": _FORMAT,
        "name": type(controller).__name__,
        "memory": controller.memory_size,
        "by_kind": controller.by_kind,
        "parameters": controller.parameter_count(),
        "rounds": [each.as_data() for each in rounds],
    }
    return np.frombuffer(json.dumps(content).encode(), np.uint8).copy()


def decoded(weights: Mapping[str, np.ndarray]) -> Stored:
    try:
        content = json.loads(weights[PROGRAM].tobytes())
        if content["format"] > _FORMAT:
            raise GraphlqrError(
                f"the stored program has format {content['format']}; upgrade graphlqr"
            )
        rounds = tuple(map(Round.from_data, content["rounds"]))
        counts = int(content["memory"]), bool(content["by_kind"]), int(content["parameters"])
        return Stored(rounds, *counts, str(content["name"]))
    except GraphlqrError:
        raise
    except (KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise GraphlqrError(f"the stored program is damaged: {error!r}") from None


def features_on(weights: Mapping[str, np.ndarray], links: Links) -> dict[str, np.ndarray] | None:
    """The stored features, if this is the stored graph or what is left of it after lost links."""
    rows = {pair: row for row, pair in enumerate(map(tuple, weights["links"].T.tolist()))}
    wanted = list(zip(*(ends.tolist() for ends in links.ends()[:2]), strict=True))
    if len(weights["node_features"]) != links.nodes or not rows.keys() >= set(wanted):
        return None
    of_links = weights["link_features"][[rows[pair] for pair in wanted]]
    return {"node_features": weights["node_features"], "link_features": of_links}


class StoredProgram(Controller):
    """It runs the stored program, with the stored features on the nodes and links that it had."""

    runs_its_structure, supports = True, ANY_NETWORK
    node_features: Tensor
    link_features: Tensor

    def __init__(self, system: System, weights: Mapping[str, np.ndarray]) -> None:
        self.stored = stored = decoded(weights)
        self.by_kind, self.memory_size = stored.by_kind, stored.memory
        super().__init__(system)
        self.links, self._weights = Links(system.S), dict(weights)
        programs = [program for each in stored.rounds for program in (each.message, each.update)]
        self.names = sorted({name for program in programs for name in program.weights})
        try:
            self.values = nn.ParameterList(
                torch.tensor(weights[name].astype(float)) for name in self.names
            )
            self._take_features(weights)
            self._require_fit(programs)
        except GraphlqrError:
            raise
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise GraphlqrError(f"the stored program is damaged: {error!r}") from None
        self.hops, self.is_linear = len(stored.rounds), all(r.is_linear for r in stored.rounds)
        self.messages = len(self.links) * sum(len(each.sent) for each in stored.rounds)
        self.nonlinearity = "identity" if self.is_linear else "program"

    def _take_features(self, weights: Mapping[str, np.ndarray]) -> None:
        counts = {"node_features": self.nodes, "link_features": len(self.links)}
        features = {name: np.zeros((count, 0)) for name, count in counts.items()}
        if any(weights[name].shape[1] for name in counts):
            features = features_on(weights, self.links) or {}
        if not features:
            raise GraphlqrError(
                f"{self.stored.name} has features for the nodes or links of its own graph. Only "
                "its unchanged code can give this one's: import that, or add plugins=[MODULE]"
            )
        for name, values in features.items():
            matrix = values.astype(float).reshape(counts[name], values.shape[1])
            self.register_buffer(name, torch.tensor(matrix), persistent=False)

    def _require_fit(self, programs: list[Program]) -> None:
        """Each function must take what the one before it gives. The kernel checks no bounds."""
        sizes = {name: values.numel() for name, values in zip(self.names, self.values, strict=True)}
        node, link = self.node_features.shape[1], self.link_features.shape[1]
        own = self.states + self.memory_size
        fits = self.memory_size >= 0 and all(p.weights.items() <= sizes.items() for p in programs)
        for message, update, sent in self.stored.rounds:
            fits &= all(type(entry) is int and 0 <= entry < own for entry in sent) and bool(sent)
            heard = {"own": own, "other": len(sent), "weight": 1, "node": node, "link": link}
            summed = {"own": own, "received": len(message.results), "node": node}
            fits &= list(message.arguments.items()) == list(heard.items())
            fits &= list(update.arguments.items()) == list(summed.items())
            own = len(update.results)
        if not (fits and programs and own == self.inputs + self.memory_size):
            raise ValueError("its widths do not fit each other, its weights or the system")

    def structure(self) -> NodeLaw:
        weights = dict(zip(self.names, self.values, strict=True))
        features = self.node_features, self.link_features
        passing = Passing(self.stored.rounds, weights, self.links, *features)
        return NodeLaw(
            nonlinearity=str(self.nonlinearity), passing=passing, memory=self.memory_size
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.structure().step(x, self.initial_memory(x))[0]

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.structure().step(x, memory) if self.memory_size else (self(x), memory)

    def parameter_count(self) -> int:
        return self.stored.parameters

    def weights(self) -> dict[str, Any]:
        now = zip(self.names, self.values, strict=True)
        return self._weights | {name: values.numpy(force=True).copy() for name, values in now}
