"""The loss of sparse gains at the sizes for which LQRSP's is known.

    python benchmarks/link_budget.py [NEW_ENGLAND.mat]

The loss is the continuous-time H2 cost above the centralised optimum's, by SciPy. The file holds
LQRSP's New England model: ``A``, ``B1``, ``B2``, ``Q`` and ``R``.
"""

import sys
import tempfile
from collections.abc import Sequence

import numpy as np
import scipy.io
import scipy.linalg

import graphlqr
from graphlqr.sources.masses import masses


def curve(system: graphlqr.System, D: np.ndarray, budgets: Sequence[int]) -> None:
    assert system.continuous is not None
    (A, B), Q, R = system.continuous, system.Q, system.R
    least = np.trace(D.T @ scipy.linalg.solve_continuous_are(A, B, Q, R) @ D)
    for entries in budgets:
        with tempfile.TemporaryDirectory() as folder:
            gain = {"name": "sparse_gain", "entries": entries}
            keys = {"horizon": "inf", "window": 50, "logger": "csv", "threads": 1}
            run = graphlqr.train(folder, system=system, controller=gain, **keys)
            K, seconds = run.policy()(np.eye(len(A))).T, run.timings["design_seconds"][0]
            proof = "certified" if run.certificate().certified else "not certified"
        P = scipy.linalg.solve_continuous_lyapunov((A + B @ K).T, -Q - K.T @ R @ K)
        loss = np.trace(D.T @ P @ D) / least - 1
        print(f"{np.count_nonzero(K):4} entries: {loss:.3%}, {proof}, {seconds:.1f} CPU seconds")


def new_england(path: str) -> tuple[graphlqr.System, np.ndarray]:
    file = scipy.io.loadmat(path)
    owners = {"state_nodes": np.repeat(range(10), [7, *[8] * 8, 4]), "input_nodes": range(9)}
    parts = {"Q": file["Q"], "R": file["R"], "disturbance": file["B1"], "graph": 1 - np.eye(10)}
    return graphlqr.make_system(file["A"], file["B2"], dt=2e-4, **parts, **owners), file["B1"]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        curve(*new_england(sys.argv[1]), (192, 61, 37))
    else:
        curve(masses(), np.kron(np.eye(50), [[0], [1]]), (482, 290, 98))
