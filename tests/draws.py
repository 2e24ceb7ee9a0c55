"""Small random problems, each with a random combination of features. A seed fixes all of it.

To add a feature, draw it here, name it in ``features``, and teach ``judge.py`` what it means.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

CONTROLLERS = [
    {"name": "open_loop"},
    {"name": "optim"},
    {"name": "optim", "stationary": True},
    {"name": "mpc", "lookahead": 5},
    {"name": "mlp", "features": 2},
    {"name": "dmlp", "features": 3, "taps": 2},
    {"name": "gf", "features": 3, "taps": 3},
    {"name": "gnn", "features": 4, "taps": 2},
    {"name": "gnn", "features": 4, "taps": 3, "nonlinearity": "relu", "linear_path": True},
    {"name": "gnn", "features": [4, 3], "taps": 2, "nonlinearity": "softsign"},
    {"name": "gnn", "features": 4, "taps": 2, "directed": True},
    {"name": "grnn", "features": 3},
    {"name": "grnn", "features": 3, "late": True},
    {"name": "grnn", "features": 2, "learn_links": True},
    {"name": "link_gnn", "hops": 1, "signals": 2, "features": 3},
    {"name": "model_aware", "hops": 1},
    {"name": "sls", "hops": 2, "length": 4},
    {"name": "truncated_lqr", "hops": 1},
    {"name": "sparse_gain", "hops": 0},
    {"name": "sparse_gain", "hops": 1},
    {"name": "sparse_gain", "hops": 2, "links": "50%"},
    {"name": "sparse_gain", "hops": 1, "memory": 1, "iterations": 10},
    {"name": "sparse_gain", "hops": 1, "damping": 0.3},
    {"name": "sparse_gain", "hops": 2, "method": "rollouts"},
    {"name": "message_passing", "features": 2, "rounds": 2, "signals": 1},
    {"name": "attention", "features": 2},
    {"name": "gnn", "features": 3, "taps": 2, "readout_taps": 2},
]


class Draw(NamedTuple):
    system: dict
    """Keywords of ``make_system``."""
    keys: dict
    """Those of ``train``."""
    features: set
    A: np.ndarray
    """The dense discrete-time plant in the user's units, like ``B`` and ``D``."""
    B: np.ndarray
    D: np.ndarray | None
    bounds: np.ndarray
    """The least and the greatest inputs."""


def draw(seed):
    rng, features = np.random.default_rng([seed, 21]), set()

    def has(feature, chance):
        if rng.random() < chance:
            features.add(feature)
        return feature in features

    x, u, graph = _network(rng, has)
    A, B, weights = _dynamics(rng, has, x, u, graph)
    n, m = B.shape
    x_unit, u_unit = (10 ** (has("units", 0.7) * rng.uniform(-3, 3, size)) for size in (n, m))
    A, B = A * x_unit[:, None] / x_unit, B * x_unit[:, None] / u_unit
    weights /= np.outer(np.r_[x_unit, u_unit], np.r_[x_unit, u_unit])
    system = {"graph": graph, "state_nodes": x, "input_nodes": u}
    system |= {"Q": weights[:n, :n], "R": weights[n:, n:], "cross_weight": weights[:n, n:]}
    if has("covariance", 0.2):
        system["initial_covariance"] = _positive(rng, n) * np.outer(x_unit, x_unit)
    elif has("samples", 0.1):
        system["initial_states"] = rng.standard_normal((60, n)) * x_unit
    if has("kinds", 0.15):
        system["node_kinds"] = ["end", *["middle"] * (len(graph) - 1)]
    D = None
    if "conserved" not in features and has("disturbance", 0.3):
        D = rng.standard_normal((n, 2)) * x_unit[:, None]
    system |= _timing(has, A, B, D, x_unit)
    if has("sparse", 0.4):
        system["A"] = sp.csr_array(system["A"])

    y, y_unit = x, x_unit
    if has("sensors", 0.3):
        y = rng.permutation(np.unique(x)) if "unlike" in features else np.unique(x)
        y_unit = 10 ** (has("units", 0) * rng.uniform(-3, 3, len(y)))
        mixture = rng.uniform(0.5, 1.5, (len(y), n)) * (y[:, None] == x)
        system |= {"C": mixture * y_unit[:, None] / x_unit, "output_nodes": y}

    plant, bounds = _limits(rng, has, u_unit)
    if has("process noise", 0.25):
        plant["process_noise"] = 0.1 * x_unit
    if has("measurement noise", 0.25):
        plant["measurement_noise"] = 0.1 * y_unit
    if has("integrators", 0.25):
        plant["integrate"] = [int(np.flatnonzero(y == u[0])[0])]
    keys = {"plant": plant, "network": _delays(rng, has, len(graph), m), "seed": seed}
    keys |= _job(rng, has, seed)
    if D is not None and has("step", 0.3):
        keys["evaluation"]["disturbance"] = [0.1, -0.2]
    if "units" not in features and has("paper", 0.3):
        keys["protocol"] = "paper"
    if D is not None and has("feed-forward", 0.4):
        plant["feedforward"] = True
    if "integrators" in features and has("targets", 0.4):
        plant["steady_targets"] = True
    if "integrators" in features and has("ramp", 0.4):
        plant["reference_rate"] = 0.2 * y_unit[plant["integrate"][0]]
    has("c", 0.3)
    has("variants", 0.15)
    if D is not None and has("hinf bound", 0.3):
        keys["hinf_bound"] = 1e4
    if has("scaled weights", 0.1):
        # The system gets other weights, which these factors turn back into the drawn ones.
        plant |= {"q_scale": 4.0, "r_scale": 0.25}
    return Draw(system, keys, features, A, B, D, bounds)


