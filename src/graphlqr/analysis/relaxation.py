"""The paper's normaliser: the semidefinite relaxation of Fazelnia, Madani, Kalbat and Lavaei."""

import contextlib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from tqdm import tqdm

from graphlqr.analysis.certificates.lmi import CVXPY
from graphlqr.analysis.optimum import optimum
from graphlqr.compiler.jit import cache_folder
from graphlqr.config import BoundConfig
from graphlqr.errors import GraphlqrError, GraphlqrWarning, require
from graphlqr.files import read_arrays, write_arrays
from graphlqr.numerics.linalg import dense, require_dense_size, square_root
from graphlqr.systems import storage
from graphlqr.systems.features import Feature, require_support
from graphlqr.systems.graphs import reach
from graphlqr.systems.standard import standard_form
from graphlqr.systems.system import System

SLACK = 1.05
"""How far above the optimum the relaxation's cost may lie and still pass for a bound."""


class RelaxationFailed(GraphlqrError):
    """The solver gave no usable answer."""


def check_relaxation(system: System, options: BoundConfig) -> None:
    """Refuse at once what could only fail after training."""
    require_dense_size(system.order, "bound=sdp", "Use bound=riccati.", limit=200)
    require_support(
        "bound=sdp",
        system,
        {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.MEASUREMENT_NOISE, Feature.FACTORISED},
    )
    solvers = require("cvxpy", "sdp", "bound=sdp").installed_solvers()
    if options.solver not in solvers:
        raise GraphlqrError(
            f"bound.solver={options.solver} is not installed; choose from {solvers}"
        )


def relaxed_costs(
    system: System, states: np.ndarray, horizon: int, options: BoundConfig
) -> np.ndarray:
    """For each state, the plain cost of the relaxation's trajectory. Each is solved once, ever.

    It is never below the centralised optimum, and approaches it as the state grows. All that it
    lies above is owed to the term ``tr W33``, which does not shrink with the state.
    """
    check_relaxation(system, options)
    system, frame = standard_form(system)
    states = frame.x.inward(states.reshape(len(states), -1))
    folder = Path(options.cache).expanduser() if options.cache else cache_folder() / "sdp"
    problem = storage.to_arrays(system) | {"settings": np.array([options.solver, str(horizon)])}
    solver = cache(lambda: _solver(system, horizon, options.solver))
    costs = []
    for state in tqdm(states, "SDP bound", leave=False, delay=1):
        file = folder / f"{storage.digest(problem | {'state': state})}.npz"
        with CVXPY:
            try:
                cost = float(read_arrays(file)["cost"])
            except GraphlqrError:
                cost = solver()(state)
                with contextlib.suppress(OSError):
                    write_arrays(file, {"cost": cost})
        costs.append(cost)
    least = optimum(system.ideal(), states, horizon).costs
    if (np.array(costs) > SLACK * least)[least > 0].any():
        warnings.warn(
            f"bound=sdp is no lower bound here: it lies over {SLACK - 1:.0%} above the centralised "
            "optimum, as it does for small states, so a controller may score below 1. "
            "Use bound=riccati",
            GraphlqrWarning,
            stacklevel=2,
        )
    return frame.cost * np.array(costs)


def _solver(system: System, horizon: int, name: str) -> Callable[[np.ndarray], float]:
    """``[[I, X, Kᵀ], [Xᵀ, W22, Uᵀ], [K, U, W33]] ⪰ 0`` relaxes ``U = K X`` for a one-hop ``K``."""
    cp = require("cvxpy", "sdp", "bound=sdp")
    A, B, Q, R = (dense(matrix) for matrix in system.matrices()[1:])
    order, inputs = B.shape
    pattern = reach(system.links, 1).toarray()[np.ix_(system.input_owners, system.state_owners)]
    X, U = cp.Variable((order, horizon)), cp.Variable((inputs, horizon))
    K = cp.multiply(pattern, cp.Variable(pattern.shape))
    W22 = cp.Variable((horizon, horizon), symmetric=True)
    W33 = cp.multiply(pattern @ pattern.T > 0, cp.Variable((inputs, inputs), symmetric=True))
    start, mu = cp.Parameter(order), 0.99 * max(0.0, np.linalg.eigvalsh(Q)[0])
    W = cp.bmat([[np.eye(order), X, K.T], [X.T, W22, U.T], [K, U, W33]])
    quadratic = cp.sum_squares(square_root(Q - mu * np.eye(order)) @ X) + cp.sum_squares(
        square_root(R) @ U
    )
    problem = cp.Problem(
        cp.Minimize(quadratic + mu * cp.trace(W22) + cp.trace(W33)),
        [W >> 0, X[:, 0] == start, X[:, 1:] == A @ X[:, :-1] + B @ U[:, :-1]],
    )

    def solve(state: np.ndarray) -> float:
        start.value = state
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # A warm start would make a state's bound depend on which were cached.
                problem.solve(solver=name, warm_start=False)
        except cp.SolverError as error:
            raise RelaxationFailed(str(error).splitlines()[0]) from None
        if problem.status != cp.OPTIMAL:
            raise RelaxationFailed(f"{name} ended with status {problem.status}")
        x, u = X.value, U.value[:, :-1]
        return float((x * (Q @ x)).sum() + (u * (R @ u)).sum())

    return solve
