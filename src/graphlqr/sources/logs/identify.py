"""``identify``: a system on a graph, from logged outputs, inputs and disturbances."""

import difflib
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.numbers import Decimal
from graphlqr.sources.labels import label
from graphlqr.sources.logs.excitation import check_movement
from graphlqr.sources.logs.fitting import fit, variants_of
from graphlqr.sources.logs.log import Log, Reading, Roles, read_log
from graphlqr.sources.logs.model import rest_point
from graphlqr.sources.logs.nodes import KEYWORDS, candidates_of, outline
from graphlqr.sources.logs.quality import assessed, kept_fits
from graphlqr.sources.logs.realisation import realised
from graphlqr.sources.stabilizability import check_stabilizable
from graphlqr.systems.system import System, remarks

VARIANTS = 8

_HIGHEST_ORDER = 10
_MARKS: dict[str | None, Decimal | None] = {"point": ".", "comma": ",", None: None}


def identify(
    table: Any,
    outputs: Sequence[str],
    inputs: Sequence[str],
    disturbances: Sequence[str] | None = None,
    *,
    order: int | Sequence[int] | None = None,
    operating_point: Mapping[str, float] | None = None,
    variants: int | bool = VARIANTS,
    holdout: float = 0.2,
    time: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    period: float | None = None,
    time_unit: str | None = None,
    every: int = 1,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    check_modes: bool = True,
    quiet: bool = False,
    **keywords: Any,
) -> System:
    """Fit ``x⁺ = A x + B u + D d`` and ``y = C x`` to a log, and print how well it fits.

    Each output is a state, and brings hidden ones. Only linked nodes act on each other. Signals
    count from an operating point, which ``fit_of`` gives. A row holds the outputs at its time, and
    the inputs from then until the next row.

    Args:
        table: A data frame, a CSV or Excel file, or a list of those, one for each experiment.
        outputs, inputs, disturbances: Names of columns, in the order that the model will have.
        order: The states for each output, itself included: one number, or one for each node.
            Default: chosen by cross-validation.
        operating_point: Values for some of the columns, such as the outputs' set points. The
            others follow. Default: the steady state that is nearest to the log's means.
        variants: How many further models to give, which the log would allow too. 0 for none.
        holdout: The share at the end of each experiment that is kept back to test the model.
        time: The column of times, or those of the date and the time of day. Default: found by its
            look or its title. With ``[]``, the rows are taken as evenly spaced.
        dayfirst: Whether 03/04/2026 is in April, where no date in the log shows it.
        period: The time between rows, where the log does not give it.
        time_unit: The unit of the model's period: ``us``, ``ms``, ``s``, ``min``, ``h`` or ``d``.
        every: The model takes one step for this many rows.
        decimal: The decimal mark, where the text leaves it open.
        encoding: Of text that is not Unicode, such as ``cp1252``.
        check_modes: Whether to test stabilisability and detectability.
        quiet: Print nothing.
        **keywords: ``make_system``'s for the graph, the inputs and the outputs. ``Q`` weighs the
            outputs, and by default ``Q`` and ``R`` divide each signal by its variance in the log.
            Those two, ``output_nodes`` and ``input_nodes`` may be dictionaries by column. Owners
            default to what the columns' names show, or else go evenly, node by node.
    """
    roles = Roles(
        *map(_names, ("outputs", "inputs", "disturbances"), (outputs, inputs, disturbances))
    )
    period = keywords.pop("dt", None) if period is None else period
    variants = VARIANTS if variants is True else variants
    _check_roles(roles)
    _check_keywords(keywords)
    _check_options(variants, holdout, dayfirst, period, every, decimal)
    times = None if time is None else _names("time", time)
    reading = Reading(times, dayfirst, _MARKS[decimal], encoding, period, time_unit, every)
    log = read_log(table, roles, reading)
    fitted_rows = log.leading(1 - holdout)
    check_movement(log, fitted_rows)
    nodes, fixed = outline(log, keywords), _fixed(log, operating_point or {})
    candidates, columns = candidates_of(nodes, len(roles.disturbances)), len(roles.names)
    # On one thread the sums, and so the model, are the same on every run.
    with threadpool_limits(1):
        fitted = fit(log.signals.only(fitted_rows), roles, candidates, _orders(order, nodes))
        others = variants_of(fitted, columns, int(variants))
        rest = rest_point(fitted.equations, columns, len(roles.inputs), fixed)
        point = log.means + log.sizes * rest
        system = realised(nodes, log, fitted, others, point)
        if check_modes:
            check_stabilizable(system.nominal())
        found = assessed(system, log, ~fitted_rows, fitted, others, point)
    kept_fits(system).append(found)
    remarks(system).extend(found.remarks)
    if not quiet:
        print(found)
    return system


