"""Close the loop of the exported nodes round ANDES's nonlinear simulation."""

import importlib.util
import math
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.linalg
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from graphlqr.components import complete, options_of
from graphlqr.config import Section
from graphlqr.deploy.export import export
from graphlqr.errors import GraphlqrError
from graphlqr.files import write_text
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.margins import loop_margins
from graphlqr.replacing import discard
from graphlqr.runs.grid_test import SWINGS, GridTest, Mode, Outcome
from graphlqr.runs.results import to_csv
from graphlqr.runs.run import Run, load_run
from graphlqr.sources.andes.case import find_case
from graphlqr.sources.andes.events import Event
from graphlqr.sources.andes.linear import linearise
from graphlqr.sources.andes.model import andes_grid
from graphlqr.sources.andes.simulator import Simulator
from graphlqr.sources.checks import warn
from graphlqr.systems.system import System

NodeNetwork = Callable[[np.ndarray], np.ndarray]


class _Settings(Section):
    trip: str | None
    fault: str | None
    at: PositiveFloat
    clear: PositiveFloat
    fault_reactance: PositiveFloat
    until: PositiveFloat
    window: tuple[NonNegativeFloat, PositiveFloat] | None
    step: PositiveFloat
    realization: NonNegativeInt

    @property
    def event(self) -> Event:
        return Event(self.trip, self.fault, round(self.at, 9), self.clear, self.fault_reactance)

    @property
    def span(self) -> tuple[float, float]:
        return self.window or (max(2 * self.until / 3, self.event.end), self.until)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.trip is None and self.fault is None:
            raise ValueError("say what strikes the grid: trip=LINE, fault=BUS, or both")
        if not self.event.end < self.until:
            raise ValueError(f"until={self.until:g} must come after {self.event}")
        if not self.span[0] < self.span[1] <= self.until or self.span[1] <= self.at:
            raise ValueError(
                f"window=[START,END] needs START < END, and END between at={self.at:g} and "
                f"until={self.until:g}"
            )
        return self


def simulate_grid(
    run: Run | str | Path,
    trip: str | int | None = None,
    fault: str | int | None = None,
    *,
    at: float = 1.0,
    clear: float = 0.1,
    fault_reactance: float = 0.01,
    until: float = 15.0,
    window: Sequence[float] | None = None,
    step: float = 0.01,
    realization: int = 0,
    out: str | Path | None = None,
) -> GridTest:
    """Simulate a run on ``system=andes`` through an event, with its controller and with none.

    Args:
        run: A run on ``system=andes``, or its folder.
        trip: The line that opens.
        fault: The bus that is shorted. With both, the line opens as the fault clears.
        at: When that happens, in s.
        clear: How long a fault lasts, in s.
        fault_reactance: In p.u.
        until: The end of the simulation, in s.
        window: ``(start, end)`` in s, over which the spread of speeds is taken. Default: the last
            third.
        step: The integrator's longest step, in s.
        realization: Which of the run's controllers.
        out: A new folder for the tables. Default: under the run's ``simulations`` folder, where
            they replace those of the same line and bus.

    Returns:
        Both simulations, with their damping and spread.
    """
    given = {"trip": trip, "fault": fault, "at": at, "clear": clear, "until": until, "step": step}
    given |= {"fault_reactance": fault_reactance, "realization": realization}
    settings = _Settings.parse({**given, "window": window})
    run = run if isinstance(run, Run) else load_run(run)
    run.store.require_contained()
    options, system = _grid_options(run), run.model(settings.realization)
    assert system.period is not None
    samples = math.floor(settings.until / system.period + 1e-9) + 1
    time = np.round(np.arange(samples) * system.period, 9)
    if not (_within(time, settings.span) & (time > settings.at)).any():
        raise GraphlqrError(
            f"the window holds no sample after the event; they are {system.period:g} s apart"
        )
    folder = _folder(run, settings, out)

    def started() -> Simulator:
        case = find_case(options["case"], options["dynamics"], options["accept"])
        signals = (options["measurements"], options["inputs"])
        return Simulator(case, *signals, settings.event, outage=options["outage"])

    grid = started()
    _require_same_grid(grid, system)
    if accepted := grid.changes.describe():
        warn(f"on {grid.name}: {'; '.join(accepted)}")
    law = _exported_law(run, settings.realization)
    loop = ClosedLoop(run.controller_on(system, settings.realization), system).linearised()
    closed = loop.matrix if loop.has_linearisation else None
    rest, names = np.zeros(len(grid.actuators)), system.node_names()
    test = GridTest(
        folder,
        f"{run.config['controller']['name']} on {Path(options['case']).name}, {settings.event}",
        settings.span,
        names,
        tuple(f"{names[actuator.node]} {actuator.kind}" for actuator in grid.actuators),
        _outcome(grid, lambda y: rest, dense(system.A), time, settings),
        _outcome(started(), law, closed, time, settings),
    )
    # An earlier figure would no longer show what the tables hold.
    discard(folder / "figure.png")
    write_text(folder / "series.csv", to_csv(test.series()))
    write_text(folder / "summary.csv", to_csv(test.summary()))
    return test


