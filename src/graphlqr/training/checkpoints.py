"""A long fit's progress, kept without pickle so that an interrupted job can go on from it.

The file is an ``.npz`` archive. Its ``outline`` is the checkpoint as JSON, in which each tensor is
the name of another array.
"""

import json
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import TorchCheckpointIO

from graphlqr.errors import GraphlqrWarning
from graphlqr.files import read_arrays, write_arrays

FORMAT = 1
SECONDS_BETWEEN = 60.0


def _outline(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, torch.Tensor):
        name = str(len(arrays))
        arrays[name] = value.numpy(force=True)
        return {"tensor": name}
    if isinstance(value, dict):
        items = [[key, _outline(each, arrays)] for key, each in value.items()]
        return {"counter" if isinstance(value, Counter) else "dict": items}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [_outline(each, arrays) for each in value]}
    return value.item() if isinstance(value, np.generic) else value


def _filled(outline: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(outline, dict):
        return outline
    ((kind, content),) = outline.items()
    if kind == "tensor":
        return torch.from_numpy(arrays[content])
    if kind in ("dict", "counter"):
        items = {key: _filled(each, arrays) for key, each in content}
        return Counter(items) if kind == "counter" else items
    values = [_filled(each, arrays) for each in content]
    return values if kind == "list" else tuple(values)


class WithoutPickle(TorchCheckpointIO):
    """For ``.npz`` paths. A user's own ``ModelCheckpoint`` writes what it always does."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path).suffix != ".npz":
            return super().save_checkpoint(checkpoint, path, storage_options)
        arrays: dict[str, np.ndarray] = {}
        text = json.dumps({"format": FORMAT, "checkpoint": _outline(checkpoint, arrays)})
        write_arrays(Path(path), arrays | {"outline": np.frombuffer(text.encode(), np.uint8)})

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> Any:
        if Path(path).suffix != ".npz":
            return super().load_checkpoint(path, *arguments, **options)
        arrays = read_arrays(Path(path))
        return _filled(json.loads(arrays["outline"].tobytes())["checkpoint"], arrays)


class KeepProgress(pl.Callback):
    """Saves at the end of an epoch, at most once a minute. A short fit never does."""

    def __init__(self, path: Path) -> None:
        self.path, self.due = path, time.monotonic() + SECONDS_BETWEEN

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.should_stop or not trainer.strategy.broadcast(time.monotonic() >= self.due):
            return
        self.due = time.monotonic() + SECONDS_BETWEEN
        try:
            trainer.save_checkpoint(self.path, weights_only=False)
        except (OSError, TypeError) as error:
            message = f"the fit's progress cannot be kept, so a restart would repeat it: {error}"
            warnings.warn(message, GraphlqrWarning, stacklevel=1)
