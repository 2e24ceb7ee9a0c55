"""Record what a checkout computes and compare two records, for a change that must alter nothing.

    PYTHONPATH=OLD/src python tests/record.py before.npz 0 300
    python tests/record.py after.npz 0 300
    python tests/record.py before.npz after.npz

The numbers are the first and the last random problem of ``draws.py``. The negative ones, down to
``-len(NAMED)``, are built-in systems.
"""

import json
import sys
import tempfile
import warnings

import numpy as np
import scipy.io
import scipy.sparse as sp
from draws import draw
from exported import from_onnx

import graphlqr

SMALL = {"name": "geometric", "nodes": 12, "neighbours": 3}
FACTORISED = {"name": "grid", "case": "case14", "step": "sparse"}
NAMED = [
    *({"system": SMALL, "controller": name} for name in ("gnn", "gf", "dmlp", "mlp", "optim")),
    {"system": SMALL, "controller": "gnn", "penalty": "certificate"},
    {"system": SMALL, "controller": "gnn", "penalty": "both", "evaluation": {"nodes": [20]}},
    {"system": SMALL, "controller": {"name": "gnn", "features": [4, 4], "readout_taps": 2}},
    *({"system": FACTORISED, "controller": name} for name in ("gnn", "model_aware", "link_gnn")),
    *({"system": name, "controller": "sparse_gain"} for name in ("building", "platoon")),
    *({"system": {"name": "diffusion", "nodes": 2500}, "controller": c} for c in ("gf", "gnn")),
    {"system": {"name": "district", "nodes": 1500}, "controller": "model_aware", "horizon": 20},
]


def keys_of(number):
    if number >= 0:
        drawn = draw(number)
        return drawn.keys | {"system": graphlqr.make_system(**drawn.system)}, drawn.features
    data = {"train": 40, "validation": 5, "test": 4}
    trainer = {"max_epochs": 2, "enable_progress_bar": False}
    return NAMED[number] | {"data": data, "trainer": trainer, "logger": "csv", "threads": 1}, set()


def gradients(keys):
    module, data = graphlqr.lightning_parts(**keys)
    module.stack.prepare()
    loss = module._losses(data.share(data.validation), 6)[1]
    loss.sum().backward()
    return [weight.grad.numpy() for weight in module.stack.weights if weight.grad is not None]


def trajectories(run):
    system = run.system()
    cases = {"start": {}}
    if system.disturbance is not None:
        cases["disturbance"] = {"disturbance": 0.1, "start": 2}
    if system.integrated is not None:
        cases["reference"] = {"reference": 0.01}
    return {name: run.response(steps=12, **case).states for name, case in cases.items()}


def exported(run, format):
    path = graphlqr.export(run, format, nodes=(0, 2) if format == "nodes" else None).path
    if format == "nodes":
        files = [json.loads(file.read_text()) for file in sorted((path / "nodes").iterdir())]
        return [file | {"checksum": ""} for file in files]
    if format == "mat":
        file = scipy.io.loadmat(path, simplify_cells=True)
        return {name: value for name, value in file.items() if not name.startswith("__")}
    step = from_onnx(path)
    return [step(y) for y in run.response(steps=5).measurements]


def attempted(function, *arguments):
    try:
        return function(*arguments)
    except graphlqr.GraphlqrError as error:
        return f"refused: {error}"


def computed(number, folder):
    keys, features = keys_of(number)
    run = graphlqr.train(folder, **keys)
    record = {"rows": run.results.drop(columns="step_seconds").to_dict("records")}
    if run.results["status"][0].startswith("no solution"):
        return record
    record |= {"weights": run.weights(), "curves": run.curves(), "notes": run.notes}
    record |= {"witness": dict(run.certificate().witness), "trajectories": trajectories(run)}
    record["gradients"] = attempted(gradients, keys)
    for format in ["nodes", "mat", "onnx"] if "onnx" in features else ["nodes", "mat"]:
        record[format] = attempted(exported, run, format)
    return record


def leaves(name, value):
    """Nested dictionaries and lists as named arrays of numbers or of text."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from leaves(f"{name}/{key}", part)
        return
    try:
        yield name, np.asarray(value.toarray() if sp.issparse(value) else value, float)
    except (TypeError, ValueError):
        if isinstance(value, list | np.ndarray):
            yield from leaves(name, dict(enumerate(value)))
        else:
            yield name, np.array(str(value))


def difference(old, new):
    """Relative to the largest entry; infinite if they differ in kind."""
    if old is None or new is None or old.shape != new.shape:
        return np.inf
    if "U" in (old.dtype.kind, new.dtype.kind):
        return 0.0 if str(old) == str(new) else np.inf
    finite = np.isfinite(old)
    if not np.array_equal(old[~finite], new[~finite], equal_nan=True):
        return np.inf
    gap = np.nan_to_num(np.abs(old[finite] - new[finite]), nan=np.inf).max(initial=0)
    return gap / max(np.abs(old[finite]).max(initial=0), 1e-300)


def compare(before, after, tolerance=1e-9):
    before, after = dict(np.load(before)), dict(np.load(after))
    numbers = [{name.split("/")[0] for name in record} for record in (before, after)]
    shared = numbers[0] & numbers[1]
    names = [name for name in before | after if name.split("/")[0] in shared]
    for name in names:
        old, new = before.get(name), after.get(name)
        if (gap := difference(old, new)) > tolerance:
            shown = f"{old} | {new}" if np.size(old) == np.size(new) == 1 else ""
            print(f"{gap:.0e} {name} {shown}")
    print(f"compared {len(names):,} arrays of {len(shared)} problems")


def record(path, first, last):
    arrays = {}
    warnings.simplefilter("ignore")
    for number in range(int(first), int(last) + 1):
        with tempfile.TemporaryDirectory() as folder:
            arrays.update(leaves(str(number), attempted(computed, number, folder)))
    np.savez_compressed(path, **arrays)


if __name__ == "__main__":
    (record if len(sys.argv) == 4 else compare)(*sys.argv[1:])
