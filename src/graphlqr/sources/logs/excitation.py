"""Whether a log can show what each input does, and if not, what to do in the next experiment."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.sources.logs.equation import Equation, Regression, Signals
from graphlqr.sources.logs.log import Log, Roles
from graphlqr.sources.logs.model import assembled, step_responses
from graphlqr.sources.logs.search import Candidates, is_long_enough
from graphlqr.wording import first_few

_OWN_SHARE = 0.02
"""A signal must move on its own by this share of its standard deviation."""

_MOST_DOUBT = 0.25
"""The largest standard error of an input's effect, as a share of that effect."""

_DRAWS = 16
_POOR = "the log is too poorly excited"
_STEPS = "in random steps of its own, both short and long"


def check_movement(log: Log, fitted: np.ndarray) -> None:
    """Refuse columns that are constant in the rows that are ``fitted``."""
    roles = log.roles
    cures = (
        (roles.outputs, "Its sensor may be stuck: repair it, or leave it out of outputs"),
        (roles.inputs, f"Move each input {_STEPS}"),
        (roles.disturbances, "Log a time when it does, or leave it out of disturbances"),
    )
    for names, cure in cures:
        for rows, when in ((slice(None), ""), (fitted, " before the part that holdout keeps back")):
            columns = [log.values[rows, roles.names.index(name)] for name in names]
            still = [name for name, own in zip(names, columns, strict=True) if _is_constant(own)]
            if still:
                verb = "never changes" if len(still) == 1 else "never change"
                raise GraphlqrError(f"{_POOR}: {first_few(still, 8)} {verb}{when}. {cure}")


def _is_constant(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return not len(values) or bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def check_length(signals: Signals, roles: Roles, candidates: Candidates, order: int) -> None:
    channels = candidates.channels
    regression = Regression(signals, channels, order)
    if is_long_enough(regression):
        return
    known = np.isfinite(signals.values[:, channels]).sum(axis=0)
    cure = "Log for longer, or give a graph with fewer links or a lower order"
    if known.min() < 0.7 * known.max():
        cure = (
            f"{roles.names[channels[known.argmin()]]} has a value in only {known.min():,} of "
            f"{known.max():,} rows: fill it in, or leave it out"
        )
    raise GraphlqrError(
        f"the log is too short: {roles.names[channels[0]]} and the {len(channels) - 1} signals "
        f"that may drive it have {regression.freedom:,} usable rows in common. {cure}"
    )


def check_independence(signals: Signals, roles: Roles, candidates: Sequence[Candidates]) -> None:
    """Refuse signals that drive one output and move together, or that only follow the outputs."""
    outputs, names = len(roles.outputs), roles.names
    for channels in dict.fromkeys(tuple(sorted(each.channels)) for each in candidates):
        values = signals.values[:, channels]
        values = values[np.isfinite(values).all(axis=1)]
        values = values - values.mean(axis=0)
        driving = [k for k, channel in enumerate(channels) if channel >= outputs]
        for k in driving:
            name = names[channels[k]]
            for others in (driving, range(len(channels))):
                rest = [other for other in others if other != k]
                gains = np.linalg.lstsq(values[:, rest], values[:, k], rcond=1e-6)[0]
                if (values[:, k] - values[:, rest] @ gains).std() > _OWN_SHARE * values[:, k].std():
                    continue
                main = np.abs(gains) > 0.1 * np.abs(gains).max(initial=0)
                alike = first_few([names[channels[j]] for j in np.array(rest, int)[main]], 5)
                if not alike:
                    cause = f"never changes while its neighbours are logged. Move it {_STEPS}"
                elif name in roles.disturbances:
                    cause = f"only follows {alike}. Leave it out of disturbances"
                elif others is driving:
                    cause = f"moves together with {alike}. Move each input {_STEPS}"
                else:
                    cause = (
                        f"only follows {alike}, as under feedback with nothing added. Add random "
                        "steps to each input, or to its set point"
                    )
                raise GraphlqrError(f"{_POOR}: {name} {cause}")


def check_effects(signals: Signals, roles: Roles, equations: Sequence[Equation]) -> None:
    """Refuse inputs whose step response is in doubt at every time after the step."""
    columns, inputs = len(roles.names), len(roles.inputs)
    model = assembled(equations, columns)
    steps = int(min(signals.measured.any(axis=1).sum() / 10, model.longest_run))
    responses = step_responses(model, inputs, steps)
    rng, draws = np.random.default_rng(0), []
    for each in equations:
        root = Regression(signals, each.channels, each.order).covariance_root(each)
        draws.append(rng.standard_normal((_DRAWS, len(root))) @ root.T)
    # Draws this small give the derivative, even along directions that the log does not show.
    small = 1e-8 / max(np.abs(own).max() for own in draws)
    variance = np.zeros(responses.shape)
    for changes in zip(*draws, strict=True):
        pairs = zip(equations, changes, strict=True)
        moved = [replace(each, parameters=each.parameters + small * own) for each, own in pairs]
        change = step_responses(assembled(moved, columns), inputs, steps) - responses
        variance += (change / small) ** 2 / _DRAWS
    doubts = np.sqrt(variance.sum(axis=1) / (np.square(responses).sum(axis=1) + 1e-300)).min(axis=0)
    if unclear := [name for name, d in zip(roles.inputs, doubts, strict=True) if d > _MOST_DOUBT]:
        raise GraphlqrError(
            f"{_POOR}: it does not show what {first_few(unclear, 8)} "
            f"{'does' if len(unclear) == 1 else 'do'}, even to within {_MOST_DOUBT:.0%}. Move each "
            f"further, {_STEPS}; under feedback, add them to the input or to its set point. If an "
            "input acts at another node, correct input_nodes"
        )
