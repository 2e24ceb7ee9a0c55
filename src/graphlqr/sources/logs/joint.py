"""All equations refitted at once, on the error of simulating the whole network.

    minimise  Σ_t Σ_i (e_i(t) / σ_i)²,    e = r − H(q) r,    r = y − ŷ,

with ``ŷ`` simulated from the inputs alone. This finds the slow modes that all nodes share better
than fits of one node can. Where sensor noise is all that the model cannot explain, ``H = 0`` gives
maximum likelihood, under feedback too. Where something unlogged moves the plant, ``H`` predicts
each ``r_i`` from the past of its own and its neighbours', as in a Box–Jenkins model.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from graphlqr.sources.logs.equation import Equation, Signals, inverse
from graphlqr.sources.logs.faults import runs_of
from graphlqr.sources.logs.model import Model, assembled

JACOBIAN_LIMIT = 30_000_000
"""Rows × outputs × parameters: 240 MB."""

_CONVERGED = 1.0
_SHORTEST_STRETCH = 20
_MEMORIES = (0.0, 0.4, 0.75, 0.93, 0.985)
"""The poles of the low-pass filters that ``H`` is a sum of."""


class Simulation:
    """The stretches of a log in which every input and disturbance is known.

    ``noise`` is ``σ``, the fit begins at ``start``, and ``drifts`` says whether there is an ``H``.
    """

    def __init__(
        self, signals: Signals, noise: np.ndarray, start: Sequence[Equation], drifts: bool
    ) -> None:
        self.columns, outputs, self.drifts = signals.values.shape[1], len(noise), drifts
        self.driving, self.outputs = signals.values[:, outputs:], signals.values[:, :outputs]
        known = np.isfinite(self.driving).all(axis=1)
        self.stretches = [slice(a, b) for a, b in runs_of(known) if b - a >= _SHORTEST_STRETCH]
        self.longest = max((rows.stop - rows.start for rows in self.stretches), default=0)
        self.has_value = np.isfinite(self.outputs)
        self.weights = np.zeros(self.outputs.shape)
        for rows in self.stretches:
            self.weights[rows] = signals.measured[rows] / noise
        if drifts:
            # After a gap, H has no past to predict from.
            for lag in range(1, _SHORTEST_STRETCH):
                self.weights[lag:] *= self.has_value[:-lag] | ~known[:-lag, None]
        self.count = int(np.count_nonzero(self.weights))
        self.measurements = int(signals.measured.sum())
        self.start = [each.within(self.columns) for each in start]
        # A much slower mode would serve only to fit the initial states to a drift.
        radius = assembled(start, self.columns).radius
        self.radius = max(radius, 1 - (1 - radius) / 3)

    @property
    def is_possible(self) -> bool:
        """Whether the stretches hold most of the measurements, and the model can be simulated."""
        parameters, model = len(_packed(self.start)), assembled(self.start, self.columns)
        spare = self.count - len(model.A) * len(self.stretches)
        return (
            spare >= max(5 * parameters, self.measurements / 2)
            and self.weights.size * parameters <= JACOBIAN_LIMIT
            and model.longest_run >= self.longest / 3
        )

    def fitted(self, steps: int = 15) -> "Run":
        """By Levenberg–Marquardt."""
        best, damping = Run(self, self.start, None), 1e-8
        for _ in range(steps):
            before = best.loss()
            best, damping = best.improved(best.slopes(), damping / 10, self.radius)
            if (before - best.loss()) * self.count <= _CONVERGED * before or best.misfit < 1e-6:
                break
        return best


class Run:
    """One model's simulation, with each stretch begun from the state that fits it best.

    Those states are found under the ``H`` that is given, and ``H`` is then fitted anew.
    """

    def __init__(
        self, simulation: Simulation, equations: Sequence[Equation], H: np.ndarray | None
    ) -> None:
        self.simulation, self.equations, self.H = simulation, list(equations), H
        self.model = model = assembled(equations, simulation.columns)
        self.simulated, self.missed, self.residual = np.zeros((3, *simulation.outputs.shape))
        self.free = _free_responses(model, simulation.longest)
        for rows in simulation.stretches:
            forced = _forced(model, simulation.driving[rows] @ model.B.T + model.offset)
            missed = np.nan_to_num(simulation.outputs[rows] - forced)
            free = self._weighed(rows, self.free[: len(forced)])
            initial = inverse(free.T @ free) @ (free.T @ self._weighed(rows, missed[..., None]))
            self.simulated[rows] = forced + self.free[: len(forced)] @ initial[:, 0]
            self.missed[rows] = np.nan_to_num(simulation.outputs[rows] - self.simulated[rows])
        self.residual = self.missed * simulation.weights
        if simulation.drifts:
            self._fit_drifts()

    def loss(self, aim: np.ndarray | float = 0.0) -> float:
        return float(np.square(self.residual - aim).sum())

    @property
    def misfit(self) -> float:
        """The root mean square of ``e / σ``."""
        return float(np.sqrt(self.loss() / self.simulation.count))

    def improved(
        self,
        slopes: np.ndarray,
        damping: float,
        radius: float,
        aim: np.ndarray | float = 0.0,
        doubt: float = np.inf,
    ) -> tuple["Run", float]:
        """A run whose residual is nearer to ``aim``, or this one, and the damping that it took.

        Its spectral radius is at most ``radius``. ``doubt`` is the prior standard deviation of each
        output's coefficients on itself, as a share of them. That of the slowest is left free.
        """
        stiffness: list[float] = []
        for each in self.equations:
            own = np.zeros(len(each.parameters) - each.order)
            own[1 : each.order] = (self.misfit / doubt / each.theta[0, 1:]) ** 2
            stiffness.extend(own)
        gram, origin = slopes.T @ slopes + np.diag(stiffness), _packed(self.equations)
        while damping < 1:
            solver, best, trial = inverse(gram, damping), self, self
            # The valleys are curved, and further steps on the same slopes follow them.
            for _ in range(3):
                pull = stiffness * (origin - _packed(trial.equations))
                step = solver @ (slopes.T @ (trial.residual - aim).ravel() + pull)
                if (moved := trial._moved(step, radius)) is None:
                    break
                trial = moved
                best = trial if trial.loss(aim) < best.loss(aim) else best
            if best is not self:
                return best, damping
            damping = 30 * max(damping, 1e-12)
        return self, damping

    def slopes(self) -> np.ndarray:
        """``−∂residual/∂parameters``, less what initial states and ``H`` make up for."""
        simulation, model = self.simulation, self.model
        states, channels = [], []
        for first, each in zip(model.first, self.equations, strict=True):
            last = first + each.order - 1
            states += [last - k for _ in each.channels for k in range(each.order)] + [last]
            channels += [*np.repeat(each.channels, each.order), simulation.columns]
        count, ones = len(states), np.ones(len(self.simulated))
        places = np.array(states) * count + np.arange(count)
        pushes = np.column_stack([self.simulated, simulation.driving, ones])[:, channels]
        slopes = np.zeros((*self.simulated.shape, count))
        for rows in simulation.stretches:
            sensitivity = np.zeros((len(model.A), count))
            for row in range(rows.start, rows.stop):
                slopes[row] = sensitivity[model.first]
                sensitivity = model.A @ sensitivity
                sensitivity.ravel()[places] += pushes[row]
            free = self._weighed(rows, self.free[: rows.stop - rows.start])
            own = _less_fit(self._weighed(rows, slopes[rows]), free)
            slopes[rows] = own.reshape(slopes[rows].shape)
        if simulation.drifts:
            for output, (_, past) in enumerate(self._pasts()):
                slopes[:, output] = _less_fit(slopes[:, output], past)
        return slopes.reshape(-1, count)

    def _moved(self, step: np.ndarray, radius: float) -> "Run | None":
        parameters, equations = _packed(self.equations) + step, []
        for each in self.equations:
            own, parameters = np.split(parameters, [len(each.parameters) - each.order])
            equations.append(replace(each, parameters=np.concatenate([own, each.noise])))
        if assembled(equations, self.simulation.columns).radius > radius:
            return None
        return Run(self.simulation, equations, self.H)

    def _weighed(self, rows: slice, values: np.ndarray) -> np.ndarray:
        """``(1 − H) / σ`` applied to (rows, outputs, columns), with the first two axes as one."""
        if self.H is not None:
            known = values = values * self.simulation.has_value[rows, :, None]
            for pole, gains in zip(_MEMORIES, self.H, strict=True):
                values = values - gains @ _remembered(known, pole)
        return np.asarray(values * self.simulation.weights[rows, :, None]).reshape(
            -1, values.shape[2]
        )

    def _pasts(self) -> list[tuple[list[int], np.ndarray]]:
        """For each output, the outputs that it reads, and their weighted terms of ``H r``."""
        length, outputs = self.missed.shape
        pasts = np.zeros((length, len(_MEMORIES), outputs))
        for rows in self.simulation.stretches:
            pasts[rows] = np.stack([_remembered(self.missed[rows], p) for p in _MEMORIES], axis=1)
        found = []
        for each, weights in zip(self.equations, self.simulation.weights.T, strict=True):
            read = [channel for channel in each.channels if channel < outputs]
            found.append((read, pasts[..., read].reshape(length, -1) * weights[:, None]))
        return found

    def _fit_drifts(self) -> None:
        self.H = np.zeros((len(_MEMORIES), len(self.equations), len(self.equations)))
        for output, (read, past) in enumerate(self._pasts()):
            gains = inverse(past.T @ past) @ (past.T @ self.residual[:, output])
            self.H[:, output, read] = gains.reshape(len(_MEMORIES), -1)
            self.residual[:, output] -= past @ gains


def _remembered(values: np.ndarray, pole: float) -> np.ndarray:
    """The past along the first axis, fading at this pole."""
    return np.asarray(lfilter([0.0, 1 - pole], [1.0, -pole], values + 1e-100, axis=0))


def _less_fit(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.asarray(values - terms @ (inverse(terms.T @ terms) @ (terms.T @ values)))


def _packed(equations: Sequence[Equation]) -> np.ndarray:
    return np.concatenate([each.parameters[: -each.order] for each in equations])


def _free_responses(model: Model, steps: int) -> np.ndarray:
    """``C Aᵗ``, (steps, outputs, states), by doubling."""
    responses, power = np.eye(len(model.A))[None, model.first], model.A
    while len(responses) < steps:
        responses = np.concatenate([responses, responses[: steps - len(responses)] @ power])
        power = power @ power
        power[np.abs(power) < 1e-50] = 0
    return responses


def _forced(model: Model, pushes: np.ndarray) -> np.ndarray:
    """The outputs of ``x⁺ = A x + push`` from zero. Each pass doubles the past that is summed."""
    states = np.vstack([np.zeros(len(model.A)), pushes[:-1]])
    power, reach = model.A, 1
    while reach < len(states):
        states[reach:] += states[:-reach] @ power.T
        power, reach = power @ power, 2 * reach
        power[np.abs(power) < 1e-50] = 0
    return np.asarray(states[:, model.first])