def _names(role: str, names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, set | frozenset | Mapping):
        raise GraphlqrError(f"{role} must be a list of columns' names, since their order counts")
    is_list = hasattr(names, "__iter__") and not isinstance(names, str)
    return tuple(map(label, names if is_list else [names]))


def _check_roles(roles: Roles) -> None:
    for role in ("outputs", "inputs"):
        if not getattr(roles, role):
            raise GraphlqrError(f"{role} must name at least one column of the log")
    for name in roles.names:
        if roles.names.count(name) > 1:
            raise GraphlqrError(f"the column {name!r} is named twice; give each column one role")


def _check_keywords(keywords: Mapping[str, Any]) -> None:
    for key in keywords.keys() - set(KEYWORDS):
        close = difflib.get_close_matches(key, [*KEYWORDS, *identify.__annotations__], n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        if key.startswith(("state_", "initial_", "process_")):
            hint = ", since the states come from the fit; describe the outputs instead"
        raise GraphlqrError(f"identify takes no {key}{hint}")


def _check_options(
    variants: Any, holdout: Any, dayfirst: Any, period: Any, every: Any, decimal: Any
) -> None:
    is_share = isinstance(holdout, Real) and 0 <= float(holdout) <= 0.5
    is_step = period is None or (isinstance(period, Real) and 0 < float(period) < np.inf)
    for name, value, is_valid, wanted in (
        ("variants", variants, _is_whole(variants, 0), "a count, or 0 for none"),
        ("holdout", holdout, is_share, "between 0 and 0.5"),
        ("dayfirst", dayfirst, dayfirst in (None, True, False), "true or false"),
        ("period", period, is_step, "a positive number"),
        ("every", every, _is_whole(every, 1), "a positive whole number"),
        ("decimal", decimal, decimal in tuple(_MARKS), "point or comma"),
    ):
        if not is_valid:
            raise GraphlqrError(f"{name} must be {wanted}, but it is {value!r}")


def _is_whole(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least


def _orders(order: Any, nodes: System) -> list[int | None]:
    """For each output."""
    if order is None:
        return [None] * nodes.outputs
    orders = np.ravel(np.array(order, object))
    if len(orders) not in (1, nodes.nodes) or not all(
        _is_whole(each, 1) and each <= _HIGHEST_ORDER for each in orders
    ):
        raise GraphlqrError(
            f"order must be a whole number from 1 to {_HIGHEST_ORDER}, or one for each of the "
            f"{nodes.nodes} nodes, but it is {order!r}"
        )
    return [int(each) for each in np.resize(orders, nodes.nodes)[nodes.output_owners]]


def _fixed(log: Log, point: Any) -> dict[int, float]:
    """The user's part of the operating point, by column and in the fit's scale."""
    if not isinstance(point, Mapping):
        raise GraphlqrError("operating_point must be a dictionary from columns' names to values")
    fixed = {}
    for name, value in point.items():
        if label(name) not in log.roles.names:
            raise GraphlqrError(
                f"operating_point has {name!r}, which is no output, input or disturbance"
            )
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise GraphlqrError(f"operating_point gives {name} as {value!r}, which is no number")
        column = log.roles.names.index(label(name))
        fixed[column] = (value - log.means[column]) / log.sizes[column]
    return fixed
