"""DDP across two hosts, each a network namespace that this test makes, joined by one cable."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pandas as pd
import pytest
from builders import TINY

pytestmark = pytest.mark.integration
TRAIN = str(Path(sysconfig.get_path("scripts")) / "graphlqr-train")
ADDRESSES = ("192.0.2.1", "192.0.2.2")


@pytest.fixture
def hosts():
    names = [f"graphlqr-{os.getpid()}-{rank}" for rank in range(2)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]]).returncode:
        pytest.skip("needs iproute2, and the right to make network namespaces")
    lines = [f"netns add {names[1]}"]
    lines.append(f"link add cable netns {names[0]} type veth peer name cable netns {names[1]}")
    for name, address in zip(names, ADDRESSES, strict=True):
        lines.append(f"-n {name} address add {address}/24 dev cable")
        lines += [f"-n {name} link set {device} up" for device in ("lo", "cable")]
    try:
        for line in lines:
            subprocess.run(["ip", *line.split()], check=True)
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name])


def received_bytes(host):
    counter = ["ip", "netns", "exec", host, "cat", "/sys/class/net/cable/statistics/rx_bytes"]
    return int(subprocess.check_output(counter))


def test_two_hosts_train_as_one_process_does(command, hosts):
    words = ("controller=message_passing", "controller.features=3", *TINY, "trainer.max_epochs=12")
    command("train", *words, "hydra.run.dir=one")
    shared = {"MASTER_ADDR": ADDRESSES[0], "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": "cable"}
    ranks = [
        subprocess.Popen(
            [
                "ip",
                "netns",
                "exec",
                host,
                TRAIN,
                *words,
                "trainer.num_nodes=2",
                "hydra.run.dir=two",
            ],
            env=os.environ | shared | {"NODE_RANK": str(rank)},
        )
        for rank, host in enumerate(hosts)
    ]
    try:
        assert [rank.wait(timeout=200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    one, two = pd.read_csv("one/results.csv"), pd.read_csv("two/results.csv")
    for column in ("cost", "validation_cost", "best_update"):
        assert two[column][0] == pytest.approx(one[column][0], rel=1e-4)
    assert min(map(received_bytes, hosts)) > 10_000
