"""What an offline W&B run holds."""

import json
import subprocess
import sys
from pathlib import Path


def read_back(folder):
    """The records of the one offline W&B run under a folder."""
    (file,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    inspect = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
    lines = subprocess.run(inspect, capture_output=True, text=True, check=True).stdout.splitlines()
    return [json.loads(line) for line in lines]


def logged(records, kind):
    return [record[kind] for record in records if record["type"] == kind]
