"""Turn a torch function into a program, by running it once and noting what torch does.

Beside the memory of each traced tensor lies an array of the same length, which holds the register
of each entry. A view of the tensor is the same view of that array, so views need no handling.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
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
_ESCAPES = ("__array__", "__dlpack__", "data_ptr", "numpy", "tolist", "untyped_storage")
_RENAMED = {"gt": "greater"}
_DESCRIBED = {"_local_scalar_dense": "a tensor's value in Python, as by `if` or .item()"}


def trace(
    function: Callable[..., Tensor],
    arguments: Mapping[str, int],
    weights: Mapping[str, Tensor],
    narrowed: str = "",
    foreign: Iterable[Tensor] = (),
) -> tuple[Program, list[int]]:
    """The program of ``function(arguments)``, and the entries of ``narrowed`` that it reads.

    ``weights`` are the float64 tensors that may change later. The function must hold these very
    ones, which are overwritten: the program is checked against it on other values. ``foreign``
    are tensors that may change too, and that it therefore must not read.
    """
    generator, forbidden = torch.Generator().manual_seed(0), set(map(_address, foreign)) - {0}

    def drawn(*leading: int) -> dict[str, Tensor]:
        return {
            name: torch.randn(*leading, size, dtype=torch.float64, generator=generator)
            for name, size in arguments.items()
        }

    with torch.inference_mode(False), torch.no_grad():
        recording, results = _Tracer(forbidden).run(function, drawn(1, 1), weights)
        program, columns = recording.program(results.ravel(), narrowed)
        recording, results = _Tracer(forbidden).run(function, drawn(2, 2), weights)
        if not recording.keeps_apart(results, places=4):
            raise Untraceable("an operation along a leading axis")
        for weight in weights.values():
            weight += 0.1 * torch.rand(weight.shape, dtype=weight.dtype, generator=generator)

        def by_program(given: Mapping[str, Tensor]) -> Tensor:
            read = {name: x[..., columns] if name == narrowed else x for name, x in given.items()}
            return evaluate(program, read, weights)

        _require_the_same(by_program, function, drawn(3, 5), weights)
    return program, columns


def trace_at(
    function: Callable[..., Tensor],
    samples: Mapping[str, Tensor],
    weights: Mapping[str, Tensor] | None = None,
    keeps_clips: bool = False,
) -> Program:
    """The program of ``function(*samples.values())``, which may make sense only near those.

    Each argument has a first axis for the samples, on all of which the program is checked. It takes
    and gives them flattened. With ``keeps_clips``, a clamp between constants is one operation.
    """
    weights, tracer = weights or {}, _Tracer(set(), keeps_clips)
    with torch.inference_mode(False), torch.no_grad():
        first = {
            name: x[:1].clone(memory_format=torch.contiguous_format) for name, x in samples.items()
        }
        recording, results = tracer.run(lambda given: function(*given.values()), first, weights)
        program = recording.program(results.ravel())[0]
        expected = function(*(x.clone() for x in samples.values()))
        found = evaluate(program, {name: x.flatten(1) for name, x in samples.items()}, weights)
    if found.numel() == expected.numel():
        expected = expected.reshape(found.shape)
        errors, sizes = (each.nan_to_num(0, 0, 0).abs() for each in (found - expected, expected))
        is_lost = expected.isfinite() & ~found.isfinite()
        if (errors <= 1e-7 * sizes.amax(0) + 1e-12 * sizes.max()).all() and not is_lost.any():
            return program
    raise Untraceable("an operation along a leading axis, float32, or its own state")


def _require_the_same(
    first: Callable[..., Tensor],
    second: Callable[..., Tensor],
    given: Mapping[str, Tensor],
    weights: Mapping[str, Tensor],
) -> None:
    """A guard against whatever the tracer cannot see."""

    def agree(a: Tensor, b: Tensor) -> bool:
        if a.shape != b.shape or not a.numel():
            return a.shape == b.shape
        a, b = (torch.where(a.isfinite() & b.isfinite(), each, 0) for each in (a, b))
        return bool((a - b).abs().max() <= 1e-8 * (1 + b.abs().max()))

    for amplitude in (1.0, 30.0, 1e3):
        scaled = {name: amplitude * x for name, x in given.items()}
        if not agree(first(scaled), second(scaled)):
            raise Untraceable("float32, a state of its own, or the length of a leading axis")
    with torch.enable_grad():
        given = {name: x.clone().requires_grad_() for name, x in given.items()}
        sources = [*given.values(), *(each for each in weights.values() if each.requires_grad)]
        totals = [each(given).sin().sum() + 0 * sources[0].sum() for each in (first, second)]
        gradients = (torch.autograd.grad(t, sources, materialize_grads=True) for t in totals)
        if not all(map(agree, *gradients)):
            raise Untraceable("gradients that are not its derivatives, as after detach")


class _NoEscape(TorchFunctionMode):
    """Refuses the ways out of torch that are no operations, and that the tracer would miss."""

    def __init__(self, tracer: "_Tracer") -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _ESCAPES and self.tracer.is_traced(args[0]):
            raise Untraceable("a tensor's values in NumPy or Python")
        return func(*args, **kwargs or {})


class _Tracer(TorchDispatchMode):
    def __init__(self, forbidden: set[int], keeps_clips: bool = False) -> None:
        super().__init__()
        self.recording, self.forbidden, self.keeps_clips = Recording(), forbidden, keeps_clips
        self._made: dict[int, Tensor] = {}
        """The tensors that the function has made itself, which it alone may write to."""
        self._places: dict[int, Tensor] = {}
        # Each entry holds its tensor too, so that no other can take its address.
        self._registers: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, which takes seconds."""
        return False

    def run(
        self,
        function: Callable[..., Tensor],
        arguments: Mapping[str, Tensor],
        weights: Mapping[str, Tensor],
    ) -> tuple[Recording, np.ndarray]:
        """What ``function(arguments)`` did, and the registers of its result."""
        for kind, tensors in (("argument", arguments), ("weight", weights)):
            for name, tensor in tensors.items():
                self.write(tensor, self.recording.block(kind, name, tensor.numel()))
        with _NoEscape(self), self:
            result = function(arguments)
        return self.recording, self.read(result)

    def is_traced(self, value: Any) -> bool:
        if isinstance(value, Tensor) and _address(value) in self._places:
            raise Untraceable("the indices from max or min")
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
        options = kwargs or {}
        given = {_address(x) for x in tree_leaves((args, options)) if isinstance(x, Tensor)}
        if given & self.forbidden:
            raise Untraceable("a weight that it reaches through a closure, such as a lambda")
        name = func.overloadpacket.__name__
        is_in_place = name.endswith("_") and torch.Tag.inplace_view not in func.tags
        target = args[0] if is_in_place else options.get("out")
        if isinstance(target, Tensor) and _address(target) not in self._made:
            raise Untraceable("a write to an argument or a buffer, as BatchNorm does in training")
        result = self._result(func, name, args, options)
        if name in ("max", "min") and isinstance(result, tuple) and self.is_traced(args[0]):
            self._places[_address(result[1])] = result[1]
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor) and (
                _address(tensor) not in given or name == "lift_fresh"
            ):
                self._made[_address(tensor)] = tensor
        return result

    def _result(self, func: Any, name: str, args: Any, options: Any) -> Any:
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
        if rewrite is None or func.namespace != "aten" or "out" in options:
            raise Untraceable(_DESCRIBED.get(name, f"the operation {name}"))
        try:
            with self:
                return rewrite(*args, **options)
        except (Untraceable, RuntimeError, TypeError) as error:
            if name in REWRITES and isinstance(error, Untraceable):
                raise
            raise Untraceable(f"the operation {name}") from None

    def _recorded(self, func: Any, name: str, args: Any, options: Any) -> np.ndarray | None:
        """The registers of the result, for an operation that needs no rewriting."""
        if func.namespace != "aten" or "out" in options:
            return None
        if name == "_to_copy" and options.get("dtype", torch.float64).is_floating_point:
            return self.read(args[0])
        indices = {**dict.fromkeys(_MOVES, args[1:]), "index_put": args[1:2]}.get(name, ())
        if any(map(self.is_traced, tree_leaves(indices))):
            raise Untraceable("indices that depend on the signals")
        if name == "mm":
            return self.recording.matmul(*map(self.read, args))
        is_clip = name == "clamp" and self.keeps_clips and len(args) == 3
        if is_clip and all(end is not None and not self.is_traced(end) for end in args[1:]):
            return self.recording.entry_by_entry("clip", *map(self.read, args))
        if name in _MOVES:
            moved = tree_map_only(Tensor, lambda x: torch.from_numpy(self.read(x)), args[0])
            return np.asarray(func(moved, *args[1:], **options).numpy())
        is_plain = options.get("alpha", 1) == 1 and options.get("rounding_mode") is None
        if name == "add" and torch.result_type(*args) == torch.bool:
            raise Untraceable("a sum of truth values")
        if name == "softplus" and args[1:] in ((), (1,), (1, 20)):
            args = args[:1]
        if is_plain and OPERAND_COUNTS.get(name) == len(args) and name != "matmul":
            return self.recording.entry_by_entry(name, *map(self.read, args))
        return None


def _address(tensor: Tensor) -> int:
    if tensor.layout != torch.strided:
        raise Untraceable("a sparse tensor")
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage().data_ptr()
