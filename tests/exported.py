"""Each export as a function from one step's measurements to its inputs, as the manual says."""

import json
import subprocess
from functools import partial

import numpy as np
import scipy.io
from loops import FUNCTIONS

from graphlqr.deploy import runtime
from graphlqr.numerics.linalg import dense


def load_nodes(folder):
    files = sorted((folder / "nodes").iterdir(), key=lambda file: int(file.stem))
    return [runtime.Node.load(file) for file in files]


def from_nodes(folder):
    """It also gives the numbers that were sent."""
    return partial(runtime.step_all, load_nodes(folder))


def replayed(folder, lines):
    """What a C export's ``./replay`` prints for these rows of numbers."""
    text = "".join(" ".join(map(str, line)) + "\n" for line in lines)
    printed = subprocess.check_output([folder / "replay"], input=text, text=True)
    return np.loadtxt(printed.splitlines(), ndmin=2)


def from_onnx(path):
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    x, *rest = session.get_inputs()
    memory = {each.name: np.zeros((1, *each.shape[1:]), np.float32) for each in rest}

    known = {"known": memory.pop("known")} if "known" in memory else {}
    if "last_u" in memory:
        rest = json.loads(session.get_modelmeta().custom_metadata_map.get("u_rest", "0"))
        memory["last_u"].flat[:] = rest

    def step(y):
        given = np.float32(y).reshape(1, *x.shape[1:])
        u, *following = session.run(None, {"x": given, **memory, **known})
        memory.update(zip(["memory"], following, strict=False))
        if "last_u" in memory:
            memory["last_u"] = u
        return u.ravel()

    return step


def from_matrices(A, B, C, D):
    memory = np.zeros(len(A))

    def step(y):
        u, memory[:] = C @ memory + D @ y, A @ memory + B @ y
        return u

    step.memory = memory
    return step


def from_mat(path):
    """One function for each form of the law that the file holds, with the file's own limit."""
    file = scipy.io.loadmat(path)
    laws = []
    if "K" in file:
        laws.append(lambda y: file["K"] @ y)
    if "Ak" in file:
        laws.append(from_matrices(*(file[name + "k"] for name in "ABCD")))
    if "step_linear" in file:
        laws.append(_stepped(file))
    if "step_stages" in file:
        laws.append(_staged(file))
    for prefix in ("", "scaled_"):
        if prefix + "weights" in file and (law := _raw(file, prefix)):
            laws.append(_in_units(file, law) if prefix else law)
    low, high = (
        file[name].ravel() if name in file else sign * file["actuator_limit"].ravel()
        for name, sign in (("actuator_min", -1), ("actuator_max", 1))
    )
    y_rest, u_rest = (np.ravel(file.get(name, 0.0)) for name in ("y_rest", "u_rest"))
    rate = np.ravel(file.get("rate_limit", np.inf))

    def limited(law):
        last, flags = u_rest, []

        def step(y):
            nonlocal last
            before = law.memory.copy() if "sum_states" in file else None
            u = u_rest + law(y - y_rest).ravel()
            flags.insert(0, 1.0 * (u > high) - (u < low))
            for row, place in enumerate(
                file.get("sum_states", np.zeros(0)).ravel().astype(int) - 1
            ):
                ages = file["sum_ages"][row].astype(int)
                seen = [flags[age][i] if age < len(flags) else 0 for i, age in enumerate(ages)]
                if ((law.memory[place] - before[place]) * file["sum_pushes"][row] * seen > 0).any():
                    law.memory[place] = before[place]
            last = np.clip(np.clip(u, last - rate, last + rate), low, high)
            return last

        return step

    return [limited(law) for law in laws]


def _stepped(file):
    linear, hidden, readout = (dense(file["step_" + n]) for n in ("linear", "hidden", "readout"))
    inputs, sigma = file["R"].shape[0], FUNCTIONS[file["nonlinearity"][0]]
    memory = np.zeros(len(linear) - inputs)

    def step(y):
        both = np.r_[y, memory]
        units = sigma(hidden @ both)
        if "step_bias" in file:
            bias = dense(file["step_bias"]).ravel()
            units = sigma(hidden @ both + bias) - sigma(bias)
        u, memory[:] = np.split(linear @ both + readout @ units, [inputs])
        return u

    step.memory = memory
    return step


