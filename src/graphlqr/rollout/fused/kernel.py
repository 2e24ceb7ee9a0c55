"""The kernel: simulate, then sweep the adjoint back in time.

With ``v = [x; u]``, ``M = [A B]`` and ``C = [Q N; Nᵀ R]``, half the cost's gradient at step ``t``
is ``g = C v + Mᵀλ``. Its input part goes back through the layer and the shifts, and joins its
state part to form the next ``λ``. Gradients therefore leave the kernel halved.
"""

import ctypes
from collections.abc import Callable
from functools import cache

from graphlqr.compiler.code import F32, I64, Code, Int, Pointer, Variable, no_denormals
from graphlqr.compiler.jit import compiled
from graphlqr.rollout.fused.layer import Layer
from graphlqr.rollout.fused.layout import JOB_FIELDS, PENDING, Variant
from graphlqr.rollout.fused.pairs import Pairs
from graphlqr.rollout.fused.products import Product
from graphlqr.rollout.fused.rounds import Rounds


@cache
def kernel(variant: Variant) -> Callable[[int, int, int, int], None]:
    """``run(jobs, count, counter, workspace)``: take jobs until none is left, without the GIL."""
    code = Code("run", 4)
    jobs, count, counter, workspace = code.arguments
    with no_denormals(code), code.loop(count):
        ticket = code.builder.atomic_rmw("add", counter.pointing_to(I64).value, I64(1), "monotonic")
        with code.when(Int(code, ticket), "<", count):
            row = jobs.pointing_to(I64) + Int(code, ticket) * len(JOB_FIELDS)
            job = {name: row.integer(i) for i, name in enumerate(JOB_FIELDS)}
            _Job(variant, job, workspace.pointing_to(F32)).write()
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(compiled(code.source(), "run"))


