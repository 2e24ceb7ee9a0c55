"""Which process does what: a lone job under a cluster's variables, and the ranks of DDP."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch.distributed

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError

_RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_SET_BY_LIGHTNING = ("LOCAL_RANK", "NODE_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
# Lightning starts further ranks by running the whole script again. This tells them the folders
# of its calls so far, the last being the one that they are to join.
_CALLS = "GRAPHLQR_DDP_CALLS"
_inherited: list[str] = json.loads(os.environ.get(_CALLS, "[]"))
_folders: list[str] = []
_ranks_have_left = False


def is_lone(config: Config) -> bool:
    return config.trainer.devices * config.trainer.num_nodes == 1


def is_main_process(config: Config) -> bool:
    """Under DDP, only the first process evaluates, stores and logs."""
    return is_lone(config) or all(os.environ.get(name, "0") == "0" for name in _RANKS)


def inherited_call() -> tuple[str | None, bool]:
    """In a further rank: this call's folder, and whether the call is over already."""
    return (_inherited.pop(0), bool(_inherited)) if _inherited else (None, False)


@contextmanager
def leading(config: Config, folder: Path) -> Iterator[None]:
    """Around one training in the main process. It leaves nothing behind for the next to trip on."""
    global _ranks_have_left
    _folders.append(str(folder))
    if is_lone(config):
        yield
        return
    if _ranks_have_left:
        raise GraphlqrError(
            "the other ranks ended with the first train(). Where a launcher such as srun or "
            "torchrun starts them, a script can train with DDP only once"
        )
    before = {name: os.environ.get(name) for name in (*_SET_BY_LIGHTNING, _CALLS)}
    os.environ[_CALLS] = json.dumps(_folders)
    try:
        yield
    finally:
        launched = before["LOCAL_RANK"] or "SLURM_NTASKS" in os.environ
        _ranks_have_left = bool(launched) or config.trainer.num_nodes > 1
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
