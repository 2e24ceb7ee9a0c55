"""``format=c``: the nodes' sources, a program that replays them, and test vectors."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from graphlqr.deploy.c.sources import copy_files, write_sources
from graphlqr.deploy.check import Case, cases_for, require_close
from graphlqr.deploy.nodes import Network
from graphlqr.errors import GraphlqrError
from graphlqr.thresholds import COMPILED_NODES_LIMIT

_VECTOR_STEPS = 20


def compiler() -> list[str] | None:
    """The command in ``CC``, or else the system's own."""
    words = shlex.split(os.environ.get("CC", ""))
    for command in [words] if words else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    return None


def compile_to(result: Path, sources: list[Path], *options: str) -> None:
    command = compiler()
    assert command is not None
    words = [*command, "-std=c99", *options, "-o", str(result), *map(str, sources), "-lm"]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise GraphlqrError(f"{command[0]} could not build the export: {done.stderr[-600:]}")


def node_sources(folder: Path) -> list[Path]:
    return [*sorted(folder.glob("node_*.c")), folder / "network.c"]


def export_c(network: Network, folder: Path, chosen: range) -> str:
    folder.mkdir()
    write_sources(network, folder, chosen)
    if len(chosen) < network.system.nodes:
        return network.summary("too few nodes to check as a network, so there is no replay")
    copy_files(folder, "Makefile", "lines.h", "replay.c", "udp_node.c")
    cases = cases_for(network.controller, network.system, 1, _VECTOR_STEPS, network.fallback.valid)
    steps, vectors = "".join(map(_line, cases)), folder / "vectors"
    vectors.mkdir()
    (vectors / "steps.txt").write_text(steps, newline="\n")
    np.savetxt(vectors / "expected.txt", [case.u[0] for case in cases], "%.17g")
    if compiler() is None or len(chosen) > COMPILED_NODES_LIMIT:
        reason = "no C compiler was found" if compiler() is None else "it has too many nodes"
        return network.summary(f"not checked, since {reason}: run `make check` there")
    with tempfile.TemporaryDirectory() as scratch:
        replay = Path(scratch) / "replay"
        compile_to(replay, [*node_sources(folder), folder / "replay.c"])
        printed = subprocess.run([replay], input=steps, capture_output=True, text=True, check=True)
    found = np.loadtxt(printed.stdout.splitlines(), ndmin=2)[:, None]
    checked = require_close(found, cases, network.core.frame, network.system.rest, 1e-9)
    return network.summary(f"compiled, it {checked}")


def _line(case: Case) -> str:
    parts = [part for part in (case.y[0], case.reference, case.disturbance) if part is not None]
    return " ".join(f"{value:.17g}" for value in np.concatenate(parts)) + "\n"
