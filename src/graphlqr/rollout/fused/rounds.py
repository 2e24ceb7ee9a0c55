"""The code for message passing, in place of a layer.

A node's ``k``-th neighbour fills its slot ``k``, and each slot has planes like a node's own. So a
chunk of lanes loops over the slots, sums the messages in registers, and goes on to the update. The
way back computes each function again, from the signals and the sums that the way forward left.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from graphlqr.compiler.code import F32, F64, Int, Lanes, Place, Pointer, Variable
from graphlqr.rollout.fused.layer import Layer, node_place
from graphlqr.rollout.fused.layout import Variant
from graphlqr.rollout.fused.products import Product
from graphlqr.rollout.fused.program import Evaluation
from graphlqr.rollout.fused.round_layout import RoundPlanes


class Rounds(Layer):
    """``features`` is an area of planes: which lanes are in use, the features, their gradients."""

    def __init__(
        self, variant: Variant, job: dict[str, Int], sums: Pointer, features: Pointer
    ) -> None:
        super().__init__(variant, job, sums)
        assert variant.passing is not None
        self.law, self.features = variant.passing, features
        self.per_group = self.code.integer(self.law.shared_weights)
        self.of_features = self._plane(features, 1 + self.law.feature_planes)

    def _plane(self, start: Pointer, index: Int | int) -> Pointer:
        return start + self.job["plane"] * index

    def _feature_plane(self, index: Int | int, gradient: bool = False) -> Pointer:
        return self._plane(self.of_features if gradient else self._plane(self.features, 1), index)

    @contextmanager
    def _each_feature(self) -> Iterator[tuple[Place, Int, Int]]:
        """Loop over nodes and feature planes, giving the row, the plane and the weight's index."""
        count = self.law.feature_planes
        with self.code.loop(self.job["nodes"]) as node, self.code.loop(count) as plane:
            place = node_place(self.variant, self.job["nodes"], node)
            yield place, plane, node * count + plane + self.law.shared_weights

    def start(self) -> None:
        """Repeat each node's features along its row. Spare lanes, and those past it, hold 0."""
        code, row = self.code, self.variant.row
        with code.loop(self.job["plane"] * self.law.area_planes, step=16) as i:
            (self.features + i).store(code.full(0.0, [16]))
        flags = code.array(sum(row))
        flags.store(code.full(0.0, row))
        with code.loop(self.job["count"]) as lane:
            (flags + lane).set(F32(1))
        with self._each_feature() as (place, plane, index):
            in_use = flags.load(row)
            place.store(self.features, in_use)
            value = in_use.where(">", 0.0, self.weights.splat(index, row), 0.0)
            place.store(self._feature_plane(plane), value)

    def _loaded(
        self, place: Place, planes: Sequence[Pointer], in_use: Lanes, first: float
    ) -> list[Lanes]:
        """Lanes that are not in use get harmless numbers, so that no NaN can arise in them."""
        return [
            in_use.where(">", 0.0, place.load(plane), first + 0.01 * index)
            for index, plane in enumerate(planes)
        ]

    def _node_planes(self, gradient: bool = False) -> list[Pointer]:
        return [self._feature_plane(index, gradient) for index in range(self.law.node_features)]

    def _link_planes(self, slot: Int, gradient: bool = False) -> list[Pointer]:
        """Whether the slot has a link, that link's weight, and its features."""
        count = 2 + self.law.link_features
        first = slot * count + self.law.node_features
        return [self._feature_plane(first + index, gradient) for index in range(count)]

    def _heard_planes(self, start: Pointer, planes: RoundPlanes, slot: Int | int) -> list[Pointer]:
        return [self._plane(start, self.code.integer(slot) + first) for first in planes.heard]

    def _at_node(self, place: Place, start: Pointer, planes: RoundPlanes) -> dict[str, list[Lanes]]:
        in_use = place.load(self.features)
        own = [self._plane(start, index) for index in planes.own]
        node = self._loaded(place, self._node_planes(), in_use, 0.4)
        return {"own": self._loaded(place, own, in_use, 0.2), "node": node}

    @contextmanager
    def _messages(
        self, place: Place, start: Pointer, planes: RoundPlanes, at_node: dict[str, list[Lanes]]
    ) -> Iterator[tuple[Int, Lanes, Evaluation]]:
        """Loop over the slots in which the chunk has a link: the slot, which lanes, the message."""
        with self.code.loop(self.law.slots) as slot:
            flags, weight, *link = self._link_planes(slot)
            in_use = place.load(flags)
            with in_use.if_all_below(0.5) as (idle, busy):
                with idle:
                    pass
                with busy:
                    arguments = at_node | {
                        "other": self._loaded(
                            place, self._heard_planes(start, planes, slot), in_use, 0.7
                        ),
                        "weight": self._loaded(place, [weight], in_use, 0.5),
                        "link": self._loaded(place, link, in_use, 0.6),
                    }
                    weights = self.weights + planes.message_weights
                    yield slot, in_use, Evaluation(planes.round.message, weights, arguments)

    def _sent(self, start: Pointer, planes: RoundPlanes) -> Iterator[tuple[Pointer, Pointer]]:
        """For each entry that is sent, its own plane and the first of its slots."""
        for entry, first in zip(planes.round.sent, planes.heard, strict=True):
            yield self._plane(start, planes.own[entry]), self._plane(start, first)

    def _update(self, planes: RoundPlanes, arguments: dict[str, list[Lanes]]) -> Evaluation:
        return Evaluation(planes.round.update, self.weights + planes.update_weights, arguments)

    def forward(self, shifted: list[Pointer], inputs: list[Pointer], hidden: Pointer) -> None:
        start, later = shifted[0], self.law.planes[1:]
        for index, planes in enumerate(self.law.planes):
            # The first round's slots are filled from the state, as are late ones.
            for own, slots in self._sent(start, planes) if index else ():
                Product(self.job["support"], self.variant).sparse(own, slots, add=True)
            with self._chunks() as (place, _):
                results, in_use = self._round(place, start, planes), place.load(self.features)
                for entry, result in enumerate(results):
                    result = in_use.where(">", 0.0, result, 0.0)
                    if index < len(later):
                        place.store(self._plane(start, later[index].own[entry]), result)
                    elif self.variant.limited:
                        place.store(inputs[entry], result.clamped(*self._limits(place, entry)))
                    else:
                        place.store(inputs[entry], result)
        with self._chunks() as (place, _):
            for plane, target in self.law.passed_on(inputs):
                place.store(target, place.load(self._plane(start, plane)))

    def _round(self, place: Place, start: Pointer, planes: RoundPlanes) -> list[Lanes]:
        at_node = self._at_node(place, start, planes)
        totals = [Variable(self.code.full(0.0, self.chunk)) for _ in planes.received]
        with self._messages(place, start, planes, at_node) as (_, in_use, message):
            for total, result in zip(totals, message.results, strict=True):
                total.add_product(result, in_use)
        in_use = place.load(self.features)
        received = [in_use.where(">", 0.0, total.get(), 0.3) for total in totals]
        if self.variant.backward:
            for plane, lanes in zip(planes.received, received, strict=True):
                place.store(self._plane(start, plane), lanes)
        return self._update(planes, at_node | {"received": received}).results

    def backward(
        self,
        shifted: list[Pointer],
        inputs: list[Pointer],
        hidden: Pointer,
        of_inputs: list[Pointer],
        of_shifted: list[Pointer],
    ) -> None:
        if not self.variant.keep:
            self.forward(shifted, inputs, hidden)
        start, of_start, later = shifted[0], of_shifted[0], self.law.planes[1:]
        with self.code.loop(self.job["plane"] * self.law.signal_planes, step=16) as i:
            (of_start + i).store(self.code.full(0.0, [16]))
        with self._chunks() as (place, _):
            for plane, source in self.law.passed_on(of_inputs):
                place.store(self._plane(of_start, plane), place.load(source))
        for index, planes in reversed(list(enumerate(self.law.planes))):
            with self._chunks() as (place, _):
                if index < len(later):
                    incoming = [place.load(self._plane(of_start, p)) for p in later[index].own]
                else:
                    count = len(planes.round.update.results)
                    incoming = self._within_limits(place, inputs[:count], of_inputs[:count])
                self._round_backward(place, start, of_start, planes, incoming)
            for own, slots in self._sent(of_start, planes) if index else ():
                Product(self.job["support_adjoint"], self.variant).sparse(slots, own, add=True)

    def _round_backward(
        self,
        place: Place,
        start: Pointer,
        of_start: Pointer,
        planes: RoundPlanes,
        incoming: list[Lanes],
    ) -> None:
        at_node, in_use = self._at_node(place, start, planes), place.load(self.features)
        received = [place.load(self._plane(start, plane)) for plane in planes.received]
        update = self._update(planes, at_node | {"received": received})
        targets = {"own": [self._plane(of_start, plane) for plane in planes.own]}
        if self.law.learns_features:
            targets["node"] = self._node_planes(gradient=True)
        learn = partial(self._learn, planes.update_weights)
        found = update.backward([in_use.where(">", 0.0, each, 0.0) for each in incoming], learn)
        _add_to(place, targets, found)
        zero = self.code.full(0.0, self.chunk)
        of_messages = [zero if each is None else each for each in found["received"]]
        with self._messages(place, start, planes, at_node) as (slot, in_use, message):
            targets["other"] = self._heard_planes(of_start, planes, slot)
            if self.law.learns_features:
                targets["link"] = self._link_planes(slot, gradient=True)[2:]
            learn = partial(self._learn, planes.message_weights)
            _add_to(place, targets, message.backward([g * in_use for g in of_messages], learn))

    def _learn(self, first: int, index: Int | int, left: Lanes, right: Lanes) -> None:
        self._accumulate(self.code.integer(index) + first, left, right)

    def flush(self) -> None:
        super().flush()
        if not self.law.learns_features:
            return
        gradient = self.job["gradient"].pointing_to(F64)
        with self._each_feature() as (place, plane, index):
            (gradient + index).add(place.load(self._feature_plane(plane, gradient=True)).total())
            place.store(
                self._feature_plane(plane, gradient=True), self.code.full(0.0, self.variant.row)
            )


def _add_to(
    place: Place, targets: dict[str, list[Pointer]], gradients: dict[str, list[Lanes | None]]
) -> None:
    for name, planes in targets.items():
        for plane, gradient in zip(planes, gradients[name], strict=True):
            if gradient is not None:
                place.store(plane, place.load(plane) + gradient)
