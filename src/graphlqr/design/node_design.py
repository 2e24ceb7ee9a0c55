"""Design each node's weights ``W_i`` in ``u_i = W_i s_i``, perhaps within a budget of links.

The signals ``s_i = C_i z`` are what node ``i`` has in hand. The state ``z`` of the augmented plant
includes late messages and memory, so this is a static output feedback of fixed structure. A design
descends on the exact cost with every allowed weight free, prunes down to the budget, and finally
raises the damping if that is asked for.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphlqr.design.duties import Duties, robust_weights
from graphlqr.design.long_run_gain import BalancedProblem, balanced_problem, node_reads
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.numerics.pruning import Choice, Kept, Pruning, spread
from graphlqr.numerics.structured import (
    Row,
    best_structured,
    finished,
    gain_of,
    ignoring,
    well_damped,
)
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.storage import digest, system_digest
from graphlqr.systems.system import System

_WORTH_AN_OFFSET = 1.05
"""A gain that reacts to a costless mode is chosen only if it is cheaper by this factor."""
_REMEMBERED = 16


class Pattern(NamedTuple):
    """Each array but the last is (outputs of the law, signals of a node)."""

    free: np.ndarray
    values: np.ndarray
    """Of the weights that are not free."""
    stays: np.ndarray
    """Whether no budget may drop it."""
    link: np.ndarray
    """The link that its signal comes by; −1 for the node's own."""
    prices: np.ndarray
    """Of each link."""


class Designed(NamedTuple):
    cost: float
    weights: np.ndarray
    """(outputs of the law, signals)"""
    unfinished: float
    """The share by which the descent's next round would lower the cost; 0 if it converged."""


class Variants(NamedTuple):
    """A design's ``duties``, with each further plant behind its own wires."""

    duties: Duties
    plants: Sequence[System]
    signals: Sequence[np.ndarray]
    """For each: which of its signals stands for each of the nominal plant's, (nodes, signals).
    It is −1 for one that no longer arrives."""


class Budget(NamedTuple):
    """Each is a number, a share such as ``"25%"``, or ``None`` for no limit."""

    links: float | str | None = None
    entries: int | str | None = None


