"""The exact minimum of a submodular energy of binary choices, by one graph cut."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

# SciPy's capacities are 32-bit integers, and an edge may carry its own and its reverse's.
_LARGEST_CAPACITY = 2**29


class BinaryGraph:
    """Nodes joined in pairs. The graph is laid out once, and cut under many energies.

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
