"""A case in ANDES at its operating point, with sensors to read and set points to move."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.sources.andes.case import Case, read_case
from graphlqr.sources.andes.events import Event, schedule
from graphlqr.sources.andes.library import complaints
from graphlqr.sources.andes.outage import take_out
from graphlqr.sources.andes.psse.power_flow import check_power_flow
from graphlqr.sources.files.opening import reading
from graphlqr.wording import first_few

Measurement: TypeAlias = Literal["speed", "power", "reactive", "voltage"]
Input: TypeAlias = Literal["exciter", "governor"]

_SET_POINTS = {"exciter": ("Exciter", "vref0"), "governor": ("TurbineGov", "paux0")}
_JUMP = 5e-5
"""Seconds in which a new input takes hold. The trapezoidal rule would spread it over a step."""


class Machine(NamedTuple):
    idx: Any
    name: str
    inertia: float
    """``2 H`` on the system's base, in s."""
    rating: float
    """In p.u. of the system's base."""
    synchronous_speed: float
    angle: int
    """This and the others are places in ANDES's states followed by its algebraic variables."""
    speed: int
    power: int
    reactive: int
    voltage: int


class Sensor(NamedTuple):
    node: int
    kind: str
    place: int
    scale: float
    """From ANDES's unit to ours."""


class Actuator(NamedTuple):
    node: int
    kind: str
    values: np.ndarray
    """ANDES's own array of set points, of which ``row`` is this one."""
    row: int
    rest: float
    scale: float
    """From our unit to ANDES's."""


