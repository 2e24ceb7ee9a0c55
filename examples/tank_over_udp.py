"""Hold four tanks with exported nodes, one process each, while all that can fail does.

    python tank_over_udp.py EXPORT_FOLDER [LOG.csv]

The folder is a ``format=c`` export in which ``make udp_node`` has run, or a ``format=nodes`` one,
of a controller of one hop for ``system=nonlinear_tanks`` that holds the lower levels. This process
plays the plant, and the switch that all packets cross on loopback. It needs only NumPy.
"""

import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

HOST, WAIT_MS = "127.0.0.1", 20_000
PERIOD, STEPS, BRIM = 5.0, 1100, 20.0
AREAS, OUTLETS = np.array([28.0, 32.0]), np.array([0.071, 0.057])
FLOWS, DIRECT = np.array([3.14, 3.29]), np.array([0.43, 0.34])
AT_REST = np.array([12.4419, 4.7303, 13.1668, 4.9863])
SOURCES = ("law", "manual", "tracking", "local", "held", "safe")

LOST, DAMAGED = 0.1, 0.05
MANUAL_PUMPS, AUTOMATIC_FROM = [2.9, 3.0], 60
HIGHER, HIGHER_FROM = [15.0, 15.5], 100
NAN_AT, REBOOT_AT, LINK_DEAD = 300, 400, range(650, 750)


def rates(levels: np.ndarray, pumps: np.ndarray) -> np.ndarray:
    """In cm/s, for the left side's lower and upper tank, and then the right side's."""
    speeds = np.sqrt(2 * 981 * levels.clip(min=0))
    below, above = OUTLETS * speeds[0::2], OUTLETS * speeds[1::2]
    fed, crossed = DIRECT * FLOWS * pumps, ((1 - DIRECT) * FLOWS * pumps)[::-1]
    return np.column_stack([(fed + above - below) / AREAS, (crossed - above) / AREAS]).ravel()


def python_node(folder: Path, index: int, switch_port: int) -> None:
    """What ``udp_node`` does, on the same lines and packets, with the Python runtime."""
    node = runpy.run_path(str(folder / "runtime.py"))["Node"].load(folder / f"nodes/{index}.json")
    own = socket.socket(type=socket.SOCK_DGRAM)
    own.bind((HOST, 0))
    own.settimeout(WAIT_MS / 1000)
    print(own.getsockname()[1], flush=True)

    def exchange(outgoing: dict[int, np.ndarray]) -> dict:
        for listener, message in outgoing.items():
            own.sendto(node.pack(listener, message), (HOST, switch_port))
        while packet := own.recv(2048):
            node.receive(packet)
        return {}

    for line in sys.stdin:
        levels, set_points, modes, manual = np.split(np.array(line.split(), float), [4, 6, 8])
        if modes[index]:
            node.manual(manual[index])
        else:
            node.automatic()
        pumps = np.zeros(2)
        pumps[node.inputs.rows] = node.step(levels[node.states.rows], exchange, set_points[index])
        print(*pumps, int(node.source), int(node.faults), flush=True)


class Device:
    """One node's process. Its sensors and its pump are wired through pipes."""

    def __init__(self, folder: Path, index: int, switch_port: int) -> None:
        words = [sys.executable, __file__, "--node", folder, index, switch_port]
        if not (folder / "runtime.py").exists():
            words = [folder / "udp_node", index, WAIT_MS, f"{HOST}:0", f"{HOST}:{switch_port}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(list(map(str, words)), text=True, **pipes)
        self.address = (HOST, int(self.process.stdout.readline()))

    def begin(self, numbers: list[float]) -> None:
        print(*numbers, file=self.process.stdin, flush=True)

    def answer(self) -> np.ndarray:
        return np.array(self.process.stdout.readline().split(), float)

    def pull_the_plug(self) -> None:
        self.process.kill()
        self.process.communicate()


def forward(switch: socket.socket, devices: list[Device], step: int) -> None:
    """Pass on each node's packet, or not, and then end the round with an empty one."""
    for _ in devices:
        packet = bytearray(switch.recv(2048))
        listener = int.from_bytes(packet[8:12], "little")
        rng = np.random.default_rng([step, listener])
        if rng.random() < DAMAGED:
            packet[rng.integers(len(packet))] ^= 1 << int(rng.integers(8))
        if rng.random() >= LOST and step not in LINK_DEAD:
            switch.sendto(packet, devices[listener].address)
    for device in devices:
        switch.sendto(b"", device.address)


def run(folder: Path, switch: socket.socket, devices: list[Device]) -> np.ndarray:
    """A row for each step: the time, four levels, and each node's pump, source and faults."""
    levels, log = AT_REST, []
    for step in range(STEPS):
        if step == REBOOT_AT:
            devices[0].pull_the_plug()
            devices[0] = Device(folder, 0, switch.getsockname()[1])
        sensed = levels.copy()
        if step == NAN_AT:
            sensed[0] = np.nan
        set_points = HIGHER if step >= HIGHER_FROM else AT_REST[0::2]
        mode = int(step < AUTOMATIC_FROM)
        for device in devices:
            device.begin([*sensed, *set_points, mode, mode, *MANUAL_PUMPS])
        forward(switch, devices, step)
        answers = np.array([device.answer() for device in devices])
        pumps = answers.diagonal()
        log.append([step * PERIOD, *levels, *pumps, *answers[:, 2], *answers[:, 3]])
        for _ in range(50):
            levels = levels + PERIOD / 50 * rates(levels, pumps)
    return np.array(log)


def main(folder: Path, log_file: str | None) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as switch:
        switch.bind((HOST, 0))
        switch.settimeout(WAIT_MS / 1000)
        devices = [Device(folder, index, switch.getsockname()[1]) for index in range(2)]
        try:
            log = run(folder, switch, devices)
        finally:
            for device in devices:
                device.pull_the_plug()
    if log_file:
        pairs = [f"{side} {what}" for what in ("pump", "source", "faults") for side in "LR"]
        header = ",".join(["time", "L lower", "L upper", "R lower", "R upper", *pairs])
        np.savetxt(log_file, log, delimiter=",", header=header, comments="")
    levels, pumps, sources = log[:, 1:5], log[:, 5:7], log[:, 7:9].astype(int)
    for step in 1 + np.flatnonzero(np.diff(sources, axis=0).any(axis=1)):
        jump = np.abs(pumps[step] - pumps[step - 1]).max()
        names = " and ".join(SOURCES[each] for each in sources[step])
        print(f"Step {step}: the sources are now {names}, and the pumps move by {jump:.3f} V.")
    error = np.abs(levels[-1, 0::2] - HIGHER).max()
    print(f"The highest level was {levels.max():.2f} cm, and the last error {error:.3f} cm.")
    if not levels.max() < BRIM:
        sys.exit("A tank spilled.")


if __name__ == "__main__":
    if sys.argv[1] == "--node":
        python_node(Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
    else:
        main(Path(sys.argv[1]).resolve(), sys.argv[2] if len(sys.argv) > 2 else None)
