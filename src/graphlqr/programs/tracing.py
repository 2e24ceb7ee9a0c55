"""Turn a torch function into a program, by running it once and noting what torch does.

Beside the memory of each traced tensor lies an array of the same length, which holds the register
of each entry. A view of the tensor is the same view of that array, so views need no handling.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from graphlqr.programs.evaluation import evaluate
from graphlqr.programs.functions import OPERAND_COUNTS
from graphlqr.programs.program import Program
from graphlqr.programs.recording import Recording, Untraceable
from graphlqr.programs.rewrites import REWRITES

_MOVES = ("cat", "clone", "flip", "gather", "index", "index_select", "repeat", "roll", "stack")
"""Operations that only copy entries. Applied to the registers, they give the result's."""
_SHAPE_ALONE = (
    *("empty_like", "full_like", "ones_like", "zeros_like"),
    *("new_empty", "new_full", "new_ones", "new_zeros", "_unsafe_view"),
)
_RENAMED = {"gt": "greater"}
_DESCRIBED = {"_local_scalar_dense": "a tensor's value in Python, as by `if` or .item()"}


def trace(
    function: Callable[..., Tensor],
    arguments: Mapping[str, int],
    weights: Mapping[str, Tensor],
    narrowed: str = "",
) -> tuple[Program, list[int]]:
    """The program of ``function(arguments)``, and the entries of ``narrowed`` that it reads.

    ``weights`` are the float64 tensors that may change later. The function must hold these very
    ones, which are overwritten: the program is checked against it on other values.
    """
    generator = torch.Generator().manual_seed(0)

    def drawn(*leading: int) -> dict[str, Tensor]:
        return {
            name: torch.randn(*leading, size, dtype=torch.float64, generator=generator)
            for name, size in arguments.items()
        }

    tracer, given = _Tracer(), drawn(1, 1)
    for kind, tensors in (("argument", given), ("weight", weights)):
        for name, tensor in tensors.items():
            tracer.write(tensor, tracer.recording.block(kind, name, tensor.numel()))
    with torch.inference_mode(False), torch.no_grad():
        with tracer:
            result = function(given)
        program, columns = tracer.recording.program(tracer.read(result).ravel(), narrowed)

        for weight in weights.values():
            weight += 0.1 * torch.rand(weight.shape, dtype=weight.dtype, generator=generator)
        given = drawn(3, 5)
        read = {name: x[..., columns] if name == narrowed else x for name, x in given.items()}
        found, expected = evaluate(program, read, weights), function(given)
    if found.shape != expected.shape or not torch.allclose(found, expected, 1e-8, 1e-8, True):
        raise Untraceable("NumPy, float32, or an operation along a leading axis")
    return program, columns


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.recording = Recording()
        # Each entry holds its tensor too, so that no other can take its address.
        self._registers: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, which takes seconds."""
        return False

    def is_traced(self, value: Any) -> bool:
        return isinstance(value, Tensor) and _address(value) in self._registers

    def read(self, value: Any) -> np.ndarray:
        """The registers of a tensor or a number."""
        if self.is_traced(value):
            return self._view(value).numpy().copy()
        return self.recording.constants(
            value.numpy(force=True) if torch.is_tensor(value) else value
        )

    def write(self, tensor: Tensor, registers: np.ndarray, is_new: bool = True) -> Tensor:
        if not tensor.numel():
            return tensor
        if not self.is_traced(tensor):
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided([length], [1], 0)
            known = np.zeros(length, int) if is_new else self.read(whole)
            self._registers[_address(tensor)] = (tensor, torch.from_numpy(known))
        self._view(tensor).copy_(torch.tensor(registers).reshape(tensor.shape))
        return tensor

    def _view(self, tensor: Tensor) -> Tensor:
        whole = self._registers[_address(tensor)][1]
        return whole.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = func.overloadpacket.__name__, kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable(f"random numbers ({name.strip('_')}), as dropout does")
        if not any(map(self.is_traced, tree_leaves((args, options)))):
            return func(*args, **options)
        # Inside a rewrite, torch has not yet broken such as ``reshape`` into a view or a copy.
        with self:
            if (result := func.decompose(*args, **options)) is not NotImplemented:
                return result
        if func.is_view or torch.Tag.inplace_view in func.tags or name in _SHAPE_ALONE:
            return func(*args, **options)
        if name == "copy_":
            source = np.broadcast_to(self.read(args[1]), args[0].shape)
            return self.write(func(*args), source, is_new=False)
        if name.endswith("_") and hasattr(torch.ops.aten, name[:-1]):
            with self:
                return args[0].copy_(getattr(torch.ops.aten, name[:-1])(*args, **options))
        if (registers := self._recorded(func, _RENAMED.get(name, name), args, options)) is not None:
            return self.write(func(*args, **options), registers)
        # torch has rewrites too, which serve where they lead to operations that are known here.
        rewrite = REWRITES.get(name) or torch._decomp.decomposition_table.get(func)
        if rewrite is None or func.namespace != "aten":
            raise Untraceable(_DESCRIBED.get(name, f"the operation {name}"))
        try:
            with self:
                return rewrite(*args, **options)
        except (Untraceable, RecursionError, TypeError) as error:
            if name in REWRITES and isinstance(error, Untraceable):
                raise
            raise Untraceable(f"the operation {name}") from None

    def _recorded(self, func: Any, name: str, args: Any, options: Any) -> np.ndarray | None:
        """The registers of the result, for an operation that needs no rewriting."""
        if func.namespace != "aten":
            return None
        if name == "_to_copy" and options.get("dtype", torch.float64).is_floating_point:
            return self.read(args[0])
        if name == "mm":
            return self.recording.matmul(*map(self.read, args))
        if name in _MOVES:
            if any(map(self.is_traced, tree_leaves(args[1:]))):
                raise Untraceable("indices that depend on the signals")
            moved = tree_map_only(Tensor, lambda x: torch.from_numpy(self.read(x)), args[0])
            return np.asarray(func(moved, *args[1:], **options).numpy())
        is_plain = options.get("alpha", 1) == 1 and options.get("rounding_mode") is None
        if name == "softplus" and args[1:2] in ((), (1,)):
            args = args[:1]
        if is_plain and OPERAND_COUNTS.get(name) == len(args) and name != "matmul":
            return self.recording.entry_by_entry(name, *map(self.read, args))
        return None


def _address(tensor: Tensor) -> int:
    if tensor.layout != torch.strided:
        raise Untraceable("a sparse tensor")
    return tensor.untyped_storage().data_ptr()
