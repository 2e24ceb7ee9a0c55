"""The draws of ``test_combinations`` again, with equations, bounds, scenarios and own costs added.

Each must hold by a plain NumPy simulation in absolute values, or be refused by name.
``GRAPHLQR_DRAWS`` runs more of them.
"""

import os
import re
from itertools import repeat

import numpy as np
import pytest
import torch
from draws import CONTROLLERS, draw
from exported import from_mat, from_nodes, from_onnx
from test_combinations import REFUSALS

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.config import Config
from graphlqr.numerics.linalg import dense
from graphlqr.pipeline.true_plant_metrics import drawn_runs
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.sizes import typical_frame

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning", "error::RuntimeWarning")

DRAWS = int(os.environ.get("GRAPHLQR_DRAWS", len(CONTROLLERS)))
FURTHER_REFUSALS = {
    "perturbation": r"perturbation=\w+ does not support a nonlinear plant",
    "imitation": r"imitation does not support",
    "true variants": r"variants does not support",
    "own cost": r"controller=mpc does not support your own cost",
}
STEPS = 12


class TrueDraw:
    """Its functions take ``xp``, which is NumPy or torch, and work in absolute values."""

    def __init__(self, seed):
        self.linear, rng = draw(seed), np.random.default_rng([seed, 24])
        self.given, self.keys, self.features = (
            self.linear.system,
            self.linear.keys,
            self.linear.features,
        )
        chances = {"equations": 0.7, "state bounds": 0.4, "rate": 0.3, "constraints": 0.3}
        chances |= {"own cost": 0.2, "scenarios": 0.6 * (self.linear.D is not None)}
        chances |= {"measurement": 0.6, "proof": 0.4}
        self.features |= {name for name, chance in chances.items() if rng.random() < chance}
        if not self.features & {"equations", "rate", "constraints", "own cost", "scenarios"}:
            self.features.add("state bounds")
        self.x_unit, self.u_unit = (np.diag(self.given[name]) ** -0.5 for name in "QR")
        self.x_rest, self.u_rest = (
            unit * rng.uniform(-30, 30, len(unit)) * ("equations" in self.features)
            for unit in (self.x_unit, self.u_unit)
        )
        self.scenarios = rng.standard_normal((30, STEPS - 1, 2)) if self.has("scenarios") else None
        self.low, self.high = self.u_rest + self.linear.bounds
        self.most = self.x_rest + np.where(np.arange(len(self.x_rest)) % 2, np.inf, self.x_unit)
        if rng.random() < 0.5:
            self.features.add("true variants")
        self._set_keys()

    def has(self, *features):
        return set(features) <= self.features

    def _set_keys(self):
        keys, plant = self.keys, self.keys["plant"]
        keys |= {"horizon": STEPS, "certificate": {"enabled": self.has("proof")}, "realizations": 1}
        if not self.has("scenarios") and self.has("equations"):
            keys["evaluation"].pop("disturbance", None)
        if self.has("equations", "limit"):
            for name in ("actuator_limit", "operating_point"):
                plant.pop(name, None)
            plant |= {"actuator_min": self.low, "actuator_max": self.high}
        if self.has("state bounds"):
            plant["state_max"] = self.most
        if self.has("rate"):
            plant["rate_limit"] = 0.4 * self.u_unit
        if self.has("constraints"):
            keys["constraints"] = lambda x, u: self.g(x, u, torch)
        if self.has("own cost"):
            keys["cost"] = lambda x, u: self.c(x, u, torch)
        if self.has("variants", "true variants"):
            keys["variants"] = [self.system()]

    def system(self):
        given = self.given | {"disturbance_samples": self.scenarios}
        if self.has("scaled weights"):
            given |= {"Q": given["Q"] / 4, "R": given["R"] * 4}
        if not self.has("equations"):
            return graphlqr.make_system(**given)
        given = {k: v for k, v in given.items() if k not in ("A", "B", "E", "disturbance")}
        if "initial_states" in given:
            given["initial_states"] = given["initial_states"] + self.x_rest
        if self.has("measurement", "sensors"):
            given |= {"C": None, "measurement": lambda x: self.h(x, torch)}
        return graphlqr.from_function(
            lambda x, u, d=None: self.f(x, u, d, torch), self.x_rest, self.u_rest, **given
        )

    def scaled(self, x, u, xp):
        sides = ((x, self.x_rest, self.x_unit), (u, self.u_rest, self.u_unit))
        return [(v - xp.asarray(rest)) / xp.asarray(unit) for v, rest, unit in sides]

    def f(self, x, u, d, xp):
        """The drawn matrices, and a bend that has no slope at the operating point."""
        given, (z, v) = self.given, self.scaled(x, u, xp)
        undo = np.linalg.inv(given.get("E", np.eye(len(self.x_rest))))
        A, B = undo @ dense(given["A"]) * self.x_unit, undo @ given["B"] * self.u_unit
        found = z @ xp.asarray(A.T) + v @ xp.asarray(B.T)
        if d is not None:
            found = found + d @ xp.asarray((undo @ given["disturbance"]).T)
        if self.has("equations"):
            bend = (xp.cos(z) - 1) * xp.tanh(v[..., :1] + 1) + xp.sin(z) - xp.tanh(z)
            found = found + 0.05 * xp.asarray(self.x_unit) * bend
        return found if "dt" in given else found + xp.asarray(self.x_rest)

    def h(self, x, xp):
        if not self.has("sensors"):
            return x
        y = x @ xp.asarray(self.given["C"].T)
        if not self.has("equations", "measurement"):
            return y
        size = xp.asarray(np.abs(self.given["C"]) @ self.x_unit)
        return y + 0.2 * size * xp.cos((y - xp.asarray(self.given["C"] @ self.x_rest)) / size)

    def g(self, x, u, xp):
        z, v = self.scaled(x, u, xp)
        return xp.stack([3 - (z[..., :2] ** 2).sum(-1), 0.8 - v[..., 0] * xp.cos(z[..., 0])], -1)

    def c(self, x, u, xp):
        z, v = self.scaled(x, u, xp)
        return xp.amax(xp.abs(z[:, 1:]), 1).sum(-1) + 0.1 * (v**2).sum((1, 2))

    def step(self, x, u, d):
        if "dt" not in self.given:
            return self.f(x, u, d, np)
        h = self.given["dt"] / 8
        for _ in range(8):
            k1 = self.f(x, u, d, np)
            k2 = self.f(x + h / 2 * k1, u, d, np)
            k3 = self.f(x + h / 2 * k2, u, d, np)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.f(x + h * k3, u, d, np))
        return x

    def simulated(self, policy, x, steps, outside=None):
        """States and inputs, with time first. ``outside`` gives errors, kicks and disturbances."""
        xs, us = [x], [np.tile(self.u_rest, (len(x), 1))]
        for _, (error, kick, d) in zip(
            range(steps - 1), outside or repeat((0, 0, None)), strict=False
        ):
            us.append(policy(self.h(xs[-1], np) + error))
            xs.append(self.step(xs[-1], us[-1], d) + kick)
        us, slack = np.array(us), 1e-9 * self.u_unit
        assert (us >= self.low - slack).all() and (us <= self.high + slack).all()
        assert (
            not self.has("rate") or (np.abs(np.diff(us, axis=0)) <= 0.2 * self.u_unit + slack).all()
        )
        return np.array(xs), us[1:]

    def costs(self, x, u):
        if self.has("own cost"):
            return self.c(x.swapaxes(0, 1), u.swapaxes(0, 1), np)
        x, u, given = x - self.x_rest, u - self.u_rest, self.given
        of_inputs = (2 * x[:-1] @ given["cross_weight"] + u @ given["R"]) * u
        return (x @ given["Q"] * x).sum((0, 2)) + of_inputs.sum((0, 2))

    def excess(self, x, u):
        """For each run, the most by which it breaks a bound."""
        parts = [np.zeros(x.shape[1])]
        if self.has("state bounds"):
            parts.append((x[1:] - self.most).max((0, 2)))
        if self.has("constraints"):
            parts += [-self.g(x[1:], u, np)[..., 0].min(0), -self.g(x[:-1], u, np)[..., 1].min(0)]
        return np.max(parts, axis=0)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_draw_on_a_true_plant(seed, tmp_path, record_property):
    drawn = TrueDraw(seed)
    print(sorted(drawn.features), drawn.keys["controller"])
    try:
        run = graphlqr.train(tmp_path / "run", system=drawn.system(), **drawn.keys)
    except GraphlqrError as error:
        refusals = REFUSALS | FURTHER_REFUSALS
        if not any(
            re.search(refusals[name], str(error)) for name in drawn.features & refusals.keys()
        ):
            raise
        assert not (tmp_path / "run").exists()
        record_property("outcome", f"refused: {error}")
        return
    row = run.results.iloc[0]
    record_property("outcome", row["status"])
    assert row["status"] != "ok" or "local optimum" in " ".join(run.summary().split())
    if row["status"].startswith("no solution"):
        assert drawn.features & {"unstable", "integrators", "unseen"} or "damping" in row["status"]
        return
    check_the_row(drawn, run)
    check_the_response(drawn, run)
    check_the_region(drawn, run)
    check_the_exports(drawn, run, tmp_path)
    if drawn.has("report"):
        assert graphlqr.report(run.path)


