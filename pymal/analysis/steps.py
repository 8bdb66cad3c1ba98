"""The steps by which infection goes round, as a graph no larger than the equations."""

from typing import NamedTuple

import numpy as np

from pymal.analysis.matrices import Indices, Mask, Matrix, Sparse, as_sparse


class Steps(NamedTuple):
    """The `entries` of F - V that lie on a cycle, and which of them bring a `new` infection.

    `states` is the place of each row among the infected states, and `label` each variable's class.
    """

    entries: Sparse
    new: Mask
    states: Indices
    label: Indices

    @classmethod
    def of(cls, new: Matrix, moves: Matrix, states: Indices | None = None) -> "Steps":
        """From F and -V."""
        others = as_sparse(moves)
        whole = others + as_sparse(new)
        arrivals = (np.arange(len(whole.rows)) >= len(others.rows)) & (whole.rows < whole.size)
        label = whole.classes
        inside = label[whole.rows] == label[whole.columns]
        states = np.arange(whole.size) if states is None else states
        return cls(whole.only(inside), arrivals[inside], states, label)

    def period(self, owner: Indices) -> int | None:
        """The infections in every cycle are a multiple of this. None if no one number will do.

        Infected states with the same `owner` are groups of one state.
        """
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        if not self.new.any():
            return 1
        heads, tails, width = self.entries.rows, self.entries.columns, self.entries.width
        arrivals, sources = heads[self.new], tails[self.new]
        cyclic, first, part = np.unique(
            self.label[arrivals], return_index=True, return_inverse=True
        )
        # An infection is longer than all other steps together, so distances count infections.
        long = float(len(heads) + 1)
        lengths = csr_matrix((np.where(self.new, long, 1.0), (tails, heads)), (width, width))
        distance = dijkstra(lengths, indices=arrivals[first], min_only=True)
        depth = (np.nan_to_num(distance, posinf=0.0) // long).astype(np.intp)
        periods = np.zeros(width, dtype=np.intp)
        np.gcd.at(periods, self.label[heads], depth[tails] + self.new - depth[heads])
        length = int(periods[cyclic[0]])
        if (periods[cyclic] != length).any():
            return None
        # Groups of one state are alike, so it is the states that must all return on time.
        kinds, kind = np.unique(owner[self.states[arrivals]], return_inverse=True)
        infects = np.zeros((len(cyclic), len(kinds), len(kinds)))
        for k in range(len(kinds)):
            starts = np.unique(arrivals[kind == k])
            near = dijkstra(lengths, indices=starts, min_only=True, limit=long - 1)[sources] < long
            infects[part[near], kind[near], k] = 1.0
        returns = np.linalg.matrix_power(infects, length)[part, kind, kind]
        return length if returns.all() else None
