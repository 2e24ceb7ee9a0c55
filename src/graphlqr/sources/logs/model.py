"""The outputs' equations as one state-space model, its rest point and its simulation.

An output of order ``n`` has the states ``x₁ = y − e`` to ``xₙ``, in observer form:

    δxₖ = xₖ₊₁ + Σ_s θ[s, n−k] s + m[n−k] e,        with c in place of xₙ₊₁.

Other outputs enter through ``s`` alone, so ``A`` couples only nodes that have a link.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from graphlqr.errors import GraphlqrError
from graphlqr.sources.logs.equation import Equation, Regression, Signals

_GROWTH = 3.0
"""An unstable model is simulated only until its fastest mode has grown this much."""


class Model(NamedTuple):
    """``x⁺ = A x + B v + offset`` and ``y = x[first]``, with ``v`` the inputs and disturbances."""

    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    first: np.ndarray

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.A)).max())

    @property
    def longest_run(self) -> float:
        """The steps for which a simulation without feedback means something."""
        radius = self.radius
        return np.inf if radius <= 1 else max(2.0, np.log(_GROWTH) / np.log(radius))


def assembled(equations: Sequence[Equation], columns: int) -> Model:
    """``columns`` counts the logged signals. Later channels are noise, and are left out."""
    orders = np.array([equation.order for equation in equations])
    first, size = np.cumsum(orders) - orders, orders.sum()
    gains, offset = np.zeros((size, columns)), np.zeros(size)
    for start, equation in zip(first, equations, strict=True):
        for channel, row in zip(equation.channels, equation.theta, strict=True):
            if channel < columns:
                gains[start : start + equation.order, channel] = row[::-1]
        offset[start + equation.order - 1] = equation.constant
    A = scipy.linalg.block_diag(*(np.eye(n) + np.eye(n, k=1) for n in orders))
    A[:, first] += gains[:, : len(equations)]
    return Model(A, gains[:, len(equations) :], offset, first)


def estimated_states(signals: Signals, equation: Equation) -> np.ndarray:
    """(rows, order): an output's states as its predictor has them, and NaN near a gap."""
    errors = Regression(signals, equation.channels, equation.order).errors(equation)
    driving = signals.values[:, equation.channels]
    states = [driving[:, 0] - errors]
    for k in range(equation.order - 1, 0, -1):
        change = np.diff(states[-1], append=np.nan)
        states.append(change - driving @ equation.theta[:, k] - equation.noise[k] * errors)
    return np.column_stack(states)


def whitening(states: Sequence[np.ndarray]) -> np.ndarray:
    """``T`` in ``x = T z``, where ``z`` keeps each output as its first state.

    Over the log, the hidden states of ``z`` have unit variance, and are uncorrelated with their
    output and each other. So independent initial states resemble those that the plant has had.
    """
    blocks = []
    for own in states:
        covariance = np.atleast_2d(np.cov(own[np.isfinite(own).all(axis=1)].T))
        root = np.linalg.cholesky(covariance + np.diag(1e-8 * covariance.diagonal() + 1e-24))
        root[:, 0] /= root[0, 0]
        blocks.append(root)
    return np.asarray(scipy.linalg.block_diag(*blocks))


def rest_point(
    equations: Sequence[Equation], columns: int, inputs: int, fixed: Mapping[int, float]
) -> np.ndarray:
    """The steady signals nearest to the log's means, among those that have the fixed values.

    Disturbances stay at their means unless they are fixed elsewhere.
    """
    balance = np.zeros((len(equations), columns + 1))
    for row, equation in zip(balance, equations, strict=True):
        for channel, gain in zip(equation.channels, equation.theta[:, 0], strict=True):
            if channel < columns:
                row[channel] = gain
        row[-1] = equation.constant
        row /= np.abs(row[:-1]).max()
    point = np.append(np.zeros(columns), 1.0)
    point[list(fixed)] = list(fixed.values())
    free = [column for column in range(len(equations) + inputs) if column not in fixed]
    point[free] = np.linalg.lstsq(balance[:, free], -balance @ point)[0]
    if np.abs(balance @ point).max() > 1e-6:
        raise GraphlqrError(
            "the model cannot rest at operating_point. Fix at most as many outputs and inputs as "
            "there are inputs, and leave the others to follow"
        )
    return point[:-1]


def simulated(
    model: Model, driving: np.ndarray, states: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, int]:
    """The outputs in a mask's rows from ``driving`` alone, and the number of runs that took.

    A run starts from the predictors' ``states``, and ends where an input is unknown.
    """
    outputs = np.full((len(rows), len(model.first)), np.nan)
    pushes, longest = driving @ model.B.T + model.offset, model.longest_run
    x, age, runs = None, 0, 0
    for row in np.flatnonzero(rows):
        if x is None or not rows[row - 1] or age >= longest or np.isnan(x).any():
            x, age = states[row], 0
            if np.isnan(x).any():
                continue
            runs += 1
        outputs[row] = x[model.first]
        x, age = model.A @ x + pushes[row], age + 1
    return outputs, runs


def step_responses(model: Model, inputs: int, steps: int) -> np.ndarray:
    """(times, outputs, inputs), after 1, 2, 4, ... steps, up to ``steps``."""
    power, response, found = model.A, model.B[:, :inputs], []
    for _ in range(max(1, int(steps).bit_length())):
        found.append(response[model.first])
        power, response = power @ power, response + power @ response
    return np.array(found)