class _Job:
    def __init__(self, variant: Variant, job: dict[str, Int], workspace: Pointer) -> None:
        self.variant, self.job, self.workspace = variant, job, workspace
        self.code, self.row = workspace.code, variant.row
        if variant.passing is None:
            self.layer = Layer(variant, job, self._area("sums"))
        else:
            self.layer = Rounds(variant, job, self._area("sums"), self._area("constants"))
        self.cost, self.final = (Product(job[name], variant) for name in ("cost", "final"))
        self.pairs = Pairs(variant, job, self.layer.per_group) if variant.paired else None
        # The adjoints' area: g's state and input parts, the shifted states' gradients, then λ.
        self.g = self._area("adjoints")
        self.costate = self.g + job["plane"] * variant.planes

    def write(self) -> None:
        """Run each segment forwards, then each but the last again, with its backward sweep."""
        v, job, code = self.variant, self.job, self.code
        last, stride = job["segments"] - 1, job["stride"]
        total = Variable(code.full(0.0, self.row))
        self.layer.start()
        # Spare lanes hold 0, and so add nothing.
        self._clear(self._checkpoint(0), v.states)
        self._add("states", 0, self._checkpoint(0))
        with code.loop(job["segments"] + last * int(v.backward)) as phase:
            segment = phase.at_most(last * 2 - phase)
            length = (job["steps"] - segment * stride).at_most(stride)
            self._copy_state(self._checkpoint(segment), self._slot(0))
            with code.loop(length) as time:
                self._step(self._slot(time), self._slot(time + 1), segment * stride + time)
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
                    self._step_back(length - count - 1, length)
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

    def _seen(self, slot: Pointer) -> Pointer:
        """The state as the law gets it."""
        if not self.variant.misread:
            return slot
        return slot + (self.job["slot"] - self.job["plane"] * self.variant.states)

    def _parts(
        self, slot: Pointer, keep: bool, state: Pointer
    ) -> tuple[list[Pointer], list[Pointer]]:
        """The planes of the shifted states (``state`` itself first) and of the inputs."""
        v = self.variant
        start, first = (slot, v.states + v.inputs) if keep else (self._area("shifted"), 0)
        others = self._planes(start, first, v.signals - v.direct)
        return self._planes(state, 0, v.direct) + others, self._planes(slot, v.states, v.inputs)

    def _hidden(self, slot: Pointer) -> Pointer:
        return slot + self.job["plane"] * self.variant.planes

    def _copy_state(self, source: Pointer, target: Pointer) -> None:
        with self.code.loop(self.job["plane"] * self.variant.states, step=16) as i:
            (target + i).store((source + i).load([16]))

    def _clear(self, target: Pointer, planes: int) -> None:
        with self.code.loop(self.job["plane"] * planes, step=16) as i:
            (target + i).store(self.code.full(0.0, [16]))

    def _add(self, name: str, time: Int | int, target: Pointer) -> None:
        """Transpose the tile's initial states, or a step's noise, into lanes."""
        samples = self.job[name].pointing_to(F32) + self.job["noise_step"] * time
        Product(self.job["starts"], self.variant).spread(samples, self.job["count"], target)

    def _shift(self, slot: Pointer, shifted: list[Pointer]) -> None:
        if self.pairs is not None:
            self.pairs.forward(self._seen(slot), shifted)
            return
        if self.variant.reads:
            Product(self.job["reads"], self.variant).sparse(self._seen(slot), shifted[0])
            return
        support = Product(self.job["support"], self.variant)
        for source, target in zip(shifted, shifted[self.variant.states :], strict=False):
            support.sparse(source, target)

    def _apply(self, matrix: str, source: Pointer, target: Pointer) -> None:
        product = Product(self.job[matrix], self.variant)
        if self.variant.plant == "dense":
            product.dense(source, target, self._area("widened"))
        elif self.variant.plant == "sparse":
            product.sparse(source, target)
        else:
            product.circuit(source, target, self._area("wires"))

    def _charge(self, weight: Product, slot: Pointer) -> Variable:
        total = Variable(self.code.full(0.0, self.row))
        with weight.sparse_rows(slot) as (place, weighted):
            total.add_product(weighted, place.load(slot))
        return total

    def _step(self, slot: Pointer, following: Pointer, time: Int) -> None:
        v = self.variant
        if v.misread:
            self._copy_state(slot, self._seen(slot))
            self._add("errors", time, self._seen(slot))
        shifted, inputs = self._parts(slot, v.keep, self._seen(slot))
        self._shift(slot, shifted)
        self.layer.forward(shifted, inputs, self._hidden(slot))
        self._apply("plant", slot, following)
        if v.kicked:
            self._add("kicks", time, following)

    def _step_back(self, time: Int, length: Int) -> None:
        v, slot = self.variant, self._slot(time)
        self._copy_state(self.g, self.costate)
        self._apply("adjoint", self.costate, self.g)
        self.cost.sparse(slot, self.g, add=True)
        shifted, inputs = self._parts(slot, v.keep, self._seen(slot))
        # Without a hidden layer, the layer behind pairs has nothing to learn from its signals.
        if not v.keep and (v.nonlinearity or not v.paired):
            self._shift(slot, shifted)
        of_shifted, of_inputs = self._parts(self.g, True, self.g)
        pending, turn = self._area("pending"), time & (PENDING - 1)
        if v.paired:
            of_shifted = self._planes(pending + self.job["plane"] * turn * v.signals, 0, v.signals)
        self.layer.backward(shifted, inputs, self._hidden(slot), of_inputs, of_shifted)
        if self.pairs is not None:
            self.pairs.backward(of_shifted, self.g)
            with self.code.when(turn, "==", 0):
                self.pairs.learn(self._seen(slot), pending, (length - time).at_most(PENDING))
        elif v.reads:
            Product(self.job["reads_adjoint"], v).sparse(of_shifted[0], self.g, add=True)
        else:
            transposed = Product(self.job["support_adjoint"], v)
            for d in reversed(range(v.states, v.signals)):
                transposed.sparse(of_shifted[d], of_shifted[d - v.states], add=True)
        if not (v.keep or v.per_node):
            # On a large graph, float32 sums over all steps would lose digits.
            self.layer.flush()
