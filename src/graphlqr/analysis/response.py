"""What a loop does over time, in the user's own order and units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from graphlqr.analysis.centralised import centralised_controller
from graphlqr.analysis.transients import at_the_limit, settling_times
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.files import to_csv, write_text
from graphlqr.loop.closed_loop import ClosedLoop, open_loop_on
from graphlqr.loop.feedforward import known_signals
from graphlqr.loop.runs import Runs
from graphlqr.numerics.stage_cost import stage_costs
from graphlqr.plants.bounds import Bounds
from graphlqr.plants.plant import Plant, draw_noise
from graphlqr.rollout.plain import require_steps
from graphlqr.sources.checks import as_numbers
from graphlqr.systems.integrators import checked_reference, ramped, set_point
from graphlqr.systems.signals import Kind, rest_of, signals_of
from graphlqr.systems.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = 200_000_000


class Case(NamedTuple):
    """What a response is to, as ``graphlqr.response`` takes it."""

    initial_state: np.ndarray
    steps: int
    disturbance: Any = None
    reference: Any = None
    start: int = 0
    seed: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """One trajectory in the system's own order and units, as ``graphlqr.response`` gives it."""

    time: np.ndarray
    """(steps,), in the units of ``dt``; in steps if the system has no period."""
    states: np.ndarray
    """(steps, states), starting with the initial state."""
    inputs: np.ndarray
    """(steps − 1, inputs), as the plant got them."""
    measurements: np.ndarray
    """(steps, measurements), without their noise."""
    system: System
    """The plant."""
    _case: Case = field(default_factory=lambda: Case(np.zeros(0), 0))
    _loop: ClosedLoop | None = None

    def __repr__(self) -> str:
        return (
            f"<Response: {len(self.time):,} steps to time {self.time[-1]:g}, cost {self.cost:.4g}>"
        )

    @property
    def cost(self) -> float:
        """The sum of the stage costs, counted from the operating point and not from a set point.

        A system's own cost takes its place, and is NaN for a trajectory of another length.
        """
        system, x, u = self.system, self.from_rest("state"), self.from_rest("input")
        if system.own_cost is not None:
            if len(x) != system.own_horizon:
                return np.nan
            return float(
                Runs.of(Plant(system), torch.tensor(x[None]), torch.tensor(u[None])).costs[0]
            )
        inputs = np.pad(u, ((0, 1), (0, 0)))  # The last state has none.
        with np.errstate(all="ignore"):
            total = float(stage_costs(system.Q, system.R, system.cross_weight, x, inputs).sum())
        return np.inf if np.isnan(total) else total

    @property
    def broken_bound(self) -> str | None:
        """The bound that it breaks by most, and by how much, if it breaks any."""
        if not (self.system.has_bounds and len(self.inputs)):
            return None
        x, u = (torch.tensor(self.from_rest(kind)[None]) for kind in ("state", "input"))
        bounds = Bounds(self.system)
        excess = (-bounds.margins(x, u)[0]).nan_to_num(np.inf, np.inf).amax(0).numpy()
        worst = int(excess.argmax())
        return f"{bounds.described(worst)}, by {excess[worst]:.3g}" if excess[worst] > 0 else None

    @property
    def has_reference(self) -> bool:
        """Whether a set point was given, which ``cost`` does not know of."""
        return self._case.reference is not None

    @cached_property
    def without_noise(self) -> "Response":
        """The same controller, start, disturbance and reference with the noise turned off."""
        if not self.system.is_noisy or self._loop is None:
            return self
        return response_of(self._loop, self._case, with_noise=False)

    @property
    def is_noise_alone(self) -> bool:
        """Whether only noise moves the plant, so that there is nothing to settle from."""
        return self.system.is_noisy and not self.without_noise.from_rest("state").any()

    @cached_property
    def open_loop(self) -> "Response":
        """The same start, disturbance and noise with no control."""
        loop = open_loop_on(self.system)
        return response_of(loop, self._case._replace(reference=None))

    @cached_property
    def optimum(self) -> "Response | None":
        """The same under centralised LQR, or LQG, which hears every sensor at once.

        It is designed on the linearisation. It has the same integrators, and a limit only clips it.
        ``None`` if the plant is too large
        for dense matrices, or no such controller exists.
        """
        system = self.system.changed(link_delays=None)
        best = centralised_controller(system) if system.fits_dense else None
        return None if best is None else response_of(ClosedLoop(best, system), self._case)

    @property
    def loops(self) -> dict[str, "Response"]:
        """This response, the open loop's and the optimum's, by the names that tables give them."""
        found = {"controller": self, "open loop": self.open_loop}
        if (best := self.optimum) is not None:
            bounds = self.system.bounds
            clipped = bounds is not None and at_the_limit(best.from_rest("input"), bounds).any()
            name = "optimum" if self.system.is_linear_quadratic else "LQR"
            found[f"{name}, clipped" if clipped else name] = best
        return found

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """``state``, ``input``, and with sensors also ``measurement``."""
        return ("state", "input") if self.system.C is None else ("state", "input", "measurement")

    def of(self, kind: Kind) -> np.ndarray:
        """The signals of one kind, a column each.

        Args:
            kind: One of ``kinds``.
        """
        return {"state": self.states, "input": self.inputs, "measurement": self.measurements}[kind]

    def from_rest(self, kind: Kind) -> np.ndarray:
        """The same, counted from the operating point.

        Args:
            kind: One of ``kinds``.
        """
        return np.asarray(self.of(kind) - rest_of(self.system, kind))

    def set_points(self, kind: Kind) -> np.ndarray:
        """(steps, signals): where ``plant.integrate`` is to hold each signal, and NaN if nowhere.

        A signal that is held only as part of a sum has no set point of its own.

        Args:
            kind: One of ``kinds``.
        """
        held, case = self.system.integrated, self._case
        found = np.full((len(self.time), self.of(kind).shape[1]), np.nan)
        if held is None or kind != ("state" if self.system.C is None else "measurement"):
            return found
        for weights, reference in zip(held, _references(self.system, case).T, strict=True):
            if len(places := np.flatnonzero(weights)) == 1:
                found[:-1, places[0]] = reference / weights[places[0]]
        return found

    def summary(self) -> pd.DataFrame:
        """A row for each of ``loops`` and each signal, in the signal's unit and that of ``time``.

        ``peak`` is the largest distance from the operating point, and ``final`` the last value.
        ``settling_time`` is when
        the signal last comes within 2% of its largest distance from its end, which is that point
        unless a disturbance or reference acts; NaN if it has not settled. Noise never lets a signal
        rest, so this time is that of ``without_noise``. Inputs also have ``effort``, the integral
        of their square, and ``time_at_limit``.
        """
        period, bounds, parts = self.system.period or 1.0, self.system.bounds, []
        is_driven = self._case.disturbance is not None or self.has_reference
        for (name, loop), kind in product(self.loops.items(), self.kinds):
            if not len(values := loop.from_rest(kind)):
                continue
            labels, _, units = zip(*signals_of(self.system, kind), strict=True)
            quiet = loop.without_noise.from_rest(kind)
            ends = quiet[-1] if is_driven else np.zeros(len(labels))
            part: dict[str, Any] = {"loop": name, "kind": kind, "signal": labels, "unit": units}
            part |= {"peak": np.abs(values).max(axis=0), "final": loop.of(kind)[-1]}
            settled = settling_times(self.time, quiet, ends)
            part["settling_time"] = np.nan if self.is_noise_alone else settled
            if kind == "input":
                with np.errstate(over="ignore"):
                    part["effort"] = period * (values**2).sum(axis=0)
                part["time_at_limit"] = (
                    np.nan if bounds is None else period * at_the_limit(values, bounds)
                )
            parts.append(pd.DataFrame(part))
        return pd.concat(parts, ignore_index=True)

    def table(self) -> pd.DataFrame:
        """A row for each of ``loops`` and each time, and a column for each signal."""
        parts = []
        for name, loop in self.loops.items():
            columns = [pd.DataFrame({"loop": name, "time": self.time})]
            for kind in self.kinds:
                titles = [f"{kind} {signal.title}" for signal in signals_of(self.system, kind)]
                columns.append(pd.DataFrame(loop.of(kind), columns=titles))
            parts.append(pd.concat(columns, axis=1))
        return pd.concat(parts, ignore_index=True)

    def to_csv(self, path: str | Path) -> None:
        """Write ``table()``.

        Args:
            path: The file, which is replaced.
        """
        write_text(Path(path).expanduser(), to_csv(self.table()))

    def plot(
        self, path: str | Path | None = None, signals: Sequence[str] | None = None
    ) -> "Figure":
        """Draw signals over time, beside the open loop's and the optimum's.

        Args:
            path: A ``.png``, ``.pdf`` or ``.svg`` file to save it in.
            signals: Their names, as in ``summary()``. Default: the six that move most.
        """
        from graphlqr.reporting.responses import response_figure

        return response_figure(self, signals, path)


