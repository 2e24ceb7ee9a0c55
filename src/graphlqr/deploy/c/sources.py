"""The C files of an export. Those that are the same in every export lie in ``files``."""

import json
import textwrap
import zlib
from importlib.resources import files
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from graphlqr.deploy.c.header import Headers
from graphlqr.deploy.c.law import Law
from graphlqr.deploy.c.text import braced, comment, number, table
from graphlqr.deploy.nodes import Network
from graphlqr.deploy.runtime import Node

_FILES = files("graphlqr.deploy.c") / "files"
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FunctionLoader(lambda name: (_FILES / name).read_text(encoding="utf-8")),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {"braced": braced, "comment": comment, "number": number}


def copy_files(folder: Path, *names: str) -> None:
    for name in names:
        (folder / name).write_bytes((_FILES / name).read_bytes())


def write_sources(network: Network, folder: Path, chosen: range) -> None:
    """Each node's two files. If those are all nodes, also ``network.h`` and ``network.c``."""
    copy_files(folder, "graphlqr.h", "graphlqr_runtime.h")
    headers, nodes, longest = Headers(network), [], 0
    for index in chosen:
        node = Node(network.description(index))
        law = Law(node)
        own_longest = max(chain([0], *node.sizes, map(len, chain(*law.sent))))
        lines = [textwrap.wrap(line, 104, subsequent_indent="    ") for line in headers.of(node)]
        values = {
            "node": node,
            "law": law,
            "name": f"node_{index}",
            "about": list(chain(*(wrapped or [""] for wrapped in lines))),
            "fingerprint": zlib.crc32(json.dumps(node.description).encode()),
            "longest_message": own_longest,
            "sizes": _sizes(node),
            "private": _private_fields(node, law),
            "groups": _tables(node, law),
        }
        for suffix in "hc":
            _render(f"node.{suffix}.jinja", folder / f"node_{index}.{suffix}", values)
        nodes.append(node)
        longest = max(longest, own_longest)
    if len(nodes) == network.system.nodes:
        values = _of_the_network(network) | {"nodes": nodes, "longest_message": longest}
        for suffix in "hc":
            _render(f"network.{suffix}.jinja", folder / f"network.{suffix}", values)


def _render(template: str, path: Path, values: dict[str, Any]) -> None:
    path.write_text(_TEMPLATES.get_template(template).render(values), "utf-8", newline="\n")


def values_at_rest(network: Network) -> dict[str, np.ndarray]:
    """Each of the network's arrays, at the operating point."""
    system, none = network.system, np.zeros(0)
    return {
        "measurements": system.rest.y,
        "set_points": none if system.integrated is None else system.integrated @ system.rest.y,
        "disturbances": none if system.feedforward is None else 0.0 * system.feedforward[0],
        "inputs": system.rest.u,
    }


def _of_the_network(network: Network) -> dict[str, Any]:
    rest = values_at_rest(network)
    return {
        "rounds": network.rounds,
        "rest": rest,
        "counts": {name: len(values) for name, values in rest.items()},
        "input_sizes": network.core.frame.u.sizes,
    }


def _sizes(node: Node) -> dict[str, int]:
    return {
        "MEASUREMENTS": node.states.count,
        "INPUTS": node.inputs.count,
        "SUMS": len(node.sums),
        "DISTURBANCES": len(node.disturbances),
        "FED_FORWARD": len(node.sums) + len(node.disturbances) if node.feedforward else 0,
        "SIGNAL_WIDTH": node.states.width,
        "MEMORY": node.memory.size,
        "ROUNDS": len(node.sizes),
        "SPEAKERS": len(node.speakers),
        "LISTENERS": len(node.listeners),
        "KNOWN_FLAGS": node.flags["count"],
        "LONGEST_WAIT": max(node.waits, default=0),
        "HAS_LOCAL_GAIN": int("local_gain" in node.failsafe),
        "FALLS_BACK_TO_SAFE": int(node.failsafe["fallback"] == "safe"),
    }


