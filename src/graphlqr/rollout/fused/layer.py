"""The code for the layer that acts on each node's shifted states, and for its adjoint."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from graphlqr.compiler.code import F32, F64, Int, Lanes, Place, Pointer, Variable
from graphlqr.compiler.functions import tanh
from graphlqr.numerics.nonlinearities import LEAK
from graphlqr.rollout.fused.cubic import Cubic
from graphlqr.rollout.fused.layout import Variant

FUSED_NONLINEARITIES = ("tanh", "relu", "leaky_relu", "identity")


def _activate(name: str | None, z: Lanes) -> Lanes:
    if name == "identity":
        return z
    if name == "tanh":
        return tanh(z)
    return z.where("<", 0.0, z * LEAK if name == "leaky_relu" else 0.0, z)


def _through_slope(name: str | None, output: Lanes, gradient: Lanes) -> Lanes:
    if name == "identity":
        return gradient
    if name == "tanh":
        return gradient * (-output).fma(output, 1.0)
    return output.where(">", 0.0, gradient, gradient * LEAK if name == "leaky_relu" else 0.0)


def node_place(variant: Variant, nodes: Int, node: Int) -> Place:
    """Where a node's row lies in a plane."""
    widths = [sum(band) for band in variant.bands]
    return Place(variant.bands, [node * w + nodes * sum(widths[:i]) for i, w in enumerate(widths)])


