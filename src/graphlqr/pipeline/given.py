"""A controller that was trained elsewhere, as a config entry and the weights to start from."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graphlqr.components import OWN_UNITS, as_option, complete
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.factory import new_controller, restored
from graphlqr.controllers.probing import fingerprint, is_same
from graphlqr.controllers.scaled import fitted
from graphlqr.controllers.stored_program import StoredProgram
from graphlqr.controllers.wrapper import innermost, require_current
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.files import read_arrays
from graphlqr.problem import Problem
from graphlqr.systems.standard import standard_form
from graphlqr.systems.storage import digest
from graphlqr.systems.system import System

_FROM_PYTHON = "given"
"""Stands in the key ``weights`` for those of an instance."""


class Given(NamedTuple):
    weights: dict[str, np.ndarray]
    instance: Controller | None = None

    @property
    def digest(self) -> str:
        return digest(self.weights)

    def freeze_like(self, controller: Controller) -> None:
        """Layers that the user has frozen in the instance stay so."""
        own = {} if self.instance is None else dict(innermost(self.instance).named_parameters())
        for name, weight in controller.named_parameters():
            if name in own and not own[name].requires_grad:
                weight.requires_grad_(False)


def with_entry(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, with an instance as its class and its options."""
    controller = keys.get("controller", "gnn")
    if not isinstance(controller, Controller):
        if keys.get("weights") is None or keys["weights"] == _FROM_PYTHON:
            return dict(keys)
        entry = complete("controller", controller)
        if keys.get("weights_units") != "typical":
            entry[OWN_UNITS] = True
        return {**keys, "controller": entry, "weights": str(keys["weights"])}
    if keys.get("weights") is not None or keys.get("weights_units") is not None:
        raise GraphlqrError("give either a controller instance or weights, and not both")
    core = innermost(controller)
    return {**keys, "controller": core.entry or _entry_of(core), "weights": _FROM_PYTHON}


def _entry_of(controller: Controller) -> dict[str, Any]:
    kind, (arguments, options) = type(controller), controller.made_with
    names = list(inspect.signature(kind).parameters)[1:]
    options = dict(zip(names, arguments, strict=False)) | options
    storable = {name: as_option(value) for name, value in options.items()}
    return {**storable, "_target_": kind, OWN_UNITS: True}


def given_start(config: Config, controller: Any) -> Given | None:
    """``controller`` is what the user gave for that key."""
    if isinstance(controller, Controller):
        require_current(controller)
        return Given(controller.weights(), controller)
    if config.weights is None:
        if config.weights_units is not None:
            raise GraphlqrError(
                "weights_units describes the file that weights names; give that too"
            )
        return None
    path = Path(config.weights).expanduser()
    if path.suffix != ".npz":
        raise GraphlqrError(
            f"weights={config.weights} must be an .npz file, since torch's own are pickles. Save "
            "one with numpy.savez(path, **controller.weights())"
        )
    weights = read_arrays(path, remedy="The key weights takes an archive from numpy.savez")
    for name, values in weights.items():
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise GraphlqrError(f"weights={config.weights}: {name} must hold finite numbers")
    return Given(weights)


def require_faithful(config: Config, given: Given, system: System) -> None:
    """A run builds the controller again from its class, and that must be the one it was given."""
    name, weights = config.controller["name"], given.weights
    if config.controller.get(OWN_UNITS) and system.integrated is not None:
        raise GraphlqrError(
            "a controller from elsewhere has no weights for integrators; leave out plant.integrate"
        )
    is_open = given.instance is None and config.weights_units is None
    if is_open and not standard_form(system).frame.is_identity:
        raise GraphlqrError(
            "on this plant it matters what the weights act on. Give weights_units=typical if they "
            "come from a run, or weights_units=system if they take signals in its own units"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GraphlqrWarning)
        rebuilt = restored(config.controller, weights, system)
    remedy = "Pass all that it depends on to its constructor, or keep it in its state_dict"
    core = innermost(rebuilt)
    if isinstance(core, StoredProgram):
        # A weight of another shape is the plainer reason, if there is one.
        new_controller(config.controller, Problem.of(config, system).design_model).load_weights(
            weights
        )
        raise GraphlqrError(f"built again, this {name} computes another function. {remedy}")
    if given.instance is None or given.instance.nodes != system.nodes:
        return
    own = fitted(copy.deepcopy(given.instance).double().eval(), system)
    if is_same(fingerprint(own), fingerprint(rebuilt)):
        return
    message = f"on this system, this {name} gives other inputs than the instance does"
    if not core.transfers:
        raise GraphlqrError(f"{message}. {remedy}")
    warnings.warn(
        f"{message}. That is right if it was made for another graph. If not: {remedy.lower()}",
        GraphlqrWarning,
        stacklevel=2,
    )