def response(
    controller: Controller | np.ndarray,
    system: System,
    initial_state: Any = None,
    steps: int = 100,
    disturbance: Any = None,
    reference: Any = None,
    start: int = 0,
    seed: int = 0,
) -> Response:
    """Simulate one trajectory in float64, with the system's limits, delays and noise.

    Args:
        controller: A controller, or a matrix ``K`` for ``u = K y``.
        system: The plant, such as ``run.system()``.
        initial_state: (states,), or a dictionary of some by name, such as
            ``{"hall temperature": -3}``. Default: the operating point.
        steps: The number of states.
        disturbance: ``d`` in ``+ D d``: a value for each column of the system's ``disturbance``,
            or a row of them for each of the ``steps − 1`` steps.
        reference: The set points of the quantities in ``plant.integrate``, likewise.
        start: The step at which a constant disturbance or reference begins.
        seed: Of the noise.

    Returns:
        The trajectory, which also gives those of the open loop and the optimum.
    """
    require_steps(steps)
    loop = ClosedLoop(controller, system)
    if steps * system.order > _NUMBERS:
        raise GraphlqrError(f"steps × states may be at most {_NUMBERS:,}; lower steps")
    case = Case(_start(initial_state, system), steps, disturbance, reference, start, seed)
    return response_of(loop, case)