def _network(rng, has):
    """The owners of the states and of the inputs, and the weighted graph."""
    nodes = int(rng.integers(2, 5))
    states, inputs = np.full(nodes, rng.integers(1, 3)), np.ones(nodes, int)
    if has("unlike", 0.35):
        states, inputs = rng.integers(1, 4, nodes), rng.integers(0, 3, nodes)
        inputs[:2] = np.maximum(inputs[:2], 1)
    x, u = np.repeat(np.arange(nodes), states), np.repeat(np.arange(nodes), inputs)
    if has("shuffled", 0.3):
        x, u = rng.permutation(x), rng.permutation(u)
    graph = np.eye(nodes, k=-1) * rng.uniform(0.5, 1.5, nodes)
    if has("directed", 0.25):
        graph[0, -1] = 1
    else:
        graph += graph.T
    return x, u, graph


def _dynamics(rng, has, x, u, graph):
    """``A``, ``B`` and the joint weight on ``[x; u]``, in units in which all is of size 1."""
    n, m = len(x), len(u)
    near = (graph + np.eye(len(graph)))[np.ix_(x, x)] > 0
    B = rng.uniform(0.4, 1, (n, m)) * rng.choice([-1, 1], (n, m)) * (x[:, None] == u)
    weights, coupled = np.eye(n + m), _positive(rng, n + m)
    if has("cross weight", 0.3):
        weights = coupled
    elif has("coupled weights", 0.4):
        weights = scipy.linalg.block_diag(coupled[:n, :n], coupled[n:, n:])

    if has("unseen", 0.06) or has("conserved", 0.06):
        flows = rng.uniform(0.5, 1, (n, n)) * near
        A = 0.6 * np.eye(n) + 0.4 * flows / flows.sum(axis=1, keepdims=True)
        if has("conserved", 0):
            # A keeps the sum of the states, and each input moves some from one state to the next.
            return A.T, B - np.roll(B, 1, axis=0), weights
        # A keeps the level that all states have in common, and it costs nothing.
        blind = scipy.linalg.block_diag(np.eye(n) - 1 / n, np.eye(m))
        return A, B, blind @ weights @ blind
    A = 0.6 * np.eye(n) + 0.3 * rng.uniform(-1, 1, (n, n)) * near / np.sqrt(near.sum(axis=1).max())
    radius = 1.05 if has("unstable", 0.2) else rng.uniform(0.6, 0.95)
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), B, weights


def _positive(rng, size):
    root = rng.standard_normal((size, size))
    return 0.3 * np.eye(size) + root @ root.T / size


