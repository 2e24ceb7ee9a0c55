"""Turn ``controller.forbid``, ``fix`` and ``prices`` into masks over the blocks of a gain."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, NonNegativeInt

from graphlqr.design.node_design import Pattern
from graphlqr.errors import GraphlqrError
from graphlqr.systems.routes import Routes
from graphlqr.systems.settings import listed_links
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System

Share = Annotated[str, Field(pattern=r"^(100|\d{1,2}(\.\d+)?)%$")]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Price = tuple[NonNegativeInt | str, NonNegativeInt | str, Amount]
Entry = tuple[NonNegativeInt, NonNegativeInt]
Fixed = Annotated[
    tuple[NonNegativeInt, NonNegativeInt, FiniteFloat | None],
    BeforeValidator(lambda entry: [*entry, None] if np.shape(entry) == (2,) else entry),
]


class Rules(NamedTuple):
    """Entries are (input, measurement) in the user's order, and values are in their units."""

    prices: Sequence[tuple[int | str, int | str, float]] = ()
    forbid: Sequence[tuple[int, int]] = ()
    fix: Sequence[tuple[int, int, float | None]] = ()

    def pattern(self, system: System, ways: Routes, memory: int, frame: Frame | None) -> Pattern:
        """With arrays (pairs, G + memory, F + memory), and a link for each pair."""
        y, u = system.signals().x, system.signals().u
        shape = (len(ways.source), u.width + memory, y.width + memory)
        free, values, stays = np.ones(shape, bool), np.zeros(shape), np.zeros(shape, bool)
        given = [(*entry, 0.0) for entry in self.forbid] + list(self.fix)
        if len({entry[:2] for entry in given}) < len(given):
            raise GraphlqrError("controller.forbid and controller.fix name an entry twice")
        for row, column, value in given:
            counts = system.B.shape[1], system.outputs if frame is None else len(frame.y.order)
            if row >= counts[0] or column >= counts[1]:
                raise GraphlqrError(
                    f"there is no entry [{row}, {column}] in a gain of {counts[0]} inputs and "
                    f"{counts[1]} measurements, counted from 0"
                )
            own, unit = (row, column), 1.0
            if frame is not None:
                own = (np.argsort(frame.u.order)[row], np.argsort(frame.y.order)[column])
                unit = frame.y.sizes[column] / frame.u.sizes[row]
            nodes, slots = np.divmod([u.places[own[0]], y.places[own[1]]], [u.width, y.width])
            if (pair := ways.find(nodes[:1], nodes[1:])[0]) < 0:
                if value != 0:
                    raise GraphlqrError(
                        f"controller.fix: entry [{row}, {column}] is beyond controller.hops"
                    )
            elif value is None:
                stays[pair, *slots] = True
            else:
                free[pair, *slots], values[pair, *slots] = False, value * unit

        def is_link(listener: int, source: int) -> bool:
            return (
                listener != source and ways.find(np.array([listener]), np.array([source]))[0] >= 0
            )

        prices = np.ones(len(ways.source))
        for ends, price in listed_links(system, "controller.prices", self.prices, is_link).items():
            prices[ways.find(*np.array(ends)[:, None])] = price
        links = np.where(ways.hops > 0, np.arange(len(prices)), -1)
        return Pattern(free, values, stays, np.broadcast_to(links[:, None, None], shape), prices)