class Simulator:
    """Measurements and inputs are deviations from the operating point, machine by machine."""

    def __init__(
        self,
        case: Case,
        measurements: Sequence[Measurement],
        inputs: Sequence[Input],
        event: Event | None = None,
        outage: str | None = None,
    ) -> None:
        self.name = case.path.name
        self.system, self.remarks, self.changes, self._schedule = read_case(case)
        # A case with no operating point is a mistake. An outage may simply have none.
        self._no_rest = GraphlqrError
        if outage is not None:
            self.name, self._no_rest = f"{self.name} without {outage}", NoSolution
            take_out(self.system, outage, self.name)
        if event is not None:
            schedule(event, self.system)
        with complaints() as said, reading(case.path, "a case that ANDES can set up"):
            self._start(said)
        self.remarks += self.changes.describe() + said
        self.rest = self._variables()
        self.jacobian = self._jacobian()
        """Of ``[f; g]`` in ``T ẋ = f(x, y)``, ``0 = g(x, y)``, at the operating point."""
        self.machines = self._machines()
        self.sensors = [
            Sensor(node, kind, getattr(machine, kind), _sensor_scale(machine, kind))
            for node, machine in enumerate(self.machines)
            for kind in measurements
        ]
        found = (self._actuator(n, kind) for n in range(len(self.machines)) for kind in inputs)
        self.actuators = [actuator for actuator in found if actuator is not None]
        for kind in inputs:
            if not any(actuator.kind == kind for actuator in self.actuators):
                raise GraphlqrError(
                    f"no machine of {self.name} has a working {kind}; change system.inputs"
                )
        self._held = np.zeros(len(self.actuators))

    def _start(self, said: list[str]) -> None:
        system, solver = self.system, self.system.TDS
        if not system.SynGen.n:
            raise GraphlqrError(f"{self.name} has no synchronous machine with dynamic data")
        if not system.setup():
            raise GraphlqrError(f"ANDES cannot set up {self.name}: {' '.join(said)[:300]}")
        if len(system.Bus.island_sets) > 1:
            raise GraphlqrError(f"{self.name} is in islands; give each a case of its own")
        system.PFlow.run()
        if not system.PFlow.converged:
            raise self._no_rest(f"the power flow of {self.name} does not converge")
        if self._schedule is not None:
            said += check_power_flow(system, self._schedule, self.changes)
            self.changes.require_accepted(self.name)
        # ANDES's own criterion goes by absolute angles, which a long grid exceeds at rest.
        solver.config.no_tqdm, solver.config.save_every, solver.config.criteria = 1, 0, 0
        limits = _limits(system)
        solver.init()
        if moved := [name for name, value in _limits(system).items() if value != limits[name]]:
            listed = first_few(moved, 4)
            said.append(f"ANDES widened limits to hold the operating point: {listed}")
        if len(broken := np.flatnonzero(~np.isfinite(system.dae.fg))):
            raise self._not_finite(int(broken[0]))
        if not solver.test_ok:
            worst = int(np.abs(system.dae.fg).argmax())
            raise self._no_rest(
                f"{self.name} does not start at rest: the equation of {system.dae.xy_name[worst]} "
                f"is off by {system.dae.fg[worst]:.3g}. Check that device's limits"
            )
        # The default, 1e-4 p.u., is a fifth of a typical swing in speed.
        solver.config.tol, solver.tol_zero = 1e-7, 1e-13

    def _jacobian(self) -> sp.csr_array:
        def converted(block: Any) -> sp.coo_array:
            values, rows, columns = (np.array(part).ravel() for part in (block.V, block.I, block.J))
            return sp.coo_array((values, (rows.astype(int), columns.astype(int))), block.size)

        self._residuals()
        with complaints():
            self.system.j_update(self.system.exist.pflow_tds)
        dae = self.system.dae
        blocks = [[converted(b) for b in row] for row in ((dae.fx, dae.fy), (dae.gx, dae.gy))]
        jacobian = sp.block_array(blocks, format="csr")
        jacobian.eliminate_zeros()
        entries = jacobian.tocoo()
        if len(broken := entries.row[~np.isfinite(entries.data)]):
            raise self._not_finite(int(broken[0]))
        return jacobian

    def _not_finite(self, equation: int) -> GraphlqrError:
        return GraphlqrError(
            f"in {self.name} the equation of {self.system.dae.xy_name[equation]} is not finite at "
            "the operating point. Look for a parameter of that device that is zero or out of range"
        )

    def _machines(self) -> list[Machine]:
        states, found = self.system.dae.n, []
        for model in self.system.SynGen.models.values():
            for row in np.flatnonzero(model.u.v):
                found.append(
                    Machine(
                        model.idx.v[row],
                        str(model.name.v[row]).strip(),
                        float(model.M.v[row]),
                        float(model.Sn.v[row] / self.system.config.mva),
                        2 * math.pi * float(model.fn.v[row]),
                        int(model.delta.a[row]),
                        int(model.omega.a[row]),
                        int(states + model.Pe.a[row]),
                        int(states + model.Qe.a[row]),
                        int(states + model.v.a[row]),
                    )
                )
        if len(found) < 2:
            raise GraphlqrError(f"{self.name} has fewer than two machines in service")
        if len({machine.name for machine in found}) < len(found):
            return [machine._replace(name=str(machine.idx)) for machine in found]
        return found

    def _actuator(self, node: int, kind: str) -> Actuator | None:
        (group, field), machine = _SET_POINTS[kind], self.machines[node]
        for model in self.system.groups[group].models.values():
            for row in np.flatnonzero(model.u.v):
                if model.syn.v[row] != machine.idx:
                    continue
                values = getattr(model, field).v
                actuator = Actuator(node, kind, values, int(row), float(values[row]), 1.0)
                if kind == "exciter":
                    return actuator
                if abs(gain := self._steady_gain(model, actuator)) > 1e-9:
                    return actuator._replace(scale=machine.rating / gain)
                self.remarks.append(f"the governor of {machine.name} ignores its set point")
        return None

    def _steady_gain(self, model: Any, actuator: Actuator) -> float:
        """From a governor's set point to its power, at fixed speed. Some divide by the droop."""
        states, row = self.system.dae.n, actuator.row
        own = [variable.a[row] for variable in model.states.values()]
        own += [states + variable.a[row] for variable in model.algebs.values()]
        block, push = self.jacobian[own][:, own].toarray(), self.effect(actuator)[own]
        return float(np.linalg.lstsq(block, -push)[0][own.index(states + model.pout.a[row])])

    def _variables(self) -> np.ndarray:
        return np.concatenate([self.system.dae.x, self.system.dae.y])

    def _residuals(self) -> np.ndarray:
        with complaints():
            self.system.TDS.fg_update(self.system.exist.pflow_tds)
        return np.concatenate([self.system.dae.f, self.system.dae.g])

    def effect(self, actuator: Actuator) -> np.ndarray:
        """The derivative of ``[f; g]`` in one input, at the operating point."""
        nudge, found = 1e-6, []
        for change in (nudge, 0.0):
            actuator.values[actuator.row] = actuator.rest + change
            found.append(self._residuals())
        return np.asarray((found[0] - found[1]) * actuator.scale / nudge)

    def measure(self) -> np.ndarray:
        change = self._variables() - self.rest
        return np.array([change[sensor.place] * sensor.scale for sensor in self.sensors])

    def rotors(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each machine's angle and speed have moved, in rad and rad/s."""
        change = self._variables() - self.rest
        speeds = [change[m.speed] * m.synchronous_speed for m in self.machines]
        return change[[m.angle for m in self.machines]], np.array(speeds)

    def advance(self, u: np.ndarray, until: float, step: float) -> str | None:
        """Hold the inputs until that time. If ANDES does not get there, say so."""
        solver, now, until = self.system.TDS, float(self.system.dae.t), round(until, 9)
        for actuator, value in zip(self.actuators, u, strict=True):
            actuator.values[actuator.row] = actuator.rest + value * actuator.scale
        jumps = not np.array_equal(u, self._held) and until - now > 2 * _JUMP
        self._held = np.array(u)
        # A hair longer, so that round-off leaves no sliver of a step at the end.
        solver.config.tstep = step * (1 + 1e-6)
        for end in (now + _JUMP, until) if jumps else (until,):
            solver.config.tf = end
            with complaints():
                solver.run(no_summary=True)
            reached = float(self.system.dae.t)
            if solver.busted or abs(reached - end) > 1e-9 or not np.isfinite(self.measure()).all():
                return f"did not converge at {reached:.3f} s"
        return None


def _limits(system: Any) -> dict[str, float]:
    """The case's parameters that bound a limiter."""
    return {
        f"{bound.name} of {idx}": float(value)
        for model in system.exist.tds.values()
        for limiter in model.discrete.values()
        for bound in (getattr(limiter, side, None) for side in ("lower", "upper"))
        if getattr(bound, "name", None) in model.num_params and bound is not None
        for idx, value in zip(model.idx.v, np.nan_to_num(bound.v), strict=False)
    }


def _sensor_scale(machine: Machine, kind: str) -> float:
    return {"speed": machine.synchronous_speed, "voltage": 1.0}.get(kind, 1 / machine.rating)
