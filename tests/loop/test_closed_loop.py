"""One loop for each row, whatever the storage, and Lightning only where something trains."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from builders import chain, controller, quick, states

import graphlqr
from graphlqr.loop import jacobians
from graphlqr.systems import system as system_module


def test_a_row_linearises_its_loop_once(tmp_path, monkeypatch):
    calls, jacobian = [], jacobians.jacobian
    monkeypatch.setattr(jacobians, "jacobian", lambda law: calls.append(law) or jacobian(law))
    row = quick(tmp_path, system=chain(4), controller="truncated_lqr").results.iloc[0]
    assert row["certified"] and row["damping_ratio"] > 0 and row["long_run_cost"] >= 1
    assert len(calls) == 1


def test_dense_and_sparse_storage_get_the_same_analysis(monkeypatch):
    # Past this size a plant with a scalable form leaves the dense methods.
    monkeypatch.setattr(system_module, "DENSE_COPY_LIMIT", 5)
    stored = chain(9), graphlqr.System(*map(sp.csr_array, chain(9).matrices()))
    found = []
    for system in stored:
        made, x = controller("gf", system, scale=0.05, features=2), states(system)
        limited = graphlqr.PlantConfig(actuator_limit=0.1)
        found.append(
            [
                graphlqr.long_run(made, system, x).expected,
                graphlqr.optimum(system, x, 10, limited).costs.sum(),
                graphlqr.margins(made, system).delay_margin,
                graphlqr.certify(made, system).rate,
                graphlqr.response(made, system, x[0]).optimum.cost,
            ]
        )
    assert not np.isnan(found).any() and found[1] == pytest.approx(found[0])


def test_a_job_that_only_designs_does_not_need_lightning():
    program = "import graphlqr.pipeline.train, sys; print('pytorch_lightning' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
