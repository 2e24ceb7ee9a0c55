"""A traced controller's whole step for MATLAB, as sparse matrices with programs between them.

The step starts from ``z = [y; m]``, where ``m`` holds the integrators' sums and the delay states.
Each stage runs one program on every link or node, and appends the results to ``z``:

    z ← [z; program(reads · z, fixed)],    and at the end    [u; m⁺] = step_result · z.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.controllers.scaled import Core
from graphlqr.laws.network import wires_for
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.passing import Passing
from graphlqr.programs.program import Program
from graphlqr.systems.integrators import integration, with_integrators
from graphlqr.systems.layout import Layout
from graphlqr.systems.standard import Axis, outward


def program_step(law: NodeLaw, layout: Layout, core: Core) -> dict[str, Any]:
    (_, system, frame), passing = core, law.passing
    assert passing is not None
    model, nodes, links = with_integrators(system), system.nodes, passing.links
    wires, (listeners, _, places) = wires_for(law, model, layout), links.ends()
    counts = [len(links), nodes] * len(passing.rounds)
    lengths = [count * len(p.results) for count, p in zip(counts, passing.programs, strict=True)]
    ends = np.cumsum([model.outputs, len(wires.owners), *lengths])
    pick = sp.eye_array(ends[-1], format="csr")
    measured, delayed, *results = (pick[part] for part in np.split(np.arange(ends[-1]), ends[:-1]))

    # The wires' own vector, in terms of z. They carry on what each later round sends.
    later = zip(results[1::2], passing.rounds[1:], strict=False)
    sent = [_rows(signal, nodes, list(each.sent)) for signal, each in later]
    on_wires = sp.vstack([measured, _side_by_side([results[-1], *sent], nodes), delayed], "csr")
    signals, first = sp.csr_array(wires.reads @ on_wires), passing.rounds[0].width
    own, reads = _rows(signals, nodes, list(range(first))), []
    summing = sp.csr_array(
        (np.ones(len(links)), (listeners, range(len(links)))), (nodes, len(links))
    )
    for index, (message, _, entries) in enumerate(passing.rounds):
        slots = _rows(signals, nodes, list(range(first, first + links.slots * len(entries))))
        at_links = [_blocks(own, nodes, listeners), _blocks(slots, nodes * links.slots, places)]
        received = sp.kron(summing, sp.eye_array(len(message.results))) @ results[2 * index]
        reads += [_side_by_side(at_links, len(links)), _side_by_side([own, received], nodes)]
        own, first = results[2 * index + 1], first + links.slots * len(entries)

    sums = np.zeros((0, system.outputs)) if system.integrated is None else integration(system)
    summed = sp.csr_array(np.hstack([sums, np.eye(len(sums))])) @ measured
    moves = sp.vstack([wires.applies @ on_wires, summed, wires.stores @ on_wires], "csr")
    columns = frame.y.extended(ends[-1] - system.outputs)
    stages = np.empty(len(reads), dtype=object)
    for index, (matrix, program) in enumerate(zip(reads, passing.programs, strict=True)):
        rows = Axis(np.arange(matrix.shape[0]), np.ones(matrix.shape[0]))
        stages[index] = {
            "reads": sp.csc_array(outward(matrix, rows, columns)[:, : ends[index + 1]]),
            "fixed": _fixed(program, passing, is_message=index % 2 == 0),
            "operations": _operations(program),
            "results": program.results + 1,
        }
    kept = moves.shape[0] - len(frame.u.order)
    result = sp.csc_array(outward(moves, frame.u.extended(kept), columns))
    return {"step_stages": stages, "step_result": result}


def _rows(signal: sp.csr_array, nodes: int, entries: list[int]) -> sp.csr_array:
    """These entries of each node's block of rows."""
    return signal[np.arange(signal.shape[0]).reshape(nodes, -1)[:, entries].ravel()]


def _blocks(signal: sp.csr_array, count: int, chosen: np.ndarray) -> sp.csr_array:
    return signal[np.arange(signal.shape[0]).reshape(count, -1)[chosen].ravel()]


def _side_by_side(signals: list[Any], count: int) -> sp.csr_array:
    """One signal, in which each of ``count`` blocks has its rows of all of these."""
    owners = [np.repeat(np.arange(count), each.shape[0] // max(count, 1)) for each in signals]
    return sp.csr_array(
        sp.vstack(signals, "csr")[np.argsort(np.concatenate(owners), kind="stable")]
    )


def _fixed(program: Program, passing: Passing, is_message: bool) -> np.ndarray:
    """The registers after the signals, with a column for each link or node."""
    links, features = passing.links, [passing.node_features]
    if is_message:
        features = [links.weights, passing.node_features[links.listeners], passing.link_features]
    own = np.hstack([each.numpy(force=True) for each in features])
    weights = [passing.weights[name].numpy(force=True).ravel() for name in program.weights]
    shared = np.concatenate([*weights, program.constants])
    return np.vstack([own.T, np.repeat(shared[:, None], len(own), axis=1)])


def _operations(program: Program) -> np.ndarray:
    """A row for each: its name, and a cell of operands that count from 1.

    A matrix product becomes ``dot``, whose operands have a column of factors for each result.
    """
    table = np.empty((len(program.operations), 2), dtype=object)
    for row, (name, operands) in zip(table, program.operations, strict=True):
        if name == "matmul":
            left, right = np.broadcast_arrays(operands[0].T[:, :, None], operands[1][:, None])
            name, operands = "dot", (left.reshape(len(left), -1), right.reshape(len(left), -1))
        row[0], row[1] = name, np.empty(len(operands), dtype=object)
        for index, operand in enumerate(operands):
            row[1][index] = operand + 1
    return table
