"""Whether the input reaches, and the cost sees, every mode that does not decay by itself."""

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.hidden_modes import Mode, hidden_mode
from graphlqr.sources.checks import warn
from graphlqr.systems.marginal import mode_limit, without_marginal_modes
from graphlqr.systems.observer import unsensed_modes
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.system import System


def check_stabilizable(system: System) -> None:
    """Refuse a plant that no controller can stabilise, and warn of a mode that costs nothing."""
    scaled = well_scaled(without_marginal_modes(system)).system
    limit, skipped = mode_limit(scaled), []
    mode, decided = hidden_mode(scaled.A, scaled.B, limit)
    if mode is not None:
        raise GraphlqrError(
            f"the plant cannot be stabilised: B does not reach {_described(system, mode)}. Add an "
            "input there, or remove the mode from A. If A is continuous-time, give its step as dt"
        )
    if not decided:
        skipped.append("B reaches")
    mode, decided = hidden_mode(scaled.A.T, scaled.Q, limit)
    if mode is not None:
        warn(
            f"Q does not see {_described(system, mode)}, so a controller may leave that mode "
            "alone, and its certificate then says so. To bring it back to zero, give it a weight"
        )
    if not decided:
        skipped.append("Q sees")
    if scaled.C is not None:
        hidden = unsensed_modes(system)
        A = scaled.A - hidden @ (hidden.T @ scaled.A) if hidden.size else scaled.A
        mode, decided = hidden_mode(A.T, scaled.C.T, limit)
        if mode is not None:
            raise GraphlqrError(
                f"the sensors cannot see {_described(system, mode)}, so no controller can "
                "stabilise the plant. Add a row to C that measures it, or if it is marginal and "
                "does not matter, give it no weight in Q"
            )
        skipped += ["C sees"] if not decided else []
    if skipped:
        warn(
            f"whether {' and '.join(skipped)} every unstable mode is checked only on the pattern "
            f"of nonzeros: the full test takes up to {limit:,} states, not {system.order:,}"
        )


def _described(system: System, mode: Mode) -> str:
    row = int(well_scaled(system).frame.x.order[mode.state])
    node, state = divmod(int(system.layout().x.places[row]), system.states)
    value = mode.eigenvalue if abs(mode.eigenvalue.imag) > 1e-6 else mode.eigenvalue.real
    where = f"node {system.node_names()[node]}"
    if system.states > 1:
        where = f"state {system.state_names[row] if system.state_names else state + 1} of {where}"
    return (
        f"the mode of A with eigenvalue {value:.4g}, which lies mostly in {where} "
        f"(row {row + 1} of A, counted from 1)"
    )