def _staged(file):
    """As ``examples/program_step.m`` does it, for the operations of the built-in controllers."""
    inputs = file["R"].shape[0]
    memory = np.zeros(file["step_result"].shape[0] - inputs)
    functions = {
        "add": np.add,
        "mul": np.multiply,
        "div": np.divide,
        "tanh": np.tanh,
        "exp": np.exp,
    }
    functions["dot"] = lambda a, b: (a * b).sum(axis=0, keepdims=True)

    def step(y):
        z = np.r_[y, memory]
        for stage in (each[0, 0] for each in file["step_stages"].ravel()):
            count = stage["fixed"].shape[1]
            registers = np.vstack([(stage["reads"] @ z).reshape(count, -1).T, stage["fixed"]])
            for name, operands in stage["operations"]:
                result = functions[name[0]](*(registers[rows - 1] for rows in operands.ravel()))
                registers = np.vstack([registers, result[0]])
            z = np.r_[z, registers[stage["results"].ravel() - 1].T.ravel()]
        u, memory[:] = np.split(file["step_result"] @ z, [inputs])
        return u

    step.memory = memory
    return step


def _in_units(file, law):
    def step(y):
        X = np.r_[0, y / file["state_sizes"].ravel()][file["state_slots"]]
        slots, u = file["input_slots"], np.zeros(file["input_sizes"].size + 1)
        if file["controller"][0] in ("Optim", "MLP"):
            u[slots[slots > 0]] = law(X[file["state_slots"] > 0])
        else:
            u[slots] = law(X)
        return u[1:] * file["input_sizes"].ravel()

    return step


def _raw(file, prefix):
    """From the raw weights, on measurements stacked node by node."""
    struct, kind, S = file[prefix + "weights"][0, 0], file["controller"][0], dense(file["S"])
    sigma, past = FUNCTIONS[file["nonlinearity"][0]], {"time": 0}

    def shifts(X, taps):
        X = X.reshape(len(S), -1)
        return np.stack([np.linalg.matrix_power(S, k) @ X for k in range(taps)], axis=1)

    def filtered(X, taps):
        taps = np.atleast_3d(taps)
        return np.einsum("nkf,fgk->ng", shifts(X, taps.shape[2]), taps)

    def gnn(X):
        first, *rest = file[prefix + "layers"].ravel()
        signal = filtered(X, first)
        for layer in rest:
            signal = filtered(sigma(signal), layer)
        path = file.get(prefix + "linear_path")
        return signal if path is None else signal + filtered(X, path)

    def dmlp(X):
        units = np.einsum("nkf,nkfh->nh", shifts(X, struct["hidden"].shape[1]), struct["hidden"])
        return np.einsum("nh,nhg->ng", sigma(units), struct["readout"])

    def optim(y):
        time, z = past["time"], y
        if "filters" in struct.dtype.names:
            prior, filters = past.get("prior", np.zeros(len(struct["A"]))), struct["filters"]
            z = prior + filters[min(time, len(filters) - 1)] @ (y - struct["C"] @ prior)
        u = struct["gains"][time if time < len(struct["gains"]) else 0] @ z
        if "filters" in struct.dtype.names:
            past["prior"] = struct["A"] @ z + struct["B"] @ u
        past["time"] += 1
        return u

    def grnn(X):
        memory = past.get("memory", np.zeros((len(S), len(struct["readout"]))))
        both = np.hstack([X.reshape(len(S), -1), memory])
        past["memory"] = sigma(filtered(both, struct["hidden"].transpose(1, 2, 0)))
        return past["memory"] @ struct["readout"]

    def mlp(y):
        return sigma(y @ struct["hidden"]) @ struct["readout"]

    if kind == "GRNN" and "link_weights" in struct.dtype.names:
        S = (struct["link_weights"] - struct["link_weights"].clip(-0.02, 0.02)) * (S != 0)
    laws = {"GNN": gnn, "GraphFilter": gnn, "DistributedMLP": dmlp}
    return (laws | {"Optim": optim, "GRNN": grnn, "MLP": mlp}).get(kind)
