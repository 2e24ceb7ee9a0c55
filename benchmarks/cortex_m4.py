"""Flash, RAM and instructions of each node of a ``format=c`` export, on a Cortex-M4.

    python benchmarks/cortex_m4.py EXPORT_FOLDER [--double]

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. It builds with
``-Os``, and runs the export's test vectors on QEMU's MPS2-AN386 board, failing if they differ.

Flash is the node alone, linked with what it needs of libm and libgcc. RAM is its state, one packet,
and the stack frames of all its functions together. Instructions are counted one by one in QEMU's
trace, from each call of the node to its return, in the step that takes most. They are not cycles.
"""

import argparse
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
OPTIONS = ["-std=c99", "-Os", "-Wall", "-Wextra", "-Werror", "-ffunction-sections", "-fstack-usage"]
FUNCTIONS = ("init", "begin", "pack", "receive", "end_round", "finish", "save", "restore")
STARTUP = """
void _start(void);
static void reset(void)
{
    *(volatile unsigned *)0xe000ed88 |= 0xfu << 20; /* Turn the floating-point unit on. */
    _start();
}
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset,
};
"""


class Usage(NamedTuple):
    flash: int
    ram: int
    instructions: int


def measure(folder: Path, is_double: bool = False) -> list[Usage]:
    folder = folder.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        here = Path(scratch)

        def gcc(*words: str | Path) -> None:
            precision = [] if is_double else ["-DGRAPHLQR_FLOAT"]
            command = ["arm-none-eabi-gcc", *TARGET, *OPTIONS, *precision, f"-I{folder}", *words]
            subprocess.run(command, cwd=here, check=True)

        names = [f"node_{index}" for index in range(len(list(folder.glob("node_*.c"))))]
        (here / "startup.c").write_text(STARTUP)
        gcc("-c", "startup.c", *(folder / f"{name}.c" for name in [*names, "network", "replay"]))
        objects = sorted(here.glob("*.o"))
        gcc("--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", *objects, "-lm", "-o", "all")
        counts, found = instructions(here, folder), []
        for index, name in enumerate(names):
            buffers = f"{name} state; uint8_t packet[{name.upper()}_PACKET_BYTES];"
            (here / "own.c").write_text(f'#include "{name}.h"\n{buffers}\n')
            kept = ["state", "packet", *(f"{name}_{each}" for each in FUNCTIONS)]
            linking = ["--specs=nano.specs", "-nostartfiles", f"-Wl,--gc-sections,-e,{name}_init"]
            gcc(*linking, *(f"-u{each}" for each in kept), "own.c", f"{name}.o", "-lm", "-o", "one")
            printed = subprocess.check_output(["arm-none-eabi-size", here / "one"], text=True)
            text, data, zeroed = map(int, printed.splitlines()[1].split()[:3])
            frames = re.findall(r"\t(\d+)\t", (here / f"{name}.su").read_text())
            found.append(Usage(text + data, data + zeroed + sum(map(int, frames)), counts[index]))
    return found


def instructions(here: Path, folder: Path) -> Counter:
    """For each node, the most that one step takes."""
    (here / "expected.txt").write_bytes((folder / "vectors/expected.txt").read_bytes())
    board = ["-machine", "mps2-an386", "-display", "none", "-serial", "none", "-monitor", "none"]
    host = ["-nic", "none", "-semihosting-config", "enable=on,arg=replay,arg=expected.txt"]
    trace = ["-singlestep", "-d", "exec,nochain", "-D", "trace"]
    with (folder / "vectors/steps.txt").open() as steps:
        command = ["qemu-system-arm", *board, *host, *trace, "-kernel", "all"]
        done = subprocess.run(command, cwd=here, stdin=steps, capture_output=True, timeout=600)
    if done.returncode or b"give the expected inputs" not in done.stdout + done.stderr:
        raise SystemExit(f"the test vectors failed under QEMU: {done.stderr.decode()}")
    most, in_this_step, node = Counter(), Counter(), None
    calls = "|".join(FUNCTIONS[1:])
    with (here / "trace").open() as lines:
        for line in lines:
            function = line.rpartition(" ")[2].strip()
            if called := re.fullmatch(rf"node_(\d+)_({calls})", function):
                node = int(called[1])
            elif re.fullmatch(rf"({calls})_\d+|network_step|main", function):
                node = None
            if node is not None:
                in_this_step[node] += 1
            elif function == "main":
                most, in_this_step = most | in_this_step, Counter()
    return most


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--double", action="store_true")
    given = parser.parse_args()
    for number, usage in enumerate(measure(given.folder, given.double)):
        print(
            f"node {number}: {usage.flash:,} bytes of flash, {usage.ram:,} of RAM, "
            f"{usage.instructions:,} instructions in a step"
        )
