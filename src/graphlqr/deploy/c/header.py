"""What a node's header tells an engineer: its signals, its links and its fallback."""

from collections.abc import Iterator

import numpy as np

from graphlqr.deploy.nodes import Network
from graphlqr.deploy.runtime import Node
from graphlqr.systems.signals import disturbances_of, set_points_of, signals_of
from graphlqr.wording import counted


class Headers:
    def __init__(self, network: Network) -> None:
        self.network, self.system = network, network.system
        self.measurements = signals_of(self.system, "measurement")
        self.inputs, self.set_points = signals_of(self.system, "input"), set_points_of(self.system)

    def of(self, node: Node) -> Iterator[str]:
        """Lines of plain text."""
        system = self.system
        if system.period:
            unit = system.time_unit or "in the model's unit of time"
            yield f"Period: {system.period:g} {unit}."
        if system.equations is None:
            yield "All signals count from the operating point of the linear model."
        else:
            yield "All signals are absolute values."
        yield ""
        for own, row in enumerate(node.states.rows):
            rest = f", {node.states.rest[own]:.6g} at rest" if system.equations else ""
            if "output_operating_point" in node.description:
                point = node.description["output_operating_point"][own]
                rest = f"; subtract {point:.9g} from its absolute value"
            if np.isfinite(valid := node.valid[:, own]).any():
                rest += f"; valid from {valid[0]:.6g} to {valid[1]:.6g}"
            yield f"measurements[{own}]: {self.measurements[row].title}{rest}"
        for own, row in enumerate(node.integrators.get("rows", ())):
            ramp = ""
            if "ramps" in node.integrators:
                ramp = f", which moves by at most {node.integrators['ramps'][own]:.6g} in a step"
            yield f"node.reference[{own}]: the set point of {self.set_points[row].title}{ramp}"
        for own, column in enumerate(node.disturbances):
            yield f"node.disturbance[{own}]: {disturbances_of(system)[column].title}"
        for own, row in enumerate(node.inputs.rows):
            yield f"inputs[{own}]: {self.inputs[row].title}, {'; '.join(self._of_input(node, own))}"
        yield ""
        yield from self._links(node)
        yield ""
        yield f"{self.network.fallback.note}."

    def _of_input(self, node: Node, own: int) -> Iterator[str]:
        low, high = node.low[own], node.high[own]
        yield f"from {low:.6g} to {high:.6g}" if np.isfinite([low, high]).any() else "unlimited"
        if self.system.equations is not None:
            yield f"{node.inputs.rest[own]:.6g} at rest"
        elif "operating_point" in node.description:
            yield f"add {node.description['operating_point'][own]:.9g} for its absolute value"
        if np.isfinite(node.rates[own]):
            yield f"changes by at most {node.rates[own]:.6g} in a step"
        if node.waits[own]:
            yield f"{counted(node.waits[own], 'step')} later than node.command"
        yield f"safe output {node.failsafe['safe_output'][own]:.6g}"

    def _links(self, node: Node) -> Iterator[str]:
        names = self.network.names
        for link, speaker in enumerate(node.speakers):
            sizes = ", ".join(str(each[link]) for each in node.sizes)
            yield (
                f"Speaker {link} is node {speaker} ({names[speaker]}), with a delay of "
                f"{counted(node.delays[link], 'step')}. Numbers in each round: {sizes}."
            )
        for link, listener in enumerate(node.listeners):
            yield f"Listener {link} is node {listener} ({names[listener]})."
        if not node.speakers and not node.listeners:
            yield "It talks to no other node."
