"""Just enough notation over llvmlite to write vector loops as Python expressions.

Nothing here computes: each operation appends an instruction to the function being written.
No fast-math flag is ever set, so NaN and infinity travel as IEEE 754 says.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from graphlqr.compiler.jit import host

I32, I64, F32, F64 = ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
_FLUSH_DENORMALS = 0x8040
_FORMATS = {32: (F32, 23, 127), 64: (F64, 52, 1023)}


@dataclass(frozen=True)
class Int:
    """A 64-bit integer."""

    code: Code
    value: Any

    def __add__(self, other: Int | int) -> Int:
        return Int(self.code, self.code.builder.add(self.value, self.code.integer(other).value))

    def __sub__(self, other: Int | int) -> Int:
        return Int(self.code, self.code.builder.sub(self.value, self.code.integer(other).value))

    def __mul__(self, other: Int | int) -> Int:
        return Int(self.code, self.code.builder.mul(self.value, self.code.integer(other).value))

    def __and__(self, mask: int) -> Int:
        return Int(self.code, self.code.builder.and_(self.value, I64(mask)))

    def compare(self, relation: str, other: Int | int) -> Any:
        return self.code.builder.icmp_signed(relation, self.value, self.code.integer(other).value)

    def at_most(self, other: Int | int) -> Int:
        other = self.code.integer(other)
        smaller = self.code.builder.select(self.compare("<", other), self.value, other.value)
        return Int(self.code, smaller)

    def pointing_to(self, kind: Any) -> Pointer:
        return Pointer(self.code, self.code.builder.inttoptr(self.value, kind.as_pointer()))


@dataclass(frozen=True)
class Pointer:
    code: Code
    value: Any

    def __add__(self, offset: Int | int) -> Pointer:
        index = self.code.integer(offset).value
        return Pointer(self.code, self.code.builder.gep(self.value, [index], inbounds=True))

    def get(self) -> Any:
        return self.code.builder.load(self.value)

    def set(self, value: Any) -> None:
        self.code.builder.store(value, self.value)

    def add(self, value: Any) -> None:
        """Add a float, which may be narrower than those pointed to."""
        builder, before = self.code.builder, self.get()
        self.set(builder.fadd(before, builder.fpext(value, before.type)))

    def integer(self, index: Int | int) -> Int:
        return Int(self.code, self.code.builder.sext((self + index).get(), I64))

    def splat(self, index: Int | int, sizes: Sequence[int]) -> Lanes:
        """One float, repeated in every lane."""
        builder = self.code.builder
        empty = self.code.vector(1)(ir.Undefined)
        one = builder.insert_element(empty, (self + index).get(), I32(0))
        masks = (ir.VectorType(I32, size)(None) for size in sizes)
        return Lanes(self.code, [builder.shuffle_vector(one, one, mask) for mask in masks])

    def load(self, sizes: Sequence[int]) -> Lanes:
        places = self._places(sizes)
        return Lanes(self.code, [self.code.builder.load(place, align=4) for place in places])

    def prefetch(self, floats: int) -> None:
        """Ask for so many floats to be brought into the cache. Any address will do."""
        for offset in range(0, floats, 16):
            line = self.code.builder.gep(self.value, [I64(offset)])
            self.code.call("llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(3), I32(1))

    def store(self, lanes: Lanes) -> None:
        for place, part in zip(self._places(lanes.sizes), lanes.parts, strict=True):
            self.code.builder.store(part, place, align=4)

    def _places(self, sizes: Sequence[int]) -> list[Any]:
        return [
            self.code.builder.bitcast(
                (self + sum(sizes[:i])).value, self.code.vector(size).as_pointer()
            )
            for i, size in enumerate(sizes)
        ]


@dataclass(frozen=True)
class Lanes:
    """Floats side by side, in one or more vector registers."""

    code: Code
    parts: list[Any]

    @property
    def sizes(self) -> list[int]:
        return [part.type.count for part in self.parts]

    @classmethod
    def joined(cls, values: Sequence[Lanes]) -> Lanes:
        return cls(values[0].code, [part for value in values for part in value.parts])

    def split(self, count: int) -> list[Lanes]:
        """The reverse of ``joined``, for so many values of the same sizes."""
        each = len(self.parts) // count
        return [Lanes(self.code, self.parts[i * each : (i + 1) * each]) for i in range(count)]

    def picked(self, lanes: Sequence[int]) -> Lanes:
        """These lanes of a single register, in a new one. They may repeat."""
        (part,), mask = self.parts, ir.VectorType(I32, len(lanes))(list(lanes))
        return Lanes(self.code, [self.code.builder.shuffle_vector(part, part, mask)])

    def stretched(self, size: int) -> Lanes:
        """Each register as one of ``size`` lanes, in which its own lanes repeat in place."""
        wide = (
            Lanes(self.code, [part]).picked([i * part.type.count // size for i in range(size)])
            for part in self.parts
        )
        return Lanes(self.code, [each.parts[0] for each in wide])

    def _each(self, operation: Any, *others: Lanes | float) -> Lanes:
        operands = (o if isinstance(o, Lanes) else self.code.full(o, self.sizes) for o in others)
        rows = zip(self.parts, *(operand.parts for operand in operands), strict=True)
        return Lanes(self.code, [operation(*row) for row in rows])

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._each(self.code.builder.fadd, other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._each(self.code.builder.fsub, other)

    def __rsub__(self, other: float) -> Lanes:
        return self.code.full(other, self.sizes) - self

    def __rtruediv__(self, other: float) -> Lanes:
        return self.code.full(other, self.sizes) / self

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._each(self.code.builder.fmul, other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._each(self.code.builder.fdiv, other)

    def __neg__(self) -> Lanes:
        return self._each(self.code.builder.fneg)

    def __abs__(self) -> Lanes:
        return self._intrinsic("fabs")

    def sqrt(self) -> Lanes:
        return self._intrinsic("sqrt")

    def _intrinsic(self, name: str) -> Lanes:
        return self._each(lambda x: self.code.intrinsic(name, x))

    def rounded(self) -> Lanes:
        """To whole numbers, up to 2²². A float as large as the sum below has no fraction."""
        large = 1.5 * 2**self.code.fraction_bits
        return (self + large) - large

    def power_of_two(self) -> Lanes:
        """For whole numbers from −126 to 127, which go into a float's exponent bits."""
        builder, bits = self.code.builder, self.code.fraction_bits

        def shifted(x: Any) -> Any:
            whole = ir.VectorType(ir.IntType(self.code.precision), x.type.count)
            return builder.bitcast(builder.shl(builder.bitcast(x, whole), whole(bits)), x.type)

        # The sum has the biased exponent in its last bits.
        return (self + (2.0**bits + self.code.exponent_bias))._each(shifted)

    def exponent(self) -> Lanes:
        """``floor(log₂ x)``, for positive numbers."""
        builder, bits = self.code.builder, self.code.fraction_bits

        def biased(x: Any) -> Any:
            whole = ir.VectorType(ir.IntType(self.code.precision), x.type.count)
            return builder.sitofp(builder.lshr(builder.bitcast(x, whole), whole(bits)), x.type)

        return self._each(biased) - float(self.code.exponent_bias)

    def fma(self, factor: Lanes | float, term: Lanes | float) -> Lanes:
        """``self · factor + term``."""
        return self._each(self.code.fma, factor, term)

    def where(
        self, relation: str, bound: Lanes | float, then: Lanes | float, otherwise: Lanes | float
    ) -> Lanes:
        """``then`` where the relation to ``bound`` holds. It never holds for NaN."""
        builder = self.code.builder

        def select(value: Any, limit: Any, yes: Any, no: Any) -> Any:
            return builder.select(builder.fcmp_ordered(relation, value, limit), yes, no)

        return self._each(select, bound, then, otherwise)

    def clamped(self, low: Lanes | float, high: Lanes | float) -> Lanes:
        capped = self.where(">", high, high, self)
        return capped.where("<", low, low, capped)

    def if_all_below(self, bound: float) -> Any:
        """A context that gives two more: if no lane exceeds the bound, and if one does."""
        builder, over = self.code.builder, None
        for size in dict.fromkeys(self.sizes):
            top, *others = (Lanes(self.code, [p]) for p in self.parts if p.type.count == size)
            for other in others:
                top = top.where(">", other, top, other)
            mask = builder.fcmp_ordered(">", top.parts[0], self.code.full(bound, [size]).parts[0])
            bits = builder.zext(builder.bitcast(mask, ir.IntType(size)), I32)
            over = bits if over is None else builder.or_(over, bits)
        return builder.if_else(builder.icmp_unsigned("==", over, I32(0)))

    def total(self) -> Any:
        """The sum of all lanes, taken pairwise."""
        builder = self.code.builder
        terms = [
            builder.extract_element(p, I32(i)) for p in self.parts for i in range(p.type.count)
        ]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        return terms[0]

    def folded(self) -> Any:
        """The same sum in fewer instructions and another order: halves are added to each other."""
        builder, parts = self.code.builder, list(self.parts)
        while len(parts) > 1 or parts[0].type.count > 1:
            parts.sort(key=lambda part: part.type.count)
            widest = parts.pop()
            if parts and parts[-1].type.count == widest.type.count:
                parts.append(builder.fadd(widest, parts.pop()))
                continue
            half = widest.type.count // 2
            masks = (ir.VectorType(I32, half)([*range(at, at + half)]) for at in (0, half))
            parts.append(builder.fadd(*(builder.shuffle_vector(widest, widest, m) for m in masks)))
        return builder.extract_element(parts[0], I32(0))