def check_the_row(drawn, run):
    system, row = run.system(), run.results.iloc[0]
    x, draws = drawn_runs(Config.parse(run.config), system, 0)
    plant, conserving = drawn.keys["plant"], projector(system, marginal_modes(system).conserved)
    outside = [
        (
            each[0, :, : system.outputs] * plant.get("measurement_noise", 0),
            each[1, :, : system.order] * plant.get("process_noise", 0) @ conserving.T,
            each[2, :, :2] if drawn.has("scenarios") else None,
        )
        for each in draws
    ]
    x, u = drawn.simulated(run.policy(), drawn.x_rest + x, STEPS, outside)
    # The integrator's tolerance, or the accuracy of a plan.
    slack = 2e-3 if drawn.has("continuous") or row["controller"] == "mpc" else 1e-8
    assert row["cost"] == pytest.approx(drawn.costs(x, u).mean(), rel=slack)
    assert row["score"] == pytest.approx(row["cost"] / row["optimal_cost"])
    excess = drawn.excess(x, u)
    if drawn.features & {"state bounds", "constraints"} and row["controller"] != "mpc":
        assert row["violation_fraction"] == (excess > 0).mean()
        assert row["worst_violation"] == pytest.approx(excess.max(), rel=30 * slack, abs=1e-12)
        assert (
            run.summary().removeprefix("nominal: ").startswith("It breaks a bound") >= excess.any()
        )
        assert row["optimum_violation_fraction"] <= row["violation_fraction"]
    if not row["violation_fraction"] > 0:
        assert row["score"] >= 1 - 1e-12
    if not (drawn.has("unseen") or row["controller"] in ("optim", "mpc")):
        assert not row["certified"] or not drawn.features & {"equations", "rate", "state bounds"}


