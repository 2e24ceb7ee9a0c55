"""A model's own period is neither invented nor overruled."""

import control
import numpy as np
import pytest
import scipy.signal

from graphlqr import GraphlqrError, GraphlqrWarning, make_system, read_system

MATRICES = (-0.5 * np.eye(2), np.eye(2), np.eye(2), np.zeros((2, 2)))
KINDS = [control.ss, scipy.signal.StateSpace]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_dt_true_leaves_the_period_unknown(kind):
    model = kind(*MATRICES, dt=True)
    assert make_system(model, graph=[(0, 1)]).period is None
    assert make_system(model, graph=[(0, 1)], period=0.2).period == 0.2


@pytest.mark.parametrize("kind", KINDS)
def test_a_period_must_agree_with_a_models_own(kind):
    model = kind(*MATRICES, dt=0.1)
    assert make_system(model, graph=[(0, 1)], period=0.1).period == 0.1
    with pytest.raises(GraphlqrError, match=r"period=0\.2 contradicts the StateSpace's dt"):
        make_system(model, graph=[(0, 1)], period=0.2)


def test_and_with_a_files(tmp_path):
    np.savez(file := tmp_path / "p.npz", A=MATRICES[0], B=np.eye(2), S=1 - np.eye(2), period=0.1)
    with pytest.raises(GraphlqrError, match="contradicts the file's period"):
        read_system(file, period=0.2)
    assert read_system(file, period=0.2, ignore="period").period == 0.2
    with pytest.warns(GraphlqrWarning, match="says that A and B are discrete-time"):
        assert read_system(file, dt=0.2).period == 0.2
