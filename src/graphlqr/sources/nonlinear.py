"""A checked system from the user's own equations."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.config import DataConfig, PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import require_dense_size
from graphlqr.plants.equations import NonlinearDynamics, jacobians
from graphlqr.plants.integration import Periods, with_integrator
from graphlqr.programs.evaluation import evaluate
from graphlqr.programs.program import Program
from graphlqr.seeds import Stream
from graphlqr.sources.build import make_system
from graphlqr.sources.checks import as_numbers, real_matrix, warn
from graphlqr.sources.functions import traced
from graphlqr.sources.operating_point import operating_point
from graphlqr.sources.weights import checked_samples, checked_scenarios
from graphlqr.systems.parts import Equations
from graphlqr.systems.sizes import with_typical_sizes
from graphlqr.systems.states import drawn_from, initial_states
from graphlqr.systems.system import System, remarks
from graphlqr.thresholds import EQUATIONS_LIMIT

_TRACED, _INTEGRATED = 7, 48
"""The samples on which a program, and an integrator, are checked."""
_OF_MATRICES = ("A", "B", "Abar", "Bbar", "E", "disturbance")


def from_function(
    f: Callable[..., Tensor],
    x_rest: Any,
    u_rest: Any,
    *,
    measurement: Callable[..., Tensor] | None = None,
    disturbance_samples: Any = None,
    tolerance: float = 1e-4,
    **keywords: Any,
) -> System:
    """A nonlinear plant. All that you give and get is in absolute values.

    ``Q`` and ``R`` weigh the distance from the operating point. The function is traced, and a run
    stores the trace, so it must not branch on its arguments; ``torch.where`` may.

    Args:
        f: ``f(x, u)``, a torch function of flat float64 vectors with any leading axes. It gives
            ``dx/dt`` if ``dt`` is among the keywords, and else the next state.
        x_rest, u_rest: The operating point, or a guess at it. The states are kept if some inputs
            can hold them, and else the inputs are.
        measurement: ``h(x)``, which controllers see in place of the state. ``C`` gives a linear
            one.
        disturbance_samples: Scenarios, (samples, steps, disturbances). ``f`` then takes
            ``(x, u, d)``, and the operating point is at ``d = 0``. Runs start there, unless
            initial states are given.
        tolerance: The error that integrating one period may make, in typical sizes.
        **keywords: Those of ``make_system``, apart from the matrices that ``f`` replaces.

    Returns:
        The system. Its ``A``, ``B`` and ``C`` are the linearisation at its ``rest``.
    """
    if given := [name for name in _OF_MATRICES if keywords.get(name) is not None]:
        raise GraphlqrError(f"from_function takes no {given[0]}: write its effect into f")
    if unknown := keywords.keys() - inspect.signature(make_system).parameters.keys():
        raise GraphlqrError(f"from_function has no keyword {min(unknown)!r}")
    if measurement is not None and keywords.get("C") is not None:
        raise GraphlqrError("give measurement or C, not both")
    if not (isinstance(tolerance, float) and 1e-10 <= tolerance < 1):
        raise GraphlqrError(f"tolerance must lie between 1e-10 and 1, but it is {tolerance!r}")
    guess = real_matrix("x_rest", x_rest).ravel(), real_matrix("u_rest", u_rest).ravel()
    require_dense_size(len(guess[0]), "from_function", "Use a reduced model.", EQUATIONS_LIMIT)
    scenarios, is_continuous = (
        checked_scenarios(disturbance_samples),
        keywords.get("dt") is not None,
    )
    starts, limit = keywords.pop("initial_states", None), keywords.pop("actuator_limit", None)

    samples = _around(*guess, scenarios)
    with_d = f if scenarios is not None or not callable(f) else lambda x, u, d: f(x, u)
    program = traced("f", with_d, samples, guess[0].shape)
    x, u, said = _rest(program, *guess, is_continuous)
    _, A, B, D = _linearised("f", program, x, u, np.zeros(program.arguments["d"]))
    sensors, y = None, x
    if measurement is not None:
        sensors = traced("measurement", measurement, {"x": samples["x"]}, None)
        y, keywords["C"] = _linearised("measurement", sensors, x)
    if scenarios is not None and not D.any():
        raise GraphlqrError(
            "at the operating point f does not depend on d, so no design can see it"
        )
    if not is_continuous and keywords.get("period") is None:
        _warn_if_a_rate(program, *guess)
    keywords |= {"disturbance": D if D.size else None, "disturbance_samples": scenarios}
    system = make_system(A, B, **keywords)
    if system.C is not None and sensors is None:
        y = system.C @ x

    equations = Equations(program, sensors, x, y, int(is_continuous), None, tolerance)
    system = replace(system, equations=equations, operating_point=u)
    if starts is not None:
        if keywords.get("initial_covariance") is not None:
            raise GraphlqrError("give initial_states or initial_covariance, not both")
        starts = checked_samples(starts, system.layout().x, x, may_rest=scenarios is not None)
        system = replace(system, initial_samples=starts)
    if limit is not None:
        limits = as_numbers("actuator_limit", limit).ravel()
        system = system.under(PlantConfig.parse({"actuator_limit": limits}))
    system = _integrated(system, A)
    remarks(system).extend(said)
    return system


def _around(x: np.ndarray, u: np.ndarray, scenarios: np.ndarray | None) -> dict[str, np.ndarray]:
    """Points near the guess at which to check a trace. No sizes are known yet."""
    rng, samples = np.random.default_rng(0), {}
    for name, rest in (("x", x), ("u", u)):
        spread = 0.1 * np.where(rest == 0, 1, np.abs(rest))
        samples[name] = rest + spread * rng.uniform(-1, 1, (_TRACED, len(rest)))
    if scenarios is None:
        return samples | {"d": np.zeros((_TRACED, 0))}
    return samples | {"d": drawn_from(scenarios.reshape(-1, scenarios.shape[2]), _TRACED, rng)}


def _values_and_slopes(program: Program, *point: np.ndarray) -> list[np.ndarray]:
    def function(*arguments: Tensor) -> Tensor:
        return evaluate(program, dict(zip(program.arguments, arguments, strict=True)), {})

    return [each[0] for each in jacobians(function, *(torch.tensor(x[None]) for x in point))]


def _linearised(name: str, program: Program, *point: np.ndarray) -> list[np.ndarray]:
    """Its value, and its Jacobian in each argument."""
    values, *slopes = found = _values_and_slopes(program, *point)
    if not np.isfinite(values).all():
        entry = int(np.argmin(np.isfinite(values)))
        raise GraphlqrError(
            f"{name} gives {'NaN' if np.isnan(values[entry]) else 'infinity'} at the operating "
            f"point, in entry {entry} (counted from 0)"
        )
    if not all(np.isfinite(each).all() for each in slopes):
        raise GraphlqrError(
            f"{name} has no finite derivative at the operating point, as sqrt has none at 0, or "
            "gives NaN in a branch of torch.where. Choose another point, or clamp the argument"
        )
    return found


def _rest(
    program: Program, x: np.ndarray, u: np.ndarray, is_continuous: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The operating point, and a remark if it is not the one that was given."""
    d, guess = np.zeros(program.arguments["d"]), np.concatenate([x, u])
    kept = 0 if is_continuous else np.eye(len(x), len(guess))

    def residual(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, A, B, _ = _values_and_slopes(program, point[: len(x)], point[len(x) :], d)
        return values if is_continuous else values - point[: len(x)], np.hstack([A, B]) - kept

    _linearised("f", program, x, u, d)
    # An entry at zero has no scale of its own. It gets the one at which it matters to f.
    values, slopes = residual(guess)
    terms = np.abs(slopes) @ np.abs(guess) + np.abs(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        mattering = np.where((slopes != 0) & (terms[:, None] > 0), terms[:, None] / abs(slopes), 0)
    scales = np.maximum(np.abs(guess), mattering.max(axis=0) * (guess == 0))
    point = operating_point(residual, guess, np.where(scales > 0, scales, 1.0), len(x))
    said = []
    if (moves := np.abs(point - guess) / np.where(scales > 0, scales, 1.0)).max() > 1e-6:
        most = int(moves.argmax())
        entry = f"x_rest[{most}]" if most < len(x) else f"u_rest[{most - len(x)}]"
        said.append(
            f"x_rest and u_rest were no equilibrium, so the operating point has moved: most of all "
            f"{entry}, from {guess[most]:.6g} to {point[most]:.6g}. system.rest has all of it"
        )
        warn(said[0])
    return point[: len(x)], point[len(x) :], said


def _warn_if_a_rate(program: Program, x: np.ndarray, u: np.ndarray) -> None:
    values = _values_and_slopes(program, x, u, np.zeros(program.arguments["d"]))[0]
    if x.any() and np.abs(values).max() <= 1e-9 * np.abs(x).max():
        warn("f is zero at x_rest, as dx/dt is, but with no dt it is taken as the next state")


def _integrated(system: System, at_rest: np.ndarray) -> System:
    """Check ``f`` on initial states and typical inputs, and choose its integrator there."""
    assert system.equations is not None
    sized, rng = with_typical_sizes(system), np.random.default_rng(0)
    assert sized.state_sizes is not None and sized.input_sizes is not None
    x = initial_states(sized, DataConfig(train=_INTEGRATED), 0, 0, Stream.TRAIN)
    x, d = x.reshape(_INTEGRATED, -1), np.zeros((_INTEGRATED, system.equations.f.arguments["d"]))
    given = x if system.initial_samples is None else system.initial_samples
    dynamics, idle = NonlinearDynamics(system), torch.zeros(len(given), system.B.shape[1]).double()
    for name, values in (
        ("f", dynamics.f(torch.tensor(given), idle)),
        ("measurement", dynamics.measure(torch.tensor(given))),
    ):
        if not (is_finite := values.isfinite().all(1)).all():
            state = np.array2string(
                system.rest.x + given[int(is_finite.int().argmin())], threshold=12
            )
            raise GraphlqrError(
                f"{name} gives NaN or infinity at the initial state {state}. Clamp what it takes "
                "roots or logarithms of, or give initial_states within its domain"
            )
    if not system.equations.substeps:
        return system
    u = 0.5 * sized.input_sizes * rng.uniform(-1, 1, (_INTEGRATED, system.B.shape[1]))
    if system.scenarios is not None:
        d = drawn_from(system.scenarios.reshape(-1, d.shape[1]), _INTEGRATED, rng)
        x = x + sized.state_sizes * rng.uniform(-1, 1, x.shape)
    periods = Periods(sized, x, u if system.bounds is None else u.clip(*system.bounds), d)
    if np.isnan(periods.exact).all():
        # Inputs of typical size may be far too large, if R does not say what they are.
        periods = Periods(sized, x, 0 * u, d)
    return with_integrator(system, periods, at_rest)
