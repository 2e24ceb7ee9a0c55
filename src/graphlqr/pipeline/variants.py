"""The key ``variants``, as the plants that it stands for.

Ranges of a source's parameters become their corners. A search then adds the plant inside on which
the design does worst, the design is made again, and so on until none is much worse than those that
it already serves (Apkarian, Dao and Noll 2015).
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError, GraphlqrWarning, NoSolution
from graphlqr.sources.source import SystemSource
from graphlqr.systems.perturbation import without_these_links
from graphlqr.systems.signals import disturbances_of
from graphlqr.systems.system import System
from graphlqr.thresholds import CORNERS_LIMIT, VARIANTS_LIMIT

Ratio = Callable[[System], float]
"""How one design does on a plant: its cost over that plant's optimum."""

_ROUNDS, _SAMPLES, _MUCH_WORSE = 8, 24, 1.005
_SHARED = (
    *("state_sizes", "input_sizes", "output_sizes", "physical", "names", "node_kinds"),
    *("state_names", "input_names", "output_names", "state_units", "input_units", "output_units"),
)
"""A controller means something only in these, so every variant takes the nominal plant's."""


def given_variants(keys: Mapping[str, Any]) -> dict[str, System] | None:
    """Those that a Python call hands over as systems, by name."""
    entry = keys.get("variants")
    if isinstance(entry, Sequence) and not isinstance(entry, str):
        entry = {f"variant {number}": each for number, each in enumerate(entry, 1)}
    if not isinstance(entry, Mapping) or not any(isinstance(v, System) for v in entry.values()):
        return None
    if not all(isinstance(each, System) for each in entry.values()):
        raise GraphlqrError("variants takes systems or options of the source, but not a mixture")
    return {str(name): each for name, each in entry.items()}


def with_variants(config: Config, source: SystemSource) -> list[str]:
    """Have the source attach the variants to its systems. Gives notes on any that are left out."""
    entry: Any = config.variants
    notes: list[str] = []
    if entry == "none":
        source.then(System.nominal)
    elif entry == "links":
        source.then(lambda system: attached(system, _link_outages(system)))
    elif entry is None and not source.is_random and source.system(0).variants:
        source.then(lambda system: attached(system, system.variants or {}))
    elif entry == "given" and source.variants is None and not source.system(0).variants:
        raise GraphlqrError("variants=given stands for systems that Python handed over; give those")
    elif entry is not None:
        if source.is_random:
            raise GraphlqrError(
                f"system={config.system['name']} is drawn anew for each realization, so of the "
                "variants it supports only variants=links"
            )
        if entry == "given":
            found = source.variants or source.system(0).variants or {}
        elif entry == "lines":
            found, notes = _line_outages(config, source)
        else:
            listed = entry if isinstance(entry, list) else _corners(entry)
            found = {_name_of(options): source.with_options(options) for options in listed}
        source.then(lambda system: attached(system, found))
    return notes


def attached(system: System, variants: Mapping[str, System]) -> System:
    if len(variants) > VARIANTS_LIMIT:
        raise GraphlqrError(
            f"there are {len(variants)} variants, past the limit of {VARIANTS_LIMIT}"
        )
    if not variants:
        raise GraphlqrError("variants stands for no plant at all here")
    nominal = system.nominal()
    return replace(system, variants={k: _fitted(k, each, nominal) for k, each in variants.items()})


def _fitted(name: str, variant: System, nominal: System) -> System:
    """In the nominal plant's typical sizes, and from its initial states."""
    if not variant.is_linear_quadratic:
        raise GraphlqrError(
            f"variants does not support a plant with equations, bounds or scenarios, like {name!r}"
        )
    owners = ("state_owners", "input_owners", "output_owners")
    differences = {
        "other nodes, states, inputs or measurements": (variant.C is None) != (nominal.C is None)
        or variant.nodes != nominal.nodes
        or not all(np.array_equal(getattr(variant, k), getattr(nominal, k)) for k in owners),
        "another period": not math.isclose(variant.period or 0, nominal.period or 0),
        "other disturbances": len(disturbances_of(variant)) != len(disturbances_of(nominal)),
    }
    for difference in (text for text, applies in differences.items() if applies):
        raise GraphlqrError(f"the variant {name!r} has {difference}, unlike the nominal plant")
    fields = {key: getattr(nominal, key) for key in (*_SHARED, "initial_samples")}
    fields["initial_covariance"] = nominal.initial_covariance
    # Its controller is the nominal one, which has no use for further links.
    is_kept = variant.links.multiply(nominal.links) > 0
    lost = sp.csr_array(nominal.links - is_kept)
    if lost.count_nonzero():
        fields |= {"S": without_these_links(nominal, lost).S, "polynomials": None}
    elif abs(variant.S - nominal.S).max() > 0:
        fields |= {"S": nominal.S, "polynomials": None}
    return replace(variant.nominal(), **fields)


