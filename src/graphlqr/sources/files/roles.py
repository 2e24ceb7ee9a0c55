"""Which entry of an archive or folder is which part of the system."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.definite import exceeds
from graphlqr.numerics.linalg import Matrix, is_symmetric
from graphlqr.sources.checks import ROUND_OFF, warn
from graphlqr.sources.files.contents import Contents, Reader, called, unpacked
from graphlqr.sources.files.matlab import Struct
from graphlqr.sources.weights import is_semidefinite_cost
from graphlqr.systems.system import System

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
    "cross_weight": ("crossweight",),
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
    "cross_weight": "the cross weight",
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
    if may_be_matlabs_s(contents, chosen, named) and "B" in chosen:
        shape, of_b = (getattr(contents[chosen[part]](), "shape", ()) for part in ("S", "B"))
        if shape == of_b and len(set(shape)) == 2:
            # No support is oblong.
            chosen["cross_weight"] = chosen.pop("S")
    if {"S", "graph"} <= chosen.keys() - named.keys():
        del chosen["S" if prefer_graph else "graph"]
    return chosen


def may_be_matlabs_s(contents: Contents, chosen: dict[str, str], named: dict[str, Any]) -> bool:
    """Whether an entry was taken as the support only for being called S, beside a Q and an R.

    That is also the cross weight in ``dare(A, B, Q, R, S)``, and the Riccati solution of ``dlqr``.
    """
    parts = chosen.keys() | named.keys()
    if "S" not in chosen or "S" in named or "cross_weight" in parts:
        return False
    is_called_s = "support" not in chosen["S"].lower()
    return is_called_s and {"Q", "R"} <= parts and "graphlqr_format" not in contents


def ask_about_s(system: System, source: Path, key: str) -> None:
    """Stop, or outside MATLAB's files warn, if such an S would also serve as what MATLAB means."""
    S = sp.csr_array(system.S)
    is_adjacency = S.count_nonzero() and S.min() >= 0 and not S.diagonal().any()
    if is_adjacency:
        return
    meanings = {f"system.S={key}": "the graph's support"}
    if S.shape == system.B.shape and is_semidefinite_cost(system.Q, system.R, S):
        meanings[f"system.cross_weight={key}"] = "a cross weight, as in dare(A, B, Q, R, S)"
    if S.shape == system.Q.shape and _may_solve_riccati(S, system.Q):
        meanings[f"system.ignore=[{key}]"] = "a Riccati solution, as dlqr returns it"
    if len(meanings) == 1:
        return
    choices = ", or ".join(f"{option} if it is {meaning}" for option, meaning in meanings.items())
    if source.suffix.lower() == ".mat":
        raise GraphlqrError(f"{key} in {source.name} is ambiguous. Give {choices}")
    warn(f"{key} in {source.name or source} is taken as the support. To be sure, give {choices}")


def _may_solve_riccati(S: sp.csr_array, Q: Matrix) -> bool:
    """A cost-to-go is symmetric, and at least the first step's cost."""
    return is_symmetric(S, ROUND_OFF) and exceeds(S - sp.csr_array(Q), -ROUND_OFF * abs(S).max())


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