@dataclass(frozen=True)
class Place:
    """Where some lanes lie, relative to any pointer: an offset for each band of registers."""

    bands: list[list[int]]
    offsets: list[Int]

    def load(self, base: Pointer) -> Lanes:
        pairs = zip(self.bands, self.offsets, strict=True)
        return Lanes(base.code, [p for band, at in pairs for p in (base + at).load(band).parts])

    def store(self, base: Pointer, lanes: Lanes) -> None:
        parts = iter(lanes.parts)
        for band, offset in zip(self.bands, self.offsets, strict=True):
            (base + offset).store(Lanes(base.code, [next(parts) for _ in band]))


class Variable:
    """Lanes that a loop updates. LLVM keeps them in registers."""

    def __init__(self, initial: Lanes) -> None:
        self.code = initial.code
        self.cells = [self.code.cell(part.type) for part in initial.parts]
        self.set(initial)

    def get(self) -> Lanes:
        return Lanes(self.code, [cell.get() for cell in self.cells])

    def set(self, lanes: Lanes) -> None:
        for cell, part in zip(self.cells, lanes.parts, strict=True):
            cell.set(part)

    def add_product(self, left: Lanes, right: Lanes) -> None:
        self.set(left.fma(right, self.get()))


class Code:
    """A function of 64-bit integer arguments, being written. Its floats have ``precision`` bits."""

    def __init__(self, name: str, arguments: int, precision: int = 32) -> None:
        self.precision = precision
        self.real, self.fraction_bits, self.exponent_bias = _FORMATS[precision]
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [I64] * arguments), name)
        function.attributes.add("nounwind")
        self._cells = ir.IRBuilder(function.append_basic_block())
        self._start = function.append_basic_block()
        self.builder = ir.IRBuilder(self._start)
        self.arguments = [Int(self, argument) for argument in function.args]

    def source(self) -> str:
        self.builder.ret_void()
        self._cells.branch(self._start)
        return str(self.module)

    def integer(self, value: Int | int) -> Int:
        return value if isinstance(value, Int) else Int(self, I64(value))

    def full(self, value: float, sizes: Sequence[int]) -> Lanes:
        return Lanes(self, [self.vector(size)([self.real(value)] * size) for size in sizes])

    def vector(self, size: int) -> Any:
        return ir.VectorType(self.real, size)

    def cell(self, kind: Any) -> Pointer:
        return Pointer(self, self._cells.alloca(kind))

    def array(self, floats: int) -> Pointer:
        """On the stack."""
        memory = self._cells.alloca(self.real, floats)
        memory.align = 64
        return Pointer(self, memory)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [a.type for a in arguments]), name)
        return self.builder.call(self.module.globals[name], arguments)

    def fma(self, left: Any, right: Any, term: Any) -> Any:
        return self.intrinsic("fmuladd", left, right, term)

    def intrinsic(self, name: str, *vectors: Any) -> Any:
        kind = vectors[0].type
        return self.call(f"llvm.{name}.v{kind.count}f{self.precision}", kind, *vectors)

    @contextmanager
    def loop(self, stop: Int | int, start: Int | int = 0, step: int = 1) -> Iterator[Int]:
        """``for index in range(start, stop, step)``."""
        counter = self.cell(I64)
        counter.set(self.integer(start).value)
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        index = Int(self, counter.get())
        self.builder.cbranch(index.compare("<", stop), body, after)
        self.builder.position_at_end(body)
        yield index
        counter.set((index + step).value)
        self.builder.branch(test)
        self.builder.position_at_end(after)

    def when(self, left: Int, relation: str, right: Int | int) -> Any:
        """A context whose instructions run only if the relation holds."""
        return self.builder.if_then(left.compare(relation, right))


@contextmanager
def no_denormals(code: Code) -> Iterator[None]:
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
