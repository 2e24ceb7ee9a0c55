"""``system=data``: ``identify`` with its log and its graph in files."""

from pathlib import Path
from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.contents import Reader
from graphlqr.sources.files.layout import graph_of
from graphlqr.sources.files.table import Table
from graphlqr.sources.logs.identify import VARIANTS, identify
from graphlqr.systems.graphs import SupportKind
from graphlqr.systems.system import System

Texts = list[str] | str | None
Owners = list[str] | dict[str, str] | str | None
Numbers = float | list[float] | dict[str, float] | None


def data(
    path: Texts = None,
    outputs: Texts = None,
    inputs: Texts = None,
    disturbances: Texts = None,
    graph: str | list[list[Any]] | None = None,
    output_nodes: Owners = None,
    input_nodes: Owners = None,
    Q: Numbers | list[list[float]] = None,
    R: Numbers | list[list[float]] = None,
    order: PositiveInt | list[PositiveInt] | None = None,
    operating_point: dict[str, float] | None = None,
    variants: bool | NonNegativeInt = VARIANTS,
    holdout: float = 0.2,
    time: Texts = None,
    dayfirst: bool | None = None,
    period: PositiveFloat | None = None,
    time_unit: str | None = None,
    every: PositiveInt = 1,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    names: list[str] | None = None,
    node_kinds: Texts = None,
    output_units: Texts = None,
    input_units: Texts = None,
    output_sizes: Numbers = None,
    input_sizes: Numbers = None,
    support: SupportKind | None = None,
    nodes: PositiveInt | None = None,
    directed: bool | None = None,
    first_node: Literal[0, 1] | None = None,
    check_modes: bool = True,
) -> System:
    """Fit a model to a log. The options are ``identify``'s, but for these two.

    Args:
        path: The log, or a list of logs.
        graph: A file, or a list of edges.
    """
    options = dict(locals())
    if missing := [f"system.{key}" for key in ("path", "outputs", "inputs") if not options[key]]:
        raise GraphlqrError(
            f"system=data needs {' and '.join(missing)}, as in system.path=log.csv "
            "'system.outputs=[T1,T2]' 'system.inputs=[heat1,heat2]'"
        )
    if isinstance(graph, str):
        read = Reader(encoding=encoding).single(Path(graph).expanduser())
        options["graph"] = graph_of(read) if isinstance(read, Table) else read
    elif graph is not None and all(len(edge) == 2 and edge[0] != edge[1] for edge in graph):
        # Two pairs would otherwise be taken for a 2×2 matrix.
        options["graph"] = [tuple(edge) for edge in graph]
    return identify(options.pop("path"), **options, quiet=True)
