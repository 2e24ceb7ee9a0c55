"""Systems, controllers and penalties as config entries: a name, a ``_target_`` and options.

The target's own signature is the schema, so a new component is one Python file and one YAML file.
An option may have a ``_target_`` of its own, and ``_args_`` and ``_partial_``, as in Hydra.
"""

import copy
import difflib
import hashlib
import importlib
import inspect
import json
import re
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.resources import files
from typing import Any, TypeAlias

import yaml
from pydantic import ConfigDict, TypeAdapter, ValidationError

from graphlqr.errors import GraphlqrError
from graphlqr.moved import current

Component: TypeAlias = dict[str, Any]

OWN_UNITS = "_own_units_"
"""Marks a controller that acts on signals in the system's own units, and not in typical sizes."""

_RESERVED = ("name", "_target_", OWN_UNITS)
# Callables handed over from Python may have no importable path, as in a notebook.
_HANDED_OVER: dict[str, Callable[..., Any]] = {}
_OBJECTS: dict[str, Any] = {}
# The nested targets that this process was itself asked to build, which a stored run may then name.
_ASKED_FOR: set[str] = set()
_ACTIVATIONS = re.compile(r"torch\.(nn\.functional\.[a-z]\w*|relu|sigmoid|sin|tanh)")


def choices(group: str) -> list[str]:
    names = (entry.name for entry in (files("graphlqr.conf") / group).iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def shipped(group: str, name: str) -> dict[str, Any]:
    """The content of one of the package's own config files."""
    if name not in choices(group):
        raise GraphlqrError(f"no {group} is called {name!r}; choose from {choices(group)}")
    return dict(yaml.safe_load((files("graphlqr.conf") / group / f"{name}.yaml").read_text()))


def preset(group: str, entry: Any) -> Any:
    """For a group of plain keys: a name, or a dictionary with one, stands for that file's keys."""
    entry = {"name": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, Mapping) or "name" not in entry:
        return entry
    keys = shipped(group, entry["name"]) | dict(entry)
    return {key: value for key, value in keys.items() if key not in ("name", "defaults")}


def complete(group: str, entry: Any) -> Component:
    """Turn a name, a callable, or a dictionary with either, into a full entry."""
    if isinstance(entry, partial) and not entry.args:
        entry = {"_target_": entry.func, **entry.keywords}
    if not isinstance(entry, Mapping):
        entry = {"_target_" if callable(entry) else "name": entry}
    entry = _storable(entry)
    target = entry.get("_target_")
    if target is None:
        return shipped(group, entry.get("name", "")) | dict(entry)
    return {"name": target.rpartition(".")[2].lower(), **entry, "_target_": current(target)}


def as_function(entry: Any) -> Component:
    """A user's function as an entry. A callable is only named, since a run keeps its trace."""
    if not callable(entry):
        return dict(_storable(entry))
    name = getattr(entry, "__qualname__", type(entry).__qualname__)
    return {"_target_": f"{getattr(entry, '__module__', '')}.{name}"}


def _storable(value: Any) -> Any:
    """NumPy's numbers and arrays become plain ones, and functions and modules get a name."""
    if isinstance(value, Mapping):
        return {
            key: _path_of(each) if key == "_target_" and callable(each) else _storable(each)
            for key, each in value.items()
        }
    if isinstance(value, list | tuple) and any(map(callable, value)):
        return [_storable(each) for each in value]
    if callable(value):
        return as_option(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _path_of(target: Callable[..., Any]) -> str:
    name = getattr(target, "__name__", "")
    if getattr(sys.modules.get(target.__module__), name, None) is not target:
        name = target.__qualname__
    _HANDED_OVER[f"{target.__module__}.{name}"] = target
    return f"{target.__module__}.{name}"


def as_option(value: Any) -> Any:
    """Any Python value as a config can hold it. This process keeps what JSON cannot."""
    if inspect.isclass(value) or inspect.isroutine(value):
        path = _path_of(value)
        if "<" not in path:
            return {"_target_": path, "_partial_": True}
    try:
        if json.loads(json.dumps(value)) == value:
            return value
    except (TypeError, ValueError):
        pass
    # The name is the same when the script runs again, so that its run can resume.
    description = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    name = f"{type(value).__name__} {hashlib.sha256(description.encode()).hexdigest()[:12]}"
    _OBJECTS[name] = copy.deepcopy(value)
    return {"_object_": name}


def built(value: Any, key: str, trusted: bool = True) -> Any:
    """The option ``key``, with each ``_target_`` in it called. Every call builds them anew."""
    if isinstance(value, list) and any(isinstance(each, Mapping) for each in value):
        return [built(each, key, trusted) for each in value]
    if not isinstance(value, Mapping):
        return value
    if "_object_" in value:
        if value["_object_"] not in _OBJECTS:
            raise GraphlqrError(
                f"{key} was a Python object ({value['_object_']}), which a run cannot store. Call "
                "train with it again first, or give it as a dictionary with a _target_"
            )
        return copy.deepcopy(_OBJECTS[value["_object_"]])
    options = {name: built(each, f"{key}.{name}", trusted) for name, each in value.items()}
    if "_target_" not in value:
        return options
    target, arguments = _nested_target(dict(value), key, trusted), options.pop("_args_", [])
    del options["_target_"]
    if options.pop("_partial_", False) or _awaits_arguments(target, arguments, options):
        return partial(target, *arguments, **options) if arguments or options else target
    try:
        return target(*arguments, **options)
    except Exception as error:
        raise GraphlqrError(f"{key}: {value['_target_']} failed: {error}") from error


def _awaits_arguments(target: Any, arguments: list[Any], options: dict[str, Any]) -> bool:
    """Whether it is a function that cannot be called with these alone, and so is meant as one."""
    if not inspect.isfunction(target):
        return False
    signature = inspect.signature(target)
    try:
        given = signature.bind_partial(*arguments, **options).arguments
    except TypeError:
        return False
    needed = [name for name, p in signature.parameters.items() if p.default is p.empty]
    starred = inspect.getfullargspec(target)[1:3]
    return any(name not in given and name not in starred for name in needed)


def _nested_target(entry: Component, key: str, trusted: bool) -> Any:
    """A stored file may name layers and activations, but no other code."""
    text, path = json.dumps(entry, sort_keys=True, default=str), str(entry["_target_"])
    if trusted:
        _ASKED_FOR.add(text)
    if text in _ASKED_FOR:
        return target_of(entry)
    import torch

    target = target_of(entry, trusted=False)
    is_layer = isinstance(target, type) and issubclass(target, torch.nn.Module)
    if not (is_layer or (entry.get("_partial_") and _ACTIVATIONS.fullmatch(path))):
        raise GraphlqrError(
            f"this run's {key} names {path}, and opening a run builds only torch modules and "
            "activations. If you trust it, repeat the command or call that made the run"
        )
    return target


def target_of(component: Component, trusted: bool = True) -> Any:
    """Import the target. One named by a stored file is not ``trusted`` to import anything new."""
    path = str(component["_target_"])
    if path in _HANDED_OVER:
        return _HANDED_OVER[path]
    module, _, attribute = path.rpartition(".")
    if not (trusted or module.startswith("graphlqr.") or module in sys.modules):
        raise GraphlqrError(
            f"this run uses {path}, and opening a run never imports code. If you trust it, "
            f"import {module} first, or add plugins=[{module}] to the command"
        )
    if (
        not trusted
        and module.partition(".")[0] == "graphlqr"
        and current(path) not in _registered()
    ):
        raise GraphlqrError(
            f"this run names {path}, which is no controller or system of graphlqr's"
        )
    try:
        target = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise GraphlqrError(f"cannot import {path}: {error}") from None
    defined_in = getattr(target, "__module__", None) or ""
    if (
        not trusted
        and defined_in.startswith("graphlqr.")
        and module.partition(".")[0] != "graphlqr"
    ):
        raise GraphlqrError(f"this run names {path}, which {module} only imports")
    return target


@cache
def _registered() -> set[str]:
    """Those that a config file names, and those that only Python can."""
    entries = (
        shipped(group, name)
        for group in ("system", "controller", "penalty")
        for name in choices(group)
    )
    others = (
        "systems.system.System",
        "sources.build.make_system",
        "controllers.directed_gnn.DirectedGNN",
        "controllers.given_gain.GivenGain",
    )
    public = ("make_system", "read_system", "grid", "andes_grid", "from_function")
    return {entry["_target_"] for entry in entries} | {
        f"graphlqr.{name}" for name in (*others, *public)
    }


def options_of(group: str, component: Component, trusted: bool = True) -> dict[str, Any]:
    """The entry's options, checked against the annotations of its target."""
    target = target_of(component, trusted)
    parameters = _parameters(target)
    options = {}
    for key, value in component.items():
        if key in _RESERVED:
            continue
        if key not in parameters and any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            options[key] = built(value, f"{group}.{key}", trusted)
            continue
        if key not in parameters:
            close = difflib.get_close_matches(key, parameters, n=1)
            hint = f"; did you mean {group}.{close[0]}?" if close else ""
            raise GraphlqrError(f"{group}={component['name']} has no option {key!r}{hint}")
        made = built(value, f"{group}.{key}", trusted)
        try:
            options[key] = _adapter(target, key).validate_python(made)
        except ValidationError as error:
            message = error.errors()[0]["msg"]
            raise GraphlqrError(f"{group}.{key}={value!r}: {message}") from None
    return options


@cache
def _parameters(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target, eval_str=True).parameters


@cache
def _adapter(target: Callable[..., Any], key: str) -> TypeAdapter[Any]:
    annotation = _parameters(target)[key].annotation
    settings = ConfigDict(
        allow_inf_nan=False, coerce_numbers_to_str=True, arbitrary_types_allowed=True
    )
    return TypeAdapter(
        Any if annotation is inspect.Parameter.empty else annotation, config=settings
    )