def check_the_response(drawn, run):
    if run.system().is_noisy or run.config["controller"]["name"] == "mpc":
        return
    start = drawn.x_rest + 0.5 * drawn.x_unit
    found = run.response(initial_state=start, steps=STEPS)
    if run.results["packet_loss"].fillna(0)[0] == 0:
        x, u = drawn.simulated(run.policy(), start[None], STEPS)
        assert np.allclose((found.states - x[:, 0]) / drawn.x_unit, 0, atol=2e-3)
        assert np.allclose((found.inputs - u[:, 0]) / drawn.u_unit, 0, atol=1e-2)
        assert found.cost == pytest.approx(drawn.costs(x, u)[0], rel=2e-3)


def check_the_region(drawn, run):
    certificate, system = run.certificate(), run.system()
    sizes = typical_frame(system).x.sizes
    if certificate.method != "sectors":
        return
    assert graphlqr.verify(certificate, run.controller(), system)
    assert not certificate.nearest_failure < certificate.scaled_region
    rays = np.vstack(
        [np.eye(system.order), np.random.default_rng(0).normal(size=(20, system.order))]
    )
    rays *= certificate.scaled_region * sizes / np.linalg.norm(rays, axis=1, keepdims=True)
    steps = int(np.clip(np.log(1e-4) / np.log(max(0.5, certificate.spectral_radius)), 50, 600))
    x, u = drawn.simulated(run.policy(), drawn.x_rest + np.vstack([rays, -rays]), steps)
    assert not drawn.excess(x, u).any()
    if steps < 600:
        assert np.abs((x[-1] - drawn.x_rest) / sizes).max() < 0.1 * certificate.scaled_region


def nodes_of(path):
    step = from_nodes(path)
    return [lambda y: step(y)[0]]


def check_the_exports(drawn, run, folder):
    readers = {"nodes": nodes_of, "mat": from_mat}
    if drawn.has("onnx"):
        readers["onnx"] = lambda path: [from_onnx(path)]
    rng = np.random.default_rng(0)
    ys = drawn.h(drawn.x_rest + drawn.x_unit * rng.standard_normal((6, len(drawn.x_rest))), np)
    for name, reader in readers.items():
        try:
            path = graphlqr.export(run, name, folder / f"exported.{name}").path
        except GraphlqrError as error:
            assert re.search("centralised|cannot be exported|format=mat", str(error))
            continue
        for law in reader(path):
            policy = run.policy()
            errors = np.array([law(y) - policy(y[None])[0] for y in ys]) / drawn.u_unit
            assert np.abs(errors).max() < (1e-3 if name == "onnx" else 1e-7), name
