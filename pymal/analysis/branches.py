"""What `bifurcation` returns: a diagram and its branches."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymal.analysis.crossings import Hopf
from pymal.errors import unknown_name
from pymal.parameters.fields import Floats
from pymal.plots.branches import plot_branches
from pymal.results.base import Labelled, Result
from pymal.results.dimensions import named_axes

_COLUMNS = ("point", "branch", "kind", "value", "stable")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Branch(Result):
    """A curve of equilibria. ``branch["I"]`` is a state along it, shaped ``([group,] point)``.

    Attributes
    ----------
    kind
        ``"disease-free"``, ``"endemic"``, or ``"equilibrium"`` in a model without infected states.
    values
        The parameter at each point, in order along the curve, which may turn back.
    states
        Each state at each point.
    stable
        Whether each point is stable. Where stability changes, the bifurcation point is included
        and counts as not stable.
    """

    kind: str
    values: Floats
    states: dict[str, Floats]
    stable: NDArray[np.bool_]

    def __getitem__(self, name: str) -> Floats:
        if name not in self.states:
            raise unknown_name("state", name, self.states, "Branch")
        return self.states[name]

    def _labelled(self) -> Labelled:
        return _table([self])

    def __repr__(self) -> str:
        return (
            f"Branch({self.kind}: {len(self.values)} points from {self.values.min():.6g} to "
            f"{self.values.max():.6g}, {self.stable.sum()} stable)"
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bifurcation(Result):
    """Equilibria and their stability over a range of one parameter.

    Attributes
    ----------
    parameter
        Its name.
    branches
        The curves of equilibria, the disease-free one first.
    thresholds
        The values at which R0 = 1.
    folds
        The values at which a branch turns back.
    hopf
        The Hopf points. On a disease-free branch, only those at which stability changes.
    infected
        The names of the model's infected states.
    branch_points
        The values at which two branches cross, such as where strains exchange stability or start
        to coexist. Crossings with the disease-free branch are left out.
    """

    parameter: str
    branches: tuple[Branch, ...]
    thresholds: Floats
    folds: Floats
    hopf: tuple[Hopf, ...]
    infected: tuple[str, ...]
    branch_points: Floats = field(default_factory=lambda: np.empty(0))

    def plot(self, state: str | None = None, *, ax: Any = None) -> Any:
        """Draw a state, by default the last infected one, summed over groups. Returns the axes."""
        name = state or (self.infected or tuple(self.branches[0].states))[-1]
        curves = [
            (b.kind, b.values, b[name].reshape(-1, len(b.values)).sum(axis=0), b.stable)
            for b in self.branches
        ]
        label = name if self.branches[0][name].ndim == 1 else f"{name}, all groups"
        return plot_branches(curves, self._marks(), self.parameter, label, ax)

    def _labelled(self) -> Labelled:
        return _table(self.branches)

    def _marks(self) -> dict[str, Floats]:
        return {
            "R0 = 1": self.thresholds,
            "fold": self.folds,
            "Hopf": np.array([point.value for point in self.hopf]),
            "branch point": self.branch_points,
        }

    def __repr__(self) -> str:
        points = [f"{name} at {at:.8g}" for name, values in self._marks().items() for at in values]
        kinds = ", ".join(branch.kind for branch in self.branches)
        return f"Bifurcation over {self.parameter}: " + "; ".join([f"branches {kinds}", *points])


def _table(branches: Iterable[Branch]) -> Labelled:
    branches, along = list(branches), ("point",)
    counts = [len(branch.values) for branch in branches]
    variables = {}
    labels: dict[str, Any] = {}
    for name, values in branches[0].states.items():
        named = named_axes(branches[0].provenance.axes, name, values.shape[:-1], taken=_COLUMNS)
        labels |= {axis: ((axis,), found) for axis, found in named.items()}
        groups = tuple(named) or tuple(f"{name}_group{i or ''}" for i in range(values.ndim - 1))
        variables[name] = (*groups, *along), np.concatenate([b[name] for b in branches], axis=-1)
    columns = {
        "branch": np.repeat(np.arange(len(branches)), counts),
        "kind": np.repeat([branch.kind for branch in branches], counts),
        "value": np.concatenate([branch.values for branch in branches]),
        "stable": np.concatenate([branch.stable for branch in branches]),
    }
    described = {f"{n}_" if n in variables else n: (along, column) for n, column in columns.items()}
    return Labelled(described | variables, {"point": (along, np.arange(sum(counts))), **labels})
