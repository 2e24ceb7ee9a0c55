"""Quality and time on both sides of each size at which a method changes.

    python benchmarks/thresholds.py [CASE ...]

Each case is a chain of masses with two states each, designed at the defaults with one hop.
"""

import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp

import graphlqr

GAIN = {"name": "sparse_gain", "hops": 1}
LATE = {"network": {"delay": 1}}
LIMIT = {"plant": {"actuator_limit": 1.0}}
CASES = {
    # The most states on the near side, the plant, and the keys.
    "plain": (400, "unstable", {"controller": GAIN}),
    "late": (400, "unstable", {"controller": GAIN, **LATE}),
    "sensors": (400, "sensed", {"controller": GAIN}),
    "gnn": (400, "unstable", {"controller": {"name": "gnn", "taps": 2}, **LATE}),
    "formation": (600, "formation", {"controller": GAIN}),
    "limit": (600, "formation", {"controller": GAIN, **LIMIT}),
    "formation-2000": (2000, "formation", {"controller": GAIN}),
    "late-2000": (2000, "unstable", {"controller": GAIN, **LATE}),
}


def chain(kind: str, nodes: int) -> graphlqr.System:
    """Each mass falls over by itself. In a formation it drifts, and only the gaps cost."""
    links = sp.diags_array([np.ones(nodes - 1)] * 2, offsets=[1, -1], format="csr")
    laplacian, each = sp.diags_array(links.sum(axis=1)) - links, sp.eye_array(nodes)
    own, options = np.array([[1, 0.1], [0.5, 1]]), {}
    if kind == "formation":
        own = np.array([[1, 0.1], [0, 0.99]])
        options["Q"] = sp.kron(laplacian, np.diag([1.0, 0])) + sp.kron(each, np.diag([0, 1.0]))
    if kind == "sensed":
        options["C"] = sp.kron(each, np.array([[1, 0.5]]))
    A = sp.kron(each, own) - sp.kron(laplacian, np.array([[0, 0], [0.05, 0]]))
    B = sp.kron(each, np.array([[0], [0.1]]))
    return graphlqr.make_system(A.tocsr(), B.tocsr(), graph=links, period=0.1, **options)


def measured(kind: str, nodes: int, keys: dict) -> tuple[str, float]:
    """The score, starred if certified, and the CPU seconds."""
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"logger": "csv", "threads": 1, "trainer": {"enable_progress_bar": False}}
        row = graphlqr.train(folder, system=chain(kind, nodes), **quiet, **keys).results.iloc[0]
    return f"{row['score']:.3f}{'*' if row['certified'] else ''}", time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", graphlqr.GraphlqrWarning)
    measured("unstable", 5, {"controller": "gnn"})  # Imports and compiles.
    lines = []
    for name in sys.argv[1:] or CASES:
        states, kind, keys = CASES[name]
        (below, before), (above, after) = (measured(kind, states // 2 + n, keys) for n in (0, 1))
        line = {"case": name, "states": states, "score": below, "with two more": above}
        lines.append(line | {"CPU seconds": f"{before:.0f}", "time ratio": f"{after / before:.2f}"})
        print(lines[-1], file=sys.stderr, flush=True)
    print(pd.DataFrame(lines).to_markdown(index=False, disable_numparse=True))