def _slots(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """For each channel: how many messages it holds, and how many numbers each has."""
    return np.tile(np.array(node.delays, int) + 1, len(node.sizes)), np.array(
        node.sizes, int
    ).ravel()


def _private_fields(node: Node, law: Law) -> list[tuple[str, str, int]]:
    inputs, sums, disturbances = node.inputs.count, len(node.sums), len(node.disturbances)
    (slots, sizes), samples = _slots(node), node.states.count + disturbances
    reals = {
        "samples": samples,
        "errors": node.states.count,
        "wanted": sums,
        "known": sums + disturbances,
        "sums": sums,
        "flags": node.flags["count"],
        "memory": node.memory.size,
        "offset": inputs,
        "demands": inputs * (max(node.waits, default=0) + 1),
        "applied": inputs,
        "messages": int(slots @ sizes),
        "work": law.size,
    }
    return [
        *(("graphlqr_real", name, count) for name, count in reals.items()),
        ("int32_t", "sample_ages", samples),
        ("graphlqr_channel", "channels", len(slots)),
        ("uint8_t", "is_filled", int(slots.sum())),
    ]


def _starts(lengths: Any) -> np.ndarray:
    return np.cumsum([0, *lengths])


def _tables(node: Node, law: Law) -> dict[str, list[str]]:
    """What ``graphlqr_runtime.h`` reads, in groups under their meaning."""
    sums, ahead, (slots, sizes) = node.integrators, node.feedforward, _slots(node)
    messages = list(chain(*law.sent))
    return {
        "Measurements: operating point, typical sizes, valid range, and slots in the signals.": [
            table("measurement_rest", node.states.rest),
            table("measurement_size", node.states.sizes),
            table("measurement_min", node.valid[0]),
            table("measurement_max", node.valid[1]),
            table("measurement_slot", node.states.slots, "int"),
        ],
        "Inputs likewise, with their limits, their most change in a step, and their delays.": [
            table("input_rest", node.inputs.rest),
            table("input_size", node.inputs.sizes),
            table("input_slot", node.inputs.slots, "int"),
            table("input_min", node.low),
            table("input_max", node.high),
            table("input_rate", node.rates),
            table("input_delay", node.waits, "int"),
        ],
        "The fallback. The gain has a row for each input, in typical sizes.": [
            table("safe_output", node.failsafe["safe_output"]),
            table("local_gain", node.failsafe.get("local_gain", [])),
        ],
        "Set points: what each one holds, and how it shifts the measurements.": [
            table("reference_rest", sums.get("rest", [])),
            table("reference_size", sums.get("sizes", [])),
            table("reference_rate", sums.get("ramps", np.full(len(node.sums), np.inf))),
            table("held", sums.get("held", [])),
            table("reference_map", sums.get("reference_map", [])),
        ],
        "Sums: their rates on the errors, and how each pushes the inputs that it watches.": [
            table("sum_slot", sums.get("slots", []), "int"),
            table("sum_rate", sums.get("rates", [])),
            table("pushes", sums.get("pushes", [])),
        ],
        "Feed-forward from the set points and then the disturbances.": [
            table("disturbance_size", ahead.get("sizes", [])),
            table("signal_feedforward", -ahead.get("signals", np.zeros(0))),
            table("input_feedforward", ahead.get("inputs", [])),
        ],
        "What comes in each round from each speaker, and where it is kept.": [
            table("speaker_delay", node.delays, "int"),
            table("message_size", sizes, "int"),
            table("first_slot", _starts(slots), "int"),
            table("first_number", _starts(slots * sizes), "int"),
            table("heard_at", list(chain(*law.heard)), "int"),
            table(
                "first_flag", node.inputs.count + _starts(map(len, node.flags["receive"])), "int"
            ),
        ],
        "The entries of the work that go in each round to each listener.": [
            table("sent_start", _starts(map(len, messages)), "int"),
            table("sent", list(chain(*messages)), "int"),
        ],
    }
