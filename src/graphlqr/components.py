"""Systems, controllers and penalties as config entries: a name, a ``_target_`` and options.

The target's own signature is the schema, so a new component is one Python file and one YAML file.
"""

import difflib
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from typing import Any, TypeAlias

import yaml
from pydantic import ConfigDict, TypeAdapter, ValidationError

from graphlqr.errors import GraphlqrError
from graphlqr.moved import current

Component: TypeAlias = dict[str, Any]

_RESERVED = ("name", "_target_")
# Callables handed over from Python may have no importable path, as in a notebook.
_HANDED_OVER: dict[str, Callable[..., Any]] = {}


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
    if not isinstance(entry, Mapping):
        entry = {"_target_" if callable(entry) else "name": entry}
    # NumPy's numbers and arrays are stored as plain ones.
    entry = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in entry.items()}
    target = entry.get("_target_")
    if target is None:
        return shipped(group, entry.get("name", "")) | dict(entry)
    if callable(target):
        path = f"{target.__module__}.{target.__qualname__}"
        _HANDED_OVER[path], target = target, path
    return {"name": target.rpartition(".")[2].lower(), **entry, "_target_": current(target)}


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
        shipped(group, name) for group in ("system", "controller") for name in choices(group)
    )
    others = (
        "systems.system.System",
        "sources.build.make_system",
        "controllers.directed_gnn.DirectedGNN",
        "controllers.given_gain.GivenGain",
    )
    public = ("make_system", "read_system", "grid", "andes_grid")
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
        if key not in parameters:
            close = difflib.get_close_matches(key, parameters, n=1)
            hint = f"; did you mean {group}.{close[0]}?" if close else ""
            raise GraphlqrError(f"{group}={component['name']} has no option {key!r}{hint}")
        try:
            options[key] = _adapter(target, key).validate_python(value)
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
    settings = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)
    return TypeAdapter(
        Any if annotation is inspect.Parameter.empty else annotation, config=settings
    )