def _timing(has, A, B, D, x_unit):
    """The plant as the user gives it: sampled or not, and perhaps with a descriptor matrix."""
    given = {"A": A, "B": B, "disturbance": D, "period": 0.5}
    if has("continuous", 0.3):
        # In balanced units, undo the zero-order hold: B = (A − I) A_c⁻¹ B_c, also for singular A_c.
        n, balanced = len(A), A * x_unit / x_unit[:, None]
        rates = scipy.linalg.logm(balanced).real / 0.5
        rates[np.abs(rates) < 1e-13] = 0
        held = scipy.linalg.expm(0.5 * np.block([[rates, np.eye(n)], [np.zeros((n, 2 * n))]]))
        undo = np.linalg.inv(held[:n, n:]) * x_unit[:, None] / x_unit
        given = {"A": rates * x_unit[:, None] / x_unit, "B": undo @ B, "dt": 0.5}
        given["disturbance"] = None if D is None else undo @ D
    if has("descriptor", 0.1):
        E = np.diag(np.arange(2.0, len(A) + 2))
        moved = {key: given[key] for key in ("A", "B", "disturbance") if given[key] is not None}
        given |= {"E": E, **{key: E @ matrix for key, matrix in moved.items()}}
    return given


def _limits(rng, has, u_unit):
    if not has("limit", 0.4):
        return {}, np.outer([-np.inf, np.inf], u_unit)
    if has("lopsided limit", 0.3):
        ends = {"actuator_min": 0 * u_unit, "actuator_max": u_unit, "operating_point": 0.3 * u_unit}
        return ends, np.outer([-0.3, 0.7], u_unit)
    limit = rng.choice([0.3, 1, 1e6]) * u_unit
    return {"actuator_limit": limit}, np.stack([-limit, limit])


def _delays(rng, has, nodes, inputs):
    network = {}
    if has("link delay", 0.3):
        network["delay"] = rng.integers(1, 3, (nodes, nodes)).tolist()
        network["link_delays"] = [[0, 1, 3]] if has("one slow link", 0.3) else []
    if has("actuator delay", 0.3):
        network["actuator_delay"] = [1, *rng.integers(0, 3, inputs - 1).tolist()]
    return network


def _job(rng, has, seed):
    """Consecutive seeds go through all the controllers."""
    controller = CONTROLLERS[seed % len(CONTROLLERS)]
    keys = {
        "controller": controller,
        "horizon": [12, "auto", "inf"][rng.integers(3)],
        "data": {"train": 40, "validation": 5, "test": 4},
        "trainer": {"max_epochs": 2, "enable_progress_bar": False},
        "evaluation": {},
        "logger": "csv",
        "threads": 1,
    }
    if has("packet loss", 0.15):
        keys["evaluation"]["packet_loss"] = [0.0, 0.3]
    if has("link failure", 0.1):
        keys["evaluation"]["link_failure"] = [0.4]
    if has("perturbation", 0.15):
        # A distance means nothing across unlike units, and would break a conserved sum.
        kind = "relative" if has("units", 0) or has("conserved", 0) else "gaussian"
        keys["perturbation"] = {"name": kind, "epsilon": 0.02}
    if controller["name"] in ("gnn", "gf", "dmlp", "link_gnn") and has("penalty", 0.3):
        keys["penalty"] = str(rng.choice(["certificate", "certificate", "both"]))
    if controller["name"] in ("message_passing", "attention") and has("penalty", 0.3):
        keys["penalty"] = "certificate"
    if controller.get("learn_links"):
        keys["penalty"] = "links"
    if has("stack", 0.1):
        keys["realizations"] = 2
    if has("float64", 0.1):
        keys["trainer"]["precision"] = 64
    has("onnx", 0.15)
    has("report", 0.04)
    if has("optimizer", 0.1):
        keys |= {"optimizer": "adamw", "scheduler": str(rng.choice(["plateau", "one_cycle"]))}
    if has("imitation", 0.1):
        keys["imitation"] = {"expert": "optim", "dagger": has("dagger", 0.5)}
        keys["trainer"]["val_check_interval"] = 2
    return keys