def _link_outages(system: System) -> dict[str, System]:
    pairs, names = sp.triu(system.links + system.links.T).nonzero(), system.node_names()
    found = {}
    for i, j in list(zip(*pairs, strict=True))[: VARIANTS_LIMIT + 1]:
        lost = sp.csr_array(([1.0, 1.0], ([i, j], [j, i])), system.S.shape)
        found[f"link {names[i]} to {names[j]} lost"] = without_these_links(system.nominal(), lost)
    return found


def _line_outages(config: Config, source: SystemSource) -> tuple[dict[str, System], list[str]]:
    from graphlqr.sources.outages import line_names

    found, notes = {}, []
    for line in line_names(config.system):
        try:
            found[f"{line} out"] = source.with_options({"outage": line})
        except NoSolution as reason:
            notes.append(f"no variant stands for the loss of {line}: {reason}")
    return found, notes


def _name_of(options: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key}={value:.6g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in options.items()
    )


def _corners(ranges: Mapping[str, list[float]]) -> list[dict[str, float]]:
    """All of them if they are few, and else two opposite ones for the search to go on from."""
    if 2 ** len(ranges) <= CORNERS_LIMIT:
        return [dict(zip(ranges, values, strict=True)) for values in product(*ranges.values())]
    return [{key: ends[side] for key, ends in ranges.items()} for side in (0, 1)]


def add_worst_plants(
    ranges: Mapping[str, list[float]],
    source: SystemSource,
    design: Callable[[System], Ratio],
) -> str:
    """Attach the plants that the search finds, and say how it ended.

    ``design`` makes a controller for a system and its variants.
    """
    system, (low, high) = source.system(0), np.transpose(list(ranges.values()))
    plants: dict[str, System] = {}

    def plant_at(shares: np.ndarray) -> str:
        values = (float(f"{value:.6g}") for value in low + shares * (high - low))
        name = _name_of(options := dict(zip(ranges, values, strict=True)))
        if name not in plants:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GraphlqrWarning)
                plants[name] = _fitted(name, source.with_options(options), system.nominal())
        return name

    def ratio_at(ratio: Ratio, shares: np.ndarray) -> float:
        return ratio(plants[plant_at(shares)])

    ending = f"was still finding worse plants after {_ROUNDS} rounds"
    for _ in range(_ROUNDS):
        try:
            ratio = design(system)
        except NoSolution:
            ending = "stopped, since no design was found for the plants so far"
            break
        served = max(map(ratio, [system.nominal(), *(system.variants or {}).values()]))
        worst, shares = _highest(partial(ratio_at, ratio), len(ranges))
        if worst <= _MUCH_WORSE * served:
            ending = "found no plant that is worse than those listed by more than 0.5%"
            break
        name = plant_at(shares)
        system = replace(system, variants={**(system.variants or {}), name: plants[name]})
    source.keep(system)
    return f"a search of {len(plants)} plants within the ranges, against a linear design, {ending}"


def _highest(value: Callable[[np.ndarray], float], size: int) -> tuple[float, np.ndarray]:
    """Over the unit box: from the best of some samples, by steps along one axis at a time."""
    rng = np.random.default_rng(0)
    samples = [np.full(size, 0.5), *rng.random((_SAMPLES, size))]
    samples += list(rng.integers(0, 2, (_SAMPLES, size)) * 1.0)
    best, point = max(((value(each), each) for each in samples), key=lambda pair: pair[0])
    for step in (1.0, 0.25, 0.1, 0.04):
        for axis, sign in product(range(size), (-1, 1)):
            moved = (point + sign * step * np.eye(size)[axis]).clip(0, 1)
            if (found := value(moved)) > best:
                best, point = found, moved
    return best, point