def response_of(loop: ClosedLoop, case: Case, with_noise: bool = True) -> Response:
    system = loop.system if with_noise else loop.system.noise_free()
    # The case has its own disturbance, so no scenario is drawn.
    noise = draw_noise(
        system.changed(scenarios=None), np.random.default_rng(case.seed), case.steps, 1
    )
    draws = torch.from_numpy(noise) if system.is_noisy else None
    externals = loop.plant.noise(draws, case.steps - 1)
    driven = (
        external._replace(**given)
        for external, given in zip(externals, _given(loop, case), strict=False)
    )
    with torch.inference_mode():
        path = list(loop.run(case.initial_state[None], driven))
        states = torch.cat([step.x for step in path])
        measurements = loop.plant.dynamics.measure(states).numpy()
    inputs = np.array([step.u[0].numpy() for step in path if step.u is not None])
    time = np.arange(case.steps) * (system.period or 1.0)
    inputs = inputs.reshape(-1, system.B.shape[1])
    x, u, y = system.rest
    return Response(time, x + states.numpy(), u + inputs, y + measurements, system, case, loop)


def _given(loop: ClosedLoop, case: Case) -> Iterator[dict[str, Any]]:
    """The fields of ``External`` that the case sets, for each step."""
    system, steps, fields = loop.system, case.steps - 1, {}
    disturbance = reference = None
    if case.disturbance is not None:
        if system.disturbance is None:
            raise GraphlqrError("this system has no disturbance matrix; give make_system one")
        count = system.disturbance.shape[1]
        disturbance = _over_time("disturbance", case.disturbance, count, case)
        fields["disturbance"] = list(torch.from_numpy(disturbance))
    if case.reference is not None:
        reference = _references(system, case)
        fields["set_point"] = list(torch.as_tensor(set_point(system, reference)))
    if fields and loop.feedforward is not None:
        known = torch.from_numpy(known_signals(system, reference, disturbance, steps))
        fields["targets"] = [loop.feedforward.targets(now[None]) for now in known]
    return ({name: values[step] for name, values in fields.items()} for step in range(steps))


def _references(system: System, case: Case) -> np.ndarray:
    """The set points that act at each step. Before ``start`` they are at the operating point."""
    if case.reference is not None:
        checked_reference(system, 0.0)
    assert system.integrated is not None
    rest = system.integrated @ system.rest.y
    given = rest if case.reference is None else case.reference
    found, last = _over_time("reference", given, len(rest), case, before=rest).copy(), None
    if system.reference_rate is not None:
        for step, wanted in enumerate(found):
            last = found[step] = ramped(system, wanted, last)
    return found


def _start(given: Any, system: System) -> np.ndarray:
    """Counted from the operating point."""
    if isinstance(given, Mapping):
        labels = [signal.label for signal in signals_of(system, "state")]
        if unknown := given.keys() - set(labels):
            raise GraphlqrError(f"no state is called {min(unknown)!r}; one is {labels[0]!r}")
        given = list(map(given.get, labels, system.rest.x))
    x = system.rest.x if given is None else as_numbers("initial_state", given).real.ravel()
    if len(x) != system.order or not np.isfinite(x).all():
        raise GraphlqrError(
            f"initial_state must have {system.order} entries, all finite; it has {len(x)}"
        )
    return np.asarray(x - system.rest.x)


def _over_time(name: str, value: Any, count: int, case: Case, before: Any = 0.0) -> np.ndarray:
    """(steps − 1, count)"""
    steps, values = case.steps, as_numbers(name, value).real.astype(float)
    if values.shape == (steps - 1, count):
        return values
    if values.ndim > 1 or values.size not in (1, count) or not np.isfinite(values).all():
        raise GraphlqrError(
            f"{name} must be {count} finite numbers, or have shape {(steps - 1, count)}, "
            f"but it has shape {values.shape}"
        )
    return np.where((np.arange(steps - 1) >= case.start)[:, None], values * np.ones(count), before)
