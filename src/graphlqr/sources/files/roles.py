"""Which entry of an archive or folder is which part of the system."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import warn
from graphlqr.sources.files.contents import Contents, Reader, called, unpacked
from graphlqr.sources.files.matlab import Struct

TEXTS = (
    *("names", "state_nodes", "input_nodes", "node_kinds"),
    *("state_names", "input_names", "state_units", "input_units"),
    *("output_nodes", "output_names", "output_units"),
)
VECTORS = ("state_sizes", "input_sizes", "output_sizes")
# The names that each part goes by, in lower case and without spaces or underscores.
SPELLINGS = {
    "A": ("a",),
    "B": ("b",),
    "E": ("e",),
    "S": ("s", "support"),
    "graph": ("graph", "adjacency", "adjacencymatrix", "adj", "edges", "edgelist"),
    "Abar": ("abar",),
    "Bbar": ("bbar",),
    "Q": ("q",),
    "R": ("r",),
    "names": ("names", "nodenames"),
    "initial_states": ("initialstates",),
    "initial_covariance": ("initialcovariance",),
    "disturbance": ("disturbance",),
    "period": ("period",),
    # Many files hold a C that was never meant for the controller, so it must be asked for.
    "C": (),
    **{part: (part.replace("_", ""),) for part in (*TEXTS, *VECTORS) if part != "names"},
}
ROLES = {
    "S": "the support",
    "E": "the descriptor matrix",
    "Q": "the state weight",
    "R": "the input weight",
}
_RIVALS = (("S", "graph"), ("initial_states", "initial_covariance"))


def roles_taken(source: Path | None, chosen: dict[str, str]) -> str:
    taken = [
        key if key == part and part not in ROLES else f"{key} as {ROLES.get(part, part)}"
        for part, key in chosen.items()
    ]
    name = source and (source.name or source)
    return f"from {name} were taken {', '.join(taken)}; system.ignore=[NAME] drops one"


def entries_of(
    reader: Reader, source: Path, named: dict[str, Any], ignore: list[str] | str | None
) -> Contents:
    contents = reader.contents(source)
    dropped = [ignore] if isinstance(ignore, str) else list(ignore or ())
    dotted = any("." in value for value in [*named.values(), *dropped] if isinstance(value, str))
    if dotted or not _entry_for("A", list(contents), source.is_dir()):
        contents = unpacked(contents)
    for name in dropped:
        stems = [
            k for k in contents if name == (Path(k).stem if source.is_dir() else k.split(".")[-1])
        ]
        if (key := called(contents, name) or next(iter(stems), None)) is None:
            raise GraphlqrError(f"system.ignore: {source.name or source} has no {name}")
        del contents[key]
    return {
        key: entry if isinstance(entry, Struct) else cache(entry) for key, entry in contents.items()
    }


def chosen_entries(
    contents: Contents, source: Path | None, named: dict[str, Any], prefer_graph: bool
) -> dict[str, str]:
    """The entry for each part: the one that was named, or else the one of that name."""
    are_files = source is not None and source.is_dir()
    chosen = {
        part: key
        for part, value in named.items()
        if isinstance(value, str) and (key := called(contents, value)) is not None
    }
    overruled = {part for pair in _RIVALS if named.keys() & pair for part in pair} | set(named)
    mentioned = {
        Path(value).name for value in named.values() if are_files and isinstance(value, str)
    }
    free = [key for key in contents if key not in {*chosen.values(), *mentioned}]
    if not are_files:
        # Of several structs, only the one that holds A is searched.
        first = chosen.get("A") or ("A" not in named and _entry_for("A", free, False)) or ""
        free = [key for key in free if key.rpartition(".")[0] in ("", first.rpartition(".")[0])]
    for part in SPELLINGS:
        if part.startswith("output_") and "C" not in named:
            continue
        if part not in overruled and (key := _entry_for(part, free, are_files)):
            chosen[part] = key
    for part in ("A", "B"):
        if part not in chosen and part not in named:
            raise _missing(part, source, contents)
    if "S" in chosen.keys() - named.keys() and _are_gramian_factors(contents, chosen, free):
        warn(
            "S and R look like the Gramians' factors in a model-reduction benchmark, so they are "
            "not taken as the support and the input weight. To take one, name it: system.S=S"
        )
        chosen = {p: key for p, key in chosen.items() if p in named or p not in ("S", "R")}
    if "E" in chosen.keys() - named.keys():
        try:
            contents[chosen["E"]]()
        except GraphlqrError:
            del chosen["E"]
    if {"S", "graph"} <= chosen.keys() - named.keys():
        del chosen["S" if prefer_graph else "graph"]
    return chosen


def _are_gramian_factors(contents: Contents, chosen: dict[str, str], free: list[str]) -> bool:
    """No input weight is asymmetric, and Hankel singular values come with such factors."""
    if "R" not in free:
        return False
    S, R = contents[chosen["S"]](), contents["R"]()
    if not all(getattr(m, "ndim", 0) == 2 and m.dtype.kind == "f" for m in (S, R)):
        return False
    skew = S.shape == R.shape == R.shape[::-1] and abs(R - R.T).max() > 0.01 * abs(R).max()
    return bool(skew or "hsv" in contents)


def _entry_for(part: str, keys: list[str], are_files: bool) -> str | None:
    stems = {key: Path(key).stem if are_files else key.rpartition(".")[2] for key in keys}
    matches = [key for key in keys if re.sub("[ _-]", "", stems[key].lower()) in SPELLINGS[part]]
    matches = [key for key in matches if are_files or "." not in key] or matches
    matches = [key for key in matches if stems[key] == part] or matches
    if not matches and part == "graph" and are_files:
        matches = [
            key for key in keys if key.lower().endswith((".graphml", ".gml", ".edges", ".edgelist"))
        ]
    if len(matches) > 1:
        raise GraphlqrError(
            f"{' and '.join(matches)} could each be {part}; "
            f"choose one, as in system.{part}={matches[0]}"
        )
    return matches[0] if matches else None


def _missing(part: str, source: Path | None, contents: Contents) -> GraphlqrError:
    if source is None:
        return GraphlqrError(
            f"system=file has no {part}. Give system.path=plant.npz (or .mat, .xlsx, a folder), "
            "or one file for each matrix, as in system.A=a.csv system.B=b.csv"
        )
    cure = f"name the right entry or file with system.{part}=NAME"
    if source.suffix.lower() == ".mat":
        cure += ". Unpack a model with [A, B] = ssdata(sys)"
    held = ", ".join(list(contents)[:12]) or "nothing that can be read"
    return GraphlqrError(f"{source.name or source} has no {part}: it holds {held}; {cure}")
