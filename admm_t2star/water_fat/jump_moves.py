"""The smoothest field that fits the data on one grid of blocks, by jump moves (Hernando 2010).

The energy is Σ residual(ψ) + Σ weight · huber((ψ - ψ of a neighbour) / swap). In a move, every
block either stays or jumps in one direction to another minimum of its residual. The penalty is
convex, so one graph cut finds the best of all such moves. ψ is never wrapped, so that even and
uneven echo spacing are the same problem. It is counted in labels, the steps of a `ResidualGrid`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from admm_t2star.voxelwise.blocks import neighbours
from admm_t2star.voxelwise.residuals import ResidualGrid

# A false minimum of pure water counts if it leaves less than this share of the energy unexplained.
_DEEP = 0.35
_MOST_JUMPS = 4
_MOST_ROUNDS = 12
# A move that gains less than this many blocks' weight does not call for another round.
_SETTLED = 1.0
# Holds a proposal near its nominal jump where the residual is flat.
_STIFFNESS = 0.05
# Charged for any jump, so that nothing drifts for no gain and the flow of a cut stays local.
_JUMP_COST = 1e-4
_ENTRIES_IN_CACHE = 2**16
# SciPy's capacities are 32-bit integers, and an edge may carry its own and its reverse's.
_LARGEST_CAPACITY = 2**29


class Move(NamedTuple):
    """The offsets in labels that a block may jump by, and the extra cost of each."""

    offsets: np.ndarray
    bias: np.ndarray


@dataclass(frozen=True)
class Jumps:
    """The distances between the minima of a voxel's residual, in labels.

    Attributes:
        sizes: The distances, rising and positive. The last is the period, if there is one.
        span: The number of labels in the grid.
        periodic: Whether the residual repeats beyond its grid.
    """

    sizes: tuple[int, ...]
    span: int
    periodic: bool

    @classmethod
    def of(cls, grid: ResidualGrid) -> "Jumps":
        """The jumps to the false minima of pure water. Pure fat has their mirror image."""
        count, periodic = len(grid.fields), grid.model.period is not None
        residual = grid.residuals(np.ones((len(grid.model.times), 1), complex))[0]
        minima = np.flatnonzero(
            (residual < np.roll(residual, 1)) & (residual <= np.roll(residual, -1))
        )
        minima = minima[minima != count // 2]
        minima = minima[np.argsort(residual[minima])]
        distances = abs(minima[residual[minima] < _DEEP] - count // 2).tolist() or [count // 2]
        if periodic:
            distances = [distances[0], count - distances[0]]
        sizes: list[int] = []
        for distance in distances:
            if all(abs(distance - other) > 2 for other in sizes):
                sizes.append(distance)
        return cls(tuple(sorted(sizes[:_MOST_JUMPS]) + [count] * periodic), count, periodic)

    @property
    def swap(self) -> int:
        """The least error of a field that is on a wrong minimum."""
        return self.sizes[0]

    def penalty(self, differences: np.ndarray) -> np.ndarray:
        """The cost of a difference: quadratic up to 1 at a swap, then linear to allow outliers."""
        size = abs(differences).astype(np.float32, copy=False) / self.swap
        capped = np.minimum(size, 1)
        return capped * (2 * size - capped)

    def near(self, jump: int) -> Move:
        """The move to the best label that is nearer to `jump` than to another jump or to 0."""
        ends = np.array([*self.sizes, self.sizes[-1] + self.swap])
        around = np.r_[-ends[::-1], 0, ends]
        index = np.searchsorted(around, jump)
        low, high = (around[index - 1 : index + 1] + around[index : index + 2]) / 2
        offsets = np.arange(int(np.floor(low)) + 1, int(np.floor(high)) + 1)
        return Move(offsets, _STIFFNESS * self.penalty(offsets - jump))

    def moves(self) -> list[Move]:
        """All moves: each jump up and down, then to the best of all labels above and below.

        The last two remove a seam of one period with a swapped strip along it, whose two parts
        must jump by different amounts at once.
        """
        periods = [Move(np.array([sign * self.span]), np.zeros(1)) for sign in (1, -1)]
        offsets = np.arange(self.swap // 2 + 1, self.span + self.swap // 2 + 1)
        free = np.zeros(len(offsets), np.float32)
        return [*self.swaps(), *periods * self.periodic, Move(offsets, free), Move(-offsets, free)]

    def swaps(self) -> list[Move]:
        """The moves that exchange water and fat, so not those by a period."""
        sizes = self.sizes[:-1] if self.periodic else self.sizes
        return [self.near(sign * size) for size in sizes for sign in (1, -1)]


class FieldEnergy:
    """The energy of the fields on one grid of blocks.

    Args:
        residuals: `(block, label)`, weighted, for the blocks of positive weight in C order.
        weight: `(x, y, z)`, the weight of each block.
        coupling: `(3,)`, the cost of a swap between neighbours along each axis, per weight.
        jumps: The distances between the minima of the residuals.
    """

    def __init__(
        self, residuals: np.ndarray, weight: np.ndarray, coupling: np.ndarray, jumps: Jumps
    ) -> None:
        self._residuals, self._weight, self._jumps = residuals, weight[weight > 0], jumps
        pairs = neighbours(weight > 0)
        self._first, self._second = (np.concatenate(ends) for ends in zip(*pairs, strict=True))
        weaker = np.minimum(self._weight[self._first], self._weight[self._second])
        self._coupling = weaker * np.repeat(coupling, [len(a) for a, _ in pairs]).astype(np.float32)
        self._graph = BinaryGraph(len(residuals), self._first, self._second)

    def minimise(self, start: np.ndarray) -> np.ndarray:
        """Labels `(block,)` that no jump move improves, from the minima nearest to `start`."""
        labels, costs = self._proposal(start, self._jumps.near(0))
        moves, idle = self._jumps.moves(), 0
        for move in moves * _MOST_ROUNDS:
            proposed, proposed_costs = self._proposal(labels, move)
            moved, gain = self._cut(
                labels, proposed, proposed_costs - costs + _JUMP_COST * self._weight
            )
            labels = np.where(moved, proposed, labels)
            costs = np.where(moved, proposed_costs, costs)
            idle = 0 if gain > _SETTLED * self._weight.mean() else idle + 1
            if idle == len(moves):
                break
        return labels

    def ambiguous(self, labels: np.ndarray, margin: float) -> np.ndarray:
        """Bool `(block,)`, the regions that could swap for less than `margin` of their weight."""
        found = np.zeros(len(labels), bool)
        costs = self._proposal(labels, Move(np.zeros(1, int), np.zeros(1)))[1]
        for move in self._jumps.swaps():
            proposed, proposed_costs = self._proposal(labels, move)
            found |= self._cut(labels, proposed, proposed_costs - costs - margin * self._weight)[0]
        return found

    def _proposal(self, labels: np.ndarray, move: Move) -> tuple[np.ndarray, np.ndarray]:
        """Each block's best label within the move, and its residual."""
        blocks, count = self._residuals.shape
        lowest = labels.min()
        reached = np.arange(lowest, labels.max() + 1)[:, None] + move.offsets
        columns = reached % count if self._jumps.periodic else reached.clip(0, count - 1)
        best, costs = np.empty(blocks, int), np.empty(blocks, np.float32)
        chunk = _ENTRIES_IN_CACHE // len(move.offsets) + 1
        for first in range(0, blocks, chunk):
            some = np.s_[first : first + chunk]
            rows = np.arange(len(labels[some]))
            entries = columns[labels[some] - lowest] + count * rows[:, None]
            offered = self._residuals[some].take(entries)
            best[some] = (offered + self._weight[some, None] * move.bias).argmin(1)
            costs[some] = offered[rows, best[some]]
        return labels + move.offsets[best], costs

    def _cut(
        self, labels: np.ndarray, proposed: np.ndarray, unary: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Which blocks take their proposal, and the energy that this gains."""
        choices = np.stack([labels, proposed]).astype(np.float32)
        differences = choices.take(self._first, 1)[:, None] - choices.take(self._second, 1)
        pairwise = self._coupling * self._jumps.penalty(differences)
        moved = self._graph.minimise(unary, pairwise)
        touched = np.flatnonzero(moved[self._first] | moved[self._second])
        first, second = (moved[ends[touched]].astype(int) for ends in (self._first, self._second))
        change = (pairwise[first, second, touched] - pairwise[0, 0, touched]).sum()
        return moved, -float(change + unary[moved].sum())


class BinaryGraph:
    """The exact minimum of a submodular energy of binary choices, by one graph cut.

    The nodes are joined in pairs. The graph is laid out once, and cut under many energies.

    Args:
        count: The number of nodes.
        first: `(pair,)` node indices.
        second: `(pair,)`, the other node of each pair. No pair may occur twice.
    """

    def __init__(self, count: int, first: np.ndarray, second: np.ndarray) -> None:
        self._count, self._first, self._second = count, first, second
        nodes, source, sink = np.arange(count), np.full(count, count), np.full(count, count + 1)
        tails = np.concatenate([first, second, source, nodes])
        heads = np.concatenate([second, first, nodes, sink])
        layout = csr_array((np.arange(len(tails)), (tails, heads)), shape=(count + 2,) * 2)
        self._order = layout.data
        self._structure = layout.indices.astype(np.int32), layout.indptr.astype(np.int32)

    def minimise(self, unary: np.ndarray, pairwise: np.ndarray) -> np.ndarray:
        """The choices `(node,)` bool of least energy; of several, that with the fewest True.

        Args:
            unary: `(node,)`, the cost of True less that of False.
            pairwise: `(2, 2, pair)`, the cost by the first node's choice and the second's. It must
                be submodular: [0, 0] + [1, 1] ≤ [0, 1] + [1, 0].
        """
        (_, only_second), (only_first, both) = pairwise - pairwise[0, 0]
        # As little as possible goes to the terminals, which leaves little flow to push.
        of_first = np.minimum(np.maximum(both / 2, both - only_second), only_first)
        of_second = both - of_first
        unary = unary + np.bincount(self._first, of_first, self._count)
        unary = unary + np.bincount(self._second, of_second, self._count)
        chosen = np.zeros(self._count + 2, bool)
        if not (unary < 0).any():
            return chosen[:-2]
        capacities = np.concatenate([only_first - of_first, only_second - of_second, -unary, unary])
        capacities = (capacities * (_LARGEST_CAPACITY / capacities.max())).clip(0)
        graph = csr_array(
            (capacities.astype(np.int32)[self._order], *self._structure), shape=(len(chosen),) * 2
        )
        unsaturated = graph - maximum_flow(graph, self._count, self._count + 1).flow
        unsaturated.eliminate_zeros()
        chosen[breadth_first_order(unsaturated, self._count, return_predecessors=False)] = True
        return chosen[:-2]
