"""The single outages that a grid can have."""

from graphlqr.components import Component, complete, options_of
from graphlqr.errors import GraphlqrError

_ANDES = ("graphlqr.sources.andes.model.andes_grid", "graphlqr.andes_grid")
_GRID = ("graphlqr.sources.grid.model.grid", "graphlqr.grid")


def line_names(component: Component) -> list[str]:
    """The values of ``outage`` that open a line of a config's system, in the order of its case.

    Transformers and lines that are out of service are left out. Building the system with one of
    these raises ``NoSolution`` if the grid cannot run without that line.
    """
    component = complete("system", component)
    if component["_target_"] in _ANDES:
        return _andes_lines(component)
    if component["_target_"] in _GRID:
        return _grid_lines(component)
    raise GraphlqrError(
        f"system={component['name']} has no lines to take out of service; only system=andes and "
        "system=grid have"
    )


def _andes_lines(component: Component) -> list[str]:
    from graphlqr.sources.andes.case import find_case, read_case
    from graphlqr.sources.andes.outage import lines_in_service

    options = options_of("system", complete("system", "andes") | component)
    case = find_case(options["case"], options["dynamics"], options["accept"])
    return lines_in_service(read_case(case).system)


def _grid_lines(component: Component) -> list[str]:
    from graphlqr.sources.files.matpower import read_case
    from graphlqr.sources.grid.outage import lines_in_service

    options = options_of("system", complete("system", "grid") | component)
    return lines_in_service(read_case(options["case"]))
