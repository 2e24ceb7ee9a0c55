import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import dense


@pytest.fixture(params=range(5))
def circuit(request):
    rng = np.random.default_rng(request.param)
    weights = np.tril(rng.standard_normal((40, 40)) * (rng.random((40, 40)) < 0.2), -1)
    weights[:7] = 0
    return Circuit(sp.csr_array(weights), inputs=7, outputs=5)


def wire_by_wire(circuit):
    weights = circuit.weights.toarray()
    wires = np.eye(len(weights), circuit.inputs)
    for wire in range(circuit.inputs, len(weights)):
        wires[wire] = weights[wire, :wire] @ wires[:wire]
    return wires[-circuit.outputs :]


def test_a_block_applies_its_columns_and_their_transpose(circuit):
    block, expected = circuit.block(2, 6), wire_by_wire(circuit)[:, 2:6]
    assert_allclose(dense(block), expected, atol=1e-12)
    assert_allclose(dense(block.T), expected.T, atol=1e-12)
    vector = np.arange(5) + 1j
    assert_allclose(block @ vector[:4], expected @ vector[:4], atol=1e-12)
    assert_allclose(block.T @ vector, expected.T @ vector, atol=1e-12)


def test_the_transposed_circuit_runs_in_reverse_order(circuit):
    expected = wire_by_wire(circuit).T[::-1, ::-1]
    transposed = circuit.transposed()
    assert_allclose(dense(transposed.block(0, 5)), expected, atol=1e-12)
    assert sp.triu(transposed.weights).nnz == 0


def test_simplifying_keeps_the_map_with_fewer_wires(circuit):
    simple = circuit.simplified()
    assert_allclose(wire_by_wire(simple), wire_by_wire(circuit), atol=1e-12)
    assert simple.weights.shape[0] < circuit.weights.shape[0]
    assert simple.weights.nnz <= circuit.weights.nnz


def test_a_used_block_can_go_to_another_process(circuit):
    block = circuit.block(0, 7)
    expected = dense(block)
    assert_allclose(dense(pickle.loads(pickle.dumps(block))), expected)
