"""The kernel: simulate, then sweep the adjoint back in time.

With ``v = [x; u]``, ``M = [A B]`` and ``C = diag(Q, R)``, half the cost's gradient at step ``t``
is ``g = C v + Mᵀλ``. Its input part goes back through the layer and the shifts, and joins its
state part to form the next ``λ``. Gradients therefore leave the kernel halved.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from llvmlite import ir

from graphlqr.rollout.fused.code import F32, I32, I64, Code, Int, Pointer, Variable
from graphlqr.rollout.fused.jit import compiled, host
from graphlqr.rollout.fused.layer import Layer, node_place
from graphlqr.rollout.fused.layout import JOB_FIELDS, Variant
from graphlqr.rollout.fused.products import Product

_FLUSH_DENORMALS = 0x8040


@cache
def kernel(variant: Variant) -> Callable[[int, int, int, int], None]:
    """``run(jobs, count, counter, workspace)``: take jobs until none is left, without the GIL."""
    code = Code("run", 4)
    jobs, count, counter, workspace = code.arguments
    with _no_denormals(code), code.loop(count):
        ticket = code.builder.atomic_rmw("add", counter.pointing_to(I64).value, I64(1), "monotonic")
        with code.when(Int(code, ticket), "<", count):
            row = jobs.pointing_to(I64) + Int(code, ticket) * len(JOB_FIELDS)
            job = {name: row.integer(i) for i, name in enumerate(JOB_FIELDS)}
            _Job(variant, job, workspace.pointing_to(F32)).write()
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(compiled(code.source(), "run"))


@contextmanager
def _no_denormals(code: Code) -> Iterator[None]:
    """Decaying states reach the denormal range, where x86 processors slow down a hundredfold."""
    if not host()[0].startswith("x86"):
        yield
        return
    saved, changed = code.cell(I32), code.cell(I32)
    code.call("llvm.x86.sse.stmxcsr", ir.VoidType(), saved.value)
    changed.set(code.builder.or_(saved.get(), I32(_FLUSH_DENORMALS)))
    code.call("llvm.x86.sse.ldmxcsr", ir.VoidType(), changed.value)
    yield
    code.call("llvm.x86.sse.ldmxcsr", ir.VoidType(), saved.value)


class _Job:
    def __init__(self, variant: Variant, job: dict[str, Int], workspace: Pointer) -> None:
        self.variant, self.job, self.workspace = variant, job, workspace
        self.code, self.row = workspace.code, variant.row
        self.layer = Layer(variant, job, self._area("sums"))
        self.cost, self.final = (Product(job[name], variant) for name in ("cost", "final"))
        # The adjoints' area: g's state and input parts, the shifted states' gradients, then λ.
        self.g = self._area("adjoints")
        self.costate = self.g + job["plane"] * variant.planes

    def write(self) -> None:
        """Run each segment forwards, then each but the last again, with its backward sweep."""
        v, job, code = self.variant, self.job, self.code
        last, stride = job["segments"] - 1, job["stride"]
        total = Variable(code.full(0.0, self.row))
        self._load_states()
        with code.loop(job["segments"] + last * int(v.backward)) as phase:
            segment = phase.at_most(last * 2 - phase)
            length = (job["steps"] - segment * stride).at_most(stride)
            self._copy_state(self._checkpoint(segment), self._slot(0))
            with code.loop(length) as time:
                self._step(self._slot(time), self._slot(time + 1))
            with code.when(phase, "<=", last):
                self._copy_state(self._slot(length), self._checkpoint(segment + 1))
                with code.loop(length) as time:
                    total.set(total.get() + self._charge(self.cost, self._slot(time)).get())
                with code.when(phase, "==", last):
                    self._clear(self._slot(length) + job["plane"] * v.states, v.inputs)
                    total.set(total.get() + self._charge(self.final, self._slot(length)).get())
            if v.backward:
                with code.when(phase, "==", last):
                    self.final.sparse(self._slot(length), self.g)
                with code.when(phase, ">=", last), code.loop(length) as count:
                    self._step_back(self._slot(length - count - 1))
        if v.backward:
            self.layer.flush()
        job["costs"].pointing_to(F32).store(total.get())

    def _area(self, name: str) -> Pointer:
        return self.workspace + self.job[name]

    def _slot(self, time: Int | int) -> Pointer:
        return self._area("history") + self.job["slot"] * time

    def _checkpoint(self, segment: Int | int) -> Pointer:
        size = self.variant.states * self.variant.backward
        return self._area("checkpoints") + self.job["plane"] * segment * size

    def _planes(self, start: Pointer, first: int, count: int) -> list[Pointer]:
        return [start + self.job["plane"] * (first + i) for i in range(count)]

    def _parts(self, slot: Pointer, keep: bool) -> tuple[list[Pointer], list[Pointer]]:
        """The planes of the shifted states (the state itself first) and of the inputs."""
        v = self.variant
        start, first = (slot, v.states + v.inputs) if keep else (self._area("shifted"), 0)
        shifted = self._planes(slot, 0, v.direct) + self._planes(start, first, v.signals - v.direct)
        return shifted, self._planes(slot, v.states, v.inputs)

    def _hidden(self, slot: Pointer) -> Pointer:
        return slot + self.job["plane"] * self.variant.planes

    def _copy_state(self, source: Pointer, target: Pointer) -> None:
        with self.code.loop(self.job["plane"] * self.variant.states, step=16) as i:
            (target + i).store((source + i).load([16]))

    def _clear(self, target: Pointer, planes: int) -> None:
        with self.code.loop(self.job["plane"] * planes, step=16) as i:
            (target + i).store(self.code.full(0.0, [16]))

    def _load_states(self) -> None:
        """Transpose the tile's states into lanes. Spare lanes hold 0, and so add nothing."""
        v, job, start = self.variant, self.job, self._checkpoint(0)
        source = job["states"].pointing_to(F32)
        self._clear(start, v.states)
        with self.code.loop(job["nodes"]) as node:
            first = 0
            for band, offset in zip(
                v.bands, node_place(v, job["nodes"], node).offsets, strict=True
            ):
                with self.code.loop(job["count"].at_most(first + sum(band)), first) as lane:
                    for f, plane in enumerate(self._planes(start, 0, v.states)):
                        value = (source + ((lane * job["nodes"] + node) * v.states + f)).get()
                        (plane + (offset + lane - first)).set(value)
                first += sum(band)

    def _shift(self, slot: Pointer, shifted: list[Pointer]) -> None:
        if self.variant.reads:
            Product(self.job["reads"], self.variant).sparse(slot, shifted[0])
            return
        support = Product(self.job["support"], self.variant)
        for source, target in zip(shifted, shifted[self.variant.states :], strict=False):
            support.sparse(source, target)

    def _apply(self, matrix: str, source: Pointer, target: Pointer) -> None:
        product = Product(self.job[matrix], self.variant)
        if self.variant.plant == "dense":
            product.dense(source, target)
        elif self.variant.plant == "sparse":
            product.sparse(source, target)
        else:
            product.circuit(source, target, self._area("wires"))

    def _charge(self, weight: Product, slot: Pointer) -> Variable:
        total = Variable(self.code.full(0.0, self.row))
        with weight.sparse_rows(slot) as (place, weighted):
            total.add_product(weighted, place.load(slot))
        return total

    def _step(self, slot: Pointer, following: Pointer) -> None:
        shifted, inputs = self._parts(slot, self.variant.keep)
        self._shift(slot, shifted)
        self.layer.forward(shifted, inputs, self._hidden(slot))
        self._apply("plant", slot, following)

    def _step_back(self, slot: Pointer) -> None:
        v = self.variant
        self._copy_state(self.g, self.costate)
        self._apply("adjoint", self.costate, self.g)
        self.cost.sparse(slot, self.g, add=True)
        shifted, inputs = self._parts(slot, v.keep)
        if not v.keep:
            self._shift(slot, shifted)
        of_shifted, of_inputs = self._parts(self.g, keep=True)
        self.layer.backward(shifted, inputs, self._hidden(slot), of_inputs, of_shifted)
        if v.reads:
            Product(self.job["reads_adjoint"], v).sparse(of_shifted[0], self.g, add=True)
        else:
            transposed = Product(self.job["support_adjoint"], v)
            for d in reversed(range(v.states, v.signals)):
                transposed.sparse(of_shifted[d], of_shifted[d - v.states], add=True)
        if not (v.keep or v.per_node):
            # On a large graph, float32 sums over all steps would lose digits.
            self.layer.flush()