def best_at_each_node(
    plant: System,
    outputs: np.ndarray,
    starts: Sequence[np.ndarray] = (),
    iterations: int = 150,
    pattern: Pattern | None = None,
    budget: Budget | None = None,
    damping: float = 0.0,
    spare_iterations: int = 0,
    variants: Variants | None = None,
) -> Designed | None:
    """The weights for these outputs; ``None`` if none is stable.

    They ignore what costs nothing, such as a common angle, unless that is far worse: the cost is
    then the same at any offset. No weights may heed a mode that no input can move.
    ``damping`` is the least damping ratio that any other mode may have.
    ``spare_iterations`` go to a descent that has not converged after ``iterations``. With
    ``variants``, the weights that the nominal design keeps go on to serve those.
    """
    shape = (plant.B.shape[1], plant.outputs // plant.nodes)
    if pattern is None:
        nothing = np.zeros(shape, bool)
        pattern = Pattern(~nothing, np.zeros(shape), nothing, np.full(shape, -1), np.zeros(0))
    if budget is None or budget == Budget():
        designs, budget = _designs(plant, outputs, starts, iterations, pattern), Budget()
    else:
        designs = _remembered_designs(plant, outputs, starts, iterations, pattern)
    found: list[Designed] = []
    failures = []
    for design in designs:
        try:
            found += filter(None, [design.within(budget, damping, spare_iterations, variants)])
        except NoSolution as error:
            failures.append(error)
    if failures and not found:
        raise failures[0]
    if designs and not found and all(design.sparsest[1] for design in designs):
        raise NoSolution(
            "no stable loop was found within this budget; the sparsest one has "
            + min(design.sparsest for design in designs)[1]
        )
    return min(found, key=lambda each: each.cost, default=None)


_recent: OrderedDict[str, list["_Design"]] = OrderedDict()


def _remembered_designs(
    plant: System,
    outputs: np.ndarray,
    starts: Sequence[np.ndarray],
    iterations: int,
    pattern: Pattern,
) -> list["_Design"]:
    """The jobs of a sweep over budgets share one descent, if they share a process."""
    arrays = enumerate([outputs, np.array(iterations), *pattern, *starts])
    key = system_digest(plant) + digest({str(number): array for number, array in arrays})
    if key not in _recent:
        _recent[key] = _designs(plant, outputs, starts, iterations, pattern)
        while len(_recent) > _REMEMBERED:
            _recent.popitem(last=False)
    return _recent[key]


def _designs(
    plant: System,
    outputs: np.ndarray,
    starts: Sequence[np.ndarray],
    iterations: int,
    pattern: Pattern,
) -> list["_Design"]:
    modes, x = marginal_modes(plant), well_scaled(plant).frame.x
    options = [(modes.unseen, True, 1.0)]
    if modes.inert.shape != modes.unseen.shape:
        options.append((modes.inert, False, _WORTH_AN_OFFSET))
    nodes = outputs // (plant.B.shape[1] // plant.nodes)
    reads, designs = {node: node_reads(plant, node) for node in set(nodes)}, []
    for ignored, blind, handicap in options:
        directions, rows, effects, masks = x.outward(ignored.T).T, {}, [], []
        for group, (output, node) in enumerate(zip(outputs, nodes, strict=True)):
            columns, block = reads[node]
            rows[int(output)] = Row(columns, block, group, pattern.values[output] @ block)
            effects.append(block @ directions[columns])
            masks.append(pattern.free[output] & block.any(axis=1))
        fixed = zip(pattern.values[outputs], effects, strict=True)
        heeds = any(np.abs(values @ effect).max(initial=0) > 1e-12 for values, effect in fixed)
        if heeds and blind and len(options) > 1:
            continue
        if (task := balanced_problem(plant, rows, blind)) is not None:
            choices = list(map(Choice, task.rows, effects))
            design = _Design(task, choices, outputs, pattern, iterations, handicap, blind)
            if design.begin(masks, starts):
                designs.append(design)
        if all(np.trace(ignoring(effect)) > len(effect) - 0.5 for effect in effects):
            break
    return designs


class _Design:
    """One way to treat the marginal modes: its best weights with all allowed, and with fewer."""

    def __init__(
        self,
        task: BalancedProblem,
        choices: list[Choice],
        outputs: np.ndarray,
        pattern: Pattern,
        iterations: int,
        handicap: float,
        blind: bool,
    ) -> None:
        self.blind = blind
        self.task, self.choices, self.outputs, self.pattern = task, choices, outputs, pattern
        self.iterations, self.handicap, self.sparsest = iterations, handicap, (math.inf, "")
        self.prunings: dict[tuple[str, object], Pruning] = {}

    def begin(self, masks: list[np.ndarray], starts: Sequence[np.ndarray]) -> bool:
        """Descend with every allowed weight free. Returns whether a stable loop was found."""
        rows, keeps = zip(*map(Choice.within, self.choices, masks), strict=True)
        begun = [[s[o, m] for o, m in zip(self.outputs, masks, strict=True)] for s in starts]
        found = best_structured(self.task.problem, rows, self.task.ideal, begun, self.iterations)
        if found is not None:
            self.full = Kept(masks, spread(masks, keeps, found))
        return found is not None

    def within(
        self, budget: Budget, damping: float, spare_iterations: int, variants: Variants | None
    ) -> Designed | None:
        """Prune to the budget, finish the descent, and raise the damping or serve the variants."""
        kept: Kept | None = self.full
        self.sparsest = (math.inf, "")
        for kind, after in (("links", None), ("entries", budget.links)):
            if kept is not None and (amount := getattr(budget, kind)) is not None:
                kept = self._pruned(kept, kind, amount, after)
        if kept is None:
            return None
        if variants is not None:
            return self._for_variants(kept, variants, damping)
        rows, keeps, found = kept.on(self.choices)
        found, unfinished = finished(self.task.problem, rows, found, spare_iterations)
        if damping:
            damped = well_damped(self.task.problem, rows, found, damping, self.iterations)
            if damped is None:
                return None
            found = damped
        kept = Kept(kept.masks, spread(kept.masks, keeps, found))
        weights = self.pattern.values.copy()
        weights[self.outputs] += kept.weights
        gain = gain_of(self.task.rows, kept.weights, len(self.task.problem.A))
        return Designed(self.handicap * self.task.cost(gain), weights, unfinished)

    def _for_variants(self, kept: Kept, variants: Variants, damping: float) -> Designed:
        tasks, unseen = [self.task], [[choice.unseen] for choice in self.choices]
        for plant, signals in zip(variants.plants, variants.signals, strict=True):
            modes = marginal_modes(plant)
            ignored = well_scaled(plant).frame.x.outward(
                (modes.unseen if self.blind else modes.inert).T
            )
            rows = {}
            for group, output in enumerate(self.outputs):
                node = output // (plant.B.shape[1] // plant.nodes)
                columns, block = node_reads(plant, node)
                block = block[signals[node]] * (signals[node] >= 0)[:, None]
                rows[int(output)] = Row(columns, block, group, self.pattern.values[output] @ block)
                unseen[group].append(block @ ignored.T[columns])
            if (task := balanced_problem(plant, rows, self.blind)) is None:
                raise NoSolution(f"no controller at all stabilises variant {len(tasks)}")
            tasks.append(task)
        # The weights must ignore the costless modes of every plant.
        effects = list(map(np.hstack, unseen))
        on_each = [kept.on(list(map(Choice, task.rows, effects))) for task in tasks]
        _, keeps, start = on_each[0]
        duties = variants.duties._replace(aim=variants.duties.aim._replace(damping=damping))
        rows_of_each, effort = [each[0] for each in on_each], self.iterations / 150
        found, reached = robust_weights(duties, tasks, rows_of_each, start, effort)
        weights = self.pattern.values.copy()
        weights[self.outputs] += spread(kept.masks, keeps, found)
        return Designed(self.handicap * reached.value, weights, 0.0)

    def _pruned(self, start: Kept, kind: str, amount: float | str, after: object) -> Kept | None:
        _, values, stays, units, prices = self.pattern
        allowed, units = np.array(self.full.masks), units[self.outputs]
        bound = (values[self.outputs] != 0) | (stays[self.outputs] & allowed)
        if kind == "entries":
            units, prices = np.arange(units.size).reshape(units.shape), np.ones(units.size)

        def price_of(entries: np.ndarray) -> float:
            return float(prices[np.unique(units[entries & (units >= 0)])].sum())

        if isinstance(amount, str):
            amount = price_of(allowed | bound) * float(amount.removesuffix("%")) / 100
        if (needed := price_of(bound)) > amount:
            raise GraphlqrError(
                f"controller.fix alone needs controller.{kind}={needed:g}, but it is {amount:g}"
            )
        if (kind, after) not in self.prunings:
            free = list(np.where(np.isin(units, units[bound]), -1, units))
            self.prunings[kind, after] = Pruning(
                self.task.problem, self.choices, start, free, prices
            )
        pruning = self.prunings[kind, after]
        if (found := pruning.within(amount - needed, self.iterations)) is None:
            least = needed + pruning.spent(pruning.path[-1])
            self.sparsest = (least, f"controller.{kind}={least:g}")
        return found