def _grid_options(run: Run) -> dict[str, Any]:
    component = run.config["system"]
    if component["_target_"] != f"{andes_grid.__module__}.{andes_grid.__name__}":
        raise GraphlqrError(
            f"only a run on system=andes can be simulated, and this one is on "
            f"system={component['name']}"
        )
    return options_of("system", complete("system", "andes") | component, trusted=False)


def _folder(run: Run, settings: _Settings, out: str | Path | None) -> Path:
    if out is not None:
        if (path := Path(out).expanduser()).exists():
            raise GraphlqrError(f"{path} already exists; remove it, or choose another out")
        return path
    parts = {"realization": settings.realization, "fault": settings.fault, "trip": settings.trip}
    name = "-".join(f"{key}-{value}" for key, value in parts.items() if value is not None)
    return run.path / "simulations" / re.sub(r"[^\w-]", "_", name)


def _require_same_grid(grid: Simulator, system: System) -> None:
    """A run stores the case's name, and the file may have changed since."""
    linear = linearise(grid)
    if (linear.B.shape, len(linear.C)) == (system.B.shape, system.outputs):
        states, inputs = linear.B.shape
        joint = np.pad(np.hstack([linear.A, linear.B]), ((0, inputs), (0, 0)))
        found = scipy.linalg.expm(joint * system.period)[:states]
        if np.allclose(found, np.hstack([dense(system.A), dense(system.B)]), 1e-5, 1e-6):
            return
    raise GraphlqrError(
        f"{grid.name} is no longer the grid that this run was made on; restore it, or train again"
    )


def _exported_law(run: Run, realization: int) -> NodeNetwork:
    """From a fresh export, since a ``runtime.py`` that merely lies in a run is not to be run."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = export(run, "nodes", Path(scratch) / "export", realization).path
        spec = importlib.util.spec_from_file_location("exported_runtime", folder / "runtime.py")
        assert spec is not None and spec.loader is not None
        runtime = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(runtime)
        files = sorted((folder / "nodes").iterdir(), key=lambda path: int(path.stem))
        nodes = [runtime.Node.load(path) for path in files]
    return lambda y: runtime.step_all(nodes, y)[0]


def _outcome(
    grid: Simulator,
    law: NodeNetwork,
    loop: np.ndarray | None,
    time: np.ndarray,
    settings: _Settings,
) -> Outcome:
    period, inertias = float(time[1]), [machine.inertia for machine in grid.machines]
    step = period / math.ceil(period / settings.step - 1e-9)
    history: list[np.ndarray] = []
    inputs: list[np.ndarray] = []
    failure = None
    for now in time:
        if inputs and (failure := grid.advance(inputs[-1], now, step)):
            break
        angles, speeds = grid.rotors()
        history.append(speeds)
        inputs.append(law(grid.measure()))
        if (slip := np.abs(angles - np.average(angles, weights=inertias))).max() > math.pi:
            failure = f"{grid.machines[slip.argmax()].name} lost synchronism at {now:.2f} s"
            break
    speeds = np.array(history)
    swings = speeds - np.average(speeds, axis=1, weights=inertias)[:, None]
    spread = None if failure else float(np.sqrt(np.mean(swings[_within(time, settings.span)] ** 2)))
    modes = (None, None) if loop is None else (_worst(loop, period), _worst_swing(loop, period))
    return Outcome(time[: len(speeds)], speeds, swings, np.array(inputs), failure, spread, *modes)


def _within(time: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    return (time >= span[0] - 1e-9) & (time <= span[1] + 1e-9)


def _worst(loop: np.ndarray, period: float) -> Mode:
    no_inputs = np.zeros((len(loop), 0))
    return Mode(*loop_margins(loop, no_inputs, no_inputs.T, period)[:2])


def _worst_swing(loop: np.ndarray, period: float) -> Mode | None:
    poles = np.linalg.eigvals(loop)
    s = np.log(poles[poles.imag > 0].astype(complex)) / period
    modes = [Mode(float(-each.real / abs(each)), float(each.imag / (2 * math.pi))) for each in s]
    return min((mode for mode in modes if SWINGS[0] <= mode.frequency <= SWINGS[1]), default=None)
