"""Run graphlqr's commands as a user would, and measure them from outside."""

import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

SCRIPTS = Path(sysconfig.get_path("scripts"))
# A warm start needs Python's bytecode cache, which some environments turn off.
WARM = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}


class Usage(NamedTuple):
    wall: float
    to_table: float
    """Seconds until the first line of output."""
    cpu: float
    megabytes: float


def measured(*words: object, succeeds: bool = True) -> Usage:
    """The first word is a command's name, or a path."""
    command = [SCRIPTS / str(words[0]), *map(str, words[1:])]
    with tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=WARM)
        process.stdout.readline()
        first = time.perf_counter() - start
        process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if (status == 0) != succeeds:
            errors.seek(0)
            sys.exit(f"{words} ended with status {status}:\n{errors.read().decode()[-2000:]}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Usage(time.perf_counter() - start, first, usage.ru_utime + usage.ru_stime, megabytes)
