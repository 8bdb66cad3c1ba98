"""The few equations of a large model that follow the seasons. The rest are evaluated once."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.evaluator import Evaluator
from pymal.analysis.linear import Mask
from pymal.analysis.periodic.timed import varied_terms
from pymal.parameters.fields import Floats
from pymal.symbolic import graph


def varying(drift: Drift, moving: Mask) -> Drift:
    """`drift` with 0 for each rate that reads neither time nor a `moving` state, if most do not."""
    if not drift.sparse or varied_terms(drift):
        return drift
    evaluator = drift.evaluator
    changing = _Pruned.changing(evaluator, moving)
    rates, terms = changing[evaluator.rows[: drift.size]], evaluator.variables[drift.size :]
    held = np.zeros_like(changing)
    held[terms] = ~changing[terms]
    return drift if rates.mean() > 0.5 else _Excerpt(drift, rates, held)


def driving(drift: Drift, moving: Mask) -> Drift:
    """The rates of the `moving` states alone, with right derivatives only by those."""
    if (moving | drift.infected).all():
        return drift
    return _Excerpt(drift, moving, ~_Pruned.changing(drift.evaluator, moving))


class _Excerpt(Drift):
    """Some `rates` of `whole`, with 0 for the others. The nodes that are `held` are constant."""

    def __init__(self, whole: Drift, rates: Mask, held: Mask) -> None:
        for name, value in vars(whole).items():
            if not isinstance(getattr(Drift, name, None), cached_property):
                setattr(self, name, value)
        self.evaluator = pruned = _Pruned(whole.evaluator, rates, held)
        self._whole, self._kept = whole, pruned.kept

    def values_over(
        self, times: Floats, states: Floats, delayed: Callable[[slice, Floats], Floats]
    ) -> Floats:
        self.leaves = np.r_[self._whole.values(states[:, 0])[self._kept], 0.0]
        return super().values_over(times, states, delayed)


class _Pruned(Evaluator):
    """The nodes of `whole` that are `kept` because some `rates` need them, and then a 0.

    It is cut out of the arrays, since an evaluator of those rates alone might make other sums
    its variables. A delayed term that is `held` stays a variable, with 0 for its expression.
    """

    def __init__(self, whole: Evaluator, rates: Mask, held: Mask) -> None:
        n = self.states = whole.states
        kept = np.arange(len(whole.nodes)) < n
        kept[whole.rows[:n][rates]] = True
        for edges in reversed(whole._levels):
            heads = whole._heads[edges]
            kept[whole._tails[edges][kept[heads] & ~held[heads]]] = True
        computed = kept & ~held
        # The results of a batch must lie side by side, so the held nodes go last.
        self.kept = np.r_[
            :n, n + np.flatnonzero(computed[n:]), n + np.flatnonzero((kept & held)[n:])
        ]
        place = np.zeros(len(kept), dtype=np.intp)
        place[self.kept] = np.arange(len(self.kept))
        terms, zero = whole.variables[n:], len(self.kept)
        order = np.r_[np.flatnonzero(computed[terms]), np.flatnonzero((kept & held)[terms])]
        self.nodes = [*(whole.nodes[k] for k in self.kept), graph.ZERO]
        self.delayed = [whole.delayed[k] for k in order]
        chosen = np.r_[:n, n + order]
        self.variables = place[whole.variables[chosen]]
        self.rows = np.where(np.r_[rates, computed[terms]], place[whole.rows], zero)[chosen]
        self.clocks = place[whole.clocks[kept[whole.clocks]]]
        self._ops = np.append(whole._ops[self.kept], "constant")
        used = computed[whole._heads]
        self._tails, self._heads = place[whole._tails[used]], place[whole._heads[used]]
        self._selects = whole._selects[used]
        before = np.r_[0, np.cumsum(used)]
        ends = np.unique([0, *(before[edges.stop] for edges in whole._levels)]).tolist()
        self._levels = [slice(start, stop) for start, stop in pairwise(ends)]
        self._batches = []
        for batch in whole._batches:
            if (members := computed[batch.results]).any():
                first = int(place[batch.results][members][0])
                self._batches.append(
                    batch._replace(
                        results=slice(first, first + int(members.sum())),
                        operands=place[batch.operands[:, members]],
                        edges=slice(int(before[batch.edges.start]), int(before[batch.edges.stop])),
                    )
                )

    @staticmethod
    def changing(whole: Evaluator, moving: Mask) -> Mask:
        """The nodes that depend on time or on a `moving` state."""
        found = np.zeros(len(whole.nodes), dtype=bool)
        found[whole.variables] = [*moving, *(bool(t.mortality.depends) for t in whole.delayed)]
        found[whole.clocks] = True
        for edges in whole._levels:
            found[whole._heads[edges][found[whole._tails[edges]]]] = True
        return found
