"""Run an exported controller with one process per node, talking UDP over loopback.

    python nodes_over_udp.py EXPORT_FOLDER PLANT.npz STEPS [FAULTS.json]

PLANT.npz holds ``A``, ``B``, the initial state ``x``, and ``C`` if there are sensors. This process
plays the plant: it sends each node its measurements, collects the inputs, and prints each new
state as a JSON line. Only NumPy is needed.

A node waits for a neighbour's message only until a deadline, and then goes on with the last one
that it has. FAULTS.json lists packets to spoil, each as [step, round, speaker, listener, late]:
it is sent ``late`` steps late, or never if that is null.
"""

import json
import multiprocessing
import runpy
import socket
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

PLANT = -1
DEADLINE = 1.0
"""Seconds for each round that a node has begun in this step, so that one wait causes no others."""


class Mailbox:
    """A socket that files what arrives by sender, round and step."""

    def __init__(self, own: socket.socket, ports: dict[int, int]) -> None:
        self.own, self.ports, self.waiting = own, ports, defaultdict(dict)
        self.senders = {port: node for node, port in ports.items()}

    def send(self, node: int, step: int, turn: int, values: np.ndarray) -> None:
        packet = np.concatenate([[step, turn], values])
        self.own.sendto(packet.tobytes(), ("127.0.0.1", self.ports[node]))

    def receive(self, node: int, step: int, turn: int, until: float) -> dict[int, np.ndarray]:
        """All that has come from the node for this round, once this step's has or time is up."""
        while step not in self.waiting[node, turn] and (left := until - time.monotonic()) > 0:
            self.own.settimeout(left)
            try:
                data, (_, port) = self.own.recvfrom(65536)
            except TimeoutError:
                break
            packet = np.frombuffer(data)
            self.waiting[self.senders[port], int(packet[1])][int(packet[0])] = packet[2:]
        return self.waiting.pop((node, turn))


def run_node(folder: Path, index: int, own: socket.socket, ports: dict, faults: dict) -> None:
    node = runpy.run_path(str(folder / "runtime.py"))["Node"].load(folder / f"nodes/{index}.json")
    mailbox, held_back = Mailbox(own, ports), defaultdict(list)
    mailbox.send(PLANT, -1, 0, np.zeros(0))

    def exchange(outgoing: dict[int, np.ndarray]) -> dict[int, dict[int, np.ndarray]]:
        nonlocal turn
        for listener, message in outgoing.items():
            if (late := faults.get((node.time, turn, index, listener), 0)) is not None:
                held_back[node.time + late, turn].append((listener, node.time, turn, message))
        for packet in held_back.pop((node.time, turn), ()):
            mailbox.send(*packet)
        turn += 1
        until = begun + turn * DEADLINE
        return {each: mailbox.receive(each, node.time, turn - 1, until) for each in node.speakers}

    while True:
        step = node.time
        y = mailbox.receive(PLANT, step, 0, time.monotonic() + 120)[step]
        turn, begun = 0, time.monotonic()
        mailbox.send(PLANT, step, 0, node.step(y, exchange))


def main(folder: Path, plant_file: Path, steps: int, faults: dict) -> None:
    plant = np.load(plant_file)
    A, B, x = plant["A"], plant["B"], plant["x"]
    C = plant["C"] if "C" in plant else np.eye(len(A))
    load = runpy.run_path(str(folder / "runtime.py"))["Node"].load
    nodes = [load(folder / f"nodes/{i}.json") for i in range(len(list(folder.glob("nodes/*"))))]
    sockets = {node: socket.socket(type=socket.SOCK_DGRAM) for node in range(PLANT, len(nodes))}
    for each in sockets.values():
        each.bind(("127.0.0.1", 0))
    ports = {node: each.getsockname()[1] for node, each in sockets.items()}
    # A spawned process starts empty, so a node knows nothing but its file and its messages.
    spawn, mailbox = multiprocessing.get_context("spawn").Process, Mailbox(sockets[PLANT], ports)
    for node in nodes:
        arguments = (folder, node.index, sockets[node.index], ports, faults)
        spawn(target=run_node, args=arguments, daemon=True).start()
    for node in nodes:
        mailbox.receive(node.index, -1, 0, time.monotonic() + 120)
    for step in range(steps):
        u = np.zeros(B.shape[1])
        for node in nodes:
            mailbox.send(node.index, step, 0, (C @ x.ravel())[node.states.rows])
        for node in nodes:
            u[node.inputs.rows] = mailbox.receive(node.index, step, 0, time.monotonic() + 120)[step]
        x = (A @ x.ravel() + B @ u).reshape(x.shape)
        print(json.dumps(x.tolist()))


if __name__ == "__main__":
    listed = json.loads(Path(sys.argv[4]).read_text()) if len(sys.argv) > 4 else []
    spoiled = {tuple(fault[:4]): fault[4] for fault in listed}
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]), spoiled)
