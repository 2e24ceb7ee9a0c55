"""Fitted equations as a ``System`` in the log's units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from graphlqr.numerics.linalg import dense
from graphlqr.sources.logs.equation import Equation
from graphlqr.sources.logs.fitting import Fitted
from graphlqr.sources.logs.log import Log
from graphlqr.sources.logs.model import assembled, estimated_states, whitening
from graphlqr.systems.system import System


def realised(
    outline: System,
    log: Log,
    fitted: Fitted,
    variants: Sequence[Sequence[Equation]],
    point: np.ndarray,
) -> System:
    """Each output is a state in its own unit. Its hidden states follow it, and have no unit."""
    outputs, inputs, columns = outline.outputs, outline.B.shape[1], len(log.roles.names)
    orders = [each.order for each in fitted.equations]
    of_state = np.repeat(np.arange(outputs), orders)
    depth = np.concatenate([np.arange(order) for order in orders])
    C = np.eye(len(depth))[depth == 0]
    roots = whitening([estimated_states(fitted.signals, each) for each in fitted.equations])
    to_fitted = roots / np.where(depth == 0, log.sizes[of_state], 1.0)
    # A general solver would leave round-off between nodes that have no link.
    from_fitted = np.linalg.inv(to_fitted) * (of_state[:, None] == of_state)

    def dynamics(equations: Sequence[Equation]) -> dict[str, Any]:
        model = assembled(equations, columns)
        B = from_fitted @ model.B / log.sizes[outputs:]
        D = B[:, inputs:].copy() if log.roles.disturbances else None
        return {"A": from_fitted @ model.A @ to_fitted, "B": B[:, :inputs].copy(), "disturbance": D}

    assert outline.output_names is not None and outline.output_sizes is not None
    names, units = outline.output_names, outline.output_units
    pairs = list(zip(of_state, depth, strict=True))
    cross = outline.cross_weight
    system = replace(
        outline,
        **dynamics(fitted.equations),
        C=C,
        Q=C.T @ dense(outline.Q) @ C,
        cross_weight=None if cross is None else C.T @ dense(cross),
        state_nodes=outline.output_owners[of_state],
        state_names=tuple(f"{names[i]} hidden {k}" if k else names[i] for i, k in pairs),
        state_units=units and tuple("" if k else units[i] for i, k in pairs),
        state_sizes=outline.output_sizes[of_state] / np.where(depth, log.sizes[of_state], 1.0),
        operating_point=point[outputs : outputs + inputs],
        output_operating_point=point[:outputs],
        disturbance_names=log.roles.disturbances or None,
        disturbance_units=log.units[outputs + inputs :] or None,
    )
    others = {f"refit {k + 1}": replace(system, **dynamics(own)) for k, own in enumerate(variants)}
    return replace(system, variants=others or None)