class Layer:
    """A node's weights are, for each feature, its hidden then its readout weights; then the
    linear path's, signal by signal; then the cubic's table.
    """

    def __init__(self, variant: Variant, job: dict[str, Int], sums: Pointer) -> None:
        self.variant, self.job, self.sums = variant, job, sums
        self.code, self.chunk = sums.code, variant.chunk
        self.weights = job["weights"].pointing_to(F32)
        self.per_feature = variant.signals + variant.inputs
        self.linear_start = job["features"] * self.per_feature
        self.cubic_start = self.linear_start + variant.linear * variant.signals * variant.inputs
        self.per_group = self.linear_start + variant.fixed_weights

    def _limits(self, place: Place, g: int) -> tuple[Lanes, Lanes]:
        """The least and the greatest value of an input, each from a plane of its own."""
        first = self.job["limit"].pointing_to(F32) + self.job["plane"] * (2 * g)
        return place.load(first), place.load(first + self.job["plane"])

    def _within_limits(
        self, place: Place, inputs: list[Pointer], of_inputs: list[Pointer]
    ) -> list[Lanes]:
        """The inputs' gradients, and zero where an input is at its limit."""
        incoming = [place.load(plane) for plane in of_inputs]
        if self.variant.limited:
            for g, plane in enumerate(inputs):
                u, (low, high) = place.load(plane), self._limits(place, g)
                incoming[g] = u.where(">", low, u.where("<", high, incoming[g], 0.0), 0.0)
        return incoming

    def start(self) -> None:
        """What a job does before its first step."""

    @contextmanager
    def _chunks(self) -> Iterator[tuple[Place, Int]]:
        """Loop over a plane, giving each chunk's place and the index of its first weight."""
        if self.variant.per_node:
            with self.code.loop(self.job["nodes"]) as node:
                yield node_place(self.variant, self.job["nodes"], node), node * self.per_group
        else:
            with self.code.loop(self.job["filled"], step=sum(self.chunk)) as place:
                yield Place([self.chunk], [place]), self.code.integer(0)

    def _weight(self, index: Int) -> Lanes:
        return self.weights.splat(index, self.chunk)

    def _feature(self, signals: list[Lanes], first: Int) -> Lanes:
        z = signals[0] * self._weight(first)
        for d, signal in enumerate(signals[1:], 1):
            z = signal.fma(self._weight(first + d), z)
        return _activate(self.variant.nonlinearity, z)

    def _kept(self, place: Place, feature: Int) -> Place:
        """A chunk's features lie one after another, so the history is read as a stream."""
        pairs = zip(place.bands, place.offsets, strict=True)
        offsets = [at * self.job["features"] + feature * sum(band) for band, at in pairs]
        return Place(place.bands, offsets)

    def _prefetch(self, hidden: Pointer, place: Place, feature: Int) -> None:
        """The same feature of the next chunk. The history is too large for the nearer caches."""
        following = self._kept(place, feature + self.job["features"])
        for band, offset in zip(following.bands, following.offsets, strict=True):
            (hidden + offset).prefetch(sum(band))

    def _path(self, group: Int) -> Iterator[tuple[int, int, Int]]:
        """The signal, the input and the weight's index for each term of the linear path."""
        v = self.variant
        for d in range(v.signals * v.linear):
            for g in range(v.inputs):
                yield d, g, group + self.linear_start + (d * v.inputs + g)

    @contextmanager
    def _features(
        self, signals: list[Lanes], instead: Callable[..., None], *arguments: object
    ) -> Iterator[Int]:
        """Loop over the features, unless a method of the cubic can run ``instead``."""
        with ExitStack() as branches:
            if self.variant.cubic:
                cubic = Cubic(signals, self.cubic_start, self._weight)
                near, far = branches.enter_context(cubic.if_near())
                with near:
                    instead(cubic, *arguments)
                branches.enter_context(far)
            with self.code.loop(self.job["features"]) as feature:
                yield feature

    def forward(self, shifted: list[Pointer], inputs: list[Pointer], hidden: Pointer) -> None:
        v = self.variant
        with self._chunks() as (place, group):
            signals = [place.load(plane) for plane in shifted]
            totals = [Variable(self.code.full(0.0, self.chunk)) for _ in inputs]
            for d, g, index in self._path(group):
                totals[g].add_product(signals[d], self._weight(index))
            if v.nonlinearity:
                with self._features(signals, Cubic.forward, totals) as feature:
                    first = group + feature * self.per_feature
                    output = self._feature(signals, first)
                    if v.keep:
                        self._kept(place, feature).store(hidden, output)
                        self._prefetch(hidden, place, feature)
                    for g, total in enumerate(totals):
                        total.add_product(output, self._weight(first + v.signals + g))
            for g, (plane, total) in enumerate(zip(inputs, totals, strict=True)):
                u = total.get()
                place.store(plane, u.clamped(*self._limits(place, g)) if v.limited else u)

    def backward(
        self,
        shifted: list[Pointer],
        inputs: list[Pointer],
        hidden: Pointer,
        of_inputs: list[Pointer],
        of_shifted: list[Pointer],
    ) -> None:
        """Add to the weights' gradients, and carry ``of_inputs`` back to ``of_shifted``.

        The unshifted state's gradient is added to, since the plant has contributed to it.
        """
        v = self.variant
        with self._chunks() as (place, group):
            signals = [place.load(plane) for plane in shifted]
            incoming = self._within_limits(place, inputs, of_inputs)
            zero = self.code.full(0.0, self.chunk)
            outgoing = [
                Variable(place.load(plane) if d < v.direct else zero)
                for d, plane in enumerate(of_shifted)
            ]
            for d, g, index in self._path(group):
                self._accumulate(index, signals[d], incoming[g])
                outgoing[d].add_product(incoming[g], self._weight(index))
            if v.nonlinearity:
                arguments = incoming, outgoing, self._accumulate
                with self._features(signals, Cubic.backward, *arguments) as feature:
                    first = group + feature * self.per_feature
                    if v.keep:
                        output = self._kept(place, feature).load(hidden)
                        self._prefetch(hidden, place, feature)
                    else:
                        output = self._feature(signals, first)
                    self._feature_backward(first, output, signals, incoming, outgoing)
            for plane, total in zip(of_shifted, outgoing, strict=True):
                place.store(plane, total.get())

    def _feature_backward(
        self,
        first: Int,
        output: Lanes,
        signals: list[Lanes],
        incoming: list[Lanes],
        outgoing: list[Variable],
    ) -> None:
        readout = first + len(signals)
        gradient = incoming[0] * self._weight(readout)
        for g, of_input in enumerate(incoming):
            self._accumulate(readout + g, output, of_input)
            if g:
                gradient = of_input.fma(self._weight(readout + g), gradient)
        gradient = _through_slope(self.variant.nonlinearity, output, gradient)
        for d, signal in enumerate(signals):
            self._accumulate(first + d, signal, gradient)
            outgoing[d].add_product(gradient, self._weight(first + d))

    def _accumulate(self, index: Int, left: Lanes, right: Lanes) -> None:
        sizes = self.variant.accumulator
        place = self.sums + index * sum(sizes)
        parts = place.load(sizes).parts
        for size, a, b in zip(left.sizes, left.parts, right.parts, strict=True):
            parts[sizes.index(size)] = self.code.fma(a, b, parts[sizes.index(size)])
        place.store(Lanes(self.code, parts))

    def flush(self) -> None:
        """Move the running gradients, summed over the lanes, into the job's float64 result."""
        sizes = self.variant.accumulator
        gradient = self.job["gradient"].pointing_to(F64)
        count = self.per_group * (self.job["nodes"] if self.variant.per_node else 1)
        with self.code.loop(count) as index:
            place = self.sums + index * sum(sizes)
            (gradient + index).add(place.load(sizes).total())
            place.store(self.code.full(0.0, sizes))
