"""Run an exported controller with one process per node, talking UDP over loopback.

    python nodes_over_udp.py EXPORT_FOLDER PLANT.npz STEPS

PLANT.npz holds ``A``, ``B`` and the initial state ``x`` (nodes, F). This process plays the plant:
it sends each node its own state, collects the inputs, and prints each new state as a JSON line.
Only NumPy is needed. A real network loses datagrams, so a real transport must also resend.
"""

import json
import multiprocessing
import runpy
import socket
import sys
from collections import defaultdict, deque
from pathlib import Path

import numpy as np

PLANT = -1


class Mailbox:
    """A socket that sorts what arrives by sender, since a quick neighbour can be a round ahead."""

    def __init__(self, own: socket.socket, ports: dict[int, int]) -> None:
        self.own, self.ports, self.waiting = own, ports, defaultdict(deque)
        self.senders = {port: node for node, port in ports.items()}
        own.settimeout(60)

    def send(self, node: int, values: np.ndarray) -> None:
        self.own.sendto(values.tobytes(), ("127.0.0.1", self.ports[node]))

    def receive(self, node: int) -> np.ndarray:
        while not self.waiting[node]:
            data, (_, port) = self.own.recvfrom(65536)
            self.waiting[self.senders[port]].append(np.frombuffer(data))
        return self.waiting[node].popleft()


def run_node(folder: Path, index: int, own: socket.socket, ports: dict, steps: int) -> None:
    node = runpy.run_path(str(folder / "runtime.py"))["Node"].load(folder / f"nodes/{index}.json")
    mailbox = Mailbox(own, ports)

    def exchange(outgoing: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        for listener, message in outgoing.items():
            mailbox.send(listener, message)
        return {speaker: mailbox.receive(speaker) for speaker in node.speakers}

    for _ in range(steps):
        mailbox.send(PLANT, node.step(mailbox.receive(PLANT), exchange))


def main(folder: Path, plant_file: Path, steps: int) -> None:
    A, B, x = (np.load(plant_file)[name] for name in ("A", "B", "x"))
    sockets = {node: socket.socket(type=socket.SOCK_DGRAM) for node in range(PLANT, len(x))}
    for each in sockets.values():
        each.bind(("127.0.0.1", 0))
    ports = {node: each.getsockname()[1] for node, each in sockets.items()}
    # A spawned process starts empty, so a node knows nothing but its file and its messages.
    spawn = multiprocessing.get_context("spawn").Process
    for node in range(len(x)):
        spawn(
            target=run_node, args=(folder, node, sockets[node], ports, steps), daemon=True
        ).start()
    mailbox = Mailbox(sockets[PLANT], ports)
    for _ in range(steps):
        for node, state in enumerate(x):
            mailbox.send(node, state)
        u = np.concatenate([mailbox.receive(node) for node in range(len(x))])
        x = (A @ x.ravel() + B @ u).reshape(x.shape)
        print(json.dumps(x.tolist()))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
