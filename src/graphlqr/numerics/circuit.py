"""A linear map stored as a sequence of sparse row operations.

A time step that needs a sparse solve has a dense matrix, but its forward and back substitutions
are short. Written one after another they form a circuit, whose cost is that of the factors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

from graphlqr.numerics.sampling import zero_order_hold
from graphlqr.numerics.scaling import rescaled


@dataclass(frozen=True, eq=False)
class Circuit:
    """``w[i] = Σ_{j<i} weights[i, j] w[j]``, for each ``i`` past the inputs, in order.

    ``weights`` is square and strictly lower triangular. The first ``inputs`` wires are given, and
    the last ``outputs`` wires are the result.
    """

    weights: sp.csr_array
    inputs: int
    outputs: int
    flow: sp.csr_array | None = None
    """For a time step ``[x; u] → x⁺``, the equations that it approximates, with time in steps:
    ``[ẋ; 0] = flow [x; u; v]``. Keeping the algebraic unknowns ``v`` keeps them sparse."""

    @cached_property
    def _substitution(self) -> Any:
        lower = sp.eye_array(self.weights.shape[0], format="csc") - self.weights.tocsc()
        return splu(lower, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)

    def block(self, start: int, stop: int) -> LinearOperator:
        """The map from inputs ``start:stop`` to the outputs."""
        return _Block(self, start, stop)

    def exact_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The dense ``A`` and ``B`` of ``flow`` under a zero-order hold."""
        assert self.flow is not None
        rates, constraints = self.flow[: self.outputs], self.flow[self.outputs :]
        solver = splu(sp.csc_array(constraints[:, self.inputs :]))
        unknowns = solver.solve(-constraints[:, : self.inputs].toarray())
        both = rates[:, : self.inputs].toarray() + rates[:, self.inputs :] @ unknowns
        return zero_order_hold(both[:, : self.outputs], both[:, self.outputs :], 1.0)

    def in_sizes(self, states: np.ndarray, inputs: np.ndarray) -> "Circuit":
        """A time step on states and inputs that are divided by these sizes."""
        inner = np.ones(self.weights.shape[0] - self.inputs - self.outputs)
        wires, flow = np.concatenate([states, inputs, inner, states]), self.flow
        if flow is not None:
            kept = np.ones(flow.shape[0] - self.outputs)
            flow = rescaled(flow, np.r_[states, kept], np.r_[states, inputs, kept])
        return replace(self, weights=rescaled(self.weights, wires, wires), flow=flow)

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU's object cannot be copied or sent to another process; it is rebuilt on demand.
        return {name: value for name, value in vars(self).items() if name != "_substitution"}

    def transposed(self) -> "Circuit":
        """The circuit of the transposed map, with its inputs and outputs in reverse order."""
        reverse = np.arange(self.weights.shape[0])[::-1]
        flipped = sp.csr_array(self.weights.T)[reverse][:, reverse]
        return Circuit(flipped, self.outputs, self.inputs)

    def simplified(self) -> "Circuit":
        """The same map, without the inner wires that can be substituted at no extra weights."""
        weights = sp.csr_array(self.weights, copy=True)
        while True:
            weights.eliminate_zeros()
            wires, entries = weights.shape[0], weights.tocoo()
            reads, readers = np.diff(weights.indptr), np.bincount(entries.col, minlength=wires)
            # Counting the products themselves credits those that land on an existing weight.
            spare = _new_weights(weights, reads, readers) <= reads + readers
            spare[: self.inputs] = spare[wires - self.outputs :] = False
            # Of two wires that read one another, only one can go in a round.
            spare[entries.row[spare[entries.col]]] = False
            if not spare.any():
                return replace(self, weights=weights.sorted_indices())
            rest = weights[~spare]
            weights = sp.csr_array(rest[:, ~spare] + rest[:, spare] @ weights[spare][:, ~spare])


class _Block(LinearOperator):
    def __init__(self, circuit: Circuit, start: int, stop: int) -> None:
        super().__init__(np.dtype(float), (circuit.outputs, stop - start))
        self.circuit = circuit
        self.given, self.result = slice(start, stop), slice(-circuit.outputs, None)

    def _matmat(self, values: np.ndarray) -> np.ndarray:
        return self._run(values, self.given, self.result, "N")

    def _rmatmat(self, values: np.ndarray) -> np.ndarray:
        return self._run(values, self.result, self.given, "T")

    def _rmatvec(self, values: np.ndarray) -> np.ndarray:
        return self._rmatmat(values)

    def _run(self, values: np.ndarray, source: slice, sink: slice, trans: str) -> np.ndarray:
        if np.iscomplexobj(values):
            real, imaginary = (
                self._run(v, source, sink, trans) for v in (values.real, values.imag)
            )
            return real + 1j * imaginary
        wires = np.zeros((self.circuit.weights.shape[0], *values.shape[1:]), order="F")
        wires[source] = values
        # A view would keep every inner wire alive for as long as the result.
        return np.array(self.circuit._substitution.solve(wires, trans=trans)[sink])


def _new_weights(weights: sp.csr_array, reads: np.ndarray, readers: np.ndarray) -> np.ndarray:
    """For each wire, the weights that substituting it into its readers would add."""
    pattern = sp.csr_array(weights != 0, dtype=float)
    present = (pattern.T @ pattern).multiply(pattern).sum(axis=1)
    return np.asarray(reads * readers - present)
