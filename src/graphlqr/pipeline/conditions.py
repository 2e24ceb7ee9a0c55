"""The test conditions that a config asks for."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

from graphlqr.config import Config
from graphlqr.controllers.factory import known_system
from graphlqr.problem import VARIANT
from graphlqr.seeds import Stream, generator
from graphlqr.sources.geometric import redrawn, with_spectrum_of
from graphlqr.sources.source import SystemSource
from graphlqr.systems.perturbation import gaussian, relative, without_links
from graphlqr.systems.system import System


class Condition(NamedTuple):
    columns: dict[str, Any]
    system: System
    known: System
    """The system as the controller knows it."""
    keys: tuple[int, ...] = ()
    """Picks the test states. Variations of one system have none, and so share its states."""
    loss: tuple[float, int] | None = None
    """The probability that a packet is lost, and the seed of those draws."""
    intact: System | None = None
    """If links are lost, the system that still has them."""


def variant_conditions(model: System) -> Iterator[Condition]:
    """The controller knows a variant's links, and nothing else of it."""
    nominal = model.nominal()
    for name, variant in (model.variants or {}).items():
        columns = {"condition": VARIANT, "variant": name}
        yield Condition(columns, variant, known_system(nominal, variant), intact=nominal)


def further_conditions(
    config: Config, source: SystemSource, model: System, realization: int
) -> Iterator[Condition]:
    """Those that the keys ask for. A draw keeps its direction at every level."""
    evaluation, seed, model = config.evaluation, config.seed, model.nominal()
    draws = range(evaluation.draws)
    if config.perturbation.name == "gaussian":
        for epsilon, draw in product(config.perturbation.epsilon, draws):
            moved = gaussian(
                model, epsilon, generator(seed, realization, Stream.PERTURBATION, draw)
            )
            columns = {"condition": "perturbed", "epsilon": epsilon, "draw": draw}
            yield Condition(columns, moved, known_system(model, moved))
    if config.perturbation.name == "relative":
        for share, draw in product(config.perturbation.epsilon, draws):
            moved = relative(model, share, generator(seed, realization, Stream.PERTURBATION, draw))
            yield Condition({"condition": "relative", "epsilon": share, "draw": draw}, moved, model)
    if config.perturbation.name == "redrawn":
        for epsilon, draw in product(config.perturbation.epsilon, draws):
            rng = generator(seed, realization, Stream.PERTURBATION, draw)
            moved = gaussian(redrawn(model, rng), epsilon, rng)
            columns = {"condition": "redrawn", "epsilon": epsilon, "draw": draw}
            yield Condition(columns, moved, known_system(model, moved))
    for share, draw in product(evaluation.link_failure, draws):
        cut = without_links(model, share, generator(seed, realization, Stream.LINKS, draw))
        columns = {"condition": "lost_links", "link_failure": share, "draw": draw}
        yield Condition(columns, cut, cut, intact=model)
    for share, draw in product(evaluation.packet_loss, draws):
        loss = share, int(generator(seed, realization, Stream.PACKETS, draw).integers(2**63))
        columns = {"condition": "lost_packets", "packet_loss": share, "draw": draw}
        yield Condition(columns, model, model, loss=loss)
    for kind, nodes, draw in product(evaluation.transfer, evaluation.nodes, draws):
        rng = generator(seed, realization, Stream.OTHER_SYSTEM, nodes, draw)
        other = source.another(rng, "evaluation.nodes", nodes)
        if kind == "matched":
            other = with_spectrum_of(model, other)
        yield Condition({"condition": kind, "draw": draw}, other, other, (nodes, draw))


def has_further_conditions(config: Config) -> bool:
    evaluation = config.evaluation
    perturbed = config.perturbation.name != "none" and config.perturbation.epsilon
    return bool(perturbed or evaluation.link_failure or evaluation.packet_loss or evaluation.nodes)
