"""One loop for each row, whatever the storage, with no claim that matrices cannot support."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import chain, controller, quick, states

import graphlqr
from graphlqr.loop import jacobians
from graphlqr.systems import system as system_module
from graphlqr.systems.features import LINEAR_PLANT


def test_a_row_linearises_its_loop_once(tmp_path, monkeypatch):
    calls, jacobian = [], jacobians.jacobian
    monkeypatch.setattr(jacobians, "jacobian", lambda law: calls.append(law) or jacobian(law))
    row = quick(tmp_path, system=chain(4), controller="truncated_lqr").results.iloc[0]
    assert row["certified"] and row["damping_ratio"] > 0 and row["long_run_cost"] >= 1
    assert len(calls) == 1


def test_dense_and_sparse_storage_get_the_same_analysis(monkeypatch):
    # Past this size a plant with a scalable form leaves the dense methods.
    monkeypatch.setattr(system_module, "DENSE_COPY_LIMIT", 5)
    stored = [chain(9, own=0.3)]
    stored.append(graphlqr.System(*map(sp.csr_array, stored[0].matrices())))
    found = []
    for system in stored:
        made, x = controller("gf", system, scale=0.01, features=2), states(system)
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


def test_a_feature_that_matrices_do_not_describe_is_simulated_and_proves_nothing(
    tmp_path, monkeypatch
):
    keys = {"system": chain(4), "controller": "truncated_lqr", "plant": {"actuator_limit": 0.1}}
    known = quick(tmp_path / "known", **keys).results.iloc[0]
    for module in ("loop.linearised.LINEAR_PLANT", "analysis.certificates.certify.SUPPORTS"):
        monkeypatch.setattr(f"graphlqr.{module}", LINEAR_PLANT - {graphlqr.Feature.LIMIT})
    row = quick(tmp_path / "unknown", **keys).results.iloc[0]
    assert row["certificate_note"] == "no proof covers an actuator limit" and not row["certified"]
    assert np.isnan(row["damping_ratio"]) and known["damping_ratio"] > 0
    assert row["long_run_cost"] == pytest.approx(known["long_run_cost"], rel=2e-3)
